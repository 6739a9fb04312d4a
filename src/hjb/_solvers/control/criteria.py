"""What each criterion besides the expected payoff goes with, and what is read before its solve."""

import dataclasses
from collections.abc import Mapping

from hjb._errors import InputError
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.equation.needs import FRAMES, needs
from hjb._solvers.control.infinity.far_field import far_fields
from hjb._solvers.control.infinity.recurrence import limits_at_ends, refuse_infinite_average
from hjb._solvers.control.infinity.variance import refuse_infinite_variance
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average

_MOTION = {
    "controls",
    "several controls",
    "jumps",
    "varying jump rates",
    "regime changes",
    "no noise",
}
#: In the words of `needs`. They are listed one by one, so that a new kind of term is refused.
GOES_WITH = {
    "a long-run average": {
        *_MOTION,
        "singular controls",
        "impulses",
        "choose variables",
        "jump payoffs",
        "whole numbers",
    },
    "mean-variance": _MOTION,
}


def refuse_unsupported(problem: ControlProblem, method: object) -> None:
    """Refuse by name the terms, or the method, that do not go with the problem's criterion."""
    if problem.terms.criterion is None:
        return
    (name,) = needs(problem) & GOES_WITH.keys()
    if others := needs(problem) - FRAMES - GOES_WITH[name] - {name}:
        raise InputError(f"criterion: {name} is not supported with {', '.join(sorted(others))}.")
    if method not in (None, "policy-iteration"):
        own = method if isinstance(method, str) else "a method of your own"
        raise InputError(f"solver.method: {own} does not support {name}. Remove it.")


def solve(goal: Goal, wanted: Mapping[str, tuple[float, float]]) -> Approximation:
    """Solve a problem that has a criterion. Answers are `wanted` in a range of each state."""
    problem = goal.problem
    point = {state: (lo + hi) / 2 for state, (lo, hi) in wanted.items()}
    if isinstance(problem.terms.criterion, Average):
        from hjb._solvers.control.adapt.average.approximation import solve_average
        from hjb._solvers.control.equation.periodic import with_periods_joined

        refuse_infinite_average(problem, far_fields(problem, wanted), point)
        if goal.settings.grid is not None:
            return solve_average(goal, [])
        problem = with_periods_joined(problem, point)
        limits = limits_at_ends(far_fields(problem, wanted))
        return solve_average(dataclasses.replace(goal, problem=problem), limits)
    if goal.settings.grid is None:
        refuse_infinite_variance(problem, wanted, point)
    return goal.solver(goal)
