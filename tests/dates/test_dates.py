"""Actions and events at dates."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

import hjb
from hjb._solvers.control.methods.horizon.linear import _contour

STOCK = hjb.State((0, np.inf), "0.05*s", "0.3*s")
LINE = hjb.State((-np.inf, np.inf), 0, 1)


def covers(found, truth):
    return np.all(np.abs(found.value - truth) <= found.error + 1e-11 * np.abs(truth))


def problem(**keys):
    return hjb.ControlProblem(**{"sense": "max", "horizon": 1, "states": {"s": STOCK}} | keys)


def black_scholes_put(s, left):
    d2 = (np.log(s / 100) + (0.05 - 0.045) * left) / (0.3 * left**0.5)
    return 100 * np.exp(-0.05 * left) * ndtr(-d2) - s * ndtr(-d2 - 0.3 * left**0.5)


def test_the_contour_integrates_the_exponential():
    (z, weights), a = _contour(20), -np.logspace(-6, 6, 50)
    found = (weights[:, None] / (z[:, None] - a)).real.sum(axis=0)
    np.testing.assert_allclose(a * found, np.expm1(a), rtol=1e-8)


def test_a_bermudan_put_at_and_between_its_dates():
    model = hjb.model("bermudan-put").model
    exact = model.exact(strike=100, r=0.05, q=0, sigma=0.3, years=1, dates=4)
    solution = hjb.solve(model.problem())
    at = {"s": np.array([[80], [110]]), "t": np.array([0, 0.1, 0.25, 0.26, 0.9])}
    assert covers(solution.value(**at), exact["value"](**at))
    assert covers(solution.thresholds(t=0.5), exact["thresholds"](t=0.5))
    assert solution.action(s=60, t=[0.4, 0.5]).tolist() == ["continue", "stop"]
    assert len({level.steps for level in solution.levels}) == 1  # only the cells are refined


def test_time_steps_agree_with_exact_steps():
    keys = {"discount": 0.05, "stop": "max(100 - s, 0)", "stop_times": [0.3, 0.6, 1]}
    timed = hjb.State((0, np.inf), "0.05*s", "0.3*s*(1 + 1e-12*t)")
    first, second = (
        hjb.solve(problem(states={"s": s}, **keys), tol=1e-5).value(s=100) for s in (STOCK, timed)
    )
    assert abs(first.value - second.value) <= first.error + second.error < 2e-4


def test_a_right_for_every_date_is_a_sum_of_european_puts():
    times = np.array([0.2, 0.7, 1])
    solution = hjb.solve(
        problem(
            discount=0.05,
            states={"s": STOCK, "n": hjb.State((0, 3), integer=True)},
            impulses=[hjb.Impulse(times=times, to={"n": "n - 1"}, payoff="100 - s")],
            report={"v": {"of": "value", "at": {"s": 100, "n": [0, 3]}}},
        ),
        tol=1e-6,
    )
    assert covers(solution.report()["v"], [0, black_scholes_put(100, times).sum()])


def test_a_value_far_in_a_tail_keeps_its_digits():
    report = {"v": {"of": "value", "at": {"s": 400}}}
    put = problem(discount=0.05, stop="max(100 - s, 0)", stop_times=[1], report=report)
    found = hjb.solve(put, tol=1e-3).report()["v"]
    assert covers(found, black_scholes_put(400, 1.0))
    assert found.error < 1e-3 * found.value


def test_actions_come_before_events_and_events_in_their_order():
    events = [
        hjb.Event(times=[0.5], to={"x": "2*x"}, payoff="x"),
        hjb.Event(times=[0.5], to={"x": "x + 1"}),
    ]
    push = hjb.Impulse(times=[0.5], to={"x": "x + 1"})
    own = problem(states={"x": LINE}, terminal="x", events=events, impulses=[push])
    found = hjb.solve(own, tol=1e-4).value(x=1, t=[0, 0.5, 0.51])
    np.testing.assert_allclose(found.value, [7, 7, 1], rtol=1e-6)


def test_a_control_between_dated_payments():
    own = problem(
        sense="min",
        states={"x": hjb.State((-np.inf, np.inf), "u", 1)},
        controls={"u": (-np.inf, np.inf)},
        running="u**2",
        events=[hjb.Event(times=[0.5], payoff="x**2")],
        report={"v": {"of": "value", "at": {"x": 1}}},
    )
    assert covers(hjb.solve(own, tol=1e-4).report()["v"], 1 / 1.5 + np.log(1.5))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stop_times": [0.5]}, "stop_times needs the payoff"),
        ({"stop": 1, "stop_times": []}, "stop_times holds 0 times"),
        ({"stop": 1, "stop_times": [2]}, "within the horizon"),
        ({"stop": 1, "stop_times": [np.nan]}, "stop_times"),
        ({"stop": 1, "stop_times": [0.3, 0.1 * 3]}, "twice"),
        ({"stop": 1, "stop_times": [1], "horizon": None}, "needs a finite horizon"),
        ({"events": [{"payoff": 1}]}, "times"),
        ({"events": [{"times": [0.5]}]}, "changes nothing"),
        ({"events": [{"times": [0.5], "to": {"s": "s - 200"}}], "terminal": "s"}, "out of the"),
        ({"impulses": [{"times": [0.5], "payoff": 1}] * 6}, "at most 5"),
    ],
)
def test_bad_dates_are_refused(keys, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(problem(**keys))


def test_a_strong_drift_is_crossed_in_parts():
    states = {"x": hjb.State((-np.inf, np.inf), "8*(1 - x)", 0.4)}
    report = {"v": {"of": "value", "at": {"x": 1}}}
    solution = hjb.solve(problem(states=states, stop="x - 1", stop_times=[1], report=report))
    assert covers(solution.report()["v"], 0.1 * (-np.expm1(-16) / (2 * np.pi)) ** 0.5)
    assert len({level.steps for level in solution.levels}) == 1


@pytest.mark.parametrize("fee", [6, 0.01])
def test_giving_up_for_nothing_begins_where_the_option_is_worth_its_fee(fee):
    call_on_call = problem(
        horizon=2,
        discount=0.05,
        terminal="max(s - 100, 0)",
        stop=0,
        stop_times=[1.9],
        events=[hjb.Event(times=[1.9], payoff=-fee)],
        report={"price": {"of": "value", "at": {"s": 100}}},
    )
    edge = brentq(lambda s: black_scholes_put(s, 0.1) + s - 100 * np.exp(-0.005) - fee, 50, 150)
    found = hjb.solve(call_on_call, tol=1e-4).thresholds(t=1.9)
    assert len(found) == 1
    assert covers(found, edge)
    assert found.error < 1e-2 * edge
