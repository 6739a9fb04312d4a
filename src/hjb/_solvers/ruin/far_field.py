"""How ruin decays at a large surplus, where the volatility or rates vary, or the profit fades.

Far out the jumps are short beside x, so they act as a drift and a diffusion. Let b and D be those
totals. The equation D m'' + b m' = discount m then has the solution x^(-p), where

    (D / x^2) p (p + 1) - (b / x) p = discount.

For an invested surplus, D = (s x)^2 / 2 and b = r x, so p = 2 r / s^2 - 1 without discount. Ruin
is certain if that is not positive, since log(x) then has no upward drift (Paulsen, 1998; Frolova,
Kabanov and Pergamenshchikov, 2002). With several states, p makes the Perron root of the generator
plus the diagonal of the left side equal to the discount.

A small p cannot be reached by cutting: x^(-0.01) is still 0.25 at 1e60. So where p is nearly
constant from the cut on, the value at the cut is tied to that one panel further in by this power.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hjb._budget import spend
from hjb._numerics.arrays import EPS, Array
from hjb._statements.markov import long_run

if TYPE_CHECKING:
    from .chain import Chain

_FARTHEST = 1e80  # in typical amounts: the cube of a jump of that size is still a number
_STEEPEST = 20.0  # of p: a steeper power is below rounding one decade further, so 0 will do
_BRACKET = 31.7  # above `_STEEPEST`, and not round, so that bisection never lands on a root
_STEADY = 0.2  # the share by which p may still vary, for its effect to be of first order
_NO_DECAY = 1e-3  # of p, where ruin is certain: it tends to 0, so no share of it would do
_THIRD_ORDER = 10.0  # (p + 1) (p + 2) / 6 for a moderate p: the weight of the next term in b / x
_KNOWN = 1e-6  # relative: where b has cancelled to fewer digits than this, a sample is left out
_DEPARTURE = 1e-5  # relative: ten times what the last sample that is kept may be out by
_FOR_MANY_STATES = 150  # samples, of which each needs linear solves


def local_moments(chain: Chain, x: Array) -> Array:
    """By state and point: b, the sizes of its terms, the jumps' part of D, and their third moment.

    A jump counts up to the size x, so all are finite for any tail.
    """
    drift = chain.drift(x, checked=False)
    found = np.array([drift, np.abs(drift), 0 * drift, 0 * drift])
    for jumps in chain.jumps:
        rates = jumps.rates.sum(axis=1)[:, None] * jumps.factor(x, checked=False)
        mean, second, third = (jumps.tail.law.limited_mean(x, order) for order in (1, 2, 3))
        found += rates * np.array([mean if jumps.up else -mean, mean, second / 2, third])[:, None]
    return found


class FarField:
    """The samples of b / x and D / x^2 in the closed class of states that has this `law`."""

    @np.errstate(all="ignore")
    def __init__(self, chain: Chain, law: Array) -> None:
        self._chain, self._own = chain, law > 0
        x = chain.drift.samples[0]
        x = x[(x >= chain.scale) & (x <= _FARTHEST * chain.scale)]
        if chain.count > 1:
            thinned = x[:: len(x) // _FOR_MANY_STATES + 1]
            x = np.union1d(thinned, x[np.isin(x, chain.drift.levels * (1 + 1e-12))])
        b, sizes, by_jumps, third = local_moments(chain, x)[:, self._own]
        brownian = chain.diffusion_at(x, checked=False)[self._own]
        parts = np.array([b, brownian / x, by_jumps / x, third / x / x, 8 * EPS * sizes]) / x
        known = parts[4] <= _KNOWN * (np.abs(parts[0]) + parts[1] + parts[2])
        finite = np.isfinite(parts).all(axis=(0, 1))
        known = known.all(axis=0) & finite
        # Where b has cancelled, the samples before it are continued, unless it departs from them.
        if known.any() and chain.count == 1:
            last, (drift, *_, rounding) = np.flatnonzero(known)[-1], parts[:, 0]
            continued = drift[last] * (x[last] / x) ** 2
            departs = np.abs(drift - continued) > rounding + _DEPARTURE * np.abs(continued)
            known |= departs & finite & (x > x[last])
        self._x = x[known]
        self._drift, self._brownian, by_jumps, third, self._rounding = parts[..., known]
        self._diffusion, self._next_term = self._brownian + by_jumps, _THIRD_ORDER * third
        self._generators = chain.generator_at(self._x)[:, self._own][..., self._own]
        self._laws = np.tile(law[self._own, None], len(self._x))
        if np.ptp(self._generators, axis=0).any() if len(self._x) else False:
            each = [long_run(rates - np.diag(rates.diagonal()))[1] for rates in self._generators]
            self._laws = np.transpose([p[0] * (1 if len(p) == 1 else np.nan) for p in each])
        self._powers: dict[float, Array] = {}

    def _mean(self, values: Array) -> Array:
        return (self._laws * values).sum(axis=0)

    @property
    def recurrent(self) -> bool:
        """Whether the surplus is sure to come back from any height."""
        if not len(self._x):
            return False
        far = self._x >= np.sqrt(self._x[-1] * self._chain.scale)
        last = self._chain.drift.breaks[self._chain.drift.breaks < 1e-6 * self._x[-1]]
        far &= self._x > last.max(initial=0) * (self._chain.drift.resolved == np.inf)
        # Switching adds to the jumps' variance, or with regular waits takes from it.
        diffusion = self._diffusion if len(self._drift) == 1 else self._brownian
        climb = (self._drift + self._next_term - self._rounding - diffusion)[:, far]
        # A state that speeds up without bound may reach infinity before the next switch.
        speed = (np.abs(self._drift) + self._diffusion)[:, far].max(axis=0)
        averaged = speed[-1] <= 2 * speed[0] and ((self._laws[:, far] * climb).sum(0) <= 0).all()
        return bool(averaged or (climb <= 0).all())

    def power(self, start: float, discount: float, certain: bool) -> tuple[float, float] | None:
        """The least and greatest p from `start` on, if they are close. Ruin may be `certain`."""
        if discount not in self._powers:
            with np.errstate(all="ignore"):
                error = self._next_term + self._rounding
                roots = [self._roots(self._drift + sign * error, discount) for sign in (-1, 1)]
            self._powers[discount] = np.array(roots)
        first = max(min(int(self._x.searchsorted(start)) - 1, len(self._x) - 3), 0)
        if len(self._x) < 3 or start < self._chain.scale:
            return None
        lo, hi = self._powers[discount][0, first:].min(), self._powers[discount][1, first:].max()
        steady = lo > 0 and hi - lo <= _STEADY * lo and hi < _STEEPEST
        return (lo, hi) if steady or (certain and hi < _NO_DECAY) else None

    def _roots(self, drift: Array, discount: float) -> Array:
        """The larger root p at each sample."""
        b, d = self._mean(drift), self._mean(self._diffusion)
        root = np.hypot(b - d, 2 * np.sqrt(d * discount))
        averaged = np.where(b > d, (root + b - d) / (2 * d), 2 * discount / (root + d - b + 1e-300))
        if len(drift) == 1:
            return averaged
        # The mean over the states is right if switching is far faster than their differences.
        spread = np.ptp(drift, axis=0) + _STEEPEST * np.ptp(self._diffusion, axis=0)
        slowest = np.sort(np.abs(self._chain.eigenvalues))[len(self._chain.class_laws)]
        apart = np.flatnonzero((spread > np.sqrt(EPS) * slowest) & np.isfinite(averaged))
        lo, hi = np.zeros(len(apart)), np.full(len(apart), _BRACKET)
        eye, b, d = np.eye(len(drift)), drift[:, apart].T, self._diffusion[:, apart].T
        for _ in range(56 * bool(len(apart))):
            spend(50 + len(apart) * len(drift) ** 2 / 100)
            p = (lo + hi)[:, None] / 2
            diagonal = discount + p * (b - (p + 1) * d)
            matrices = diagonal[..., None] * eye - self._generators[apart]
            below = _is_m_matrix(matrices)
            lo, hi = np.where(below, p[:, 0], lo), np.where(below, hi, p[:, 0])
        averaged[apart] = lo
        return averaged


def _is_m_matrix(matrices: Array) -> Array:
    """Whether all pivots of each are positive, so that the Perron root is below the discount."""
    good = np.ones(len(matrices), dtype=bool)
    while matrices.shape[1]:
        good &= matrices[:, 0, 0] > 0
        factors = matrices[:, 1:, :1] / matrices[:, :1, :1]
        matrices = matrices[:, 1:, 1:] - factors * matrices[:, :1, 1:]
    return good
