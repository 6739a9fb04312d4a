"""The regularised incomplete gamma functions, for any shape.

From 4.5 standard deviations below the mean, SciPy sums a series that it cuts short if the shape is
large: by 4% at a shape of 1e7. There, two terms of Temme's uniform expansion are exact to rounding.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from .table import Array

_LARGE = 1e5  # SciPy's series still converges here, and the expansion's third term is below 1e-13
_STIRLING = 1e3  # from this shape on, the third term of the series is below 1e-18
_BELOW = 4  # standard deviations


def lower(shape: float | Array, x: Array) -> Array:
    """Return P(shape, x), the distribution function of a gamma law."""
    values, (far, tail) = scipy.special.gammainc(shape, x), _far_below(shape, x)
    values[far] = tail
    return values


def upper(shape: float | Array, x: Array) -> Array:
    """Return 1 - P(shape, x)."""
    values, (far, tail) = scipy.special.gammaincc(shape, x), _far_below(shape, x)
    values[far] = 1 - tail
    return values


@np.errstate(all="ignore")
def log_density(shape: float, x: Array) -> Array:
    """Return the logarithm of the slope of P. Stirling's series keeps a large shape's digits."""
    if not shape > _STIRLING:
        return scipy.special.xlogy(shape - 1, x) - x - math.lgamma(shape)
    mu = (x - shape) / shape
    log_ratio = np.where(mu > -0.5, np.log1p(mu), np.log(x / shape))
    constant = 0.5 * math.log(2 * math.pi * shape) + (1 - shape**-2.0 / 30) / (12 * shape)
    return np.where(x > 0, shape * (log_ratio - mu) - log_ratio - constant, -math.inf)


def _far_below(shape: float | Array, x: Array) -> tuple[Array | slice, Array | float]:
    """Return where the expansion is needed, and P there."""
    if np.max(shape) < _LARGE:
        return slice(0), 0.0
    a, x = np.broadcast_arrays(shape, x)
    far = (a >= _LARGE) & (x < a - _BELOW * np.sqrt(a)) & (x > a / 2)
    a, mu = a[far], (x[far] - a[far]) / a[far]
    eta = -np.sqrt(2 * (mu - np.log1p(mu)))
    terms = 1 / mu - 1 / eta + (eta**-3 - mu**-3 - mu**-2 - 1 / (12 * mu)) / a
    correction = np.exp(-a * eta**2 / 2) / np.sqrt(2 * math.pi * a) * terms
    return far, scipy.special.ndtr(eta * np.sqrt(a)) - correction
