"""Jumps whose landings no control moves, tabled once as a matrix for all the steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import Block, Operator
from hjb._solvers.control.discrete.jumps.arrival import Arrival
from hjb._solvers.control.discrete.jumps.term import JumpTerm, Transition

_SPARSE_SHARE = 0.3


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
