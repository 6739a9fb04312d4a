"""How a continuous law of scipy.stats ends, read from its density.

Far out a formula may underflow, overflow to 0 or lose its digits, and the law may also truly stop
before the support that SciPy states. Only in the last case is there nothing beyond.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .asymptote import Asymptote
from .density import doublings
from .law import Tail, least
from .scipy_calls import call, has_formula, overflows
from .table import EPS
from .tails import UNDERFLOW, before_the_noise, falling, read_tail, steadiest_power


@dataclass(frozen=True)
class Side:
    """One tail: how it decays, and whether its formula gave out before it, or lost its digits."""

    tail: Tail = field(default_factory=Tail)
    far: Asymptote | None = None
    cut_short: bool = False
    noisy: bool = False
    #: A point at which the density is 0, if it seems to stop or underflow.
    dead: float | None = None


def read_side(dist: Any, sign: int, origin: float, unit: float) -> Side:
    """Read one tail from the density at doubling distances from `origin`."""
    steps, logs = doublings(unit), np.empty(0)
    # Some densities are costly, and most die within a few steps.
    for part in np.split(steps, [12, 40, 140]):
        logs = np.append(logs, call(dist, "logpdf", origin + sign * part))
        if not logs[-1] > -math.inf:
            break
    known = falling(logs)
    tail, far = read_tail(sign * origin + steps[known], steps[known], logs[known], unit)
    steps, logs, after = steps[known], logs[known], logs[known.stop :][:1]
    if not steps.size:
        return Side(dead=origin + sign * unit)
    if not after.size:
        return Side(tail, far)
    # A power that plunges may be tempered, or a quadrature that fails.
    steady = None if far else steadiest_power(steps, logs)
    later = steps[steady[0] :][logs[steady[0] :] > UNDERFLOW] if steady else ()
    failed = sum(_is_noisy(dist, origin, origin + sign * step) for step in later) > 1
    if not failed and -math.inf < after[0] < UNDERFLOW:
        return Side(tail, far)
    if not failed and not after[0] > -math.inf:
        inside, outside = origin + sign * steps[-1] * np.array([1, 2])
        last = _last_alive(dist, inside, outside)
        level = _log_pdf(dist, last)
        if level < UNDERFLOW:
            return Side(tail, far, dead=None if far else outside)
        beyond = call(dist, "sf" if sign > 0 else "cdf", np.array([last]))[0]
        expected = math.exp(level) * abs(last) / tail.index
        knows = has_formula(dist, "cdf") and expected / 2 < beyond < 2 * expected
        if not (knows or overflows(dist, outside) or _is_noisy(dist, origin, last)):
            return Side(dead=outside)
    noisy = far is None or far.misfit > 1e-11
    if noisy:
        steps = np.geomspace(steps[0], steps[-1], 100)
        logs = call(dist, "logpdf", origin + sign * steps)
        far = before_the_noise(sign * origin + steps, logs, unit)
    if far is not None:
        return Side(Tail(far.infinite_from, 0.0), far, True, noisy)
    noisy = _is_noisy(dist, origin, origin + sign * steps[-1])
    # Noise cannot show that exponential moments exist.
    return Side(Tail(tail.index, 0.0) if noisy else tail, None, True, noisy)


def true_end(dist: Any, inside: float, outside: float) -> float | None:
    """Return where the density stops between two points; None if it goes on or only underflows."""
    if _log_pdf(dist, outside) > -math.inf:
        return None
    last = _last_alive(dist, inside, outside)
    if not _log_pdf(dist, last) > UNDERFLOW:
        # It may still vanish there like a high power of the distance.
        logs = call(dist, "logpdf", last + (inside - last) * np.array([1e-8, 1e-6, 1e-4]))
        near, far = np.diff(logs)
        if not (near > 1 and abs(far / near - 1) < 0.1):
            return None
    short = float(f"{last:.12e}") if abs(last) > 1e-290 else 0.0
    return short if abs(short - last) <= 8 * EPS * abs(last) + 1e-290 else last


def _log_pdf(dist: Any, x: float) -> float:
    return float(call(dist, "logpdf", np.array([x]))[0])


def _last_alive(dist: Any, inside: float, outside: float) -> float:
    """Return the float nearest `outside` at which the density is still positive."""
    sign = math.copysign(1.0, outside - inside)
    first_dead = least(
        lambda x: 1.0 * ~(call(dist, "logpdf", sign * x) > -math.inf),
        np.ones(1),
        (sign * inside, sign * outside),
        trials=8,
    )
    return sign * math.nextafter(first_dead[0], -math.inf)


def _is_noisy(dist: Any, origin: float, last: float) -> bool:
    """Tell whether the formula has lost its digits on the way from `origin` to `last`."""
    logs = call(dist, "logpdf", origin + (last - origin) * np.linspace(0.6, 0.66, 7))
    # On these steps a smooth logarithm has a sixth difference below 1e-6, and a rounded one stays.
    stays = not np.diff(logs).all() and logs[0] < _log_pdf(dist, origin) - 20
    return stays or not abs(np.diff(logs, 6)[0]) < 1e-5
