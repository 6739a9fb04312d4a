"""The perpetual put that its writer may cancel, by paying a penalty: a game of stopping."""

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, explicit, points, positive, root


def _build(strike: float, r: float, sigma: float, penalty: float) -> hjb.ControlProblem:
    positive(strike=strike, r=r, sigma=sigma, penalty=penalty)
    return hjb.ControlProblem(
        sense="max",
        parameters={"strike": strike, "r": r, "sigma": sigma, "penalty": penalty},
        discount="r",
        stop="max(strike - s, 0)",
        states={"s": hjb.State((0, np.inf), drift="r*s", volatility="sigma*s")},
        opponent=hjb.Opponent(stop="max(strike - s, 0) + penalty"),
        report={
            "price": {"of": "value", "at": {"s": points(strike, (0.8, 0.9, 1.5))}},
            "exercise_at": {"of": "thresholds", "action": "stop"},
            "cancel_at": {"of": "thresholds", "action": "opponent"},
        },
    )


def _exact(strike: float, r: float, sigma: float, penalty: float) -> Explicit:
    p = 2 * r / sigma**2
    plain = strike * p / (1 + p)  # where the put that cannot be cancelled is exercised

    def held(s: NDArray | float, edge: float) -> NDArray:
        return (plain / edge - 1) * s + strike / (1 + p) * (edge / np.maximum(s, edge)) ** p

    cancels = penalty < held(strike, plain)
    edge = root(lambda b: held(strike, b) - penalty, plain, strike) if cancels else plain

    def price(s: NDArray) -> NDArray:
        above = held(strike, edge) * (strike / np.maximum(s, strike)) ** p
        return np.where(s < edge, strike - s, np.where(s < strike, held(s, edge), above))

    def thresholds(action: str | None = None, **_: object) -> NDArray:
        own = {"stop": [edge], "opponent": [strike] * bool(cancels)}
        return np.array(own[action] if action else [*own["stop"], *own["opponent"]])

    return {**explicit("s", price), "thresholds": thresholds}


MODEL = hjb.Model(
    name="callable-put",
    title="The perpetual put that its writer may cancel",
    equation="""\
dS = r S dt + sigma S dW,  g = max(strike - s, 0)
max( g - V,  min( g + penalty - V,  r s V' + (sigma s)^2 V''/2 - r V ) ) = 0

With p = 2 r/sigma^2, V = A s + B s^-p between the holder's threshold b and the strike, with a
smooth fit at b. The writer cancels only at the strike, so V(strike) = penalty, and beyond it V
falls as s^-p. The writer never cancels if the penalty exceeds the plain price at the strike.""",
    parameters={
        "strike": (100.0, "exercise price"),
        "r": (0.05, "interest rate"),
        "sigma": (0.3, "volatility"),
        "penalty": (12.0, "what the writer pays to cancel, on top of the payoff"),
    },
    build=_build,
    exact=_exact,
)
