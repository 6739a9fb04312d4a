"""Jumps whose landings no control moves, tabled once as a matrix for all the steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import Block, Operator
from hjb._solvers.control.discrete.jumps.arrival import Arrival
from hjb._solvers.control.discrete.jumps.term import JumpTerm, Transition

_SPARSE_SHARE = 0.3  # of the entries, below which a sparse product is the faster
_FEWEST_SPARSE, _MOST_DENSE = 200, 3000  # nodes; the second keeps a dense table to 72 MB


class _TabledArrival(Arrival):
    """An arrival whose weights on other nodes are `matrix`, and on the node itself `weights`."""

    matrix: Any
    total: NDArray

    def worth(self, v: NDArray) -> NDArray:
        return super().worth(v) + self.matrix @ v


class TabledJump(JumpTerm):
    """A jump from every node, whose landings neither a control nor time moves."""

    _tabled: Transition | None = None

    def fixed(self, values: Mapping[str, Any]) -> Transition:
        """Return what the jump does at every node."""
        if self._tabled is None:
            transition, size = super().fixed(values), self.targets.mesh.size
            found, every = transition.arrival, np.arange(size)
            away = found.weights * (found.columns != every)
            own = (found.weights - away).sum(axis=0)
            arrival = _TabledArrival(*found._replace(columns=every[None], weights=own[None]))
            arrival.matrix, arrival.total = _matrix(found.columns, away), away.sum(axis=0)
            self._tabled = self._fixed = transition._replace(arrival=arrival)
        return self._tabled

    def assemble(
        self, values: Mapping[str, Any], arrival: Arrival, rows: Operator, nodes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Add the term to `rows`. Return its rate of moving, and where it is forbidden."""
        assert isinstance(arrival, _TabledArrival)
        count = len(rows.links)
        leaving, barred = super().assemble(values, arrival, rows, nodes)
        del rows.links[count:]  # from each node to itself
        rate = np.broadcast_to(self.rate(values), nodes.shape)
        rows.blocks.append(Block(arrival.matrix, arrival.total, rate))
        return leaving + rate * np.abs(arrival.total), barred


def _matrix(columns: NDArray, weights: NDArray) -> Any:
    """Return the matrix with these weights (outcome, node): dense, unless most entries are 0."""
    size = columns.shape[1]
    rows = np.broadcast_to(np.arange(size), columns.shape)
    if size <= _MOST_DENSE:
        places = (rows * size + columns).ravel()
        matrix = np.bincount(places, weights.ravel(), size * size).reshape(size, size)
        if size <= _FEWEST_SPARSE or np.count_nonzero(matrix) >= _SPARSE_SHARE * size**2:
            return matrix
    from scipy import sparse

    if size <= _MOST_DENSE:
        return sparse.csr_array(matrix)
    used = weights != 0
    return sparse.csr_array((weights[used], (rows[used], columns[used])), (size, size))
