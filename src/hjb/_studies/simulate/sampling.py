"""The mean of many payoffs, and an error that covers it at 99.9%.

The error is the normal interval plus a term of order 1/n for skew. That term makes it hold
Garwood's exact interval for a Poisson count, so it is right for rare events too.
"""

import numpy as np
from numpy.typing import NDArray

NORMAL_QUANTILE = 3.2905
"""Of a two-sided 99.9% interval."""

UNSEEN = 7.601
"""An event that no path shows may still be expected this many times: -log(0.0005)."""

_FEW = 15  # paths that carry the variance: with fewer, their third moment is too often understated


class Sample:
    """Running sums of payoffs, taken about the first batch's mean and in units of its size."""

    def __init__(self) -> None:
        self.count = 0
        self.hits = 0
        self.largest_payoff = 0.0
        self._centre, self._unit = 0.0, 1.0
        self._sums = np.zeros(3)

    def add(self, payoffs: NDArray) -> "Sample":
        """Add a batch, and return the sample."""
        if not self.count:
            same = payoffs.min() == payoffs.max()
            self._centre = float(payoffs[0] if same else payoffs.mean())
        gap = payoffs - self._centre
        if not self._sums[1]:
            self._unit = float(np.abs(gap).max()) or 1.0
        gap /= self._unit
        square = gap * gap
        self._sums += gap.sum(), square.sum(), square @ np.abs(gap)
        self.count += len(payoffs)
        self.hits += int(np.count_nonzero(payoffs))
        self.largest_payoff = max(self.largest_payoff, float(np.abs(payoffs).max()))
        return self

    @property
    def mean(self) -> float:
        """The mean payoff."""
        return self._centre + self._unit * float(self._sums[0]) / self.count

    @property
    def deviation(self) -> float:
        """The standard deviation of one payoff."""
        spread = self._sums[1] - self._sums[0] ** 2 / self.count
        return self._unit * float(np.sqrt(max(spread, 0.0) / max(self.count - 1, 1)))

    @property
    def standard_error(self) -> float:
        """The standard deviation of the mean."""
        return self.deviation / float(np.sqrt(self.count))

    @property
    def outlier(self) -> float:
        """The size of the payoffs that make up the variance: 1 for a rare event's indicator."""
        return self._unit * float(self._sums[2] / self._sums[1]) if self._sums[1] else 0.0

    def skew_allowance(self, unseen: float) -> float:
        """Return what a normal interval lacks when few paths matter.

        With it, the interval for a count holds Poisson's exact one, down to a count of 0.
        `unseen` is the size of a payoff that is possible, whether or not any path had it.
        The samples that miss are those that understate the outlier, so it counts double while
        the variance rests on few paths.
        """
        effective_count = self._sums[1] ** 3 / self._sums[2] ** 2 if self._sums[2] else 1.0
        inflation = 1 + min(_FEW / float(effective_count), 1.0) ** 2
        return UNSEEN * max(inflation * self.outlier, unseen) / self.count
