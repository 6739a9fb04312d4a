"""What each face of a mesh means for the process."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.stencil import Motion
from hjb._statements.process import End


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
