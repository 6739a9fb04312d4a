"""The plain discrete solution on an expert's own grid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._errors import InputError
from hjb._results import Level
from hjb._solvers.control.stationary.features import action_features
from hjb._solvers.control.stationary.rung import Effort, Rung, solve_on
from hjb._solvers.control.stationary.solution import Located, StationarySolution
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

MOST_NODES = 5_000_000
MOST_WITH_JUMPS = 6_000
_COARSEST = 40


def solve_on_given_grid(
    problem: ControlProblem, settings: Settings, method: str
) -> StationarySolution:
    """Solve on `settings.grid`, starting from every second node of it, and so on down."""
    state = problem.process.states[0]
    axes = [_read_axis(problem, settings.grid)]
    while len(axes[-1]) > _COARSEST:
        axes.append(np.append(axes[-1][:-1:2], axes[-1][-1]))
    floor = np.full(problem.process.regime_count, 1e-280)
    effort = Effort(method, min(1e-3 * settings.tol, 1e-8), floor, floor, 10)
    rung: Rung = solve_on(problem, axes[-1], (), None, effort)
    levels = []
    for x in reversed(axes):
        rung.release()
        rung = solve_on(problem, x, (), rung, effort)
        levels.append(Level(rung.v.size, rung.iterations, rung.residual))
    features = [Located(f, f.position, np.inf) for f in action_features(rung, np.empty(0))]
    rung.release()
    solution = StationarySolution(problem, settings, method, [rung], features)
    solution.levels = levels
    solution.window = {state.name: settings.window.get(state.name, (rung.x[0], rung.x[-1]))}
    return solution


def _read_axis(problem: ControlProblem, grid: Any) -> NDArray:
    state = problem.process.states[0]
    key = f"grid.{state.name}"
    try:
        x = grids.as_axis(keys.table(grid, "grid", (state.name,), (state.name,))[state.name])
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{key}: {error}.") from None
    most = (
        MOST_WITH_JUMPS if problem.process.jumps else MOST_NODES
    ) // problem.process.regime_count
    if not 5 <= len(x) <= most:
        raise InputError(f"{key} has {len(x)} nodes, but must have 5 to {most} for this problem.")
    if x[0] < state.lo or x[-1] > state.hi:
        raise InputError(f"{key} reaches outside the domain [{state.lo:g}, {state.hi:g}].")
    return x
