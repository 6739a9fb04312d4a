"""Levy densities in ruin problems, and a volatility and rates that depend on the surplus."""

import math

import numpy as np
import pytest
from scipy.special import gammaincc

import hjb
from benchmarks.audit._levy_exact import Levy, Tempered, invested_ruin, precise

EXPONENTIAL = {"rate": 1, "size": {"law": "expon"}}
X = np.array([0.5, 4.0])


def density(intensity, **more):
    return {"intensity": intensity, "sizes": [0, math.inf], **more}


def solve(tol=1e-5, **keys):
    return hjb.solve(hjb.RuinProblem(**keys), tol=tol)


def assert_covered(found, truth, tol=1e-5):
    truth = np.array(truth, dtype=float)
    assert np.all(abs(found.value - truth) <= found.error + 1e-13)
    assert np.all(found.error <= tol * truth)


@pytest.mark.parametrize(("index", "volatility"), [(-0.5, 0), (0, 0), (0.5, 0.4), (1, 0), (1.6, 0)])
def test_tempered_stable_claims(index, volatility):
    claims = density(f"exp(-2*size)/size**{1 + index}", compensated=True)
    found = solve(premium=0.3, volatility=volatility, claims=[claims]).gerber_shiu(X, discount=0.1)
    with precise:
        process = Levy(0.3, volatility, [Tempered(1, 2, index)])
        assert_covered(found, [process.ruin(x, 0.1) for x in X])


def test_stable_claims_give_the_mittag_leffler_function():
    claims = density(f"{1 / math.gamma(-1.5)!r}/size**2.5", compensated=True)
    found = solve(1e-4, premium=1, claims=[claims]).ruin_probability(X)
    assert_covered(found, [math.exp(x) * math.erfc(math.sqrt(x)) for x in X], 1e-4)


def test_a_loading_is_on_the_mean_of_all_claims():
    found = solve(loading=0.25, claims=[density("3*exp(-size)/size")]).ruin_probability(0)
    assert_covered(found, 0.8)


def test_a_common_factor_changes_only_the_clock():
    clock = "(1 + x)"
    plain = solve(premium=1.3, volatility=0.5, claims=[EXPONENTIAL], tol=1e-10)
    claims = [{**EXPONENTIAL, "rate": clock}]
    fast = solve(premium=f"1.3*{clock}", volatility=f"0.5*sqrt{clock}", claims=claims)
    assert_covered(fast.ruin_probability(X), plain.ruin_probability(X).value)
    with pytest.raises(hjb.SolveError, match="no adjustment coefficient"):
        fast.adjustment_coefficient()


@pytest.mark.parametrize("power", [0.02, 2])
def test_ruin_of_an_invested_surplus_falls_as_a_power(power):
    interest, x = (1 + power) * 0.5**2 / 2, [3, 1e4]
    found = solve(interest=interest, volatility="0.5*x", claims=[EXPONENTIAL]).ruin_probability(x)
    with precise:
        assert_covered(found, [invested_ruin(u, interest, 0.5, 1) for u in x])


@pytest.mark.parametrize("interest", [0.1, 0.125])
def test_too_risky_an_investment_makes_ruin_certain(interest):
    solution = solve(premium=50, interest=interest, volatility="0.5*x", claims=[EXPONENTIAL])
    with pytest.warns(hjb.HJBWarning, match="Ruin is certain"):
        assert solution.ruin_probability(1e6).value == 1


def test_simulation_covers_the_true_process():
    report = {"ruin": {"of": "gerber_shiu", "discount": 0.5, "at": {"x": 0.5}}}
    claims = [density("exp(-size)/size")]
    problem = hjb.RuinProblem(premium=1.4, claims=claims, report=report)
    with precise:
        truth = Levy(0.4, 0, [Tempered(1, 1, 0)]).ruin(0.5, 0.5)
    assert_covered(hjb.simulate(problem, paths=4000).report()["ruin"], truth, 0.4)


@pytest.mark.parametrize("x", [0, 1e-8])
def test_simulation_resolves_a_surplus_far_below_a_typical_claim(x):
    report = {"ruin": {"of": "ruin_probability", "horizon": 0.05, "at": {"x": x}}}
    problem = hjb.RuinProblem(claims=[density("exp(-size)/size")], report=report)
    assert_covered(hjb.simulate(problem, paths=2000).report()["ruin"], gammaincc(0.05, x), 0.2)


def test_simulation_resolves_where_the_drift_leads_by_the_horizon():
    report = {"ruin": {"of": "ruin_probability", "horizon": 0.0100001, "at": {"x": 0.01}}}
    problem = hjb.RuinProblem(premium=-1, income=[density("exp(-size)/size")], report=report)
    # Ruin needs an income below 1e-7 by the time 0.01, to five digits.
    truth = 1 - gammaincc(0.01, 1e-7)
    assert_covered(hjb.simulate(problem).report()["ruin"], truth, 0.05)


def test_infinitely_many_claims_ruin_at_once_without_a_premium():
    solution = solve(claims=[density("exp(-size)/size")])
    assert_covered(solution.ruin_probability(0, horizon=0.05, cause="claim"), 1)


def test_regimes_alone_may_move_the_surplus():
    regimes = {"names": ["up", "down"], "generator": [[-1, 1], [3, -3]]}
    solution = solve(premium="c", parameters={"c": {"up": 1, "down": -2}}, regimes=regimes)
    assert_covered(solution.ruin_probability(X, "down"), np.exp(-X / 2))


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        (density("exp(-size)/size**3", compensated=True), "no Levy density.*infinite variance"),
        (density("1/size"), "no Levy density.*large jumps"),
        (density("exp(-size)/abs(size - 1)"), "no Levy density.*near size 1"),
        (density("exp(-size)/size**2"), r"Set claims\[0\].compensated = true"),
        (density("1/size**1.5", compensated=True), "large ones have none"),
        (density("(1 - size)*exp(-size)/size"), "at least 0"),
        (density("exp(-x*size)/size"), "function of size times a function of x"),
        (density("exp(-size)", rate=1), "cannot stand with"),
        (density("exp(-size)", sizes=[2, 1]), "lower end first"),
        (density("exp(-size)", sizes=[-1, 1]), "sizes"),
        (density("exp(-size)", compensated="yes"), "true or false"),
        ({"intensity": "exp(-size)"}, "sizes is missing"),
        ({**EXPONENTIAL, "compensated": True}, "belongs with"),
    ],
)
def test_bad_densities(claims, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.RuinProblem(premium=1, claims=[claims])
