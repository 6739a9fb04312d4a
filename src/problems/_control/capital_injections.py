"""Dividends when shareholders must make good every deficit."""

import math

import numpy as np
from numpy.typing import NDArray

import hjb

from .dividend_barrier import CLAIMS, claims_problem, claims_roots
from .shared import Explicit, below_barrier, explicit, require, root


def _build(**parameters: float) -> hjb.ControlProblem:
    price = parameters["price"]
    require(price >= 1, "price", price, "at least 1, or raising money to pay it out is a profit")
    return claims_problem(parameters, {"law": "expon", "scale": "mean"}, hjb.Slope("price"))


def _exact(premium: float, rate: float, mean: float, delta: float, price: float) -> Explicit:
    up, down = claims_roots(premium, rate, mean, delta)

    def misfit(barrier: float) -> float:
        rising = -down * math.exp(-up * barrier) / (1 + mean * up)
        falling = up * math.exp(-down * barrier) / (1 + mean * down)
        return (rising + falling) / (up - down) - price

    if misfit(0) >= 0:
        return explicit("x", lambda x: x + (premium - rate * mean * price) / delta, thresholds=[])
    barrier = root(misfit, 0, mean)

    def value(x: NDArray) -> NDArray:
        return below_barrier((up, down), np.minimum(x - barrier, 0)) + np.maximum(x - barrier, 0)

    return explicit("x", value, thresholds=[barrier])


MODEL = hjb.Model(
    name="capital-injections",
    title="Dividends with exponential claims, every deficit made good at a price",
    equation="""\
dX = premium dt - (claims U at `rate`) - dD + dC; maximise the discounted D - price C
max( premium V' + rate (E V(x - U) - V) - delta V,  1 - V' ) = 0,  V = V(0) + price x below 0

With p > 0 > m as in dividend-barrier-claims, V = A exp(p x) + B exp(m x) up to a barrier b, where
V'(b) = 1, V''(b) = 0 and A p/(1 + mean p) + B m/(1 + mean m) = price.
If delta >= rate (price - 1), b = 0.""",
    parameters={
        **CLAIMS,
        "delta": (0.05, "discount rate"),
        "price": (1.5, "cost of each unit of new capital"),
    },
    build=_build,
    exact=_exact,
)
