"""The claims of a total, split into small and large ones for the sake of one amount x.

The other claims beside any one add up to more than some `start`, almost surely. So a claim above
x - start takes the total past x alone. Years with such a claim need only moments, however heavy
its tail, and the other years have bounded claims, which can be tilted.
"""

from __future__ import annotations

import math

import numpy as np

from hjb._caching import cached

from ..law import stop_loss_error, tail_floor
from ..measure import Measure
from ..table import EPS, Array
from .listing import LOG_ZERO
from .random_sum import ROUNDING, RandomSum
from .tilting import Chernoff

_IMPOSSIBLE = math.log(1e-60)  # the chance that a total lies below its `start`
_SLIVER = 1e-11  # relative: a table's panel at a pole, which has the right mass but no shape


class Split:
    """The `small` claims of `total`, which end at `reach`. It serves amounts up to `top`.

    A claim is above the `cut` with the chance `large`, and `log_mass` is the logarithm of the
    chance that none is. Claims of 0 are left out of `size` and `count`.
    """

    def __init__(self, total: RandomSum, x: float) -> None:
        self._total, self._x = total, x
        self.size, self.count = size, count = total.thinned.size, total.thinned.count
        self.start = 0.0
        if count.log_chances(np.arange(2.0)).max() < _IMPOSSIBLE:
            claims, reach = Measure.below(size, x, capped=True)
            self.start = Chernoff(claims, count.others(), reach).quantile(_IMPOSSIBLE, upper=False)
        span = max(x - self.start, 1e-9 * x)
        # Chernoff's bound on a heavy tail p is about p**(span/cut), which must stay near p.
        rarity = -math.log(max(count.mean() * float(size.sf(span)), 1e-300))
        self.cut = span * (1 + min(max(2 / max(rarity, 1.0), 0.02), 0.25))
        self.small, self.reach = Measure.below(size, self.cut)
        self.large = float(size.sf(self.cut))
        self.top = self.start + self.cut if self.large else math.inf
        mass = self.small.mass
        self.log_small = math.log1p(-self.large) if mass > 0.5 else math.log(mass or 1e-300)
        self.log_mass = float(count.cumulant(np.array([self.log_small]))[0])

    @cached
    def _small_claim(self) -> tuple[float, float]:
        """The mean and the variance of a small claim."""
        if not (mass := self.small.mass) > 0:
            return 0.0, 0.0
        x, weights = self.small.points()
        mean = float(weights @ x) / mass
        return mean, float(weights @ (x - mean) ** 2) / mass

    @cached
    def moments(self) -> tuple[float, float, float]:
        """The chance of no large claim, and the mean and the variance of the total given that."""
        if self.log_mass <= LOG_ZERO:
            return 0.0, 0.0, 0.0
        count, (mean, variance) = self.count.tilted(self.log_small), self._small_claim
        spread = count.mean() * variance + count.variance() * mean**2
        return math.exp(self.log_mass), count.mean() * mean, spread

    def with_large(self, x: Array, order: int) -> tuple[Array, Array]:
        """Return E[(S - x)**order; some claim is large], and its rounding."""
        count, q, log_z = self.count, self.large, self.log_small
        chance = count.some(log_z)
        terms: list[Array | float] = [chance]
        if order:
            # Let every claim be small, and add what the large ones have more: e1 and e2 are the
            # moments of that. n1 and n2 are factorial moments of the count, and s1 and s2 their
            # parts from years with a large claim.
            (m, v), others = self._small_claim, count.others()
            gap, over = self.cut - m, float(self.size.stop_loss(self.cut))
            e1, n1, n2 = over + gap * q, count.mean(), count.mean() * others.mean()
            s1 = n1 * (q + (1 - q) * others.some(log_z))
            terms = [m * s1, -x * chance, n1 * e1]
        if order == 2:
            e2 = float(self.size.stop_loss(self.cut, 2)) + 2 * gap * over + gap**2 * q
            s2 = n2 and n2 * (q * (2 - q) + (1 - q) ** 2 * others.others().some(log_z))
            terms = [m**2 * (s2 + s1), -2 * x * m * s1, x**2 * chance, v * s1, n2 * e1**2]
            terms += [2 * e1 * m * (n2 + n1), -2 * e1 * x * n1, n1 * e2, -n1 * q * v]
        rows = np.array([np.broadcast_to(term, x.shape) for term in terms])
        return rows.sum(axis=0), ROUNDING * np.abs(rows).sum(axis=0)

    def inherited(self, x: Array, order: int, upper: bool, length: Array) -> Array:
        """Return what the laws' own errors add to a partial moment, which spans this `length`."""
        below_start = self.count.mean() * math.exp(_IMPOSSIBLE) * bool(self.start and self.large)
        chance, within, beyond = self._law_errors
        if order == 0:
            return chance + below_start + self._unshaped(x) + self._shifted(x)
        first = within + below_start * np.abs(x) + (beyond if upper else 0.0)
        return first * (2 * length) ** (order - 1)

    @cached
    def _law_errors(self) -> tuple[float, float, float]:
        """The error of a probability, of a limited mean, and of what large claims add to that."""
        total, size, claims = self._total, self._total.size, self._total.count.mean()
        counts = total.count.error + (0.0 if total.count.has_formula else tail_floor(total.count))
        chance = claims * (size.error + tail_floor(size)) + counts
        within = claims * (total.claim_error(self.cut) + tail_floor(size) * self.cut)
        beyond = 0.0
        if self.large and size.tail_index > 1:
            beyond = float(stop_loss_error(size, np.array([self.cut]))[0])
            if size.error:
                beyond += total.claim_error(float(size.isf(1e-6 * size.sf(self.cut))))
        return chance, within + counts * (self._x + self.cut), claims * beyond

    def _shifted(self, x: Array) -> Array:
        """Return the chance of a claim within rounding of x, which a law's formula cannot place."""
        width = 8 * EPS * x  # a shift, a scale and a table's nodes each round it
        # Below a pole there is no density, and the chance above it is a sliver's.
        height = np.minimum(self.size.pdf(x - width), self.size.pdf(x))
        return math.exp(self.count.log_chances(np.ones(1))[0]) * height * width

    def _unshaped(self, x: Array) -> Array:
        """Return the chance of a claim in the sliver of its table that holds x, if there is one."""
        if not self.size._continuous:
            return np.zeros(x.size)
        density = self.size._density
        k = np.clip(density.edges.searchsorted(x), 1, density.edges.size - 1)
        low, high = density.edges[k - 1], density.edges[k]
        inside = (high - low <= np.maximum(_SLIVER * high, self._finest)) & (low < x) & (x < high)
        if not inside.any():
            return np.zeros(x.size)
        return inside * self.count.mean() * (density.head(high) - density.head(low))

    @cached
    def _finest(self) -> float:
        """The width of a sliver at 0, which is tiny beside the claims that count."""
        density, power = self.size._density, min(self.size.tail_index, 1.0) / 2
        ends = np.abs(density.edges[1:])
        return 1e-60 * float(ends[(np.diff(density.head(density.edges)) * ends**power).argmax()])
