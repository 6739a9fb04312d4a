"""A problem with Levy densities, as the limit of those that replace ever smaller jumps.

Each level is a whole solve by whichever method suits it. The last gives the answer, and the changes
over the last three bound what the replacement leaves out (`hjb._solvers.small_jumps`).
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import Exhausted, limited, sparing, suspended, work_left, work_spent
from hjb._errors import SolveError, muted
from hjb._results import Estimate
from hjb._solvers.control.adapt.aims import missed_aims
from hjb._solvers.control.adapt.approximation import (
    Adjusted,
    Approximation,
    Crossings,
    Line,
    Parts,
    Policy,
)
from hjb._solvers.control.adapt.goal import Goal, given_axes
from hjb._solvers.control.adapt.refinement import Refinement, refine
from hjb._solvers.control.equation.points import Points, Ranges, reported_points
from hjb._solvers.control.equation.small_jumps import with_cutoff
from hjb._solvers.small_jumps import MOST_LEVELS, NOTE, SHARE_OF_TOLERANCE, WHY, first_share, limit
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average
from hjb._statements.intensity import Cutoff
from hjb._statements.requests import Settings

Solver = Callable[[ControlProblem, Settings], Approximation]

_FIRST_LEVEL = 4.0  # tolerances, for the first level, whose error counts only by a 32nd
#: The share of the remaining work and time that each of the first levels leaves to the later ones.
_SPARED = (0.8, 0.65, 0.3)
_PROBES = {1: 9, 2: 5, 3: 3}  # along each state of the window, by the number of states
_NEARBY = 0.2  # where the value changes sign in a window, its size is this share of the largest


def solve_with_densities(
    problem: ControlProblem, settings: Settings, wanted: Ranges, solver: Solver
) -> Approximation:
    """Return the answer in the ranges `wanted`. `solver` takes problems of finite rates."""
    goal = Goal(problem, settings, functools.partial(_solve_goal, solver))
    if problem._is_cut and settings.grid is None:
        return refine(_Cutoffs(goal, wanted, solver))
    try:
        return SmallJumps(goal, [solver(with_cutoff(problem, wanted, _one_cutoff(goal)), settings)])
    except SolveError as failure:
        if isinstance(failure.partial, Approximation):
            failure.partial = SmallJumps(goal, [failure.partial])
        raise


def _solve_goal(solver: Solver, goal: Goal) -> Approximation:
    return solver(goal.problem, goal.settings)


def _one_cutoff(goal: Goal) -> Cutoff:
    """Return a cutoff of about one cell on a grid of the user's own. Else it does not matter."""
    if goal.settings.grid is None:
        return Cutoff()
    return Cutoff(share=4 / max(map(len, given_axes(goal, 2, ["t"]))))


class SmallJumps(Adjusted):
    """The answer at the last of some `cutoffs`, with errors that cover the limit of them all."""

    def __init__(self, goal: Goal, cutoffs: Sequence[Approximation]) -> None:
        super().__init__(goal, cutoffs[-1])
        self.cutoffs = list(cutoffs)
        self.notes = [*self.notes, *[NOTE] * self.problem._is_cut]

    def _limit(self, read: Callable[[Approximation], Estimate]) -> Estimate:
        found = [read(level) for level in self.cutoffs]
        return limit(found) if self.problem._is_cut else found[-1]

    def widened(self, at: Points) -> "SmallJumps":
        """Solve again at each cutoff."""
        return SmallJumps(self.goal, [level.covering(at) for level in self.cutoffs])

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        return self._limit(lambda level: level.read("value", at))

    def rough_value(self, at: Points) -> NDArray:
        """Return the value without errors."""
        return self.inner.rough_value(at)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error. That of the cutoff counts as truncation."""
        parts = self.inner.covering(at).error_parts(at)
        rest = np.nan_to_num(self.value(at).error - self.inner.read("value", at).error)
        return {**parts, "truncation": parts.get("truncation", 0.0) + rest}

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the value."""
        return self._limit(lambda level: level.read("derivative", at, axis, order))

    def mixed(self, at: Points, first: int, second: int) -> Estimate:
        """Return the derivative of the value along two different states."""
        return self._limit(lambda level: level.read("mixed", at, first, second))

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable."""
        return self._limit(lambda level: level.read("decision", at, name))

    def moment(self, at: Points, name: str) -> Estimate:
        """Return the mean or the variance of the final payoff."""
        return self._limit(lambda level: level.read("moment", at, name))

    def average(self) -> Estimate:
        """Return the long-run average."""
        return self._limit(lambda level: level.average())

    def policy(self, at: Points) -> Policy:
        """Return the policy at the last cutoff."""
        return self.inner.policy(at)

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return the thresholds at the last cutoff, each compared with the nearest before."""
        return self.thresholds_at({"regime": regime, "t": t}, action)

    def thresholds_at(self, at: Mapping[str, Any], action: str | None) -> Estimate:
        """Return `thresholds` at one value of any whole-number state."""
        last = self.inner.thresholds_at(at, action)
        return self._limit(lambda level: _nearest(level.thresholds_at(at, action), last.value))

    def crossings(self, line: Line) -> Crossings:
        """Return the thresholds along a line, compared in the same way."""
        last = self.inner.crossings(line)
        found = self._limit(
            lambda level: _nearest(Estimate(*level.crossings(line)[:2]), last.position)
        )
        return last._replace(error=found.error)

    def derivative_scale(self, at: Points, axis: int, order: int, found: Estimate) -> Any:
        """Return that of `inner`."""
        return self.inner.derivative_scale(at, axis, order, found)

    def decision_scale(self, at: Points, name: str, found: Estimate) -> Any:
        """Return that of `inner`."""
        return self.inner.decision_scale(at, name, found)


def _nearest(edges: Estimate, points: NDArray) -> Estimate:
    if not len(edges):
        return Estimate(points, np.full(len(points), np.inf))
    nearest = np.abs(edges.value - points[:, None]).argmin(axis=1)
    return Estimate(edges.value[nearest], edges.error[nearest])


class _Cutoffs(Refinement[SmallJumps]):
    """Divides the cutoff by 4 or more from level to level."""

    extra_levels = 1

    def __init__(self, goal: Goal, wanted: Ranges, solver: Solver) -> None:
        super().__init__(goal)
        self._wanted, self._solver = wanted, solver
        self._levels: list[Approximation] = []
        self._work, self._last_work, self._obstacle = work_left(), 0.0, ""
        #: The tolerance of a level. It is loosened to what an earlier one could reach.
        self._tol = SHARE_OF_TOLERANCE * self.settings.tol

    def obstacle(self, excess: float, optional: bool) -> str:
        if len(self._levels) >= MOST_LEVELS:
            return WHY
        if len(self._levels) >= 3 and self._last_work > self._work / (10 if optional else 1):
            return self._obstacle or f"{WHY}, and smaller ones would take too long"
        return self._obstacle

    def advance(self) -> SmallJumps | None:
        level = len(self._levels)
        problem = with_cutoff(
            self.problem, self._wanted, Cutoff(share=first_share(self.settings.tol), level=level)
        )
        tol = self._tol if level else min(_FIRST_LEVEL * self.settings.tol, 0.1)
        atol = SHARE_OF_TOLERANCE * self.settings.atol
        settings = dataclasses.replace(self.settings, tol=tol, atol=atol, acceptable=0.0)
        spared, before, reached = _SPARED[min(level, len(_SPARED) - 1)], work_spent(), True
        with limited((1 - spared) * self._work, math.inf), sparing(spared), muted() as messages:
            try:
                found = self._solver(problem, settings)
            except SolveError as failure:
                if not isinstance(failure.partial, Approximation):
                    if level >= 3:
                        raise Exhausted(f"{WHY}, and smaller ones cannot be solved for") from None
                    raise
                found, reached = failure.partial, False
        self._last_work = work_spent() - before
        self._work -= self._last_work
        self._levels.append(found)
        latest = SmallJumps(self.goal, self._levels[-3:])
        with suspended():
            at, sizes = self.binding(latest)
            own = found.read("value", at).error
            if not reached:
                self._tol = max(self._tol, min(float(np.max(own / (sizes + 1e-300))), 0.1))
            if level < 2:
                return None
            if self._tol > SHARE_OF_TOLERANCE * self.settings.tol:
                reachable = self._tol / SHARE_OF_TOLERANCE * sizes + self.settings.atol
                if (latest.value(at).error <= reachable).all():
                    self._obstacle = "finer grids would take too long"
            # Whether the aims are met is judged with the error of the cutoff.
            aims = missed_aims(found) if messages else []
            latest.warnings = [message for message in messages if message not in aims]
        return latest

    def binding(self, found: SmallJumps) -> tuple[Points, NDArray]:
        reported = None if self.settings.window else reported_points(self.problem, "value")
        at = reported or self._across(found.window)
        sizes = np.abs(found.inner.read("value", at).value)
        return at, sizes if reported else np.maximum(sizes, _NEARBY * sizes.max())

    def _across(self, window: Ranges) -> Points:
        process = self.problem.process
        lines: dict[str, NDArray] = {
            n: np.linspace(*window[n], _PROBES[len(process.names)]) for n in process.names
        }
        lines |= {state.name: np.rint(lines[state.name]) for state in process.integers}
        lines |= {"t": np.unique(self.settings.window.get("t", 0.0)) * 1.0}
        lines |= {"regime": np.arange(process.regime_count)}
        points = np.meshgrid(*lines.values(), indexing="ij")
        return {name: x.ravel() for name, x in zip(lines, points, strict=True)}

    def excess(self, found: SmallJumps, lenient: bool) -> float:
        settings, (at, sizes) = self.settings, self.binding(found)
        allowed = settings.atol + settings.tol * sizes
        if self._tol == SHARE_OF_TOLERANCE * settings.tol:
            # A value that the levels accept as about 0 has only an absolute error.
            accepted = np.max([level.read("value", at).error for level in found.cutoffs[1:]], 0)
            allowed = np.maximum(allowed, accepted / SHARE_OF_TOLERANCE)
        shares = found.read("value", at).error / (allowed + 1e-300)
        if isinstance(self.problem.terms.criterion, Average):
            average, own = found.average(), found.inner.average().error / SHARE_OF_TOLERANCE
            allowed = np.maximum(settings.atol + settings.tol * np.abs(average.value), own)
            shares = np.append(shares, average.error / (allowed + 1e-300))
        return float(shares.max())
