"""Where a policy changes: the switches of one state, and the free boundaries of several."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError, warn
from hjb._results import Estimate
from hjb._solvers.control.adapt.aims import ALONG_A_LINE, DERIVED, threshold_aim
from hjb._solvers.control.adapt.approximation import Approximation, Crossings, Line
from hjb._solvers.control.adapt.distant import joined, stretches
from hjb._solvers.control.adapt.switches import switches, undecided
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.data import decision_range, restated
from hjb._solvers.control.equation.points import Points, line_points, read_points
from hjb._solvers.control.questions.asking import Asker
from hjb._solvers.control.questions.known import known_range
from hjb._statements.requests import Report

_NEAR_CUT = 0.5  # of the nodes beyond the known range: the outer ones, which a cut may disturb


def control_switches(asker: Asker, name: str, at: Mapping[str, Any]) -> Estimate:
    """Return the switches of a control, for one regime and time after another."""
    points = read_points(asker.found.problem, at, states=False)[0]

    (only,) = asker.found.problem.process.states

    def on_line(found: Approximation, regime: int, t: float) -> Estimate:
        def own(source: Approximation) -> Estimate:
            return switches(source, name, regime, t, _searched_range(source))

        point = {"regime": regime, "t": t, only.name: found.window[only.name][0]}
        return joined(own(found), stretches(found, point, asker.elsewhere), own)

    def read(found: Approximation) -> tuple[Estimate, float]:
        cases = zip(points["regime"].tolist(), points["t"].tolist(), strict=True)
        each = [on_line(found, j, t) for j, t in cases]
        own = Estimate(*(np.concatenate([getattr(e, p) for e in each]) for p in ("value", "error")))
        aim = threshold_aim(asker.found, own.value, DERIVED)
        return own, float(np.max(own.error / aim, initial=0.0))

    found = asker.found
    if found.settings.grid is None and len(beyond := _suspected(found, name, points)):
        (state,) = found.window
        found = asker.sharpen(found, {state: (beyond.min(), beyond.max())}) or found
        if found is asker.found:
            warn(f"{name} may also switch near {state} = {beyond[0]:.3g}. Widen the window.")
    best, excess = read(found)
    if excess > 1 and found.settings.grid is None:
        ((state, window),) = found.window.items()
        hull = {state: (min(window[0], best.value.min()), max(window[1], best.value.max()))}
        if (sharper := asker.sharpen(found, hull)) is not None:
            best, excess = min((best, excess), read(sharper), key=lambda pair: pair[1])
        if excess > 1:
            warn(f"The switches of {name} are less accurate than their aim: they are {best}.")
    return best if found.settings.grid is None else Estimate(best.value, np.inf)


def _suspected(found: Approximation, name: str, points: Points) -> NDArray:
    """Return nodes around the switches that the rough policy shows beyond the known range."""
    ((state, x),), (lo, hi) = found.grid.items(), known_range(found)[0]
    below, above = (math.ceil(_NEAR_CUT * np.sum(side)) for side in (x < lo, x > hi))
    # Nodes may thin out fast, so those up to the geometric middle of the way to a cut count too.
    reach = np.sqrt((hi - lo) * np.maximum([lo - x[0], x[-1] - hi], 0)) / 2
    near = x[
        (x >= max(lo - reach[0], (lo + x[0]) / 2)) & (x <= min(hi + reach[1], (hi + x[-1]) / 2))
    ]
    x, cells = np.union1d(x[below : len(x) - above], near), []
    for regime, t in zip(points["regime"].tolist(), points["t"].tolist(), strict=True):
        at = {state: x, "t": np.full(len(x), t), "regime": np.full(len(x), regime)}
        action, decisions = found.policy(at)
        bounds, u = decision_range(found.problem, name, at | decisions), decisions[name]
        kind = u if bounds.choices is not None else 1 * (u >= bounds.hi) - (u <= bounds.lo)
        goes_on = (action + 1 == CONTINUE) & ~undecided(found, name, at)
        cells += np.flatnonzero((np.diff(kind) != 0) & goes_on[1:] & goes_on[:-1]).tolist()
    nodes = x[np.clip(np.add.outer(cells, [-2, 3]), 0, len(x) - 1).astype(int)].ravel()
    return nodes[(nodes < lo) | (nodes > hi)]


def _searched_range(found: Approximation) -> Any:
    if found.settings.grid is not None:
        return next(iter(found.grid.values()))[[0, -1]]
    return known_range(found)[0]


def lines_of(
    asker: Asker, along: Any, within: Any, at: Mapping[str, Any], sharp: bool
) -> Iterator[tuple[Line, Crossings]]:
    """Yield each line through the points `at`, with its crossings of the free boundaries.

    The problem is solved again for the lines if they leave its grid, or to make them `sharp`.
    """
    found, problem = asker.found, asker.found.problem
    axis, span = problem._check_line(along, within)
    name = problem.process.names[axis]
    points = read_points(problem, {**at, name: span[0]})[0]
    lines = [
        Line(axis, span, {n: x[k] for n, x in points.items() if n != name})
        for k in range(len(points["t"]))
    ]
    report = Report("thresholds", "thresholds", at, {"along": name, "within": span})
    covered = found.covering(line_points(problem, report))
    each = [covered.crossings(line) for line in lines]
    asked = any(r.of == "thresholds" for r in problem.reports)
    if sharp and not asked and found.settings.grid is None and _excess(found, lines, each) > 1:
        other = asker.again(restated(problem, reports=(report,)), window={})
        if other is not None:
            again = [other.crossings(line) for line in lines]
            each = min(each, again, key=lambda own: _excess(found, lines, own))
        if _excess(found, lines, each) > 1:
            warn("The thresholds are less accurate than their aim. Lower solver.tol.")
    if found.settings.grid is None and not all(np.isfinite(own.error).all() for own in each):
        raise SolveError("Too few grids were solved to locate the thresholds. Lower solver.tol.")
    return zip(lines, each, strict=True)


def _excess(found: Approximation, lines: list[Line], each: list[Crossings]) -> float:
    ratios = (
        own.error / threshold_aim(found, own.position, ALONG_A_LINE, np.ptp(line.within))
        for line, own in zip(lines, each, strict=True)
    )
    return max(float(ratio.max(initial=0.0)) for ratio in ratios)
