"""One report of a control problem, drawn across the window: a curve, a map, or free boundaries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._plots.style import Figure, color, legend, new_figure, text
from hjb._statements import keys
from hjb._statements.requests import Report

_ACROSS = ("expectation", "policy_value", "density")
_POINTS = (161, 41)  # along each axis, with one state and with several
_LINES = 41  # along which free boundaries are sought
_AIM = 1e-2  # relative: about the width of a line


def plot(
    solution: Any, *, show: str, window: Mapping[str, tuple[float, float]] | None = None
) -> Figure:
    """Return the figure of one report.

    Parameters
    ----------
    show : str
        The name of an expectation, a policy's value, a density, or thresholds along a line.
    window : mapping, optional
        The range to show of each state. A third state, ``t`` and ``regime`` are held at the
        report's first point.
    """
    problem, reports = solution.problem, {report.name: report for report in solution.reports}
    report = reports[keys.choice(show, "plot: show", list(reports))]
    names = problem.process.names
    given = keys.table(window or {}, "plot: window", names)
    figure, (axes,) = new_figure(size=(6.4, 4.4))
    if report.of == "thresholds" and problem._threshold_state() is None:
        _boundaries(axes, solution, report, given)
    elif report.of in _ACROSS or (report.of == "atoms" and problem.process.all_whole):
        lines = {n: _line(solution, report, n, given, _POINTS[len(names) > 1]) for n in names[:2]}
        (_curve if len(names) == 1 else _map)(axes, solution, report, lines)
    else:
        raise InputError(
            f"plot: {show} is a report of {report.of}, but show takes one of "
            f"{', '.join(_ACROSS)}, or thresholds in the plane. Leave it out for the usual plot."
        )
    axes.set_title(text(report.name), fontsize="medium")
    return figure


def _line(
    solution: Any, report: Report, name: str, given: Mapping[str, Any], count: int
) -> NDArray:
    """Return points across the range of a state: its window, the report's points, and a margin."""
    problem = solution.problem
    state = problem.process.states[problem.process.names.index(name)]
    if name in given:
        key = f"plot: window.{name}"
        lo, hi = (problem.scope.number(end, key) for end in keys.items(given[name], key, 2))
        if not state.lo <= lo < hi <= state.hi:
            raise InputError(f"{key} must be a range inside the domain, with the lower end first.")
        return _whole(lo, hi, count) if state.integer else np.linspace(lo, hi, count)
    held = [*solution.window[name], *np.ravel(report.at[name])]
    if len(problem.process.states) == 1:
        held += list(solution.thresholds().value)
    margin = (np.ptp(held) or abs(held[0]) or 1.0) * (0.2 if report.of in _ACROSS[:2] else 0.6)
    lo, hi = max(min(held) - margin, state.lo), min(max(held) + margin, state.hi)
    if state.integer:
        return _whole(lo, hi, count)
    # A density or a payoff may be infinite just on an end.
    return np.linspace(lo, hi, 2 * count + 1)[1::2]


def _whole(lo: float, hi: float, count: int) -> NDArray:
    return np.unique(np.rint(np.linspace(np.floor(lo), np.ceil(hi), count)))


def _first(report: Report) -> dict[str, Any]:
    return {name: np.ravel(x)[0] for name, x in report.at.items()}


def _rough(solution: Any, report: Report, at: Mapping[str, Any]) -> Any:
    return solution._ask(report.of, report.options, _AIM, **{**_first(report), **at})


def _curve(axes: Axes, solution: Any, report: Report, lines: Mapping[str, NDArray]) -> None:
    ((name, x),) = lines.items()
    found = _rough(solution, report, lines)
    axes.plot(x, found.value, ".:" if solution.problem.process.integers else "-", color=color(0))
    axes.fill_between(x, found.value - found.error, found.value + found.error, alpha=0.2, lw=0)
    same = np.ones(np.size(report.at[name]), bool)
    for other in report.at.keys() - {name}:
        same &= np.ravel(report.at[other]) == _first(report)[other]
    own = solution._result(report).value[same]
    axes.plot(np.ravel(report.at[name])[same], own, "o", color=color(1), label="reported")
    axes.set(xlabel=text(name), ylabel=report.of.replace("_", " "))
    if report.of in ("density", "atoms"):
        axes.set_ylim(bottom=0)
    legend(axes)


def _map(axes: Axes, solution: Any, report: Report, lines: Mapping[str, NDArray]) -> None:
    (first, x), (second, y) = lines.items()
    found = _rough(solution, report, {first: x, second: y[:, None]})
    heat: Any
    if solution.problem.process.integers:  # nothing lies between two whole numbers
        heat = axes.pcolormesh(x, y, found.value, shading="nearest")
    else:
        heat = axes.contourf(x, y, found.value, levels=14)
    axes.figure.colorbar(heat, ax=axes, label=report.of.replace("_", " "))
    axes.set(xlabel=text(first), ylabel=text(second))
    axes.grid(False)


def _boundaries(axes: Axes, solution: Any, report: Report, given: Mapping[str, Any]) -> None:
    along, within = report.options["along"], report.options["within"]
    other = next(name for name in solution.problem.process.names if name != along)
    across = _line(solution, report, other, given, _LINES)
    at = {**_first(report), other: across}
    table = solution.free_boundary(along, given.get(along, within), **at)
    table["count"] = table.groupby([other, "action", "side"]).cumcount()
    actions = solution.problem.terms.action_names
    for (action, _, _), rows in table.groupby(["action", "side", "count"]):
        own, x, y = color(actions.index(action)), rows[along], rows[other]
        axes.plot(x, y, color=own, label=text(action))
        axes.fill_betweenx(y, x - rows["error"], x + rows["error"], color=own, alpha=0.2, lw=0)
    lo, hi = solution.problem._check_line(along, given.get(along, within))[1]
    axes.set(xlabel=text(along), ylabel=text(other), xlim=(lo, hi))
    legend(axes)
