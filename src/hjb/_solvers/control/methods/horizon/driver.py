"""March on the user's own grid, or refine until the tolerance is met."""

import numpy as np

from hjb._errors import InputError
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.goal import Goal, given_axes
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.marks import state_marks, time_marks
from hjb._solvers.control.methods.horizon.approximation import PlainMarch
from hjb._solvers.control.methods.horizon.field import MarchField
from hjb._solvers.control.methods.horizon.marching import MarchOptions
from hjb._solvers.control.methods.horizon.sequence import MOST_UNKNOWNS, solve_for
from hjb._solvers.control.methods.horizon.target import read_target


def solve(goal: Goal) -> Approximation:
    """Solve a problem with one state and a finite horizon."""
    if goal.settings.grid is not None:
        return _on_given_grid(goal)
    return solve_for(goal, read_target(goal.problem, goal.settings))


def _on_given_grid(goal: Goal) -> PlainMarch:
    problem, settings, (name,) = goal.problem, goal.settings, goal.problem.process.names
    (x,) = given_axes(goal, 4, ["t"])
    steps = settings.grid.get("t", max(len(x) // 4, 8))
    if not isinstance(steps, int | np.integer) or steps < 4:
        raise InputError("grid.t is the number of time steps: give a whole number of at least 4.")
    if len(x) * int(steps) * problem.process.regime_count > MOST_UNKNOWNS:
        raise InputError(
            f"grid has {len(x)} nodes and {steps} time steps, but their product with the regimes "
            f"may be at most {MOST_UNKNOWNS:,}. Use fewer nodes, or set grid.t."
        )
    centre = {name: float(np.median(x))}
    breaks = time_marks(problem, centre)
    kinks = state_marks(problem, 0, centre, x[-1] - x[0], len(x)).points
    on_kink = np.isclose(x[1:-1, None], kinks, 1e-12, 0).any(axis=1)
    timeline = Timeline.plan(problem.terms.horizon, int(steps), list(breaks))
    options = MarchOptions(goal.penalty, tol=1e-10, floor=1e-100, quadrature=10)
    knots = np.flatnonzero(on_kink) + 1
    return PlainMarch(goal, MarchField(problem, x, knots, timeline, options))
