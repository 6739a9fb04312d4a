"""Proportional reinsurance for the greatest exponential utility at a horizon."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

from .shared import Explicit, finite, points, positive


def _build(**parameters: float) -> hjb.ControlProblem:
    positive(**{name: parameters[name] for name in ("theta", "sigma", "risk", "years")})
    finite(eta=parameters["eta"], r=parameters["r"])
    x, years = points(1 / parameters["risk"], (0, 0.6, 1.2)), parameters["years"]
    surplus = hjb.State(
        (-np.inf, np.inf), drift="r*x + a*theta - (theta - eta)", volatility="a*sigma"
    )
    return hjb.ControlProblem(
        sense="max",
        parameters=parameters,
        horizon="years",
        terminal="-exp(-risk*x)",
        states={"x": surplus},
        controls={"a": (0, 1)},
        solver={"tol": 1e-5},
        report={
            "utility": {"of": "value", "at": {"x": x}},
            "retention": {"of": "control", "name": "a", "at": {"x": x[1], "t": [0, years / 2]}},
        },
    )


def _exact(eta: float, theta: float, sigma: float, r: float, risk: float, years: float) -> Explicit:
    limit = theta / sigma**2  # the aversion up to which everything is kept
    turn = math.log(limit / risk) / r if r else math.copysign(math.inf, limit - risk)

    def power(k: int, a: Any, b: Any) -> Any:
        """Integrate the aversion ``risk exp(r u)``, to the power k, over times left from a to b."""
        return risk**k * (np.exp(k * r * a) * np.expm1(k * r * (b - a)) / (k * r) if r else b - a)

    def value(x: Any, t: Any = 0.0, **_: Any) -> NDArray:
        left = years - np.asarray(t, dtype=float)
        split = np.clip(turn, 0, left)
        a, b = (0, split) if r >= 0 else (split, left)
        keeping = sigma**2 / 2 * power(2, a, b) - theta * power(1, a, b)
        sharing = -theta * limit / 2 * (left - (b - a))
        exponent = (theta - eta) * power(1, 0, left) + keeping + sharing
        return -np.exp(exponent - risk * np.exp(r * left) * np.asarray(x))

    def control(name: str, x: Any, t: Any = 0.0, **_: Any) -> NDArray:
        return np.minimum(limit / risk * np.exp(r * (np.asarray(t) - years)), 1) + np.zeros(
            np.shape(x)
        )

    return {"value": value, "control": control}


MODEL = hjb.Model(
    name="utility-reinsurance",
    title="Proportional reinsurance for exponential utility at a horizon",
    equation="""\
dX = (r X + a theta - (theta - eta)) dt + a sigma dW,  0 <= a <= 1
V_t + max over a of L V = 0,  V = -exp(-risk x) at t = years

With k = risk exp(r (years - t)), a = min(1, theta/(sigma^2 k)) and V = -exp(h - k x), where
h is the integral from t to years of (a sigma k)^2/2 - k (a theta - (theta - eta)).""",
    parameters={
        "eta": (0.3, "the insurer's margin: premium less expected claims, per unit time"),
        "theta": (0.5, "the reinsurer's margin on the whole risk"),
        "sigma": (1.2, "volatility of the claims"),
        "r": (0.05, "force of interest on the surplus"),
        "risk": (0.6, "absolute risk aversion"),
        "years": (3.0, "the horizon"),
    },
    build=_build,
    exact=_exact,
)
