"""The largest retention that meets a profit target with a given confidence.

The profit rises as the loss falls, so the condition holds if the target is met at the loss's
quantile q. For a share that is linear. For an amount r below q, ``premium(r) - r >= target``. The
left side is concave, so the retentions that qualify are an interval, whose end is bracketed.

A margin that is 0 to rounding meets the target. Any larger error is taken both ways, and the
retention's error spans the two answers. If only one way has an answer, there is none.
"""

from __future__ import annotations

import numpy as np

from hjb._errors import SolveError, warn
from hjb._solvers.retention.amounts import EPS, TIE, Amount, Array, Optimum, last_true
from hjb._solvers.retention.premium import Premium
from hjb._statements.retention import ProfitTarget

_ALL = np.full((), np.inf)


class Target:
    """The probability of meeting the target, and the largest retention that makes it enough."""

    def __init__(self, criterion: ProfitTarget, premium: Premium, proportional: bool) -> None:
        self._criterion, self._premium, self._proportional = criterion, premium, proportional
        self._loss, self._target = premium.loss, Amount(criterion.target)
        self._bound = criterion.bound and not proportional
        self._quantile = self._loss.quantile(criterion.confidence)

    def ceded_premium(self, retention: Array) -> Amount:
        """Return the premium that goes to the reinsurer."""
        if self._proportional:
            return self._premium.ceded(np.zeros(())) * (1 - retention)
        return self._premium.ceded(retention)

    def objective(self, retention: Array) -> Amount:
        """Return the probability of meeting the target, or its lower bound."""
        if self._proportional:
            some = retention > 0
            room = self._premium.kept(_ALL) - self._target * (1 / np.where(some, retention, 1))
            return self._loss.probability(room).where(some) + Amount(
                1.0 * (~some & (self._criterion.target <= 0))
            )
        room = self._premium.kept(retention) - self._target
        if self._bound:
            room = room * 2 - Amount(retention)
            return self._loss.probability(room).where(np.isfinite(retention))
        # The kept loss is never above the retention, so if that is affordable the target is sure.
        margin = room - Amount(retention)
        sure, maybe = (np.isfinite(retention) & self._holds(margin, retention, k) for k in (-1, 1))
        chance = self._loss.probability(room)
        return Amount(
            np.where(sure, 1.0, chance.value),
            np.where(sure, 0.0, chance.error + maybe * (1 - chance.value)),
        )

    def _holds(self, margin: Amount, size: Array | float, side: int) -> Array:
        """Tell whether a margin between amounts of this size may be (1) or is (-1) 0 or more."""
        rounding = margin.error <= TIE * (abs(self._criterion.target) + size)
        return np.isposinf(margin.value) | (
            margin.value + np.where(rounding, 1, side) * margin.error >= 0
        )

    def _require_decided(self, margin: Amount, size: float) -> bool:
        """Return whether the best margin meets the target, or raise if its error hides that."""
        if (met := self._holds(margin, size, 1)) != self._holds(margin, size, -1):
            raise SolveError(
                f"Whether any retention meets the target of {self._criterion.target:g} is not "
                f"known: the best margin is {float(margin.value):.3g} ± {float(margin.error):.1e}, "
                "as closely as the premium can be computed. Lower criterion.target, or cap the "
                "loss."
            )
        return bool(met)

    def optimum(self) -> Optimum:
        """Return the largest retention that qualifies."""
        found = self._share() if self._proportional else self._amount()
        if found is None:
            c = self._criterion
            shown = " by the sufficient condition" if self._bound else ""
            raise SolveError(
                f"No retention meets the target of {c.target:g} with probability {c.confidence:g}"
                f"{shown}. Lower criterion.target or criterion.confidence, or raise the loading."
            )
        return Optimum(found[0], found[0], found[1])

    def _at_quantile(self) -> Amount:
        """Return the probability that the loss is at most its quantile."""
        q, wanted = self._quantile.value, self._criterion.confidence
        atoms = self._loss.law.atoms[0]
        if len(atoms) and atoms[min(np.searchsorted(atoms, q), len(atoms) - 1)] == q:
            return self._loss.probability(Amount(q))
        return Amount(wanted, EPS)

    def _whole(self) -> Amount:
        """Return the profit at the quantile if everything is kept."""
        premium = self._premium.kept(_ALL)
        if np.isinf(premium.value):
            raise SolveError(
                "The value is infinite: the tail of loss is so heavy that its premium is infinite. "
                "Cap the loss, or use a lighter tail or a weaker distortion."
            )
        profit = premium - self._quantile
        return profit if np.isfinite(profit.value) else Amount(profit.value)

    def _share(self) -> tuple[Amount, Amount | None] | None:
        profit, target = self._whole(), self._criterion.target
        margin, size = profit - self._target, self._quantile.value
        if target > 0 and not self._require_decided(margin, size):
            return None
        if self._holds(margin, size, -1):
            return Amount(
                1.0,
                float(margin.error / -target) * (margin.value < margin.error)
                if target < 0
                else 0.0,
            ), None
        if target == 0:
            return Amount(0.0, 1.0 * self._holds(margin, size, 1)), None
        share, least, most = (
            target / min(profit.value + k * profit.error, target) for k in (0, -1, 1)
        )
        if share == 0:
            return Amount(0.0), None
        found = Amount(share, max(share - least, most - share) + EPS * share)
        return found, None if share == 1 else self._at_quantile()

    def _margin(self, r: Array) -> Amount:
        """Return what is not negative where a retention qualifies."""
        room = self._premium.kept(r) - self._target
        return room * 2 - Amount(r) - self._quantile if self._bound else room - Amount(r)

    def _amount(self) -> tuple[Amount, Amount | None] | None:
        premium, law, q = self._premium, self._loss.law, self._quantile.value
        unsure = False  # whether keeping everything may meet the target too
        if self._bound:
            if np.isinf(q):
                return None
        elif np.isfinite(q):
            room = premium.kept(_ALL) - self._target - self._quantile
            if np.isinf(room.value):
                warn(
                    "Keeping everything meets the target only because the premium on so heavy a "
                    "tail is infinite. Cap the loss for an answer that can be used."
                )
            if self._holds(room, q, -1):
                return Amount(np.inf), None
            unsure = bool(self._holds(room, q, 1))

        # The margin rises for as long as one more unit kept earns at least what it risks.
        def rising(s: Array) -> Array:
            return (1 + self._bound) * premium.factor * premium.distortion(s) >= 1 - 4 * EPS

        peak = 0.0
        if rising(np.ones(1))[0]:
            peak = float(self._loss.exceeded(last_true(rising, 1.0, 0.0))[1].value)
        best = self._margin(np.array(peak))
        size = peak + q * self._bound
        if not self._require_decided(best, size):
            if unsure:
                self._require_decided(room, q)
            return None
        far = max(2 * peak, self._loss.scale, abs(self._criterion.target)) * 4.0 ** np.arange(100)
        past = self._margin(far)
        beyond = far[past.value + past.error < 0]
        if not len(beyond):
            if (past.value >= past.error).all():
                return Amount(np.inf), None
            beyond, unsure = far[-1:], True

        def end(side: int) -> float:
            def holds(r: Array) -> Array:
                margin = self._margin(r)
                return margin.value + side * margin.error >= 0

            return last_true(holds, peak, float(beyond[0]))

        low, high = end(-1), end(1)
        # Where the margin only touches 0, it does so at its peak.
        r = (low + high) / 2 if best.value > best.error else low
        retention = Amount(r, high - r + EPS * r if r or best.value else 0.0)
        if best.value <= best.error and law.error == 0:
            retention = Amount(r, 4 * self._loss.rounding * r)
        if unsure:
            return Amount(r, np.inf), Amount(1.0, 1 - self._criterion.confidence)
        return retention, self._at_quantile() if self._bound else Amount(1.0)
