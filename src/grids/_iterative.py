"""Linear solvers for two and three axes, chosen by size.

Small systems, and all with two axes, get a sparse LU. Large ones with three axes get algebraic
multigrid (Ruge and Stueben). Either is kept as the preconditioner of GMRES for later matrices,
until it stops paying. The many links of an integral term are left out of the preconditioner, which
they would fill in, but not out of the system.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids._direct import SingularOperator, Solver, Spend, factor_sparse
from grids._mesh import Mesh
from grids._operator import Operator
from grids._sweep import factor_by_lines

_LU_IN_THREE = 3000  # nodes; beyond this multigrid is faster
_LU_RESCUE = 30_000  # nodes; up to this LU stands in when multigrid fails
_FACTOR_WORK, _LINES_WORK = 2.0, 0.4  # for each node: of a sparse LU, and of one by lines
_SWEEP_WORK = 0.005  # for each entry of a matrix
_PANEL = 2  # columns that SuperLU updates together: the fastest measured on grids in the plane
_FEW_LINKS = 16  # per row: up to this, as for one cubic landing in the plane, they are factored
_RESTART = 40  # iterations of GMRES
_ACCURACY = 1e-7  # of a step, which is itself small


class NotConverged(ArithmeticError):
    """GMRES has not converged."""

    def __init__(self) -> None:
        super().__init__("the iterative solver did not converge")


def _banded(rows: Operator) -> Any:
    """Return the matrix of `rows` without its links, stored by diagonals."""
    from scipy import sparse

    size = len(rows.kill)
    bands = {k: w for k, w in rows.bands.items() if abs(k) < size}
    data = np.zeros((len(bands) + 1, size))
    data[0] = rows.diagonal()
    # SciPy indexes a diagonal by column, and rows index it by row.
    for diagonal, (k, w) in zip(data[1:], bands.items(), strict=True):
        diagonal[max(k, 0) : size + min(k, 0)] = -w[max(-k, 0) : size - max(k, 0)]
    return sparse.dia_array((data, [0, *bands]), shape=(size, size))


def multiplier(rows: Operator) -> Any:
    """Return the matrix of `rows` in the form that is fastest to build and multiply by."""
    return matrices(rows)[0] if rows.links else _banded(rows)


def matrices(rows: Operator) -> tuple[Any, Any]:
    """Return the matrix of `rows` in CSR form, and its part without wide links."""
    from scipy import sparse

    size, near = len(rows.kill), _banded(rows).tocsr()
    wide = []
    for nodes, columns, weights in rows.links:
        counts = np.zeros(size + 1, dtype=np.int64)
        counts[nodes + 1] = len(columns)
        order = slice(None) if (np.diff(nodes) > 0).all() else np.argsort(nodes)
        entries = (-weights.T[order].ravel(), columns.T[order].ravel(), np.cumsum(counts))
        part = sparse.csr_array(entries, shape=(size, size))
        if len(columns) <= _FEW_LINKS:
            near = near + part
        else:
            wide.append(part)
    return sum(wide, near), near


class KrylovSolver:
    """A `Factor` that remembers its last preconditioner, for a sequence of similar matrices."""

    def __init__(self, spend: Spend = lambda _: None) -> None:
        self._spend = spend
        self._scale: NDArray | None = None
        self._tol = 0.0
        self._kept: Solver | None = None
        self._size = 0
        self._most_on_reuse = 0
        self._signature = np.zeros(0)

    def aim(self, scale: NDArray, tol: float) -> None:
        """Let solves stop at an error well below `tol` times the `scale` of each node's value."""
        self._scale, self._tol = scale, tol

    def __call__(self, rows: Operator, mesh: Mesh) -> Solver:
        """Return a function that solves ``M x = b``, for the matrix of `rows`."""
        if by_lines := factor_by_lines(rows, mesh):
            self._spend(_LINES_WORK * mesh.size)
            return by_lines
        matrix, near = matrices(rows)
        # Old factors precondition poorly once more than a few rows have changed much. The product
        # with a fixed, irregular vector shows which have.
        signature = near @ np.cos(np.arange(mesh.size) ** 1.5)
        similar = self._size == mesh.size and (np.abs(signature - self._signature) > 0.4).sum() <= 3
        state = {"fresh": False, "exact": False}
        if not similar:
            self._kept, self._size = None, mesh.size

        def prepare(direct: bool, whole: bool = False) -> None:
            self._kept, self._signature = None, signature  # frees the old factors first
            self._spend(_FACTOR_WORK * mesh.size)
            factored = matrix if whole else near
            self._spend(_SWEEP_WORK * factored.nnz * math.sqrt(mesh.size) * (factored is not near))
            self._kept = _lu(factored) if direct else _multigrid(factored)
            self._most_on_reuse = 6 if direct and matrix is factored else 40
            state.update(fresh=True, exact=direct and matrix is factored)

        def solve(b: NDArray) -> NDArray:
            direct = _suits_lu(mesh)
            if not state["fresh"]:
                x = self._krylov(matrix, b, self._most_on_reuse) if self._kept else None
                if x is not None:
                    return x
                prepare(direct)
            assert self._kept is not None
            x = self._kept(b) if state["exact"] else self._krylov(matrix, b, 160)
            if x is None and not direct and mesh.size <= _LU_RESCUE:
                prepare(True)
                x = self._kept(b) if state["exact"] else self._krylov(matrix, b, 400)
            if x is None and not state["exact"] and mesh.size <= _LU_RESCUE:
                # After thousands of jumps on a path, leaving them out makes a poor preconditioner.
                prepare(True, whole=True)
                x = self._kept(b)
            if x is None:
                raise NotConverged
            return x

        return solve

    def _krylov(self, matrix: Any, b: NDArray, most: int) -> NDArray | None:
        """Return the solution, or None if `most` iterations do not reach it."""
        near = self._kept
        assert near is not None
        first = near(b)
        if not np.isfinite(first).all():
            return None
        scale = np.abs(first).max() if self._scale is None else self._scale
        if not first.any():
            return first
        # Preconditioned from the left and scaled, the residual is the relative error itself.
        scale = np.maximum(scale, 1e-3 * np.abs(first))
        scale = np.maximum(scale, 1e-200 * scale.max())

        def preconditioned(y: NDArray) -> NDArray:
            self._spend(_SWEEP_WORK * matrix.nnz)
            return near(matrix @ (scale * y)) / scale

        enough = 0.01 * self._tol * math.sqrt(len(b))
        y = _gmres(preconditioned, first / scale, enough, most)
        return None if y is None else scale * y if y.any() else first


def _gmres(apply: Solver, b: NDArray, enough: float, most: int) -> NDArray | None:
    """Solve ``apply(x) = b`` by restarted GMRES (Saad and Schultz), or fail in `most` iterations.

    It orthogonalises against the whole basis at once, twice. SciPy's does so vector by vector,
    which takes longer than the products on these grids.
    """
    x, rest = np.zeros(len(b)), b
    enough, size = max(enough, _ACCURACY * float(np.linalg.norm(b))), min(most, _RESTART)
    basis = np.empty((size + 1, len(b)))
    for _ in range(most // size):
        if (norm := float(np.linalg.norm(rest))) <= enough:
            return x
        basis[0], hessenberg, null = rest / norm, np.zeros((size + 1, size)), np.ones(size + 1)
        for k in range(size):
            new, known = apply(basis[k]), basis[: k + 1]
            for _ in range(2):
                shares = known @ new
                hessenberg[: k + 1, k] += shares
                new = new - shares @ known
            hessenberg[k + 1, k] = length = float(np.linalg.norm(new))
            if not math.isfinite(length):
                return None
            basis[k + 1] = new / (length or 1.0)
            # The least residual lies along the vector that is orthogonal to every column.
            null[k + 1] = -(null[: k + 1] @ hessenberg[: k + 1, k]) / (length or 1.0)
            if done := not length or norm <= enough * np.linalg.norm(null[: k + 2]):
                break
        weights = np.linalg.lstsq(
            hessenberg[: k + 2, : k + 1], norm * np.eye(k + 2)[0], rcond=None
        )[0]
        x += weights @ basis[: k + 1]
        rest = b - apply(x)
        if done and np.linalg.norm(rest) <= 2 * enough:
            return x
    return None


def _suits_lu(mesh: Mesh) -> bool:
    return len(mesh.axes) == 2 or mesh.size <= _LU_IN_THREE


def _lu(matrix: Any) -> Solver:
    from scipy.sparse import linalg

    # The transpose is dominant by columns, or nearly, so the diagonal makes good pivots.
    # Relaxed supernodes are padded with zeros, which made the factors of a policy with many
    # one-sided rows up to 5 times as large and 20 times as slow.
    try:
        lu = linalg.splu(
            matrix.T,
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=1e-3,
            relax=1,
            panel_size=_PANEL,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise SingularOperator from None
    return lambda b: lu.solve(b, "T")


def _multigrid(matrix: Any) -> Solver:
    import pyamg
    from pyamg.relaxation.relaxation import gauss_seidel
    from scipy import sparse

    matrix = sparse.csr_array(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )
    # Classical coarsening needs an M-matrix, so entries of the wrong sign join the diagonal.
    wrong = matrix.copy()
    wrong.data = np.maximum(wrong.data, 0.0)
    monotone = matrix - wrong + sparse.diags_array(wrong.sum(axis=1))
    levels = pyamg.ruge_stuben_solver(monotone.tocsr(), max_coarse=400, coarse_solver="splu")

    def cycle(b: NDArray, depth: int = 0) -> NDArray:
        level = levels.levels[depth]
        if depth == len(levels.levels) - 1:
            return levels.coarse_solver(level.A, b)
        x = np.zeros_like(b)
        gauss_seidel(level.A, x, b, sweep="symmetric")
        x += level.P @ cycle(level.R @ (b - level.A @ x), depth + 1)
        gauss_seidel(level.A, x, b, sweep="symmetric")
        return x

    return cycle


def factor_transposed(rows: Operator, mesh: Mesh) -> Solver:
    """Return a function that solves ``M.T x = b``, to about 1e-8 where it has to iterate."""
    from scipy.sparse import linalg

    if len(mesh.axes) == 1:
        lu = factor_sparse(rows)
        return lambda b: lu.solve(b, "T")
    matrix, near = (part.T.tocsr() for part in matrices(rows))
    direct = _suits_lu(mesh)
    inverse = _lu(near) if direct else _multigrid(near)
    if direct and matrix.nnz == near.nnz:
        return inverse
    guide = linalg.LinearOperator(matrix.shape, inverse, dtype=float)
    return lambda b: linalg.gmres(matrix, b, rtol=1e-8, restart=40, maxiter=3, M=guide)[0]
