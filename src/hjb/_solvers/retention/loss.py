"""Quantiles and layers of the loss, with their errors."""

from __future__ import annotations

import numpy as np

from hjb._caching import cached
from hjb._laws import (
    Discrete,
    Law,
    lost_tail,
    moment_error,
    stop_loss_error,
    tail_floor,
    typical_size,
)
from hjb._solvers.retention.amounts import EPS, Amount, Array

# A computed law keeps relative accuracy in its tail: below this share of the positive losses, its
# error shrinks with the level.
_FAR = 1e-4
_FINEST = 1e-90  # of a typical loss: below this, a table has the right mass but not its shape
LEAST_LEVEL = 1e-170
"""The probability down to which the tables of laws are accurate."""


class Loss:
    """A law, with bounds on the errors of what is computed from it."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self.discrete = not law._continuous
        self._far = _FAR * float(law.sf(0.0)) if law.error else _FAR
        self.rounding = 4 * EPS if isinstance(law, Discrete) else 3e-14
        if self.discrete and not isinstance(law, Discrete):
            # A transform's rounding grows with the number of claims, which the spread betrays.
            square = law.mean() ** 2
            self.rounding += 16 * EPS * square / (law.moment(2) - square + 1e-6 * square + 1e-300)

    def uncertainty(self, level: Array | float, x: Array | float) -> Array:
        """Return the error of the survival function at x, where it has this level."""
        if not self.law.error:
            return self.rounding * np.asarray(level)
        # The transforms behind a computed law leave absolute noise, until its asymptote takes over.
        noise = self._noise[0] * (np.asarray(level) > 1e-5 * self._far)
        return (
            self.rounding * level
            + self.law.error_above(x) * np.minimum(1, level / self._far)
            + noise
        )

    def exceeded(self, level: float, spread: float = 0.0) -> tuple[Amount, Amount]:
        """Return the least and the greatest x at which the survival function has this level.

        They differ where it is flat, as between atoms. `spread` is the level's own error.
        """
        before = 0.99 * self.law.isf(level) if self.law.error else 0.0
        uncertainty = float(self.uncertainty(level, before)) + spread + 32 * EPS * level
        if level < 1e-13 and not self.law._closed_form:  # it may be past the end of a list or table
            uncertainty += max(tail_floor(self.law), LEAST_LEVEL * (not self.discrete))
        steps = np.array([1e3, 1, 0, -1, -1e3])
        outer_low, low, middle, high, outer_high = self.law.isf(
            np.clip(level + uncertainty * steps, 0, 1)
        )
        if not self.discrete and 0 < high < (finest := _FINEST * self.scale):
            return (Amount(middle, finest),) * 2
        if low == high:
            return (Amount(middle, 2 * EPS * middle if np.isfinite(middle) else 0.0),) * 2
        # Across a gap in the law the quantile jumps, however small the change of level.
        if outer_high - outer_low < 1.5 * (high - low) < np.inf and self.law.error < 1e-12:
            return (
                Amount(low, (low - outer_low) / 100 + 2 * EPS * low),
                Amount(high, (outer_high - high) / 100 + 2 * EPS * high),
            )
        error = max(high - middle, middle - low) + 4 * EPS * middle
        return (Amount(middle, error if np.isfinite(middle) else 0.0),) * 2

    def quantile(self, p: float) -> Amount:
        """Return the least x at which the distribution function reaches p."""
        value = float(self.law.quantile(p))
        if p == 1:
            return Amount(value)
        # 1 - p is known only to the rounding of p.
        return Amount(value, self.exceeded(1 - p, EPS)[0].error)

    def probability(self, x: Amount) -> Amount:
        """Return P(X <= x); an atom within rounding of x counts as reached."""
        slack = np.where(np.isfinite(x.value), x.error, 0.0)
        low, value, high = (self.law.cdf(x.value + k * slack) for k in (-1, 0, 1))
        points = np.asarray(x.value)
        atoms, weights = self.law.atoms
        tied, own = np.zeros(()), self.law.error_above(points - slack)
        if len(atoms):
            near = np.minimum(np.searchsorted(atoms, points - slack), len(atoms) - 1)
            hit = (abs(atoms[near] - points) <= slack) & (slack <= 1e-11 * atoms[near])
            value, tied = np.where(hit, high, value), np.where(hit, weights[near], 0.0)
        return Amount(value, np.maximum(high - low - tied, 0) + self.rounding * value + own)

    def above(self, x: Array) -> Amount:
        """Return the expected loss above x."""
        value = self.law.stop_loss(x)
        lost = np.where(np.isfinite(x), self._lost_mean + stop_loss_error(self.law, x), 0.0)
        if not self.discrete:  # a table is made at amounts that were rounded
            lost += np.where(np.isfinite(x), 4 * EPS * x * self.law.sf(x), 0.0)
        return Amount(value, self.rounding * value + self._law_error(x, np.inf) + lost)

    def below(self, x: Array) -> Amount:
        """Return the expected loss capped at x."""
        law = self.law
        value, error = law.limited_mean(x), self._law_error(0.0, x)
        if law.error and np.isfinite(mean := law.mean()):
            # A total's mean is known far better than its table, so counting from the top may win.
            rest = Amount(mean, (self.rounding + 100 * moment_error(law)) * mean) - self.above(x)
            error = np.minimum(error, rest.error + abs(rest.value - value))
        lost = (
            np.where(np.isinf(x), self._lost_mean + law.mean_error, 0.0) if np.isinf(x).any() else 0
        )
        return Amount(value, self.rounding * value + error + lost)

    def between(self, low: float, high: Array) -> Amount:
        """Return the expected loss in a layer, from whichever end cancels less."""
        top, bottom = self.above(np.array(low)), self.below(np.array(low))
        layer = top - self.above(high) if top.value < bottom.value else self.below(high) - bottom
        return layer.where(high > low)

    @cached
    def scale(self) -> float:
        """A typical positive loss."""
        return typical_size(self.law) or 1.0

    @cached
    def floor(self) -> float:
        """The probability below which a light tail is cut off, or lost in rounding; else 0."""
        law = self.law
        if not law.error:
            return tail_floor(law)
        least = min(1e-13, law.error)
        return float(np.clip(law.error_above(law.isf(10 * least)) / 2, least, 1e-9))

    @cached
    def _noise(self) -> tuple[float, float]:
        """A computed law's absolute noise, and how far out its tail carries that."""
        if np.isfinite(self.law.tail_index):  # the joins of its many lattices add to it
            return 6 * self.floor, self.law.isf(1e-5 * self._far)
        end, before = self.law.isf(self.floor * np.array([1, 100]))
        return self.floor, 2 * end - before

    @cached
    def _lost_mean(self) -> float:
        """What a list of atoms that is cut short lacks of the mean."""
        _, chance, excess = lost_tail(self.law) if self.discrete else (0.0, 0.0, 0.0)
        return chance * excess * (1 + min(self.law.tail_index, 10))

    @cached
    def _summed_error(self) -> tuple[Array, Array]:
        """Points up to the far tail, and the integral of the law's error from 0 to each."""
        x = np.linspace(0, 1, 257) ** 2 * self.law.isf(self._far)
        return x, np.append(0, np.cumsum(self.law.error_above(x[:-1]) * np.diff(x)))

    def _law_error(self, low: Array | float, high: Array | float) -> Array | float:
        if not self.law.error:
            return 0.0
        x, summed = self._summed_error
        start, end = np.maximum(low, x[-1]), np.maximum(high, x[-1])
        tail = np.fmin(self.law.stop_loss(start), self.law.limited_mean(end))
        body = np.maximum(np.interp(high, x, summed) - np.interp(low, x, summed), 0)
        noise, reach = self._noise
        span = np.minimum(end, reach) - np.minimum(start, reach)
        if np.isfinite(self.law.tail_index):
            # The known mean corrects the far part as a whole, so noise counts only near the ends.
            ends = np.minimum(start, reach) + np.where(np.isfinite(end), np.minimum(end, reach), 0)
            span = np.where(end > start, ends, 0.0)
        body += noise * span
        return body + self.law.error_above(x[-1]) * np.where(end > start, tail / self._far, 0.0)
