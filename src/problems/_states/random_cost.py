"""The option to invest when the project's value and its cost are both random."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, finite, positive, quadratic_roots
from problems._states.shared import correlated


def _build(**p: float) -> hjb.ControlProblem:
    finite(qv=p["qv"], qk=p["qk"])
    positive(r=p["r"], sv=p["sv"], sk=p["sk"])
    return hjb.ControlProblem(
        sense="max",
        parameters=p,
        discount="r",
        stop="max(v - k, 0)",
        correlation=correlated(p["rho"]),
        states={
            "v": hjb.State((0, np.inf), drift="(r - qv)*v", volatility="sv*v"),
            "k": hjb.State((0, np.inf), drift="(r - qk)*k", volatility="sk*k"),
        },
        report={"worth": {"of": "value", "at": {"v": [0.8, 1, 1.5, 2], "k": [1.2, 1, 1, 0.7]}}},
    )


def _exact(r: float, qv: float, qk: float, sv: float, sk: float, rho: float) -> Explicit:
    if qv <= 0 or qk < 0:
        raise NotImplementedError("the formula needs qv > 0 and qk >= 0")
    half = (sv**2 - 2 * rho * sv * sk + sk**2) / 2
    beta = quadratic_roots(half, qk - qv - half, -qk)[0]
    ratio = beta / (beta - 1)

    def value(v: Any, k: Any, **_: Any) -> NDArray:
        v, k = np.asarray(v, dtype=float), np.asarray(k, dtype=float)
        waiting = v < ratio * k
        share = np.where(waiting, v, 0.0) / np.where(waiting, ratio * k, 1.0)
        return np.where(waiting, (ratio - 1) * k * share**beta, v - k)

    return {"value": value}


MODEL = hjb.Model(
    name="random-investment-cost",
    title="Investment when the project's value and its cost are both random",
    equation="""\
dV = (r - qv) V dt + sv V dW,  dK = (r - qk) K dt + sk K dZ,  dW dZ = rho dt
max(L F - r F, v - k - F) = 0

With s^2 = sv^2 - 2 rho sv sk + sk^2, let beta > 1 solve
s^2 beta (beta - 1)/2 + (qk - qv) beta = qk.
Invest once v/k reaches c = beta/(beta - 1). Until then F = (c - 1) k (v/(c k))^beta.""",
    parameters={
        "r": (0.06, "discount rate"),
        "qv": (0.06, "how far the value's growth falls short of r"),
        "qk": (0.05, "how far the cost's growth falls short of r"),
        "sv": (0.25, "volatility of the value"),
        "sk": (0.15, "volatility of the cost"),
        "rho": (0.3, "their correlation"),
    },
    build=_build,
    exact=_exact,
)
