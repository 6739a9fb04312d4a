"""The retention that minimises a weighted sum of both parties' risks.

VaR, TVaR and Wang's premium are each the integral of a distortion of the survival function S. So
raising the amount kept, d, changes the objective at the rate ``slope(S(d))``, where ``slope`` does
not depend on the law. Every local minimum is at a level of S where the slope stops being negative,
whether that is a root, a kink, or an atom at which S jumps past it. All such levels are found to
the last digit, and the objective is compared there and at an end from which it rises.
"""

from __future__ import annotations

import numpy as np

from hjb._errors import SolveError
from hjb._laws import tail_floor
from hjb._solvers.retention.amounts import EPS, TIE, Amount, Array, Optimum, last_true
from hjb._solvers.retention.premium import Premium
from hjb._statements.retention import JointRisk, Measure

_LEVELS = np.concatenate(
    [
        np.linspace(0, 1, 2049)[1:],
        1 - np.geomspace(1e-12, 1e-3, 100),
        np.geomspace(1e-12, 0.1, 1500),
        np.geomspace(1e-250, 1e-12, 500),
    ]
)


class Joint:
    """The objective and its minimum."""

    def __init__(self, criterion: JointRisk, premium: Premium, proportional: bool) -> None:
        self._criterion, self._premium, self._proportional = criterion, premium, proportional
        self._loss = premium.loss
        tails = {criterion.insurer.tail, criterion.reinsurer.tail}
        self._quantiles = {tail: self._loss.exceeded(tail)[0] for tail in tails}

    def ceded_premium(self, retention: Array) -> Amount:
        """Return what the reinsurer is paid."""
        if self._proportional:
            return self._premium.ceded(np.zeros(())) * (1 - retention)
        return self._premium.ceded(retention)

    def insurer_risk(self, retention: Array) -> Amount:
        """Return the measure of the kept loss plus the ceded premium."""
        return self._kept(retention) + self.ceded_premium(retention)

    def reinsurer_risk(self, retention: Array) -> Amount:
        """Return the measure of the ceded loss less its premium."""
        return self._ceded(retention) - self.ceded_premium(retention)

    def objective(self, retention: Array) -> Amount:
        """Return the weighted risk. The premium enters once, so at equal weights it cancels."""
        w = self._criterion.weight
        risks = self._kept(retention) * w + self._ceded(retention) * (1 - w)
        return risks if w == 0.5 else risks + self.ceded_premium(retention) * (2 * w - 1)

    def _kept(self, retention: Array) -> Amount:
        measure = self._criterion.insurer
        d = np.full((), np.inf) if self._proportional else retention
        q = self._quantiles[measure.tail]
        risk = Amount(np.minimum(d, q.value), np.where(d > q.value - q.error, q.error, 0.0))
        if measure.averaged:
            risk = self._averaged(risk, self._loss.between(q.value, d), measure.tail)
        return risk * retention if self._proportional else risk

    def _ceded(self, retention: Array) -> Amount:
        measure = self._criterion.reinsurer
        d = np.zeros(()) if self._proportional else retention
        q = self._quantiles[measure.tail]
        risk = Amount(np.maximum(q.value - d, 0), np.where(d < q.value + q.error, q.error, 0.0))
        if measure.averaged:
            risk = self._averaged(risk, self._loss.above(np.maximum(d, q.value)), measure.tail)
        return risk * (1 - retention) if self._proportional else risk

    def _averaged(self, var: Amount, excess: Amount, tail: float) -> Amount:
        """Return the TVaR, from the VaR and the expected loss above it."""
        # An error in the quantile moves the two terms equally, in opposite directions, unless the
        # law is cut off before that level.
        cut_off = tail < tail_floor(self._loss.law)
        return Amount(var.value, var.error if cut_off else 0.0) + excess * (1 / tail)

    def optimum(self) -> Optimum:
        """Return the least of the best retentions."""
        end = Amount(1.0 if self._proportional else np.inf)
        # The slope says whether 0 is a minimum. The objective may fall from it by only rounding.
        stretches = [(Amount(0.0),) * 2, (end, end)] if self._proportional else self._local_minima()
        points = np.array([low.value for low, _ in stretches])
        found = self._objectives(points)
        # Infinity is a candidate only if approached, or if every finite retention costs infinitely.
        if not self._proportional and np.isposinf(found.value[np.isfinite(points)]).all():
            stretches, points = [(end, end)], np.array([np.inf])
            found = self._objectives(points)
        if not np.isfinite(found.value.min()):
            raise SolveError(
                "The value is infinite: the tail of loss is so heavy that the premium or a TVaR is "
                "infinite. Cap the loss, or use a lighter tail or a weaker distortion."
            )
        rounding = self._rounding(points, found)
        best = found.value.argmin()
        tied = np.flatnonzero(found.value - found.value[best] <= rounding + rounding[best])
        tied = tied[np.argsort(points[tied], kind="stable")]
        low, high = stretches[tied[0]]
        others: list[float] = []
        for start, finish in (stretches[i] for i in tied[1:]):
            if start.value <= high.value or (not others and self._level(high.value, start.value)):
                high = max(high, finish, key=lambda amount: amount.value)
            else:
                others.append(float(start.value))
        if not self._proportional and high.value >= self._loss.law.support[1]:
            high = end
        # A candidate that errors beyond rounding may hide is neither as good nor ruled out.
        hidden = ~(found.value - found.value[best] > found.error + found.error[best])
        hidden &= np.isfinite(found.value) & ((points < low.value) | (points > high.value))
        hidden[tied] = False
        if np.isinf(low.error):
            # The minimum lies past the end of the law's table, where the objective is all but flat.
            far = self._objectives(np.array([self._loss.law.isf(1e3 * self._loss.floor), np.inf]))
            spread = abs(far.value - found.value[best]).max() + far.error.max()
            return Optimum(low, high, Amount(found.value[best], found.error[best] + spread))
        if not hidden.any():
            return Optimum(low, high, others=tuple(others))
        reach = float(abs(points[hidden] - low.value).max())
        least = Amount(found.value[best], found.error[hidden].max() + found.error[best])
        return Optimum(Amount(low.value, reach), Amount(high.value, reach), least)

    def _objectives(self, points: Array) -> Amount:
        found = self.objective(points)
        return Amount(found.value, np.where(np.isfinite(found.value), found.error, 0.0))

    def _rounding(self, points: Array, found: Amount) -> Array:
        """Return how much of the objective's error is rounding, and not the law's or the tail's."""
        size = np.where(np.isfinite(found.value), abs(found.value), 0.0)
        if self._loss.law.error:
            return np.minimum(found.error, 1e-13 * size)
        return np.minimum(
            found.error, TIE * (size + max(q.value for q in self._quantiles.values()))
        )

    def _level(self, low: float, high: float) -> bool:
        """Tell whether the objective stays the same between two equally good retentions."""
        if np.isinf(high):
            return False
        points = np.linspace(low, high, 9)
        found = self.objective(points)
        return bool(np.ptp(found.value) <= 2 * self._rounding(points, found).max())

    def _slope(self, s: Array) -> Amount:
        """Return the slope where the survival function is s."""
        c, premium = self._criterion, self._premium
        price = premium.factor * premium.distortion(s)
        kept, ceded = c.weight * _weight(c.insurer, s), (1 - c.weight) * _weight(c.reinsurer, s)
        paid = (2 * c.weight - 1) * price
        rounding = 4 * EPS * (kept + ceded + np.where(paid == 0, 0, price))
        return Amount(
            kept - ceded - paid, rounding + premium.distortion.relative_error(s) * abs(paid)
        )

    def _sign(self, s: Array) -> Array:
        """Return the sign of the slope; 0 within rounding."""
        slope = self._slope(s)
        return np.sign(slope.value) * (abs(slope.value) > slope.error)

    def _levels(self) -> Array:
        """Return falling levels with at most one change of the slope's sign between neighbours."""
        corners = np.concatenate([list(self._quantiles), self._premium.distortion.kinks])
        s = np.unique(
            np.concatenate([_LEVELS, corners, *(np.nextafter(corners, k) for k in (0, 1))])
        )
        s = s[s <= 1]
        # Where the slope turns back just short of 0, it may cross twice between two levels.
        slope = self._slope(s)
        size = abs(slope.value)
        turns = (
            (size[1:-1] < size[:-2])
            & (size[1:-1] < size[2:])
            & (slope.value[:-2] * slope.value[2:] > 0)
        )
        turns &= (3 * size[1:-1] < size[:-2] + size[2:]) & (size[2:] > 100 * slope.error[2:])
        closer = [np.linspace(s[i], s[i + 2], 4001) for i in np.flatnonzero(turns)]
        return np.unique(np.concatenate([s, *closer]))[::-1]

    def _local_minima(self) -> list[tuple[Amount, Amount]]:
        """Return the ends of each stretch of retentions at which the objective stops falling."""
        s = self._levels()
        signs = self._sign(s)
        stretches = []
        for i in np.flatnonzero((signs >= 0) & (np.append(-1, signs[:-1]) < 0)):
            first = last_true(lambda p: self._sign(p) >= 0, s[i], s[i - 1]) if i else 1.0
            moving = i + np.flatnonzero(signs[i:])
            last = 0.0
            if len(moving):
                j = moving[0]
                last = first
                if self._sign(np.array([first]))[0] == 0:
                    last = last_true(lambda p: self._sign(p) == 0, min(first, s[j - 1]), s[j])
            if first - last <= 1e-5 * first:
                exact = first in self._quantiles
                spread = 0.0 if exact else (first - last) / 2
                low, high = self._loss.exceeded(first - spread, spread)
            else:
                low = self._loss.exceeded(first)[0]
                high = self._loss.exceeded(last)[1] if last else Amount(np.inf)
            if not i:
                low = Amount(0.0)
                if last > 1 - 1e-5:
                    high = Amount(self._loss.law.support[0] if signs[0] == 0 else 0.0)
            stretches.append((low, high))
        top = self._loss.law.support[1]
        if signs[-1] < 0 or np.isfinite(top):
            stretches.append((Amount(top), Amount(np.inf)))
        return stretches


def _weight(measure: Measure, s: Array) -> Array:
    """Return the distortion whose integral is the measure."""
    return np.minimum(s / measure.tail, 1.0) if measure.averaged else (s > measure.tail) * 1.0
