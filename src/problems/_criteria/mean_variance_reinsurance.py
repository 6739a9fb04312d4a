"""Time-consistent reinsurance and investment under the mean-variance criterion."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, finite, points, positive


def _build(**parameters: float) -> hjb.ControlProblem:
    positive(**{name: parameters[name] for name in ("theta", "sigma", "s", "gamma", "years")})
    finite(**{name: parameters[name] for name in ("eta", "r", "mu")})
    at = {"x": points(1 / parameters["gamma"], (1, 2, 4))}
    once = {"x": at["x"][1], "t": [0, parameters["years"] / 2]}
    surplus = hjb.State(
        (-np.inf, np.inf),
        drift="r*x + a*theta - (theta - eta) + mu*p",
        volatility="sqrt((a*sigma)**2 + (p*s)**2)",
    )
    return hjb.ControlProblem(
        sense="max",
        criterion={"type": "mean-variance", "aversion": "gamma"},
        parameters=parameters,
        horizon="years",
        terminal="x",
        states={"x": surplus},
        controls={"a": (0, np.inf), "p": (-np.inf, np.inf)},
        solver={"tol": 1e-5},
        report={
            "worth": {"of": "value", "at": at},
            "mean": {"of": "mean", "at": at},
            "variance": {"of": "variance", "at": at},
            "retention": {"of": "control", "name": "a", "at": once},
            "stock": {"of": "control", "name": "p", "at": once},
        },
    )


def _exact(
    eta: float,
    theta: float,
    sigma: float,
    r: float,
    mu: float,
    s: float,
    gamma: float,
    years: float,
) -> Explicit:
    def left(x: Any, t: Any) -> NDArray:
        return years - np.asarray(t, dtype=float) + np.zeros(np.shape(x))

    def variance(x: Any, t: Any = 0.0, **_: Any) -> NDArray:
        return ((theta / sigma) ** 2 + (mu / s) ** 2) * left(x, t) / gamma**2

    def mean(x: Any, t: Any = 0.0, **_: Any) -> NDArray:
        annuity = np.expm1(r * left(x, t)) / r if r else left(x, t)
        riskless = np.exp(r * left(x, t)) * np.asarray(x) - (theta - eta) * annuity
        return riskless + gamma * variance(x, t)

    def value(x: Any, t: Any = 0.0, **_: Any) -> NDArray:
        return mean(x, t) - gamma / 2 * variance(x, t)

    def control(name: str, x: Any, t: Any = 0.0, **_: Any) -> NDArray:
        return (theta / sigma**2 if name == "a" else mu / s**2) / gamma * np.exp(-r * left(x, t))

    return {"value": value, "mean": mean, "variance": variance, "control": control}


MODEL = hjb.Model(
    name="mean-variance-reinsurance",
    title="Time-consistent reinsurance and investment for mean and variance",
    equation="""\
dX = (r X + a theta - (theta - eta) + mu p) dt + a sigma dW + p s dB,  a >= 0
The equilibrium for E X(years) - gamma/2 Var X(years)

With k = gamma exp(r (years - t)), a = theta/(sigma^2 k) and p = mu/(s^2 k). The variance is
((theta/sigma)^2 + (mu/s)^2) (years - t)/gamma^2, and the mean is gamma times that above what
a = p = 0 would bring.""",
    parameters={
        "eta": (0.2, "the insurer's margin: premium less expected claims, per unit time"),
        "theta": (0.3, "the reinsurer's margin on the whole risk"),
        "sigma": (1.0, "volatility of the claims"),
        "r": (0.05, "force of interest on the surplus"),
        "mu": (0.07, "the stock's expected return above r"),
        "s": (0.25, "the stock's volatility"),
        "gamma": (0.5, "aversion to variance"),
        "years": (4.0, "the horizon"),
    },
    build=_build,
    exact=_exact,
)
