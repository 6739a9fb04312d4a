"""The points at which a control problem is asked about."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.control_questions import read_start
from hjb._statements.criteria import average_of
from hjb._statements.dates import snapped
from hjb._statements.requests import Report

_LINE_POINTS = 7  # that stand for a line along which thresholds are sought

#: Flat arrays of one length: each state, ``t``, and the index ``regime``.
Points = Mapping[str, NDArray]
#: The least and the greatest value of each state.
Ranges = Mapping[str, tuple[float, float]]


def read_points(
    problem: ControlProblem, at: Mapping[str, Any], states: bool = True
) -> tuple[dict[str, NDArray], tuple[int, ...]]:
    """Return checked points as flat arrays, and the shape that they broadcast to."""
    names = problem.process.names if states else ()
    keys.table(at, "", (*names, "t", "regime"), names)
    arrays = {}
    for name in (*names, "t"):
        try:
            arrays[name] = np.asarray(at.get(name, 0.0), dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be numbers, not {at[name]!r:.60}.") from None
    arrays["t"] = snapped(arrays["t"], problem.terms.dates, problem.terms.horizon)
    problem._check_points({name: a for name, a in arrays.items() if name in at})
    arrays["regime"] = np.zeros((), dtype=int)
    if at.get("regime") is not None:
        given, inverse = np.unique(np.asarray(at["regime"], dtype=str), return_inverse=True)
        indices = np.array([problem.scope.regime_index(str(name), "regime") for name in given], int)
        arrays["regime"] = indices[inverse].reshape(np.shape(at["regime"]))
    try:
        shape = np.broadcast(*arrays.values()).shape
    except ValueError:
        raise InputError(f"{', '.join(at)} must broadcast: give lists of one length.") from None
    return {name: _flat(a, shape) for name, a in arrays.items()}, shape


def _flat(a: NDArray, shape: tuple[int, ...]) -> NDArray:
    return (a if a.shape == shape else np.full(shape, a)).ravel()


def reported_points(problem: ControlProblem, of: str | None = None) -> dict[str, NDArray] | None:
    """Return the points of the problem's reports (of one quantity), or None if there are none."""
    points = [p for r in problem.reports if of in (None, r.of) for p in _points_of(problem, r)]
    return (
        {name: np.concatenate([p[name] for p in points]) for name in points[0]} if points else None
    )


def reference_point(problem: ControlProblem) -> dict[str, NDArray]:
    """Return the point at which the solver's unknown holds a long-run average."""
    point = zip(problem.process.names, average_of(problem.terms).reference, strict=True)
    return read_points(problem, dict(point))[0]


def _points_of(problem: ControlProblem, report: Report) -> list[dict[str, NDArray]]:
    """Return the points at which a report reads the solution or its policy."""
    found = []
    if report.at.keys() >= set(problem.process.names):
        found.append(read_points(problem, report.at)[0])
    elif report.of == "thresholds" and problem._threshold_state() is None:
        found.append(line_points(problem, report))
    if "start" in report.options:
        found.append(read_start(problem, report.options["start"]))
    return found


def line_points(problem: ControlProblem, report: Report) -> dict[str, NDArray]:
    """Return points along the lines of a report of thresholds."""
    axis, span = problem._check_line(report.options["along"], report.options["within"])
    at = {name: x if isinstance(x, str | None) else np.ravel(x) for name, x in report.at.items()}
    along = np.linspace(*span, _LINE_POINTS)[:, None]
    return read_points(problem, {**at, problem.process.names[axis]: along})[0]


def differ(at: Points, point: Points) -> NDArray:
    """Return which of the points are not that one."""
    return np.any([at[name] != x for name, x in point.items()], axis=0)


def select(at: Points, which: NDArray | slice) -> dict[str, NDArray]:
    """Return some of the points."""
    return {name: x[which] for name, x in at.items()}
