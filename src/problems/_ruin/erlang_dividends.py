"""Erlang(2) waits between claims, and dividends at a constant rate above a threshold."""

from __future__ import annotations

import hjb

from .explicit import Explicit, explicit
from .shared import (
    ERLANG_WAIT,
    EXPONENTIAL,
    MONOGRAPH,
    PENALTY,
    RUIN,
    TRANSFORM,
    check,
    erlang_moves,
    problem,
    reference,
)
from .stages import Surplus

_X = (0, 2, 4, 6, 10)


def _build(**p: float) -> hjb.RuinProblem:
    check(p, may_be_zero=["dividend", "threshold"])
    if p["dividend"] >= p["premium"]:
        raise hjb.InputError(
            f"parameters.dividend is {p['dividend']:g}, "
            f"but must be below premium = {p['premium']:g}."
        )
    return problem(
        p,
        premium="premium",
        dividends={"above": "threshold", "rate": "dividend"},
        claims=[{"waiting": ERLANG_WAIT, "size": EXPONENTIAL}],
    )


def _exact(premium: float, dividend: float, threshold: float, beta: float, mean: float) -> Explicit:
    moves = erlang_moves(beta, mean)
    return explicit(Surplus([premium] * 2, moves, dividends=(threshold, dividend)))


MODEL = hjb.Model(
    name="erlang-dividends",
    title="Erlang(2) arrivals with a threshold dividend strategy",
    equation="""\
dX = c(X) dt - (claims Y after Erlang(2) waits),  c(x) = premium - dividend (x >= threshold)
c(x) m1' = (beta + discount) m1 - beta m2
c(x) m2' = (beta + discount) m2 - beta E m1(x - Y),  m1 = 1 below 0,  m(inf) = 0

With exponential Y, m = m1 is three exponentials below the threshold and one above it.""",
    source=MONOGRAPH + "3.2",
    parameters={
        "premium": (1.6, "income per unit time"),
        "dividend": (0.35, "dividends per unit time above the threshold"),
        "threshold": (4.0, "surplus from which dividends are paid"),
        "beta": (2.0, "rate of each of the two phases of a wait"),
        "mean": (1.0, "mean claim"),
    },
    build=_build,
    exact=_exact,
    published=[
        reference(
            "Ruin", RUIN, "0.5799874843 0.2950589937 0.1827795244 0.1086342288 0.03837469801", _X
        ),
        reference(
            "Discounted ruin",
            TRANSFORM,
            "0.5040465031 0.2096544795 0.1080665364 0.05260163040 0.01246278639",
            _X,
        ),
        reference(
            "Penalty",
            PENALTY,
            "0.7883686043 0.2563755000 0.1245764717 0.05983812105 0.01413541507",
            _X,
        ),
    ],
    reconstructed=True,
)
