"""A long-run average with whole-number states.

Each solve on finite ranges picks a reference point of its own. `adapt.integers` puts all of them
on one normalisation, so that comparing two cuts checks the average and the relative value at once.
"""

import numpy as np

from hjb._errors import SolveError
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.average.approximation import (
    Averaged,
    check_limits,
    no_finite_average,
    split,
)
from hjb._solvers.control.adapt.average.settling import at_origin, with_average
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.integers import Solver, solve_with_integers
from hjb._solvers.control.adapt.truncation import KeepsGrowing
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.integers import Ranges
from hjb._solvers.control.infinity.whole_recurrence import outward_reach, remote_payoff
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Report, Settings


def solve_whole_average(
    problem: ControlProblem, settings: Settings, wanted: Ranges, solver: Solver
) -> Averaged:
    """Return the answer in the ranges `wanted`. `solver` takes problems with finite ranges."""
    average = at_origin(problem, wanted)
    at = dict(zip(problem.process.names, average.reference, strict=True))
    wanted = {name: (min(lo, at[name]), max(hi, at[name])) for name, (lo, hi) in wanted.items()}
    limits = []
    for side, furthest in outward_reach(problem).items():
        ((name, (lo, hi)),) = wanted.items()
        if np.isfinite(furthest):  # a well beyond a high barrier may hold most of the law
            wanted[name] = min(lo, furthest), max(hi, furthest)
        else:
            limits.append(remote_payoff(problem, side))
    reports = (*problem.reports, Report("average", "value", at))
    inner = restated(with_average(problem, average), reports=reports)
    try:
        found = solve_with_integers(inner, settings, wanted, solver)
    except KeepsGrowing:
        raise no_finite_average() from None
    except SolveError as failure:
        if isinstance(partial := failure.partial, Approximation):
            failure.partial = split(Goal(problem, settings, partial.goal.solver), partial)
        raise
    check_limits(found.average(), limits)
    return split(Goal(problem, settings, found.goal.solver), found)
