"""The answer to the user's problem, read from that to the solver's restatement of it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import suspended
from hjb._expressions import Node, derivative
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Adjusted, Approximation, Parts, Policy
from hjb._solvers.control.equation.points import Points, read_points
from hjb._statements.control import ControlProblem


class Restated(Adjusted):
    """Multiplies values by the restatement's weight, and turns its shares into `amounts`.

    No value's error is less than what paths beyond the cuts may be worth, which is `unseen`.
    """

    def __init__(
        self,
        problem: ControlProblem,
        inner: Approximation,
        amounts: Mapping[str, Node],
        unseen: float,
    ) -> None:
        super().__init__(dataclasses.replace(inner.goal, problem=problem), inner)
        self._amounts, self._unseen = amounts, unseen

    def widened(self, at: Points) -> "Restated":
        """Solve the restatement again."""
        return Restated(self.problem, self.inner.widened(at), self._amounts, self._unseen)

    def judge_unseen(self, point: Mapping[str, float], cause: str) -> None:
        """Raise or warn if paths beyond the cuts make the value at `point` miss its tolerance."""
        if self._unseen:
            at = read_points(self.problem, point)[0]
            with suspended():
                found, source = self.inner.read("value", at), self.covering(at)
            size = np.abs(found.value)
            allowed = np.maximum(self.settings.atol + self.settings.tol * size, found.error)
            if self._unseen > allowed.max():
                source.fall_short(cause, at, size)

    def _weight(self, at: Points, axis: int = 0, order: int = 0) -> Any:
        weight = self.inner.problem.process.weight
        if weight is None:
            return float(order == 0)
        for _ in range(order):
            weight = derivative(weight, self.problem.process.names[axis])
        with np.errstate(all="ignore"):
            return weight.evaluate(at)

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        found, weight = self.inner.read("value", at), self._weight(at)
        return Estimate(weight * found.value, np.maximum(weight * found.error, self._unseen))

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        weight = self._weight(at)
        parts = {name: weight * part for name, part in self.inner.error_parts(at).items()}
        beyond = np.maximum(self._unseen - weight * self.inner.read("value", at).error, 0.0)
        return {**parts, "truncation": parts.get("truncation", 0.0) + beyond}

    def rough_value(self, at: Points) -> NDArray:
        """Return the value without errors."""
        return self._weight(at) * self.inner.rough_value(at)

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the weight times the inner value."""
        value, error = np.zeros((2, len(at["t"])))
        for k in range(order + 1):  # Leibniz's rule
            factor = self._weight(at, axis, order - k) * (2 if 0 < k < order else 1)
            if np.any(factor):
                part = self.inner.read("derivative", at, axis, k) if k else self.inner.value(at)
                value, error = value + factor * part.value, error + np.abs(factor) * part.error
        return Estimate(value, error)

    @np.errstate(all="ignore")
    def mixed(self, at: Points, first: int, second: int) -> Estimate:
        """Return a mixed derivative of the weight times the inner value."""
        inner, weight = self.inner, self.inner.problem.process.weight
        parts = [(self._weight(at), inner.mixed(at, first, second))]
        if weight is not None:
            names = self.problem.process.names
            both = derivative(derivative(weight, names[first]), names[second])
            parts.append((both.evaluate(at), inner.value(at)))
            for one, other in ((first, second), (second, first)):
                parts.append((self._weight(at, one, 1), inner.derivative(at, other, 1)))
        value = sum(factor * part.value for factor, part in parts)
        return Estimate(value, sum(np.abs(factor) * part.error for factor, part in parts))

    @np.errstate(all="ignore")
    def decision(self, at: Points, name: str) -> Estimate:
        """Return a decision as the user stated it."""
        if name not in self._amounts:
            return self.inner.read("decision", at, name)
        tree = self._amounts[name]
        found = {own: self.inner.decision(at, own) for own in tree.names - at.keys()}
        value = tree.evaluate({**at, **{own: e.value for own, e in found.items()}})
        box = {own: (e.value - e.error, e.value + e.error) for own, e in found.items()}
        lo, hi = tree.bound({**at, **box})
        return Estimate(value, np.fmin(np.maximum(hi - value, value - lo), np.inf))

    @np.errstate(all="ignore")
    def policy(self, at: Points) -> Policy:
        """Return the policy, in amounts."""
        action, shares = self.inner.policy(at)
        amounts = {name: tree.evaluate({**at, **shares}) for name, tree in self._amounts.items()}
        return Policy(action, {**shares, **amounts})
