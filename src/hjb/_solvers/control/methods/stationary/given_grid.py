"""The plain discrete solution on an expert's own grid."""

import numpy as np

from hjb._errors import InputError
from hjb._solvers.control.adapt.goal import Goal, given_axes
from hjb._solvers.control.adapt.one_state.features import action_features
from hjb._solvers.control.adapt.one_state.level import LEAST_FLOOR, AxisField, Effort, solve_on
from hjb._solvers.control.methods.stationary.approximation import GridApproximation, Located

MOST_NODES = 5_000_000
MOST_WITH_JUMPS = 6_000
_COARSEST = 40


def solve_on_given_grid(goal: Goal) -> GridApproximation:
    """Solve on `settings.grid`, starting from every second node of it, and so on down."""
    problem, settings = goal.problem, goal.settings
    (x,) = given_axes(goal, 5)
    most = MOST_WITH_JUMPS if problem.process.jumps else MOST_NODES
    if len(x) > (most := most // problem.process.regime_count):
        key = f"grid.{problem.process.names[0]}"
        raise InputError(f"{key} has {len(x)} nodes, but must have 5 to {most} for this problem.")
    axes = [x]
    while len(axes[-1]) > _COARSEST:
        axes.append(np.append(axes[-1][:-1:2], axes[-1][-1]))
    floor = np.full(problem.process.regime_count, LEAST_FLOOR)
    effort = Effort(goal.penalty, min(1e-3 * settings.tol, 1e-8), floor, floor, 10)
    field: AxisField = solve_on(problem, axes[-1], (), None, effort)
    levels = []
    for x in reversed(axes):
        field.release()
        field = solve_on(problem, x, (), field, effort)
        levels.append(field.level)
    features = [Located(f, f.position, np.inf) for f in action_features(field, np.empty(0))]
    field.release()
    found = GridApproximation(goal, [field], features, effort)
    found.levels = levels
    return found
