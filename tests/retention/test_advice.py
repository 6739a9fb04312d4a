"""No advice rests on a number that cannot bear it, and a premium is right however it is written."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

import hjb

LOMAX = {"law": "lomax", "c": 3}
TVAR = {"measure": "tvar", "tail": 0.01}


def target(least, confidence=0.99):
    return {"type": "profit-target", "target": least, "confidence": confidence}


def joint(weight):
    return {"type": "joint-risk", "weight": weight, "insurer": TVAR, "reinsurer": TVAR}


def solve(loss, distortion, criterion, treaty="stop-loss", **more):
    premium = {"distortion": distortion}
    return hjb.solve(
        hjb.RetentionProblem(loss=loss, treaty=treaty, premium=premium, criterion=criterion, **more)
    )


def premium(loss, distortion, retention=0):
    report = {"premium": {"of": "ceded_premium", "at": {"retention": retention}}}
    return solve(loss, distortion, target(-1), report=report).report()["premium"]


@pytest.mark.parametrize(
    "distortion",
    [
        "1 - (1 - s**0.5)**2",
        "1 - exp(2*log(1 - sqrt(s)))",
        lambda s: 1 - (1 - np.sqrt(s)) ** 2,
    ],
)
def test_a_distortion_that_cancels_keeps_the_far_tail(distortion):
    r = np.array([0, 1000])
    found = premium(LOMAX, distortion, r)
    truth = 4 * (1 + r) ** -0.5 - (1 + r) ** -2.0 / 2
    assert np.all(abs(found.value - truth) <= found.error)
    assert np.all(found.error < 1e-10 * truth)


def test_what_a_distortion_that_cannot_be_traced_loses_is_in_the_error():
    found = premium(LOMAX, np.vectorize(lambda s: 1 - (1 - math.sqrt(s)) ** 2))
    assert abs(found.value - 3.5) <= found.error < 3.5e-6


def test_wangs_transform_of_a_lognormal_law_written_from_the_other_side():
    found = premium({"law": "lognorm", "s": 2}, "1 - normal_cdf(normal_quantile(1 - s) - 1.5)")
    assert abs(found.value - math.exp(5)) <= found.error < 1e-8


def test_a_premium_that_lies_mostly_beyond_all_floats():
    found = premium({"law": "lomax", "c": 1.001}, {"dual_power": 2})
    assert abs(found.value - (2 * special.beta(1 - 1 / 1.001, 2) - 1)) <= found.error < 1e-3


def test_a_target_out_of_reach_is_refused():
    with pytest.raises(hjb.SolveError, match="No retention meets the target"):
        solve({"law": "binom", "n": 1000, "p": 0.01}, "0.99*s + 0.01*(s > 0)", target(1000))


@pytest.mark.parametrize("function", ["size", lambda size: np.vectorize(float)(size)])
def test_a_weight_on_the_largest_loss_prices_all_of_the_range(function):
    loss = {"of": {"law": "binom", "n": 1000, "p": 0.01}, "map": function}
    found = premium(loss, "0.99*s + 0.01*(s > 0)")
    assert abs(found.value - 19.9) <= found.error < 1e-10


def test_a_distortion_that_falls_more_slowly_than_any_power():
    found = premium({"law": "expon"}, "exp(-sqrt(-log(s)))")
    assert abs(found.value - 2) <= found.error < 1e-6


@pytest.mark.parametrize("treaty", ["stop-loss", "quota-share"])
@pytest.mark.parametrize(
    ("loss", "distortion"),
    [
        ({"law": "lomax", "c": 2}, "sqrt(s)"),
        ({"law": "lomax", "c": 1.8}, "1 - (1 - s**0.5)**2"),
        ({"law": "poisson", "mu": 3}, "0.99*s + 0.01*(s > 0)"),
        ({"law": "expon"}, "1/(1 - log(s))"),
    ],
)
def test_an_infinite_premium_is_never_paid(loss, distortion, treaty):
    assert solve(loss, distortion, joint(0.8), treaty).advice.startswith("Buy no reinsurance")
    with pytest.raises(hjb.SolveError, match="value is infinite"):
        premium(loss, distortion, 5)


def test_threads_that_share_a_solution_read_what_one_thread_reads():
    def read(solution, k):
        found = solution.objective(0.5 + k), solution.ceded_premium(0.5 + k), solution.retention()
        return [(float(one.value), float(one.error)) for one in found]

    report = {"objective": {"of": "objective", "at": {"retention": 1}}}  # nothing is solved yet
    alone, shared = (solve(LOMAX, {"wang": 0.3}, joint(0.8), report=report) for _ in range(2))
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda k: read(shared, k), range(18)))
    assert found == [read(alone, k) for k in range(18)]


def test_a_distortion_with_a_kink_at_a_tiny_probability():
    found = premium(LOMAX, "min(s/1e-100, 1)")
    assert abs(found.value - 1.5 * 10 ** (100 / 3)) <= found.error + 1e-14 * found.value
    with pytest.raises(hjb.SolveError, match=r"At best, the ceded premium is [67]\.\d*e\+66"):
        premium(LOMAX, "min(s/1e-200, 1)")


def test_a_cap_at_a_vast_amount_leaves_the_premium_finite():
    found = premium({"of": {"law": "lomax", "c": 0.5}, "map": "min(size, 1e200)"}, "s")
    assert found.value == pytest.approx(2e100, rel=1e-12)
    with pytest.raises(hjb.InputError, match="too small for floating point"):
        hjb.to_law({"of": {"law": "lomax", "c": 0.5}, "map": "min(size, 1e250)"})


def test_a_tvar_beyond_the_table_of_a_sum_is_refused():
    loss = {"sum": [{"law": "expon"}, {"law": "lognorm", "s": 1}]}
    criterion = joint(0.7) | {"reinsurer": {"measure": "tvar", "tail": 1e-200}}
    with pytest.raises(hjb.SolveError, match="tolerance"):
        solve(loss, "s", criterion).objective()
