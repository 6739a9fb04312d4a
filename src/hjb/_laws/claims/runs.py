"""Matching the rows that may be totals with the runs of claims that they sum up."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence

from ..table import EPS
from .labels import Labels, Positions
from .sums import UNCOMMON, Ledger, Match

_MOST_MISSES = 12  # beyond two for each match, before the rows are given up as claims


class Runs:
    """Matches some rows of a ledger, in order, each with a run of the claims before it.

    A run starts at the top, after a gap or a total, or where a label changes. It passes over the
    totals that are matched already, so that a total of totals is a total of claims.
    """

    def __init__(self, ledger: Ledger, gaps: list[int], labels: Labels) -> None:
        self._ledger, self._gaps, self._labels = ledger, gaps, labels
        self._totals: list[int] = []
        self._after_totals = [0]
        self._sums_of_totals = [ledger.sums[0]]

    def match(self, positions: Positions) -> list[Match]:
        """Return the matches among the rows at these positions, which ascend."""
        matches: list[Match] = []
        for tried, position in enumerate(map(int, positions)):
            if tried > 3 * len(matches) + _MOST_MISSES:
                break
            if match := self._sum(position) or self._mean(position):
                matches.append(match)
                self._totals.append(position)
                self._after_totals.append(position + 1)
                total = self._sums_of_totals[-1] + self._ledger.values[position]
                self._sums_of_totals.append(total)
        return matches

    def _claims_before(self, position: int) -> float:
        totals = self._sums_of_totals[bisect_left(self._totals, position)]
        return self._ledger.sums[position] - totals

    def _from(self, start: int, position: int) -> Match | None:
        parts = position - start - len(self._totals) + bisect_left(self._totals, start)
        total = self._claims_before(position) - self._claims_before(start)
        return self._ledger.match(position, start, total, parts) if parts > 0 else None

    def _nearest(self, starts: Sequence[int], position: int) -> list[int]:
        wanted = self._claims_before(position) - self._ledger.values[position]
        end = bisect_left(starts, position)
        at = bisect_left(starts, wanted, hi=end, key=self._claims_before)
        near = starts[max(at - 1, 0) : min(at + 1, end)]
        return sorted(near, key=lambda start: abs(self._claims_before(start) - wanted))

    def _sum(self, position: int) -> Match | None:
        for start in (self._after_totals[-1], 0, 1):  # a grand total may stand first
            if match := self._from(start, position):
                return match
        for starts in (self._after_totals, self._gaps):
            for start in self._nearest(starts, position):
                if match := self._from(start, position):
                    return match
        rows, pattern = self._ledger.rows, self._labels.pattern
        for start in self._nearest(range(1, position), position):
            match = self._from(start, position)
            if match and (
                pattern[rows[start - 1]] != pattern[rows[start]]
                or self._labels.is_group(rows[start:position], rows[start - 1])
            ):
                return match
        return None

    def _mean(self, position: int) -> Match | None:
        """Match a group's mean. Its chance is far greater, since it lies among the claims."""
        start = self._after_totals[-1]
        run = self._ledger.values[start:position]
        value = float(self._ledger.values[position])
        mean = float(self._ledger.sums[position] - self._ledger.sums[start]) / max(run.size, 1)
        if run.size < 2 or not self._ledger.arithmetic.compare(value, mean, 0):
            return None
        spread = max(min(float(run.std()), value), EPS * value)
        found = self._ledger.arithmetic.compare(value, mean, 0, spread)
        return Match(position, start, run.size, *found) if found and found[0] < UNCOMMON else None
