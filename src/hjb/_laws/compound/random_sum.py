"""The statement of a compound law, and what follows from it without a lattice."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hjb._caching import cached
from hjb._errors import InputError

from ..atoms import Atoms, as_decimals
from ..discrete import Discrete, Panjer
from ..law import Law, Tail, error_within, moment_error
from ..measure import Measure
from ..mix import continuous_part, joined_notes, law_mix
from ..table import EPS, Array

ROUNDING = 1e-13
"""The relative accuracy of a law's table and of its moments."""

_MOST_LISTED = 20_000  # counts whose generating function is summed term by term
_MOST_READ = 200_000  # likewise, if it is needed only near a few amounts
_NARROW = 1e-5  # a variance below this share of the second moment loses 1e-8 to cancellation
_BATCH = 2_000_000  # claims that are drawn at once


class RandomSum:
    """The sum of `count` draws from the non-negative `size`."""

    def __init__(self, size: Law, count: Discrete) -> None:
        self.size, self.count = size, count
        self.notes = joined_notes([size, count])
        self.is_zero = size.support[1] == 0 or count.support[1] == 0
        ends = (0.0, 0.0) if self.is_zero else np.multiply(size.support, count.support)
        low, high = as_decimals(ends).tolist()
        self.support: tuple[float, float] = low, high

    @classmethod
    def checked(
        cls, size: Law, count: Law, size_key: str, count_key: str, whole: bool = True
    ) -> RandomSum:
        """Return the sum, if its laws are those of an amount and of a count.

        One that is not tabulated `whole`, but read near a few amounts, may have a longer count.
        """
        if size.support[0] < 0:
            raise InputError(
                f"{size_key} can be negative, but the losses summed cannot. Use another law, or "
                'cut this one: { of = ..., map = "max(size, 0)" }.'
            )
        if isinstance(count, Panjer):
            return cls(size, count)
        too_long = InputError(f"{count_key} has too long a tail. Use poisson, nbinom or binom.")
        # A long list of counts goes on as a density, which is dropped if it is lost in rounding.
        spread = count._continuous and continuous_part(count)[0] > 1e-20
        if spread and count._atoms.mass > 0.99 and len(count._atoms) > _MOST_LISTED:
            raise too_long
        if spread or count.support[0] < 0 or (count.atoms[0] % 1).any():
            raise InputError(
                f"{count_key} must be a law on 0, 1, 2, ..., such as "
                '{ law = "poisson", mu = 20 }.'
            )
        most = _MOST_LISTED if whole else _MOST_READ
        if size.support[1] > 0 and np.count_nonzero(count.atoms[1] > 1e-20) > most:
            raise too_long
        if not isinstance(count, Discrete):
            tails = count._left, count._right
            count = Discrete(count._atoms, count.notes, count.error, count.support, tails)
        return cls(size, count)

    @cached
    def thinned(self) -> RandomSum:
        """The same total, of the positive claims alone. Few may be left, as in a high layer."""
        size = self.size
        values, weights = size.atoms
        if self.is_zero or not len(values) or values[0] > 0:
            return self
        rest = Atoms(values[1:], weights[1:])
        parts: list[tuple[float, Law]] = []
        if len(rest):
            support = float(values[1]), float(values[-1]) if size._continuous else size.support[1]
            tails = Tail(), Tail() if size._continuous else size._right
            parts.append((rest.mass, Discrete(rest, support=support, tails=tails)))
        if size._continuous:
            parts.append(continuous_part(size))
        if not parts:  # the chance of a positive claim underflows
            return RandomSum(size, Discrete(Atoms([0.0], [1.0])))
        shares, laws = zip(*parts, strict=True)
        count = self.count.thinned(math.fsum(shares), float(weights[0]))
        return RandomSum(law_mix(laws, shares), count)

    def diverges(self, order: int) -> bool:
        """Tell whether the moment of this order is infinite."""
        index = min(self.size.tail_index, self.count.tail_index)
        return bool(order and not self.is_zero and index <= order)

    def mean(self) -> tuple[float, float]:
        """Return the mean, which may be infinite, and its error."""
        if self.is_zero:
            return 0.0, 0.0
        claims, (claim, error) = self.count.mean(), self._claim_mean
        if math.isinf(claims * claim):
            return math.inf, 0.0
        return claims * claim, claims * error + self.count.mean_error * claim

    def variance(self) -> tuple[float, float]:
        """Return the variance, which may be infinite, and its error."""
        if self.support[0] == self.support[1]:
            return 0.0, 0.0
        if self.diverges(2):
            return math.inf, 0.0
        (first, first_error), (second, second_error) = self._claim_mean, self._claim_moment(2)
        claims, scatter = self.count.mean(), self.count.variance()
        own, own_error = max(second - first**2, 0.0), second_error + 2 * first * first_error
        if isinstance(self.size, Discrete) and not moment_error(self.size):
            own = self.size.variance()  # about the mean, which keeps the digits of a narrow law
            own_error = ROUNDING * own + 4 * EPS * first * math.sqrt(own)
        elif own < _NARROW * second and not moment_error(self.size):
            own = _about_the_mean(self.size, first)
            own_error = ROUNDING * (own + first * math.sqrt(own)) + first_error**2
        error = claims * own_error + 2 * scatter * first * first_error
        if self.count.mean_error:
            error += self.count.mean_error * (own + 2 * self.count.atoms[0][-1] * first**2)
        return claims * own + scatter * first**2, error

    @cached
    def _claim_mean(self) -> tuple[float, float]:
        return self._claim_moment(1)

    def _claim_moment(self, order: int) -> tuple[float, float]:
        size = self.size
        moment = size.moment(order)
        if math.isinf(moment):
            return moment, 0.0
        error = ROUNDING * moment + (size.mean_error if order == 1 else 0.0)
        if order > 1 and size.mgf_limit == 0 and size._continuous and not size._closed_form:
            error += float(size._density.far_error(np.array([-math.inf]), order)[0])
        if moment_error(size):
            error += self.claim_error(float(size.isf(1e-12 * size.sf(0.0))), order)
        return moment, error

    def claim_error(self, reach: float, order: int = 1) -> float:
        """Estimate the error of E[min(X, reach)**order] that a computed law of the claim has."""
        if not self.size.error:
            return 0.0
        x = reach * np.append(0.0, np.geomspace(1e-12, 1, 400))
        return float(order * x[1:] ** (order - 1) @ error_within(self.size, x[:-1], x[1:]))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent totals, claim by claim."""
        counts, totals = self.count.sample(rng, n).astype(int), np.zeros(n)
        for owners in claim_owners(counts):
            first, losses = owners[0], self.size.sample(rng, owners.size)
            totals[first : owners[-1] + 1] += np.bincount(owners - first, losses)
        return totals


def _about_the_mean(size: Law, mean: float) -> float:
    """Return E[(X - mean)**2] as a sum of positive terms."""
    x, weights = Measure.below(size, mean)[0].points()
    return float(weights @ (x - mean) ** 2 + size.stop_loss(mean, 2))


def claim_owners(counts: Array) -> Iterator[Array]:
    """Yield the index of the total that each claim belongs to, in batches that fit in memory."""
    ends = np.cumsum(counts)
    for start in range(0, int(ends[-1]) if ends.size else 0, _BATCH):
        within = np.diff(np.clip(ends, start, start + _BATCH), prepend=start)
        yield np.repeat(np.arange(counts.size), within)
