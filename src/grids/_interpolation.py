"""Local polynomial interpolation on an uneven axis."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

_FEW = 300  # cells, for which the number of array operations counts for more than their size


class Interpolator:
    """Interpolation through the `degree` + 1 nodes around each cell.

    Parameters
    ----------
    nodes : ndarray
    degree : int
    breaks : sequence of int, optional
        Indices of nodes where the function is not smooth. No stencil reaches across one.
    rough : ndarray of bool, optional
        Nodes at which the function is not resolved. Cells whose stencil has one inside it, and
        cells between breaks that are too close, are interpolated linearly.
    inset : int, optional
        Leave out this many nodes at each break and end, for a function that jumps there.
    """

    def __init__(
        self,
        nodes: NDArray,
        degree: int = 3,
        breaks: Sequence[int] | NDArray = (),
        rough: NDArray | None = None,
        inset: int = 0,
    ) -> None:
        self.nodes, self.count = nodes, min(degree + 1, len(nodes))
        self._marks = np.array(sorted({0, len(nodes) - 1, *np.asarray(breaks, int).tolist()}))
        self._rough = None if rough is None or not rough.any() else np.cumsum(rough)
        self._inset = inset
        self._table: tuple[NDArray, NDArray, NDArray, NDArray] | None = None

    def _stencils(self, cell: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Return each cell's first node, its nodes in cell widths, their weights, and fallback."""
        count, nodes = self.count, self.nodes
        piece = np.searchsorted(self._marks, cell, side="right")
        lo, hi = self._marks[piece - 1], self._marks[piece]
        linear = hi - lo < count - 1
        if self._inset:
            inset = self._inset * (hi - lo - 2 * self._inset >= count - 1)
            lo, hi = lo + inset, hi - inset
        first = np.maximum(np.minimum(np.maximum(cell - (count - 2) // 2, lo), hi - count + 1), 0)
        if self._rough is not None and count > 2:
            linear = linear | (self._rough[first + count - 2] > self._rough[first])
        origin = nodes[cell]
        local = (nodes[np.add.outer(np.arange(count), first)] - origin) / (nodes[cell + 1] - origin)
        if len(cell) < _FEW:
            gaps = local - local[:, None] + np.eye(count)[:, :, None]
            return first, local, 1 / gaps.prod(axis=0), linear
        scale = np.ones_like(local)
        for j in range(count):
            gaps = local - local[j]
            gaps[j] = 1.0
            scale *= gaps
        return first, local, 1 / scale, linear

    def weights(self, points: ArrayLike, order: int = 0) -> tuple[NDArray, NDArray]:
        """Return node indices and weights, each of shape ``(degree + 1, *points.shape)``.

        They give the polynomial's derivative of this `order`. Points outside the axis get the value
        at its nearer end.
        """
        nodes, count = self.nodes, self.count
        shape = np.shape(points)
        x = np.minimum(np.maximum(np.ravel(points), nodes[0]), nodes[-1])
        cell = np.minimum(np.searchsorted(nodes, x, side="right") - 1, len(nodes) - 2)
        if self._table is None and x.size > len(nodes):
            self._table = self._stencils(np.arange(len(nodes) - 1))
        if self._table is None:
            first, local, weights, linear = self._stencils(cell)
        else:
            first, local, weights, linear = (np.take(part, cell, axis=-1) for part in self._table)
        indices = np.add.outer(np.arange(count), first)
        if order:
            weights = _derivative_weights(nodes[indices], x, order)
            return indices.reshape(count, *shape), weights.reshape(count, *shape)
        origin = nodes[cell]
        t = (x - origin) / (nodes[cell + 1] - origin)
        gaps = t - local
        for sweep in (range(count), range(count - 1, -1, -1)):
            product = gaps[sweep[0]]
            for j in sweep[1:]:
                weights[j] *= product
                product = product * gaps[j]
        if linear.any():
            (k,) = np.nonzero(linear)
            weights[:, k] = 0.0
            weights[cell[k] - first[k], k] = 1 - t[k]
            weights[cell[k] - first[k] + 1, k] = t[k]
        return indices.reshape(count, *shape), weights.reshape(count, *shape)

    def __call__(self, values: NDArray, points: ArrayLike) -> NDArray:
        """Interpolate `values`, whose last axis runs over the nodes, at `points`."""
        indices, weights = self.weights(points)
        return (values[..., indices] * weights).sum(axis=values.ndim - 1)


def _derivative_weights(nodes: NDArray, x: NDArray, order: int) -> NDArray:
    """Return the weights on `nodes` (count, points) of their polynomial's derivative at `x`."""
    unit = nodes[-1] - nodes[0]
    powers = ((nodes - x) / unit).T[:, None, :] ** np.arange(len(nodes))[:, None]
    return np.linalg.inv(powers)[:, :, order].T * math.factorial(order) / unit**order
