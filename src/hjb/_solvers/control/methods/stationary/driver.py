"""Judge the sequence of grids, and start it again on finer ones if nothing seems to end."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._numerics.extrapolation import observed_order
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.one_state.accuracy import UNDERFLOW, Accuracy, read_goal
from hjb._solvers.control.adapt.one_state.layout import Layout
from hjb._solvers.control.adapt.refinement import Refinement, refine
from hjb._solvers.control.adapt.truncation import KeepsGrowing
from hjb._solvers.control.discrete.evaluation import Diverged, Outgrown
from hjb._solvers.control.equation.points import Points, reported_points
from hjb._solvers.control.methods.stationary.approximation import GridApproximation, Located
from hjb._solvers.control.methods.stationary.given_grid import solve_on_given_grid
from hjb._solvers.control.methods.stationary.sequence import GridSequence
from hjb._statements.control import ControlProblem

_FINER_STARTS, _FINER = 3, 4  # after a grid on which nothing ends: how many, and how much finer
_STALLED = 0.7  # the share of its excess that is left after three more grids, if they are in vain
_BETWEEN_PROBES = 0.8  # of the tolerance, at the probes: between them the error may be larger


@np.errstate(all="ignore")  # far tails overflow and underflow; the errors tell if that matters
def solve(goal: Goal) -> GridApproximation:
    """Solve a one-state problem with an infinite horizon."""
    if goal.settings.grid is not None:
        return solve_on_given_grid(goal)
    layout, accuracy = read_goal(goal)
    for _ in range(_FINER_STARTS):
        try:
            return refine(_Grids(goal, layout, accuracy))
        except Outgrown:
            # Coarse cells can hide a way of ending, so only a fine grid shows that there is none.
            layout.fineness *= _FINER
    raise _outgrown(goal.problem)


def _outgrown(problem: ControlProblem) -> SolveError:
    state = problem.process.states[0]
    if problem.terms.of_role("tangent"):
        return SolveError(
            "No finite value was found: from its start, the iteration grows without bound. If the "
            "equation has a stable solution, give a solver.guess that is nearer to it."
        )
    # What happens at a cut, or at an end that is never reached, shows nothing of the process.
    closed = math.isfinite(state.hi - state.lo) and state.lower.data and state.upper.data
    if problem.terms.controls or problem.terms.action_names or not closed:
        return Diverged()
    return SolveError(
        "The value is infinite: the negative discount outweighs the chance of an end, so payoffs "
        "have no expectation. Raise the discount."
    )


class _Grids(Refinement[GridApproximation]):
    control_margin = 0.25

    def __init__(self, goal: Goal, layout: Layout, accuracy: Accuracy) -> None:
        super().__init__(goal)
        self._layout, self._accuracy, (self._name,) = layout, accuracy, goal.problem.process.names
        self._sequence = GridSequence(layout, accuracy, goal.penalty)
        self._excesses: list[float] = []  # since the sequence last started again

    def obstacle(self, excess: float, optional: bool) -> str:
        _refuse_if_growing(self._sequence)
        stalled = len(self._excesses) > 4 and excess > _STALLED * self._excesses[-4]
        return "no finer grid is worth trying" * (stalled or not self._sequence.can_refine())

    def advance(self) -> GridApproximation | None:
        sequence = self._sequence
        sequence.refine()
        if len(sequence.fields) < 3:
            self._excesses = []
            return None
        features = [Located(track.found[-1], *track.estimate()) for track in sequence.tracks]
        return GridApproximation(
            self.goal, sequence.fields, features, sequence.effort, self._layout, sequence.cut
        )

    def probes(self, found: GridApproximation) -> Points:
        x, regimes = self._accuracy.probes(self._layout), np.arange(len(found.finest.v))
        at = {self._name: np.tile(x, len(regimes)), "regime": np.repeat(regimes, len(x))}
        return {**at, "t": np.zeros(len(x) * len(regimes))}

    def binding(self, found: GridApproximation) -> tuple[Points, NDArray]:
        reported = None if self.settings.window else reported_points(self.problem, "value")
        at = reported or self.probes(found)
        sizes = self._accuracy.scale(found.finest, self._layout, at[self._name])
        return at, sizes[at["regime"], np.arange(len(at["regime"]))]

    def excess(self, found: GridApproximation, lenient: bool) -> float:
        layout, accuracy, last = self._layout, self._accuracy, found.finest
        if len(self._sequence.fields) < 3:
            return math.inf  # the sequence has started again, because `found` was flawed
        x, error = accuracy.probes(layout), found.value(self.probes(found)).error
        excess, reported = 0.0, reported_points(self.problem, "value")
        if reported is None or self.settings.window:
            allowed = accuracy.allowed(last, layout, x, 1.0 if lenient else 0.1)
            excess = float((error / allowed.ravel()).max()) / _BETWEEN_PROBES
        if reported is not None:
            value = found.value(reported)
            nearby = accuracy.allowed(last, layout, reported[self._name], 1.0 if lenient else 1e-2)
            nearby, size = nearby[reported["regime"], np.arange(len(value))], np.abs(value.value)
            strict = accuracy.atol + accuracy.tol * (size - value.error) + UNDERFLOW
            allowed = np.where(lenient | (size <= 2 * value.error), nearby, strict)
            excess = max(excess, float((value.error / allowed).max()))
        if lenient:
            found.warnings.append(
                "The value is nearly 0 somewhere. There the tolerance is relative to values nearby."
            )
        else:
            self._excesses.append(excess)
            self._record(found, x, error)
        return excess

    def _record(self, found: GridApproximation, x: NDArray, error: NDArray) -> None:
        """Give the finest level its error at the probes `x`, and its order."""
        fields, levels = self._sequence.fields, self._sequence.levels
        scale = self._accuracy.scale(found.finest, self._layout, x).ravel() + 1e-300
        order = observed_order(np.array([field.values(x).ravel() for field in fields[-3:]]), scale)
        worst = float((error / scale).max())
        levels[-1] = dataclasses.replace(levels[-1], error=worst, order=order)
        found.levels = list(levels)


def _refuse_if_growing(sequence: GridSequence) -> None:
    """Refuse values whose changes from grid to grid do not shrink."""
    if len(sequence.fields) >= 6:
        x = sequence.accuracy.probes(sequence.layout)
        values = np.array([field.values(x, 1).ravel() for field in sequence.fields[-5:]])
        steps = np.abs(np.diff(values, axis=0))
        growing = (steps[1:] > 0.97 * steps[:-1]).all(axis=0) & (
            steps[-1] > 0.03 * np.abs(values[-1])
        )
        if (growing & (np.diff(np.abs(values), axis=0) > 0).all(axis=0)).mean() > 0.5:
            raise KeepsGrowing(
                "No finite value was found: it keeps growing as the grid is refined. Look for an "
                "action that can be repeated at a profit, or a payoff that cannot be integrated."
            )
