"""Whether an amount is the sum of others, and how likely a claim is to be so by accident.

A total T of m amounts that are shown to a unit u differs from their sum S by their rounding, which
is at most u (m + 1)/2 and has a standard deviation of 0.29 u sqrt(m), and by its own rounding. A
claim of about that size, in a file whose amounts are multiples of g, comes as near to S with a
probability of about (g + 2 |T - S|)/T. That is the *chance* of the match. Chances multiply.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np

from ..table import EPS, Array
from .cells import SAMPLE
from .labels import Mask, Positions

UNLIKELY = 1e-3
"""A chance below this is no accident. It is about the share of clean files that are questioned."""
UNCOMMON = 0.02
"""The same for a match that something else supports, such as a label."""
TIE = 0.3
"""The chance that a claim equals its neighbour, in a sorted file of round figures."""

_NOISE = 1e-11  # relative; what a spreadsheet's 15 digits lose over a long sum
_MOST_FROM_PARTS = 0.01  # so that 5, 7 and 13 do not count as rounded figures that add up
_DEEPEST = 5  # levels of subtotals
_MOST_SINGLES = 100  # groups of one claim in a row, before they count as ties


class Match(NamedTuple):
    """The amount at `position` sums up `parts` amounts, the first of them at `start`."""

    position: int
    start: int
    parts: int
    chance: float
    is_exact: bool


def _unit(value: float) -> float:
    """Return the place of a number's last digit that is not 0."""
    return 10.0 ** int(Decimal(f"{value:.12g}").normalize().as_tuple().exponent)


class Arithmetic:
    """Compares the amounts of one file, allowing for the digits that it shows."""

    def __init__(self, values: Array) -> None:
        sample = np.abs(values[np.flatnonzero(values)[:SAMPLE]])
        sample = sample[sample > 1e-100]
        self._units = np.array([_unit(value) for value in sample.tolist()])
        self._counts = Counter(sample.tolist())
        self._finest = float(self._units.min(initial=1.0))
        multiples = (round(value / self._finest) for value in sample.tolist())
        # A small total is compared with the difference of two running sums of the whole file.
        self._noise = 2 * EPS * float(np.abs(values).sum())
        self._grain = self._finest * max(math.gcd(*multiples), 1)

    def compare(
        self, value: float, expected: float, parts: int, scale: float | None = None
    ) -> tuple[float, bool] | None:
        """Return the chance of the match and whether it is exact, or None if there is no match.

        `scale` is the range over which a claim might have fallen, by default its own size.
        """
        gap = abs(value - expected)
        if not (value > 1e-100 and gap <= 0.06 * value):
            return None
        unit = _unit(value)
        # A rounded total keeps two digits at least. Cents may be cut off instead of rounded.
        rounded_to = min(unit, 10.0 ** (math.floor(math.log10(value)) - 1))
        rounded_to = min(rounded_to, 1.0) if parts == 1 else rounded_to
        is_rounder = rounded_to > self._grain * (2 if rounded_to > 1 else 1) or parts == 0
        own = is_rounder * (rounded_to / 2 if rounded_to > 1 else rounded_to)
        from_parts = self._finest * min((parts + 1) / 2, 2 * math.sqrt(parts)) * (parts > 1)
        noise = _NOISE * value + self._noise * math.sqrt(parts)
        if gap > own + min(from_parts, _MOST_FROM_PARTS * value) + noise:
            return None
        # Round figures are commoner than the finest digits suggest: reserves, limits, guesses.
        as_round = max(int((self._units >= unit).sum()) - 1, 0.5) / self._units.size
        width = max(self._grain, unit * as_round) + 2 * max(gap - own, 0.0)
        # So are fixed amounts, as of a tariff. A total may be repeated once, by the next level.
        repeats = (self._counts[value] - 2) / self._units.size
        return min(max(width / (scale or value), repeats), 1.0), gap <= noise


class Ledger:
    """Some of a file's rows, read downward or upward, with their running sum."""

    def __init__(self, rows: Positions, values: Array, arithmetic: Arithmetic) -> None:
        self.rows = rows
        self.values = values[rows]
        self.sums = np.concatenate([[0.0], np.cumsum(self.values)])
        self.arithmetic = arithmetic
        #: 1 if the rows are read downward, and -1 if upward.
        self.step = 1 if rows.size < 2 or rows[0] < rows[-1] else -1
        self._all_values = values

    def without(self, marked: Mask) -> Ledger:
        """Return the ledger less the file's rows that are marked."""
        return Ledger(self.rows[~marked[self.rows]], self._all_values, self.arithmetic)

    def without_first(self) -> Ledger:
        """Return the ledger less its first row."""
        return Ledger(self.rows[1:], self._all_values, self.arithmetic)

    def match(self, position: int, start: int, total: float, parts: int) -> Match | None:
        """Return the match, if there is one, of an amount with a `total` of some parts."""
        value = float(self.values[position])
        # Where the run may start anywhere, the sums that a claim may hit are one claim apart.
        scale = value / parts if start else value
        found = self.arithmetic.compare(value, float(total), parts, scale)
        return Match(position, start, parts, *found) if found else None

    def _plain_match(self, position: int) -> Match | None:
        sums = self.sums[: position + 1]
        wanted = sums[-1] - self.values[position]
        after = min(int(sums.searchsorted(wanted)), position - 1)
        start = min((max(after - 1, 0), after), key=lambda start: abs(sums[start] - wanted))
        start = min(int(sums.searchsorted(sums[start])), start)  # take in claims of 0
        return self.match(position, start, sums[-1] - sums[start], position - start)

    def nested_totals(self) -> list[Match]:
        """Return totals that between them sum up every row, with the subtotals inside them.

        The last row must be a total, which fixes where its run starts. The row before that run must
        be a total again, and so on. Without labels to go by, only this tells totals from claims.
        """

        @cache
        def tree(position: int, depth: int) -> list[Match]:
            inner: list[Match] = []
            end, total, children = position - 1, 0.0, 0
            while depth and end > 0 and total < self.values[position]:
                if not (child := tree(end, depth - 1)):
                    break
                inner += child
                total, children = total + self.values[end], children + 1
                end = child[-1].start - 1
                if match := self.match(position, end + 1, total, children):
                    return [*inner, match]
            match = self._plain_match(position)
            return [match] if match else []

        found: list[Match] = []
        end, singles = self.values.size - 1, 0
        while end > 0 and singles < _MOST_SINGLES and (last := tree(end, _DEEPEST - 1)):
            found += last
            singles = 0 if any(match.parts > 1 for match in last) else singles + 1
            end = last[-1].start - 1
        return found if end < 0 else []

    def leading_totals(self) -> list[Match]:
        """Return the totals of the first groups, for a file whose last group has none."""
        found: list[Match] = []
        start = 0
        while len(found) < SAMPLE and start + 2 < self.values.size:
            above = self.sums[start + 2 : -1] - self.sums[start]
            values = self.values[start + 2 :]
            near = start + 2 + np.flatnonzero(abs(values - above) <= _MOST_FROM_PARTS * values)
            matches = (
                self.match(i, start, self.sums[i] - self.sums[start], i - start)
                for i in near[:_DEEPEST].tolist()
            )
            if (match := next(filter(None, matches), None)) is None:
                break
            found.append(match)
            start = match.position + 1
        return found

    def statistics(self, first: int) -> Iterator[tuple[int, dict[str, float]]]:
        """Yield each position, from `first` on, after which come only statistics of the rest.

        With it comes the chance of each statistic, by name.
        """
        for end in range(first, self.values.size):
            head = _Statistics(self.values[:end], self.arithmetic)
            found: dict[str, float] = {}
            for value in self.values[end:].tolist():
                new = next(((n, c) for n, c in head.matches(value) if n not in found), None)
                if new is None:
                    break
                found[new[0]] = new[1]
            else:
                yield end, found


class _Statistics:
    """What a spreadsheet's user computes below a column."""

    def __init__(self, claims: Array, arithmetic: Arithmetic) -> None:
        self._claims, self._compare = claims, arithmetic.compare

    def matches(self, value: float) -> Iterator[tuple[str, float]]:
        claims, count = self._claims, self._claims.size
        if found := self._compare(value, float(claims.sum()), count):
            yield "sum", found[0]
        spread = float(claims.std())
        sample_spread = spread * math.sqrt(count / (count - 1))
        for name, expected in (("mean", claims.mean()), ("std", sample_spread), ("std", spread)):
            if found := self._compare(value, expected, 0, min(spread, value) or _NOISE):
                yield name, found[0]
        # Claims often tie, so these match by accident too.
        picked = {"count": count, "max": claims.max(), "min": claims.min()}
        yield from ((name, 1.0) for name, expected in picked.items() if value == expected)
        is_middle = 2 * max(np.count_nonzero(claims < value), np.count_nonzero(claims > value))
        if is_middle <= count and math.isclose(value, np.median(claims)):
            yield "median", 1.0
