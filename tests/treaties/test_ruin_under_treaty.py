"""A treaty in a ruin problem nets the claims and the premium."""

import math

import numpy as np
import pytest

import hjb

EXPON = {"law": "expon"}


def ruin(size=EXPON, stream=(), **keys):
    return hjb.RuinProblem(claims=[{"rate": 1, "size": size, **dict(stream)}], **keys)


def test_a_quota_share_of_exponential_claims():
    treaty = hjb.Treaty(share=0.3, loading=0.3)
    found = hjb.solve(ruin(stream={"reinsurance": treaty}, loading=0.2)).ruin_probability(5)
    premium = 1.2 - 1.3 * 0.3
    exact = 0.7 / premium * math.exp(-(1 / 0.7 - 1 / premium) * 5)
    assert abs(found.value - exact) <= found.error < 1e-6


def test_the_best_attachment_has_its_known_adjustment_coefficient():
    best = 0.8321821140924247
    treaty = {"attachment": best, "loading": 0.3}
    found = hjb.solve(ruin(stream={"reinsurance": treaty}, loading=0.2)).adjustment_coefficient()
    assert found.value == pytest.approx(math.log(1.3) / best, rel=1e-9)


def test_a_layer_with_by_claims_and_a_varying_premium_is_its_restatement():
    treaty = {"attachment": 1, "limit": 2, "share": 0.5, "loading": 0.4}
    by_claim = {"size": [0.5, 4.0], "at_once": 0.3}
    stated = ruin(stream={"reinsurance": treaty, "by_claim": by_claim}, premium="4 + min(x, 1)")
    price = 1.4 * 0.5 * (math.exp(-1) - math.exp(-3) + 1)
    by_hand = ruin(
        {"of": EXPON, "map": "size - 0.5*min(max(size - 1, 0), 2)"},
        {"by_claim": {**by_claim, "size": [0.5, 3.0]}},
        premium=f"4 + min(x, 1) - {price}",
    )
    a, b = (hjb.solve(problem, tol=1e-4).ruin_probability(3) for problem in (stated, by_hand))
    assert abs(a.value - b.value) <= a.error + b.error


def test_the_price_is_for_the_long_run_over_regimes():
    problem = ruin(
        stream={"rate": "lam", "reinsurance": {"attachment": "r", "loading": 0.5}},
        premium=4,
        regimes={"names": ["calm", "storm"], "generator": [[-1, 1], [3, -3]]},
        parameters={"lam": {"calm": 1, "storm": 4}, "r": {"calm": 2, "storm": 1}},
    )
    price = 1.5 * (0.75 * math.exp(-2) + 0.25 * 4 * math.exp(-1))
    assert problem.terms.drift(0.0, np.arange(2)) == pytest.approx(4 - price)


def test_ceding_everything_at_the_premium_leaves_no_drift():
    problem = ruin({"law": "gamma", "a": 0.7}, {"reinsurance": {"loading": 0.1}}, premium=0.77)
    assert problem.terms.drift(0.0, 0) == 0


@pytest.mark.parametrize(
    ("size", "treaty", "message"),
    [
        (EXPON, {"share": 30}, "share is 30, but must be at most 1"),
        (EXPON, {"attachement": 1}, "Did you mean 'attachment'"),
        (EXPON, {"limit": 1, "reinstatements": 1}, "a ruin problem has no years"),
        ({"law": "lomax", "c": 0.9}, {"attachment": 5}, "price is infinite. Give it a limit"),
    ],
)
def test_bad_treaties_are_refused(size, treaty, message):
    with pytest.raises(hjb.InputError, match=message):
        ruin(size, {"reinsurance": treaty}, premium=3)
