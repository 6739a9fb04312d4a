"""Dividends when any share of the risk can be ceded at cost."""

import math

import numpy as np
from numpy.typing import NDArray

import hjb

from .dividend_barrier import dividend_problem
from .shared import Explicit, below_barrier, explicit, positive, quadratic_roots


def _build(mu: float, sigma: float, delta: float) -> hjb.ControlProblem:
    positive(mu=mu, sigma=sigma, delta=delta)
    surplus = hjb.State((0, np.inf), drift="a*mu", volatility="a*sigma", lower=hjb.Value(0))
    parameters = {"mu": mu, "sigma": sigma, "delta": delta}
    length = mu / (2 * delta + (mu / sigma) ** 2)
    return dividend_problem(parameters, surplus, length, controls={"a": (0, 1)})


def _exact(mu: float, sigma: float, delta: float) -> Explicit:
    power = delta / (delta + (mu / sigma) ** 2 / 2)
    full = mu / (2 * delta + (mu / sigma) ** 2)  # from here on, all the risk is kept
    up, down = roots = quadratic_roots(sigma**2 / 2, mu, -delta)
    barrier = full + math.log(-down / up) / (up - down)

    def value(x: NDArray) -> NDArray:
        kept = below_barrier(roots, np.clip(x, full, barrier) - barrier)
        return kept * np.minimum(x / full, 1) ** power + np.maximum(x - barrier, 0)

    def share(x: NDArray) -> NDArray:
        return np.where(x > barrier, np.nan, np.minimum(x / full, 1))

    return explicit("x", value, {"a": share}, [barrier])


MODEL = hjb.Model(
    name="dividends-and-reinsurance",
    title="Dividends with proportional reinsurance at cost",
    equation="""\
dX = a mu dt + a sigma dW - dD,  0 <= a <= 1, until ruin; maximise the discounted dividends D
max( max over a of a mu V' + (a sigma)^2 V''/2 - delta V,  1 - V' ) = 0,  V(0) = 0

Up to x0 = mu/(2 delta + mu^2/sigma^2), a = x/x0 and V = C x^(2 delta x0/mu). From there a = 1,
up to the barrier x0 + log(-m/p)/(p - m), with p and m as in dividend-barrier.""",
    parameters={
        "mu": (1.0, "drift of the whole business"),
        "sigma": (1.5, "its volatility"),
        "delta": (0.1, "discount rate"),
    },
    build=_build,
    exact=_exact,
)
