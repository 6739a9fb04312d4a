"""Thin layers beside the ends, where a weak diffusion bends the value faster than jumps can see."""

import numpy as np

from hjb._laws import typical_range
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.data import motion_of
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem

_DEPTHS = (4.0, 14.0)  # e-folds: one panel of a quadrature resolves each stretch


def boundary_layers(problem: ControlProblem, mesh: Mesh, t: float) -> list[float]:
    """Return positions that mark off the layers of a problem with one state and jumps."""
    state, found = mesh.process.states[0], []
    for side, edge in ((-1, state.lo), (1, state.hi)):
        if mesh.is_cut(0, side):
            continue
        nodes = mesh.face(0, side)
        values = mesh.at(nodes, t)
        if problem.terms.controls:
            search = Search(problem.terms.controls, values)
            values.update(zip(search.names, search.samples(np.arange(len(nodes)), 3), strict=True))
        with np.errstate(all="ignore"):
            motion = motion_of(mesh.process, values)
            widths = np.ravel(motion.diffusion[0] / (-side * motion.drift[0]))
            steps = [
                np.abs(jump.to[state.name].evaluate({**values, "size": size}) - edge)
                for jump in mesh.process.jumps
                if jump.to and "size" in jump.to[state.name].uses
                for size in typical_range(jump.size)
            ]
        reach = max((np.nan_to_num(step, posinf=0.0).max() for step in steps), default=0.0)
        widths = widths[(widths > 0) & (widths < reach / 8)]
        if len(widths):
            found += [edge - side * depth * float(widths.min()) for depth in _DEPTHS]
    return found
