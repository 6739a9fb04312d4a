"""The Galerkin matrix of m -> E m(x - Z) - m(x), with m = 0 off the mesh.

By parts this is minus the convolution of dm with the survival function of Z, where dm includes
the steps of m at the panel edges. Between two panels the double integral is over a rectangle,
which the lines x - y = constant cut into two triangles and a parallelogram. On each, the rest of
the integrand is a polynomial in x - y, so a few moments of the survival function give it exactly.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hjb._budget import spend
from hjb._numerics.arrays import Array, Index
from hjb._numerics.polynomials import derivative, from_moments, gauss, legendre, norms, signs

from .tail import Tail

_CHUNK = 1000  # pairs of panels at once, so that their moments stay in cache
_SPARE_PANELS = 100  # of earlier meshes, whose blocks are kept for the next report
#: A layer at 0 is thin for a panel that is wider than it by more than the reciprocal of this.
THIN = 1e-3


class Galerkin(NamedTuple):
    """One law on one mesh: a block for each pair of panels that a jump can lead from and to.

    `leaving` has each panel's coefficients of the probability that a jump leaves the mesh.
    `entering` has the integrals of each panel's polynomials against the probability that a jump
    from the opposite end of the mesh passes them.
    """

    source: Index
    target: Index
    blocks: Array
    leaving: Array
    entering: Array


@cache
def _tensors(size: int) -> tuple[Array, Array]:
    """Maps from moments: to the slopes' block on one panel, and to double integrals between two.

    The second is for a wide panel above a narrow one, as a polynomial in the ratio of widths. Its
    last columns give the single integral over the wide panel, for the step at the narrow one's top.
    """
    tau = gauss(2 * size)[0]
    inner, inner_weights = gauss(size)
    eta = (1 - tau)[:, None] * inner
    overlap = np.einsum(
        "atj,btj,tj->tab",
        legendre(eta + tau[:, None], size),
        legendre(eta, size),
        (1 - tau)[:, None] * inner_weights,
    )
    far = np.tensordot(from_moments(2 * size), overlap, 1)
    near = signs(2 * size)[:, None, None] * far.transpose(0, 2, 1)
    project = from_moments(size)
    by_ratio = []
    for ratio in inner:
        bottom = legendre(ratio * inner, size) @ project.T
        top = legendre(1 - ratio + ratio * inner, size) @ project.T
        sliding = legendre((1 - ratio) * inner[:, None] + ratio * inner, size)
        middle = np.tensordot(project, sliding @ (legendre(inner, size) * inner_weights).T, (1, 1))
        double = np.concatenate([bottom @ near, top @ far, middle]).reshape(5 * size, -1)
        rest = legendre(ratio + (1 - ratio) * inner, size) @ project.T
        single = np.concatenate([bottom.T, np.zeros((3 * size, size)), rest.T])
        by_ratio.append(np.hstack([double, single]))
    own = -(far @ derivative(size)).reshape(2 * size, -1)
    return own, np.tensordot(project, np.array(by_ratio), 1).reshape(5 * size**2, -1)


def _between(moments: Array, high: Array, low: Array, thin: Index) -> Array:
    """The blocks between distinct panels without the lower step, and a row for the upper one.

    `moments` are those of the two triangles and the parallelogram, and `high` and `low` the widths.
    The blocks `thin` are whole, being integrated by parts over the upper panel instead.
    """
    size = moments.shape[2] // 2
    spend(10 * len(high))
    narrow, wide = np.minimum(high, low), np.maximum(high, low)
    near, far, middle = moments
    near, far, mirrored = near * narrow[:, None], far * narrow[:, None], (high < low).nonzero()[0]
    integrals = [near, far, middle[:, :size] * (wide - narrow)[:, None]]
    features = np.einsum("kp,pm->pkm", legendre(narrow / wide, size), np.hstack(integrals))
    parts = (features.reshape(len(high), -1) @ _tensors(size)[1]).reshape(-1, size + 1, size)
    flips = (narrow / low)[mirrored, None, None] * (signs(size)[:, None] * signs(size))
    parts[mirrored, :size] = parts[mirrored, :size].transpose(0, 2, 1) * flips
    parts[mirrored, size] = near[mirrored, :size]
    blocks = (parts.reshape(-1, size) @ -derivative(size)).reshape(parts.shape)
    blocks[:, :size] += parts[:, size, :, None]
    blocks[:, size] = parts[:, size]
    if len(thin):
        # A layer adds only its area. The terms of its steps and slopes would cancel to that.
        sign, ratio = signs(size), (low / high)[thin, None, None]
        ends = sign[:, None] * near[thin, None, :size] - far[thin, None, :size]
        blocks[thin, :size] = ends * sign + ratio * (derivative(size).T @ parts[thin, :size])
    return blocks


class JumpBlocks:
    """The blocks of one law. They are kept, so that only those of new panels are computed.

    If `layered`, the solution may fall by orders of magnitude within a thin layer at 0.
    """

    def __init__(self, tail: Tail, up: bool, size: int, layered: bool) -> None:
        self.tail, self.up, self.size = tail, up, size
        self._thin = THIN if layered and not up else -np.inf
        self._panels: dict[tuple[float, float], int] = {}
        #: By the numbers of two panels, the place of their block; -1 if there is none yet.
        self._places = np.zeros((0, 0), dtype=np.int32)
        self._blocks = np.zeros((0, size + 1, size))

    def on(self, edges: Array) -> Galerkin:
        """The law on a mesh."""
        if not self.up:
            return self._down(edges)
        # A mirror image. The transpose is the same, but would lose digits in a narrow panel's rows.
        source, target, blocks, leaving, entering = self._down(-edges[::-1])
        last, sign = len(edges) - 2, signs(self.size)
        blocks *= np.outer(sign, sign)
        return Galerkin(
            last - source, last - target, blocks, leaving[::-1] * sign, entering[::-1] * sign
        )

    def _numbered(self, edges: Array) -> Index:
        """The numbers of these panels. Other panels are forgotten if they have become many."""
        panels = list(pairwise(edges.tolist()))
        if len(self._panels) > len(panels) + _SPARE_PANELS:
            stay = [panel for panel in panels if panel in self._panels]
            old = np.array([self._panels[panel] for panel in stay], dtype=int)
            places = self._places[np.ix_(old, old)]
            self._blocks = self._blocks[places[places >= 0]]
            places[places >= 0] = np.arange(len(self._blocks))
            self._panels, self._places = {panel: k for k, panel in enumerate(stay)}, places
        numbers = [self._panels.setdefault(panel, len(self._panels)) for panel in panels]
        if (count := len(self._places)) < len(self._panels):
            places = np.full((len(self._panels),) * 2, -1, dtype=np.int32)
            places[:count, :count], self._places = self._places, places
        return np.array(numbers)

    def _extend(self, edges: Array, same: Index, upper: Index, lower: Index) -> Array:
        """Add the blocks within the panels `same`, then those from `upper` to `lower`.

        Return the moments of each panel's distances from the first and the last edge. All are
        found together, since a call costs more than a few hundred intervals do.
        """
        size, widths = self.size, edges[1:] - edges[:-1]
        high, low, gap = widths[upper], widths[lower], edges[upper] - edges[lower + 1]
        narrow, wide = np.minimum(high, low), np.maximum(high, low)
        strip = np.where(wide > narrow, wide - narrow, narrow)
        starts = [edges[:-1] - edges[0], edges[-1] - edges[1:], np.zeros(len(same))]
        moments = self.tail.moments(
            np.concatenate([*starts, gap, gap + wide, gap + narrow]),
            np.concatenate([widths, widths, widths[same], narrow, narrow, strip]),
            2 * size,
        )
        ends, rest = moments[: 2 * len(widths)], moments[2 * len(widths) :]
        within = np.zeros((len(same), size + 1, size))
        own = rest[: len(same)] * widths[same, None]
        within[:, :size] = (own @ _tensors(size)[0]).reshape(-1, size, size)
        apart = rest[len(same) :].reshape(3, -1, 2 * size)
        parts = [slice(k, k + _CHUNK) for k in range(0, len(upper), _CHUNK)]
        thin = edges[lower + 1] < self._thin * high
        found = [_between(apart[:, k], high[k], low[k], thin[k].nonzero()[0]) for k in parts]
        self._blocks = np.concatenate([self._blocks, within, *found])
        return ends[:, :size].reshape(2, -1, size)

    def _down(self, edges: Array) -> Galerkin:
        size, widths = self.size, (edges[1:] - edges[:-1])[:, None]
        self.tail.cover(1.02 * (edges[-1] - edges[0]))
        numbers, panels = self._numbered(edges), np.arange(len(widths))
        near = (edges[:-1, None] - edges[1:] < self.tail.end) & (panels[:, None] >= panels)
        upper, lower = near.nonzero()
        pairs = numbers[upper], numbers[lower]
        missing = self._places[pairs] < 0
        same, apart = ((missing & k).nonzero()[0] for k in (upper == lower, upper > lower))
        new, known = np.concatenate([same, apart]), len(self._blocks)
        first, last = self._extend(edges, upper[same], upper[apart], lower[apart])
        self._places[pairs[0][new], pairs[1][new]] = np.arange(known, len(self._blocks))
        parts = self._blocks[self._places[pairs]]
        # The step at a panel's bottom is that at the top of the panel below, and the very same
        # numbers serve both, so that a constant loses nothing to rounding.
        bottoms = np.zeros((len(upper), size))
        bottoms[1:] = parts[:-1, size]
        bottoms[lower == 0] = (first * widths)[upper[lower == 0]]
        bottoms[edges[lower + 1] < self._thin * widths[upper, 0]] = 0
        blocks = parts[:, :size] - bottoms[:, :, None] * signs(size)
        blocks *= (norms(size) / widths)[upper, :, None]
        return Galerkin(upper, lower, blocks, first * norms(size), last * widths * signs(size))
