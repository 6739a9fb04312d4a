"""Atoms in the surplus, in the claim and in the time of ruin, with a step exactly on them."""

import numpy as np
import pytest

import hjb
from hjb._expressions import constant, parse, tied

pytestmark = pytest.mark.filterwarnings("ignore:Ruin is certain")

EXPONENTIAL = {"law": "expon"}
WALK = {"income": [{"rate": 2, "size": [1]}]}


def problem(size, **keys):
    return hjb.RuinProblem(claims=[{"rate": 1, "size": size}], **keys)


def barrier(level, premium, rate=None):
    return {"premium": premium, "dividends": {"above": level, "rate": rate or premium}}


def assert_covered(found, truth):
    assert np.all(abs(found.value - truth) <= found.error + 1e-13)
    assert np.all(found.error <= 1e-6 * np.abs(truth) + 1e-11)


@pytest.mark.parametrize(
    ("size", "keys", "x", "penalty", "truth"),
    [
        (EXPONENTIAL, barrier(5, 1.2), [2, 5], "before <= 5", 1),
        (EXPONENTIAL, barrier(5, 1.2), [2, 5], "before > 5", 0),
        (EXPONENTIAL, barrier(0.3, 2), 0.1, "3*before <= 0.9", 1),
        (EXPONENTIAL, barrier(1, 2), 1, lambda before: np.asarray(before) <= 1, 1),
        ([2], barrier(1, 3), [0, 1], "deficit >= 1", 1),
        ([1, 2**0.5], {}, 2 + 2**0.5, "before <= 1", 1),
        (EXPONENTIAL, {}, 1, "before == 1", np.exp(-1)),
        (EXPONENTIAL, {"interest": 0.1}, 0, "before <= 0", 1),
        ({"of": EXPONENTIAL, "map": "min(size, 1.3)"}, {}, 0.3, "deficit >= 1", np.exp(-1)),
    ],
)
def test_a_penalty_that_steps_where_the_surplus_rests(size, keys, x, penalty, truth):
    assert_covered(hjb.solve(problem(size, **keys)).gerber_shiu(x, penalty=penalty), truth)


@pytest.mark.parametrize("rate", [2, 3])
@pytest.mark.parametrize("penalty", ["before == 1", "before >= 1"])
def test_the_atom_of_the_surplus_at_a_barrier(rate, penalty):
    # From the barrier, a claim ruins at once, or the surplus climbs back with this chance.
    back = (1 - np.exp(-1) - (np.exp(-0.5) - np.exp(-1))) / (1 - np.exp(-0.5) / 2)
    found = hjb.solve(problem(EXPONENTIAL, **barrier(1, 2, rate))).gerber_shiu(1, penalty=penalty)
    assert_covered(found, np.exp(-1) / (1 - back))


def test_a_claim_of_the_whole_barrier_is_no_ruin_whatever_the_dividend_rate():
    # From 0, the surplus is back after a time of 1/2 unless a claim comes first.
    back = np.exp(-1.1 / 2)
    truth = (1 - back) / 1.1 / (1.1 - back)
    for rate in (2, 3):
        solution = hjb.solve(problem([1], **barrier(1, 2, rate)))
        assert_covered(solution.gerber_shiu(1, discount=0.1), truth)
    # Without a premium, the second claim ruins.
    solution = hjb.solve(problem([1], **barrier(1, 0, 3)))
    assert_covered(solution.gerber_shiu(1, discount=0.1), 1.1**-2)


@pytest.mark.parametrize(
    ("x", "penalty", "paid"),
    [
        (0, "deficit", 1),
        (2.25, "deficit", 0.75),
        (2, "deficit > 0.9", 1),
        (2, "deficit >= 1", 1),
        (2, "floor(deficit)", 1),
        (2, "before", 0),
    ],
)
def test_the_deficit_of_a_random_walk(x, penalty, paid):
    found = hjb.solve(problem([1], **WALK)).gerber_shiu(x, penalty=penalty)
    assert_covered(found, paid * 0.5 ** (int(x) + 1))


def test_a_walk_in_tenths_is_the_walk_in_units():
    solution = hjb.solve(problem([0.1], income=[{"rate": 2, "size": [0.1]}]))
    assert_covered(solution.gerber_shiu(0.7, penalty="(deficit >= 0.1)*(before <= 0)"), 0.5**8)


def untraced_claim(before, deficit):
    return np.asarray(before) + deficit >= 1.7


@pytest.mark.parametrize(
    "penalty", ["before + deficit <= 1.7", "before + deficit >= 1.7", untraced_claim]
)
def test_the_ruinous_claim_is_its_atom(penalty):
    model = problem([1.7], premium=3.4)
    assert_covered(hjb.solve(model).gerber_shiu(0, penalty=penalty), 0.5)
    report = {"a": {"of": "gerber_shiu", "at": {"x": 0}, "penalty": penalty}}
    found = hjb.simulate(model, report=report, seed=1).report()["a"]
    assert abs(found.value - 0.5) <= found.error < 0.02


def test_the_ruinous_claim_reaches_the_retention():
    solution = hjb.solve(problem({"of": EXPONENTIAL, "map": "min(size, 0.3)"}, premium=3))
    assert_covered(solution.gerber_shiu(0, penalty="before + deficit >= 0.3"), 0.1 * np.exp(-0.3))


def test_a_tie_is_within_the_slack_and_no_further():
    tree = tied(parse("(sqrt(x) >= 2) + floor(x)", "test").tree, {"x": constant(1e-9)})
    assert tree.evaluate({"x": np.array([0, 4 - 2e-9, 4 - 5e-10, 4])}).tolist() == [0, 3, 5, 5]


@pytest.mark.parametrize(("horizon", "truth"), [(1.99, 0), (2, np.exp(-2)), (2.01, 0.136682)])
def test_the_error_covers_the_atom_in_the_time_of_ruin(horizon, truth):
    # Ruin cannot come before the time 2, and comes then unless there has been income.
    annuity = hjb.RuinProblem(premium=-1, income=[{"rate": 1, "size": {**EXPONENTIAL, "scale": 2}}])
    found = hjb.solve(annuity, atol=0.25).ruin_probability(2, horizon=horizon)
    assert abs(found.value - truth) <= found.error


def test_a_horizon_well_after_that_atom_meets_the_tolerance():
    solution = hjb.solve(problem(EXPONENTIAL, premium=-1))
    assert_covered(solution.ruin_probability(2, horizon=2.8), 1)
