"""The linear-quadratic regulator with correlated noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, finite, not_negative, positive
from problems._states.shared import correlated


def _build(**p: float) -> hjb.ControlProblem:
    finite(ax=p["ax"], ay=p["ay"], link=p["link"])
    positive(r=p["r"], effort=p["effort"])
    not_negative(sx=p["sx"], sy=p["sy"])
    line, at = (-np.inf, np.inf), {"x": [0, 1, -1], "y": [0, -0.5, 1]}
    return hjb.ControlProblem(
        sense="min",
        parameters=p,
        discount="r",
        running="x**2 + y**2 + effort*u**2",
        correlation=correlated(p["rho"]),
        states={
            "x": hjb.State(line, drift="link*y - ax*x", volatility="sx"),
            "y": hjb.State(line, drift="u - ay*y", volatility="sy"),
        },
        controls={"u": line},
        report={"cost": {"of": "value", "at": at}, "u": {"of": "control", "name": "u", "at": at}},
    )


def _exact(
    r: float, ax: float, ay: float, link: float, effort: float, sx: float, sy: float, rho: float
) -> Explicit:
    from scipy.linalg import solve_continuous_are

    if link == 0 and ax <= -r / 2:
        raise NotImplementedError("the value is infinite, since x grows beyond control")
    drift = np.array([[-ax, link], [0, -ay]]) - r / 2 * np.eye(2)
    (pxx, pxy), (_, pyy) = solve_continuous_are(drift, [[0], [1]], np.eye(2), [[effort]])
    noise = (pxx * sx**2 + 2 * pxy * rho * sx * sy + pyy * sy**2) / r

    def value(x: Any, y: Any, **_: Any) -> NDArray:
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        return pxx * x**2 + 2 * pxy * x * y + pyy * y**2 + noise

    def control(name: str, x: Any, y: Any, **_: Any) -> NDArray:
        return -(pxy * np.asarray(x) + pyy * np.asarray(y)) / effort

    return {"value": value, "control": control}


MODEL = hjb.Model(
    name="regulator",
    title="Linear-quadratic regulator with correlated noise",
    equation="""\
dX = (link Y - ax X) dt + sx dW,  dY = (u - ay Y) dt + sy dZ,  dW dZ = rho dt
min over u of x^2 + y^2 + effort u^2 + L V - r V = 0

With z = (x, y), drift A z + B u and covariance C, V = z'Pz + trace(P C)/r and u = -B'Pz/effort,
where P solves the Riccati equation A'P + P A - r P - P B B'P/effort + I = 0.""",
    parameters={
        "r": (0.5, "discount rate"),
        "ax": (0.5, "rate at which x reverts to 0"),
        "ay": (0.2, "rate at which y reverts to 0"),
        "link": (1.0, "how strongly y drives x"),
        "effort": (1.0, "cost of the control"),
        "sx": (0.4, "volatility of x"),
        "sy": (0.6, "volatility of y"),
        "rho": (0.9, "their correlation"),
    },
    build=_build,
    exact=_exact,
)
