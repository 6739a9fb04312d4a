"""What a map g makes of the errors of the law that it is applied to.

An error e(x) in P(X > x) is the same error in P(g(X) > y) at y = g(x), so it adds e(x) |dg(x)| to
the error of a stop-loss premium. In a high layer that may be all there is, however small e is.
"""

from __future__ import annotations

import math

import numpy as np

from hjb._caching import cached
from hjb._expressions import Node

from .law import Law, lost_tail
from .table import Array

_LEVELS = 120  # of the probability, on either side of the median
_BESIDE = 1e-12  # relative: a jump of the map lies between points this far from a cut
_LENGTHS = 700  # of the mean excess beyond a tail's end; exp(-700) is near the least float
_OPAQUE_LENGTHS = 8  # an opaque map may fail on numbers far beyond the law's table


class MapError:
    """The errors of the law of `tree`, which is monotone between `cuts`.

    Those of the table of `law` are kept apart from what is lost beyond the table's end.
    """

    def __init__(self, law: Law, tree: Node, cuts: Array) -> None:
        end, floor, length = lost_tail(law)
        levels = np.geomspace(0.5, floor or 1e-100, _LEVELS)
        further = end + length * np.arange(_OPAQUE_LENGTHS if tree.opaque else _LENGTHS)
        x = np.concatenate([law.quantile(levels), law.isf(levels), further if floor else []])
        beside = np.outer(cuts[np.isfinite(cuts)], [1 - _BESIDE, 1 + _BESIDE]).ravel()
        x = np.union1d(x, beside[(beside > x.min()) & (beside < x.max())])
        x = x[np.isfinite(x) & (x >= law.support[0]) & (x <= law.support[1])]
        if not law._continuous:  # between its atoms the map need not be a number, or monotone
            x = x[np.isin(x, law.atoms[0]) | (x > end)]
        y = np.broadcast_to(tree.evaluate({"size": x}), x.shape)
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        self._low, self._high = np.minimum(y[:-1], y[1:]), np.maximum(y[:-1], y[1:])
        self._tabled = np.zeros(self._low.size)
        if law.error:
            self._tabled = np.nan_to_num(law._error_within(x[:-1], x[1:]) / np.diff(x))
        self._lost = floor * np.exp(-np.maximum(x[:-1] - end, 0) / length)
        self._beyond = x[:-1] >= end
        #: Whether the map still changes where the law's tail is cut off.
        self.cut = bool(floor and (self._high > self._low)[self._beyond].any())

    def within(self, low: Array, high: Array) -> Array:
        """Return the integral of the error of the survival function over each interval."""
        return np.maximum(self._above(0, low) - self._above(0, high), 0.0)

    def lost_above(self, y: Array) -> Array:
        """Return what the stop-loss premium at y lacks because the law's tail is cut off."""
        return np.full(y.size, math.inf) if self._diverges(1) else self._above(1, y)

    def of_moment(self, order: float) -> float:
        """Return the error of a moment."""
        if self._diverges(order):
            return math.inf
        return float(np.nansum((self._tabled + self._lost) * self._rises(order)))

    def _rises(self, order: float) -> Array:
        low, high = (np.sign(y) * np.abs(y) ** order for y in (self._low, self._high))
        return high - low

    def _diverges(self, order: float) -> bool:
        """Tell whether the map grows faster than the tail that was cut off falls."""
        terms = (self._lost * self._rises(order))[self._beyond]
        terms = terms[np.isfinite(terms)]
        return bool(np.count_nonzero(terms) > 3 and terms[-1] > 0 and terms[-1] >= terms[-4:].max())

    @cached
    def _knots(self) -> Array:
        return np.union1d(self._low, self._high)

    @cached
    def _integrals(self) -> Array:
        """Both kinds of error, integrated from each knot on. They are linear in between."""
        heights = np.zeros((2, self._knots.size))
        first, last = self._knots.searchsorted([self._low, self._high])
        for k in np.flatnonzero(last > first):
            heights[:, first[k] : last[k]] += [[self._tabled[k]], [self._lost[k]]]
        parts = heights * np.diff(self._knots, append=self._knots[-1:])
        return np.cumsum(parts[:, ::-1], axis=1)[:, ::-1]

    def _above(self, kind: int, y: Array) -> Array:
        if not self._knots.size:
            return np.zeros(y.shape)
        return np.interp(y, self._knots, self._integrals[kind])
