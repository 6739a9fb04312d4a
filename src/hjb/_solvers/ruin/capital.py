"""The least surplus at which the probability of ruin is at most a given level.

The probability falls with the surplus, so the capital is bracketed. Each new pair of points lies
about the root of an interpolant of x in log(probability), and replaces an end of the bracket only
if its probability differs from the level by more than its error.
"""

from collections.abc import Callable

import numpy as np

from hjb._budget import spend
from hjb._errors import SolveError
from hjb._numerics.arrays import EPS, Array
from hjb._numerics.polynomials import lagrange
from hjb._results import Estimate
from hjb._statements.requests import Settings

from .adapt import OBSTACLES, Answer

#: The probabilities of ruin at some points, to a relative and an absolute tolerance.
Probability = Callable[[Array, float, float], Answer]


def _bracket(probability: Probability, level: float, scale: float) -> tuple[float, float]:
    """Points on either side of the capital, from rough solutions."""
    lo, hi = 0.0, scale
    for step in range(40):
        x = hi * (3.0 if step < 4 else 30.0) ** np.arange(3)
        found = probability(x, 1e-3, 1e-3 * level)
        below = found.value + found.error < level
        lo = float(x[found.value - found.error > level].max(initial=lo))
        if below.any():
            return lo, float(x[np.argmax(below)])
        if not found.good.all() or x[-1] > 1e50 * scale:
            spend()  # it may be the work or the time that has run out
            break
        hi = 3 * x[-1]
    raise SolveError(
        f"No capital up to {x[-1]:.3g} brings the probability of ruin down to {level:g}: it is "
        f"{found.value[-1]:.3g} there. Raise the premium or the probability."
    )


def _crossing(x: Array, values: Array, level: float) -> float:
    """Where the values pass `level`, by inverse interpolation of their logarithms."""
    gaps = np.log(np.maximum(values, 1e-300) / level)
    near = np.argsort(np.abs(gaps))[:4]
    x, gaps = x[near], gaps[near]
    with np.errstate(all="ignore"):
        return float(lagrange(gaps, np.zeros(())) @ x)


def _on_steps(
    probability: Probability, level: float, span: float, lo: float, hi: float
) -> tuple[float, float]:
    """Narrow a bracket, for a probability that steps only at the multiples of `span`."""
    above, below, tol = np.floor(lo / span + 1e-9), np.floor(hi / span + 1e-9), 1e-4
    while below > above + 1 and tol > 1e-11:
        steps = np.unique(np.rint(np.linspace(above, below, 12)))[1:-1]
        found, before = probability(span * steps, tol, tol * level / 2), below - above
        above = steps[found.value - found.error > level].max(initial=above)
        below = steps[found.value + found.error <= level].min(initial=below)
        tol /= 1 if below - above < before else 1e3
    return span * (above + 1), span * below


def least_capital(
    probability: Probability, level: float, scale: float, span: float, settings: Settings
) -> tuple[Estimate, str]:
    """Close in on the capital until it lies between two points whose sides are certain.

    Unless `span` is 0, the probability steps only at its multiples. The second result says why the
    tolerance is missed, if it is.
    """
    start = probability(np.zeros(1), 1e-3, 0.0)
    if abs(start.value[0] - level) < start.error[0]:
        start = probability(np.zeros(1), settings.tol, 0.0)
    if start.value[0] + start.error[0] <= level:
        return Estimate(0.0), ""
    lo, hi = _bracket(probability, level, scale)
    if span and start.value[0] - start.error[0] > level:
        lo, hi = _on_steps(probability, level, span, lo, hi)
        why = OBSTACLES["rounding"] * bool(hi - lo > 2 * (settings.atol + settings.tol * lo))
        return Estimate((lo + hi) / 2, (hi - lo) / 2 + 4 * EPS * hi), why
    guess, spread, tol = np.nan, np.inf, 1e-4
    slope = 1 / hi  # of the logarithm
    for _ in range(40):
        allowed = settings.atol + settings.tol * max(lo, 1e-3 * scale if hi < 1e-3 * scale else 0)
        if hi - lo <= 2 * allowed:
            return Estimate((lo + hi) / 2, (hi - lo) / 2), ""
        if lo < guess < hi and spread < (hi - lo) / 6:
            spread = max(spread, 0.6 * allowed)
            x = np.clip(guess + spread * np.array([-1.0, 1.0]), lo, hi)
        else:
            spread, x = (hi - lo) / 7, np.linspace(lo, hi, 8)[1:-1]
        tol = min(tol, max(0.3 * slope * max(0.6 * allowed, 1e-3 * spread), 1e-14))
        found = probability(x, tol, tol * level / 2)
        above, below = found.value - found.error > level, found.value + found.error <= level
        before = hi - lo
        lo, hi = float(x[above].max(initial=lo)), float(x[below].min(initial=hi))
        if hi - lo == before and (not found.good.all() or tol <= 1e-14):
            break
        logs = np.log(np.maximum(found.value, 1e-300))
        nearest = np.argsort(np.abs(logs - np.log(level)))[:2]
        slope = max(np.ptp(logs[nearest]) / max(np.ptp(x[nearest]), 1e-300), 1e-6 / hi)
        guess = _crossing(x, found.value, level)
        # The next pair of points is as far apart as this guess may be wrong.
        bend = max(slope, 1 / hi) * np.abs(x[nearest] - guess).prod()
        spread = 2 * found.error[nearest].max() / (level * slope) + bend / (
            4 if len(x) == 2 else 100
        )
        if hi - lo == before:
            tol /= 10
    return Estimate((lo + hi) / 2, (hi - lo) / 2), found.why
