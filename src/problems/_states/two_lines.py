"""Two lines of insurance with correlated risks, each under proportional reinsurance."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb
from problems._control.shared import Explicit, positive, require
from problems._states.shared import correlated


def _best(p: dict[str, float]) -> tuple[float, float, float]:
    """Return the largest adjustment coefficient of the total surplus, and its retentions."""
    gain, cost = np.array([p["theta_x"], p["theta_y"]]), p["cost_x"] + p["cost_y"]
    mixed = p["rho"] * p["sx"] * p["sy"]
    variance = np.array([[p["sx"] ** 2, mixed], [mixed, p["sy"] ** 2]])
    # The best of 2 (gain.a - cost)/(a'Ca) lies inside the square, on a side or at a corner.
    ray = np.linalg.solve(variance, gain)
    candidates = [ray * 2 * cost / (gain @ ray), *itertools.product((0.0, 1.0), repeat=2)]
    for free, held in itertools.product((0, 1), (0.0, 1.0)):
        g, g0 = gain[free], gain[1 - free] * held - cost
        c2, c1, c0 = variance[free, free], mixed * held, variance[1 - free, 1 - free] * held
        for root in np.roots([-g * c2, -2 * g0 * c2, g * c0 - 2 * g0 * c1]).real:
            candidates.append(np.roll([root, held], free))
    allowed = [np.array(a) for a in candidates if min(a) >= 0 and 0 < max(a) <= 1]
    return max((float(2 * (gain @ a - cost) / (a @ variance @ a)), a[0], a[1]) for a in allowed)


def _build(**p: float) -> hjb.ControlProblem:
    positive(**{name: value for name, value in p.items() if name != "rho"})
    correlation = correlated(p["rho"])
    most = p["theta_x"] + p["theta_y"] - p["cost_y"]
    require(p["cost_x"] < most, "cost_x", p["cost_x"], f"below {most:g}, or else ruin is certain")
    edge = hjb.Value("exp(-k*(x + y))")
    ends: dict[str, Any] = {"domain": (0, "width"), "lower": edge, "upper": edge}
    middle = {"x": "width/2", "y": "width/2"}
    points = {"x": ["0.15*width", "width/2", "0.75*width"], "y": ["width/4", "width/2", "width/5"]}
    return hjb.ControlProblem(
        sense="min",
        parameters={**p, "k": _best(p)[0]},
        correlation=correlation,
        states={
            "x": hjb.State(drift="theta_x*a - cost_x", volatility="sx*a", **ends),
            "y": hjb.State(drift="theta_y*b - cost_y", volatility="sy*b", **ends),
        },
        controls={"a": (0, 1), "b": (0, 1)},
        report={
            "ruin": {"of": "value", "at": points},
            "a": {"of": "control", "name": "a", "at": middle},
            "b": {"of": "control", "name": "b", "at": middle},
        },
    )


def _exact(**p: float) -> Explicit:
    k, a, b = _best(p)

    def value(x: Any, y: Any, **_: Any) -> NDArray:
        return np.exp(-k * np.add(x, y))

    def control(name: str, x: Any, y: Any, **_: Any) -> NDArray:
        return np.full(np.broadcast(x, y).shape, {"a": a, "b": b}[name])

    return {"value": value, "control": control}


MODEL = hjb.Model(
    name="two-lines",
    title="Two correlated lines of insurance, each reinsured",
    equation="""\
dX = (theta_x a - cost_x) dt + sx a dW,  dY = (theta_y b - cost_y) dt + sy b dZ,  dW dZ = rho dt
min over the retentions 0 <= a, b <= 1 of L V = 0 in the square [0, width]^2

Ruin is that of the total X + Y. Its least probability is V = exp(-k (x + y)), where k is the
largest value of 2 drift/variance of the total, reached by constant retentions. The edges of the
square are given that value; inside, the solver finds both the value and the retentions.""",
    parameters={
        "theta_x": (1.0, "drift that keeping all of the first line adds"),
        "theta_y": (1.3, "the same for the second line"),
        "cost_x": (0.3, "rate of loss on the first line if all of it is ceded"),
        "cost_y": (0.3, "the same for the second line"),
        "sx": (1.0, "volatility of the first line"),
        "sy": (1.2, "volatility of the second line"),
        "rho": (0.4, "their correlation"),
        "width": (2.0, "side of the square"),
    },
    build=_build,
    exact=_exact,
)
