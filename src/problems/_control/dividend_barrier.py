"""De Finetti's dividend problem, for a Brownian surplus and for exponential claims."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

from .shared import Explicit, explicit, finite, points, positive, quadratic_roots

CLAIMS = {
    "premium": (1.5, "income per unit time"),
    "rate": (1.0, "claims per unit time"),
    "mean": (1.0, "mean claim"),
    "delta": (0.03, "discount rate"),
}


def dividend_problem(
    parameters: dict[str, float], surplus: hjb.State, length: float, **more: Any
) -> hjb.ControlProblem:
    """Return the problem of paying out the most discounted dividends from `surplus`."""
    return hjb.ControlProblem(
        sense="max",
        parameters=parameters,
        discount="delta",
        states={"x": surplus},
        singular=[hjb.Singular(name="pay", direction={"x": -1}, payoff=1)],
        report={
            "worth": {"of": "value", "at": {"x": points(length)}},
            "barrier": {"of": "thresholds"},
        },
        **more,
    )


def claims_problem(
    parameters: dict[str, float], size: dict[str, Any], lower: Any
) -> hjb.ControlProblem:
    """Return `dividend_problem` for a compound Poisson surplus."""
    positive(**parameters)
    surplus = hjb.State((0, np.inf), drift="premium", lower=lower)
    claims = hjb.Jump(rate="rate", size=size, to={"x": "x - size"})
    return dividend_problem(parameters, surplus, 2 * parameters["mean"], jumps=[claims])


def claims_roots(premium: float, rate: float, mean: float, delta: float) -> tuple[float, float]:
    """Return the two roots of Lundberg's equation for exponential claims."""
    return quadratic_roots(premium * mean, premium - (rate + delta) * mean, -delta)


def _barrier_solution(up: float, down: float, start: float) -> Explicit:
    """Return the solution whose scale function is ``exp(up x) - (1 - start) exp(down x)``."""
    barrier = max(math.log((1 - start) * (down / up) ** 2) / (up - down), 0.0)
    slope = up - (1 - start) * down * math.exp((down - up) * barrier)

    def value(x: NDArray) -> NDArray:
        y = np.minimum(x, barrier)
        scale = start - (1 - start) * np.expm1((down - up) * y)
        return np.exp(up * (y - barrier)) * scale / slope + (x - y)

    return explicit("x", value, thresholds=[barrier] if barrier else [])


def _build_brownian(mu: float, sigma: float, delta: float) -> hjb.ControlProblem:
    finite(mu=mu)
    positive(sigma=sigma, delta=delta)
    surplus = hjb.State((0, np.inf), drift="mu", volatility="sigma", lower=hjb.Value(0))
    length = sigma / (abs(mu) / sigma + math.sqrt(delta))
    return dividend_problem({"mu": mu, "sigma": sigma, "delta": delta}, surplus, length)


def _exact_brownian(mu: float, sigma: float, delta: float) -> Explicit:
    if mu <= 0:
        return explicit("x", lambda x: x, thresholds=[])
    return _barrier_solution(*quadratic_roots(sigma**2 / 2, mu, -delta), 0.0)


def _exact_claims(premium: float, rate: float, mean: float, delta: float) -> Explicit:
    up, down = claims_roots(premium, rate, mean, delta)
    return _barrier_solution(up, down, mean * (up - down) / (1 + mean * up))


BROWNIAN = hjb.Model(
    name="dividend-barrier",
    title="De Finetti's dividends from a Brownian surplus",
    equation="""\
dX = mu dt + sigma dW - dD, until ruin; maximise the discounted dividends D
max( mu V' + sigma^2 V''/2 - delta V,  1 - V' ) = 0,  V(0) = 0

With p > 0 > m the roots of sigma^2 r^2/2 + mu r = delta and g = exp(p x) - exp(m x), pay out
everything above b = 2 log(-m/p)/(p - m); below it V = g(x)/g'(b). If mu <= 0, V = x.""",
    parameters={
        "mu": (1.0, "drift of the surplus"),
        "sigma": (1.0, "its volatility"),
        "delta": (0.1, "discount rate"),
    },
    build=_build_brownian,
    exact=_exact_brownian,
)

EXPONENTIAL = hjb.Model(
    name="dividend-barrier-claims",
    title="De Finetti's dividends with exponential claims",
    equation="""\
dX = premium dt - (claims U at `rate`) - dD, until ruin; maximise the discounted dividends D
max( premium V' + rate (E V(x - U) - V) - delta V,  1 - V' ) = 0,  V = 0 below 0

With p > 0 > m the roots of premium r = delta + rate mean r/(1 + mean r) and
g = (1 + mean p) exp(p x) - (1 + mean m) exp(m x), pay out everything above the b >= 0 where
g' is least; below it V = g(x)/g'(b).""",
    parameters=CLAIMS,
    build=lambda **p: claims_problem(p, {"law": "expon", "scale": "mean"}, hjb.Value(0)),
    exact=_exact_claims,
)
