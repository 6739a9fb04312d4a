"""Direct solvers for one axis: banded where it can be, else sparse or dense.

Tiny values keep their relative accuracy as long as no rows are exchanged. LAPACK cannot be told
so, and is given the transposes, which are dominant by columns.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids._mesh import Mesh
from grids._operator import Links, Operator

Solver = Callable[[NDArray], NDArray]
#: Is told of work that is about to be done, in about microseconds. It may raise to prevent it.
Spend = Callable[[float], None]
Factor = Callable[[Operator, Mesh], Solver]

_REACH = 2  # of the second-order upwind stencil
_MANY_LINKS = 24  # per unknown
_WIDE_WORK = 1e-4  # for each multiplication in factoring a band
#: Blocks that hold this share of all entries fill most of the factors, which LAPACK then finds
#: about three times faster than SuperLU. The limit on the unknowns keeps the matrix to 72 MB.
_FILLED, _MOST_DENSE = 0.2, 3000
_NOTHING = 1e-30  # weights left out of the factors; the residual still has them


class SingularOperator(ArithmeticError):
    """The equations have no unique solution."""

    def __init__(self) -> None:
        super().__init__("the equations have no unique solution")


def factor(rows: Operator, mesh: Mesh, spend: Spend | None = None) -> Solver:
    """Return a function that solves ``M x = b``, for the matrix of `rows`."""
    filled = sum(block.matrix.size for block in rows.blocks) > _FILLED * mesh.size**2
    full = any(isinstance(block.matrix, np.ndarray) for block in rows.blocks)
    if full or (filled and mesh.size <= _MOST_DENSE):
        return _dense(rows)
    if not (rows.links or rows.blocks) and all(abs(offset) <= _REACH for offset in rows.bands):
        return _banded(rows)
    if (
        sum(link.weights.size for link in rows.links) > _MANY_LINKS * mesh.size
        and len(mesh.axes) == 1
    ):
        return _wide(rows, mesh, spend)
    far = rows.distant(_REACH)
    depth = None if rows.blocks else _depth(far, mesh)
    if depth is not None:
        near = _banded(rows)

        def by_substitution(b: NDArray) -> NDArray:
            x = near(b)
            for _ in range(depth):
                total = b.copy()
                for own, columns, weights in far:
                    total[own] += np.einsum("ij,ij->j", weights, x[columns])
                x = near(total)
            return x

        return by_substitution
    return factor_sparse(rows).solve


def _depth(links: list[Links], mesh: Mesh) -> int | None:
    """Return the longest chain of links between layers, or None if one can come back."""
    layers = mesh.shape[0]
    leads = np.zeros((layers, layers), dtype=bool)
    for own, columns, _ in links:
        for target in columns:
            leads[own // mesh.per_layer, target // mesh.per_layer] = True
    reach = leads
    for depth in range(layers):
        if not reach.any():
            return depth
        reach = reach @ leads
    return None


def _banded(rows: Operator) -> Solver:
    from scipy.linalg import lapack

    diagonal = rows.diagonal()
    size = len(diagonal)
    bands = {k: w for k, w in rows.bands.items() if abs(k) <= _REACH and w.any()}
    if size > 2 and all(abs(k) == 1 for k in bands):  # SciPy rejects a smaller tridiagonal matrix
        zero = np.zeros(size)
        above, below = -bands.get(1, zero)[:-1], -bands.get(-1, zero)[1:]
        *lu, info = lapack.dgttrf(above, diagonal, below, True, True, True)
        if info:
            raise SingularOperator
        return lambda b: lapack.dgttrs(*lu, b, trans="T")[0]
    packed = np.zeros((3 * _REACH + 1, size), order="F")
    packed[2 * _REACH] = diagonal
    for k, weights in bands.items():
        packed[2 * _REACH + k] = -weights
    packed, pivots, info = lapack.dgbtrf(packed, _REACH, _REACH, overwrite_ab=True)
    if info:
        raise SingularOperator
    return lambda b: lapack.dgbtrs(packed, _REACH, _REACH, b, pivots, trans=1)[0]


def _interleaved(mesh: Mesh) -> NDArray:
    """Return the position of each unknown when the layers of a node stand together."""
    return np.arange(mesh.size).reshape(mesh.per_layer, -1).T.ravel()


def bandwidth(rows: Operator, mesh: Mesh) -> int:
    """Return about how many diagonals the matrix of `rows` fills."""
    place, below, above = _interleaved(mesh), 0, 0
    for own, columns, weights in rows.links:
        offsets = (place[columns] - place[own]) * (np.abs(weights) > _NOTHING)
        below, above = max(below, -offsets.min()), max(above, offsets.max())
    return int(min(below + above, mesh.size))


def _wide(rows: Operator, mesh: Mesh, spend: Spend | None) -> Solver:
    """Factor a wide band. Jumps mostly go one way, which makes this quadratic and not cubic."""
    from scipy.linalg import lapack

    size, place = mesh.size, _interleaved(mesh)
    source, target, weights = rows.entries()
    kept = np.abs(weights) > _NOTHING
    source, target = (np.concatenate([place[part[kept]], place]) for part in (source, target))
    weights = np.concatenate([-weights[kept], rows.diagonal()])
    offsets = target - source
    below, above = -int(offsets.min()), int(offsets.max())
    # Elimination costs by the width of the lower band, so that is made the narrow one.
    transposed = above <= below
    lower, upper = (above, below) if transposed else (below, above)
    if spend is not None:
        spend(_WIDE_WORK * size * (lower + 30) * (upper + 1))
    height, order = 2 * lower + upper + 1, np.argsort(place)
    if height > size and 8 * lower > size:
        matrix = np.bincount(source * size + target, weights, size * size).reshape(size, size)
        solve = _full(matrix)
        return lambda b: solve(b[order])[place]
    where = source * height + offsets if transposed else target * height - offsets
    packed = np.bincount(where + lower + upper, weights, size * height).reshape(size, height).T
    packed, pivots, info = lapack.dgbtrf(packed, lower, upper, overwrite_ab=True)
    if info:
        raise SingularOperator
    return lambda b: lapack.dgbtrs(packed, lower, upper, b[order], pivots, trans=transposed)[0][
        place
    ]


def _dense(rows: Operator) -> Solver:
    """Factor equations that their blocks make dense."""
    matrix = Operator(rows.kill, rows.source, rows.bands, rows.links).matrix().toarray()
    for block in rows.blocks:
        table = block.matrix if isinstance(block.matrix, np.ndarray) else block.matrix.toarray()
        matrix -= block.scale[:, None] * table
    np.fill_diagonal(matrix, matrix.diagonal() + sum(b.scale * b.total for b in rows.blocks))
    return _full(matrix)


def _full(matrix: NDArray) -> Solver:
    from scipy.linalg import lapack

    lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
    if info:
        raise SingularOperator
    return lambda b: lapack.dgetrs(lu, pivots, b, trans=1)[0]


def factor_sparse(rows: Operator) -> Any:
    """Return SuperLU's factors of the matrix of `rows`."""
    from scipy.sparse.linalg import splu

    try:
        # Many links may lead to a few nodes. As rows of the transpose, those would fill in.
        return splu(rows.matrix(), diag_pivot_thresh=0.0)
    except RuntimeError:
        raise SingularOperator from None
