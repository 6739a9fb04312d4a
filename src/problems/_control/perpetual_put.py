"""The American put that never expires."""

import numpy as np

import hjb

from .shared import Explicit, explicit, finite, points, positive, quadratic_roots

PARAMETERS = {
    "strike": (100.0, "exercise price"),
    "r": (0.05, "interest rate"),
    "q": (0.0, "dividend yield"),
    "sigma": (0.3, "volatility"),
}


def stock() -> hjb.State:
    """Return a price that follows a geometric Brownian motion."""
    return hjb.State((0, np.inf), drift="(r - q)*s", volatility="sigma*s")


def _build(strike: float, r: float, q: float, sigma: float) -> hjb.ControlProblem:
    positive(strike=strike, r=r, sigma=sigma)
    finite(q=q)
    return hjb.ControlProblem(
        sense="max",
        parameters={"strike": strike, "r": r, "q": q, "sigma": sigma},
        discount="r",
        stop="max(strike - s, 0)",
        states={"s": stock()},
        report={
            "price": {"of": "value", "at": {"s": points(strike, (0.8, 1, 1.5))}},
            "exercise_at": {"of": "thresholds"},
        },
    )


def _exact(strike: float, r: float, q: float, sigma: float) -> Explicit:
    power = quadratic_roots(sigma**2 / 2, r - q - sigma**2 / 2, -r)[1]
    edge = strike * power / (power - 1)

    def price(s: np.ndarray) -> np.ndarray:
        held = strike / (1 - power) * (np.maximum(s, edge) / edge) ** power
        return np.where(s < edge, strike - s, held)

    return explicit("s", price, thresholds=[edge])


MODEL = hjb.Model(
    name="perpetual-put",
    title="The perpetual American put",
    equation="""\
dS = (r - q) S dt + sigma S dW
max( (r - q) s V' + (sigma s)^2 V''/2 - r V,  strike - s - V ) = 0

With p the negative root of sigma^2 p (p - 1)/2 + (r - q) p = r, exercise below
b = strike p/(p - 1); above it V = (strike - b) (s/b)^p.""",
    parameters=PARAMETERS,
    build=_build,
    exact=_exact,
)
