"""The value and the policy of a problem whose one state is a whole number."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._plots.criteria import value_label, with_average
from hjb._plots.style import Figure, color, legend, new_figure, text
from hjb._statements import keys

_MOST_POINTS = 2000
_MARKED_POINTS = 80  # beyond which markers would merge
_BEYOND = 10  # whole numbers shown past the window and the thresholds, on an infinite range


def plot(
    solution: Any,
    *,
    window: tuple[float, float] | None = None,
    times: Sequence[float] | None = None,
    regime: str | None = None,
) -> Figure:
    """Return panels for the value, each decision and the best action.

    Parameters
    ----------
    window : (float, float), optional
        The range of the state. By default the solution's window, and its thresholds.
    times : sequence of float, optional
        With a horizon, when to draw the points. By default at 0 and twice nearer the horizon.
    regime : str, optional
        Draw only this one.
    """
    problem = solution.problem
    terms, (name,) = problem.terms, problem.process.names
    regimes = [regime] if regime else list(problem.process.regimes) or [None]
    timed = math.isfinite(terms.horizon)
    if times is not None:
        when = [problem.scope.number(t, "plot: times") for t in keys.items(times, "plot: times")]
    elif len(dates := terms.dates):
        when = np.unique([0.0, *dates[[0, len(dates) // 2]]]).tolist()
    else:
        when = [share * terms.horizon for share in (0, 0.8, 0.95)] if timed else [0.0]
    n = _points(solution, window, regimes)
    rows = 1 + len(terms.decision_names) + bool(terms.action_names)
    figure, panels = new_figure(rows, 1, sharex=True, size=(6.8, 1.4 + 2.1 * rows))
    actions = ["continue", *terms.action_names]
    cases = [(own, t) for own in regimes for t in when]
    for k, (own, t) in enumerate(cases):
        at = {name: n, "regime": own, "t": t}
        look: dict[str, Any] = {
            "color": color(k),
            "marker": "o" * (len(n) <= _MARKED_POINTS),
            "markersize": 3.5,
        }
        label = ", ".join([*([own] if own else []), *([f"t = {t:.4g}"] if timed else [])])
        panels[0].plot(n, solution.value(**at).value, linewidth=0.7, label=text(label), **look)
        for axes, decision in zip(panels[1:], terms.decision_names, strict=False):
            choice = _in_force(solution, at, decision)
            axes.plot(n, choice, linewidth=0.7, **look)
        if terms.action_names:
            heights = np.array([actions.index(action) for action in solution.action(**at)])
            apart = 0.3 * (k - (len(cases) - 1) / 2) / len(cases)
            panels[-1].plot(n, heights + apart, "s", color=color(k), markersize=3.5)
    for axes, title in zip(panels, (value_label(solution), *terms.decision_names), strict=False):
        axes.set_ylabel(text(title))
    if terms.action_names:
        panels[-1].set_yticks(range(len(actions)), list(map(text, actions)))
        panels[-1].set_ylim(-0.5, len(actions) - 0.5)
    panels[-1].set_xlabel(text(name))
    panels[-1].locator_params(axis="x", integer=True)
    if len(cases) > 1:
        legend(panels[0])
    figure.suptitle(text(with_average(solution._heading(), solution)), fontsize="medium")
    return figure


def _in_force(solution: Any, at: dict[str, Any], name: str) -> NDArray:
    """Return a decision, with gaps where a control only sets a jump that cannot happen."""
    problem, choice = solution.problem, solution.control(name, **at).value
    (state,), jumps = problem.process.states, problem.process.jumps
    others = [problem.terms.running, problem.terms.discount]
    own = [jump for jump in jumps if name in jump.rate.uses]
    if not own or any(name in c.uses for c in others):
        return choice
    idle = np.ones(len(choice), bool)
    for jump in own:
        to = jump.to.get(state.name)
        known = to is not None and to.uses == {state.name}
        landing = to.evaluate(at) if to is not None and known else at[state.name]
        idle &= (landing < state.lo) | (landing > state.hi)
    return np.where(idle, np.nan, choice)


def _points(solution: Any, window: Any, regimes: Sequence[str | None]) -> NDArray:
    problem = solution.problem
    (state,) = problem.process.states
    if window is not None:
        ends = window.get(state.name) if isinstance(window, dict) else window
        lo, hi = (
            problem.scope.number(x, "plot: window") for x in keys.items(ends, "plot: window", 2)
        )
        if not math.ceil(lo) <= math.floor(hi):
            raise InputError(f"plot: window is ({lo:g}, {hi:g}), which holds no whole number.")
    else:
        marks = [*solution.window[state.name]]
        for regime in regimes if problem.terms.action_names else ():
            marks += solution.thresholds(regime=regime).value.tolist()
        more = _BEYOND * math.isinf(state.hi - state.lo)
        lo, hi = max(min(marks) - more, state.lo), min(max(marks) + more, state.hi)
    return np.unique(np.rint(np.linspace(math.ceil(lo), math.floor(hi), _MOST_POINTS)))
