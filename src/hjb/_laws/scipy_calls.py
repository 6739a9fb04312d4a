"""Calling a law of scipy.stats, old style or new, at points where its formulas may fail."""

from __future__ import annotations

import math
import threading
import warnings
from typing import Any

import numpy as np

from .table import Array

_NEW_NAMES = {"ppf": "icdf", "sf": "ccdf", "isf": "iccdf"}
_FORMULAS = {
    "cdf": ("_cdf", "_sf", "_cdf_formula", "_ccdf_formula"),
    "mean": ("_stats", "_munp", "_moment_raw_formula"),
}
# Warning filters belong to the process, so two threads must not swap them at once.
_FILTERS = threading.RLock()


def call(dist: Any, method: str, *points: Any) -> Array:
    """Return the method's values, with NaN where it fails."""
    name = method if hasattr(dist, method) else _NEW_NAMES[method]
    # The far points probed overflow inside scipy, which says so in several ways.
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        warnings.filterwarnings("ignore", module="scipy")
        try:
            return np.asarray(getattr(dist, name)(*points), dtype=float)
        except (ArithmeticError, RuntimeError, ValueError):
            if not points or np.size(points[0]) <= 1:
                return np.full(np.shape(points[0]) if points else 2, math.nan)
    halves = np.array_split(np.ravel(points[0]), 2)
    return np.concatenate([call(dist, method, half) for half in halves])


def overflows(dist: Any, x: float) -> bool:
    """Tell whether the formula for the density overflows at x."""
    seen: list[str] = []
    with np.errstate(all="ignore", over="call", call=lambda kind, _: seen.append(kind)):
        try:
            value = dist.pdf(np.array([x]))[0]
        except (ArithmeticError, RuntimeError, ValueError):
            return True
    return bool(seen) or not math.isfinite(value)


def has_formula(dist: Any, method: str) -> bool:
    """Tell whether the law has its own "cdf" or "mean", and so knows more than its density."""
    family = getattr(dist, "dist", dist)
    generic = ("rv_generic", "rv_continuous", "ContinuousDistribution", "UnivariateDistribution")
    own = [kind for kind in type(family).__mro__ if kind.__name__ not in generic]
    return any(name in vars(kind) for kind in own for name in _FORMULAS[method])
