"""Reading how a tail decays from a few far points, for laws with no formula for it."""

from __future__ import annotations

import math

import numpy as np

from .law import Tail
from .table import Array


def tail_of(x: Array, logs: Array, offset: float) -> Tail:
    """Classify a tail from `logs` at increasing far points `x`.

    `offset` is 1 when they are logarithms of a density and 0 when of tail probabilities. The
    candidates are a power, a power times an exponential, and anything between or beyond those.
    """
    known = np.isfinite(logs) & np.isfinite(x) & (x > 0)
    x, logs = x[known], logs[known]
    if x.size < 4 or not (np.diff(x) > 0).all():
        return Tail()
    fall, run = -np.diff(logs), np.diff(np.log(x))
    powers = fall / run
    # The steadiest stretch, not the farthest: a formula may lose its digits far out.
    drift = np.abs(np.diff(powers))
    drift = np.maximum(drift[1:], drift[:-1]) / np.abs(powers[2:])
    best = int(np.nan_to_num(drift, nan=math.inf).argmin())
    if drift[best] <= 1e-4 and powers[best + 2] > 0.5 and powers[-1] < 50 * powers[best + 2]:
        power = powers[best + 2]
        return Tail(max(_tidy(power - offset, drift[best] * power), 0.0), 0.0)
    x, fall, run = x[-4:], fall[-3:], run[-3:]
    # Fit fall = rate * (step in x) + power * (step in log x) to each pair of steps.
    step = np.diff(x)
    rates = (fall[1:] * run[:-1] - fall[:-1] * run[1:]) / (
        step[1:] * run[:-1] - step[:-1] * run[1:]
    )
    if rates[1] > 0 and abs(rates[1] - rates[0]) <= 2e-3 * rates[1]:
        return Tail(rate=_tidy(rates[1], rates[1] - rates[0]))
    return Tail() if rates[1] > rates[0] > 0 else Tail(rate=0.0)


def _tidy(value: float, doubt: float) -> float:
    """Round, so that an index of exactly 2 is not read as just above it."""
    shorts = (float(f"{value:.{digits}e}") for digits in (1, 3))
    near = (x for x in shorts if abs(x - value) <= max(2 * abs(doubt), 1e-10 * abs(value)))
    return next(near, float(f"{value:.10e}"))
