"""A finite end that the process never gets near must change nothing."""

import numpy as np
import pytest
from scipy import integrate, stats

import hjb

FAR, X = 1e7, 0.3
REPORT = {"value": {"of": "value", "at": {"x": X}}}


def reverting(end, **keys):
    state = hjb.State((-FAR, FAR), drift="-x", volatility=1, lower=end, upper=end)
    problem = hjb.ControlProblem(sense="max", states={"x": state}, running="1 - x**2", **keys)
    return hjb.solve(problem, tol=1e-4)


def assert_within(found, true, tol=1e-4):
    assert abs(found.value - true) <= found.error + 1e-14 <= tol * abs(true)


def test_a_value_beside_its_zero_meets_the_tolerance():
    assert_within(reverting(hjb.Value(0), discount=1, report=REPORT).value(x=X), (2 - X**2) / 3)


def test_a_jumps_kinks_at_the_ends_do_not_loosen_the_tolerance():
    jump = {"rate": 1, "size": {"values": [0.5]}, "to": {"x": "x + size"}}
    found = reverting(hjb.Value(0), discount=1, report=REPORT, jumps=[jump]).value(x=X)
    assert_within(found, 0.5 - X / 6 - X**2 / 3)


def test_a_long_run_average():
    assert_within(reverting(hjb.Slope(0), criterion="average").average(), 0.5)


def test_the_discounted_time_above_a_level():
    def chance(t):
        return stats.norm.cdf(X * np.exp(-t) / np.sqrt(-np.expm1(-2 * t) / 2))

    true = integrate.quad(lambda t: np.exp(-t) * chance(t), 0, 40, epsabs=1e-12)[0]
    solution = reverting(hjb.Value(0), discount=1, report=REPORT)
    assert_within(solution.expectation(running="x > 0", discount=1, x=X), true, 1e-2)


@pytest.mark.parametrize("end", [1e6, 1e12])
def test_a_threshold_is_found_where_values_are_tiny_beside_those_at_the_end(end):
    state = hjb.State((0, end), drift="0.02*x", volatility="0.4*x", upper=hjb.Slope(1))
    call = hjb.ControlProblem(sense="max", discount=0.05, stop="x - 100", states={"x": state})
    solution = hjb.solve(call)
    assert_within(solution.value(x=250), 400 * 0.5**1.25, 1e-3)
    assert_within(solution.thresholds(), 500, 1e-2)


def test_a_barrier_is_found_a_few_claims_from_one_end():
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.05,
        states={"x": hjb.State((0, FAR), drift=1.5, lower=hjb.Value(0), upper=hjb.Slope(1))},
        jumps=[hjb.Jump(rate=1, size={"law": "expon"}, to={"x": "x - size"})],
        singular=[hjb.Singular(direction={"x": -1}, payoff=1)],
    )
    roots = np.sort(np.roots([1.5, 0.45, -0.05]))
    weights = (1 + roots) * [-1, 1]
    barrier = -np.diff(np.log(roots**2 * (1 + roots)))[0] / np.ptp(roots)
    true = weights @ np.exp(2 * roots) / (weights * roots @ np.exp(barrier * roots))
    assert_within(hjb.solve(problem, tol=1e-4).value(x=2), true, 1e-2)


def test_a_cut_does_not_pay_more_than_stopping_when_waiting_costs():
    """Wald's sequential test. The thresholds solve the condition of smooth fit."""
    state = hjb.State((0, 1), volatility="x*(1 - x)")
    test = hjb.ControlProblem(sense="min", running=1e-3, stop="min(x, 1 - x)", states={"x": state})
    found = hjb.solve(test, tol=1e-3, method="policy-iteration", window={"x": (0.25, 0.5)})
    edges = found.thresholds()
    assert np.all(
        np.abs(edges.value - [0.002046567742510701, 1 - 0.002046567742510701]) <= edges.error
    )
