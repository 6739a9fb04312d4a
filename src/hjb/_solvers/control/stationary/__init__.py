"""One state and no horizon: refine until the tolerance is met."""

import dataclasses
import math

import numpy as np

from hjb._budget import Exhausted
from hjb._errors import SolveError, warn
from hjb._results.shortfall import fall_short
from hjb._solvers.control.iteration import Diverged, Outgrown
from hjb._solvers.control.solution import Points, reported_points
from hjb._solvers.control.stationary import collocation
from hjb._solvers.control.stationary.accuracy import Accuracy
from hjb._solvers.control.stationary.aims import missed_aims
from hjb._solvers.control.stationary.extrapolate import observed_order
from hjb._solvers.control.stationary.given_grid import solve_on_given_grid
from hjb._solvers.control.stationary.ladder import Ladder
from hjb._solvers.control.stationary.layout import Layout
from hjb._solvers.control.stationary.reading import OneStateSolution
from hjb._solvers.control.stationary.solution import Located, StationarySolution
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

_FINENESS = (4, 4, 1)  # how much finer each next start is, after a grid on which nothing ends
_EXTRA_RUNGS = 3  # spent on thresholds, derivatives and controls once the values are good


@np.errstate(all="ignore")  # far tails overflow and underflow; the errors tell if that matters
def solve(problem: ControlProblem, settings: Settings) -> OneStateSolution:
    """Solve a one-state problem with an infinite horizon."""
    method = settings.method or "policy-iteration"
    if settings.grid is not None:
        return solve_on_given_grid(problem, settings, method)
    name = problem.process.names[0]
    window = np.array(settings.window.get(name, ()))
    if len(window):
        problem._check_points({name: window}, "window.")
    points = (reported_points(problem) or {}).get(name, np.empty(0))
    layout = Layout(problem, [*window, *((points.min(), points.max()) if len(points) else ())])
    for end, singular in zip(layout.ends, layout.singular, strict=True):
        if singular and end in points:
            raise SolveError(
                f"The equation does not hold at {name} = {end:g}, where the coefficients are not "
                "finite. Ask for points strictly inside the domain."
            )
    ladder = Ladder(layout, Accuracy(settings.tol, settings.atol, points), method)
    smooth = settings.method is None and collocation.suits(problem)
    for fineness in _FINENESS:
        try:
            return (collocation.solve(ladder, settings) if smooth else None) or _climb(
                ladder, settings
            )
        except Outgrown:
            # Coarse cells can hide a way of ending, so only a fine grid shows that there is none.
            if fineness == _FINENESS[-1]:
                raise _outgrown(problem) from None
            layout.fineness *= fineness
            ladder = Ladder(layout, ladder.accuracy, method)
    raise AssertionError


def _outgrown(problem: ControlProblem) -> SolveError:
    state = problem.process.states[0]
    # What happens at a cut, or at an end that is never reached, shows nothing of the process.
    closed = math.isfinite(state.hi - state.lo) and state.lower.data and state.upper.data
    if problem.terms.controls or problem.terms.action_names or not closed:
        return Diverged()
    return SolveError(
        "The value is infinite: the negative discount outweighs the chance of an end, so payoffs "
        "have no expectation. Raise the discount."
    )


def _climb(ladder: Ladder, settings: Settings) -> StationarySolution:
    """Refine the grids until the tolerance is met."""
    layout = ladder.layout
    good: StationarySolution | None = None
    misses: list[float] = []
    solution, extra, obstacle = None, 0, "no finer grid is worth trying"
    while ladder.can_climb() and extra <= _EXTRA_RUNGS:
        try:
            ladder.climb()
        except Exhausted as reason:
            obstacle = str(reason)
            break
        if len(ladder.rungs) < 3:
            misses = []
            continue
        solution = _read(ladder, settings)
        misses.append(_miss(ladder, solution))
        if misses[-1] <= 1:
            good = solution
            if not missed_aims(solution, layout, 0.25):
                break
        elif good is not None and _contradicts(ladder, good, solution):
            good, extra = None, 0
        extra += good is not None
        _refuse_if_growing(ladder)
        if len(misses) > 4 and misses[-1] > 0.7 * misses[-4]:
            break
    if (
        good is None
        and solution is not None
        and len(ladder.rungs) > 2
        and _miss(ladder, solution, True) <= 1
    ):
        warn("The value is nearly 0 somewhere. There the tolerance is relative to values nearby.")
        good = solution
    if good is None:
        if solution is None:
            fall_short(settings, obstacle, "", np.inf, None)
        assert solution is not None
        at = (None if settings.window else reported_points(layout.problem, "value")) or _probes(
            ladder
        )
        sizes = ladder.accuracy.scale(solution._rungs[-1], layout, at[solution._name])
        solution._fall_short(obstacle, at, sizes[at["regime"], np.arange(len(at["regime"]))])
        return solution
    for message in missed_aims(good, layout, 1.0):
        warn(message)
    return good


def _read(ladder: Ladder, settings: Settings) -> StationarySolution:
    layout = ladder.layout
    features = [Located(track.found[-1], *track.estimate()) for track in ladder.tracks]
    solution = StationarySolution(
        layout.problem, settings, ladder.method, ladder.rungs, features, ladder.cut
    )
    solution.window = {
        layout.problem.process.names[0]: (float(layout.window[0]), float(layout.window[1]))
    }
    if min(layout.tips) < np.inf:
        # The first cell beside a fractional power converges too slowly to show in the differences.
        solution._noise += 0.1 * settings.tol
    solution._trusted = layout.trusted
    return solution


def _probes(ladder: Ladder) -> Points:
    """Return the points that stand for the window, in every regime."""
    process, x = ladder.layout.problem.process, ladder.accuracy.probes(ladder.layout)
    regimes = np.arange(process.regime_count)
    return {process.names[0]: np.tile(x, len(regimes)), "regime": np.repeat(regimes, len(x))}


def _miss(ladder: Ladder, solution: StationarySolution, lenient: bool = False) -> float:
    """Return the largest error as a multiple of what is allowed, and record it."""
    layout, accuracy, last = ladder.layout, ladder.accuracy, ladder.rungs[-1]
    name, x = layout.problem.process.names[0], accuracy.probes(layout)
    error = solution._value(_probes(ladder)).error
    miss, reported = 0.0, reported_points(layout.problem, "value")
    if reported is None or solution.settings.window:
        # Between the probes the error may be a little larger.
        allowed = accuracy.allowed(last, layout, x, 1.0 if lenient else 0.1)
        miss = float((error / allowed.ravel()).max()) / 0.8
    if reported is not None:
        found = solution._value(reported)
        nearby = accuracy.allowed(last, layout, reported[name], 1.0 if lenient else 1e-2)
        nearby = nearby[reported["regime"], np.arange(len(found))]
        strict = accuracy.atol + accuracy.tol * (np.abs(found.value) - found.error) + 1e-270
        allowed = np.where(lenient | (np.abs(found.value) <= 2 * found.error), nearby, strict)
        miss = max(miss, float((found.error / allowed).max()))
    scale = accuracy.scale(last, layout, x).ravel() + 1e-300
    order = observed_order(np.array([rung.values(x).ravel() for rung in ladder.rungs[-3:]]), scale)
    ladder.levels[-1] = dataclasses.replace(
        ladder.levels[-1], error=float((error / scale).max()), order=order
    )
    solution.levels = list(ladder.levels)
    return miss


def _contradicts(ladder: Ladder, earlier: StationarySolution, later: StationarySolution) -> bool:
    """Return whether a finer grid has moved the values by more than `earlier` allowed for."""
    before, after = (solution._value(_probes(ladder)) for solution in (earlier, later))
    return bool((np.abs(after.value - before.value) > before.error).any())


def _refuse_if_growing(ladder: Ladder) -> None:
    """Refuse values whose changes from grid to grid do not shrink."""
    if len(ladder.rungs) >= 6:
        x = ladder.accuracy.probes(ladder.layout)
        values = np.array([rung.values(x, 1).ravel() for rung in ladder.rungs[-5:]])
        steps = np.abs(np.diff(values, axis=0))
        growing = (steps[1:] > 0.97 * steps[:-1]).all(axis=0) & (
            steps[-1] > 0.03 * np.abs(values[-1])
        )
        if (growing & (np.diff(np.abs(values), axis=0) > 0).all(axis=0)).mean() > 0.5:
            raise SolveError(
                "No finite value was found: it keeps growing as the grid is refined. Look for an "
                "action that can be repeated at a profit, or a payoff that cannot be integrated."
            )
