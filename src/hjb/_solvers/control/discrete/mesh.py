"""The mesh of a process: a tensor grid of its states, with a layer for each regime."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.discrete.cut_cells import CutCells
from hjb._statements.control_terms import Terms
from hjb._statements.process import Process

Nodes = NDArray | slice


class Mesh(grids.Mesh):
    """Where an axis stops short of its state's domain, that end is a *cut*.

    Attributes
    ----------
    place : dict
        Each state, and ``regime``, at every node.
    cut_cells : CutCells or None
        Where the boundaries of the process cut it, if there are any.
    outside : ndarray of bool
        The nodes on or beyond those boundaries.
    """

    def __init__(self, process: Process, axes: Sequence[NDArray], knots: Any = None) -> None:
        super().__init__(axes, knots, process.regime_count)
        self.process = process
        self.place = {name: self.spread(k, axes[k]) for k, name in enumerate(process.names)}
        self.place["regime"] = np.repeat(np.arange(self.shape[0]), self.per_layer)
        #: Kept for `Generator`: a time, and the corrections of the data to their means at it.
        self.means: tuple[Any, ...] | None = None
        self.cut_cells = CutCells(self) if process.boundaries else None
        self.outside = self.cut_cells.outside if self.cut_cells else np.zeros(self.size, bool)

    def is_cut(self, axis: int, side: int) -> bool:
        """Return whether the mesh stops short of the domain at this end."""
        state, nodes = self.process.states[axis], self.axes[axis]
        return bool(nodes[0] > state.lo if side < 0 else nodes[-1] < state.hi)

    def at(self, nodes: Nodes, t: float) -> dict[str, Any]:
        """Return the arguments of a coefficient at some nodes."""
        return {"t": np.float64(t), **{name: values[nodes] for name, values in self.place.items()}}

    def cross_stencil(self, guarded: bool, peclet: float = 1.0) -> grids.CrossStencil:
        """Return the stencil with a mixed term for each correlated pair of states."""
        return grids.CrossStencil(self, self._correlations(), guarded, peclet)

    def embedded_stencil(self, terms: Terms, t: float) -> grids.EmbeddedStencil:
        """Return that stencil beside boundaries, which pay what they do at the time `t`."""
        assert self.cut_cells is not None
        ghosts, guarded = self.cut_cells.ghosts(terms, t), bool(terms.controls)
        return grids.EmbeddedStencil(self, self._correlations(), guarded, self.outside, ghosts)

    def _correlations(self) -> dict[tuple[int, int], float]:
        at = {"regime": np.arange(self.shape[0])}
        return {
            pair: 1.0 if c.uses - {"regime"} else float(np.abs(c.evaluate(at)).max())
            for pair, c in self.process.correlation.items()
        }
