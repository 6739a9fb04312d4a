"""Direct linear algebra for one state: banded where it can be, else sparse or dense.

It is the transposes that are factored. They are dominant by columns, so no rows are exchanged,
and tiny values keep their relative accuracy.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hjb._errors import SolveError
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Rows

Solver = Callable[[NDArray], NDArray]
Factor = Callable[[Rows, Mesh], Solver]

_REACH = 2  # of the second-order upwind stencil
_DENSE_SHARE = 0.03


class SingularPolicy(SolveError):
    """The equations of a policy have no unique solution."""

    def __init__(self) -> None:
        super().__init__(
            "The value is infinite or undefined: under some policy the process never ends and "
            "nothing discounts it. Add a discount, or a way to end."
        )


def factor(rows: Rows, mesh: Mesh) -> Solver:
    """Return a function that solves ``M x = b``, for the matrix of `rows`."""
    if not (rows.links or rows.blocks) and all(abs(offset) <= _REACH for offset in rows.bands):
        return _banded(rows)
    source, target, weights = rows.entries(beyond=_REACH)
    depth = _depth(source // mesh.per_regime, target // mesh.per_regime, mesh.shape[0])
    if depth is not None:
        near = _banded(rows)

        def by_substitution(b: NDArray) -> NDArray:
            x = near(b)
            for _ in range(depth):
                x = near(b + np.bincount(source, weights * x[target], mesh.size))
            return x

        return by_substitution
    if len(weights) > _DENSE_SHARE * mesh.size**2:
        return _dense(rows, source * mesh.size + target, weights)
    return _sparse(rows)


def _depth(source: NDArray, target: NDArray, regimes: int) -> int | None:
    """Return the longest chain of links between regimes, or None if one can come back."""
    leads = np.bincount(source * regimes + target, minlength=regimes**2).reshape(regimes, -1) > 0
    reach = leads
    for depth in range(regimes):
        if not reach.any():
            return depth
        reach = reach @ leads
    return None


def _banded(rows: Rows) -> Solver:
    diagonal = rows.diagonal()
    size = len(diagonal)
    bands = {k: w for k, w in rows.bands.items() if abs(k) <= _REACH and w.any()}
    if all(abs(k) == 1 for k in bands):
        zero = np.zeros(size)
        *lu, info = lapack.dgttrf(-bands.get(1, zero)[:-1], diagonal, -bands.get(-1, zero)[1:])
        if info:
            raise SingularPolicy
        return lambda b: lapack.dgttrs(*lu, b, trans="T")[0]
    packed = np.zeros((3 * _REACH + 1, size), order="F")
    packed[2 * _REACH] = diagonal
    for k, weights in bands.items():
        packed[2 * _REACH + k] = -weights
    packed, pivots, info = lapack.dgbtrf(packed, _REACH, _REACH, overwrite_ab=True)
    if info:
        raise SingularPolicy
    return lambda b: lapack.dgbtrs(packed, _REACH, _REACH, b, pivots, trans=1)[0]


def _dense(rows: Rows, places: NDArray, weights: NDArray) -> Solver:
    size = len(rows.kill)
    matrix = np.bincount(places, -weights, size * size).reshape(size, size)
    every = np.arange(size)
    matrix[every, every] += rows.diagonal()
    for k, band in rows.bands.items():
        if abs(k) <= _REACH:
            inside = every[max(-k, 0) : size - max(k, 0)]
            matrix[inside, inside + k] -= band[inside]
    lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
    if info:
        raise SingularPolicy
    return lambda b: lapack.dgetrs(lu, pivots, b, trans=1)[0]


def _sparse(rows: Rows) -> Solver:
    from scipy.sparse.linalg import splu

    try:
        lu = splu(rows.matrix().T.tocsc(), diag_pivot_thresh=0.01)
    except RuntimeError:
        raise SingularPolicy from None
    return lambda b: lu.solve(b, trans="T")
