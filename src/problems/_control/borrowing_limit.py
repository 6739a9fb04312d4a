"""Consumption by a household that may borrow against all of its future income."""

import numpy as np

import hjb

from .shared import Explicit, explicit, positive


def _share(r: float, delta: float, gamma: float) -> float:
    """Return the share of its whole wealth that the household consumes per unit time."""
    return (delta + (gamma - 1) * r) / gamma


def _build(income: float, r: float, delta: float, gamma: float) -> hjb.ControlProblem:
    positive(income=income, r=r, delta=delta)
    if gamma <= 1:
        raise hjb.InputError("gamma must be above 1, so that the limit is infinitely bad.")
    at = {"a": [share * income / r for share in (-0.9, 0, 1)]}
    return hjb.ControlProblem(
        sense="max",
        parameters={"income": income, "r": r, "delta": delta, "gamma": gamma},
        discount="delta",
        running="c**(1 - gamma)/(1 - gamma)",
        states={"a": hjb.State(("-income/r", np.inf), "income + r*a - c", lower="constrained")},
        controls={"c": (0, np.inf)},
        solver={"tol": 1e-5},
        report={
            "utility": {"of": "value", "at": at},
            "consumption": {"of": "control", "name": "c", "at": at},
        },
    )


def _exact(income: float, r: float, delta: float, gamma: float) -> Explicit:
    share = _share(r, delta, gamma)
    return explicit(
        "a",
        lambda a: share**-gamma * (a + income / r) ** (1 - gamma) / (1 - gamma),
        {"c": lambda a: share * (a + income / r)},
    )


MODEL = hjb.Model(
    name="natural-borrowing-limit",
    title="Consumption down to the natural borrowing limit",
    equation="""\
da = (income + r a - c) dt,  a > -income/r
max over c of c^(1 - gamma)/(1 - gamma) + (income + r a - c) V' = delta V

The household consumes the share (delta + (gamma - 1) r)/gamma of a + income/r.""",
    parameters={
        "income": (1.0, "income per unit time"),
        "r": (0.03, "interest rate"),
        "delta": (0.04, "discount rate"),
        "gamma": (2.0, "relative risk aversion"),
    },
    build=_build,
    exact=_exact,
)
