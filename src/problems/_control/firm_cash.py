"""The cash and investment of a firm that is liquidated when its cash runs out."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

from .shared import Curve, Explicit, explicit, finite, not_negative, points, positive, require, root


def _build(**parameters: float) -> hjb.ControlProblem:
    positive(**{name: parameters[name] for name in ("r", "mu", "sigma", "theta", "carry")})
    not_negative(wear=parameters["wear"], liquidation=parameters["liquidation"])
    slowest, fastest = parameters["slowest"], parameters["fastest"]
    finite(slowest=slowest)
    ceiling = parameters["r"] + parameters["wear"]
    reason = f"above slowest and below r + wear = {ceiling:g}, where growth outruns the discount"
    require(slowest < fastest < ceiling, "fastest", fastest, reason)
    cash = hjb.State(
        (0, np.inf),
        drift="(r - carry - (i - wear))*w + mu - i - theta*i**2/2",
        volatility="sigma",
        lower=hjb.Value("liquidation"),
    )
    at = {"w": points(parameters["sigma"] ** 2 / parameters["mu"])}
    return hjb.ControlProblem(
        sense="max",
        parameters=parameters,
        discount="r - (i - wear)",
        states={"w": cash},
        controls={"i": ("slowest", "fastest")},
        singular=[hjb.Singular(name="pay", direction={"w": -1}, payoff=1)],
        report={
            "worth": {"of": "value", "at": at},
            "investment": {"of": "control", "name": "i", "at": at},
            "payout": {"of": "thresholds"},
        },
    )


def _shoot(p: dict[str, float]) -> tuple[float, Curve, Curve]:
    """Return the payout boundary, the value and the investment, by shooting down from it."""
    from scipy.integrate import solve_ivp

    def investment(w: Any, value: Any, slope: Any) -> Any:
        return np.clip((value / slope - w - 1) / p["theta"], p["slowest"], p["fastest"])

    def curvature(w: float, value: float, slope: float) -> float:
        i = investment(w, value, slope)
        discount = p["r"] + p["wear"] - i
        drift = (discount - p["carry"]) * w + p["mu"] - i - p["theta"] * i**2 / 2
        return 2 * (discount * value - drift * slope) / p["sigma"] ** 2

    def at_boundary(boundary: float) -> float:
        if curvature(boundary, p["liquidation"], 1) >= 0:
            return p["liquidation"]
        return root(lambda v: curvature(boundary, v, 1), p["liquidation"], p["liquidation"] + 1)

    def ruined(w: float, state: NDArray) -> float:
        return state[0] - p["liquidation"] + 1

    ruined.terminal = True  # type: ignore[attr-defined]

    def path(boundary: float) -> Any:
        return solve_ivp(
            lambda w, state: [state[1], curvature(w, *state)],
            (boundary, 0),
            [at_boundary(boundary), 1],
            method="DOP853",
            rtol=1e-13,
            atol=1e-14,
            dense_output=True,
            events=ruined,
        )

    if at_boundary(0) <= p["liquidation"]:
        return 0.0, lambda w: w + p["liquidation"], lambda w: np.full(w.shape, np.nan)
    boundary = root(lambda b: path(b).y[0, -1] - p["liquidation"], 0, p["sigma"] ** 2 / p["mu"])
    curve = path(boundary).sol

    def state(w: NDArray) -> NDArray:
        return curve(np.minimum(w, boundary).ravel()).reshape(2, *w.shape)

    return (
        boundary,
        lambda w: state(w)[0] + np.maximum(w - boundary, 0),
        lambda w: np.where(w > boundary, np.nan, investment(w, *state(w))),
    )


def _exact(**parameters: float) -> Explicit:
    found = cache(lambda: _shoot(parameters))
    solution = explicit("w", lambda w: found()[1](w), {"i": lambda w: found()[2](w)})
    return solution | {"thresholds": lambda **_: np.array([found()[0]] if found()[0] else [])}


MODEL = hjb.Model(
    name="firm-cash",
    title="Cash, investment and payout of a firm (Bolton, Chen and Wang)",
    equation="""\
Per unit of capital, with cash w and investment i:
dw = ((r - carry - (i - wear)) w + mu - i - theta i^2/2) dt + sigma dW - dD
max( max over i of L V - (r - (i - wear)) V,  1 - V' ) = 0,  V(0) = liquidation

i = (V/V' - w - 1)/theta, and everything above a boundary with V' = 1 and V'' = 0 is paid out.
There is no closed form; the comparison shoots from that boundary with an ODE solver.""",
    source="Bolton, Chen and Wang (2011), the case of liquidation",
    parameters={
        "r": (0.06, "interest rate"),
        "wear": (0.1007, "rate of depreciation"),
        "mu": (0.18, "expected productivity"),
        "sigma": (0.09, "its volatility"),
        "theta": (1.5, "adjustment cost of investment"),
        "carry": (0.01, "cost of holding cash"),
        "liquidation": (0.9, "value of capital in liquidation"),
        "slowest": (-1.0, "least rate of investment"),
        "fastest": (0.16, "greatest rate of investment"),
    },
    build=_build,
    exact=_exact,
    published=[
        hjb.Published(
            label="Payout boundary",
            report={"of": "thresholds"},
            printed=["0.22"],
            reference=["0.22176895"],
        )
    ],
)
