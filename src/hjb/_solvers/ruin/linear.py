"""The matrix of a discretised equation, and its LU factors with the diagonal shifted.

Claims lead down, so without income the matrix is block lower Hessenberg. Its transpose is then
factored as a band with few subdiagonals, in O(n^2) operations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from hjb._budget import spend
from hjb._errors import SolveError
from hjb._numerics.arrays import Array, Index

#: Block rows, block columns and blocks. No position is repeated within one of these.
Blocks = tuple[Index, Index, Array]
Solver = Callable[[Any, bool], Any]

_SINGULAR = (
    "The equation has no unique solution: from some surplus the process can stay put for ever. "
    "Give it a premium, claims or a discount."
)


def is_sparse(blocks: int, rows: int, size: int) -> bool:
    """Whether so many blocks in so many block rows are better stored one by one."""
    return rows * size > 700 and blocks < 0.12 * rows**2


class Matrix:
    """A square matrix, dense or sparse. No entry lies more than `reach` right of the diagonal."""

    def __init__(self, data: Any, reach: int) -> None:
        self.data, self.reach = data, reach

    @classmethod
    def from_blocks(cls, terms: list[Blocks], rows: int, size: int) -> "Matrix":
        """Add up square blocks of one `size`."""
        reach = size * (1 + int(np.concatenate([j - i for i, j, _ in terms]).max(initial=0))) - 1
        if is_sparse(sum(len(i) for i, _, _ in terms), rows, size):
            from scipy import sparse

            i, j, blocks = (np.concatenate(part) for part in zip(*terms, strict=True))
            order = np.argsort(i, kind="stable")
            starts = np.searchsorted(i[order], np.arange(rows + 1))
            data = sparse.bsr_array((blocks[order], j[order], starts), (rows * size,) * 2).tocsr()
            data.sum_duplicates()
            data.eliminate_zeros()
            return cls(data, reach)
        dense = np.zeros((rows, size, rows, size))
        for i, j, blocks in terms:
            dense[i, :, j, :] += blocks
        return cls(dense.reshape(rows * size, -1), reach)

    def restricted(self, keep: Index) -> "Matrix":
        """The matrix of some of the unknowns."""
        return Matrix(self.data[keep][:, keep], self.reach)

    def with_columns(self, where: Index, columns: Array) -> "Matrix":
        """The matrix with some columns replaced."""
        data = self.data.copy() if isinstance(self.data, np.ndarray) else self.data.tolil()
        data[:, where] = columns
        return Matrix(data if isinstance(data, np.ndarray) else data.tocsr(), len(columns))

    def scaled(self, sizes: Array) -> "Matrix":
        """The matrix for unknowns measured in units of `sizes`."""
        if isinstance(self.data, np.ndarray):
            data = self.data * sizes
            data /= sizes[:, None]
        else:
            data = self.data.multiply(sizes).multiply(1 / sizes[:, None]).tocsr()
        return Matrix(data, self.reach)

    def times(self, columns: Any) -> Any:
        """The product with real or complex columns."""
        if np.iscomplexobj(columns):
            return (self.data @ np.ascontiguousarray(columns).view(float)).view(complex)
        return self.data @ columns

    def _factor_work(self) -> float:
        count = self.data.shape[0]
        if not isinstance(self.data, np.ndarray):
            return 200 + self.data.nnz / 4
        if 5 * self.reach < count:
            return 30 + count**2 * (5e-3 + self.reach * 2e-4)
        return 30 + count**2 * (5e-3 + count * 2e-5)

    def factor(self, shift: complex) -> Solver:
        """A solver for the matrix plus `shift` on the diagonal, or for its transpose."""
        kind = np.result_type(shift, float)
        dearer = 3 if kind.kind == "c" else 1
        spend(dearer * self._factor_work(), ahead=True)
        solve, each = self._factors(shift, kind), dearer * self.data.size
        each *= 2e-4 if isinstance(self.data, np.ndarray) else 2e-3

        def counted(b: Array, transposed: bool) -> Array:
            spend(100 + each * (1 + b.shape[1]))
            return solve(b, transposed)

        return counted

    def _factors(self, shift: complex, kind: np.dtype) -> Solver:
        data, count = self.data, self.data.shape[0]
        if not isinstance(data, np.ndarray):
            from scipy.sparse import eye_array
            from scipy.sparse.linalg import splu

            order = "NATURAL" if self.reach < 130 else "COLAMD"  # few states, or many phases
            try:
                lu = splu((data + shift * eye_array(count, format="csr")).T, order)
            except RuntimeError:
                raise SolveError(_SINGULAR) from None
            return lambda b, transposed: lu.solve(b.astype(kind), "N" if transposed else "T")
        # The transpose is factored. Pivots are then sought along a row, among the next few panels,
        # and without income there are few subdiagonals.
        lower, upper = self.reach, count - 1
        if 5 * lower < count:
            # Rows written one entry short of the band's length slide into its diagonals.
            length = 2 * lower + upper + 1
            flat = np.zeros((count + 1) * length, dtype=kind)
            rows = flat[lower + upper :][: count * (length - 1)].reshape(count, -1)
            rows[:, :count] = data
            band = flat[: count * length].reshape(count, length)
            band[:, lower + upper] += shift
            factorise, solve = get_lapack_funcs(("gbtrf", "gbtrs"), dtype=kind)
            lu, pivots, info = factorise(band.T, lower, upper, overwrite_ab=True)
            if info:
                raise SolveError(_SINGULAR)
            return lambda b, transposed: solve(lu, lower, upper, b, pivots, int(not transposed))[0]
        shifted = data.astype(kind)
        shifted.flat[:: count + 1] += shift
        factorise, solve = get_lapack_funcs(("getrf", "getrs"), dtype=kind)
        lu, pivots, info = factorise(shifted.T, overwrite_a=True)
        if info:
            raise SolveError(_SINGULAR)
        return lambda b, transposed: solve(lu, pivots, b, int(not transposed))[0]
