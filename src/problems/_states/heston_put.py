"""The American put under Heston's stochastic variance."""

import numpy as np

import hjb
from problems._control.shared import finite, positive
from problems._states.shared import correlated

_SPOTS = [8, 9, 10, 11, 12]


def _build(**p: float) -> hjb.ControlProblem:
    finite(r=p["r"])
    positive(**{name: value for name, value in p.items() if name not in ("r", "rho")})
    spots = [f"{spot / 10}*strike" for spot in _SPOTS]
    return hjb.ControlProblem(
        sense="max",
        parameters=p,
        discount="r",
        horizon="maturity",
        terminal="max(strike - s, 0)",
        stop="max(strike - s, 0)",
        correlation=correlated(p["rho"]),
        states={
            "s": hjb.State((0, np.inf), drift="r*s", volatility="sqrt(v)*s"),
            "v": hjb.State((0, np.inf), drift="kappa*(theta - v)", volatility="xi*sqrt(v)"),
        },
        report={"price": {"of": "value", "at": {"s": spots, "v": 0.0625}}},
    )


MODEL = hjb.Model(
    name="heston-put",
    title="American put under Heston's stochastic variance",
    equation="""\
dS = r S dt + sqrt(v) S dW,  dv = kappa (theta - v) dt + xi sqrt(v) dZ,  dW dZ = rho dt
max(V_t + L V - r V, strike - s - V) = 0,  V = max(strike - s, 0) at maturity

There is no formula. The edge v = 0 needs no condition: the variance drifts inward there.""",
    parameters={
        "strike": (10.0, "the strike"),
        "maturity": (0.25, "time to expiry"),
        "r": (0.1, "interest rate"),
        "kappa": (5.0, "rate at which the variance reverts"),
        "theta": (0.16, "long-run variance"),
        "xi": (0.9, "volatility of the variance"),
        "rho": (0.1, "correlation of price and variance"),
    },
    build=_build,
    published=[
        hjb.Published(
            label="The usual test case, at a variance of 0.0625",
            report={"of": "value", "at": {"s": _SPOTS, "v": 0.0625}},
            printed=["2.0000", "1.1076", "0.5200", "0.2137", "0.0820"],
        )
    ],
)
