"""Reading how a tail decays from a few far points, for laws with no formula for it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .asymptote import Asymptote, fit_asymptote
from .law import Tail
from .table import Array

UNDERFLOW = -660.0
"""A logarithm below this may be that of a number that lost digits as it neared the least float."""

_LAST_PEAK = 134  # doublings; a rise beyond 1e40 spreads is taken for a formula's failure


def falling(logs: Array) -> slice:
    """Return the last stretch on which these logarithms fall, before any that underflowed."""
    finite = np.isfinite(logs)
    levels = np.where(finite, logs, -math.inf)
    rises = np.flatnonzero((levels[1:] >= levels[:-1]) & (levels[1:] > UNDERFLOW)) + 1
    for start in [*rises[rises < _LAST_PEAK][::-1], 0]:
        falls = np.append(True, levels[start + 1 :] < levels[start:-1]) & finite[start:]
        stop = start + int(np.append(falls, False).argmin())
        # A formula that has lost its digits rises and falls at random, and never for long.
        if stop - start > 5:
            break
    if start < stop < logs.size and logs[stop - 1] > UNDERFLOW - 100:
        stop -= int(np.count_nonzero(logs[start:stop] < UNDERFLOW))
    return slice(int(start), int(stop))


def read_tail(y: Array, steps: Array, logs: Array, unit: float) -> tuple[Tail, Asymptote | None]:
    """Classify a tail from the logarithms of its density, and return its asymptote if a power.

    The points are at the distances `y` from 0, and `steps` from the bulk, whose width is `unit`.
    """
    with np.errstate(all="ignore"):
        far = fit_asymptote(y[y > 0], logs[y > 0], unit)
        if far is not None:
            return Tail(far.infinite_from, 0.0), far
        # An exponential rate is plain long before the logarithms overflow.
        return tail_of(steps[logs > -1e25][-100:], logs[logs > -1e25][-100:], 1.0), None


def heavier_than_any_power(y: Array, logs: Array, unit: float) -> bool:
    """Tell whether the index seen in a density's logarithms falls to 0, as for exp of a lognormal.

    Beside a power, a logarithmic factor changes the index by half as much with each doubling of
    log y. Here each doubling takes the same share of it, or a greater one.
    """
    t = np.log(y[y > unit] / unit)
    if t.size < 100:
        return False
    indices = -np.diff(logs[y > unit] + t) / np.diff(t)
    seen = np.interp(t[-1] / 2.0 ** np.arange(3, -1, -1), (t[1:] + t[:-1]) / 2, indices)
    falls = -np.diff(np.log(seen))
    return bool(falls[0] > 1e-4 and (falls[1:] > 0.9 * falls[:-1]).all() and falls[-1] < 1)


def before_the_noise(y: Array, logs: Array, unit: float) -> Asymptote | None:
    """Return the best asymptote that stops short of where a formula loses its digits."""
    known = (y > 0) & np.logical_and.accumulate(np.isfinite(logs))
    y, logs = y[known], logs[known]

    def error(far: Asymptote) -> float:
        return far.misfit + abs(far.index - (far.rival or far).index)

    with np.errstate(all="ignore"):
        stops = (y.size * np.linspace(0.2, 1, 17)).astype(int)
        fits = [far for k in stops if (far := fit_asymptote(y[:k], logs[:k], unit))]
        power = None if fits else steadiest_power(y[::3], logs[::3])
    if power is None:
        return min(fits, key=error, default=None)
    place, slope, drift = power
    end, index = float(y[3 * place]), _tidy(slope - 1, drift)
    if index <= 0:
        return None
    far = Asymptote.power(end, math.exp(logs[3 * place]) * end / index, index, index - drift)
    return replace(far, last=end)


def steadiest_power(x: Array, logs: Array) -> tuple[int, float, float] | None:
    """Return where the logarithms fall most like a power's, that power, and how much it drifts.

    The farthest stretch need not be the steadiest, since a formula may lose its digits there.
    """
    if x.size < 4:
        return None
    powers = -np.diff(logs) / np.diff(np.log(x))
    drift = np.abs(np.diff(powers))
    drift = np.maximum(drift[1:], drift[:-1]) / np.abs(powers[2:])
    best = int(np.nan_to_num(drift, nan=math.inf).argmin())
    power = float(powers[best + 2])
    return (best + 3, power, drift[best] * power) if drift[best] <= 1e-4 and power > 0.01 else None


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
    steady = steadiest_power(x, logs)
    if steady is not None and fall[-1] / run[-1] < 50 * steady[1]:
        return Tail(max(_tidy(steady[1] - offset, steady[2]), 0.0), 0.0)
    x, fall, run = x[-5:], fall[-4:], run[-4:]
    # Fit fall = rate * (step in x) + power * (step in log x) to each pair of steps.
    step = np.diff(x)
    rates = (fall[1:] * run[:-1] - fall[:-1] * run[1:]) / (
        step[1:] * run[:-1] - step[:-1] * run[1:]
    )
    before, last = rates[-2:]
    drifts = np.diff(rates)
    # The rate of exp(-x**0.999) drifts slowly, but as much at each step.
    endless = drifts.size > 1 and abs(drifts[1] - drifts[0]) < 0.05 * abs(drifts[1]) > 1e-9 * last
    if last > 0 and abs(last - before) <= 2e-3 * last and not endless:
        return Tail(rate=_tidy(last, last - before))
    return Tail() if last > before > 0 else Tail(rate=0.0)


def _tidy(value: float, doubt: float) -> float:
    """Round, so that an index of exactly 2 is not read as just above it."""
    shorts = (float(f"{value:.{digits}e}") for digits in (1, 3))
    near = (x for x in shorts if abs(x - value) <= max(2 * abs(doubt), 1e-10 * abs(value)))
    return next(near, float(f"{value:.10e}"))
