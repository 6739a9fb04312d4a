"""The amount to hold in a stock so as to make ruin least likely."""

import numpy as np

import hjb

from .shared import Explicit, explicit, finite, points, positive, quadratic_roots, require


def _decay(alpha: float, beta: float, mu: float, sigma: float, rho: float) -> float:
    sharpe = mu / sigma
    return quadratic_roots(beta**2 * (1 - rho**2), 2 * (rho * beta * sharpe - alpha), -(sharpe**2))[
        0
    ]


def _build(**parameters: float) -> hjb.ControlProblem:
    positive(**{name: parameters[name] for name in ("beta", "mu", "sigma")})
    finite(alpha=parameters["alpha"])
    require(abs(parameters["rho"]) < 1, "rho", parameters["rho"], "strictly between -1 and 1")
    at = {"x": points(1 / _decay(**parameters))}
    surplus = hjb.State(
        (0, np.inf),
        drift="alpha + mu*amount",
        volatility="sqrt(beta**2 + 2*rho*beta*sigma*amount + (sigma*amount)**2)",
        lower=hjb.Value(1),
        upper=hjb.Value(0),
    )
    return hjb.ControlProblem(
        sense="min",
        parameters=parameters,
        states={"x": surplus},
        controls={"amount": (-np.inf, np.inf)},
        report={
            "ruin": {"of": "value", "at": at},
            "amount": {"of": "control", "name": "amount", "at": at},
        },
    )


def _exact(alpha: float, beta: float, mu: float, sigma: float, rho: float) -> Explicit:
    k = _decay(alpha, beta, mu, sigma, rho)
    amount = mu / (sigma**2 * k) - rho * beta / sigma
    return explicit("x", lambda x: np.exp(-k * x), {"amount": amount})


MODEL = hjb.Model(
    name="browne-investment",
    title="Browne's problem: the stock holding that makes ruin least likely",
    equation="""\
dX = (alpha + mu f) dt + beta dW1 + sigma f dW2,  corr(W1, W2) = rho,  f any amount
min over f of L V = 0,  V(0) = 1,  V(inf) = 0

V = exp(-k x) and f = mu/(sigma^2 k) - rho beta/sigma, where k is the positive root of
beta^2 (1 - rho^2) k^2 - 2 (alpha - rho beta mu/sigma) k - (mu/sigma)^2 = 0.""",
    parameters={
        "alpha": (0.3, "drift of the insurance business"),
        "beta": (1.5, "its volatility"),
        "mu": (0.08, "the stock's expected return"),
        "sigma": (0.2, "its volatility"),
        "rho": (0.0, "correlation of business and stock"),
    },
    build=_build,
    exact=_exact,
)
