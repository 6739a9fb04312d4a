"""Tensor grids, and differences for a correlated diffusion on them.

A mixed derivative is the mean of the differences over two opposite cells at a node: the two that
lie along the correlation. That is exact for quadratics on any grid. It gives weight to the far
corners of those cells and takes as much from the neighbours on the axes, so it is monotone only
while those have enough to give.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grids._axes import as_axis
from grids._generator import added_diffusion, slope_weights
from grids._interpolation import Interpolator

#: A step of -1 or +1 along an axis, as ``(axis, side)``.
Step = tuple[int, int]


def corner_weights(
    covariance: Mapping[tuple[int, int], Any], per_width: Mapping[Step, Any]
) -> Iterator[tuple[Step, Step, NDArray]]:
    """Yield two steps and the weight of the corner they lead to, for ``covariance * f_ij``.

    `per_width` holds the reciprocal width of the cell that each step crosses. The weight of a
    corner is owed by each of the two neighbours that one step leads to.
    """
    for (i, j), c in covariance.items():
        for turn in (1, -1):
            part = np.maximum(turn * c, 0.0) / 2
            if part.any():
                for side in (1, -1):
                    first, second = (i, side), (j, turn * side)
                    yield first, second, part * (per_width[first] * per_width[second])


def monotone_share(
    weights: Mapping[Step, Any], corners: Sequence[tuple[Step, Step, NDArray]]
) -> NDArray:
    """Return the largest share of the `corners` that leaves the axes' `weights` non-negative."""
    owed: dict[Step, Any] = {}
    for first, second, weight in corners:
        for step in (first, second):
            owed[step] = owed.get(step, 0.0) + weight
    share = np.ones(())
    for step, debt in owed.items():
        short = debt > np.maximum(weights[step], 0.0)
        ratio = np.maximum(weights[step], 0.0) / np.where(short, debt, 1.0)
        share = np.minimum(share, np.where(short, ratio, 1.0))
    return share


class TensorGrid:
    """The product of some axes. Flat arrays run over its nodes in C order.

    Attributes
    ----------
    axes : tuple of ndarray
    shape : tuple of int
    size : int
    """

    def __init__(self, axes: Sequence[ArrayLike]) -> None:
        self.axes = tuple(as_axis(axis) for axis in axes)
        self.shape = tuple(len(axis) for axis in self.axes)
        self.size = math.prod(self.shape)

    def points(self) -> list[NDArray]:
        """Return each coordinate of every node, as flat arrays."""
        return [x.ravel() for x in np.meshgrid(*self.axes, indexing="ij")]

    def weights(
        self, points: Sequence[ArrayLike], degree: int = 3, breaks: Sequence[Any] | None = None
    ) -> tuple[NDArray, NDArray]:
        """Return flat node indices and interpolation weights, with a first axis to sum over.

        `points` holds one array per coordinate. No polynomial reaches across the nodes whose
        indices are in `breaks`, one list per axis. Points outside get the nearest edge's value.
        """
        coordinates = np.broadcast_arrays(*[np.asarray(x, dtype=float) for x in points])
        shape = coordinates[0].shape
        index, weight = np.zeros((1, *shape), dtype=int), np.ones((1, *shape))
        for k, (axis, x) in enumerate(zip(self.axes, coordinates, strict=True)):
            own, share = Interpolator(axis, degree, breaks[k] if breaks else ()).weights(x)
            count = len(index) * len(own)
            index = (index[:, None] * len(axis) + own).reshape(count, *shape)
            weight = (weight[:, None] * share).reshape(count, *shape)
        return index, weight

    def resample(
        self,
        values: NDArray,
        axes: Sequence[NDArray],
        degree: int = 3,
        breaks: Sequence[Any] | None = None,
    ) -> NDArray:
        """Interpolate `values`, whose last axes run over this grid, onto the product of `axes`."""
        lead = values.ndim - len(self.axes)
        for k, (old, new) in enumerate(zip(self.axes, axes, strict=True)):
            along = Interpolator(old, degree, breaks[k] if breaks else ())
            values = np.moveaxis(along(np.moveaxis(values, lead + k, -1), new), -1, lead + k)
        return values

    def generator_matrix(
        self,
        drift: Sequence[ArrayLike],
        diffusion: Sequence[ArrayLike],
        covariance: Mapping[tuple[int, int], ArrayLike] | None = None,
        *,
        monotone: bool = True,
    ) -> Any:
        """Return a sparse matrix for a diffusion that is reflected at the edges.

        It approximates ``sum_i (drift[i] f_i + diffusion[i] f_ii) + sum covariance[i, j] f_ij``,
        where ``i < j`` and each coefficient is a number or a flat array.

        Parameters
        ----------
        monotone : bool
            If true, the result generates a Markov chain: diffusion is added, and covariance given
            up, wherever a rate would be negative. If false, it is exact for quadratics.
        """
        from scipy import sparse

        index = [i.ravel() for i in np.indices(self.shape)]
        per_width, weights = {}, {}
        for k, axis in enumerate(self.axes):
            widths = np.diff(axis)
            left, right = np.append(0.0, widths)[index[k]], np.append(widths, 0.0)[index[k]]
            per_width[k, -1] = np.append(0.0, 1 / widths)[index[k]]
            per_width[k, 1] = np.append(1 / widths, 0.0)[index[k]]
            b, a = np.asarray(drift[k], dtype=float), np.asarray(diffusion[k], dtype=float)
            a = a + added_diffusion(b, a, left, right) if monotone else a
            for side, weight in zip((-1, 1), slope_weights(b, a, left, right), strict=True):
                weights[k, side] = weight * per_width[k, side]

        def inside(*axes: int) -> NDArray:
            sides = [per_width[k, side] > 0 for k in axes for side in (-1, 1)]
            return functools.reduce(np.logical_and, sides)

        mixed = {pair: np.asarray(c) * inside(*pair) for pair, c in (covariance or {}).items()}
        corners = list(corner_weights(mixed, per_width))
        share = monotone_share(weights, corners) if monotone else 1.0
        offset = {(k, side): side * math.prod(self.shape[k + 1 :]) for k, side in weights}
        for first, second, weight in corners:
            weights[first] = weights[first] - share * weight
            weights[second] = weights[second] - share * weight
        rates = [(offset[step], weight) for step, weight in weights.items()]
        rates += [(offset[a] + offset[b], share * weight) for a, b, weight in corners]
        rates = [(k, np.maximum(rate, 0.0) if monotone else rate) for k, rate in rates]
        matrix = sparse.diags_array(-sum(rate for _, rate in rates), format="csr")
        for k, rate in rates:
            band = rate[:-k] if k > 0 else rate[-k:]
            matrix = matrix + sparse.diags_array(band, offsets=k, shape=matrix.shape)
        return matrix.tocsr()
