"""Answers that turn on a tie, on a limit that is never reached, or on a profit that fades."""

import math

import pytest

import hjb

pytestmark = pytest.mark.filterwarnings("ignore:Ruin is certain")

CLAIMS = [{"rate": 1, "size": {"law": "expon"}}]
RARE_AND_FATAL = [{"rate": 0.05, "size": [20]}]


def assert_simulated(truth, keys, x, of="ruin_probability", **options):
    report = {"a": {"of": of, "at": {"x": x}, **options}}
    found = hjb.simulate(hjb.RuinProblem(**keys), report=report, paths=500).report()["a"]
    assert abs(found.value - truth) <= found.error < 0.2


def test_simulated_ruin_at_the_horizon_itself_counts():
    assert_simulated(math.exp(-1), {"premium": -1, "income": CLAIMS}, 1, horizon=1)


@pytest.mark.slow
def test_under_incessant_income_no_path_falls_at_the_full_speed_of_the_costs():
    income = [{"intensity": "exp(-size)/size", "sizes": [0, math.inf]}]
    assert_simulated(0, {"premium": -1, "income": income}, 0.01, horizon=0.01)


@pytest.mark.slow
def test_a_simulated_surplus_does_not_reach_the_level_that_it_approaches():
    keys = {"premium": 3, "interest": -1, "claims": RARE_AND_FATAL}
    assert_simulated(1, keys, 1, maximum=3)
    assert_simulated(0, keys, 1, "gerber_shiu", penalty="before >= 3")


@pytest.mark.slow
def test_rounding_does_not_lift_a_simulated_surplus_whose_interest_just_pays_the_costs():
    keys = {"premium": -0.3, "interest": 0.1, "claims": [{"rate": 1e-3, "size": [20]}]}
    assert_simulated(1 - math.exp(-1), keys, 3, horizon=1000)


def test_a_simulated_deviation_allows_for_counts_that_are_too_rare_to_be_drawn():
    count = {"values": [1, 10**5], "weights": [1 - 1e-6, 1e-6]}
    problem = hjb.LossProblem(size={"law": "expon"}, count=count, report={"a": {"of": "std"}})
    found = hjb.simulate(problem, paths=500).report()["a"]
    assert abs(found.value - math.sqrt(1.1 + 1e-6 * (1e5 - 1) ** 2)) <= found.error < 200


@pytest.mark.parametrize(("k", "truth"), [(0.9, 1), (1.2, 1 / 1.1), (1.5, 0.8)])
def test_a_profit_that_fades_as_one_over_the_surplus(k, truth):
    solution = hjb.solve(hjb.RuinProblem(premium=f"1 + {k}/(1 + x)", claims=CLAIMS), tol=1e-5)
    found = solution.ruin_probability(0)
    assert abs(found.value - truth) <= found.error


def test_a_profit_that_fades_more_slowly_far_out_can_save_the_surplus():
    problem = hjb.RuinProblem(premium="1 + 0.9/(1 + x) + 1e-6/sqrt(1 + x)", claims=CLAIMS)
    assert hjb.solve(problem, tol=1e-3).ruin_probability(0).value < 0.999


def test_chi_squared_waits_are_erlang():
    claims = [{"waiting": {"law": "chi2", "df": 4}, "size": {"law": "expon"}}]
    found = hjb.solve(hjb.RuinProblem(premium=0.5, claims=claims)).ruin_probability(0)
    assert abs(found.value - (3 - math.sqrt(5)) / 2) <= found.error


def test_a_surplus_that_can_only_touch_zero_is_refused_as_such():
    with pytest.raises(hjb.InputError, match="never below 0"):
        hjb.RuinProblem(interest=0.1, volatility="sqrt(x)")


@pytest.mark.slow
def test_the_steps_of_a_lattice_count_until_the_mesh_resolves_them():
    sizes = [1, 2, 3, 4, 5, 7, 8, 11, 12, 13, 21, 24, 30, 32, 35, 39, 40, 46, 47, 52, 54, 55, 59]
    problem = hjb.RuinProblem(premium=36.3325318, claims=[{"rate": 1, "size": sizes}])
    asked = {"x": 128.50305887, "horizon": 0.70525432}
    truth = hjb.solve(problem, tol=1e-6).ruin_probability(**asked)
    try:
        found = hjb.solve(problem, tol=1.5e-4, time_limit=3).ruin_probability(**asked, maximum=170)
    except hjb.SolveError as error:
        found = error.partial
    assert abs(found.value - truth.value) <= found.error


def test_the_capital_of_a_walk_is_one_of_its_steps():
    claims, income = ([{"rate": rate, "size": [0.1]}] for rate in (0.45, 0.55))
    found = hjb.solve(hjb.RuinProblem(claims=claims, income=income)).capital(0.01)
    assert abs(found.value - 2.2) <= found.error < 1e-12  # (9/11)**23 < 0.01 < (9/11)**22


def test_costs_cannot_ruin_before_they_have_used_up_the_surplus():
    found = hjb.solve(hjb.RuinProblem(premium=-1, income=CLAIMS)).ruin_probability(3, horizon=2.99)
    assert found.value == found.error == 0


@pytest.mark.slow
def test_claims_and_income_that_cancel_in_turn_do_not_make_ruin_certain():
    problem = hjb.RuinProblem(
        regimes={"names": ["a", "b"], "generator": [[0, 0], [0, 0]]},
        income=[{"rate": 1, "size": [1], "regime": "a", "next": "b"}],
        claims=[{"rate": 1, "size": [1], "regime": "b", "next": "a"}],
    )
    with pytest.raises(hjb.SolveError, match="no unique solution"):
        hjb.solve(problem).ruin_probability(3, "b")
