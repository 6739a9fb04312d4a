"""Claims whose intensity follows a Markov chain, and interest on the surplus."""

from __future__ import annotations

import hjb

from .explicit import Explicit, explicit
from .shared import (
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
    check(p, may_be_zero=["r", "rate_low"])
    claims = [{"rate": "rate", "size": EXPONENTIAL}]
    return problem(p, regimes=SWITCHING, premium="premium", interest="r", claims=claims)


def _exact(**p: float) -> Explicit:
    claims = [Move(i, i, p[f"rate_{name}"], (p["mean"],)) for i, name in enumerate(REGIMES)]
    moves = switches(p["rise"], p["fall"]) + claims
    return explicit(Surplus([p["premium"]] * 2, moves, interest=p["r"]), REGIMES)


MODEL = hjb.Model(
    name="cox-interest",
    title="Cox arrivals with Markov intensity and constant interest",
    equation="""\
dX = (premium + r X) dt - (claims Y at the regime's rate); the regime has generator Q
(premium + r x) m_i' = (rate_i + discount) m_i - (Q m)_i - rate_i E m_i(x - Y)
m = 1 below 0,  m(inf) = 0

With exponential Y these are four linear differential equations, solved by power series.""",
    source=MONOGRAPH + "4.2",
    parameters={
        "premium": (1.4, "income per unit time"),
        "r": (0.05, "force of interest"),
        "rate_low": (0.6, "claims per unit time in the low regime"),
        "rate_high": (1.8, "claims per unit time in the high regime"),
        "mean": (1.0, "mean claim"),
        **SWITCHING_RATES,
    },
    build=_build,
    exact=_exact,
    published=[
        reference(
            "Ruin",
            RUIN,
            "0.6256553073 0.4492484853 0.3226738276 0.1153723549 0.01715685741",
            _X,
            "low",
        ),
        reference(
            "Penalty",
            PENALTY,
            "0.9403825596 0.5667170035 0.3693267405 0.1158161142 0.01523949100",
            _X,
            "low",
        ),
        reference(
            "Ruin",
            RUIN,
            "0.7942419909 0.6177149699 0.4722827528 0.1931115986 0.03379146430",
            _X,
            "high",
        ),
        reference(
            "Penalty",
            PENALTY,
            "1.328880474 0.8602312252 0.5941233210 0.2101744341 0.03203604265",
            _X,
            "high",
        ),
        reference(
            "Ruin", RUIN, "0.6930899807 0.5166350792 0.3825173977 0.1464680524 0.02381070017", _X
        ),
        reference(
            "Discounted ruin",
            TRANSFORM,
            "0.6409566878 0.4574109868 0.3254243790 0.1125499538 0.01607874520",
            _X,
        ),
        reference(
            "Penalty",
            PENALTY,
            "1.095781725 0.6841226922 0.4592453727 0.1535594422 0.02195811166",
            _X,
        ),
    ],
    reconstructed=True,
)
