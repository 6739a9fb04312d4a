"""A window or a domain far wider than the model's own lengths must not hide what happens there."""

import numpy as np
import pytest
from scipy import stats

import hjb

PAYOUT = [hjb.Singular(direction={"x": -1}, payoff=1)]


def assert_within(found, true, tol):
    assert found.shape == np.shape(true)
    assert np.all(abs(found.value - true) <= found.error)
    assert np.all(found.error <= tol * np.abs(true))


def roots(a, b, c):
    return sorted(np.roots([a, b, c]), reverse=True)


@pytest.mark.parametrize(
    "hi, upper, window", [(np.inf, None, {"x": (0, 1e4)}), (1e12, hjb.Value("x - 1"), None)]
)
def test_an_option_to_invest(hi, upper, window):
    state = hjb.State((0, hi), drift="0.02*x", volatility="0.2*x", upper=upper)
    problem = hjb.ControlProblem(sense="max", discount=0.06, stop="x - 1", states={"x": state})
    solution, power = hjb.solve(problem, tol=1e-4, window=window), np.sqrt(3)
    level = power / (power - 1)
    assert_within(solution.value(x=1), (level - 1) / level**power, 1e-4)
    assert_within(solution.thresholds(), [level], 1e-2)


def test_a_dividend_barrier_under_a_remote_end():
    state = hjb.State((0, 1e12), drift=1, volatility=2, lower=hjb.Value(0), upper=hjb.Slope(1))
    problem = hjb.ControlProblem(sense="max", discount=0.05, singular=PAYOUT, states={"x": state})
    p, m = roots(2, 1, -0.05)
    assert_within(hjb.solve(problem, tol=1e-4).thresholds(), [2 * np.log(-m / p) / (p - m)], 1e-2)


def test_a_large_bound_on_the_rate_of_dividends():
    state = hjb.State((0, np.inf), drift="1 - c", volatility=2, lower=hjb.Value(0))
    problem = hjb.ControlProblem(
        sense="max", discount=0.05, running="c", controls={"c": (0, 1e4)}, states={"x": state}
    )
    (p, m), q = roots(2, 1, -0.05), roots(2, 1 - 1e4, -0.05)[1]
    worth = 1e4 / 0.05 + 1 / q
    level = np.log((1 - worth * m) / (1 - worth * p)) / (p - m)
    true = (np.exp(2 * p) - np.exp(2 * m)) / (p * np.exp(p * level) - m * np.exp(m * level))
    assert_within(hjb.solve(problem, tol=1e-3).value(x=2), true, 1e-3)


def test_the_average_cost_of_a_stock_under_a_remote_end():
    state = hjb.State((0, 1e7), drift=-100, volatility=10, lower="constrained", upper=hjb.Slope(0))
    order = hjb.Impulse(choose={"q": (0, 1e4)}, to={"x": "x + q"}, payoff=100)
    problem = hjb.ControlProblem(
        sense="min", criterion="average", running="2*x", impulses=[order], states={"x": state}
    )
    assert_within(hjb.solve(problem, tol=1e-3).average(), 201, 1e-3)


def test_ruin_by_a_horizon_under_a_remote_end():
    state = hjb.State((0, 1e6), drift=0.1, volatility=1, lower=hjb.Value(1), upper=hjb.Value(0))
    problem = hjb.ControlProblem(sense="min", horizon=1, states={"x": state})
    true = stats.norm.cdf(-2.1) + np.exp(-0.4) * stats.norm.cdf(-1.9)
    assert_within(hjb.solve(problem, tol=1e-4).value(x=2), true, 1e-2)


def test_a_call_whose_price_spreads_over_many_decades():
    state = hjb.State((0, np.inf), volatility="x")
    problem = hjb.ControlProblem(
        sense="max", horizon=30, terminal="max(x - 1, 0)", states={"x": state}
    )
    true = 2 * stats.norm.cdf(np.sqrt(30) / 2) - 1
    assert_within(hjb.solve(problem, tol=1e-3).value(x=1), true, 1e-3)


@pytest.mark.parametrize("method", [None, "policy-iteration"])
def test_a_mean_far_from_0_in_a_wide_window(method):
    state = hjb.State((-np.inf, np.inf), drift="1e5 - x", volatility=1)
    problem = hjb.ControlProblem(
        sense="min", discount=1, running="(x - 1e5)**2", states={"x": state}
    )
    solution, gap = (
        hjb.solve(problem, tol=1e-4, method=method, window={"x": (0, 2e5)}),
        np.arange(2),
    )
    assert_within(solution.value(x=1e5 + gap), (gap**2 + 1) / 3, 1e-4)


@pytest.mark.parametrize("discount", [0, pytest.param(1e-12, marks=pytest.mark.slow)])
def test_least_ruin_where_moderate_controls_cancel_the_drift(discount):
    # The drift is 0 but for rounding at a = 0.6 and p = 0. The best controls are a = 1 and p = 5.
    drift, volatility = "2.5*a - 1.5 + 0.05*p", "sqrt((3*a)**2 + (0.2*p)**2)"
    problem = hjb.ControlProblem(
        sense="min",
        discount=discount,
        controls={"a": (0.2, 1), "p": (-50, 50)},
        states={"x": hjb.State((0, np.inf), drift, volatility, hjb.Value(1), hjb.Value(0))},
    )
    x = np.array([1, 10])
    assert_within(hjb.solve(problem, tol=1e-4).value(x=x), np.exp(-x / 4), 1e-4)
