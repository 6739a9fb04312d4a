"""Each claim brings a by-claim, paid at once or with the next claim."""

from __future__ import annotations

import hjb

from .explicit import Explicit, explicit
from .shared import (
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

_X = (0, 1, 2, 5, 10)
_DENSITY = {"of": "surplus_density", "discount": 0.05}


def _build(**p: float) -> hjb.RuinProblem:
    check(p, may_be_zero=["at_once"])
    if p["at_once"] > 1:
        raise hjb.InputError(f"parameters.at_once is {p['at_once']:g}, but must be at most 1.")
    by_claim = {"size": {"law": "expon", "scale": "by_mean"}, "at_once": "at_once"}
    claims = [{"rate": "rate", "size": EXPONENTIAL, "by_claim": by_claim}]
    return problem(p, premium="premium", claims=claims)


def _exact(premium: float, rate: float, mean: float, by_mean: float, at_once: float) -> Explicit:
    moves = [
        Move(pending, delayed, rate * chance, (mean, *[by_mean] * (pending + 1 - delayed)))
        for pending in (0, 1)
        for delayed, chance in enumerate((at_once, 1 - at_once))
    ]
    return explicit(Surplus([premium] * 2, moves))


MODEL = hjb.Model(
    name="delayed-by-claims",
    title="Main claims with by-claims that may be delayed",
    equation="""\
dX = premium dt - (claims Y at `rate`, each with a by-claim Z); m1 has a by-claim Z' pending
premium m0' = (rate + discount) m0 - rate E[a m0(x - Y - Z) + (1 - a) m1(x - Y)],  a = at_once
premium m1' = (rate + discount) m1 - rate E[a m0(x - Y - Z - Z') + (1 - a) m1(x - Y - Z')]
m = 1 below 0,  m(inf) = 0

With exponential Y and Z, m = m0 is a sum of exponentials.""",
    source=MONOGRAPH + "5",
    parameters={
        "premium": (2.1, "income per unit time"),
        "rate": (1.0, "main claims per unit time"),
        "mean": (1.0, "mean main claim"),
        "by_mean": (0.5, "mean by-claim"),
        "at_once": (0.4, "probability that a by-claim is paid with its main claim"),
    },
    build=_build,
    exact=_exact,
    published=[
        reference(
            "Ruin", RUIN, "0.6770186335 0.5319785464 0.4142620328 0.1948620699 0.05541964691", _X
        ),
        reference(
            "Discounted ruin",
            TRANSFORM,
            "0.6195188511 0.4653728276 0.3455751724 0.1407627246 0.03149058876",
            _X,
        ),
        reference(
            "Penalty",
            PENALTY,
            "1.066134951 0.6889510110 0.4783457739 0.1862836236 0.04153858157",
            _X,
        ),
        reference(
            "Surplus before ruin at most 2",
            {**TRANSFORM, "penalty": "before <= 2"},
            "0.5109343208 0.3073086917 0.1523174576 0.06246760611 0.01397513375",
            _X,
        ),
        reference(
            "Its density at 1.5",
            {**_DENSITY, "before": 1.5},
            "0.1594493479 0.2288528546 0.09953652747 0.04087920119 0.009145451776",
            _X,
        ),
        reference(
            "Its density at 3",
            {**_DENSITY, "before": 3},
            "0.04085688717 0.05954696811 0.07303974723 0.02636256383 0.005899106461",
            _X,
        ),
        reference("Adjustment coefficient", {"of": "adjustment_coefficient"}, "0.251471658385"),
    ],
    reconstructed=True,
)
