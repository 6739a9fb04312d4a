"""One general solver for each kind of problem, behind one `solve`."""

import dataclasses
import importlib
import math
import time
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any

from hjb._budget import Exhausted, limited
from hjb._errors import InputError, collect_warnings
from hjb._results.shortfall import fall_short
from hjb._shadowing import require_own
from hjb._solvers.extremes import refusing_extremes
from hjb._solvers.inherited import perturbed_copies
from hjb._statements import keys
from hjb._statements.problem import Problem
from hjb._statements.requests import Settings, read_settings
from hjb._statements.studies import check_studies


def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    atol: float | None = None,
    method: Any = None,
    penalty: float | None = None,
    window: Mapping[str, tuple[float, float]] | None = None,
    grid: Any = None,
    time_limit: float | None = None,
    guess: Any = None,
) -> Any:
    """Solve a control, ruin, loss, retention or Volterra problem.

    Parameters
    ----------
    problem : Problem
    tol, atol : float, optional
        A value's error is to be at most ``atol + tol * abs(value)``. They default to the
        problem's ``solver`` table, and then to 1e-6 (1e-3 with several states) and 0. A
        tolerance that you give is a demand. The default is an aim: where it would take long, the
        best answer comes with a warning, if it is within 1e-3 (1e-2 with several states).
    method : {"collocation", "policy-iteration", "penalty"} or Method, optional
        For control problems. By default the solver chooses.
    penalty : float, optional
        The factor of the penalty method, per unit time. The stated errors include what it costs.
    window : mapping, optional
        For each state, the range ``(lo, hi)`` where the tolerance must hold. By default the
        reported points set it, or else the solver picks one.
    grid : mapping, optional
        Your own nodes for each state. The result is then the plain discrete solution, and its
        errors are not estimated.
    time_limit : float, optional
        Seconds after which the solve ends, by the same rules as for a tolerance out of reach.
    guess : coefficient, optional
        Where Newton's method starts, if the coefficients use ``value`` or ``derivative``.

    Returns
    -------
    Solution
        That of the problem's kind, such as a `ControlSolution` or a `LossSolution`.

    Raises
    ------
    InputError
        If the input is wrong.
    SolveError
        If there is no trustworthy answer.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"solve takes a problem, not {problem!r:.60}. Use hjb.load(path) for a file and "
            "hjb.model(name) for a catalogue model."
        )
    if guess is not None:
        problem = problem.replace(solver={**problem.solver, "guess": guess})
    settings = make_settings(
        problem,
        tol=tol,
        atol=atol,
        method=method,
        penalty=penalty,
        window=window,
        grid=grid,
        time_limit=time_limit,
    )
    check_studies(problem)
    return solve_with(problem, settings)


def solve_with(problem: Problem, settings: Settings) -> Any:
    """Solve a problem under settings that are already checked."""
    scope, solver = problem.scope, _solver(problem.kind)
    scope.retrace()
    began = time.monotonic()
    with collect_warnings() as messages, limited(settings.work, settings.time_limit):
        try:
            with refusing_extremes(problem, {"window": settings.window}):
                solution = scope.sources.run(None, solver.solve, problem, settings)
        except Exhausted as reason:
            fall_short(settings, str(reason), "", math.inf, None)
            raise
        if scope.reads_solutions:  # now, since the functions may read something else later
            perturbed_copies(solution)
    solution._seconds = time.monotonic() - began
    solution.warnings += [message for message in messages if message not in solution.warnings]
    return solution


@cache
def _solver(kind: str) -> ModuleType:
    require_own("grids")
    return importlib.import_module(f"{__name__}.{kind}")


def make_settings(problem: Problem, window: Any = None, grid: Any = None, **given: Any) -> Settings:
    """Return the problem's settings, overridden by those arguments that are not None."""
    table = {**problem.solver, **{k: v for k, v in given.items() if v is not None}}
    settings = read_settings(table, problem.scope, problem.settings.tol, problem._methods)
    if window is None and grid is None:
        return settings
    axes = [name for name in problem._coordinates() if name != "regime"]
    ranges = {}
    for name, ends in keys.table({} if window is None else window, "window", axes).items():
        key = f"window.{name}"
        lo, hi = (problem.scope.number(end, key) for end in keys.items(ends, key, 2))
        if lo > hi:
            raise InputError(f"{key} is ({lo:g}, {hi:g}). Put the lower end first.")
        ranges[name] = (lo, hi)
    return dataclasses.replace(settings, window=ranges, grid=grid)
