"""Erlang(2) waits between claims, and interest on the surplus."""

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

_X = (0, 1, 2, 5, 10)
_JOINT = {"of": "gerber_shiu", "penalty": "(before <= 2)*(deficit <= 1)"}


def _build(**p: float) -> hjb.RuinProblem:
    check(p, may_be_zero=["r"])
    claims = [{"waiting": ERLANG_WAIT, "size": EXPONENTIAL}]
    return problem(p, premium="premium", interest="r", claims=claims)


def _exact(premium: float, r: float, beta: float, mean: float) -> Explicit:
    return explicit(Surplus([premium] * 2, erlang_moves(beta, mean), interest=r))


MODEL = hjb.Model(
    name="erlang-interest",
    title="Erlang(2) arrivals with constant interest",
    equation="""\
dX = (premium + r X) dt - (claims Y after Erlang(2) waits); m = m1 starts a fresh wait
(premium + r x) m1' = (beta + discount) m1 - beta m2
(premium + r x) m2' = (beta + discount) m2 - beta E m1(x - Y),  m1 = 1 below 0,  m(inf) = 0

With exponential Y these are three linear differential equations, solved by power series.
With r = 0, m is a single exponential.""",
    source=MONOGRAPH + "3.1",
    parameters={
        "premium": (1.25, "income per unit time"),
        "r": (0.05, "force of interest"),
        "beta": (2.0, "rate of each of the two phases of a wait"),
        "mean": (1.0, "mean claim"),
    },
    build=_build,
    exact=_exact,
    published=[
        reference(
            "Ruin", RUIN, "0.6525003438 0.4347854619 0.2819970437 0.06646844243 0.003982582271", _X
        ),
        reference(
            "Discounted ruin",
            TRANSFORM,
            "0.5947185898 0.3768636421 0.2335298995 0.04911483555 0.002570032899",
            _X,
        ),
        reference(
            "Penalty",
            PENALTY,
            "0.9648069649 0.5255127954 0.3011910503 0.05919895433 0.003068176247",
            _X,
        ),
        reference(
            "Joint law",
            _JOINT,
            "0.3466032294 0.1703497883 0.07270302182 0.01713655064 0.001026768799",
            _X,
        ),
        reference(
            "Ruin",
            RUIN,
            "0.7398529491 0.5703809085 0.4397284368 0.2014852534 0.05487077857",
            _X,
            r=0,
        ),
        reference(
            "Discounted ruin",
            TRANSFORM,
            "0.6400000000 0.4465128487 0.3115214438 0.1057912885 0.01748718237",
            _X,
            r=0,
        ),
        reference(
            "Penalty",
            PENALTY,
            "1.030595813 0.6217335371 0.4044659575 0.1304035444 0.02145652782",
            _X,
            r=0,
        ),
        reference(
            "Joint law",
            _JOINT,
            "0.3788435286 0.2162929615 0.1189346836 0.05449632742 0.01484106585",
            _X,
            r=0,
        ),
        reference(
            "Adjustment coefficient", {"of": "adjustment_coefficient"}, "0.260147050874", r=0
        ),
        reference(
            "Adjustment coefficient",
            {"of": "adjustment_coefficient", "discount": 0.05},
            "0.360000000000",
            r=0,
        ),
    ],
    reconstructed=True,
)
