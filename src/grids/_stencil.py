"""Differences for drift and diffusion along each axis of a mesh.

The base scheme is monotone: central, with diffusion added only where a weight would be negative.
Where the value is resolved, the added diffusion is taken away again at the next node upwind. That
restores second order, and for a pure drift is the three-point one-sided difference.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids._mesh import Mesh, Nodes
from grids._operator import Operator
from grids._weights import added_diffusion, slope_weights

# Twice the second difference, relative to the value: about half an e-fold per cell.
_ROUGH = 0.3
_LOST = 0.8  # likewise, about one e-fold
_NEARLY = 0.8  # of a diffusion; one that is chosen to just suffice is interpolated better than that
_SHARP = 0.6  # a change of slope, relative to the slope; the correction reverses it from 2/3 on


class Motion(NamedTuple):
    """Drifts, halved variances and covariances (for ``i < j``), as broadcastable arrays."""

    drift: Sequence[NDArray]
    diffusion: Sequence[NDArray]
    covariance: Mapping[tuple[int, int], NDArray]


class Direction:
    """The differences along one axis.

    An end has a cell of width 0 outside it, whose slope is `edge`. That is exact for a reflecting
    end, and drops out where there is only an inward drift.
    """

    def __init__(self, mesh: Mesh, axis: int) -> None:
        widths = np.diff(mesh.axes[axis])
        self.stride = mesh.strides[axis]

        def sides(per_cell: NDArray) -> tuple[NDArray, NDArray]:
            # One node's right is the next one's left, and lines are parted by a 0.
            both = np.append(np.zeros(self.stride), mesh.spread(axis, np.append(per_cell, 0.0)))
            return both[: -self.stride], both[self.stride :]

        (self.left, self.right), (self.per_left, self.per_right) = sides(widths), sides(1 / widths)
        self.span = self.left + self.right
        self.lower, self.upper = mesh.face(axis, -1), mesh.face(axis, 1)
        self.edge = np.zeros(mesh.size)
        inner = np.ones(len(widths) + 1, dtype=bool)
        inner[[0, -1, *mesh.knots[axis]]] = False
        self.inner = mesh.spread(axis, inner)
        #: Where the second difference may be used for the correction.
        self.smooth = np.zeros(mesh.size, dtype=bool)

    def slopes(self, v: NDArray) -> tuple[NDArray, NDArray]:
        """Return the slopes of `v` to the left and to the right of each node."""
        left, right = np.empty_like(v), np.empty_like(v)
        right[: -self.stride] = (v[self.stride :] - v[: -self.stride]) * self.per_right[
            : -self.stride
        ]
        left[self.stride :] = right[: -self.stride]
        left[self.lower], right[self.upper] = self.edge[self.lower], self.edge[self.upper]
        return left, right

    def curvature(self, v: NDArray) -> NDArray:
        """Return the second differences of `v`."""
        left, right = self.slopes(v)
        return 2 * (right - left) / self.span

    def widened(self, mask: NDArray, steps: int) -> NDArray:
        """Return `mask`, also true up to `steps` nodes away."""
        for _ in range(steps):
            below, above = self.shifted(mask, -1), self.shifted(mask, 1)
            mask = mask | (below & (self.left > 0)) | (above & (self.right > 0))
        return mask

    def shifted(self, values: NDArray, side: int) -> NDArray:
        """Return `values` at the next node on `side`. Ends wrap into the next line."""
        result = np.zeros_like(values)
        if side > 0:
            result[: -self.stride] = values[self.stride :]
        else:
            result[self.stride :] = values[: -self.stride]
        return result


class Stencil:
    """The discrete form of the motion between jumps. This class has no cross terms.

    Attributes
    ----------
    frozen : ndarray or None
        If set, the correction is computed from these values and joins the source, so that the
        matrix stays monotone. Otherwise it is part of the matrix.
    rough : ndarray of bool
        Where the value is too poorly resolved for polynomials: everywhere, before `resolve`.
    peclet : float
        The cell Peclet number ``|b| h / (2 a)`` above which diffusion is added; infinite for plain
        central differences. If it halves with the cells, no node turns from one-sided to central
        during refinement, which would upset extrapolation. Nodes without the correction use 1.
    """

    def __init__(self, mesh: Mesh, peclet: float = 1.0) -> None:
        self.mesh, self.peclet = mesh, peclet
        self.directions = [Direction(mesh, axis) for axis in range(len(mesh.axes))]
        self.frozen: NDArray | None = None
        self.retreated = False
        self.rough = np.ones(mesh.size, dtype=bool)

    def _limit(self, d: Direction, nodes: Nodes) -> NDArray | float:
        """Return `peclet`, but 1 where no correction would make up for a lower one."""
        return np.where(d.smooth[nodes], self.peclet, 1.0) if self.peclet < 1 else self.peclet

    def _added(self, b: NDArray, a: NDArray, d: Direction, nodes: Nodes = slice(None)) -> NDArray:
        if self.peclet == math.inf:
            return np.zeros_like(b)
        counted = a if self.peclet == 1 else a * self._limit(d, nodes)
        return added_diffusion(b, counted, d.left[nodes], d.right[nodes])

    def resolve(self, guess: NDArray) -> None:
        """Turn on the correction wherever the mesh resolves `guess`, and that is not 0."""
        size = self.mesh.nearby(guess)
        self.rough = np.zeros(self.mesh.size, dtype=bool)
        for d in self.directions:
            left, right = d.slopes(guess)
            bend = np.where(d.inner, np.abs(right - left) * d.span, -1.0)
            self.rough |= d.inner & d.widened(bend >= _LOST * size, 1)
            steep = (bend >= _ROUGH * size) | self._reverses_slope(d, left, right)
            d.smooth = d.inner & ~d.widened(steep, 1)

    def _reverses_slope(self, d: Direction, left: NDArray, right: NDArray) -> NDArray | bool:
        """Return where the correction could reverse a slope, away from any peak or trough.

        A search over unbounded drifts would exploit the wrong sign there.
        """
        if len(self.directions) > 1:
            return False
        sharp = d.inner & (np.abs(right - left) > _SHARP * np.maximum(np.abs(left), np.abs(right)))
        return sharp & ~d.widened(d.inner & (left * right <= 0), 2) if sharp.any() else False

    def retreat(self, v: NDArray) -> bool:
        """Turn the correction off where `v` has become unresolved. Return whether it did."""
        changed = False
        for d in self.directions:
            if d.smooth.any():
                left, right = d.slopes(v)
                lost = np.abs(right - left) * d.span > _LOST * self.mesh.nearby(v)
                lost = d.smooth & (lost | self._reverses_slope(d, left, right))
                if lost.any():
                    d.smooth, changed = d.smooth & ~d.widened(lost, 2), True
        self.retreated |= changed
        return changed

    def confine(self, motion: Motion) -> None:
        """Keep the correction only near nodes where `motion` needs it.

        Elsewhere a search over coefficients could only profit from its error. It also stays where
        the diffusion only just suffices: a search may have raised it to escape the added one.
        """
        for d, b, a in zip(self.directions, motion.drift, motion.diffusion, strict=True):
            needed = self._added(b, _NEARLY * a, d) >= 1e-300
            d.smooth &= d.widened(needed, 4)

    def differences(self, v: NDArray) -> list[NDArray]:
        """Return what `apply` needs to know of `v`, as arrays over the nodes."""
        parts = []
        for d in self.directions:
            left, right = d.slopes(v)
            second = 2 * (right - left) / d.span
            usable = d.smooth * (second if self.frozen is None else d.curvature(self.frozen))
            first = (d.left * right + d.right * left) / d.span
            parts += [first, second, second - d.shifted(usable, -1), second - d.shifted(usable, 1)]
        return parts

    def apply(self, motion: Motion, differences: Sequence[NDArray], nodes: Nodes) -> NDArray:
        """Return the operator applied to the value at `nodes`, for candidate coefficients."""
        total: Any = 0.0
        for k, d in enumerate(self.directions):
            first, second, downward, upward = (
                part[nodes] for part in differences[4 * k : 4 * k + 4]
            )
            b, a = motion.drift[k], motion.diffusion[k]
            added = self._added(b, a, d, nodes)
            total = total + b * first + a * second + added * np.where(b > 0, upward, downward)
        return total

    def derivatives(
        self, motion: Motion, differences: Sequence[NDArray], nodes: Nodes
    ) -> dict[tuple[int, ...], NDArray]:
        """Return what `apply` takes for each derivative, by its axes, near this `motion`."""
        found: dict[tuple[int, ...], NDArray] = {}
        for k, d in enumerate(self.directions):
            first, second, downward, upward = (p[nodes] for p in differences[4 * k : 4 * k + 4])
            b, left, right = motion.drift[k], d.left[nodes], d.right[nodes]
            upwinded = self._added(b, motion.diffusion[k], d, nodes) > 0
            extra = np.where(upwinded, np.where(b > 0, upward, downward), 0.0)
            found[k,] = first + extra * np.where(b > 0, right, -left) / 2
            found[k, k] = second - extra * self._limit(d, nodes)
        return found

    def magnitude(self, motion: Motion, differences: Sequence[NDArray], nodes: Nodes) -> NDArray:
        """Return the size of the terms that `apply` adds up."""
        total: Any = 0.0
        for k, (b, a) in enumerate(zip(motion.drift, motion.diffusion, strict=True)):
            first, second = differences[4 * k][nodes], differences[4 * k + 1][nodes]
            total = total + np.abs(b * first) + np.abs(a * second)
        return total

    def assemble(self, motion: Motion, rows: Operator) -> NDArray:
        """Add the operator to `rows`, and return the total rate of its monotone part."""
        rate = np.zeros(self.mesh.size)
        for d, b, a in zip(self.directions, motion.drift, motion.diffusion, strict=True):
            added = self._added(b, a, d)
            down, up = slope_weights(b, a + added, d.left, d.right)
            rows.source[d.lower] -= down[d.lower] * d.edge[d.lower]
            rows.source[d.upper] += up[d.upper] * d.edge[d.upper]
            if self.peclet < math.inf:  # a weight that added diffusion cancels may round below 0
                down, up = np.maximum(down, 0), np.maximum(up, 0)
            down, up = down * d.per_left, up * d.per_right
            rows.add_band(-d.stride, down)
            rows.add_band(d.stride, up)
            rate += down + up
            for side in (-1, 1):
                (nodes,) = np.nonzero((added > 0) & (side * b > 0) & d.shifted(d.smooth, side))
                if len(nodes):
                    self._correct(rows, d, side, nodes, added[nodes])
        return rate

    def _correct(
        self, rows: Operator, d: Direction, side: int, nodes: NDArray, added: NDArray
    ) -> None:
        upwind = nodes + side * d.stride
        if self.frozen is not None:
            rows.source[nodes] -= added * d.curvature(self.frozen)[upwind]
            return
        inward, outward = (d.per_left, d.per_right)[::side]
        scale = 2 * added / d.span[upwind]
        rows.add_band(side * d.stride, scale * (inward[upwind] + outward[upwind]), nodes)
        rows.add_band(2 * side * d.stride, -scale * outward[upwind], nodes)
