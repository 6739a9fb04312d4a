"""The policy of a solution, as the simulator asks for it."""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._statements.control_terms import Decision, Move
from hjb._studies.simulate.experiment import Values
from hjb._studies.simulate.own_policy import shape_of


class ComputedPolicy:
    """Reads decisions from a `ControlSolution`. Its values are never looked at."""

    computed = True

    def __init__(self, solution: Any) -> None:
        process, self._terms = solution.problem.process, solution.problem.terms
        self._solution, self._names = solution, (*process.names, "t", "regime")
        self.acts = bool(self._terms.action_names)
        self.timed = bool(np.isfinite(self._terms.horizon))
        self.steady = not (self.timed and self._terms.controls)
        self.landmarks: NDArray = np.empty(0)
        self._tables: list[Values] = []
        self._nodes: NDArray = solution.grid[process.names[0]]
        plain = not any(control.discrete for control in self._terms.controls)
        if plain and len(process.states) == 1 and not self.timed:
            # Controls are wanted twice a step, and the solution's own look-up is far slower.
            at = {process.names[0]: self._nodes, "t": 0.0}
            regimes = range(process.regime_count)
            self._tables = [self._ask({**at, "regime": j})[0].decisions for j in regimes]
        if self.acts and len(process.states) == 1 and not self.timed:
            # Without them a very narrow band might be missed, which the comparison would show.
            with contextlib.suppress(SolveError):
                found = [solution.thresholds(regime=name) for name in process.regimes or (None,)]
                self.landmarks = np.concatenate([thresholds.value for thresholds in found])

    def _ask(self, values: Values) -> tuple[Any, tuple[int, ...]]:
        shape = shape_of(values)
        points = {name: np.broadcast_to(values[name], shape).ravel() for name in self._names}
        return self._solution._policy(points), shape

    def _decide(self, decisions: tuple[Decision, ...], values: Values) -> Values:
        policy, shape = self._ask(values)
        return {
            d.name: _allowed(d, policy.decisions[d.name].reshape(shape), values) for d in decisions
        }

    def _look_up(self, name: str, values: Values) -> NDArray:
        x = values[self._names[0]]
        found = np.asarray(np.interp(x, self._nodes, self._tables[0][name]))
        for j, table in enumerate(self._tables[1:], 1):
            found = np.where(values["regime"] == j, np.interp(x, self._nodes, table[name]), found)
        return found

    def controls(self, values: Values) -> Values:
        """Return the value of each control."""
        controls = self._terms.controls
        if not self._tables:
            return self._decide(controls, values)
        return {c.name: _allowed(c, self._look_up(c.name, values), values) for c in controls}

    def action(self, values: Values) -> NDArray:
        """Return the action at each point."""
        policy, shape = self._ask(values)
        return policy.action.reshape(shape)

    def choices(self, move: Move, values: Values) -> Values:
        """Return the ``choose`` variables of an impulse."""
        return self._decide(move.choose, values) if move.choose else {}


def _allowed(decision: Decision, chosen: NDArray, values: Values) -> NDArray:
    """Interpolation keeps a decision within fixed bounds, but not within moving ones."""
    if decision.discrete or not any(bound.uses for bound in decision.values):
        return chosen
    lo, hi = (bound.evaluate(values) for bound in decision.values)
    return np.clip(chosen, lo, hi)
