"""Jumps whose landings no control moves, tabled once as a matrix for all the steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hjb._solvers.control import direct
from hjb._solvers.control.arrival import Arrival
from hjb._solvers.control.jumps import JumpTerm, Leap
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Block, Rows

_SPARSE_SHARE = 0.3


class _TabledArrival(Arrival):
    """An arrival whose weights on other nodes are `matrix`, and on the node itself `weights`."""

    matrix: Any
    total: NDArray

    def worth(self, v: NDArray) -> NDArray:
        return super().worth(v) + self.matrix @ v


class TabledJump(JumpTerm):
    """A jump from every node, whose landings neither a control nor time moves."""

    _tabled: Leap | None = None

    def fixed(self, values: Mapping[str, Any]) -> Leap:
        """Return what the jump does at every node."""
        if self._tabled is None:
            leap, size = super().fixed(values), self.targets.mesh.size
            found, every = leap.arrival, np.arange(size)
            places = (every * size + found.columns).ravel()
            matrix = np.bincount(places, found.weights.ravel(), size * size).reshape(size, size)
            arrival = _TabledArrival(
                *found._replace(columns=every[None], weights=matrix[every, every][None])
            )
            matrix[every, every] = 0.0
            arrival.matrix, arrival.total = matrix, matrix.sum(axis=1)
            if size > 200 and np.count_nonzero(matrix) < _SPARSE_SHARE * size**2:
                from scipy import sparse

                arrival.matrix = sparse.csr_array(matrix)
            self._tabled = self._fixed = leap._replace(arrival=arrival)
        return self._tabled

    def assemble(
        self, values: Mapping[str, Any], arrival: Arrival, rows: Rows, nodes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Add the term to `rows`. Return its rate of moving, and where it is forbidden."""
        assert isinstance(arrival, _TabledArrival)
        leaving, barred = super().assemble(values, arrival, rows, nodes)
        rows.links.pop()  # from each node to itself
        rate = np.broadcast_to(self.rate(values), nodes.shape)
        rows.blocks.append(Block(arrival.matrix, arrival.total, rate))
        return leaving + rate * np.abs(arrival.total), barred


def factor(rows: Rows, mesh: Mesh) -> direct.Solver:
    """Return a solver for the matrix of `rows`, which a full table makes dense."""
    if all(hasattr(block.matrix, "nnz") for block in rows.blocks):
        return direct.factor(rows, mesh)
    matrix = Rows(rows.kill, rows.source, rows.bands, rows.links).matrix().toarray()
    for block in rows.blocks:
        table = block.matrix if isinstance(block.matrix, np.ndarray) else block.matrix.toarray()
        matrix -= block.scale[:, None] * table
    np.fill_diagonal(matrix, matrix.diagonal() + sum(b.scale * b.total for b in rows.blocks))
    lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
    if info:
        raise direct.SingularPolicy
    return lambda b: lapack.dgetrs(lu, pivots, b, trans=1)[0]
