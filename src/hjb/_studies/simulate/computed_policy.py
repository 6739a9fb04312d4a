"""The policy of a solution, as the simulator asks for it."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._statements.control_terms import Decision, Move
from hjb._statements.dates import USED, is_open
from hjb._statements.own_policy import (
    CONTINUE,
    NoPolicy,
    OwnPolicy,
    Values,
    opposing_names,
    shape_of,
)


class ComputedPolicy(NoPolicy):
    """Reads decisions from a `ControlSolution`, and its values only if a coefficient uses them."""

    computed = True

    def __init__(self, solution: Any) -> None:
        super().__init__()
        process, self._terms = solution.problem.process, solution.problem.terms
        self._names = (*process.names, "t", "regime")
        self.acts = None in self._terms.action_times
        self.timed = bool(np.isfinite(self._terms.horizon))
        self.steady = not (self.timed and self._terms.controls)
        self._tables: list[Values] = []
        self._read = solution._policy
        self.nodes = self._nodes = solution.grid[process.names[0]]
        regimes = range(process.regime_count)
        plain = not any(control.discrete for control in self._terms.controls)
        if plain and len(process.states) == 1 and not (self.timed or process.integers):
            # Controls are wanted twice a step, and the solution's own look-up is far slower.
            at = {process.names[0]: self._nodes, "t": 0.0}
            self._tables = [self._ask({**at, "regime": j})[0].decisions for j in regimes]
        if self.acts and len(process.states) == 1 and not (self.timed or process.integers):
            # Without them a very narrow band might be missed, which the comparison would show.
            with contextlib.suppress(SolveError):
                found = [solution.thresholds(regime=name) for name in process.regimes or (None,)]
                at_thresholds = np.concatenate([thresholds.value for thresholds in found])
                size = np.maximum(np.ptp(self._nodes), np.abs(at_thresholds))
                aside = 1e-9 * size * np.array([[-1], [0], [1]])
                self.nodes = np.union1d(self._nodes, at_thresholds + aside)
                point = {process.names[0]: self._nodes[0], "t": 0.0}
                if any(solution._further({**point, "regime": j}) for j in regimes):
                    self._read = solution._policy_anywhere

    def _ask(self, values: Values) -> tuple[Any, tuple[int, ...]]:
        shape = shape_of(values)
        names = (*self._names, *values.keys() & {USED})
        points = {name: np.broadcast_to(values[name], shape).ravel() for name in names}
        return self._read(points), shape

    def _decide(self, decisions: tuple[Decision, ...], values: Values) -> Values:
        policy, shape = self._ask(values)
        return _allowed(decisions, lambda name: policy.decisions[name].reshape(shape), values)

    def _look_up(self, name: str, values: Values) -> NDArray:
        x = values[self._names[0]]
        found = np.asarray(np.interp(x, self._nodes, self._tables[0][name]))
        for j, table in enumerate(self._tables[1:], 1):
            found = np.where(values["regime"] == j, np.interp(x, self._nodes, table[name]), found)
        return found

    def controls(self, values: Values, checked: bool = True) -> Values:
        """Return the value of each control."""
        controls = self._terms.controls
        if not self._tables:
            return self._decide(controls, values)
        return _allowed(controls, lambda name: self._look_up(name, values), values)

    def action(self, values: Values) -> NDArray:
        """Return the action at each point."""
        policy, shape = self._ask(values)
        action = policy.action.reshape(shape)
        for index, times in enumerate(self._terms.action_times):
            if times is not None:
                action = np.where(
                    (action != index) | is_open(times, index, values), action, CONTINUE
                )
        return action

    def choices(self, move: Move, values: Values, checked: bool = True) -> Values:
        """Return the ``choose`` variables of an impulse."""
        return self._decide(move.choose, values) if move.choose else {}


class AgainstComputed(OwnPolicy):
    """The user's own rules, against the policy that a solution gives the opponent."""

    def __init__(self, solution: Any, rules: Mapping[str, Any]) -> None:
        terms = solution.problem.terms
        self._theirs, self._computed = terms.of_role("opponent"), ComputedPolicy(solution)
        super().__init__(solution.problem, rules, opposing_names(terms))
        self._stop = None if terms.opponent_stop is None else max(terms.stops)
        self.nodes = self._computed.nodes
        self.steady &= self._computed.steady
        if self._stop is not None:
            self.acts = self.computed = True
            self.timed |= self._computed.timed

    def controls(self, values: Values, checked: bool = True) -> Values:
        """Return our controls by the rules, and the opponent's from the solution."""
        ours = super().controls(values, checked)
        if not self._theirs:
            return ours
        theirs = self._computed.controls(values).__getitem__
        return {**ours, **_allowed(self._theirs, theirs, {**values, **ours})}

    def action(self, values: Values) -> NDArray:
        """Return our action, or where we have none the opponent's stopping."""
        ours = super().action(values)
        if self._stop is None:
            return ours
        stops = (ours == CONTINUE) & (self._computed.action(values) == self._stop)
        return np.where(stops, self._stop, ours)


def _allowed(
    decisions: tuple[Decision, ...], read: Callable[[str], NDArray], values: Values
) -> Values:
    """Interpolation keeps a decision within fixed bounds, but not within moving ones."""
    chosen: dict[str, NDArray] = {}
    for decision in decisions:
        found = read(decision.name)
        if not decision.discrete and any(bound.uses for bound in decision.values):
            lo, hi = (bound.evaluate({**values, **chosen}) for bound in decision.values)
            found = np.clip(found, lo, hi)
        chosen[decision.name] = found
    return chosen
