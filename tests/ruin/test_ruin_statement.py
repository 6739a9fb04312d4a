import pickle

import numpy as np
import pytest

import hjb

EXPON = {"law": "expon"}
CLAIM = {"rate": 1, "size": EXPON}
ERLANG = {"law": "gamma", "a": 2, "scale": 0.5}
REGIMES = {"names": ["a", "b"], "generator": [[-1, 1], [3, -3]]}


def report(**keys):
    return {"report": {"r": keys}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loading": 0.1}, "premium and loading"),
        ({"claims": []}, "claims is missing"),
        ({"claims": CLAIM}, r"\[\[claims\]\]"),
        ({"claims": [{"size": EXPON}]}, r"claims\[0\].rate or"),
        ({"claims": [{**CLAIM, "waiting": EXPON}]}, "not both"),
        ({"claims": [{**CLAIM, "rate": -1}]}, r"claims\[0\].rate is -1"),
        ({"claims": [{**CLAIM, "size": {"law": "norm"}}]}, r"claims\[0\].size can be negative"),
        ({"claims": [{"size": EXPON, "waiting": {**ERLANG, "a": 1.5}}]}, "whole shape"),
        ({"claims": [{"size": EXPON, "waiting": {**ERLANG, "a": 20}}] * 2}, "combinations"),
        ({"claims": [{**CLAIM, "by_claim": {"size": EXPON, "at_once": 2}}]}, "by_claim.at_once"),
        ({"claims": [{**CLAIM, "next": "a"}]}, "no regimes"),
        ({"income": [{"size": EXPON}]}, r"income\[0\].rate"),
        ({"dividends": {"above": 1}}, "dividends.rate"),
        ({"volatility": -1}, "volatility"),
        ({"premium": "1/x"}, "premium is inf at x = 0"),
        ({"premium": None, "loading": 1e308, "claims": [{**CLAIM, "rate": 9}]}, "loading"),
        (report(of="ruin_probability"), "report.r.at.x"),
        (report(of="ruin_probability", at={"x": -1}), "report.r.at.x is -1"),
        (report(of="ruin_probability", at={"x": 1}, cause="claims"), "Did you mean 'claim'"),
        (report(of="ruin_probability", at={"x": [1, 2]}, horizon=[1, 2, 3]), "one length"),
        (report(of="gerber_shiu", at={"x": 1}, penalty="defict"), "Did you mean 'deficit'"),
        (report(of="gerber_shiu", at={"x": 1}, discount=-1), "report.r.discount"),
        (report(of="surplus_density", at={"x": 1}), "report.r.before"),
        (report(of="capital", probability=1), "report.r.probability"),
        (report(of="capital", probability=0.1, at={"x": 1}), "report.r.at.x"),
        ({"regimes": {"names": ["a", "b"]}, **report(of="capital", probability=0.1)}, "stationary"),
        (
            {"volatility": 1, **report(of="gerber_shiu", at={"x": 1}, penalty="log(deficit)")},
            "report.r.oscillation",
        ),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.RuinProblem(**{"premium": 2, "claims": [CLAIM], **keys})


def test_loading_counts_regimes_waits_and_by_claims():
    by_claim = {"size": {"values": [2]}, "at_once": 0.3}
    problem = hjb.RuinProblem(
        loading=0.1,
        regimes=REGIMES,
        claims=[
            {"waiting": ERLANG, "size": EXPON, "by_claim": by_claim},
            {"rate": 4, "size": {"values": [5]}, "regime": "b"},
        ],
        income=[CLAIM],
    )
    assert problem.process.regime_count == 8
    assert problem.terms.drift(0.0, np.arange(8)) == pytest.approx(1.1 * (3 + 20 / 4), rel=1e-14)


def test_claims_that_move_the_regime_shape_the_stationary_law():
    claims = [{**CLAIM, "rate": 2, "next": "b"}]
    problem = hjb.RuinProblem(premium=3, regimes=REGIMES, claims=claims)
    assert problem.terms.start() == pytest.approx([0.5, 0.5])


def test_a_solution_survives_pickling():
    solution = hjb.solve(hjb.RuinProblem(premium=2, claims=[CLAIM]))
    value = solution.ruin_probability(1).value
    assert pickle.loads(pickle.dumps(solution)).ruin_probability(1).value == value
