"""What thresholds, derivatives and controls aim at. The tolerance itself binds only values."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Approximation, Line
from hjb._solvers.control.equation.points import read_points
from hjb._statements import keys
from hjb._statements.requests import Report

#: Thresholds and derivatives aim at this many tolerances.
DERIVED = 100.0
#: With several states a threshold is known to about a cell, and aims at this many.
ALONG_A_LINE = 50.0
_NEAR_ZERO = 1e-2  # of the range that matters: the least size that a threshold counts as having


def missed_aims(found: Approximation, margin: float = 1.0) -> list[str]:
    """Return a message for each report that misses its aim. A control's is `margin` times less."""
    messages = []
    for report in found.problem.reports or _thresholds_now(found):
        errors = [e.error[e.error > aim] for e, aim in _with_aims(found, report, margin)]
        if (worst := np.concatenate([[0.0], *errors]).max()) > 0:
            messages.append(
                f"report.{report.name} is less accurate than its aim: the error is {worst:.1e}. "
                "A smaller solver.tol may sharpen it."
            )
    return messages


def threshold_aim(found: Approximation, edges: Any, tolerances: float, length: Any = None) -> Any:
    """Return the errors that thresholds aim at, within a range of some `length`."""
    least = _NEAR_ZERO * found.length if length is None else length / 10
    return tolerances * found.settings.tol * np.maximum(np.abs(edges), least)


def _thresholds_now(found: Approximation) -> list[Report]:
    process = found.problem.process
    at = {"regime": np.array(process.regimes)} if process.regimes else {}
    return [Report("thresholds", "thresholds", at)] if len(process.states) == 1 else []


def _with_aims(
    found: Approximation, report: Report, margin: float
) -> Iterator[tuple[Estimate, Any]]:
    """Yield the numbers of a report, and the errors that they aim at."""
    problem, tol = found.problem, found.settings.tol
    if report.of == "thresholds" and problem._threshold_state() is None:
        axis, span = problem._check_line(report.options["along"], report.options["within"])
        at = read_points(problem, {**report.at, problem.process.names[axis]: span[0]})[0]
        for k in range(len(at["t"])):
            own = found.crossings(Line(axis, span, {name: x[k] for name, x in at.items()}))
            edges = own.of(problem.terms.action_names, report.options.get("action"))
            yield edges, threshold_aim(found, edges.value, ALONG_A_LINE, span[1] - span[0])
    elif report.of == "thresholds":
        at = read_points(problem, report.at, states=False)[0]
        for regime, t in zip(at["regime"].tolist(), at["t"].tolist(), strict=True):
            edges = found.thresholds(regime, t, report.options.get("action"))
            yield edges, threshold_aim(found, edges.value, DERIVED)
    elif report.of == "derivative":
        at = read_points(problem, report.at)[0]
        along = problem._check_derivative(report.name, **report.options)
        slopes = found.read("derivative", at, *along)
        yield slopes, DERIVED * tol * found.derivative_scale(at, *along, slopes)
    elif report.of in ("mean", "variance"):
        moments = found.read("moment", read_points(problem, report.at)[0], report.of)
        yield moments, DERIVED * (tol * np.abs(moments.value).max() + found.settings.atol)
    elif report.of == "control":
        at = read_points(problem, report.at)[0]
        name = keys.identifier(report.options["name"], report.name)
        choice = found.read("decision", at, name)
        # The value is flat at the best choice, so a choice is good to the root of the tolerance.
        yield choice, margin * math.sqrt(tol) / 10 * found.decision_scale(at, name, choice)
