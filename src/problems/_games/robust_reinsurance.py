"""Proportional reinsurance against ruin, for an insurer who doubts the drift of the surplus."""

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, dear_reinsurance, explicit, points, positive


def _policy(eta: float, theta: float, sigma: float) -> tuple[float, float]:
    """Return the share that is kept, and the rate at which the chance of ruin then falls."""
    share = min(2 * (theta - eta) / theta, 1.0)
    return share, 2 * (share * theta - (theta - eta)) / (share * sigma) ** 2


def _build(eta: float, theta: float, sigma: float, doubt: float) -> hjb.ControlProblem:
    dear_reinsurance(eta, theta)
    positive(sigma=sigma, doubt=doubt)
    at = {"x": points(1 / _policy(eta, theta, sigma)[1])}
    surplus = hjb.State(
        (0, np.inf),
        drift="a*theta - (theta - eta) + a*sigma*w",
        volatility="a*sigma",
        lower=hjb.Value(1),
        upper=hjb.Value(0),
    )
    return hjb.ControlProblem(
        sense="min",
        parameters={"eta": eta, "theta": theta, "sigma": sigma, "doubt": doubt},
        running="-w**2/(2*doubt)",
        states={"x": surplus},
        controls={"a": (0, 1)},
        opponent=hjb.Opponent(controls={"w": (-np.inf, np.inf)}),
        report={
            "ruin": {"of": "value", "at": at},
            "share": {"of": "control", "name": "a", "at": at},
            "tilt": {"of": "control", "name": "w", "at": at},
        },
    )


def _exact(eta: float, theta: float, sigma: float, doubt: float) -> Explicit:
    share, rate = _policy(eta, theta, sigma)

    def excess(x: NDArray) -> NDArray:
        return np.expm1(doubt) * np.exp(-rate * x)

    return explicit(
        "x",
        lambda x: np.log1p(excess(x)) / doubt,
        {"a": share, "w": lambda x: -share * sigma * rate * excess(x) / (1 + excess(x))},
    )


MODEL = hjb.Model(
    name="robust-reinsurance",
    title="Proportional reinsurance under doubt about the drift",
    equation="""\
dX = (a theta - (theta - eta) + a sigma w) dt + a sigma dW,  0 <= a <= 1
min over a of max over w of ( L V - w^2/(2 doubt) ) = 0,  V(0) = 1,  V(inf) = 0

The opponent tilts the drift by w, at a price in relative entropy. exp(doubt V) solves the equation
without an opponent, so the best share is a = min(2 (theta - eta)/theta, 1) as it is there. With
k = 2 (a theta - theta + eta)/(a sigma)^2, V = log(1 + (exp(doubt) - 1) exp(-k x))/doubt.""",
    parameters={
        "eta": (1.2, "drift of the surplus without reinsurance"),
        "theta": (2.0, "the reinsurer's price for the whole risk"),
        "sigma": (1.0, "volatility without reinsurance"),
        "doubt": (2.0, "aversion to ambiguity; toward 0, V is the chance of ruin"),
    },
    build=_build,
    exact=_exact,
)
