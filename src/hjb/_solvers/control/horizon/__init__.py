"""Control problems with a finite horizon.

`stepping` marches back from the horizon on any mesh. For one state, `layout` chooses the grid and
its cuts from trial runs, `refinement` halves cells and steps together until the tolerance is met,
and `ladder` extrapolates over those runs.
"""

import numpy as np

import grids
from hjb._errors import InputError
from hjb._solvers.control.equation.marks import state_marks, time_marks
from hjb._solvers.control.horizon.history import History
from hjb._solvers.control.horizon.marching import Method
from hjb._solvers.control.horizon.refinement import MOST_UNKNOWNS
from hjb._solvers.control.horizon.solution import GridSolution, HorizonSolution
from hjb._solvers.control.horizon.target import read_target
from hjb._solvers.control.horizon.timeline import Timeline
from hjb._solvers.control.solution import ControlSolution
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings


def solve(problem: ControlProblem, settings: Settings) -> ControlSolution:
    """Solve a problem with one state and a finite horizon."""
    if settings.grid is not None:
        return _on_given_grid(problem, settings)
    solution = HorizonSolution(problem, settings, read_target(problem, settings))
    if solution._run.missed:
        solution._fall_short(solution._run.missed, solution._target.probes, solution._run.sizes)
    solution._warn()
    return solution


def _on_given_grid(problem: ControlProblem, settings: Settings) -> GridSolution:
    (name,) = problem.process.names
    keys.table(settings.grid, "grid", (name, "t"), (name,))
    try:
        x = grids.as_axis(settings.grid[name])
    except (TypeError, ValueError) as error:
        raise InputError(f"grid.{name}: {error}.") from None
    if len(x) < 4:
        raise InputError(f"grid.{name} must have at least 4 nodes.")
    problem._check_points({name: x}, "grid.")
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
    how = Method(settings.method or "policy-iteration", tol=1e-10, floor=1e-100, quadrature=10)
    history = History(problem, x, np.flatnonzero(on_kink) + 1, timeline, how)
    return GridSolution(problem, settings, history)
