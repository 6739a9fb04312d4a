"""The solution of the user's problem, read from that of the solver's restatement of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import suspended
from hjb._expressions import Node, derivative
from hjb._results import Estimate
from hjb._solvers.control.solution import ControlSolution, Points, Policy, read_points
from hjb._statements.control import ControlProblem


class RestatedSolution(ControlSolution):
    """Multiplies values by the restatement's weight, and turns its shares into `amounts`.

    No value's error is less than what jumps beyond the cuts may be worth, which is `unseen`.
    """

    def __init__(
        self,
        problem: ControlProblem,
        inner: ControlSolution,
        amounts: Mapping[str, Node],
        unseen: float,
    ) -> None:
        super().__init__(problem, inner.settings, inner.method)
        self._inner, self._amounts, self._unseen = inner, amounts, unseen
        self.window, self.grid, self.levels, self.notes = (
            inner.window,
            inner.grid,
            inner.levels,
            inner.notes,
        )

    def __getattr__(self, name: str) -> Any:
        if name == "monotone":
            return self._inner.monotone  # type: ignore[attr-defined]
        raise AttributeError(name)

    def _judge_unseen(self, point: Mapping[str, float]) -> None:
        """Raise or warn if jumps beyond the cuts make the value at `point` miss its tolerance."""
        if self._unseen:
            at = read_points(self.problem, point)[0]
            with suspended():
                found = self._inner._value(at)
            size = np.abs(found.value)
            allowed = np.maximum(self.settings.atol + self.settings.tol * size, found.error)
            if self._unseen > allowed.max():
                self._fall_short("the tail of the jumps reaches beyond any grid", at, size)

    def _weight(self, at: Points, axis: int = 0, order: int = 0) -> Any:
        weight = self._inner.problem.process.weight
        if weight is None:
            return float(order == 0)
        for _ in range(order):
            weight = derivative(weight, self.problem.process.names[axis])
        with np.errstate(all="ignore"):
            return weight.evaluate(at)

    def _value(self, at: Points) -> Estimate:
        found, weight = self._inner._value(at), self._weight(at)
        return Estimate(weight * found.value, np.maximum(weight * found.error, self._unseen))

    def _sketch(self, at: Points) -> NDArray:
        return self._weight(at) * self._inner._sketch(at)  # type: ignore[attr-defined]

    def _derivative(self, at: Points, axis: int, order: int) -> Estimate:
        value, error = np.zeros((2, len(at["t"])))
        for k in range(order + 1):  # Leibniz's rule
            factor = self._weight(at, axis, order - k) * (2 if 0 < k < order else 1)
            if np.any(factor):
                part = self._inner._derivative(at, axis, k) if k else self._inner._value(at)
                value, error = value + factor * part.value, error + np.abs(factor) * part.error
        return Estimate(value, error)

    @np.errstate(all="ignore")
    def _decision(self, name: str, at: Points) -> Estimate:
        if name not in self._amounts:
            return self._inner._decision(name, at)
        tree = self._amounts[name]
        found = {own: self._inner._decision(own, at) for own in tree.names - at.keys()}
        value = tree.evaluate({**at, **{own: e.value for own, e in found.items()}})
        box = {own: (e.value - e.error, e.value + e.error) for own, e in found.items()}
        lo, hi = tree.bound({**at, **box})
        return Estimate(value, np.fmin(np.maximum(hi - value, value - lo), np.inf))

    def _thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        return self._inner._thresholds(regime, t, action)

    @np.errstate(all="ignore")
    def _policy(self, at: Points) -> Policy:
        action, shares = self._inner._policy(at)
        amounts = {name: tree.evaluate({**at, **shares}) for name, tree in self._amounts.items()}
        return Policy(action, {**shares, **amounts})

    def _residual(self, at: Points) -> NDArray:
        return self._inner._residual(at)
