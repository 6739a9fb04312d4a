"""Ruin under unit exponential claims, from formulas that need only a quadrature."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy import special

_NODES, _WEIGHTS = legendre.leggauss(24)
_SERIES = np.linalg.inv(legendre.legvander(_NODES, 23))
_PRIMITIVE = legendre.legvander(_NODES, 24) @ legendre.legint(_SERIES, lbnd=-1)


def with_any_premium(
    premium: Callable[[np.ndarray], np.ndarray], marks: Sequence[float], x: Sequence[float]
) -> np.ndarray:
    """The probability of ruin at unit rate. Beyond its `marks`, the premium is a constant above 1.

    Its slope is proportional to exp(-E) / premium, where E is the integral of 1 - 1 / premium.
    """
    end = max(*marks, *x)
    edges = np.unique(np.concatenate([np.linspace(0, end, int(end / 3) + 2), marks, x]))
    while True:
        half = np.diff(edges)[:, None] / 2
        slowness = 1 / premium(edges[:-1, None] + half * (1 + _NODES))
        steps = (half * (1 - slowness) @ _WEIGHTS).astype(np.longdouble)
        rough = (np.abs(slowness @ _SERIES[-3:].T) * half).max(axis=1) > 3e-14
        if not (rough := rough | (np.abs(steps) > 6)).any():
            break
        edges = np.union1d(edges, (edges[:-1] + half[:, 0])[rough])
    heights = np.append(0, np.cumsum(steps))
    within = half * slowness * np.exp(-half * (1 - slowness) @ _PRIMITIVE.T) @ _WEIGHTS
    rest = 1 / (premium(np.array([2 * end]))[0] - 1)
    logs = np.log(np.append(within, rest)) - heights
    above = np.logaddexp.accumulate(logs[::-1])[::-1]
    return np.exp(above[edges.searchsorted(x)] - np.logaddexp(0, above[0])).astype(float)


def with_erlang_waits(x: float, premium: float, phases: int, horizon: float) -> float:
    """Ruin within a horizon for waits of mean 1, by Borovkov and Dickson's density (2008)."""
    edges = np.linspace(0, horizon, int(horizon * np.sqrt(phases)) + 8)
    half = np.diff(edges)[:, None] / 2
    t = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    n = np.arange(int(2 * (horizon + x)) + 80)[:, None]
    level, shape = x + premium * t, (n + 1) * phases
    logs = (n - 1) * np.log(level) - level - special.gammaln(n + 1)
    logs += shape * np.log(phases * t) - phases * t - special.gammaln(shape)
    density = (np.exp(logs) * (x + premium * t / (n + 1))).sum(axis=0) / t
    return float(density @ (half * _WEIGHTS).ravel())
