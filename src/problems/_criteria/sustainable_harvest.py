"""The greatest long-run harvest from a logistic population."""

import math

import numpy as np

import hjb
from problems._control.shared import Explicit, positive, require, root


def _build(mu: float, capacity: float, sigma: float) -> hjb.ControlProblem:
    positive(mu=mu, capacity=capacity, sigma=sigma)
    limit = math.sqrt(2 * mu)
    require(sigma < limit, "sigma", sigma, f"below {limit:g}, or else the population dies out")
    return hjb.ControlProblem(
        sense="max",
        criterion="average",
        parameters={"mu": mu, "capacity": capacity, "sigma": sigma},
        states={"x": hjb.State((0, np.inf), drift="mu*x*(1 - x/capacity)", volatility="sigma*x")},
        singular=[hjb.Singular(name="harvest", direction={"x": -1}, payoff=1)],
        report={"yield": {"of": "average"}, "harvest_at": {"of": "thresholds"}},
    )


def _exact(mu: float, capacity: float, sigma: float) -> Explicit:
    from scipy.special import hyp1f1

    k = 2 * mu / sigma**2

    def misfit(share: float) -> float:
        """Return the harvest less the growth at a barrier, both over ``mu`` times that barrier."""
        return (k - 1) / k / hyp1f1(1, k, k * share) - (1 - share)

    share = root(misfit, 0.5, 1.0)
    return {
        "average": lambda: mu * capacity * share * (1 - share),
        "thresholds": lambda **_: np.array([capacity * share]),
    }


MODEL = hjb.Model(
    name="sustainable-harvest",
    title="The greatest long-run harvest from a logistic population",
    equation="""\
dX = mu X (1 - X/capacity) dt + sigma X dW - dH,  maximise the harvest H per unit time
max( mu x (1 - x/capacity) h' + (sigma x)^2 h''/2 - g,  1 - h' ) = 0

All above a barrier b is harvested. Below it the stationary density p is that of a gamma law with
the shape k - 1 and the rate k/capacity, where k = 2 mu/sigma^2. The yield is
g = (sigma b)^2 p(b)/2, and at the best barrier that equals the growth mu b (1 - b/capacity).""",
    parameters={
        "mu": (0.8, "growth rate of a small population"),
        "capacity": (100.0, "the size at which growth stops"),
        "sigma": (0.4, "volatility of the growth"),
    },
    build=_build,
    exact=_exact,
)
