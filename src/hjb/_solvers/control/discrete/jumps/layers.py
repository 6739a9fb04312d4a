"""Thin layers beside the ends, where the value bends faster than a jump's quadrature can see.

A weak diffusion forms one. So does a motion with a fractional power, such as ``sqrt(x)``, which
the value inherits. A Gauss rule converges on that so slowly that more points hardly show its error.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hjb._expressions import Node, derivative
from hjb._laws import typical_range
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.data import motion_of
from hjb._solvers.control.equation.hamiltonian import squared
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem

_DEPTHS = (4.0, 14.0)  # e-folds: one panel of a quadrature resolves each stretch
_GRADED = 8.0 ** -np.arange(1, 6)  # of a jump: panels toward a fractional power


@np.errstate(all="ignore")
def _has_fractional_power(tree: Node, name: str, at: Mapping[str, Any]) -> bool:
    """Return whether `tree` is finite at an end, but its second derivative is not."""
    if name not in tree.names or tree.opaque:
        return False
    bend = derivative(derivative(tree, name), name)
    return bool((np.isfinite(tree.evaluate(at)) & np.isinf(bend.evaluate(at))).any())


def boundary_layers(problem: ControlProblem, mesh: Mesh, t: float) -> dict[str, list[float]]:
    """Return positions that mark off the layers, for each state that a jump moves."""
    process = mesh.process
    moved = {name for jump in process.jumps for name in jump.to}
    return {name: _along(problem, mesh, process.names.index(name), t) for name in moved}


def _along(problem: ControlProblem, mesh: Mesh, axis: int, t: float) -> list[float]:
    state, found = mesh.process.states[axis], []
    for side, edge in ((-1, state.lo), (1, state.hi)):
        if mesh.is_cut(axis, side):
            continue
        nodes = mesh.face(axis, side)
        values = mesh.at(nodes, t)
        if problem.terms.controls:
            search = Search(problem.terms.controls, values)
            values.update(zip(search.names, search.samples(np.arange(len(nodes)), 3), strict=True))
        with np.errstate(all="ignore"):
            motion = motion_of(mesh.process, values)
            widths = np.ravel(motion.diffusion[axis] / (-side * motion.drift[axis]))
            steps = [
                np.abs(jump.to[state.name].evaluate({**values, "size": size}) - edge)
                for jump in mesh.process.jumps
                if state.name in jump.to and "size" in jump.to[state.name].uses
                for size in typical_range(jump.size)
            ]
        reach = max((np.nan_to_num(step, posinf=0.0).max() for step in steps), default=0.0)
        widths = widths[(widths > 0) & (widths < reach / 8)]
        if len(widths):
            found += [edge - side * depth * float(widths.min()) for depth in _DEPTHS]
        trees = state.drift.tree, squared(state.volatility.tree)
        if any(_has_fractional_power(tree, state.name, values) for tree in trees):
            found += (edge - side * reach * _GRADED).tolist()
    return found
