"""A stack of sparse matrices, applied to a vector only in the rows that are asked for.

The best control of a node stays near the same few tables from step to step, so most rows are
idle between scans. Their product would be most of the work of a fine march.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_SMALL = 200_000  # entries, whose whole product costs less than choosing among them
_WHOLE = 0.3  # picking out a larger share of the nodes costs more than the whole product
_STRAYS = 0.02  # the share of nodes whose usual rows may be out of date
_AROUND = np.arange(-3, 4)


class Stack:
    """Square tables of one size, one below the other. An *entry* is ``table * size + node``.

    Parameters
    ----------
    matrix : sparse array
        A row for each entry.
    searched : bool
        Whether it serves a search, which also tries both bounds, and a little to each side.
    """

    def __init__(self, matrix: sparse.csr_array, searched: bool) -> None:
        self.matrix, self._size, self._searched = matrix, matrix.shape[1], searched
        self._firsts = np.arange(0, matrix.shape[0], self._size)[:, None]
        self._usual = np.full(self.matrix.shape[0], self.matrix.nnz < _SMALL)
        self._rows = np.flatnonzero(self._usual)
        self._part = matrix if len(self._rows) else matrix[:0]
        self._picked = np.zeros(self._size, dtype=bool)
        self._other_rows, self._other = self._rows[:0], self.matrix[:0]
        self._v, self._product = np.empty(0), np.zeros(len(self._usual))
        self._known, self._complete = self._usual.copy(), False

    def expect(self, entries: NDArray, weights: NDArray) -> None:
        """Note that `entries` (stencil, node) will be asked for often, where they have weight."""
        strays = (~self._usual[entries] & (weights != 0)).any(axis=0)
        if np.count_nonzero(strays) > _STRAYS * self._size:
            moving = entries[:, self._searched | (np.count_nonzero(weights, axis=0) > 1)]
            usual = np.zeros(len(self._usual) + 2 * self._size, dtype=bool)
            usual[moving] = usual[moving + 2 * self._size] = True
            self._usual = usual[self._size : -self._size]
            self._usual[: self._size] = self._usual[-self._size :] = True
            self._usual[entries[weights != 0]] = True
            self._rows = np.flatnonzero(self._usual)
            self._part = self.matrix[self._rows]

    def holds(self, v: NDArray) -> bool:
        """Return whether the last product was with `v`."""
        return np.array_equal(v, self._v)

    def times(self, v: NDArray, entries: NDArray, weights: NDArray) -> NDArray:
        """Return the matrix times `v`. It is right at those `entries` that have weight."""
        if not self.holds(v):
            self._v, self._known = v.copy(), self._usual.copy()
            self._product[self._rows] = self._part @ v
            self._complete = len(self._rows) == len(self._usual)
        if self._complete or not (missing := ~self._known[entries] & (weights != 0)).any():
            return self._product
        nodes = np.flatnonzero(np.bincount(entries[missing] % self._size))
        if len(nodes) > _WHOLE * self._size:
            self._product, self._complete = self.matrix @ v, True
            return self._product
        if not self._picked[nodes].all():
            # These are mostly nodes where the control leaps, and that front moves slowly.
            if np.count_nonzero(self._picked) > 2 * len(nodes) + 4 * len(_AROUND):
                self._picked[:] = False
            self._picked[np.clip(nodes[:, None] + _AROUND, 0, self._size - 1)] = True
            self._other_rows = (self._firsts + np.flatnonzero(self._picked)).ravel()
            self._other = self.matrix[self._other_rows]
        self._product[self._other_rows], self._known[self._other_rows] = self._other @ v, True
        return self._product
