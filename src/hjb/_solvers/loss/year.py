"""The gross, ceded and net loss of a year, each as payouts of totals."""

from __future__ import annotations

import dataclasses

import numpy as np

from hjb._caching import cached
from hjb._laws import Law, RandomSum, Windows
from hjb._results import Estimate
from hjb._solvers.loss.payout import EPS, Payout
from hjb._statements.loss import LossProblem

_KEY = "reinsurance"


class Year:
    """Builds each total when it is first needed. Parts of one total share its lattices."""

    def __init__(self, problem: LossProblem, aim: float) -> None:
        self._problem, self._cover, self._aim = problem, problem._cover, aim
        self._totals: dict[Law, Windows] = {}

    def _total(self, size: Law) -> Windows:
        if size not in self._totals:
            self._totals[size] = Windows(RandomSum(size, self._problem._total.count), self._aim)
        return self._totals[size]

    def could_improve(self) -> bool:
        """Tell whether a finer lattice would help any figure read since this was last asked."""
        return any([windows.could_improve() for windows in self._totals.values()])

    @cached
    def gross(self) -> Payout:
        """The total of the claims."""
        return Payout(self._total(self._problem._total.size), [0.0], [1.0])

    @cached
    def _layer(self) -> Windows:
        return self._total(self._cover.layer(self._problem._total.size, _KEY))

    def _of_layer(self, cover: float, inside: float, outside: float) -> Payout:
        """Pay one share of the layer's total `inside` the year's `cover`, and one `outside`."""
        start = self._cover.aggregate_deductible
        return Payout(self._layer, [0.0, start, start + cover], [outside, inside, outside])

    @cached
    def ceded(self) -> Payout:
        """What the reinsurer pays."""
        return self._of_layer(self._cover.aggregate_limit, self._cover.share, 0.0)

    @cached
    def net(self) -> tuple[Payout, ...]:
        """The payouts that add up to what the insurer pays. Two of them depend on each other."""
        cover, (size, count) = self._cover, (self._problem._total.size, self._problem._total.count)
        if cover.is_void:
            return (self.gross,)
        if cover.takes_whole_claims or self._problem._net_is_joint:
            rest = self._of_layer(cover.aggregate_limit, 1 - cover.share, 1.0)
            if cover.takes_whole_claims:
                return (rest,)
            outside = dataclasses.replace(cover, share=1.0).kept(size, _KEY)
            return rest, Payout(self._total(outside), [0.0], [1.0])
        if count.support[1] <= 1:  # the year's terms are then those of its one claim
            deductible = min(cover.aggregate_deductible, cover.limit)
            cover = dataclasses.replace(
                cover, attachment=cover.attachment + deductible, limit=cover.limit - deductible
            )
        return (Payout(self._total(cover.kept(size, _KEY)), [0.0], [1.0]),)

    def premium(self, nodes: int) -> Estimate:
        """Return the P at which P (1 + rate E[reinstated] / limit) is the loaded cession."""
        cover, ceded = self._cover, self.ceded.mean(nodes)
        due, error = 1.0, 0.0
        if cover.reinstatement_rate and cover.reinstatements and 0 < cover.limit < np.inf:
            reinstated = self._of_layer(cover.reinstatements * cover.limit, 1.0, 0.0).mean(nodes)
            rate = cover.reinstatement_rate / cover.limit
            due, error = 1 + rate * reinstated.value, rate * reinstated.error
        factor = 1 + cover.loading
        value = factor * ceded.value / due if factor else np.zeros(1)
        return Estimate(
            value,
            (factor * ceded.error + value * error) / np.maximum(due - error, 1) + 4 * EPS * value,
        )
