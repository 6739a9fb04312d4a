"""The premium on the loss beyond the last amount at which its law is tabulated.

However improbable that layer is, a distortion may make it large, or infinite. Under a power tail,
g(S(x)) has an asymptote of its own, which is fitted and integrated. Any other tail is continued by
its mean excess, which lies between staying as it is and going on changing at its present rate.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from hjb._caching import cached
from hjb._laws.asymptote import Asymptote, fit_asymptote
from hjb._solvers.retention.amounts import Amount, Array
from hjb._solvers.retention.loss import LEAST_LEVEL, Loss
from hjb._statements.distortion import Distortion

_NEGLIGIBLE = 1e-40  # of a typical loss: a layer that is plainly worth less needs no closer look


class FarLayer:
    """The integral of g(S) - g(0+) beyond `start`."""

    def __init__(self, loss: Loss, distortion: Distortion, start: float) -> None:
        self._loss, self._g, self._start = loss, distortion, start

    def above(self, x: Array) -> Amount:
        """Return the integral from x, or from `start` if that is greater."""
        if (fit := self._asymptote) is not None:
            y = np.maximum(np.ravel(x), self._start)
            value, error = fit.moment_beyond(y, 2), fit.error(y, 2)
            error += self._g.relative_error(1e-300) * value
            return Amount(
                value.reshape(np.shape(x)),
                np.where(value < math.inf, error, 0.0).reshape(np.shape(x)),
            )
        whole = self._whole
        if math.isinf(whole.value):
            return whole
        return Amount(
            whole.value * (x <= self._start), whole.error + whole.value * (x > self._start)
        )

    def below(self, x: Array) -> Amount:
        """Return the integral from `start` to x, if that is greater."""
        beyond = np.asarray(x > self._start)
        if not beyond.any():
            return Amount(0.0)
        whole, finite = self.above(np.array(self._start)), np.isfinite(x)
        if (fit := self._asymptote) is not None:
            y = np.maximum(np.ravel(x), self._start)
            value, other = (
                f.moment_between(self._start, y, 2).reshape(np.shape(x))
                for f in (fit, fit.rival or fit)
            )
            error = 3 * abs(other - value) + (fit.misfit + 1e-13) * value
        else:
            # The integrand falls, so its first value bounds it.
            level = max(self._level, float(self._loss.law.sf(self._start)))
            value = np.zeros(np.shape(x))
            error = np.minimum(self._rest(level) * (x - self._start), whole.value + whole.error)
        return Amount(
            np.where(finite, value, whole.value), np.where(finite, error, whole.error)
        ).where(beyond)

    def _rest(self, s: Array | float) -> Array:
        return np.maximum(self._g(s) - self._g.first_step, 0.0)

    @cached
    def _level(self) -> float:
        """The probability below which the law is not known."""
        return self._loss.floor or LEAST_LEVEL

    @cached
    def _excess(self) -> tuple[float, float]:
        """The mean excess at that level, and the power of the level by which it grows."""
        law = self._loss.law
        # Levels well apart, and above any noise, so that the steps between atoms hardly show.
        gap = min(-math.log(self._level) / 5, 30.0)
        far, middle, near = law.isf(self._level * np.exp(gap * np.array([0.3, 1.3, 2.3])))
        if not far > middle > near:
            return max(far, self._loss.scale), 0.0
        growth = math.log((far - middle) / (middle - near)) / gap
        if math.isfinite(law.tail_index):
            growth = 1 / law.tail_index
        elif law.mgf_limit > 0:
            growth = min(growth, 0.0)
        length = (far - middle) / (gap * scipy.special.exprel(-growth * gap))
        return length * math.exp(0.3 * gap * growth), growth

    @cached
    def _plainly_negligible(self) -> float | None:
        """A bound on the layer, if the distortion falls like a power that leaves little of it."""
        length, growth = self._excess
        before, last = self._rest(self._level * np.array([1e6, 1]))
        if not last:
            return 0.0
        power = math.log(before / last) / math.log(1e6)
        bound = (
            10 * last * length / (power - growth) if power > max(1.5 * growth, 0.05) else math.inf
        )
        return bound if bound < _NEGLIGIBLE * self._loss.scale else None

    @cached
    def _asymptote(self) -> Asymptote | None:
        """Under a power tail, the asymptote of g(S(x)) / x**2, whose second moment is wanted."""
        law = self._loss.law
        if (
            math.isinf(law.tail_index)
            or self._loss.discrete
            or self._plainly_negligible is not None
        ):
            return None
        # The distortion has its final form only after its last kink.
        first = max(self._loss.scale, float(law.isf(self._g.kinks.min(initial=1.0))))
        if len(self._g.kinks) and not first < self._start / 10:
            return None
        x = np.geomspace(first, self._start, 120)
        levels = law.sf(x)
        values = self._rest(levels)
        noise = self._g.relative_error(levels) + self._loss.uncertainty(levels, x) / levels
        known = np.logical_and.accumulate(values > 1e-290)
        logs = np.log(values[known]) - 2 * np.log(x[known])
        return fit_asymptote(x[known], logs, self._loss.scale, np.minimum(noise[known], 1.0))

    @cached
    def _whole(self) -> Amount:
        law, top = self._loss.law, self._loss.law.support[1]
        if self._start >= top:
            return Amount(0.0)
        if self._plainly_negligible is not None:
            return Amount(0.0, self._plainly_negligible)
        length, growth = self._excess
        low, high = sorted(length * self._g.weight_below(self._level, k) for k in (0.0, growth))
        if math.isfinite(top):
            return Amount(0.0, min(2 * high, float(self._rest(self._level)) * (top - self._start)))
        if math.isfinite(law.tail_index):
            # The mean excess does grow at this rate, but for a factor that varies slowly.
            low, high = (
                length * self._g.weight_below(self._level, growth * k) for k in (0.99, 1.01)
            )
            low = (
                math.inf
                if math.isinf(self._g.weight_below(self._level, growth)) and self._loss.discrete
                else low
            )
        if math.isinf(low):
            return Amount(math.inf)
        if self._loss.floor or math.isinf(high):
            # A law that is cut off also lacks part of its probability for some way before.
            return Amount(0.0, 2 * high)
        return Amount(
            (low + high) / 2, (high - low) / 2 + (0.05 + self._g.relative_error(1e-300)) * high
        )
