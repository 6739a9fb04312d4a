"""A law without atoms, shifted and scaled."""

from __future__ import annotations

import math

import numpy as np

from .density import Outline
from .law import Law, Tail
from .table import EPS, Array


class Affine(Law):
    """The law of loc + scale * Z, for a positive scale.

    Z keeps its own table, so a pole at its origin stays as finely resolved after any shift.
    """

    def __init__(self, law: Law, loc: float, scale: float, label: str) -> None:
        self._law, self._loc, self._scale, self._label = law, loc, scale, label
        lo, hi = self._forward(np.array(law.support))
        # A law that is shifted to start at 0 must not start below it by rounding.
        self.support = 0.0 if abs(lo) <= 4 * EPS * abs(loc) else float(lo), float(hi)
        self.breaks = np.unique(np.clip(self._forward(law.breaks), *self.support))
        self._left, self._right = (Tail(t.index, t.rate / scale) for t in (law._left, law._right))

    def _forward(self, z: Array) -> Array:
        return self._loc + self._scale * z

    def _back(self, x: Array) -> Array:
        z = np.where(x >= self.support[1], self._law.support[1], (x - self._loc) / self._scale)
        return np.where(x == self.support[0], self._law.support[0], z)

    @property
    def error(self) -> float:
        """The error of the law of Z."""
        return self._law.error

    def _error_above(self, x: Array) -> Array:
        return self._law._error_above(self._back(x))

    def _error_within(self, low: Array, high: Array) -> Array:
        return self._scale * self._law._error_within(self._back(low), self._back(high))

    def _far_error(self, x: Array) -> Array:
        return self._scale * self._law._far_error(self._back(x))

    def _find_floor(self) -> float:
        return self._law._tail_floor

    def _outline(self) -> Outline:
        own = self._law._outline()
        centre = float(np.clip(self._forward(np.array(own.centre)), *self.support))
        left, right = (
            far and far.shifted(self._scale, self._loc) for far in self._law._density.far
        )
        spread = max(self._scale * own.spread, 1e-14 * abs(centre))
        return Outline(*self.support, centre, spread, self.breaks, own.indices, (left, right))

    def _pdf(self, x: Array) -> Array:
        return self._law._pdf(self._back(x)) / self._scale

    def _log_pdf(self, x: Array) -> Array:
        return self._law._log_pdf(self._back(x)) - math.log(self._scale)

    def _cdf(self, x: Array) -> Array:
        return self._law._cdf(self._back(x))

    def _sf(self, x: Array) -> Array:
        return self._law._sf(self._back(x))

    def _quantile(self, p: Array) -> Array:
        return self._forward(self._law._quantile(p))

    def _isf(self, q: Array) -> Array:
        return self._forward(self._law._isf(q))

    def _excess(self, x: Array, order: int) -> Array:
        return np.float64(self._scale) ** order * self._law.stop_loss(self._back(x), order)

    def _limited(self, x: Array, order: float) -> Array:
        z, scale = self._back(x), np.float64(self._scale)
        if order % 1 and (self._loc or self._law.support[0] < 0):
            return super()._limited(x, order)
        if not self._loc:
            return scale**order * self._law.limited_mean(z, order)
        k = int(order)
        terms = (
            math.comb(k, j) * self._loc ** (k - j) * scale**j * self._law.limited_mean(z, j)
            for j in range(1, k + 1)
        )
        return sum(terms, np.full(x.size, self._loc**k))

    def _moment(self, order: float) -> float:
        return float(self._limited(np.array([math.inf]), order)[0])

    def _mgf(self, s: Array) -> Array:
        return np.exp(s * self._loc) * self._law.mgf(s * self._scale)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        return self._forward(self._law.sample(rng, n))
