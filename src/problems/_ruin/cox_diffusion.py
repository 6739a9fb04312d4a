"""Claims and premiums whose rates follow one Markov chain, with a diffusion."""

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

_X = (0.5, 1, 2, 5, 10)
_CONSTANT = {"of": "cramer_lundberg_constant"}


def _build(**p: float) -> hjb.RuinProblem:
    check(p, may_be_zero=["sigma", "rate_low"])
    claims = [{"rate": "rate", "size": EXPONENTIAL}]
    return problem(p, regimes=SWITCHING, premium="premium", volatility="sigma", claims=claims)


def _exact(**p: float) -> Explicit:
    claims = [Move(i, i, p[f"rate_{name}"], (p["mean"],)) for i, name in enumerate(REGIMES)]
    moves = switches(p["rise"], p["fall"]) + claims
    return explicit(Surplus([p["premium_low"], p["premium_high"]], moves, p["sigma"]), REGIMES)


MODEL = hjb.Model(
    name="cox-diffusion",
    title="Cox arrivals with diffusion and a premium that follows the intensity",
    equation="""\
dX = premium_i dt + sigma dB - (claims Y at rate_i); the regime i has generator Q
sigma^2/2 m_i'' + premium_i m_i' = (rate_i + discount) m_i - (Q m)_i - rate_i E m_i(x - Y)
m = 1 at and below 0,  m(inf) = 0

With exponential Y, m is a sum of four exponentials.""",
    source=MONOGRAPH + "4.3",
    parameters={
        "premium_low": (1.1, "income per unit time in the low regime"),
        "premium_high": (2.2, "income per unit time in the high regime"),
        "rate_low": (0.6, "claims per unit time in the low regime"),
        "rate_high": (1.8, "claims per unit time in the high regime"),
        "mean": (1.0, "mean claim"),
        "sigma": (0.7, "volatility"),
        **SWITCHING_RATES,
    },
    build=_build,
    exact=_exact,
    published=[
        reference(
            "Ruin",
            RUIN,
            "0.6581792354 0.5580240782 0.4238110703 0.1907960874 0.05169051079",
            _X,
            "low",
        ),
        reference(
            "Penalty",
            PENALTY,
            "0.8307905668 0.6646807883 0.4446021080 0.1592391495 0.03197345473",
            _X,
            "low",
        ),
        reference(
            "By oscillation",
            BY_OSCILLATION,
            "0.1628909462 0.08903832534 0.06159868591 0.02582752362 0.006802193117",
            _X,
            "low",
        ),
        reference(
            "By claim",
            BY_CLAIM,
            "0.4952882893 0.4689857529 0.3622123844 0.1649685638 0.04488831768",
            _X,
            "low",
        ),
        reference(
            "Ruin",
            RUIN,
            "0.6897447063 0.6052286336 0.4687978207 0.2164169289 0.05918393908",
            _X,
            "high",
        ),
        reference(
            "Penalty",
            PENALTY,
            "0.9485546736 0.7666261173 0.5245332660 0.1941340585 0.03947622675",
            _X,
            "high",
        ),
        reference(
            "By oscillation",
            BY_OSCILLATION,
            "0.09424230741 0.07517421122 0.05910425162 0.02803413295 0.007741811319",
            _X,
            "high",
        ),
        reference(
            "By claim",
            BY_CLAIM,
            "0.5955023989 0.5300544224 0.4096935690 0.1883827960 0.05144212776",
            _X,
            "high",
        ),
        reference(
            "Ruin", RUIN, "0.6708054238 0.5769059004 0.4418057705 0.2010444240 0.05468788211", _X
        ),
        reference(
            "Discounted ruin",
            TRANSFORM,
            "0.6015859214 0.4982685149 0.3585632189 0.1360973711 0.02752892840",
            _X,
        ),
        reference(
            "Penalty",
            PENALTY,
            "0.8778962095 0.7054589199 0.4765745712 0.1731971131 0.03497456354",
            _X,
        ),
        reference(
            "By oscillation",
            BY_OSCILLATION,
            "0.1354314907 0.08349267969 0.06060091219 0.02671016735 0.007178040398",
            _X,
        ),
        reference(
            "By claim",
            BY_CLAIM,
            "0.5353739331 0.4934132207 0.3812048583 0.1743342567 0.04750984171",
            _X,
        ),
        reference(
            "Lundberg's bound",
            BOUND,
            "0.9297006187 0.8164549244 0.6296662248 0.2888317658 0.07880175386",
            _X,
        ),
        reference("Adjustment coefficient", {"of": "adjustment_coefficient"}, "0.259781827924"),
        reference(
            "Adjustment coefficient",
            {"of": "adjustment_coefficient", "discount": 0.05},
            "0.318430750791",
        ),
        reference(
            "Cramer-Lundberg constants", _CONSTANT, "0.693673082629 0.795389769085", regime=REGIMES
        ),
        reference(
            "Cramer-Lundberg constants",
            {**TRANSFORM, **_CONSTANT},
            "0.606343308824 0.750516398773",
            regime=REGIMES,
        ),
        reference(
            "Cramer-Lundberg constants",
            {**PENALTY, **_CONSTANT},
            "0.770638393870 0.953876696100",
            regime=REGIMES,
        ),
    ],
    reconstructed=True,
)
