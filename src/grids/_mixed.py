"""The stencil with mixed derivatives.

Its base is monotone: it keeps as much of the covariance as the weights on the axes can pay for.
The rest is a correction, made wherever the value is resolved, like that for added diffusion.
Under strong correlation the corrected matrix has negative weights, but it is stable and of second
order; a seven-point scheme that stayed monotone there would converge to the wrong answer.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids._mesh import Mesh, Nodes
from grids._operator import Operator
from grids._stencil import Motion, Stencil
from grids._weights import added_diffusion, corner_weights, monotone_share, slope_weights

#: So many searches for controls rely on the guess to say where the value is resolved.
_SEARCHES_ON_GUESS = 2


class CrossStencil(Stencil):
    """Axis-wise differences, and seven-point mixed ones for each correlated pair of axes.

    Parameters
    ----------
    correlations : mapping
        For each pair of axes ``i < j`` with a mixed term, a bound on the size of its correlation.
    guarded : bool
        Whether to keep the mixed differences monotone where the value is not resolved. That is
        needed only if a search over the coefficients could profit from a ripple.

    Attributes
    ----------
    reflecting : set of (int, int)
        The axes and sides of cuts that only turn their own state back, and so leave the value
        smooth along the other axes.
    """

    def __init__(
        self,
        mesh: Mesh,
        correlations: Mapping[tuple[int, int], float],
        guarded: bool = True,
        peclet: float = 1.0,
    ) -> None:
        super().__init__(mesh, peclet)
        self.guarded, self._searches = guarded, 0
        self.pairs = list(correlations)
        self.reflecting: set[tuple[int, int]] = set()
        self._per_width = {
            (k, side): per_width
            for k, d in enumerate(self.directions)
            for side, per_width in ((-1, d.per_left), (1, d.per_right))
        }
        self._within = within = [(d.left > 0) & (d.right > 0) for d in self.directions]
        self._inside = {(i, j): within[i] & within[j] for i, j in self.pairs}
        #: Where the whole covariance is used, monotone or not.
        self.exact = np.zeros(mesh.size, dtype=bool)
        self._opposite_share = _opposite_share(list(correlations.values()))

    def resolve(self, guess: NDArray) -> None:
        """Turn on the corrections wherever the mesh resolves `guess`, and away from cuts."""
        super().resolve(guess)
        self.rough = np.zeros(self.mesh.size, dtype=bool)
        noise = 1e-6 * np.abs(guess)
        for d in self.directions:
            left, right = d.slopes(guess)
            bend = np.abs(right - left)
            d.smooth &= (bend < 0.5 * (np.abs(left) + np.abs(right))) | (bend * d.span < noise)
            # Coarse cells resolve a value whose curvature hardly changes, however large that is.
            second = (right - left) / d.span * d.inner
            steady = d.inner.copy()
            # A peak or trough has no slope to compare with. Giving up covariance there would
            # itself change the curvature severalfold, and so on every finer mesh.
            turning = d.widened(d.inner & (left * right <= 0), 1)
            least, most = np.where(turning, 0.2, 0.6), np.where(turning, 5.0, 1.4)
            for side in (-1, 1):
                beside = d.shifted(second, side) * np.sign(second)
                alike = (beside > least * np.abs(second)) & (beside < most * np.abs(second))
                steady &= alike | ~d.shifted(d.inner, side)
            d.smooth |= steady
            self.rough |= d.inner & ~d.smooth
        self._keep_from_cuts()

    def resolve_all(self) -> "CrossStencil":
        """Turn on the corrections everywhere but beside cuts, and return the stencil."""
        self.rough = np.zeros(self.mesh.size, dtype=bool)
        for d in self.directions:
            d.smooth = d.inner.copy()
        self._keep_from_cuts()
        return self

    def _keep_from_cuts(self) -> None:
        """Set `exact`. The data at a cut are arbitrary, so a layer may hide in the last cell."""
        self.exact = ~self.rough if self.guarded else np.ones(self.mesh.size, dtype=bool)
        for (k, d), side in itertools.product(enumerate(self.directions), (-1, 1)):
            if self.mesh.is_cut(k, side):
                every = self.guarded and (k, side) not in self.reflecting
                for depth in range(1, 2 + (self.guarded and len(self.mesh.axes[k]) > 20)):
                    beside = (d.lower if side < 0 else d.upper) - depth * side * d.stride
                    self.rough[beside], self.exact[beside] = True, False
                    for each in self.directions if every else [d]:
                        each.smooth[beside] = False
        self._searches = 0

    def restrict(self, v: NDArray) -> None:
        """Turn off the corrections around any ripple in `v`."""
        for d in self.directions:
            left, right = d.slopes(v)
            bend = (right - left) * d.inner
            sharp = np.abs(bend) > 0.5 * (np.abs(left) + np.abs(right)) + 1e-6 * np.abs(v) / d.span
            turns = np.sign(bend) * sharp
            ripple = d.widened((turns * d.shifted(turns, 1) < 0), 2)
            d.smooth &= ~ripple
            self.rough |= ripple
            self.exact &= ~ripple

    def _mixed(self, v: NDArray, pair: tuple[int, int]) -> tuple[NDArray, NDArray]:
        """Return the mixed differences that suit positive and negative covariance."""
        first, second = (self.directions[k] for k in pair)
        step, cells = second.stride, []
        for slope in first.slopes(v):
            cell = np.zeros(len(v) + step)
            cell[step:-step] = (slope[step:] - slope[:-step]) * second.per_right[:-step]
            cells.append((cell[:-step], cell[step:]))
        (low_low, low_high), (high_low, high_high) = cells
        inside, rim = self._inside[pair] / 2, self._on_faces(pair)
        along, against = inside * (low_low + high_high), inside * (low_high + high_low)
        shift = (
            self._opposite_share * self.exact * (against - along) if self._opposite_share else 0.0
        )
        return along + shift + rim, against - shift + rim

    def _on_faces(self, pair: tuple[int, int]) -> Any:
        """Return the mixed derivative on faces with a given slope: that slope's own derivative."""
        total: Any = 0.0
        for across, along in (pair, pair[::-1]):
            edge, d = self.directions[across].edge, self.directions[along]
            if edge.any():
                left, right = d.slopes(edge)
                change = (d.left * right + d.right * left) / d.span
                total = total + change * (self._within[along] & ~self._within[across])
        return total

    def differences(self, v: NDArray) -> list[NDArray]:
        """Return the axis-wise differences, then four arrays for each pair."""
        self._searches += 1
        if self._searches > _SEARCHES_ON_GUESS and self.frozen is None:
            self.restrict(v)  # a slow iteration may be growing a ripple that the guess lacked
        parts = super().differences(v)
        for pair in self.pairs:
            live = self._mixed(v, pair)
            parts += [*live, *(live if self.frozen is None else self._mixed(self.frozen, pair))]
        return parts

    def _share(self, motion: Motion, nodes: Nodes) -> NDArray:
        """Return the share of the covariance that the monotone base keeps."""
        weights = {}
        for k, d in enumerate(self.directions):
            b, a, left, right = motion.drift[k], motion.diffusion[k], d.left[nodes], d.right[nodes]
            a = a + added_diffusion(b, a, left, right)
            down, up = slope_weights(b, a, left, right)
            weights[k, -1], weights[k, 1] = down * d.per_left[nodes], up * d.per_right[nodes]
        return monotone_share(weights, self._corners(motion, nodes))

    def _corners(self, motion: Motion, nodes: Nodes) -> list[Any]:
        inner = {pair: c * self._inside[pair][nodes] for pair, c in motion.covariance.items()}
        per_width = {step: values[nodes] for step, values in self._per_width.items()}
        corners = list(corner_weights(inner, per_width))
        if not self._opposite_share:
            return corners
        opposite = self._opposite_share * self.exact[nodes]
        others = corner_weights({pair: -c for pair, c in inner.items()}, per_width)
        kept = [(first, second, (1 - opposite) * weight) for first, second, weight in corners]
        return kept + [(first, second, -opposite * weight) for first, second, weight in others]

    def apply(self, motion: Motion, differences: Sequence[NDArray], nodes: Nodes) -> NDArray:
        """Return the operator applied to the value at `nodes`, for candidate coefficients."""
        total = super().apply(motion, differences, nodes)
        if not self.pairs:
            return total
        mixed = differences[len(differences) - 4 * len(self.pairs) :]

        def cross(start: int) -> Any:
            terms: Any = 0.0
            for k, pair in enumerate(self.pairs):
                c = motion.covariance[pair]
                along, against = mixed[4 * k + start][nodes], mixed[4 * k + start + 1][nodes]
                terms = terms + c * np.where(c > 0, along, against)
            return terms

        live, exact = cross(0), self.exact[nodes]
        if self.frozen is not None:
            share = self._share(motion, nodes)
            return total + share * live + (1 - share) * exact * cross(2)
        total = total + live
        (rough,) = np.nonzero(~exact)
        if len(rough):
            some = np.arange(self.mesh.size)[nodes] if isinstance(nodes, slice) else nodes
            share = self._share(_columns(motion, rough), some[rough])
            total[..., rough] -= (1 - share) * live[..., rough]
        return total

    def derivatives(
        self, motion: Motion, differences: Sequence[NDArray], nodes: Nodes
    ) -> dict[tuple[int, ...], NDArray]:
        """Return the derivatives along the axes, and the mixed ones."""
        found = super().derivatives(motion, differences, nodes)
        for k, pair in enumerate(self.pairs, -len(self.pairs)):
            along, against = differences[4 * k][nodes], differences[4 * k + 1][nodes]
            found[pair] = np.where(motion.covariance[pair] > 0, along, against)
        return found

    def assemble(self, motion: Motion, rows: Operator) -> NDArray:
        """Add the operator to `rows`, and return the total rate along the axes."""
        rate = super().assemble(motion, rows)
        if not self.pairs:
            return rate
        kept = np.ones(self.mesh.size)
        (rough,) = np.nonzero(~self.exact | (self.frozen is not None))
        kept[rough] = self._share(_columns(motion, rough), rough)
        for (i, first), (j, second), weight in self._corners(motion, slice(None)):
            offsets = first * self.directions[i].stride, second * self.directions[j].stride
            weight = kept * weight
            rows.add_band(sum(offsets), weight)
            for offset in offsets:
                rows.add_band(offset, -weight)
        for pair, c in motion.covariance.items():
            rows.source += kept * c * self._on_faces(pair)
            if self.frozen is not None:
                mixed = np.where(c > 0, *self._mixed(self.frozen, pair))
                rows.source += (1 - kept) * self.exact * c * mixed
        return rate


def _opposite_share(sizes: Sequence[float]) -> float:
    """Return the share of each mixed difference to take from the cells against the correlation.

    Seven-point differences for several strongly correlated pairs would amplify a checkerboard.
    With a share s they do not if ``(1 - 2 s) radius <= 1``, where the radius is the spectral one
    of the correlation matrix without its diagonal.
    """
    if len(sizes) < 2:
        return 0.0
    radius = math.sqrt(4 / 3) * math.hypot(*sizes)  # a bound, for three states
    return (1 - 1 / max(radius, 1.0)) / 2


def _columns(motion: Motion, which: NDArray) -> Motion:
    def pick(part: NDArray) -> NDArray:
        return part[..., which] if part.ndim and part.shape[-1] > 1 else part

    return Motion(
        [pick(b) for b in motion.drift],
        [pick(a) for a in motion.diffusion],
        {pair: pick(c) for pair, c in motion.covariance.items()},
    )
