"""The law of a strictly monotone function of a loss, on one piece of the loss's range.

Its distribution function is the loss's at the inverse, which a line has in closed form and a curve
by search. Where a curve runs off to infinity, its tail is read from the density f(x) / |g'(x)| as
far out as floats go.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hjb._caching import cached
from hjb._expressions import derivative

from .asymptote import Asymptote
from .density import Density, Far, Outline, bulk, doublings
from .law import Law, Tail, least
from .pieces import Piece, limits, resolution
from .table import EPS, Array
from .tails import falling, heavier_than_any_power, read_tail

_LARGEST = 1e300

T = TypeVar("T")


def between(law: Law, a: float | Array, b: float | Array) -> Array:
    """Return P(a < X <= b), from the tail that does not cancel."""
    above, below = law.sf(a), law.cdf(b)
    return np.maximum(np.where(above < below, above - law.sf(b), below - law.cdf(a)), 0.0)


class Image(Law):
    """The law of g(X), given that X lies in a piece on which g is strictly monotone.

    An end of its range that is one of `levels` but for rounding is taken to be that.
    """

    def __init__(self, law: Law, piece: Piece, levels: Array) -> None:
        self._law, self._piece = law, piece
        self._mass = float(between(law, piece.lo, piece.hi))
        ends = limits(piece, levels)
        self._rising, self.support = ends[1] > ends[0], (min(ends), max(ends))
        inner = law.breaks[(law.breaks > piece.lo) & (law.breaks < piece.hi)]
        self.breaks = np.unique([*piece.at(inner), *filter(math.isfinite, ends)])

    def _inverse_of(self, y: Array) -> Array:
        raise NotImplementedError

    def _far(self) -> Far:
        raise NotImplementedError

    def _back(self, y: Array) -> Array:
        piece = self._piece
        first, last = (piece.lo, piece.hi) if self._rising else (piece.hi, piece.lo)
        x = np.clip(self._inverse_of(y), piece.lo, piece.hi)
        return np.where(y <= self.support[0], first, np.where(y >= self.support[1], last, x))

    def _side(self, y: Array, lower: bool) -> Array:
        x, piece = self._back(y), self._piece
        ends = (piece.lo, x) if lower == self._rising else (x, piece.hi)
        return between(self._law, *ends) / self._mass

    def _by_side(self, by_end: Sequence[T]) -> tuple[T, T]:
        """Reorder what belongs to the piece's ends by the ends of the support."""
        return (by_end[0], by_end[1]) if self._rising else (by_end[1], by_end[0])

    @cached
    def _bulk(self) -> tuple[float, float]:
        law, piece = self._law, self._piece
        shares = self._mass * np.array([0.25, 0.5, 0.75])
        if law.cdf(piece.lo) < 0.5:
            x = law.quantile(law.cdf(piece.lo) + shares)
        else:
            x = law.isf(law.sf(piece.hi) + shares)
        # A quartile that underflows is at the end of the piece, however steep the map is there.
        start = self.support[0 if self._rising else 1]
        at_start = (x - piece.lo < 1 / _LARGEST) & math.isfinite(start)
        quartiles = np.where(at_start, start, piece.at(np.clip(x, piece.lo, piece.hi)))
        quartiles = np.clip(np.sort(quartiles), *self.support)
        centre, spread = bulk(self.support[0], quartiles, lambda y: self._side(y, False))
        return centre, spread or 1e-300

    def _outline(self) -> Outline:
        outline = Outline(*self.support, *self._bulk, self.breaks, self._indices, self._far())
        return replace(outline, resolution=resolution(self._piece))

    def _tabulated(self, floor: float) -> Density:
        law, piece = self._law, self._piece
        return Density.from_tails(
            lambda y: self._side(y, True),
            lambda y: self._side(y, False),
            self._outline(),
            floor,
            4 * EPS * min(law.sf(piece.lo), law.cdf(piece.hi)) / self._mass,
        )


class Line(Image):
    """The image under a straight piece, which has the loss's own formulas."""

    def __init__(self, law: Law, piece: Piece, levels: Array) -> None:
        super().__init__(law, piece, levels)
        self._left, self._right = self._by_side([
            Tail(tail.index, tail.rate / abs(piece.slope)) if math.isinf(end) else Tail()
            for end, tail in ((piece.lo, law._left), (piece.hi, law._right))
        ])  # fmt: skip
        #: Whether it is the loss's whole right tail, and so has its stop-loss premiums.
        self._excess_of_loss = self._rising and piece.hi >= law.support[1] and piece.lo > -math.inf

    def _inverse_of(self, y: Array) -> Array:
        return (y - self._piece.intercept) / self._piece.slope

    def _far(self) -> Far:
        if self._indices == (math.inf, math.inf):
            return None, None
        length, shift = abs(self._piece.slope), self._piece.intercept
        far = self._law._density.far
        return self._by_side([t and t.shifted(length, shift).scaled(1 / self._mass) for t in far])

    @cached
    def _density(self) -> Density:
        return self._tabulated(1e-200)

    def _cdf(self, x: Array) -> Array:
        return self._side(x, True)

    def _sf(self, x: Array) -> Array:
        return self._side(x, False)

    def _pdf(self, x: Array) -> Array:
        values = self._law._pdf(self._back(x)) / (abs(self._piece.slope) * self._mass)
        return np.where((x >= self.support[0]) & (x < self.support[1]), values, 0.0)

    def _log_pdf(self, x: Array) -> Array:
        logs = self._law._log_pdf(self._back(x)) - math.log(abs(self._piece.slope) * self._mass)
        return np.where((x >= self.support[0]) & (x < self.support[1]), logs, -math.inf)

    def _excess(self, x: Array, order: int) -> Array:
        if not self._excess_of_loss:
            return super()._excess(x, order)
        start, gap = self._back(x), np.maximum(self.support[0] - x, 0.0)
        terms = (
            math.comb(order, j)
            * gap ** (order - j)
            * self._piece.slope**j
            * self._law.stop_loss(start, j)
            for j in (range(order + 1) if gap.any() else [order])
        )
        return sum(terms, np.zeros(x.size)) / self._mass

    def _moment(self, order: float) -> float:
        if order % 1 or not self._excess_of_loss or self.support[0] < 0:
            return super()._moment(order)
        return float(self._excess(np.zeros(1), int(order))[0])

    def _find_floor(self) -> float:
        return self._law._tail_floor / self._mass if self._excess_of_loss else super()._find_floor()

    def _far_error(self, x: Array) -> Array:
        if not self._excess_of_loss:
            return super()._far_error(x)
        return self._piece.slope * self._law._far_error(self._back(x)) / self._mass


class Curve(Image):
    """The image under a curved piece, as a table."""

    def __init__(self, law: Law, piece: Piece, levels: Array) -> None:
        super().__init__(law, piece, levels)
        self._slope = derivative(piece.tree, "size")
        ends = self.support[:: 1 if self._rising else -1]
        found = [self._tail(k) if math.isinf(ends[k]) else (Tail(), None) for k in (0, 1)]
        (self._left, left), (self._right, right) = self._by_side(found)
        self._asymptotes = left, right

    @property
    def error(self) -> float:
        """The table's error and what it lacks of the mass, unless that is mere rounding."""
        return self._error

    @cached
    def _error(self) -> float:
        law, piece = self._law, self._piece
        with np.errstate(all="ignore"):
            error = self._density.error + abs(self._density.mass - 1)
            # What lies closer to an end than floats can tell is lumped at the last value seen.
            x = piece.seen[[0, -1]]
            lumps = between(law, np.array([piece.lo, x[1]]), np.array([x[0], piece.hi]))
            sides = self._by_side(list(zip(lumps / self._mass, piece.at(x), strict=True)))
            for (lump, last), end, far in zip(sides, self.support, self._asymptotes, strict=True):
                error += lump if far is None and not abs(last - end) < 1e-11 * self._bulk[1] else 0
        return error if error > 1e-11 else 0.0

    def _inverse_of(self, y: Array) -> Array:
        sign, seen = 1.0 if self._rising else -1.0, self._piece.seen
        # Plain bisection: where the map is flat to rounding, other searches depend on their batch.
        x = least(lambda at: sign * self._piece.at(at), sign * y, (seen[0], seen[-1]), trials=2)
        return np.where(x == seen[0], self._piece.lo, np.where(x == seen[-1], self._piece.hi, x))

    def _far(self) -> Far:
        return self._asymptotes

    @cached
    def _density(self) -> Density:
        return self._tabulated(1e-200 if 0 in (self._left.rate, self._right.rate) else 1e-80)

    def _log_pdf_at(self, x: Array) -> Array:
        return (
            self._law._log_pdf(x)
            - np.log(np.abs(self._slope.evaluate({"size": x})))
            - math.log(self._mass)
        )

    def _log_pdf(self, x: Array) -> Array:
        inside = (x > self.support[0]) & (x < self.support[1])
        return np.where(inside, self._log_pdf_at(self._back(x)), -math.inf)

    def _tail(self, k: int) -> tuple[Tail, Asymptote | None]:
        """Read the tail at the lower or upper end of the piece, where the map is unbounded."""
        piece, (centre, unit) = self._piece, self._bulk
        sign, end = 1.0 if self._rising == k else -1.0, (piece.lo, piece.hi)[k]
        # Near a finite end the floats run out, so several values may have one inverse.
        x = np.unique(self._back(centre + sign * doublings(unit, _LARGEST)))[:: 2 * k - 1]
        x = x[(x != end) & (np.abs(piece.at(x)) < 2 * _LARGEST)]
        y, logs = sign * piece.at(x), self._log_pdf_at(x)
        if piece.tree.opaque:
            # Differences of log y keep their digits where those of a steep map would not.
            step = 1e-3 * np.minimum(np.abs(x), np.abs(x - end))
            around = np.log(np.abs(piece.at(x + step * np.array([[-2], [-1], [1], [2]]))))
            slope = y * np.abs(np.array([1, -8, 8, -1]) @ around) / (12 * step)
            logs = self._law._log_pdf(x) - np.log(slope * self._mass)
        known = falling(logs)
        y, logs = y[known], logs[known]
        if heavier_than_any_power(y, logs, unit):
            return Tail(0.0, 0.0), None
        tail, far = read_tail(y, y - sign * centre, logs, unit)
        if far is None and (index := self._composed_index(k)) is not None:
            return Tail(index, 0.0), None
        if far is not None and math.isfinite(end) and not end == self._law.support[k] == 0:
            # Probabilities so near this end are differences, and the asymptote is better.
            far = replace(far, last=min(far.last, max(far.start, 1e3 * unit + abs(centre))))
        return tail, far

    def _composed_index(self, k: int) -> float | None:
        """Return the index of exp(c x) of an exponential tail, or of x**c of a power tail."""
        tail, seen = (self._law._left, self._law._right)[k], self._piece.seen
        if math.isfinite((self._piece.lo, self._piece.hi)[k]):
            return None
        x = seen[np.abs(self._piece.at(seen)) < _LARGEST][-k] * np.array([0.25, 0.5, 1.0])
        growth = np.abs(self._slope.evaluate({"size": x}) / self._piece.at(x))
        for decay, powers in ((tail.rate, growth), (tail.index, growth * np.abs(x))):
            if decay < math.inf and np.ptp(powers) < 1e-9 * powers[-1]:
                return float(f"{decay / powers[-1]:.9e}")
        return None
