"""Least probability of ruin under proportional reinsurance, in the diffusion limit."""

import numpy as np

import hjb

from .shared import Explicit, dear_reinsurance, explicit, points, positive

SOURCE = (
    'Chen Shumin and Li Zhongfei (2010), "The optimal policy for insurance company with '
    'technology investment", article no. 1000-8152(2010)07-0861-06'
)


def decay_and_share(eta: float, theta: float, sigma: float) -> tuple[float, float]:
    """Return k in the ruin probability ``exp(-k x)``, and the share to keep."""
    if eta >= theta / 2:
        return (theta / sigma) ** 2 / (2 * (theta - eta)), 2 * (theta - eta) / theta
    return 2 * eta / sigma**2, 1.0


def surplus() -> hjb.State:
    """Return the surplus of an insurer that keeps the share ``a``."""
    return hjb.State(
        (0, np.inf),
        drift="a*theta - (theta - eta)",
        volatility="a*sigma",
        lower=hjb.Value(1),
        upper=hjb.Value(0),
    )


def _build(eta: float, theta: float, sigma: float) -> hjb.ControlProblem:
    dear_reinsurance(eta, theta)
    positive(sigma=sigma)
    at = {"x": points(1 / decay_and_share(eta, theta, sigma)[0])}
    return hjb.ControlProblem(
        sense="min",
        parameters={"eta": eta, "theta": theta, "sigma": sigma},
        states={"x": surplus()},
        controls={"a": (0, 1)},
        report={
            "ruin": {"of": "value", "at": at},
            "retention": {"of": "control", "name": "a", "at": at},
        },
    )


def _exact(eta: float, theta: float, sigma: float) -> Explicit:
    k, share = decay_and_share(eta, theta, sigma)

    def derivative(x: float, order: int = 1, **_: object) -> object:
        return (-k) ** order * np.exp(-k * np.asarray(x))

    return explicit("x", lambda x: np.exp(-k * x), {"a": share}) | {"derivative": derivative}


MODEL = hjb.Model(
    name="proportional-reinsurance",
    title="Least ruin probability under proportional reinsurance",
    equation="""\
dX = (a theta - (theta - eta)) dt + a sigma dW,  0 <= a <= 1
min over a of (a theta - (theta - eta)) V' + (a sigma)^2 V''/2 = 0,  V(0) = 1,  V(inf) = 0

V = exp(-k x), where
  eta >= theta/2:  k = theta^2 / (2 sigma^2 (theta - eta)),  a = 2 (1 - eta/theta)
  eta <  theta/2:  k = 2 eta / sigma^2,                      a = 1""",
    source=SOURCE,
    parameters={
        "eta": (1.2, "the insurer's margin: premium less expected claims, per unit time"),
        "theta": (2.0, "the reinsurer's margin on the whole risk"),
        "sigma": (1.0, "volatility of the claims"),
    },
    build=_build,
    exact=_exact,
    published=[
        hjb.Published(
            label=f"Ruin probability, {regime} reinsurance",
            parameters={"eta": eta},
            solver={"tol": 1e-8},
            report={"of": "value", "at": {"x": [1, 5]}},
            reference=values,
        )
        for regime, eta, values in (
            ("partial", 1.2, ("0.08208499862", "3.726653172e-06")),
            ("no", 0.8, ("0.2018965180", "0.0003354626279")),
        )
    ],
)
