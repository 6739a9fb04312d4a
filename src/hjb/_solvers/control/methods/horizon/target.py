"""Where and when a solution with a horizon has to be accurate."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.equation.marks import state_marks
from hjb._solvers.control.equation.points import Points, read_points, reported_points, select
from hjb._solvers.control.methods.horizon.spread import Spread
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

ACROSS = 25  # probes across a window
_MOST_KINKS = 12  # that a default window shows of an endless pattern
_DURING = 4  # and over its range of times


@dataclass(frozen=True)
class Target:
    """The tolerance binds at `probes`, of which the first `named` were asked for by name.

    `boundary_times` are the times at which thresholds are wanted; if there are any, the whole
    domain is searched for them.
    """

    probes: Points
    named: int
    window: tuple[float, float]
    boundary_times: tuple[float, ...] = ()

    def between_probes(self, name: str, at: Points) -> NDArray:
        """Return which points lie within the window that the unnamed probes stand for."""
        x, t = self.probes[name][self.named :], self.probes["t"][self.named :]
        if not len(x):
            return np.zeros(len(at["t"]), bool)
        inside = (at[name] >= x.min()) & (at[name] <= x.max())
        inside &= (at["t"] >= t.min()) & (at["t"] <= t.max())
        return inside & ~(np.isin(at[name], x) & np.isin(at["t"], t))


def target_among(name: str, at: Points, *needed: int) -> Target:
    """Return a target of a spread of the points, and of those with the `needed` indices."""
    x = at[name]
    picks = np.argsort(x)[np.unique(np.linspace(0, len(x) - 1, ACROSS).astype(int))]
    picks = np.append(picks, np.array(needed, int))
    return Target(select(at, picks), 0, (float(x.min()), float(x.max())))


def read_target(problem: ControlProblem, settings: Settings) -> Target:
    """Return what the reports and the window ask for."""
    (name,), horizon = problem.process.names, problem.terms.horizon
    problem._check_points({n: np.array(ends) for n, ends in settings.window.items()}, "window.")
    reported = reported_points(problem)
    times = np.unique(np.linspace(*settings.window.get("t", (0, 0)), _DURING + 1))
    times = times[times < horizon] if times[0] < horizon else times
    parts = [] if reported is None else [reported]
    if name in settings.window or reported is None:
        lo, hi = settings.window.get(name) or _default_window(problem)
        parts.append(_product(problem, np.unique(np.linspace(lo, hi, ACROSS)), times))
    elif "t" in settings.window:
        parts.append(_product(problem, np.unique(reported[name]), times))
    probes = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    when = [
        t
        for report in problem.reports
        if report.of == "thresholds"
        for t in read_points(problem, report.at, states=False)[0]["t"]
    ]
    if not problem.reports:
        when = list(times)
    return Target(
        probes,
        0 if reported is None else len(reported[name]),
        (float(probes[name].min()), float(probes[name].max())),
        tuple(sorted(set(when))) if problem.terms.action_names else (),
    )


def _product(problem: ControlProblem, x: NDArray, times: NDArray) -> dict[str, NDArray]:
    arrays = np.meshgrid(x, times, np.arange(problem.process.regime_count), indexing="ij")
    names = (*problem.process.names, "t", "regime")
    return {name: array.ravel() for name, array in zip(names, arrays, strict=True)}


def _default_window(problem: ControlProblem) -> tuple[float, float]:
    """Return the range within which the payoffs' kinks and the domain's ends are felt."""
    (state,), spread = problem.process.states, Spread(problem)
    ends = [(e, edge) for e, edge in ((state.lower, state.lo), (state.upper, state.hi))]
    finite = [edge for _, edge in ends if np.isfinite(edge)]
    kinks = state_marks(problem, 0, {state.name: [*finite, 0.0][0]}, 1.0, _MOST_KINKS).points
    marks = [*kinks, *(edge for e, edge in ends if np.isfinite(edge) and e.kind != "natural")]
    if len(finite) == 2 and (len(marks) - len(kinks) == 2 or not marks):
        inset = [0.1 * (state.hi - state.lo) * (e.kind == "natural") for e, _ in ends]
        return state.lo + inset[0], state.hi - inset[1]
    if not marks and finite:
        inward = (1 if np.isfinite(state.lo) else -1) * max(abs(finite[0]), 1.0)
        marks = [finite[0] + inward / 2, finite[0] + 2 * inward]
        return min(marks), max(marks)
    span = np.array([min(marks, default=0.0), max(marks, default=0.0)])
    length = spread.length(span, problem.terms.horizon) * (1 if len(kinks) or not marks else 2)
    bounds = span + length * [-1, 1]
    for k, (end, edge) in enumerate(ends):
        if (2 * k - 1) * (bounds[k] - edge) >= 0:
            bounds[k] = edge if end.kind != "natural" else (edge + span[k]) / 2
    return float(bounds[0]), float(bounds[1])
