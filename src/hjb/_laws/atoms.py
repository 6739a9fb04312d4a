"""Point masses, with their integrals by running sums of positive terms."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from hjb._caching import cached

from .table import EPS, Array


def _running(terms: Array) -> Array:
    # Extended precision, where there is any, keeps a million equal weights from drifting.
    return np.append(0.0, np.cumsum(terms, dtype=np.longdouble).astype(float))


def as_decimals(values: ArrayLike, rounding: ArrayLike = 0.0) -> Array:
    """Lower each computed value to a short decimal that it exceeds only by rounding.

    So the atom at 0.1 + 0.2 counts in ``cdf(0.3)``. None is raised, so it still counts in
    ``cdf(0.1 + 0.2)``. `rounding` is needed where it is more than that of the value itself.
    """
    x = np.asarray(values, dtype=float)
    with np.errstate(all="ignore"):
        slack = np.fmax(4 * EPS * np.abs(x), rounding)
        # A short decimal ends three digits before the rounding. Powers up to 1e22 are exact.
        places = np.minimum(np.floor(-3 - np.log10(slack)), 22)
        power = 10.0 ** np.abs(places)
        short = np.where(places < 0, np.rint(x / power) * power, np.rint(x * power) / power)
        return np.where((short < x) & (x - short <= slack) & (places >= -22), short, x)


def decimal_sum(first: ArrayLike, second: ArrayLike) -> Array:
    """Add amounts that may cancel, and return the sums `as_decimals`."""
    return as_decimals(np.add(first, second), 2 * EPS * (np.abs(first) + np.abs(second)))


class Atoms:
    """Sorted distinct `values` with positive `weights`, which need not sum to 1.

    With `rounded`, values that differ only by the rounding of a sum are one atom, which is put
    `as_decimals`.
    """

    def __init__(self, values: ArrayLike = (), weights: ArrayLike = (), rounded: bool = False):
        x, w = np.asarray(values, dtype=float).ravel(), np.asarray(weights, dtype=float).ravel()
        x, w = x[w > 0], w[w > 0]
        if x.size > 1:
            order = np.argsort(x, kind="stable")
            x, w = x[order], w[order]
            apart = np.diff(x) > (16 * EPS * np.abs(x[1:]) if rounded else 0.0)
            first = np.flatnonzero(np.append(True, apart))
            x, w = x[first], np.add.reduceat(w, first)
        self.values, self.weights = as_decimals(x + 0.0) if rounded and x.size else x + 0.0, w
        self.mass = float(w.sum())
        self._heads: dict[float, Array] = {}
        self._tails: dict[int, Array] = {}

    def __len__(self) -> int:
        return self.values.size

    @cached
    def mirrored(self) -> Atoms:
        """The same weights at minus the values."""
        return Atoms(-self.values[::-1], self.weights[::-1])

    def plus(self, other: Atoms) -> Atoms:
        """Convolve with `other`."""
        sums = np.add.outer(self.values, other.values)
        if sums.size and min(self.values[0], other.values[0]) < 0:
            sums = decimal_sum(self.values[:, None], other.values)
        return Atoms(sums, np.outer(self.weights, other.weights), True)

    def heads(self, order: float = 0) -> Array:
        """Sum value**order times weight over the first 0, 1, .. atoms."""
        if order not in self._heads:
            self._heads[order] = _running(self.values**order * self.weights)
        return self._heads[order]

    def tails(self, order: int = 0) -> Array:
        """Sum (value - v)**order times weight from each atom v on, and 0 after the last."""
        if order not in self._tails:
            terms = self.weights
            if order:
                terms = np.zeros(len(self))
                for j in range(order):
                    gaps = np.diff(self.values) ** (order - j)
                    terms[:-1] += math.comb(order, j) * gaps * self.tails(j)[1:-1]
            self._tails[order] = _running(terms[::-1])[::-1]
        return self._tails[order]

    def head(self, x: Array, order: float = 0) -> Array:
        """Sum value**order times weight over values <= x."""
        return self.heads(order)[self.values.searchsorted(x, side="right")]

    def tail(self, x: Array, order: int = 0) -> Array:
        """Sum (value - x)**order times weight over values > x."""
        after = self.values.searchsorted(x, side="right")
        total = self.tails(order)[after]
        if order and len(self):
            gap = np.maximum(self.values.take(after, mode="clip") - x, 0.0)
            for j in range(order):
                total += math.comb(order, j) * gap ** (order - j) * self.tails(j)[after]
        return total
