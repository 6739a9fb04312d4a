"""The tail of a density beyond the end of its table.

In t = log(y / unit), a regularly varying density is exp(level - index * t + slow(t)), where `slow`
grows more slowly than t. That exponent is fitted by least squares to the farthest values that
floats can hold, with as few terms of `slow` as will do. The moment of order k is finite if
k < index, or if k = index and exp(slow) is integrable, as for 1 / (y log y)**2.

The error is measured by a `rival`: the same fit without the farthest half of the values, or a
still more different fit where the values are too rough to rule that out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .table import EPS, Array

#: Terms of `slow`, as functions of t and of the t at which the fitted values start.
Terms = Callable[[Array, float], list[Array]]


def _no_terms(t: Array, first: float) -> list[Array]:
    return []


def _inverse_powers(t: Array, first: float) -> list[Array]:
    return [np.exp(-j * (t - first)) for j in range(1, 6)]


def _logarithm(t: Array, first: float) -> list[Array]:
    return [np.log(t / first)]


def _shifted_logarithm(t: Array, first: float) -> list[Array]:
    return [np.log(t / first), *((first / t) ** j for j in range(1, 6))]


def _inverted_logarithm(t: Array, first: float) -> list[Array]:
    """The terms that come from solving t = x + c log x for x, as for the map exp(x) / x**2."""
    log, inverse = np.log(t / first), first / t
    return [log, *(inverse**j * log**k for j in (1, 2) for k in range(j + 1)), inverse**3]


def _root_of_logarithm(t: Array, first: float) -> list[Array]:
    """The terms of exp(c sqrt(log y)), the factor that Wang's transform puts on a power."""
    log = np.log(t / first)
    falling = [(first / t) ** (j / 2) for j in range(1, 4)]
    return [log, np.sqrt(t / first), *falling, log * falling[0]]


_LOGARITHMIC = _logarithm, _shifted_logarithm, _inverted_logarithm
_MODELS = _no_terms, _logarithm, _inverse_powers, *_LOGARITHMIC[1:], _root_of_logarithm
_WORST_MISFIT = 1e-5  # of the exponent; a lognormal tail misses every model by more
_WORST_DRIFT = 1e-3  # of the index, relative, between a fit and its rival
_NOISY = 1e-9  # of the exponent; with more noise than this, several models fit
_PRICE_OF_A_TERM = 100  # how much worse a fit may get when a free index becomes a fixed one
_FEWEST_VALUES = 14  # a rival keeps 10, which is more than the longest model's coefficients


@cache
def _steps() -> tuple[Array, Array]:
    """Takahasi and Mori's double-exponential rule: pi/2 sinh(v) and its differentials."""
    step = 1 / 64  # resolves an index within 1e-6 of the order to 1e-12
    v = np.arange(-4, 6.75, step)  # exp(pi/2 sinh v) then runs from 1e-19 to 1e290
    return np.pi / 2 * np.sinh(v), np.pi / 2 * np.cosh(v) * step


@dataclass(frozen=True)
class Asymptote:
    """A regularly varying density on distances y from 0, which holds from `start` on.

    `misfit` is its relative error where it was fitted, which was up to `last`.
    """

    start: float
    unit: float
    level: float
    index: float
    terms: Terms = _no_terms
    coefficients: tuple[float, ...] = ()
    first: float = 1.0
    misfit: float = 0.0
    rival: Asymptote | None = None
    last: float = math.inf

    @classmethod
    def power(cls, start: float, mass: float, index: float, seen: float | None = None) -> Asymptote:
        """Return a pure power with `mass` beyond `start`. The index `seen` there is its rival's."""
        rival = None if seen is None else cls.power(start, mass, max(seen, EPS))
        return cls(start, start, math.log(mass) + math.log(index), index, rival=rival)

    @property
    def infinite_from(self) -> float:
        """The least order whose moment is infinite."""
        integrable = self.terms in _LOGARITHMIC and self.coefficients[0] < -1 - _WORST_DRIFT
        integrable |= self.terms is _root_of_logarithm and self.coefficients[1] < -_WORST_DRIFT
        return math.nextafter(self.index, math.inf) if integrable else self.index

    def scaled(self, mass: float = 1.0, length: float = 1.0) -> Asymptote:
        """Return the asymptote with `mass` times the mass, at `length` times the distances."""
        return replace(
            self,
            start=self.start * length,
            unit=self.unit * length,
            last=self.last * length,
            level=self.level + math.log(mass),
            rival=self.rival and self.rival.scaled(mass, length),
        )

    def shifted(self, length: float, shift: float) -> Asymptote:
        """Return the asymptote of shift + length * y, from where the shift is lost in rounding."""
        scaled = self.scaled(length=length)
        return replace(scaled, start=max(scaled.start, abs(shift) / EPS), last=math.inf)

    def _t(self, y: Array) -> Array:
        return np.log(y) - math.log(self.unit)

    def _slow(self, t: Array) -> Array:
        terms = zip(self.coefficients, self.terms(t, self.first), strict=True)
        return sum((c * term for c, term in terms), np.full(t.shape, self.level))

    def log_pdf(self, y: Array) -> Array:
        """Return the logarithm of the density."""
        t = self._t(y)
        return np.where(y < math.inf, self._slow(t) - self.index * t - np.log(y), -math.inf)

    def moment_beyond(self, y: Array, order: float, excess: bool = False) -> Array:
        """Integrate z**order, or with `excess` (z - y)**order, times the density over z > y."""
        if order >= self.infinite_from:
            return np.where(y < math.inf, math.inf, 0.0)
        t, decay = self._t(y), self.index - order
        front = order * math.log(self.unit) - decay * t
        if not self.coefficients:
            whole = range(1, int(order) + 1) if excess else ()
            factor = math.prod(j / (self.index - j + 1) for j in whole) / decay
            return np.exp(front + self.level) * factor
        logs, steps = _steps()
        further = np.exp(logs)
        logs = logs - decay * further + (order * np.log(-np.expm1(-further)) if excess else 0.0)
        values = np.exp(front[:, None] + self._slow(t[:, None] + further) + logs)
        # At order = index the integrand falls only as a power of t, and the rule stops short.
        rest = 0.0 if decay else values[:, -1] / (-1 - self.coefficients[0])
        steps = steps if decay else np.append(steps[:-1], steps[-1] / 2)
        return np.where(y < math.inf, values @ steps + rest, 0.0)

    def moment_between(self, low: float, y: Array, order: float) -> Array:
        """Integrate z**order times the density over low < z <= y."""
        t, growth = self._t(np.array([low])), order - self.index
        span, front = np.log(y) - math.log(low), order * math.log(self.unit) + growth * t
        if not self.coefficients:
            return np.exp(front + self.level) * (
                np.expm1(growth * span) / growth if growth else span
            )
        logs, steps = (part[:512] for part in _steps())  # the part that is symmetric about 0
        further = span[:, None] / (1 + np.exp(-2 * logs))
        values = np.exp(front + growth * further + self._slow(t + further))
        values = values @ (steps / (2 * np.cosh(logs) ** 2)) * span
        return np.where(y < math.inf, values, self.moment_beyond(np.array([low]), order))

    def error(self, y: Array, order: float, excess: bool = False) -> Array:
        """Estimate the error of `moment_beyond`."""
        value = self.moment_beyond(y, order, excess)
        # Rounding in the exponent is relative to its size.
        error = value * (self.misfit + 4 * EPS * (1 + abs(self.level)))
        if self.rival is not None:
            error += 3 * np.abs(self.rival.moment_beyond(y, order, excess) - value)
        return np.where(np.isnan(error), math.inf, error)


def fit_asymptote(
    y: Array, log_pdf: Array, unit: float, noise: Array | None = None
) -> Asymptote | None:
    """Fit the logarithms of a density at increasing distances `y`; None if it is no power.

    `unit` is a distance within the bulk, and `noise` the error of each logarithm, if that is more
    than rounding.
    """
    t, exponent = np.log(y) - math.log(unit), log_pdf + np.log(y)
    used = t >= max(t.max(initial=0.0) / 4, 1.0)
    if used.sum() < _FEWEST_VALUES:
        return None
    rounding = 4 * EPS * (np.abs(log_pdf[used]) + np.abs(np.log(y[used])) + 1).max()
    noise = np.full(y.size, rounding) if noise is None else noise + rounding
    values = np.array([t, exponent, noise])[:, used]
    nearer = values[:, : max(used.sum() // 2, _FEWEST_VALUES - 4)]
    best: tuple[float, Asymptote, Asymptote] | None = None
    for terms in _MODELS:
        misfit, found = _least_squares(terms, unit, values)
        rival = _least_squares(terms, unit, nearer)[1]
        steady = abs(rival.index - found.index) <= _WORST_DRIFT * max(found.index, 0.1)
        # More terms always fit a little better, so they must earn their place.
        if steady and found.index > -_WORST_DRIFT and (best is None or misfit < best[0] / 10):
            best = misfit, found, rival
            if misfit <= 1:
                break
    if best is None or best[1].misfit > _WORST_MISFIT:
        return None
    misfit, found, rival = best
    # Whether a moment exists must not hang on rounding, so an index of 2 is not read as above 2.
    whole = round(2 * found.index) / 2
    if abs(found.index - whole) <= _WORST_DRIFT:
        worse, fixed = _least_squares(found.terms, unit, values, whole)
        if worse <= (1 if misfit <= 1 else _PRICE_OF_A_TERM * misfit):
            misfit, found, rival = worse, fixed, _least_squares(found.terms, unit, nearer, whole)[1]
    if found.infinite_from <= 0:
        return None
    if misfit > 1 or values[2, -1] > _NOISY:
        # The values do not single out this fit. The least noisy ones may have decided it alone,
        # and another model may fit them as well.
        index = whole if found.index == whole else None
        rivals = [rival, _least_squares(found.terms, unit, values[:, used.sum() // 4 :], index)[1]]
        others = (_least_squares(terms, unit, values) for terms in _MODELS[2:] if index is None)
        rivals += [other for worst, other in others if worst <= max(misfit, 1)]
        rival = max(rivals, key=lambda other: _distance(found, other, 3 * t[-1]))
    with np.errstate(all="ignore"):
        wrong = ~(np.abs(found.log_pdf(y) - log_pdf) <= 2 * max(misfit, 1) * noise) | (t < 1)
    start = y[min(np.flatnonzero(wrong).max(initial=-1) + 1, y.size - 1)]
    return replace(found, start=float(start), rival=rival, last=float(y[-1]))


def _distance(first: Asymptote, second: Asymptote, t: float) -> float:
    """Return how much the exponents of two fits differ at t."""
    at = np.array([t])
    return float(abs(first._slow(at) - second._slow(at) + (second.index - first.index) * t)[0])


def _least_squares(
    terms: Terms, unit: float, values: Array, index: float | None = None
) -> tuple[float, Asymptote]:
    """Fit the rows t, exponent and noise. Return the worst residual over the noise, and the fit."""
    t, exponent, noise = values
    first = float(t[0])
    columns = [np.ones(t.size), *terms(t, first)]
    if index is None:
        columns.append(-t / t[-1])
    design = np.column_stack(columns) / noise[:, None]
    residual = (exponent + (index or 0.0) * t) / noise
    solution = np.zeros(len(columns))
    inverse = np.linalg.pinv(design, rcond=EPS)
    for _ in range(3):  # later passes take out the rounding of the first
        step = inverse @ residual
        solution, residual = solution + step, residual - design @ step
    if index is None:
        index, solution = float(solution[-1] / t[-1]), solution[:-1]
    level, *coefficients = map(float, solution)
    worst = float(np.abs(residual).max())
    # The residual, and what noise of that size does to the fit's last value.
    misfit = worst * float(noise.min() + np.linalg.norm(design[-1] @ inverse) * noise[-1])
    return worst, Asymptote(math.inf, unit, level, index, terms, tuple(coefficients), first, misfit)
