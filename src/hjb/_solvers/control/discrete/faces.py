"""The faces of a mesh, and the boundary condition on each.

A *cut* is a face that stops short of the domain's end. A *wall* is a state constraint (Soner): at
its nodes, continuing is open only to the controls whose motion does not lead out.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import Motion
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._statements.control_terms import Terms
from hjb._statements.process import End, Process


class Face(NamedTuple):
    """One end of one axis. `side` is -1 at the lower end; `endless` marks a cut infinite end."""

    axis: int
    side: int
    end: End
    nodes: NDArray
    cut: bool
    endless: bool


def faces(mesh: Mesh) -> list[Face]:
    """Return every face of `mesh`."""
    return [
        Face(k, side, end, mesh.face(k, side), mesh.is_cut(k, side), bool(np.isinf(edge)))
        for k, state in enumerate(mesh.process.states)
        for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi))
    ]


class Wall(NamedTuple):
    """Nodes of a face that the process must not leave, with what counts as no motion there.

    Coefficients such as ``sin(pi * x)`` vanish at an end only up to rounding.
    """

    axis: int
    side: int
    mask: NDArray
    least_drift: float = 0.0
    least_diffusion: float = 0.0

    def leaves(self, motion: Motion) -> Any:
        """Return whether this motion would carry the state out at once."""
        outward = self.side * motion.drift[self.axis] > self.least_drift
        return outward | (motion.diffusion[self.axis] > self.least_diffusion)


def is_open_cut(face: Face) -> bool:
    """Return whether a face is a cut toward an end for which the statement gives no data."""
    return face.cut and face.end.data is None


def is_reflecting_cut(face: Face, process: Process, terms: Terms) -> bool:
    """Return whether a cut should reflect its state, among several, rather than freeze them all.

    That is so if controls move only the other states. With every state frozen one could consume
    without losing wealth, and unbounded controls would grow without limit beside the cut. A
    reflection is safe, since no control can move this state into it for a profit.
    """
    controls = {control.name for control in terms.controls}
    steered = [bool((s.drift.uses | s.volatility.uses) & controls) for s in process.states]
    return is_open_cut(face) and any(steered) and not steered[face.axis]
