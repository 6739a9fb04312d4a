"""The derivative of a report with respect to a parameter, from solves at nearby values.

It needs nothing of the solver, so it serves every report of every kind of problem, and the optimal
policy moves with the parameter. `steps` chooses the values.
"""

import math
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hjb._budget import spend
from hjb._errors import InputError, SolveError, muted, suggest, warn
from hjb._numerics.differences import Judged
from hjb._results import Estimate, Solution, progress
from hjb._statements.requests import report_table
from hjb._statements.studies import subject_of
from hjb._statements.variation import present_value
from hjb._studies.explicit import distance
from hjb._studies.neighbours import Neighbours
from hjb._studies.sensitivity.steps import Derivative

#: The aims, as multiples of the tolerance. A threshold is itself known less well than a value.
_AIM, _AIM_OF_A_THRESHOLD = 100.0, 1000.0
_THRESHOLDS = ("thresholds", "switches", "retention", "interval")
#: No stencil is begun after so many times the work allowed for one solve: without an answer, and
#: with one that only misses its aim.
_SHARES = (4.0, 0.5)


def sensitivity(solution: Solution, report: Any, to: Any, label: str = "") -> Estimate:
    """Return the derivative of a report, as `Solution.sensitivity` describes it."""
    label = label or f"The sensitivity to {to}"
    x = present_value(solution.problem, to, "to")
    if not math.isfinite(x):
        raise InputError(f"to: {to} is {x}, so nothing has a derivative with respect to it.")
    to, settings = unicodedata.normalize("NFKC", to), solution.settings
    neighbours, read, centre, of = _reader(solution, report, to, x)
    neighbours.remember({to: x}, solution)
    # A number that is absent stays so, and one that is infinite does not move.
    flat = Estimate(np.ravel(centre.value), np.ravel(centre.error))
    moves, failures = np.isfinite(flat.value), dict[float, Exception]()
    value, error = np.where(np.isnan(flat.value), np.nan, 0.0), np.zeros(len(flat))

    def usable(found: Estimate) -> Estimate:
        values, errors = np.ravel(found.value), np.ravel(found.error)
        if len(values) != len(flat):
            raise SolveError(f"the report has {len(values)} numbers, and not {len(flat)}.")
        if not np.isfinite(values[moves]).all() or distance(values, flat.value)[~moves].any():
            raise SolveError(f"the report is {found}.")
        if settings.grid is not None:
            return Estimate(values[moves], 1e-12 * np.abs(values[moves]))
        if not np.isfinite(errors[moves]).all():
            raise SolveError(f"the report is {found}.")
        return Estimate(values[moves], errors[moves])

    def function(point: float, tol: float) -> Estimate | None:
        progress.report(f"sensitivity to {to}, solve {neighbours.count + 1}")
        try:
            return usable(neighbours.read({to: point}, tol, read))
        except (InputError, SolveError) as failure:
            spend()  # raises if it was the time of the whole question that ran out
            kind = InputError if isinstance(failure, InputError) else SolveError
            failures[point] = kind(f"At {to} = {point:.10g}: {failure}")
            return None

    if moves.any():
        if settings.grid is None and not np.isfinite(flat.error[moves]).all():
            raise SolveError(f"{label} has no estimate of its error, since the report has none.")
        derivative = Derivative(
            function,
            x,
            usable(flat),
            settings.tol,
            settings.tol * (_AIM_OF_A_THRESHOLD if of in _THRESHOLDS else _AIM),
            _AIM * settings.atol,
            neighbours.tightened,
            lambda answered: neighbours.work < settings.work * _SHARES[answered],
        )
        found = derivative.find()
        if found is None:
            first = next(iter(failures.values()))
            raise type(first)(f"{to} cannot be varied to either side of {x:.10g}. {first}")
        value[moves], error[moves] = found.slope, found.error
        if settings.grid is None:
            _remark(solution, derivative, found, failures, label, (to, x))
        else:
            error[moves] = np.inf
    return Estimate(value.reshape(centre.shape), error.reshape(centre.shape))


def _reader(
    solution: Solution, report: Any, to: str, x: float
) -> tuple[Neighbours, Callable[[Solution], Estimate], Estimate, str]:
    """Return the problem to vary, how to read it, the numbers at the point, and what they are."""
    problem, settings = solution.problem, solution.settings
    if not problem.report:  # the default report's points would move with the parameter
        with muted():
            problem = problem.replace(report=report_table(solution.reports))
    if callable(report):
        return Neighbours(problem, settings), report, _checked(report(solution)), ""
    if isinstance(report, Mapping):
        name = "asked" + "_" * max(map(len, problem.report))
        with muted():
            problem = problem.replace(report={**problem.report, name: report})
    elif isinstance(report, str) and report in problem.report:
        name = report
    else:
        raise InputError(f"report cannot be {report!r:.60}. {suggest(report, problem.report)}")

    def read(other: Solution) -> Estimate:
        return other._result(next(entry for entry in other.reports if entry.name == name))

    neighbours, of = Neighbours(problem, settings), subject_of(problem.report, name)["of"]
    # The solution was not refined for points that its problem does not report.
    centre = read(solution) if name is report else neighbours.read({to: x}, settings.tol, read)
    return neighbours, read, centre, of


def _checked(found: Any) -> Estimate:
    if not isinstance(found, Estimate):
        raise InputError(
            f"report must return an Estimate, whose errors the derivative needs, not {found!r:.60}."
        )
    return found


def _remark(
    solution: Solution,
    derivative: Derivative,
    found: Judged,
    failures: Mapping[float, Exception],
    label: str,
    point: tuple[str, float],
) -> None:
    """Refuse slopes that do not settle, and say where one is one-sided, two-valued or rough."""
    (to, x), stencils = point, derivative.stencils
    for k in np.flatnonzero(np.isinf(found.error))[:1]:
        by_step = sorted(stencils, key=lambda stencil: -stencil.step)
        shown = [f"{s.slope[k]:.4g} over a step of {s.step:.1e}" for s in (by_step[0], by_step[-1])]
        raise SolveError(
            f"{label} was not found, since the differences do not settle at {to} = {x:.10g}: they "
            f"give {' and '.join(dict.fromkeys(shown))}. The report jumps there, or its slope is "
            "infinite, or the solves cannot resolve it."
        )
    for side in {stencils[i].side for i in found.source} - {0}:
        own, other = ("above", "below")[::side]
        if beyond := [p for p in failures if side * (p - x) < 0]:
            nearest = min(beyond, key=lambda p: abs(p - x))
            solution._note(f"{label} is taken from {own} only. {failures[nearest]}")
        else:
            step = min(stencil.step for stencil in stencils if not stencil.side)
            warn(
                f"{label} is taken from {own} only, since the report jumps, or has an infinite "
                f"slope, within {2 * step:.0e} {other} {to} = {x:.10g}."
            )
    missed = found.error > derivative.goals(found)
    for k in np.flatnonzero(missed & (found.kinks > 0))[:1]:
        last = min((s for s in stencils if s.is_resolved[k]), key=lambda stencil: stencil.step)
        warn(
            f"{label} has two values, since the report has a kink at {to} = {x:.10g} or within "
            f"{last.step:.0e} of it: about {last.left[k]:.4g} from below and {last.right[k]:.4g} "
            "from above. The stated error spans both."
        )
    for k in np.flatnonzero(missed & (found.kinks == 0))[:1]:
        warn(
            f"{label} is less accurate than its aim: {Estimate(found.slope[k], found.error[k])}. "
            "The stated error holds."
        )
