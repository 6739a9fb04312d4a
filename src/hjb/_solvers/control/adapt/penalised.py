"""The penalty method with a given factor, and the error that the factor causes.

The finest grid of the converged answer is solved under the penalty and without it. Their difference
is free of the grid's error to leading order, so the answer plus that difference is the penalised
value, and the answer's error plus its size covers the distance to the true one.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hjb._errors import warn
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Adjusted, Approximation, Parts, Policy
from hjb._solvers.control.discrete.field import Field
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.equation.points import Points


class Penalised(Adjusted):
    """The answer `inner`, moved by what a penalty of this `factor` does to its finest grid."""

    def __init__(self, inner: Approximation, factor: float) -> None:
        super().__init__(inner.goal, inner)
        self._factor, self._exact = factor, inner.repeated(None)
        self._soft = inner.repeated(Penalty(factor)) if math.isfinite(factor) else self._exact
        self.levels = [*inner.levels, self._soft.level]

    def judge(self) -> None:
        """Raise if the penalty misses a tolerance that was demanded, or warn if it was an aim."""
        if self.inner.binding is None:
            return  # refinement has fallen short already
        settings, (at, sizes) = self.settings, self.inner.binding
        loss = self.error_parts(at)["penalty"]
        error = self.inner.value(at).error
        if (error + loss > np.maximum(settings.atol + settings.tol * sizes, 2 * error)).any():
            why = f"a penalty of {self._factor:g} changes the value by up to {loss.max():.1e}"
            if not settings.acceptable:
                self.fall_short(f"{why}, which a larger solver.penalty would lower", at, sizes)
            warn(f"The default tolerance is missed, since {why}. The stated errors hold.")

    def _moved(self, found: Estimate, measure: Callable[[Field], NDArray]) -> Estimate:
        change = measure(self._soft) - measure(self._exact)
        return Estimate(found.value + change, found.error + np.abs(change))

    def widened(self, at: Points) -> "Penalised":
        """Solve again, with and without the penalty."""
        return Penalised(self.inner.widened(at), self._factor)

    def value(self, at: Points) -> Estimate:
        """Return the penalised value."""
        sign = self.problem.terms.sign
        return self._moved(self.inner.read("value", at), lambda field: sign * field.value(at))

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        loss = np.abs(self._soft.value(at) - self._exact.value(at))
        return {**self.inner.error_parts(at), "penalty": loss}

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the penalised value."""
        orders, sign = [order * (k == axis) for k in range(len(self.grid))], self.problem.terms.sign
        found = self.inner.read("derivative", at, axis, order)
        return self._moved(found, lambda field: sign * field.value(at, orders))

    def decision(self, at: Points, name: str) -> Estimate:
        """Return the best decision for the penalised value."""
        degree = int(not self.problem.terms.decision(name).discrete)
        found = self.inner.read("decision", at, name)
        return self._moved(found, lambda field: field.decision(name, at, degree))

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return the thresholds, each moved as the nearest edge of a region is on the grid."""

        def nearest(field: Field) -> NDArray:
            edges = field.edges(regime, t)[0]
            if not len(edges):
                return found.value
            return edges[np.abs(edges - found.value[:, None]).argmin(axis=1)]

        found = self.inner.thresholds(regime, t, action)
        return self._moved(found, nearest)

    def policy(self, at: Points) -> Policy:
        """Return the policy that acts at once wherever the penalised one acts at its rate."""
        return Policy(self._soft.action(at) - 1, self.inner.policy(at).decisions)
