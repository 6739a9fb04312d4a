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
        chosen = {d.name: policy.decisions[d.name].reshape(shape) for d in decisions}
        for decision in decisions:
            if not decision.discrete and any(bound.uses for bound in decision.values):
                # Interpolation keeps a decision within fixed bounds, but not within moving ones.
                lo, hi = (bound.evaluate(values) for bound in decision.values)
                chosen[decision.name] = np.clip(chosen[decision.name], lo, hi)
        return chosen

    def controls(self, values: Values) -> Values:
        """Return the value of each control."""
        return self._decide(self._terms.controls, values)

    def action(self, values: Values) -> NDArray:
        """Return the action at each point."""
        policy, shape = self._ask(values)
        return policy.action.reshape(shape)

    def choices(self, move: Move, values: Values) -> Values:
        """Return the ``choose`` variables of an impulse."""
        return self._decide(move.choose, values) if move.choose else {}
