"""Solve for an average by the methods on grids, and split their unknown into its two parts."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._budget import suspended
from hjb._errors import SolveError, muted, warn
from hjb._results import Estimate
from hjb._results.shortfall import fall_short
from hjb._solvers.control.adapt.approximation import Adjusted, Approximation, Parts, Policy
from hjb._solvers.control.adapt.average.settling import settle, with_average
from hjb._solvers.control.adapt.goal import Goal, given_axes
from hjb._solvers.control.adapt.truncation import KeepsGrowing
from hjb._solvers.control.discrete.algebra import SingularPolicy
from hjb._solvers.control.discrete.bordered import Separated
from hjb._solvers.control.discrete.evaluation import Diverged
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.points import Points, differ, read_points, reference_point
from hjb._statements.criteria import average_of
from hjb._statements.requests import Report

#: The unknown's error may be this share of the tolerance, times its own size plus its level. The
#: average is that level, and a relative value is a difference of two unknowns.
_FOR_THE_AVERAGE, _FOR_A_DIFFERENCE = 0.4, 0.2
_LAYER = 0.25  # of the way from a cut to the window: where the cut may decide the policy
_RELATIVE = "The value is relative: it is 0 at"


class Averaged(Adjusted):
    """Reads the relative value as the unknown of `inner`, less that at the reference point."""

    def __init__(self, goal: Goal, inner: Approximation) -> None:
        super().__init__(goal, inner)
        self._reference = reference_point(inner.problem)

    def widened(self, at: Points) -> "Averaged":
        """Solve again, for the points together with the range where the process settles."""
        kept = {name: np.append(x, self.window.get(name, (0, 0))) for name, x in at.items()}
        return Averaged(self.goal, self.inner.widened(kept))

    def value(self, at: Points) -> Estimate:
        """Return the relative value."""
        found, level = (self.inner.read("value", points) for points in (at, self._reference))
        apart = differ(at, self._reference)
        error = np.where(apart, found.error + level.error, 0.0)
        return Estimate(np.where(apart, found.value - level.value, 0.0), error)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the relative value's error."""
        level = self.inner.error_parts(self._reference)
        return {name: part + level[name] for name, part in self.inner.error_parts(at).items()}

    def rough_value(self, at: Points) -> NDArray:
        """Return the relative value without errors."""
        return self.inner.rough_value(at) - self.inner.rough_value(self._reference)

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return that of `inner`."""
        return self.inner.read("derivative", at, axis, order)

    def mixed(self, at: Points, first: int, second: int) -> Estimate:
        """Return that of `inner`."""
        return self.inner.read("mixed", at, first, second)

    def decision(self, at: Points, name: str) -> Estimate:
        """Return that of `inner`."""
        return self.inner.read("decision", at, name)

    def policy(self, at: Points) -> Policy:
        """Return the policy, which near an infinite end's cut is that of a point further in.

        A cut reflects for free, so the policy there does nothing to bring the process back.
        """
        at = dict(at)
        for state in self.problem.process.states if self.settings.grid is None else ():
            if state.integer:
                continue
            cuts, window = self.grid[state.name][[0, -1]], np.array(self.window[state.name])
            ends = np.where(np.isinf([state.lo, state.hi]), cuts + _LAYER * (window - cuts), cuts)
            at[state.name] = np.clip(at[state.name], *ends)
        return self.inner.policy(at)


def solve_average(goal: Goal, limits: Sequence[tuple[str, float, float]]) -> Averaged:
    """Return the answer. `limits` bound the payoff at each end where the process stays for good."""
    inner = _inner_goal(goal, bool(limits))
    try:
        found = goal.solver(inner)
        if goal.settings.grid is None:
            check_limits(found.average(), limits)
            found = found if inner.problem.process.integers else _sharpened(goal, found)
    except Separated:
        raise
    except (KeepsGrowing, Diverged, SingularPolicy):
        raise no_finite_average() from None
    except SolveError as failure:
        if isinstance(failure.partial, Approximation):
            failure.partial = split(goal, failure.partial)
        raise
    return split(goal, found)


def no_finite_average() -> SolveError:
    """Return the error for an unknown that has no limit."""
    return SolveError(
        "No finite average was found: the solution keeps growing as the domain is extended "
        "or the grid refined. The average may be infinite, or depend on the start. Check "
        "that a drift or an action brings the process back, and that jumps have enough moments."
    )


def _inner_goal(goal: Goal, escapes: bool) -> Goal:
    problem, settings = goal.problem, goal.settings
    problem = restated(problem, reports=tuple(r for r in problem.reports if r.of != "average"))
    if problem.process.integers:  # a finite chain has no grid to design, and comes normalised
        return dataclasses.replace(goal, problem=problem)
    average, window, gain = settle(problem, settings, escapes)
    if settings.grid is not None:
        pairs = zip(average.reference, given_axes(goal, 5), strict=True)
        nodes = tuple(float(axis[np.abs(axis - x).argmin()]) for x, axis in pairs)
        average = dataclasses.replace(average, reference=nodes)
        return dataclasses.replace(goal, problem=with_average(problem, average))
    for name, (lo, hi) in settings.window.items():
        own = window.get(name, (lo, hi))
        window[name] = min(lo, own[0]), max(hi, own[1])
    relative = settings.window or any(report.of == "value" for report in problem.reports)
    share = _FOR_A_DIFFERENCE if relative else _FOR_THE_AVERAGE
    time = abs(average.time)
    settings = dataclasses.replace(
        settings,
        tol=share * settings.tol,
        atol=share * (settings.atol * min(time, 1.0) + settings.tol * gain * time),
        window=window,
    )
    return dataclasses.replace(goal, problem=with_average(problem, average), settings=settings)


def check_limits(found: Estimate, limits: Sequence[tuple[str, float, float]]) -> None:
    """Refuse an average that holds only until the process has crossed some high barrier."""
    for where, lo, hi in limits:
        # The last digits of a limit come from rounding in the cut that stands for it.
        room = found.error + 1e-9 * np.abs(found.value)
        if not lo - room <= found.value <= hi + room:
            limit = f"{lo:g}" if lo == hi else f"between {lo:g} and {hi:g}"
            raise SolveError(
                f"No single average was found. For a very long time it is {found}, but in the end "
                f"the process drifts off for good, and the payoff is {limit} {where}. Restrict "
                "the domain, with a slope of 0 at that end if the state is continuous."
            )


def _sharpened(goal: Goal, found: Approximation) -> Approximation:
    """Solve again if the average is too small a part of the unknown to meet the tolerance."""
    settings = goal.settings

    def excess(average: Estimate) -> float:
        allowed = settings.atol + settings.tol * abs(average.value)
        return float(average.error / (allowed + 1e-300))

    with suspended():
        average = found.average()
    if excess(average) <= 1 or found.fell_short:
        return found
    if abs(average.value) <= 2 * average.error:
        warn("The average is nearly 0, so its tolerance is relative to the size of the payoffs.")
        return found
    try:
        with muted():
            found = goal.solver(_rescaled(found, float(average.error) / excess(average)))
    except SolveError as failure:
        found = failure.partial if isinstance(failure.partial, Approximation) else found
    with suspended():
        average = found.average()
    if excess(average) > 1:
        why, error = "no grid of a workable size would reach it", excess(average) * settings.tol
        fall_short(settings, why, f"the average is {average}", error, found)
    return found


def _rescaled(found: Approximation, allowed: float) -> Goal:
    """Return the goal again, with a level that suits the solution and an error `allowed` in it."""
    problem, average = found.problem, average_of(found.problem.terms)
    at = {name: reference_point(problem)[name] for name in problem.process.names}
    corners = read_points(problem, {name: found.window[name] for name in at})[0]
    gain, spread = abs(float(found.average().value)), np.abs(found.rough_value(corners)).max()
    time = math.copysign(max(float(spread) / gain, abs(average.time)), average.time)
    problem = with_average(problem, dataclasses.replace(average, time=time, offset=0.0))
    problem = restated(problem, reports=(*problem.reports, Report("average", "value", at)))
    tol = min(found.settings.tol, _FOR_THE_AVERAGE * allowed / gain)
    settings = dataclasses.replace(found.settings, tol=tol, atol=tol * gain * abs(time))
    return dataclasses.replace(found.goal, problem=problem, settings=settings)


def split(goal: Goal, inner: Approximation) -> Averaged:
    """Return the average and the relative value in an unknown, with a note of where that is 0."""
    process, at = goal.problem.process, reference_point(inner.problem)
    place = ", ".join(f"{name} = {at[name][0]:.15g}" for name in process.names)
    regime = f", in the regime {process.regimes[0]}" if process.regimes else ""
    others = [note for note in inner.notes if not note.startswith(_RELATIVE)]
    inner.notes[:] = [*others, f"{_RELATIVE} {place}{regime}."]
    return Averaged(goal, inner)
