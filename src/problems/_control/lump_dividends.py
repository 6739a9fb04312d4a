"""Dividends that cost a fee each time, and so are paid in lumps."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

from .shared import Explicit, explicit, finite, points, positive, quadratic_roots, require, root


def _build(mu: float, sigma: float, delta: float, kept: float, fee: float) -> hjb.ControlProblem:
    finite(mu=mu)
    positive(sigma=sigma, delta=delta, fee=fee)
    require(0 < kept <= 1, "kept", kept, "above 0 and at most 1")
    length = sigma / (abs(mu) / sigma + math.sqrt(delta))
    pay = hjb.Impulse(name="pay", choose={"z": (0, "x")}, to={"x": "x - z"}, payoff="kept*z - fee")
    return hjb.ControlProblem(
        sense="max",
        parameters={"mu": mu, "sigma": sigma, "delta": delta, "kept": kept, "fee": fee},
        discount="delta",
        states={"x": hjb.State((0, np.inf), drift="mu", volatility="sigma", lower=hjb.Value(0))},
        impulses=[pay],
        report={
            "worth": {"of": "value", "at": {"x": points(length)}},
            "pay_at": {"of": "thresholds"},
        },
    )


def _exact(mu: float, sigma: float, delta: float, kept: float, fee: float) -> Explicit:
    up, down = quadratic_roots(sigma**2 / 2, mu, -delta)
    flattest = max(2 * math.log(-down / up) / (up - down), 0.0)

    def scale(x: Any) -> Any:
        return -np.exp(up * x) * np.expm1((down - up) * x)

    def slope(x: float) -> float:
        return up * math.exp(up * x) - down * math.exp(down * x)

    def target(trigger: float) -> float:
        if slope(0) <= slope(trigger):
            return 0.0
        if slope(flattest) >= slope(trigger):
            return flattest
        return root(lambda x: slope(x) - slope(trigger), 0, flattest)

    def misfit(trigger: float) -> float:
        low = target(trigger)
        return kept * (trigger - low - (scale(trigger) - scale(low)) / slope(trigger)) - fee

    trigger = root(misfit, flattest, flattest + 1 / (up - down))
    low = target(trigger)

    def value(x: NDArray) -> NDArray:
        return kept * (scale(np.minimum(x, trigger)) / slope(trigger) + np.maximum(x - trigger, 0))

    return explicit("x", value, {"z": lambda x: np.where(x < trigger, np.nan, x - low)}, [trigger])


MODEL = hjb.Model(
    name="lump-dividends",
    title="Dividends with a fee and a tax",
    equation="""\
dX = mu dt + sigma dW until ruin; a dividend z brings kept z - fee
max( mu V' + sigma^2 V''/2 - delta V,  max over z of V(x - z) + kept z - fee - V(x) ) = 0,  V(0) = 0

With g as in dividend-barrier, V = kept g(x)/g'(b) up to b, where the surplus is paid down to a:
g'(a) = g'(b) (or a = 0), and V(b) - V(a) = kept (b - a) - fee.""",
    parameters={
        "mu": (1.0, "drift of the surplus"),
        "sigma": (1.5, "its volatility"),
        "delta": (0.1, "discount rate"),
        "kept": (0.9, "share of a dividend left after tax"),
        "fee": (0.3, "fixed cost of each payment"),
    },
    build=_build,
    exact=_exact,
)
