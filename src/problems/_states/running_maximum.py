"""Two classical problems of a running maximum: a drawdown, and the Russian option."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, finite, positive, quadratic_roots, require

_MAXIMUM = hjb.Boundary(outside="x > m", push={"m": 1})


def _build_drawdown(**p: float) -> hjb.ControlProblem:
    finite(mu=p["mu"])
    positive(sigma=p["sigma"], r=p["r"], depth=p["depth"])
    line = (-np.inf, np.inf)
    return hjb.ControlProblem(
        sense="max",
        parameters=p,
        discount="r",
        states={"x": hjb.State(line, drift="mu", volatility="sigma"), "m": hjb.State(line)},
        boundaries=[_MAXIMUM, hjb.Boundary(outside="m - x > depth", value=1)],
        report={"transform": {"of": "value", "at": {"x": [0, "-depth/2"], "m": 0}}},
    )


def _exact_drawdown(mu: float, sigma: float, r: float, depth: float) -> Explicit:
    up, down = quadratic_roots(sigma**2 / 2, -mu, -r)

    def shape(z: Any) -> NDArray:
        """Return the solution with a slope of 0 at z = 0, over exp(up*depth) against overflow."""
        return up * np.exp(down * z - up * depth) - down * np.exp(up * (z - depth))

    def value(x: Any, m: Any, **_: Any) -> NDArray:
        return shape(np.clip(np.subtract(m, x), 0, depth)) / shape(depth)

    return {"value": value}


def _build_russian(**p: float) -> hjb.ControlProblem:
    positive(r=p["r"], sigma=p["sigma"])
    require(p["mu"] < p["r"], "mu", p["mu"], "below r")
    half = (0, np.inf)
    return hjb.ControlProblem(
        sense="max",
        parameters=p,
        discount="r",
        stop="m",
        states={"x": hjb.State(half, drift="mu*x", volatility="sigma*x"), "m": hjb.State(half)},
        boundaries=[_MAXIMUM],
        report={"price": {"of": "value", "at": {"x": [100, 90], "m": 100}}},
    )


def _exact_russian(r: float, mu: float, sigma: float) -> Explicit:
    up, down = quadratic_roots(sigma**2 / 2, mu - sigma**2 / 2, -r)
    share = ((1 - 1 / up) / (1 - 1 / down)) ** (1 / (up - down))

    def value(x: Any, m: Any, **_: Any) -> NDArray:
        m = np.maximum(x, m)
        ratio = np.maximum(x / (share * m), 1.0)
        return m * (up * ratio**down - down * ratio**up) / (up - down)

    return {"value": value}


DRAWDOWN = hjb.Model(
    name="drawdown",
    title="The first time that a Brownian motion falls a given depth below its maximum",
    equation="""\
dX = mu dt + sigma dW,  M = max X,  V = E exp(-r tau),  tau = first time that M - X = depth
sigma^2 V_xx/2 + mu V_x = r V,  V_m = 0 at x = m,  V = 1 at m - x = depth

Let a > 0 > b solve sigma^2 k^2/2 - mu k = r, and f(z) = a exp(b z) - b exp(a z).
Then V = f(m - x)/f(depth) (Taylor).""",
    parameters={
        "mu": (0.1, "drift"),
        "sigma": (0.4, "volatility"),
        "r": (0.25, "discount rate"),
        "depth": (0.5, "the drawdown that ends the process"),
    },
    build=_build_drawdown,
    exact=_exact_drawdown,
)

RUSSIAN_OPTION = hjb.Model(
    name="russian-option",
    title="The option to receive the highest price so far",
    equation="""\
dX = mu X dt + sigma X dW,  M = max X
max(sigma^2 x^2 V_xx/2 + mu x V_x - r V, m - V) = 0,  V_m = 0 at x = m

Let a > 1 and b < 0 solve sigma^2 k (k - 1)/2 + mu k = r, and c^(a - b) = (1 - 1/a)/(1 - 1/b).
Stop once x/m falls to c. Until then V = m (a y^b - b y^a)/(a - b), where y = x/(c m)
(Shepp and Shiryaev).""",
    parameters={
        "r": (0.1, "discount rate"),
        "mu": (0.01, "growth rate of the price, below r"),
        "sigma": (0.25, "volatility"),
    },
    build=_build_russian,
    exact=_exact_russian,
)
