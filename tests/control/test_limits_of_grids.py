"""Answers on which all grids, or all cuts, would agree although they are wrong."""

import numpy as np
import pytest
from scipy import stats

import hjb
from tests.control.support import (
    DIVIDENDS,
    HALF_LINE,
    INF,
    LINE,
    assert_covers,
    claims,
    problem,
    roots,
)


def births(rate, **keys):
    return hjb.ControlProblem(
        sense="max",
        states={"x": hjb.State((1, INF), integer=True)},
        jumps=[hjb.Jump(rate=rate, to={"x": "x + 1"})],
        **keys,
    )


def test_weak_noise_without_drift_delays_an_exit():
    """A firm earns ``500 - x``, and closes a layer's width beyond the point of no profit."""
    firm = problem("max", LINE, 0, 0.01, discount=0.1, running="500 - x", stop=0)
    assert_covers(hjb.solve(firm).thresholds(), [500 + 0.01 / np.sqrt(0.2)], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "sigma", "horizon"), [(0.05, 0.2, 10), (0.1, 0.02, 20)])
def test_a_long_call_just_before_it_expires(rate, sigma, horizon):
    keys = {"discount": rate, "horizon": horizon, "terminal": "max(x - 100, 0)"}
    call = hjb.solve(problem("max", HALF_LINE, f"{rate}*x", f"{sigma}*x", **keys))
    t = horizon - np.array([1e-6, 1e-4])
    left = horizon - t
    up, down = (stats.norm.cdf((rate / sigma + k * sigma / 2) * np.sqrt(left)) for k in (1, -1))
    assert_covers(call.value(x=100, t=t), 100 * (up - np.exp(-rate * left) * down), 1e-4)


@pytest.mark.parametrize(
    "statement",
    [
        births("x**1.2", horizon=0.1, terminal="x"),
        births("0.01*x*log(x + 1)", discount=1, running="x"),
        births(1, horizon=1, terminal="exp(x**2/1000)"),
        problem("max", HALF_LINE, "x**1.2", "0.2*x", horizon=0.1, terminal="x"),
        problem("max", HALF_LINE, "1 - x", "x", criterion="average", running="x**3"),
    ],
    ids=["explosive births", "ever faster births", "Poisson", "explosive drift", "Pareto law"],
)
def test_a_payoff_that_outgrows_the_law_is_infinite(statement):
    with pytest.raises(hjb.SolveError, match="is infinite"):
        hjb.solve(statement)


@pytest.mark.slow
def test_fast_jumps_without_a_mean_do_not_explode():
    """The second moment m solves ``m' = 0.09 (1 + m) - 2 m``."""
    jumps = claims(stats.norm(0, 0.3), "1 + x**2")
    found = hjb.solve(problem("max", LINE, "-x", horizon=1, terminal="x**2", jumps=jumps), tol=1e-3)
    assert_covers(found.value(x=0), -0.09 / 1.91 * np.expm1(-1.91), 1e-3)


@pytest.mark.slow
def test_the_deficit_under_claims_that_barely_have_a_variance():
    """From no surplus, its mean is the claims' second moment over twice the premium."""

    def deficit(index):
        surplus = problem("max", HALF_LINE, 2, lower=hjb.Value(1), jumps=claims(stats.lomax(index)))
        return hjb.solve(surplus, tol=1e-3).expectation(exit="-x", x=0)

    with pytest.warns(hjb.HJBWarning, match="far out"):
        assert_covers(deficit(2.05), 1 / (2 * 1.05 * 0.05), 0.2)
    with pytest.raises(hjb.SolveError, match="is infinite"):
        deficit(2)


@pytest.mark.slow
def test_the_time_that_shot_noise_spends_near_0():
    """Its stationary law is a gamma law, whose density has a pole at 0."""
    shots = claims(rate=0.6, to="x + size")
    found = hjb.solve(problem("max", HALF_LINE, "-x", discount=1, running="x", jumps=shots))
    assert_covers(found.long_run(running="x < 0.01"), stats.gamma(0.6).cdf(0.01), 1e-4)


@pytest.mark.slow
def test_the_dividend_barrier_with_a_thousand_claims_a_year():
    """Its estimates on the coarse grids overshoot, and then seem to show a high order."""
    insurer = problem("max", HALF_LINE, 1050, discount=0.05, jumps=claims(rate=1000), **DIVIDENDS)
    q, p = roots(1050, 50 - 0.05, 0.05)
    barrier = np.log(q**2 * (1 + q) / (p**2 * (1 + p))) / (p - q)
    assert_covers(hjb.solve(insurer).thresholds(), [barrier], 1e-4)


@pytest.mark.slow
def test_kelly_bets_until_a_horizon():
    """A gambler stakes a share on bets that come at the rate 1, and wins 60% of them."""
    bets = claims({"values": [-1, 1], "weights": [0.4, 0.6]}, to="x*(1 + share*size)")
    keys = {"horizon": 10, "terminal": "log(x)", "controls": {"share": (0, 0.9)}, "jumps": bets}
    found = hjb.solve(problem("max", HALF_LINE, **keys), tol=1e-4)
    assert_covers(found.value(x=1), 10 * (0.6 * np.log(1.2) + 0.4 * np.log(0.8)), 1e-4)


@pytest.mark.parametrize(("sense", "p"), [("max", 0.5), ("min", 1.7)])
def test_a_running_payoff_with_a_pole_at_an_exit(sense, p):
    """The value solves ``V''/2 = -x**-p``, and is finite if ``p < 2``."""
    statement = problem(sense, (0, 1), 0, 1, hjb.Value(0), hjb.Value(0), running=f"x**-{p}")
    true = 2 * (0.5 - 0.5 ** (2 - p)) / ((1 - p) * (2 - p))
    assert_covers(hjb.solve(statement).value(x=0.5), true, 1e-6)
