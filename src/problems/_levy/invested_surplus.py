"""A fund without income that is held in a risky asset, and pays exponential claims."""

import math
from typing import Any

import hjb
from problems._control.shared import positive

from .shared import integral, ultimate_ruin


def _build(r: float, sigma: float, rate: float, mean: float) -> hjb.RuinProblem:
    positive(r=r, sigma=sigma, rate=rate, mean=mean)
    even = float(f"{rate * mean / r:.2g}")  # the fund whose mean return pays the mean claims
    return hjb.RuinProblem(
        parameters={"r": r, "sigma": sigma, "rate": rate, "mean": mean},
        interest="r",
        volatility="sigma*x",
        claims=[{"rate": "rate", "size": {"law": "expon", "scale": "mean"}}],
        report={"ruin": {"of": "ruin_probability", "at": {"x": [even, 2 * even]}}},
    )


def _exact(r: float, sigma: float, rate: float, mean: float) -> Any:
    from scipy.special import hyp1f1

    a = 2 * r / sigma**2
    if a <= 1:
        return ultimate_ruin(lambda x: 1.0)
    p = (1 - a + math.sqrt((a - 1) ** 2 + 8 * rate / sigma**2)) / 2
    first, second = p + a - 1, 2 * p + a
    whole = sum(map(math.lgamma, (p, a - 1, second))) - sum(map(math.lgamma, (first, second - p)))

    def slope(y: float) -> float:
        return math.exp((p - 1) * math.log(y) - whole) * hyp1f1(first, second, -y)

    return ultimate_ruin(lambda x: 1 - integral(slope, 0, x / mean))


MODEL = hjb.Model(
    name="invested-surplus",
    title="Ruin of a fund that is held in a risky asset",
    equation="""\
dX = r X dt + sigma X dW - (claims Y at `rate`)
(sigma x)^2 m''/2 + r x m' = rate (m - E m(x - Y)),  m = 1 below 0

The slope of m is a power times Kummer's function. Ruin falls as x^(1 - 2 r/sigma^2), and is
certain if that power is not negative.""",
    parameters={
        "r": (0.1, "mean return"),
        "sigma": (0.2, "volatility of the return"),
        "rate": (0.3, "claims per unit time"),
        "mean": (1.0, "mean claim"),
    },
    build=_build,
    exact=_exact,
)
