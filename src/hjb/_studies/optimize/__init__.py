"""The best parameters in a box, and the parameters that reproduce given numbers.

Both are one search over repeated solves, so they serve every kind of problem. `landscape` turns a
point into a cost with an error, `scan` surveys the box, `descent` and `line` find the bottom of
each valley, and `enclosure` bounds where the true optimum lies.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hjb._errors import InputError, SolveError, collect_warnings, muted
from hjb._solvers import make_settings, solve_with
from hjb._sources import as_user
from hjb._statements.problem import Problem
from hjb._statements.requests import Settings, report_table
from hjb._statements.search import Search, read_calibration, read_optimization
from hjb._statements.studies import check_studies, searchable
from hjb._studies.neighbours import Neighbours
from hjb._studies.optimize.landscape import Landscape
from hjb._studies.optimize.locate import locate
from hjb._studies.optimize.result import Optimum
from hjb._studies.progress_bar import progress_bar

__all__ = ["Optimum", "calibrate", "optimize"]


def optimize(
    problem: Problem,
    over: Mapping[str, Any],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Sequence[str] = (),
    tol: float | None = None,
    atol: float | None = None,
    method: Any = None,
    penalty: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Find the best parameters in a box.

    Parameters
    ----------
    problem : Problem
    over : mapping
        For each of up to six parameters, its range ``(lo, hi)``. ``"claim.scale"`` is an entry of
        a named law, and ``"mu.storm"`` one regime's value.
    minimize, maximize : str
        One of them: a report of one number, a parameter, or an expression of them. ``ruin_2`` is
        the second number of the report ``ruin``.
    subject_to : str or sequence of str, optional
        Inequalities between such expressions, as in ``"ruin <= 0.01"``.
    tol, atol, method, penalty, time_limit : optional
        As in `solve`, for each solve. The parameters aim at the root of `tol`.
    progress : bool, optional
        Whether to show a progress bar. By default, only on a terminal.

    Returns
    -------
    Optimum

    Raises
    ------
    SolveError
        If no point can be solved, or none meets the constraints.
    """
    given = {"over": over, "minimize": minimize, "maximize": maximize, "subject_to": subject_to}
    solver = {
        "tol": tol,
        "atol": atol,
        "method": method,
        "penalty": penalty,
        "time_limit": time_limit,
    }
    return _run("optimize", read_optimization, problem, given, solver, progress)


def calibrate(
    problem: Problem,
    over: Mapping[str, Any],
    *,
    match: Mapping[str, Any],
    tol: float | None = None,
    atol: float | None = None,
    method: Any = None,
    penalty: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Find the parameters in a box that reproduce given numbers.

    Parameters
    ----------
    problem : Problem
    over : mapping
        As in `optimize`.
    match : mapping
        The target of each report or expression, or a list for a report of several numbers. With
        more numbers than parameters, the sum of the squared misfits is minimised.
    tol, atol, method, penalty, time_limit, progress : optional
        As in `optimize`.

    Returns
    -------
    Optimum

    Raises
    ------
    SolveError
        If there are as many numbers as parameters, and no point gives them.
    """
    solver = {
        "tol": tol,
        "atol": atol,
        "method": method,
        "penalty": penalty,
        "time_limit": time_limit,
    }
    given = {"over": over, "match": match}
    return _run("calibrate", read_calibration, problem, given, solver, progress)


def _run(
    verb: str,
    read: Callable[..., Search],
    problem: Problem,
    given: Mapping[str, Any],
    solver: Mapping[str, Any],
    progress: bool | None,
) -> Optimum:
    if not isinstance(problem, Problem):
        raise InputError(
            f"{verb} takes a problem, not {problem!r:.60}. Use hjb.load(path) or hjb.model(name)."
        )
    settings = make_settings(problem, **solver)
    with collect_warnings() as messages, progress_bar(progress):
        problem = problem if problem.report else _with_default_reports(problem, settings)
        check_studies(problem)
        names = searchable(problem)
        search = read(problem, names, given)
        optimum = as_user(lambda: find(problem, settings, search, names))
    optimum.warnings += messages
    return optimum


def find(problem: Problem, settings: Settings, search: Search, wanted: Sequence[str]) -> Optimum:
    """Run a checked search, and give the `wanted` reports at its optimum."""
    landscape = Landscape(search, Neighbours(problem, settings))
    return Optimum(landscape, locate(landscape), wanted)


def _with_default_reports(problem: Problem, settings: Settings) -> Problem:
    """Fix the default report, whose points would otherwise move with the parameters."""
    try:
        with muted():
            return problem.replace(report=report_table(solve_with(problem, settings).reports))
    except SolveError as error:
        raise InputError(
            f"report is missing, and the problem does not solve as it stands. Add one. {error}"
        ) from None
