"""Cheap time steps for jumps and regimes, which couple each node to many others.

Where no control moves a jump's landings they are tabled once as a matrix. And since a jump within
one step is unlikely, the step's equations are solved by a few banded solves with the coupling on
the right-hand side, instead of a dense factorisation.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control import direct
from hjb._solvers.control.arrival import Arrival
from hjb._solvers.control.jumps import JumpTerm, Leap
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Block, Rows

_SPARSE_SHARE = 0.3
_MOST_SWEEPS = 40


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


def split_factor(impulses: bool, negligible: NDArray) -> direct.Factor:
    """Return a way to factor a step's equations, to an error that is `negligible` at each node.

    Impulses take no time, so their links cannot wait on the right-hand side.
    """

    def factor(rows: Rows, mesh: Mesh) -> direct.Solver:
        far = {k: band for k, band in rows.bands.items() if abs(k) >= mesh.per_regime}
        zero = np.zeros(mesh.size)
        coupling = Rows(zero, zero, far, [] if impulses else rows.links, rows.blocks)
        outflow = coupling.outflow()
        coupled = outflow != 0
        if not coupled.any():
            return direct.factor(rows, mesh)
        # The chance of a jump before the step is over bounds the error that a sweep leaves.
        chance = np.abs(outflow[coupled]) / (np.abs(outflow) + np.maximum(rows.kill, 0))[coupled]
        slowness = 1.3 * chance.max()
        if slowness > (0.1 if mesh.size < 150 else 0.6):
            return direct.factor(rows, mesh)
        bands = {k: band for k, band in rows.bands.items() if k not in far}
        near = direct.factor(
            Rows(rows.kill + outflow, zero, bands, rows.links if impulses else []), mesh
        )

        def solve(b: NDArray) -> NDArray:
            x = change = near(b)
            for _ in range(_MOST_SWEEPS):
                if (np.abs(change) * slowness <= negligible + 1e-12 * np.abs(x)).all():
                    break
                change = near(coupling.residual(change) + outflow * change)
                x = x + change
            return x

        return solve

    return factor
