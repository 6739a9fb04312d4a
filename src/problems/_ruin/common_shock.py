"""Two lines of business with shocks in common, in a Markov environment."""

from __future__ import annotations

import hjb

from .explicit import Explicit, explicit
from .shared import (
    BOUND,
    EXPONENTIAL,
    MONOGRAPH,
    PENALTY,
    REGIMES,
    RUIN,
    SWITCHING,
    SWITCHING_RATES,
    TRANSFORM,
    check,
    problem,
    reference,
    switches,
)
from .stages import Move, Surplus

_X = (0, 1, 2, 5, 10)


def _build(**p: float) -> hjb.RuinProblem:
    rates = [name for name in p if name.endswith(REGIMES)]
    check(p, may_be_zero=rates if any(p[name] for name in rates) else ())
    second = {"law": "expon", "scale": "second_mean"}
    claims = [
        {"rate": "first", "size": EXPONENTIAL},
        {"rate": "second", "size": second},
        {"rate": "common", "size": {"sum": [EXPONENTIAL, second]}},
    ]
    return problem(p, regimes=SWITCHING, premium="premium", claims=claims)


def _exact(**p: float) -> Explicit:
    y, z = p["mean"], p["second_mean"]
    moves = switches(p["rise"], p["fall"]) + [
        Move(i, i, p[f"{kind}_{name}"], means)
        for i, name in enumerate(REGIMES)
        for kind, means in (("first", (y,)), ("second", (z,)), ("common", (y, z)))
    ]
    return explicit(Surplus([p["premium"]] * 2, moves), REGIMES)


MODEL = hjb.Model(
    name="common-shock",
    title="Two lines with common-shock Cox counts",
    equation="""\
dX = premium dt - (Y at first_i) - (Z at second_i) - (Y + Z at common_i); i has generator Q
premium m_i' = discount m_i - (Q m)_i + first_i E[m_i - m_i(x - Y)] + second_i E[m_i - m_i(x - Z)]
               + common_i E[m_i - m_i(x - Y - Z)],  m = 1 below 0,  m(inf) = 0

X is the surplus of both lines together. With exponential Y and Z, m is a sum of exponentials.""",
    source=MONOGRAPH + "4.4",
    parameters={
        "premium": (1.6, "income per unit time"),
        "first_low": (0.3, "claims of the first line alone per unit time in the low regime"),
        "first_high": (0.8, "claims of the first line alone per unit time in the high regime"),
        "second_low": (0.4, "claims of the second line alone per unit time in the low regime"),
        "second_high": (0.7, "claims of the second line alone per unit time in the high regime"),
        "common_low": (0.1, "shocks to both lines per unit time in the low regime"),
        "common_high": (0.4, "shocks to both lines per unit time in the high regime"),
        "mean": (1.0, "mean claim Y of the first line"),
        "second_mean": (0.5, "mean claim Z of the second line"),
        **SWITCHING_RATES,
    },
    build=_build,
    exact=_exact,
    published=[
        reference(
            "Ruin",
            RUIN,
            "0.6187568240 0.4411927060 0.3261090862 0.1411516423 0.03709162503",
            _X,
            "low",
        ),
        reference(
            "Penalty",
            PENALTY,
            "0.8804261075 0.5246176695 0.3464903634 0.1230182876 0.02489850380",
            _X,
            "low",
        ),
        reference(
            "Ruin",
            RUIN,
            "0.7749897640 0.5949892897 0.4579521689 0.2079127626 0.05536780298",
            _X,
            "high",
        ),
        reference(
            "Penalty",
            PENALTY,
            "1.243255946 0.7940415650 0.5454171232 0.2027355632 0.04155021775",
            _X,
            "high",
        ),
        reference(
            "Ruin", RUIN, "0.6812500000 0.5027113395 0.3788463193 0.1678560904 0.04440209621", _X
        ),
        reference(
            "Discounted ruin",
            TRANSFORM,
            "0.6237609733 0.4328061179 0.3080525415 0.1159970134 0.02362473789",
            _X,
        ),
        reference(
            "Penalty",
            PENALTY,
            "1.025558043 0.6323872277 0.4260610673 0.1549051978 0.03155918938",
            _X,
        ),
        reference(
            "Lundberg's bound",
            BOUND,
            "1.197871130 0.9190823856 0.7051780533 0.3185164173 0.08469417584",
            _X,
        ),
        reference("Adjustment coefficient", {"of": "adjustment_coefficient"}, "0.264925436477"),
        reference(
            "Cramer-Lundberg constants",
            {"of": "cramer_lundberg_constant"},
            "0.523998462672 0.783208882262",
            regime=REGIMES,
        ),
    ],
    reconstructed=True,
)
