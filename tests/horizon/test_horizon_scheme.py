"""The order and the stability of the march, and its refusals."""

import numpy as np
import pytest

import hjb
from benchmarks.audit.horizon import black_scholes

LINE = (-np.inf, np.inf)


def option(payoff="max(100 - s, 0)", **keys):
    stock = hjb.State((0, np.inf), "0.05*s", "0.2*s")
    keys = {"horizon": 1, "discount": 0.05, "states": {"s": stock}} | keys
    return hjb.ControlProblem(sense="max", terminal=payoff, **keys)


def plain(problem, cells, steps):
    return hjb.solve(problem, grid={"s": np.linspace(0, 400, cells + 1), "t": steps})


@pytest.mark.parametrize(("payoff", "index"), [("max(100 - s, 0)", 0), ("s > 100", 1)])
def test_second_order_in_time_and_in_space(payoff, index):
    true = black_scholes(100, 100, 0.05, 0.04, 1)[index]
    for grids in ([(8000, n) for n in (16, 32, 64)], [(n, 800) for n in (100, 200, 400)]):
        errors = [abs(plain(option(payoff), *g).value(s=100).value / true - 1) for g in grids]
        orders = -np.diff(np.log2(errors))
        assert np.all((orders > 1.8) & (orders < 2.3)) and errors[-1] < 5e-4


def test_a_kink_does_not_ring_under_long_steps():
    s = np.linspace(90, 110, 401)
    bend = np.diff(plain(option(), 8000, 10).value(s=s).value, 2) / 0.05**2
    true = np.diff(black_scholes(s, 100, 0.05, 0.04, 1)[0], 2) / 0.05**2
    assert np.abs(bend / true - 1).max() < 0.03
    assert np.abs(np.diff(bend / true)).max() < 1e-3


def test_a_given_grid_states_no_error():
    solution = plain(option(stop="max(100 - s, 0)"), 400, 50)
    assert solution.value(s=100).error == np.inf
    assert solution.thresholds().value == pytest.approx([80.87], abs=0.1)
    with pytest.raises(hjb.InputError, match="outside the given grid"):
        solution.value(s=500)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"s": [0, 1, 2]}}, "at least 4 nodes"),
        ({"grid": {"s": np.arange(9), "t": 2.5}}, "number of time steps"),
        ({"grid": {"s": np.arange(9), "t": 10**8}}, "may be at most"),
        ({"window": {"t": (0, 2)}}, "window.t"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(option(), **options)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"horizon": -1}, "horizon"),
        ({"payoff": "log(s - 100)"}, "terminal"),
        ({"running": "sqrt(t - 0.5)"}, "running"),
        ({"states": {"s": hjb.State((0, np.inf), 0, 50)}}, "states.s.lower"),
        ({"report": {"v": {"of": "value", "at": {"s": 1, "t": 1.5}}}}, "horizon"),
    ],
)
def test_bad_problems_are_named(keys, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(option(**keys))


def test_an_infinite_value_is_refused():
    problem = hjb.ControlProblem(
        sense="max", horizon=1, terminal="exp(x**2)", states={"x": hjb.State(LINE, 0, 1)}
    )
    with pytest.raises(hjb.SolveError, match=r"(?i)the value is infinite"):
        hjb.solve(problem, window={"x": (0, 1)})


def test_a_missed_tolerance_keeps_the_best_result():
    with pytest.raises(hjb.SolveError, match="was not reached") as caught:
        hjb.solve(hjb.model("american-put"), tol=1e-13)
    price = caught.value.partial.value(s=100)
    assert abs(price.value - 3.0701067) <= price.error + 1e-7 < 1e-4
