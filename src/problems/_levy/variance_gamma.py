"""A European put when the logarithm of the price is a variance gamma process."""

import math
from typing import Any

import numpy as np

import hjb
from problems._control.shared import finite, positive

from .shared import integral


def _drift(r: float, sigma: float, theta: float, nu: float) -> float:
    """Return the drift between jumps that makes the discounted price a martingale."""
    if (base := 1 - theta * nu - sigma**2 * nu / 2) <= 0:
        raise hjb.InputError("parameters.nu is so large that the price has no mean. Lower it.")
    return r + math.log(base) / nu


def _build(r: float, sigma: float, theta: float, nu: float, maturity: float) -> hjb.ControlProblem:
    positive(sigma=sigma, nu=nu, maturity=maturity)
    finite(r=r, theta=theta)
    decay = math.sqrt(theta**2 + 2 * sigma**2 / nu) / sigma**2
    jumps = hjb.Jump(
        intensity="exp(skew*size - decay*abs(size))/(nu*abs(size))",
        sizes=(-math.inf, math.inf),
        to={"x": "x + size"},
    )
    return hjb.ControlProblem(
        sense="max",
        parameters={"r": r, "nu": nu, "skew": theta / sigma**2, "decay": decay},
        discount="r",
        horizon=maturity,
        terminal="max(1 - exp(x), 0)",
        states={"x": hjb.State((-math.inf, math.inf), drift=_drift(r, sigma, theta, nu))},
        jumps=[jumps],
        solver={"tol": 1e-3},
        report={"price": {"of": "value", "at": {"x": [0.0]}}},
    )


def _exact(r: float, sigma: float, theta: float, nu: float, maturity: float) -> Any:
    """Average Black and Scholes's price over the gamma law of the clock."""
    from scipy.special import gammaincinv, ndtr

    def price(x: float, t: float) -> float:
        left = maturity - t

        def given_clock(level: float) -> float:
            clock = max(nu * gammaincinv(left / nu, level), 1e-300)
            mean, spread = x + drift * left + theta * clock, sigma * math.sqrt(clock)
            d = -mean / spread
            return ndtr(d) - math.exp(mean + spread**2 / 2) * ndtr(d - spread)

        return math.exp(-r * left) * integral(given_clock, 0, 1) if left else max(-math.expm1(x), 0)

    drift = _drift(r, sigma, theta, nu)
    return {"value": lambda x, t=0.0: np.vectorize(price, otypes=[float])(x, t)}


MODEL = hjb.Model(
    name="variance-gamma-put",
    title="A European put under the variance gamma process",
    equation="""\
X = log(price/strike) = x + b t + theta G + sigma W(G),  G a gamma process of variance nu t
V_t + b V_x + integral of (V(x + z) - V(x)) k(z) dz = r V,  V = max(1 - exp(x), 0) at maturity

The Levy density is k(z) = exp(skew z - decay |z|)/(nu |z|), and b makes the price fair.""",
    parameters={
        "r": (0.05, "interest rate"),
        "sigma": (0.2, "volatility on the gamma clock"),
        "theta": (-0.15, "drift on the gamma clock"),
        "nu": (0.3, "variance of the clock per unit time"),
        "maturity": (1.0, "time to maturity"),
    },
    build=_build,
    exact=_exact,
)
