"""A numerical solution beside an explicit one or, failing that, beside a simulation."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hjb._errors import InputError, SolveError
from hjb._results import Estimate, Solution
from hjb._solvers import solve
from hjb._statements.problem import Problem
from hjb._statements.requests import Report
from hjb._studies.compare.convergence import convergence_steps
from hjb._studies.compare.penalties import penalty_steps
from hjb._studies.compare.reference import Reference, across_window
from hjb._studies.compare.result import Comparison, Curve, Point
from hjb._studies.tables import point_of

__all__ = ["Comparison", "compare"]


def compare(
    solution: Solution | Problem,
    exact: Any = None,
    *,
    convergence: bool = True,
    paths: int | None = None,
    seed: int = 0,
) -> Comparison:
    """Measure the true errors of a solution of any kind.

    Parameters
    ----------
    solution : Solution or Problem
        A problem is solved first.
    exact : coefficient or mapping, optional
        The exact value (ruin probability, retention): an expression or a function of the states
        and parameters. A mapping gives one, or a list of numbers, for each report or quantity
        that it names. By default the catalogue's explicit solution is used; where there is none,
        the process is simulated.
    convergence : bool
        Whether to solve again at rising resolution, for the convergence table; and with the penalty
        method, under several factors.
    paths, seed : int, optional
        For the simulation, as in `simulate`.
    """
    if isinstance(solution, Problem):
        solved: Solution = solve(solution)
    elif isinstance(solution, Solution):
        solved = solution._underlying
    else:
        raise InputError(f"compare takes a solution or a problem, not {solution!r:.60}.")
    reference = Reference(solved, exact)
    known = [(r, values) for r in reference.reports if (values := reference(r)) is not None]
    if not known:
        return _against_simulation(solved, paths, seed)
    points = [p for r, values in known for p in _points(r, _computed(solved, r), Estimate(values))]
    points = [p for p in points if not _is_idle(solved.problem, p, reference.reports)]
    notes = _skipped([r.name for r in reference.reports if all(r is not k for k, _ in known)])
    curve = _curve(solved, reference, reference.main([report for report, _ in known]))
    if curve.axes and curve.uncovered:
        notes.append(
            f"The true error of {curve.report.name} exceeds the estimated one at "
            f"{curve.uncovered} of {curve.reference.size} points."
        )
    steps = convergence_steps(solved, curve, notes) if convergence else []
    penalties = penalty_steps(solved, curve.report, curve.reference) if convergence else []
    return Comparison(solved, "exact", points, curve, steps, notes, penalties)


def _is_idle(problem: Any, point: Point, reports: Iterable[Report]) -> bool:
    """Tell whether this is a control where another action is taken, so that no formula applies."""
    report = next(report for report in reports if report.name == point.report)
    if report.of != "control" or not math.isnan(point.reference):
        return False
    return any(control.name == report.options["name"] for control in problem.terms.controls)


def _computed(solution: Solution, report: Report) -> Estimate:
    reported = any(report is own for own in solution.problem.all_reports)
    return solution.report()[report.name] if reported else solution._compute(report)


def _curve(solution: Solution, reference: Reference, report: Report) -> Curve:
    """Return the comparison of one report across the window, or else at its own points."""
    dense = across_window(solution, report)
    if dense is not None:
        try:
            values = reference(dense)
            if values is not None and np.isfinite(values).all():
                return Curve(dense, solution._compute(dense), values)
        except (InputError, SolveError):
            pass  # between the reported points, a formula or a relative tolerance may not hold
    computed, values = _computed(solution, report), reference(report)
    assert values is not None
    return Curve(report, Estimate(np.ravel(computed.value), np.ravel(computed.error)), values)


def _points(report: Report, computed: Estimate, reference: Estimate) -> Iterator[Point]:
    # Thresholds may differ in number; a missing one shows as none, and disagrees.
    sides = [zip(np.ravel(e.value), np.ravel(e.error), strict=True) for e in (computed, reference)]
    pairs = list(itertools.zip_longest(*sides, fillvalue=(math.nan, 0.0)))
    for i, (ours, theirs) in enumerate(pairs or [((math.nan, 0.0),) * 2]):
        value, error, other, its_error = map(float, (*ours, *theirs))
        yield Point(report.name, point_of(report, i, len(pairs)), value, error, other, its_error)


def _against_simulation(solution: Solution, paths: int | None, seed: int) -> Comparison:
    if solution.problem.kind not in ("control", "ruin", "loss"):
        raise InputError(
            f"exact is missing: this {solution.problem.kind} problem has no explicit solution in "
            "the catalogue, and is not a process to simulate. Give one with exact= or --exact."
        )
    from hjb._studies.simulate import simulate

    size: dict[str, Any] = {} if paths is None else {"paths": paths}
    simulation = simulate(solution, seed=seed, **size)
    simulated, computed = simulation.report(), solution.report()
    reports = [report for report in solution.reports if report.name in simulated]
    points = [
        dataclasses.replace(point, vague=vague)
        for r in reports
        for point, vague in zip(
            _points(r, computed[r.name], simulated[r.name]), simulation._vague(r.name), strict=True
        )
    ]
    notes = _skipped([name for name in computed if name not in simulated])
    first = reports[0]
    curve = Curve(first, computed[first.name], simulated[first.name].value)
    return Comparison(solution, "simulation", points, curve, [], notes)


def _skipped(names: list[str]) -> list[str]:
    return [f"There is nothing to compare with for: {', '.join(names)}."] if names else []
