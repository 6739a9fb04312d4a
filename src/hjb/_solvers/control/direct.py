"""Direct linear algebra for one state: banded where it can be, else sparse or dense.

Tiny values keep their relative accuracy as long as no rows are exchanged. LAPACK cannot be told
so, and is given the transposes, which are dominant by columns.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hjb._budget import spend
from hjb._errors import SolveError
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Links, Rows

Solver = Callable[[NDArray], NDArray]
Factor = Callable[[Rows, Mesh], Solver]

_REACH = 2  # of the second-order upwind stencil
_MANY_LINKS = 24  # per unknown
_WIDE_WORK = 1e-4  # for each multiplication in factoring a band
_NOTHING = 1e-30  # weights left out of the factors; the residual still has them


class SingularPolicy(SolveError):
    """The equations of a policy have no unique solution."""

    def __init__(self) -> None:
        super().__init__(
            "No finite value was found: under some policy the process never ends and "
            "nothing discounts it. Add a discount, or a way to end."
        )


def factor(rows: Rows, mesh: Mesh) -> Solver:
    """Return a function that solves ``M x = b``, for the matrix of `rows`."""
    if not (rows.links or rows.blocks) and all(abs(offset) <= _REACH for offset in rows.bands):
        return _banded(rows)
    if (
        sum(link.weights.size for link in rows.links) > _MANY_LINKS * mesh.size
        and len(mesh.axes) == 1
    ):
        return _wide(rows, mesh)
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
    return _sparse(rows)


def _depth(links: list[Links], mesh: Mesh) -> int | None:
    """Return the longest chain of links between regimes, or None if one can come back."""
    regimes = mesh.shape[0]
    leads = np.zeros((regimes, regimes), dtype=bool)
    for own, columns, _ in links:
        for target in columns:
            leads[own // mesh.per_regime, target // mesh.per_regime] = True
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
        above, below = -bands.get(1, zero)[:-1], -bands.get(-1, zero)[1:]
        *lu, info = lapack.dgttrf(above, diagonal, below, True, True, True)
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


def _interleaved(mesh: Mesh) -> NDArray:
    """Return the position of each unknown when the regimes of a node stand together."""
    return np.arange(mesh.size).reshape(mesh.per_regime, -1).T.ravel()


def bandwidth(rows: Rows, mesh: Mesh) -> int:
    """Return about how many diagonals the matrix of `rows` fills."""
    place, below, above = _interleaved(mesh), 0, 0
    for own, columns, weights in rows.links:
        offsets = (place[columns] - place[own]) * (np.abs(weights) > _NOTHING)
        below, above = max(below, -offsets.min()), max(above, offsets.max())
    return int(min(below + above, mesh.size))


def _wide(rows: Rows, mesh: Mesh) -> Solver:
    """Factor a wide band. Jumps mostly go one way, which makes this quadratic and not cubic."""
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
    spend(_WIDE_WORK * size * (lower + 30) * (upper + 1))
    height, order = 2 * lower + upper + 1, np.argsort(place)
    if height > size and 8 * lower > size:
        matrix = np.bincount(source * size + target, weights, size * size).reshape(size, size)
        lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
        if info:
            raise SingularPolicy
        return lambda b: lapack.dgetrs(lu, pivots, b[order], trans=1)[0][place]
    where = source * height + offsets if transposed else target * height - offsets
    packed = np.bincount(where + lower + upper, weights, size * height).reshape(size, height).T
    packed, pivots, info = lapack.dgbtrf(packed, lower, upper, overwrite_ab=True)
    if info:
        raise SingularPolicy
    return lambda b: lapack.dgbtrs(packed, lower, upper, b[order], pivots, trans=transposed)[0][
        place
    ]


def _sparse(rows: Rows) -> Solver:
    from scipy.sparse.linalg import splu

    try:
        # Impulses lead to a few nodes. As rows of the transpose, those would fill the factors.
        lu = splu(rows.matrix(), diag_pivot_thresh=0.0)
    except RuntimeError:
        raise SingularPolicy from None
    return lu.solve
