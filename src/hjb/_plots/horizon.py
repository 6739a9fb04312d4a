"""The value, the policy and the free boundary of a one-state problem with a horizon."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._plots.style import GREY, Figure, color, legend, new_figure, suits_log, text
from hjb._statements import keys
from hjb._statements.criteria import MeanVariance

_POINTS = 301
_TIMES = 161
_DATED_WIDTH = 60.0  # points, shared among the lines of all dates


def plot(
    solution: Any,
    *,
    window: tuple[float, float] | None = None,
    times: Sequence[float] | None = None,
    regime: str | None = None,
    log: bool | None = None,
) -> Figure:
    """Return panels for the value and each control at some times, and for the free boundary.

    Parameters
    ----------
    window : (float, float), optional
        The range of the state. By default the solution's window, and its thresholds.
    times : sequence of float, optional
        When to draw the curves. By default at 0 and three times nearer the horizon.
    regime : str, optional
        Draw only this one. By default each has a column.
    log : bool, optional
        A logarithmic axis for the value. By default it is used for a decaying tail.
    """
    problem = solution.problem
    terms, (state,) = problem.terms, problem.process.names
    if regime is not None:
        problem.scope.regime_index(regime, "plot: regime")
    regimes = [regime] if regime else list(problem.process.regimes) or [None]
    if times is None:
        when = terms.horizon * np.array([0, 0.5, 0.8, 0.95])
        if dates := [t for move in terms.impulses if move.choose for t in move.times or ()]:
            when = np.unique(np.quantile(dates, [0, 0.35, 0.7, 1], method="nearest"))
    else:
        given = keys.items(times, "plot: times")
        when = np.array([problem.scope.number(t, "plot: times") for t in given])
        problem._check_points({"t": when}, "plot: times: ")
    x = np.linspace(*_span(solution, regimes, window), _POINTS)
    moments = isinstance(terms.criterion, MeanVariance)
    rows = 1 + len(terms.chosen_names) + bool(terms.action_names) + 2 * moments
    size = (2.2 + 4.6 * len(regimes), 1.4 + 2.3 * rows)
    figure, panels = new_figure(rows, len(regimes), sharex=True, size=size)
    for column, name in enumerate(regimes):
        own = panels[column :: len(regimes)]
        at = {state: x, "regime": name}
        _values(own[0], solution, at, when, log)
        for axes, decision in zip(own[1:], terms.chosen_names, strict=False):
            _policy(axes, solution, at, when, decision)
        if terms.action_names:
            _regions(own[-1], solution, at)
        if moments:
            _moments(own[-2:], solution, at, when)
        if name:
            own[0].set_title(text(name), fontsize="medium")
        own[-1].set(xlabel=text(state), xlim=(x[0], x[-1]))
    legend(panels[0])
    figure.suptitle(text(solution._heading()), fontsize="medium")
    return figure


def _span(solution: Any, regimes: Sequence[str | None], window: Any) -> tuple[float, float]:
    """Return the range to draw: the window, widened to the thresholds and any end close by."""
    problem = solution.problem
    (state,) = problem.process.states
    if window is not None:
        ends = window.get(state.name) if isinstance(window, dict) else window
        given = keys.items(ends, "plot: window", 2)
        lo, hi = (problem.scope.number(end, "plot: window") for end in given)
        if lo >= hi:
            raise InputError(f"plot: window is ({lo:g}, {hi:g}). Put the lower end first.")
        return lo, hi
    marks = [*solution.window[state.name]]
    times = [0, problem.terms.horizon / 2, *problem.terms.dates[:1]]
    for regime in regimes if problem.terms.action_names else ():
        marks += list(solution.thresholds(regime=regime, t=times).value)
    # The grid is laid out by how far the state moves, so its middle part shows what happens.
    nodes = solution.grid[state.name]
    inner = nodes[[len(nodes) // 4, 3 * len(nodes) // 4]]
    margin = 0.2 * np.ptp(marks)
    if margin:
        inner = np.clip(inner, min(marks) - 7 * margin, max(marks) + 7 * margin)
    lo, hi = min(min(marks) - margin, inner[0]), max(max(marks) + margin, inner[1])
    lo = state.lo if lo - state.lo < hi - lo and state.lower.kind != "natural" else lo
    hi = state.hi if state.hi - hi < hi - lo and state.upper.kind != "natural" else hi
    return max(lo, min(nodes[0], *marks)), min(hi, max(nodes[-1], *marks))


def _shades(count: int) -> NDArray:
    return colormaps["viridis"](np.linspace(0.05, 0.8, count))


def _values(axes: Axes, solution: Any, at: dict[str, Any], times: NDArray, log: Any) -> None:
    problem = solution.problem
    x = at[problem.process.names[0]]
    curves = solution.value(**at, t=times[:, None]).value
    for t, curve, shade in zip(times, curves, _shades(len(times)), strict=True):
        axes.plot(x, curve, color=shade, label=f"t = {t:.4g}")
    if (len(times) and suits_log(curves[0])) if log is None else log:
        axes.set_yscale("log")
        if curves[0].min() > 0:
            axes.set_ylim(curves[0].min() / 30, 2 * curves.max())
    axes.set_ylabel("value")
    if not problem.terms.terminal.is_zero:
        index = problem.process.regimes.index(at["regime"]) if at["regime"] else 0
        payoff = problem.terms.terminal.evaluate(
            {**at, "regime": index, "t": problem.terms.horizon}
        )
        axes.plot(x, payoff + 0 * x, "--", color=GREY, linewidth=1, label="terminal payoff")


def _moments(panels: Sequence[Axes], solution: Any, at: dict[str, Any], times: NDArray) -> None:
    """Draw the mean and the standard deviation of the final payoff."""
    x = at[solution.problem.process.names[0]]
    for t, shade in zip(times, _shades(len(times)), strict=True):
        panels[0].plot(x, solution.mean(**at, t=t).value, color=shade)
        panels[1].plot(x, np.sqrt(solution.variance(**at, t=t).value), color=shade)
    panels[0].set_ylabel("mean")
    panels[1].set(ylabel="standard deviation", ylim=(0, 1.1 * panels[1].dataLim.y1 or 1.0))


def _policy(axes: Axes, solution: Any, at: dict[str, Any], times: NDArray, name: str) -> None:
    x = at[solution.problem.process.names[0]]
    is_control = any(control.name == name for control in solution.problem.terms.controls)
    for t, shade in zip(times, _shades(len(times)), strict=True):
        used = solution.action(**at, t=t) == "continue" if is_control else True
        axes.plot(x, np.where(used, solution.control(name, **at, t=t).value, np.nan), color=shade)
    axes.set_ylabel(text(solution.problem.terms.label(name)))
    # A constant policy should look constant, not like its magnified rounding errors.
    lo, hi = axes.dataLim.intervaly
    size = max(abs(lo), abs(hi))
    if np.isfinite(size) and hi - lo < 0.05 * size:
        axes.set_ylim(lo - 0.25 * size, hi + 0.25 * size)


def _dated(
    axes: Axes, solution: Any, at: dict[str, Any], dates: Sequence[float], name: str, shade: Any
) -> list[Any]:
    """Draw a line at each date where a dated action is taken, and return its legend entry."""
    x, t = at[solution.problem.process.names[0]], np.array(dates)[:, None]
    taken = solution.action(**at, t=t) == name
    width = float(np.clip(_DATED_WIDTH / len(dates), 0.5, 2.5))
    lines = axes.plot(x, np.where(taken, t, np.nan).T, color=shade, linewidth=width, clip_on=False)
    lines[0].set_label(text(name))
    return lines[:1] if taken.any() else []


def _regions(axes: Axes, solution: Any, at: dict[str, Any]) -> None:
    """Shade where each action is taken over time, and draw the boundaries as curves."""
    terms, (state,) = solution.problem.terms, solution.problem.process.names
    # Boundaries move fastest just before the horizon.
    times = terms.horizon * (1 - np.linspace(1, 0.01, _TIMES) ** 2)
    x = np.linspace(at[state][0], at[state][-1], 3 * _POINTS)
    taken = solution.action(**{**at, state: x}, t=times[:, None])
    handles = []
    for k, name in enumerate(terms.action_names):
        shade = color(k + 1)
        if dates := terms.action_times[k]:
            handles += _dated(axes, solution, {**at, state: x}, dates, name, shade)
            continue
        if shaded := (taken == name).any():
            region = np.ma.masked_where(taken != name, np.ones(taken.shape))
            axes.pcolormesh(
                x, times, region, cmap=ListedColormap([shade]), alpha=0.18, rasterized=True
            )
            handles.append(Patch(facecolor=shade, alpha=0.3, label=text(name)))
        found = [solution.thresholds(name, regime=at["regime"], t=t).value for t in times]
        counts = np.array([len(edges) for edges in found])
        for stretch in np.split(np.arange(_TIMES), np.flatnonzero(np.diff(counts)) + 1):
            if counts[stretch[0]]:
                curves = axes.plot([found[i] for i in stretch], times[stretch], color=shade)
        if counts.any() and not shaded:  # a region without width
            curves[0].set_label(text(name))
            handles.append(curves[0])
    axes.set(ylabel="t", ylim=(0, terms.horizon))
    if handles:
        axes.legend(handles=handles, loc="best", fontsize="small", edgecolor="none", framealpha=0.8)
