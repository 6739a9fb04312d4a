"""The classical model: constant premiums and Poisson claims of exponential size."""

from __future__ import annotations

import hjb

from .explicit import Explicit, explicit
from .shared import EXPONENTIAL, RUIN, check, problem, reference
from .stages import Move, Surplus

_X = (0, 1, 2, 5, 10)


def _build(**p: float) -> hjb.RuinProblem:
    check(p)
    return problem(p, premium="premium", claims=[{"rate": "rate", "size": EXPONENTIAL}])


def _exact(premium: float, rate: float, mean: float) -> Explicit:
    return explicit(Surplus([premium], [Move(0, 0, rate, (mean,))]))


MODEL = hjb.Model(
    name="cramer-lundberg",
    title="The classical risk process, with exponential claims",
    equation="""\
dX = premium dt - (claims Y at `rate`)
premium m' = (rate + discount) m - rate E m(x - Y),  m = 1 below 0,  m(inf) = 0

Ruin has probability (1 - R mean) exp(-R x), where R = 1/mean - rate/premium.""",
    source="Lundberg (1903) and Cramer (1930)",
    parameters={
        "premium": (1.25, "income per unit time"),
        "rate": (1.0, "claims per unit time"),
        "mean": (1.0, "mean claim"),
    },
    build=_build,
    exact=_exact,
    published=[
        reference(
            "Ruin", RUIN, "0.8000000000 0.6549846025 0.5362560368 0.2943035529 0.1082682266", _X
        ),
        reference("Adjustment coefficient", {"of": "adjustment_coefficient"}, "0.2000000000"),
    ],
)
