"""Solve equations in the plane line by line, when one of the two states moves only one way.

That is so for a state without noise, such as a stock that can only be drawn down. The matrix is
then block triangular, with a narrow band for each line across that state's axis. Substitution
fills nothing in, and is several times as fast as a sparse LU.
"""

import numpy as np
from numpy.typing import NDArray

from grids._direct import SingularOperator, Solver
from grids._mesh import Mesh
from grids._operator import Operator

_REACH = 2  # nodes along each axis, of the second-order upwind stencil


def factor_by_lines(rows: Operator, mesh: Mesh) -> Solver | None:
    """Return a function that solves ``M x = b``, or None if the matrix is not of that form."""
    if len(mesh.axes) != 2 or mesh.shape[0] > 1 or rows.links or rows.blocks:
        return None
    stride = mesh.strides[0]
    bands = {
        (i, offset - i * stride): weights.reshape(mesh.shape[1:])
        for offset, weights in rows.bands.items()
        for i in [round(offset / stride)]
        if weights.any()
    }
    if min(mesh.shape[1:]) <= 2 * _REACH or any(max(map(abs, move)) > _REACH for move in bands):
        return None
    for axis in (0, 1):
        for side in (-1, 1):
            if all(side * move[axis] >= 0 for move in bands):
                return _substitution(rows.diagonal().reshape(mesh.shape[1:]), bands, axis, side)
    return None


def _substitution(
    diagonal: NDArray, bands: dict[tuple[int, int], NDArray], axis: int, side: int
) -> Solver:
    """Factor equations whose weights lead only toward one `side` of an `axis`."""
    from scipy.linalg import lapack

    def turned(values: NDArray) -> NDArray:
        """Return a view with a row for each line, in the order in which they are solved."""
        return values.swapaxes(0, axis)[::-side]

    count, length = turned(diagonal).shape
    # LAPACK gets the transpose, which is dominant by columns and so needs no exchange of rows.
    packed = np.zeros((count, length, 3 * _REACH + 1))
    packed[:, :, 2 * _REACH] = turned(diagonal)
    width, offsets, across = length + 2 * _REACH, [], []
    for move, weights in bands.items():
        if move[axis]:
            offsets.append(move[1 - axis] - abs(move[axis]) * width)
            across.append(turned(weights))
        else:
            packed[:, :, 2 * _REACH + move[1 - axis]] = -turned(weights)
    factors = [lapack.dgbtrf(line.T, _REACH, _REACH, overwrite_ab=True) for line in packed]
    if any(info for *_, info in factors):
        raise SingularOperator
    earlier = np.array(across).reshape(-1, count, length).swapaxes(0, 1).copy()
    # The unknowns have a margin of zeros, so that every line reads its neighbours alike.
    places = np.add.outer(np.array(offsets, int), _REACH * (width + 1) + np.arange(length))

    def solve(b: NDArray) -> NDArray:
        x, loads = np.zeros((count + _REACH, width)), turned(b.reshape(diagonal.shape))
        flat, inner = x.ravel(), x[_REACH:, _REACH:-_REACH]
        for k, (lu, pivots, _) in enumerate(factors):
            load = loads[k] + np.einsum("ij,ij->j", earlier[k], flat[k * width :].take(places))
            inner[k] = lapack.dgbtrs(lu, _REACH, _REACH, load, pivots, 1)[0]
        return inner[::-side].swapaxes(0, axis).ravel()

    return solve
