"""The Galerkin matrix of m -> E m(x - Z) - m(x), with m = 0 off the mesh.

By parts this is minus the convolution of dm with the survival function of Z, where dm includes
the steps of m at the panel edges. Between two panels the double integral is over a rectangle,
which the lines x - y = constant cut into two triangles and a parallelogram. On each, the rest of
the integrand is a polynomial in x - y, so a few moments of the survival function give it exactly.
"""

from functools import cache
from itertools import pairwise

import numpy as np

from .legendre import Array, Index, basis, derivative, from_moments, gauss, norms, signs
from .tail import Tail

_CHUNK = 1000
_SPARE_PANELS = 100


@cache
def _tensors(size: int) -> tuple[Array, Array]:
    """Maps from moments to double integrals: on one panel, and between two.

    The second is for a wide panel above a narrow one, as a polynomial in the ratio of widths.
    """
    tau = gauss(2 * size)[0]
    inner, inner_weights = gauss(size)
    eta = (1 - tau)[:, None] * inner
    overlap = np.einsum(
        "atj,btj,tj->tab",
        basis(eta + tau[:, None], size),
        basis(eta, size),
        (1 - tau)[:, None] * inner_weights,
    )
    far = np.tensordot(from_moments(2 * size), overlap, 1)
    near = signs(2 * size)[:, None, None] * far.transpose(0, 2, 1)
    project = from_moments(size)
    by_ratio = []
    for ratio in inner:
        bottom = basis(ratio * inner, size) @ project.T
        top = basis(1 - ratio + ratio * inner, size) @ project.T
        sliding = basis((1 - ratio) * inner[:, None] + ratio * inner, size)
        middle = np.tensordot(project, sliding @ (basis(inner, size) * inner_weights).T, (1, 1))
        by_ratio.append(np.concatenate([bottom @ near, top @ far, middle]))
    return far, np.tensordot(project, np.array(by_ratio), 1).reshape(5 * size**2, size**2)


def _between(tail: Tail, edges: Array, upper: Index, lower: Index, size: int) -> Array:
    """The blocks for jumps from the panels `upper` into the distinct panels `lower`."""
    widths = np.diff(edges)
    high, low = widths[upper], widths[lower]
    gap = edges[upper] - edges[lower + 1]
    narrow, wide = np.minimum(high, low), np.maximum(high, low)
    corners = tail.moments(np.concatenate([gap, gap + wide]), np.tile(narrow, 2), 2 * size)
    near, far = np.split(corners, 2)
    strip = np.where(wide > narrow, wide - narrow, narrow)
    starts = np.concatenate([gap + narrow, gap, edges[upper] - edges[lower]])
    middle, right, left = np.split(
        tail.moments(starts, np.concatenate([strip, high, high]), size), 3
    )
    moments = np.hstack([near, far, middle])
    moments[:, : 4 * size] *= narrow[:, None]
    moments[:, 4 * size :] *= (wide - narrow)[:, None]
    features = basis(narrow / wide, size).T[:, :, None] * moments[:, None, :]
    double = (features.reshape(len(gap), -1) @ _tensors(size)[1]).reshape(-1, size, size)
    mirrored = high < low
    double[mirrored] = double[mirrored].transpose(0, 2, 1) * np.outer(signs(size), signs(size))
    steps = right[:, :, None] - left[:, :, None] * signs(size)
    slopes = (double.reshape(-1, size) @ derivative(size)).reshape(double.shape)
    return high[:, None, None] * steps - (narrow / low)[:, None, None] * slopes


class JumpBlocks:
    """The blocks of one law. They are kept, so that only those of new panels are computed."""

    def __init__(self, tail: Tail, up: bool, size: int) -> None:
        self.tail, self.up, self.size = tail, up, size
        self._panels: dict[tuple[float, float], int] = {}
        #: By the numbers of two panels, the place of their block; -1 if there is none yet.
        self._places = np.zeros((0, 0), dtype=np.int32)
        self._blocks = np.zeros((0, size, size))

    def on(self, edges: Array) -> tuple[Index, Index, Array]:
        """The panels that a jump can lead from and to, and each such pair's block."""
        if not self.up:
            return self._down(edges)
        # A mirror image. The transpose is the same, but would lose digits in a narrow panel's rows.
        source, target, blocks = self._down(-edges[::-1])
        last, sign = len(edges) - 2, signs(self.size)
        return last - source, last - target, blocks * np.outer(sign, sign)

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

    def _within(self, widths: Array) -> Array:
        """The blocks for jumps from a panel into itself."""
        size = self.size
        moments = self.tail.moments(np.zeros(len(widths)), widths, 2 * size)
        slopes = np.tensordot(moments, _tensors(size)[0], 1) @ derivative(size)
        return -widths[:, None, None] * (moments[:, :size, None] * signs(size) + slopes)

    def _down(self, edges: Array) -> tuple[Index, Index, Array]:
        self.tail.cover(edges[-1] - edges[0])
        numbers = self._numbered(edges)
        upper, lower = np.nonzero(np.tril(edges[:-1, None] - edges[1:] < self.tail.end))
        missing = self._places[numbers[upper], numbers[lower]] < 0
        if missing.any():
            same, apart = (np.flatnonzero(missing & k) for k in (upper == lower, upper > lower))
            found = [self._within(np.diff(edges)[upper[same]])]
            for start in range(0, len(apart), _CHUNK):
                part = apart[start : start + _CHUNK]
                found.append(_between(self.tail, edges, upper[part], lower[part], self.size))
            new = np.append(same, apart)
            places = len(self._blocks) + np.arange(len(new))
            self._places[numbers[upper[new]], numbers[lower[new]]] = places
            self._blocks = np.concatenate([self._blocks, *found])
        return upper, lower, self._blocks[self._places[numbers[upper], numbers[lower]]]


def landing_beyond(tail: Tail, edges: Array, size: int) -> Array:
    """Coefficients on each panel of the probability that a jump up passes the last edge."""
    moments = tail.moments(edges[-1] - edges[1:], np.diff(edges), size)
    return moments * signs(size) * norms(size)
