"""Excess-of-loss reinsurance of exponential claims, in the diffusion limit."""

import math

import numpy as np

import hjb

from .shared import Explicit, dear_reinsurance, explicit, points, positive, root


def _retention(eta: float, theta: float) -> float:
    """Return the best retention in units of the mean claim."""
    return root(lambda r: -math.expm1(-r) / r - eta / theta, (theta - eta) / theta, theta / eta)


def _build(eta: float, theta: float, rate: float, mean: float) -> hjb.ControlProblem:
    dear_reinsurance(eta, theta)
    positive(rate=rate, mean=mean)
    surplus = hjb.State(
        (0, np.inf),
        drift="rate*(theta*limited_mean(claim, r, 1) - (theta - eta)*mean(claim))",
        volatility="sqrt(rate*limited_mean(claim, r, 2))",
        lower=hjb.Value(1),
        upper=hjb.Value(0),
    )
    at = {"x": points(mean * _retention(eta, theta) / theta)}
    return hjb.ControlProblem(
        sense="min",
        parameters={"eta": eta, "theta": theta, "rate": rate, "mean": mean},
        laws={"claim": {"law": "expon", "scale": "mean"}},
        states={"x": surplus},
        controls={"r": (0, np.inf)},
        report={
            "ruin": {"of": "value", "at": at},
            "retention": {"of": "control", "name": "r", "at": at},
        },
    )


def _exact(eta: float, theta: float, rate: float, mean: float) -> Explicit:
    retention = mean * _retention(eta, theta)
    return explicit("x", lambda x: np.exp(-theta * x / retention), {"r": retention})


MODEL = hjb.Model(
    name="dynamic-excess-of-loss",
    title="Least ruin probability under excess-of-loss reinsurance",
    equation="""\
With m_k(r) = E min(U, r)^k for an exponential claim U and a retention r >= 0,
dX = rate (theta m_1(r) - (theta - eta) mean) dt + sqrt(rate m_2(r)) dW
min over r of L V = 0,  V(0) = 1,  V(inf) = 0

V = exp(-theta x/r), where the constant retention solves (1 - exp(-r/mean)) mean/r = eta/theta.""",
    parameters={
        "eta": (0.2, "the insurer's safety loading"),
        "theta": (0.35, "the reinsurer's safety loading"),
        "rate": (1.0, "claims per unit time"),
        "mean": (1.0, "mean claim"),
    },
    build=_build,
    exact=_exact,
)
