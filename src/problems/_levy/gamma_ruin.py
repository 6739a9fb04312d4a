"""Ruin when the claims form a gamma process."""

import math
from typing import Any

import hjb
from problems._control.shared import positive

from .shared import integral, ultimate_ruin


def _build(loading: float, shape: float, scale: float) -> hjb.RuinProblem:
    positive(loading=loading, shape=shape, scale=scale)
    return hjb.RuinProblem(
        parameters={"theta": loading, "shape": shape, "scale": scale},
        loading="theta",
        claims=[{"intensity": "shape*exp(-size/scale)/size", "sizes": [0, math.inf]}],
        report={"ruin": {"of": "ruin_probability", "at": {"x": [scale, 3 * scale]}}},
    )


def _exact(loading: float, shape: float, scale: float) -> Any:
    """Invert the Laplace transform by its one pole and its branch cut, in units of `scale`."""
    from scipy.special import lambertw

    c = 1 + loading
    gap = -lambertw(-c * math.exp(-c)).real / c  # one less the adjustment coefficient

    def probability(x: float) -> float:
        def on_the_cut(y: float) -> float:
            u = 1 + math.exp(min(y, 300))
            return (u - 1) * math.exp(-u * x / scale) / ((c * u + y) ** 2 + math.pi**2)

        pole = math.exp((gap - 1) * x / scale) * gap / (1 - c * gap)
        return loading * (pole + integral(on_the_cut, -math.inf, math.inf))

    return ultimate_ruin(probability)


MODEL = hjb.Model(
    name="gamma-ruin",
    title="Ruin when the claims form a gamma process",
    equation="""\
dX = (1 + loading) shape scale dt - dS,  S has the Levy density shape exp(-z/scale)/z

Any stretch of time holds infinitely many claims, nearly all of them tiny. The probability of
ruin is an exponential, plus an integral over faster exponentials.""",
    parameters={
        "loading": (0.5, "premium over the mean claims, less 1"),
        "shape": (1.0, "shape of the gamma law of the claims in one unit of time"),
        "scale": (1.0, "scale of that law"),
    },
    build=_build,
    exact=_exact,
)
