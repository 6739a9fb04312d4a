"""Interval arithmetic (Moore, 1966) on arrays.

An interval is a pair ``(lo, hi)`` of broadcastable arrays. Rounding to nearest is monotone, so
these bounds hold for a function as floating point evaluates it, with no directed rounding. Points
where a function is undefined are left out, and NaN marks an interval that has no others.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

Interval = tuple[Any, Any]
Bound = Callable[..., Interval]

_ROUNDING = 4 * np.finfo(float).eps
_GAMMA_LOW = 1.4616321449683623  # where the gamma function is least, among positive arguments


def hull(*values: Any) -> Interval:
    """Return the least interval that holds those of `values` that are numbers."""
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def magnitude(a: Interval) -> Any:
    """Return the largest absolute value."""
    return np.maximum(-a[0], a[1])


def add(a: Interval, b: Interval) -> Interval:
    """Return bounds on a sum."""
    lo, hi = a[0] + b[0], a[1] + b[1]
    if (lopsided := np.isnan(lo) != np.isnan(hi)).any():  # inf - inf at one end only
        lo = np.where(lopsided, np.fmax(lo, -np.inf), lo)
        hi = np.where(lopsided, np.fmin(hi, np.inf), hi)
    return lo, hi


def negative(a: Interval) -> Interval:
    """Return bounds on ``-a``."""
    return -a[1], -a[0]


def subtract(a: Interval, b: Interval) -> Interval:
    """Return bounds on a difference."""
    return add(a, negative(b))


def multiply(a: Interval, b: Interval) -> Interval:
    """Return bounds on a product, in which 0 times infinity is 0."""
    if a[0] is a[1]:
        a, b = b, a
    products = [a[0] * b[0], a[1] * b[0]]
    lo, hi = hull(*products) if b[0] is b[1] else hull(*products, a[0] * b[1], a[1] * b[1])
    if (lost := np.isnan(lo)).any():
        lost = lost & ~np.isnan(a[0]) & ~np.isnan(b[0])
        lo, hi = np.where(lost, 0.0, lo), np.where(lost, 0.0, hi)
    return lo, hi


def reciprocal(a: Interval) -> Interval:
    """Return bounds on ``1 / a``."""
    lo, hi = a
    return (
        np.where((lo < 0) & (hi >= 0), -np.inf, 1 / (hi + 0.0)),
        np.where((lo <= 0) & (hi > 0), np.inf, np.where(lo == 0, np.inf, 1 / lo)),
    )


def divide(a: Interval, b: Interval) -> Interval:
    """Return bounds on a quotient."""
    if b[0] is b[1]:
        return hull(a[0] / b[0], a[1] / b[0])
    return multiply(a, reciprocal(b))


def absolute(a: Interval) -> Interval:
    """Return bounds on ``abs(a)``."""
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), magnitude(a)


def within(a: Interval, lo: float, hi: float) -> Interval:
    """Return the part of `a` between `lo` and `hi`."""
    missing = np.where((a[1] < lo) | (a[0] > hi), np.nan, 0.0)
    return np.maximum(a[0], lo) + missing, np.minimum(a[1], hi) + missing


def power(a: Interval, b: Interval) -> Interval:
    """Return bounds on ``a ** b``."""
    base = within(a, 0.0, np.inf)
    if b[0] is not b[1]:
        lo, hi = hull(*(x**y for x in base for y in b))
        # A negative base has powers at whole exponents only, of either sign.
        wild = (a[0] < 0) & (np.floor(b[1]) >= b[0])
        return np.where(wild, -np.inf, lo), np.where(wild, np.inf, hi)
    p = b[0]
    fractional = hull(base[0] ** p, base[1] ** p)
    if not (whole := p == np.floor(p)).any():
        return fractional
    even = p % 2 == 0
    lo, hi = (
        np.where(even, size, end) ** np.abs(p) for size, end in zip(absolute(a), a, strict=True)
    )
    inverse = reciprocal((lo, hi))
    return (
        np.where(whole, np.where(p < 0, inverse[0], lo), fractional[0]),
        np.where(whole, np.where(p < 0, inverse[1], hi), fractional[1]),
    )


def monotone(function: Callable[[Any], Any], lo: float = -np.inf, hi: float = np.inf) -> Bound:
    """Return the bound of a function that rises, or falls, all over its domain [lo, hi]."""

    def bound(a: Interval) -> Interval:
        a = within(a, lo, hi) if lo > -np.inf else a
        first, last = function(a[0]), function(a[1])
        return np.minimum(first, last), np.maximum(first, last)

    return bound


def even(function: Callable[[Any], Any]) -> Bound:
    """Return the bound of a function that is monotone in the absolute value."""
    return lambda a: monotone(function)(absolute(a))


def holds_multiple(a: Interval, offset: float, period: float) -> Any:
    """Return whether `a` holds `offset` plus a multiple of `period`."""
    return np.floor((a[1] - offset) / period) >= (a[0] - offset) / period


def wave(function: Callable[[Any], Any], crest: float) -> Bound:
    """Return the bound of the sine or the cosine, which is 1 at `crest`."""

    def bound(a: Interval) -> Interval:
        lo, hi = hull(function(a[0]), function(a[1]))
        return (
            np.where(holds_multiple(a, crest + np.pi, 2 * np.pi), -1.0, lo),
            np.where(holds_multiple(a, crest, 2 * np.pi), 1.0, hi),
        )

    return bound


def tangent(a: Interval) -> Interval:
    """Return bounds on ``tan(a)``."""
    pole = holds_multiple(a, np.pi / 2, np.pi)
    return np.where(pole, -np.inf, np.tan(a[0])), np.where(pole, np.inf, np.tan(a[1]))


def gamma_like(function: Callable[[Any], Any], convex: bool) -> Bound:
    """Return the bound of the gamma function or its logarithm, or else of a monotone derivative."""

    def bound(a: Interval) -> Interval:
        inner = [function(np.clip(_GAMMA_LOW, *a))] if convex else []
        lo, hi = hull(function(a[0]), function(a[1]), *inner)
        return np.where(a[0] < 0, -np.inf, lo), np.where(a[0] < 0, np.inf, hi)

    return bound


def meet(a: Interval, b: Interval) -> Any:
    """Return whether two intervals meet up to rounding. No number makes ``t/3 == 0.1`` exactly."""
    lo, hi = np.maximum(a[0], b[0]), np.minimum(a[1], b[1])
    return (lo <= hi) | (lo - hi < _ROUNDING * np.abs(lo))


def comparison(test: np.ufunc) -> Bound:
    """Return the bound of a comparison, which gives 0 or 1."""

    def bound(a: Interval, b: Interval) -> Interval:
        missing = np.where(np.isnan(a[0]) | np.isnan(b[0]), np.nan, 0.0)
        one, other = test(a[0], b[1]), test(a[1], b[0])
        if test in (np.equal, np.not_equal):
            # Both outcomes are possible unless the intervals are apart, or one and the same point.
            near, same = meet(a, b), (a[0] == b[1]) & (a[1] == b[0])
            one, other = (near, same) if test is np.equal else (~near, ~same)
        return (one & other) + missing, (one | other) + missing

    return bound


def where(test: Interval, yes: Interval, no: Interval) -> Interval:
    """Return bounds on a choice by a test that is 0 or 1."""
    never, always = test[1] == 0, test[0] != 0
    return (
        np.where(always, yes[0], np.where(never, no[0], np.fmin(yes[0], no[0]))),
        np.where(always, yes[1], np.where(never, no[1], np.fmax(yes[1], no[1]))),
    )
