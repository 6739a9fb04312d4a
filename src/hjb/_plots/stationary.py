"""The value, the policy and the action regions of a one-state problem without a horizon."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._plots.criteria import value_label, with_average
from hjb._plots.style import GREY, Figure, color, legend, new_figure, suits_log, text
from hjb._statements import keys

_POINTS = 401
# Regimes take the first colours of the palette, so actions start further on.
_FIRST_ACTION = 4
# A value that is this many times larger in the outer points (2.5% on each side) than in all the
# others would leave those about two pixels of the panel's height.
_POLE, _OUTER = 100, 10


@dataclass(frozen=True)
class _Line:
    """One regime: where to read the solution, its thresholds, and how to draw it."""

    x: NDArray
    at: dict[str, Any]
    thresholds: NDArray
    actions: Sequence[str]
    color: str
    label: str | None


def plot(
    solution: Any,
    *,
    window: tuple[float, float] | None = None,
    regime: str | None = None,
    log: bool | None = None,
) -> Figure:
    """Return a panel for the value and one for each control.

    Parameters
    ----------
    window : (float, float), optional
        The range of the state. By default the solution's window, and its thresholds.
    regime : str, optional
        Draw only this one.
    log : bool, optional
        A logarithmic axis for the value. By default it is used for a decaying tail.
    """
    problem = solution.problem
    state = problem.process.names[0]
    if regime is not None:
        problem.scope.regime_index(regime, "plot: regime")
    regimes = [regime] if regime else list(problem.process.regimes) or [None]
    span = _span(solution, regimes) if window is None else _given_span(problem, window)
    lines = [_line(solution, name, span, index) for index, name in enumerate(regimes)]
    names = problem.terms.chosen_names
    figure, panels = new_figure(1 + len(names), sharex=True, size=(6.8, 3.6 + 1.6 * len(names)))
    panels[0].get_gridspec().set_height_ratios([2] + [1] * len(names))  # type: ignore[union-attr]
    _values(panels[0], solution, lines, log)
    for axes, name in zip(panels[1:], names, strict=True):
        _policy(axes, solution, lines, name)
    for axes in panels:
        _regions(axes, lines, problem.terms.action_names, span, labelled=axes is panels[0])
    if len(lines) > 1 or problem.terms.action_names:
        legend(panels[0])
    panels[0].set_title(
        text(with_average(solution._heading(), solution)), fontsize="medium", pad=16
    )
    panels[-1].set(xlabel=text(state), xlim=span)
    return figure


def _given_span(problem: Any, window: Any) -> tuple[float, float]:
    name = problem.process.names[0]
    ends = window.get(name) if isinstance(window, dict) else window
    lo, hi = (problem.scope.number(e, "plot: window") for e in keys.items(ends, "plot: window", 2))
    if lo >= hi:
        raise InputError(f"plot: window is ({lo:g}, {hi:g}). Put the lower end first.")
    return lo, hi


def _span(solution: Any, regimes: Sequence[str | None]) -> tuple[float, float]:
    """Return the window, widened to show the thresholds and any end of the domain close by."""
    state = solution.problem.process.states[0]
    marks = np.concatenate([_thresholds(solution, regime) for regime in regimes])
    lo, hi = solution.window[state.name]
    margin = 0.2 * (np.ptp([lo, hi, *marks]) or abs(hi) or 1.0)
    lo, hi = min([lo, *(marks - margin)]), max([hi, *(marks + margin)])
    if lo == hi:
        lo, hi = lo - 2 * margin, hi + 2 * margin
    lo = state.lo if lo - state.lo < 2 * (hi - lo) and state.lower.kind != "natural" else lo
    hi = state.hi if state.hi - hi < 2 * (hi - lo) and state.upper.kind != "natural" else hi
    nodes = solution.grid[state.name]
    return max(lo, nodes[0]), min(hi, nodes[-1])


def _thresholds(solution: Any, regime: str | None) -> NDArray:
    if not solution.problem.terms.action_names:
        return np.empty(0)
    return np.ravel(solution.thresholds(**({"regime": regime} if regime else {})).value)


def _line(solution: Any, regime: str | None, span: tuple[float, float], index: int) -> _Line:
    state = solution.problem.process.names[0]
    marks = _thresholds(solution, regime)
    marks = marks[(marks > span[0]) & (marks < span[1])]
    # A point on each side of a threshold keeps a jump of the policy upright.
    beside = 1e-5 * (span[1] - span[0])
    x = np.concatenate([np.linspace(*span, _POINTS), marks - beside, marks + beside])
    x = np.unique(np.clip(x, *span))
    where = {"regime": regime} if regime else {}
    edges = np.array([span[0], *marks, span[1]])
    actions = solution.action(**{state: (edges[1:] + edges[:-1]) / 2}, **where)
    label = text(regime) if regime else None
    return _Line(x, {state: x, **where}, marks, list(actions), color(index), label)


def _values(axes: Axes, solution: Any, lines: Sequence[_Line], log: bool | None) -> None:
    values = [solution.value(**line.at).value for line in lines]
    for line, value in zip(lines, values, strict=True):
        axes.plot(line.x, value, color=line.color, label=line.label or value_label(solution))
    axes.set_ylabel(value_label(solution))
    if all(map(suits_log, values)) if log is None else log:
        axes.set_yscale("log")
    else:
        _leave_out_poles(axes, values)
    terms = solution.problem.terms
    for stop, dashes, label in (
        (terms.stop, "--", "payoff of stopping"),
        (terms.opponent_stop, ":", "payoff if the opponent stops"),
    ):
        if stop is None:
            continue
        axes.set_ylim(axes.get_ylim())  # the payoff may be far from the value: let it run off
        regimes = solution.problem.process.regimes
        for line in lines:
            index = regimes.index(line.at["regime"]) if regimes else 0
            payoff = stop(**{**line.at, "regime": index})
            axes.plot(line.x, payoff, dashes, color=GREY, linewidth=1, label=label)


def _leave_out_poles(axes: Axes, values: Sequence[NDArray]) -> None:
    """Let a pole at an end run off the panel, so that it does not flatten the rest."""
    inner = np.concatenate([value[_OUTER:-_OUTER] for value in values])
    lo, hi = inner.min(), inner.max()
    if lo < hi and max(np.abs(value).max() for value in values) > _POLE * max(-lo, hi):
        axes.set_ylim(lo - 0.05 * (hi - lo), hi + 0.05 * (hi - lo))


def _policy(axes: Axes, solution: Any, lines: Sequence[_Line], name: str) -> None:
    is_control = any(control.name == name for control in solution.problem.terms.controls)
    # Regimes often share a policy; dashes keep one from hiding another.
    for line, dashes in zip(lines, itertools.cycle(("-", "--", ":"))):
        used = solution.action(**line.at) == "continue" if is_control else True
        choice = np.where(used, solution.control(name, **line.at).value, np.nan)
        axes.plot(line.x, choice, dashes, color=line.color)
    axes.set_ylabel(text(solution.problem.terms.label(name)))
    # A constant policy should look constant, not like its magnified rounding errors.
    lo, hi = axes.dataLim.intervaly
    size = max(abs(lo), abs(hi))
    if np.isfinite(size) and hi - lo < 0.05 * size:
        axes.set_ylim(lo - 0.25 * size, hi + 0.25 * size)


def _regions(
    axes: Axes,
    lines: Sequence[_Line],
    names: Sequence[str],
    span: tuple[float, float],
    labelled: bool,
) -> None:
    """Shade where each action is taken: in a strip of its own for each regime that acts."""
    acting = [line for line in lines if set(line.actions) - {"continue"}]
    for row, line in enumerate(acting):
        edges = itertools.pairwise([span[0], *line.thresholds, span[1]])
        strip = (row / len(acting), (row + 1) / len(acting))
        for (lo, hi), action in zip(edges, line.actions, strict=True):
            if action != "continue":
                shade = (
                    color(_FIRST_ACTION + names.index(action)) if len(acting) == 1 else line.color
                )
                label = text(action) + (f" ({line.label})" if len(lines) > 1 else "")
                axes.axvspan(lo, hi, *strip, color=shade, alpha=0.14, linewidth=0, label=label)
        for threshold in line.thresholds:
            axes.axvline(threshold, color=line.color, linestyle=":", linewidth=1)
            if labelled:
                axes.annotate(
                    f"{threshold:.5g}",
                    (threshold, 1),
                    xycoords=("data", "axes fraction"),
                    ha="center",
                    va="top" if row % 2 else "bottom",
                    color=line.color,
                    fontsize="small",
                    bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
                )
