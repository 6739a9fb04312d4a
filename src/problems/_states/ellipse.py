"""The mean time that a Brownian motion in the plane takes to leave an ellipse."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, positive
from problems._states.shared import correlated


def _build(**p: float) -> hjb.ControlProblem:
    positive(a=p["a"], b=p["b"], sx=p["sx"], sy=p["sy"])
    line = (-np.inf, np.inf)
    return hjb.ControlProblem(
        sense="max",
        parameters=p,
        running=1,
        correlation=correlated(p["rho"]),
        states={"x": hjb.State(line, volatility="sx"), "y": hjb.State(line, volatility="sy")},
        boundaries=[hjb.Boundary(outside="(x/a)**2 + (y/b)**2 > 1", value=0)],
        report={"time": {"of": "value", "at": {"x": [0, "a/2"], "y": [0, "b/2"]}}},
    )


def _exact(a: float, b: float, sx: float, sy: float, rho: float) -> Explicit:
    def value(x: Any, y: Any, **_: Any) -> NDArray:
        room = 1 - np.square(np.divide(x, a)) - np.square(np.divide(y, b))
        return np.maximum(room, 0) / ((sx / a) ** 2 + (sy / b) ** 2)

    return {"value": value}


MODEL = hjb.Model(
    name="ellipse-exit",
    title="The mean time to leave an ellipse",
    equation="""\
dX = sx dW,  dY = sy dZ,  dW dZ = rho dt
L V + 1 = 0 where (x/a)^2 + (y/b)^2 < 1,  V = 0 on the ellipse

V = (1 - (x/a)^2 - (y/b)^2)/((sx/a)^2 + (sy/b)^2), whatever rho is.""",
    parameters={
        "a": (2.0, "half the width"),
        "b": (1.0, "half the height"),
        "sx": (1.0, "volatility of x"),
        "sy": (0.8, "volatility of y"),
        "rho": (0.3, "their correlation"),
    },
    build=_build,
    exact=_exact,
)
