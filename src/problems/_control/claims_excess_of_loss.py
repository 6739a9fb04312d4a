"""Excess-of-loss reinsurance of single claims, for an insurer with exponential utility."""

import math

import numpy as np

import hjb

from .shared import Explicit, explicit, positive


def _solution(theta: float, premium: float, gamma: float, delta: float) -> tuple[float, float]:
    """Return the best retention, and the rate at which the expected utility is discounted."""
    r = math.log1p(theta) / gamma
    kept = gamma * (r if gamma == 1 else math.expm1((gamma - 1) * r) / (gamma - 1))
    return r, delta + gamma * (premium - (1 + theta) * math.exp(-r)) - kept


def _build(theta: float, premium: float, gamma: float, delta: float) -> hjb.ControlProblem:
    positive(theta=theta, gamma=gamma)
    if _solution(theta, premium, gamma, delta)[1] <= 0:
        raise hjb.InputError("The expected utility is infinite. Raise premium or delta.")
    at = {"x": [0, 1 / gamma]}
    return hjb.ControlProblem(
        sense="max",
        parameters={"theta": theta, "premium": premium, "gamma": gamma, "delta": delta},
        discount="delta",
        running="-exp(-gamma*x)",
        states={"x": hjb.State((-np.inf, np.inf), drift="premium - (1 + theta)*exp(-r)")},
        controls={"r": (0, np.inf)},
        jumps=[hjb.Jump(rate=1, size={"law": "expon"}, to={"x": "x - min(size, r)"})],
        solver={"tol": 1e-5},
        report={
            "utility": {"of": "value", "at": at},
            "retention": {"of": "control", "name": "r", "at": at},
        },
    )


def _exact(theta: float, premium: float, gamma: float, delta: float) -> Explicit:
    r, rate = _solution(theta, premium, gamma, delta)
    return explicit("x", lambda x: -np.exp(-gamma * x) / rate, {"r": r})


MODEL = hjb.Model(
    name="claims-excess-of-loss",
    title="Excess-of-loss reinsurance of single claims, under exponential utility",
    equation="""\
Claims U are exponential with mean 1, and come at rate 1. Of each, the insurer keeps min(U, r).
max over r of (premium - (1 + theta) exp(-r)) V' + E V(x - min(U, r)) - V
    = delta V + exp(-gamma x)

V is a multiple of exp(-gamma x), and the best retention is log(1 + theta)/gamma.""",
    parameters={
        "theta": (0.4, "the reinsurer's safety loading"),
        "premium": (1.3, "gross premium per unit time"),
        "gamma": (0.3, "risk aversion"),
        "delta": (0.5, "discount rate"),
    },
    build=_build,
    exact=_exact,
)
