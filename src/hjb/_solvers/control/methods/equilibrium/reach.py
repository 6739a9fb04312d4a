"""How far the equilibrium's own controls carry each state, which the first cuts must allow for.

A cut that lies well within that distance sets the solution by itself. One a few times further out
sets nearly the same, so comparing the two would show no error.
"""

import numpy as np

from hjb._laws import typical_range
from hjb._solvers.control.adapt.tensor import survey
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, TensorField
from hjb._solvers.control.adapt.tensor.layout import COARSE, first_lines, mesh_of
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.data import motion_of
from hjb._solvers.control.equation.marks import time_marks
from hjb._solvers.control.equation.points import Points
from hjb._statements.control import ControlProblem

_STEPS, _MOST_ROUNDS = 6, 4
_LEAST = 1e-3  # of a state's size: a first length, on which curvature shows through rounding
_ENOUGH = 2.0  # times the length that a mesh was laid for: a reach that the mesh can tell


def lengths_under_controls(method: Discretisation, at: Points) -> list[float]:
    """Return a distance that each state travels from the points `at`, by coarse solves."""
    problem = method.problem
    focus = {name: (float(at[name].min()), float(at[name].max())) for name in problem.process.names}
    least = survey.spreads(problem, focus)
    if not (problem.terms.controls or problem.process.jumps):
        return least
    centre = {name: (lo + hi) / 2 for name, (lo, hi) in focus.items()}
    timeline = Timeline.plan(problem.terms.horizon, _STEPS, time_marks(problem, centre))
    tried = np.maximum(least, [_LEAST * max(map(abs, ends)) for ends in focus.values()])
    for _ in range(_MOST_ROUNDS):
        mesh = mesh_of(problem.process, first_lines(problem, focus, tried.tolist()), COARSE)
        found = np.maximum(least, _reach(problem, method.solve(mesh, timeline), at))
        if (found <= _ENOUGH * tried).all():
            break
        tried = np.maximum(tried, found)
    return found.tolist()


@np.errstate(all="ignore")
def _reach(problem: ControlProblem, field: TensorField, at: Points) -> list[float]:
    """Return each state's standard deviation plus a share of its drift, as if it stayed `at`."""
    process, timeline, mesh = problem.process, field.timeline, field.mesh
    assert timeline is not None
    nodes = np.unique(field.nearest(at)[1])
    values = {**mesh.at(nodes, 0.0), "t": timeline.times[:, None]}
    values |= {name: choice[:, nodes].astype(float) for name, choice in field.choices.items()}
    motion, found = motion_of(process, values), []
    for state, drift, diffusion in zip(process.states, motion.drift, motion.diffusion, strict=True):
        variance = 2 * diffusion
        for jump in (jump for jump in process.jumps if state.name in jump.to):
            for size in typical_range(jump.size):
                move = jump.to[state.name].evaluate({**values, "size": size}) - values[state.name]
                rate = jump.rate.evaluate(values) / 2
                drift, variance = drift + rate * move, variance + rate * move**2
        lengths = timeline.lengths[:, None]
        reach = np.sqrt((lengths * variance).sum(axis=0)) + np.abs(lengths * drift).sum(axis=0) / 4
        found.append(min(float(np.nan_to_num(reach, posinf=0.0).max()), state.hi - state.lo))
    return found
