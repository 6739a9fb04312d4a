"""A surplus that rests on a point where a coefficient steps, or from which the drift leads away."""

import math

import numpy as np
import pytest
from scipy import special, stats

import hjb

pytestmark = pytest.mark.filterwarnings("ignore:Ruin is certain")


def solved(size, rate=1, **keys):
    return hjb.solve(hjb.RuinProblem(claims=[{"rate": rate, "size": size}], **keys))


def assert_covered(found, truth):
    assert np.all(abs(found.value - truth) <= found.error)
    assert np.all(found.error <= 1e-6 * np.abs(truth) + 1e-100)


@pytest.mark.parametrize("debt", [0, 10])
def test_interest_does_not_lift_a_surplus_from_where_it_only_pays_the_costs(debt):
    solution = solved({"law": "expon"}, 0.002, premium=-0.1 * debt, interest=0.1)
    above = np.array([0, 2])
    assert_covered(solution.ruin_probability(debt + above), special.gammaincc(0.02, above))


def test_a_surplus_of_zero_is_never_ruined_if_claims_and_premium_are_in_proportion_to_it():
    found = solved({"law": "expon"}, "x", premium="2*x").ruin_probability([0, 1])
    assert_covered(found, [0, math.exp(-0.5) / 2])


@pytest.mark.parametrize(("rate", "truth"), [("1 + (x > 2)", 1 / 2), ("1 + (x >= 2)", 2 / 3)])
def test_under_a_barrier_claims_come_at_the_rate_on_it(rate, truth):
    solution = solved([5], rate, premium=1, dividends={"above": 2, "rate": 1})
    assert_covered(solution.gerber_shiu(2, discount=1), truth)


@pytest.mark.parametrize(
    ("premium", "truth"), [("2*(x > 1)", 1), ("2*(x != 1)", math.exp(-0.5) / 2)]
)
def test_a_premium_of_zero_at_a_point_holds_only_a_surplus_that_it_does_not_carry_there(
    premium, truth
):
    assert_covered(solved({"law": "expon"}, premium=premium).ruin_probability(1), truth)


def test_a_walk_has_the_rates_of_the_points_that_it_visits():
    solution = solved([0.1], income=[{"rate": "1 + (x > 0)", "size": [0.1]}])
    assert_covered(solution.ruin_probability([0, 0.05, 0.3]), [2 / 3, 1 / 2, 1 / 12])


@pytest.mark.slow
def test_the_rate_on_a_step_counts_within_a_horizon():
    found = solved([1], "1 + (x <= 2)").ruin_probability(2, horizon=1)
    assert_covered(found, stats.poisson.sf(2, 2))


def test_a_surplus_whose_interest_just_pays_the_costs_never_runs_down():
    solution = solved([100], 0.1, premium=-1, interest=0.05)
    found = solution.ruin_probability(20, cause="oscillation")
    assert found.value <= found.error < 1e-10
