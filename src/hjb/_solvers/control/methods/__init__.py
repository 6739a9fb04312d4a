"""The methods for control problems, and the choice among them. None imports another.

Each is a package that declares what it `SUPPORTS`, in the words of `equation.needs`, and whether it
`ITERATES` on a grid by policy iteration or the penalty. Its module ``driver`` has ``solve(goal)``,
and is loaded only by the solves that use it.
"""

import importlib
from functools import cache
from types import ModuleType

from hjb._errors import InputError, SolveError
from hjb._results import progress
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.goal import Declined, Goal
from hjb._solvers.control.equation.needs import needs
from hjb._solvers.control.methods import (
    chain,
    collocation,
    equilibrium,
    horizon,
    splitting,
    stationary,
    tensor,
)

#: The fastest first. Between them, those that iterate support every problem.
METHODS = (collocation, stationary, horizon, splitting, tensor, chain, equilibrium)


def solve(goal: Goal) -> Approximation:
    """Solve by the method that is asked for, or else by the first that does not decline."""
    asked, wanted = goal.settings.method, needs(goal.problem)
    if asked == "collocation":
        return _insist(goal, collocation, wanted)
    if asked is not None and not isinstance(asked, str):
        return _driver(f"{__name__}.own").solve(goal)
    for method in METHODS:
        if wanted <= method.SUPPORTS and (asked is None or method.ITERATES):
            try:
                return _driver(method.__name__).solve(goal)
            except Declined as reason:
                progress.report(f"turning to another method, since {reason}")
    raise InputError(f"No method supports these together: {', '.join(sorted(wanted))}.")


def _insist(goal: Goal, method: ModuleType, wanted: frozenset[str]) -> Approximation:
    name = goal.settings.method
    if missing := wanted - method.SUPPORTS:
        raise InputError(
            f"solver.method: {name} does not support {', '.join(sorted(missing))}. Remove it, and "
            "the solver chooses a method that does."
        )
    try:
        return _driver(method.__name__).solve(goal)
    except Declined as reason:
        raise SolveError(
            f"There is no answer by {name}, since {reason}. Remove solver.method, and the solver "
            "turns to grids."
        ) from None


@cache
def _driver(package: str) -> ModuleType:
    return importlib.import_module(f"{package}.driver")
