"""Premiums that arrive at random, as claims do, with a diffusion.

The process, its adjustment coefficient and its bound are the monograph's. The quantities beyond
those are the standard ones that fit its outline.
"""

from __future__ import annotations

import hjb

from .explicit import Explicit, explicit
from .shared import (
    BOUND,
    BY_CLAIM,
    BY_OSCILLATION,
    EXPONENTIAL,
    MONOGRAPH,
    PENALTY,
    RUIN,
    TRANSFORM,
    check,
    problem,
    reference,
)
from .stages import Move, Surplus

_X = (0.5, 1, 2, 5, 10)
_SMALL_DEFICIT = {"of": "gerber_shiu", "penalty": "deficit <= 1", "oscillation": 0}


def _build(**p: float) -> hjb.RuinProblem:
    check(p, may_be_zero=["sigma"])
    return problem(
        p,
        volatility="sigma",
        income=[{"rate": "income_rate", "size": {"law": "expon", "scale": "income_mean"}}],
        claims=[{"rate": "rate", "size": EXPONENTIAL}],
    )


def _exact(
    income_rate: float, income_mean: float, rate: float, mean: float, sigma: float
) -> Explicit:
    moves = [Move(0, 0, income_rate, (-income_mean,)), Move(0, 0, rate, (mean,))]
    return explicit(Surplus([0.0], moves, sigma))


MODEL = hjb.Model(
    name="random-premiums",
    title="Double compound Poisson process with diffusion",
    equation="""\
dX = (premiums C at `income_rate`) - (claims Y at `rate`) + sigma dB
sigma^2/2 m'' + income_rate E m(x + C) + rate E m(x - Y) = (income_rate + rate + discount) m
m = 1 at and below 0,  m(inf) = 0

With exponential C and Y, m is a sum of two exponentials (of four, below a maximum).""",
    source=MONOGRAPH + "2",
    parameters={
        "income_rate": (3.0, "premiums per unit time"),
        "income_mean": (0.5, "mean premium"),
        "rate": (1.0, "claims per unit time"),
        "mean": (1.0, "mean claim"),
        "sigma": (0.8, "volatility"),
    },
    build=_build,
    exact=_exact,
    published=[
        reference(
            "Ruin", RUIN, "0.7831749614 0.6790940863 0.5402327431 0.2794422264 0.09321737461", _X
        ),
        reference(
            "Discounted ruin",
            TRANSFORM,
            "0.7231108130 0.5986009757 0.4443015074 0.1890497882 0.04556343909",
            _X,
        ),
        reference(
            "Penalty",
            PENALTY,
            "0.9566954191 0.8142570382 0.5798320316 0.2363157972 0.05677904529",
            _X,
        ),
        reference(
            "By oscillation",
            BY_OSCILLATION,
            "0.3820684166 0.2391842170 0.1693233441 0.08700658911 0.02902395641",
            _X,
        ),
        reference(
            "By claim",
            BY_CLAIM,
            "0.4011065448 0.4399098693 0.3709093991 0.1924356373 0.06419341820",
            _X,
        ),
        reference(
            "Deficit at most 1",
            _SMALL_DEFICIT,
            "0.2535476932 0.2780760724 0.2344594566 0.1216425226 0.04057797938",
            _X,
        ),
        reference(
            "Ruin before reaching 12",
            {**RUIN, "maximum": 12},
            "0.7701114457 0.6597597904 0.5125321748 0.2360292614 0.03858403835",
            _X,
        ),
        reference(
            "Lundberg's bound",
            BOUND,
            "0.8960257407 0.8028621281 0.6445875967 0.3335837305 0.1112781053",
            _X,
        ),
        reference("Adjustment coefficient", {"of": "adjustment_coefficient"}, "0.219572275823"),
    ],
)
