"""What one party pays of a total S: a rising, piecewise linear function g(S).

Such a function is a sum of stop losses above some amount and of shortfalls below it, and its square
is one of their second moments. So every figure follows from the total's partial moments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._laws import Windows
from hjb._results import Estimate

EPS = float(np.finfo(float).eps)


class Payout:
    """The function that is 0 at 0, and has each of `slopes` from the same entry of `knots` on.

    Its figures are read on lattices of so many `nodes`. One that diverges is infinite.
    """

    def __init__(self, windows: Windows, knots: Sequence[float], slopes: Sequence[float]) -> None:
        self.windows = windows
        used = np.less(knots, [*knots[1:], math.inf])
        starts, rates = np.array(knots)[used], np.array(slopes, dtype=float)[used]
        turns = np.diff(rates, prepend=math.nan) != 0
        self._knots, self._slopes = starts[turns], rates[turns]
        self._levels = np.append(0.0, np.cumsum(self._slopes[:-1] * np.diff(self._knots)))

    def __call__(self, total: NDArray | float) -> NDArray:
        """Return what is paid of these totals."""
        k = np.maximum(self._knots.searchsorted(total, side="right") - 1, 0)
        rise = np.where(self._slopes[k] > 0, np.maximum(total - self._knots[k], 0.0), 0.0)
        return self._levels[k] + self._slopes[k] * rise

    def _inverse(self, x: NDArray) -> NDArray:
        """Return the greatest total of which at most x is paid, for x of 0 or more."""
        k = self._levels.searchsorted(x, side="right") - 1
        beyond = self._knots[k] + (x - self._levels[k]) / self._slopes[k]
        return np.where(self._slopes[k] > 0, beyond, math.inf)

    def sf(self, x: NDArray, nodes: int) -> Estimate:
        """Return P(g(S) > x)."""
        # An atom that x misses only by the rounding of the inverse is reached.
        rounded = self._slopes.size > 1 or self._slopes[0] != 1
        totals = self._inverse(np.maximum(x, 0.0) * (1 + 4 * EPS * rounded))
        return Estimate(*self.windows.partial(np.where(x < 0, x, totals), 0, True, nodes))

    def stop_loss(self, x: NDArray, nodes: int) -> Estimate:
        """Return E[max(g(S) - x, 0)]."""
        if self._slopes[-1] and self.windows.total.diverges(1):
            return Estimate(np.where(x < math.inf, math.inf, 0.0))
        start = self._inverse(np.maximum(x, 0.0))
        value, error = np.maximum(-x, 0.0), np.zeros(x.size)
        ends = np.append(self._knots[1:], math.inf)
        for knot, end, slope in zip(self._knots, ends, self._slopes, strict=True):
            if slope and (k := np.flatnonzero(start < end)).size:
                layer = self._layer(np.maximum(start[k], knot), end, nodes)
                value[k] += slope * layer.value
                error[k] += slope * layer.error
        return Estimate(value, error + 2 * EPS * value)

    def _layer(self, starts: NDArray, end: float, nodes: int) -> Estimate:
        """Return the expected part of the total between each of `starts` and `end`."""
        if math.isinf(end):
            return Estimate(*self.windows.partial(starts, 1, True, nodes))
        # Where the layer is mostly used up, the stop losses at its ends would cancel.
        upper = self.windows.total.mean()[0] < end
        values, errors = self.windows.partial(np.append(starts, end), 1, upper, nodes)
        layer = values[:-1] - values[-1] + (0.0 if upper else end - starts)
        error = errors[:-1] + errors[-1] + 2 * EPS * (values.max() + end * (not upper))
        return Estimate(np.clip(layer, 0.0, end - starts), error)

    def mean(self, nodes: int) -> Estimate:
        """Return E[g(S)]."""
        return self.stop_loss(np.zeros(1), nodes)

    def std(self, nodes: int) -> Estimate:
        """Return the standard deviation."""
        if not self._slopes.any():
            return Estimate([0.0])
        if self._slopes[-1] and self.windows.total.diverges(2):
            return Estimate([math.inf])
        if self._slopes.size == 1:
            variance, error = self._slopes[0] ** 2 * np.array(self.windows.total.variance())
        else:
            variance, error = self._variance(nodes)
        value = math.sqrt(variance := max(variance, 0.0))
        low, high = math.sqrt(max(variance - error, 0.0)), math.sqrt(variance + error)
        return Estimate([value], [max(high - value, value - low) + 2 * EPS * value])

    def _variance(self, nodes: int) -> tuple[float, float]:
        """Take moments about a usual total, so that the square of the mean cancels nothing."""
        last = math.inf if self._slopes[-1] else self._knots[-1]
        usual = last if self.windows.total.diverges(2) else self.windows.total.mean()[0]
        centre = min(max(usual, self._knots[self._slopes > 0][0]), last)
        sums = np.zeros((2, 2))  # the first two moments, and their errors
        for upper, sign in ((True, 1), (False, -1)):
            knots = self._knots[sign * self._knots > sign * centre][::sign]
            knots = np.append(centre, knots)
            pieces = self._knots.searchsorted(knots, side="right" if upper else "left") - 1
            slopes = np.where(pieces < 0, 0.0, self._slopes[pieces])
            turns, rises = np.diff(slopes, prepend=0.0), np.abs(self(knots) - self(centre))
            terms = (
                (0, 1, sign * turns),
                (1, 1, 2 * rises * turns),
                (1, 2, np.diff(slopes**2, prepend=0.0)),
            )
            for row, order, factors in terms:
                k = np.flatnonzero(factors)
                values, errors = self.windows.partial(knots[k], order, upper, nodes)
                sums[row] += factors[k] @ values, np.abs(factors[k]) @ (errors + 4 * EPS * values)
        (first, first_error), (second, second_error) = sums
        return second - first**2, second_error + first_error * (2 * abs(first) + first_error)

    def var(self, tail: NDArray, nodes: int) -> Estimate:
        """Return the least x with P(g(S) > x) <= `tail`."""
        if not self._slopes.any():
            return Estimate(np.zeros(tail.size))
        total, error = np.array([self.windows.quantile(float(p), nodes) for p in tail]).T
        # An atom within rounding of a knot is at it, as when the claims just use up a deductible.
        for knot in self._knots:
            at_knot = np.abs(total - knot) + error <= 8 * EPS * knot
            total[at_knot], error[at_knot] = knot, 0.0
        low, value, high = self(total - error), self(total), self(total + error)
        return Estimate(value, np.maximum(high - value, value - low) + 2 * EPS * value)

    def tvar(self, tail: NDArray, nodes: int) -> Estimate:
        """Return the mean over the worst `tail`: the least of x + E[max(g(S) - x, 0)] / tail."""
        if self._slopes[-1] and self.windows.total.diverges(1):
            return Estimate(np.full(tail.size, math.inf))
        at = self.var(tail, nodes)
        excess = self.stop_loss(at.value, nodes)
        # That function is convex, and nearly flat across the error of its minimiser.
        around = at.value + np.outer([-1, 1], at.error)
        ends = self.sf(np.where(around > 1e-280, around, 0.0).ravel(), nodes)
        slopes = np.abs(ends.value / np.tile(tail, 2) - 1) + ends.error / np.tile(tail, 2)
        value = at.value + excess.value / tail
        error = at.error * slopes.reshape(2, -1).max(axis=0) + excess.error / tail
        return Estimate(value, error + 2 * EPS * value)
