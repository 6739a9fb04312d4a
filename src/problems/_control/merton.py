"""Merton's problem of consumption and investment."""

import numpy as np

import hjb

from .shared import Explicit, explicit, finite, not_negative, positive, require


def _policy(
    r: float, mu: float, sigma: float, rho: float, gamma: float, leverage: float
) -> tuple[float, float]:
    share = min(max((mu - r) / ((1 - gamma) * sigma**2), 0.0), leverage)
    certain = r + share * (mu - r) - (1 - gamma) * (share * sigma) ** 2 / 2
    return share, (rho - gamma * certain) / (1 - gamma)


def _build(**parameters: float) -> hjb.ControlProblem:
    finite(r=parameters["r"], mu=parameters["mu"])
    positive(sigma=parameters["sigma"], rho=parameters["rho"])
    not_negative(leverage=parameters["leverage"])
    gamma = parameters["gamma"]
    require(-np.inf < gamma < 1 and gamma != 0, "gamma", gamma, "below 1, and not 0")
    wealth = hjb.State(
        (0, np.inf), drift="(r + share*(mu - r) - spend)*x", volatility="share*sigma*x"
    )
    return hjb.ControlProblem(
        sense="max",
        parameters=parameters,
        discount="rho",
        running="(spend*x)**gamma/gamma",
        states={"x": wealth},
        controls={"share": (0, "leverage"), "spend": (0, np.inf)},
        solver={"tol": 1e-5},
        report={
            "utility": {"of": "value", "at": {"x": [0.5, 1, 4]}},
            "share": {"of": "control", "name": "share", "at": {"x": 1}},
            "spend": {"of": "control", "name": "spend", "at": {"x": 1}},
        },
    )


def _exact(**parameters: float) -> Explicit:
    gamma, (share, spend) = parameters["gamma"], _policy(**parameters)
    if spend <= 0:
        raise NotImplementedError("the value is infinite, since rho is too low")
    controls = {"share": share, "spend": spend}
    return explicit("x", lambda x: spend ** (gamma - 1) * x**gamma / gamma, controls)


MODEL = hjb.Model(
    name="merton",
    title="Merton's consumption and investment",
    equation="""\
dX = (r + share (mu - r) - spend) X dt + share sigma X dW,  0 <= share <= leverage,  spend >= 0
max over share and spend of (spend x)^gamma/gamma + L V - rho V = 0

share = (mu - r)/((1 - gamma) sigma^2), clipped to its range. With the certain return
g = r + share (mu - r) - (1 - gamma) (share sigma)^2/2, spend = (rho - gamma g)/(1 - gamma) and
V = spend^(gamma - 1) x^gamma/gamma. If rho <= gamma g, the value is infinite.""",
    parameters={
        "r": (0.03, "interest rate"),
        "mu": (0.07, "the stock's expected return"),
        "sigma": (0.3, "its volatility"),
        "rho": (0.1, "discount rate"),
        "gamma": (0.5, "power of the utility; 1 - gamma is the relative risk aversion"),
        "leverage": (3.0, "largest share of wealth in the stock"),
    },
    build=_build,
    exact=_exact,
)
