"""Merton's problem under the recursive utility of Epstein and Zin, in continuous time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, finite, positive, require


def _build(**parameters: float) -> hjb.ControlProblem:
    finite(r=parameters["r"], mu=parameters["mu"])
    positive(**{name: parameters[name] for name in ("sigma", "delta", "gamma", "psi", "years")})
    for name in ("gamma", "psi"):
        require(parameters[name] != 1, name, parameters[name], "other than 1")
    wealth = hjb.State(
        (0, np.inf), drift="(r + share*(mu - r) - spend)*x", volatility="share*sigma*x"
    )
    equivalent = "((1 - gamma)*value)**(1/(1 - gamma))"
    return hjb.ControlProblem(
        sense="max",
        parameters=parameters,
        horizon="years",
        terminal="x**(1 - gamma)/(1 - gamma)",
        running=f"delta/(1 - 1/psi)*(1 - gamma)*value*((spend*x/{equivalent})**(1 - 1/psi) - 1)",
        states={"x": wealth},
        controls={"share": (-np.inf, np.inf), "spend": (0, np.inf)},
        solver={"tol": 1e-4},
        report={
            "utility": {"of": "value", "at": {"x": [1, 2]}},
            "share": {"of": "control", "name": "share", "at": {"x": 1}},
            "spend": {"of": "control", "name": "spend", "at": {"x": 1}},
        },
    )


def _exact(
    r: float, mu: float, sigma: float, delta: float, gamma: float, psi: float, years: float
) -> Explicit:
    share = (mu - r) / (gamma * sigma**2)
    rate = psi * delta + (1 - psi) * (r + share * (mu - r) / 2)

    def annuity(t: Any) -> NDArray:
        left = years - np.asarray(t, dtype=float)
        return np.exp(-rate * left) + delta**psi * (
            -np.expm1(-rate * left) / rate if rate else left
        )

    def value(x: Any, t: Any = 0.0) -> NDArray:
        return (annuity(t) ** (1 / (psi - 1)) * np.asarray(x)) ** (1 - gamma) / (1 - gamma)

    def control(name: str, x: Any, t: Any = 0.0) -> NDArray:
        best = {"share": share, "spend": delta**psi / annuity(t)}[name]
        return best + np.zeros(np.broadcast(x, t).shape)

    return {"value": value, "control": control}


MODEL = hjb.Model(
    name="recursive-utility",
    title="Consumption and investment under Epstein-Zin utility",
    equation="""\
dX = (r + share (mu - r) - spend) X dt + share sigma X dW,  V(x, years) = x^(1 - gamma)/(1 - gamma)
dV/dt + max over share and spend of ( f(spend x, V) + L V ) = 0
f(c, V) = delta/(1 - 1/psi) (1 - gamma) V ( (c/((1 - gamma) V)^(1/(1 - gamma)))^(1 - 1/psi) - 1 )

share = (mu - r)/(gamma sigma^2). With k = psi delta + (1 - psi) (r + share (mu - r)/2), let A solve
dA/dt = k A - delta^psi and A(years) = 1. Then spend = delta^psi/A, and V is the utility of the
wealth A^(1/(psi - 1)) x at the horizon.""",
    parameters={
        "r": (0.02, "interest rate"),
        "mu": (0.06, "the stock's expected return"),
        "sigma": (0.2, "its volatility"),
        "delta": (0.05, "rate of time preference"),
        "gamma": (3.0, "relative risk aversion"),
        "psi": (1.3, "elasticity of intertemporal substitution"),
        "years": (4.0, "horizon"),
    },
    build=_build,
    exact=_exact,
)
