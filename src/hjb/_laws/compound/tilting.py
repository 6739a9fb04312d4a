"""Chernoff's bounds on a total of bounded claims, and the tilt and the period that they allow.

With K the cumulant generating function of the total, the mass beyond x is at most
exp(K(t) - t x): above x for any t >= 0, and below it for any t <= 0. A lattice of period W, tilted
by exp(theta y), adds to the tail at x the tails at x + j W times exp(j theta W), and it rounds at
the size exp(K(theta) - theta x) (Grubel and Hermesmeier, 1999). So these bounds give both errors.
"""

from __future__ import annotations

import math

import numpy as np

from ..atoms import Atoms
from ..discrete import Discrete
from ..measure import Measure
from ..table import Array

_STEEPEST = 600  # the tilt times the largest claim; exp(710) overflows
_PER_DOUBLING = 4  # tilts that are tried
_CELLS = 128
_UNDERFLOW = -700.0  # exp is slow below this, and a larger term only raises a bound
_WRAPPED = math.log(1e-17)  # what wraps round, beside Chernoff's bound


class Chernoff:
    """Bounds for `count` draws from `claims`, which end at `reach` and may have a mass below 1."""

    def __init__(self, claims: Measure, count: Discrete, reach: float) -> None:
        mean, spread = count.mean(), count.variance()
        most = 1 + mean + 40 * math.sqrt(spread) + (100 * spread / mean if mean else 0.0)
        self.coarse = _coarsened(claims, reach, most)
        typical = float(self.coarse.values @ (self.coarse.weights / self.coarse.mass))
        least = 0.1 / (reach + most * typical)
        rising = _ladder(least, _STEEPEST / reach)
        falling = _ladder(least, 2000 / max(typical, reach / most))
        tilts = np.concatenate([-falling[::-1], [0.0], rising])
        levels = self._cumulant(count, tilts)
        # A negative binomial count has a pole, and its far tail needs tilts close below that.
        for _ in range(3 * (not np.isfinite(levels[-1]) and count.mgf_limit < math.inf)):
            last = np.flatnonzero(levels < math.inf)[-1]
            more = np.linspace(tilts[last], tilts[last + 1], 10)[1:-1]
            tilts = np.insert(tilts, last + 1, more)
            levels = np.insert(levels, last + 1, self._cumulant(count, more))
        self.tilts, self.levels = tilts[np.isfinite(levels)], levels[np.isfinite(levels)]

    def _cumulant(self, count: Discrete, tilts: Array) -> Array:
        return count.cumulant(self._of_a_claim(tilts))

    def _of_a_claim(self, tilts: Array) -> Array:
        """Return the logarithm of one claim's tilted mass."""
        values, weights = self.coarse.values, self.coarse.weights
        shift = np.minimum(tilts, 0.0) * values[0]  # keeps the least claim from underflowing
        terms = np.outer(tilts, values)
        terms -= shift[:, None]
        np.exp(np.maximum(terms, _UNDERFLOW, out=terms), out=terms)
        return shift + np.log(terms @ weights)

    def beyond(self, x: float, upper: bool) -> float:
        """Return the logarithm of a bound on the mass above x, or else below it."""
        return float((self.levels - self.tilts * x)[self._side(upper)].min())

    def quantile(self, log_chance: float, upper: bool) -> float:
        """Return an amount that has at most this mass above it, or else below it."""
        side = self._side(upper) & (self.tilts != 0)
        amounts = (self.levels[side] - log_chance) / self.tilts[side]
        return float(amounts.min(initial=math.inf) if upper else amounts.max(initial=0.0))

    def _side(self, upper: bool) -> Array:
        return self.tilts >= 0 if upper else self.tilts <= 0

    def design(self, x: float, aside: float, growth: float) -> tuple[float, float]:
        """Return the tilt and the shortest period that keep the digits of both tails at x.

        The upper tail also has the mass `aside`, which is not on the lattice. Rounding may be
        `growth` times its least, for the sake of a shorter period.
        """
        tilts, sizes = self.tilts, self.levels - self.tilts * x
        scale = min(np.logaddexp(self.beyond(x, True), np.log(aside)), self.beyond(x, False))
        # A tilt needs a greater and a lesser one of its own sign, to bound what wraps round.
        usable = np.flatnonzero(tilts[1:-1]) + 1
        # A lattice holds the tilted claim itself, which must not underflow.
        usable = usable[(tilts[usable] > 0) | (self._of_a_claim(tilts[usable]) > -_STEEPEST)]
        usable = usable[sizes[usable] <= max(scale + math.log(growth), sizes[usable].min())]
        gaps = tilts - tilts[usable, None]
        periods = np.maximum(sizes - scale - _WRAPPED, 1.0) / np.abs(gaps)
        periods[np.outer(tilts[usable], tilts) < 0] = math.inf
        needed = np.maximum(
            *(np.where(side, periods, math.inf).min(axis=1) for side in (gaps > 0, gaps < 0))
        )
        return float(tilts[usable[needed.argmin()]]), float(needed.min())

    def wrapped(self, x: Array, tilt: float, period: float) -> Array:
        """Bound what a lattice of this tilt and period adds to the tail at each x."""
        total = np.zeros(x.size)
        for side in (self.tilts > tilt, self.tilts < tilt):
            use = side & (self.tilts * tilt >= 0)
            t, levels = self.tilts[use], self.levels[use]
            # The sum over all periods is geometric.
            ratio = np.abs(t - tilt) * period
            logs = levels - ratio - np.log(-np.expm1(-ratio)) - np.outer(x, t)
            total += np.exp(logs.min(axis=1))
        return total


def _ladder(first: float, last: float) -> Array:
    last = max(last, 4 * first)
    return np.geomspace(first, last, math.ceil(_PER_DOUBLING * math.log2(last / first)))


def _coarsened(claims: Measure, reach: float, most: float) -> Atoms:
    """Move each claim to the ends of its cell, keeping its mean. That only raises the bounds."""
    marks = [claims.atoms.values] + ([claims.density.edges] if claims.density else [])
    grid = np.unique(
        np.concatenate([
            np.linspace(0, reach, _CELLS + 1),
            np.geomspace(1e-4 * reach / most, reach, _CELLS),
            *(points[:: points.size // _CELLS + 1] for points in marks),
        ])
    )  # fmt: skip
    mass, upper = claims.moments(grid, 2)
    upper = np.clip(upper, 0.0, np.maximum(mass, 0.0))
    return Atoms(grid, np.append(mass - upper, 0.0) + np.append(0.0, upper))
