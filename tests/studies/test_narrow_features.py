"""Simulation sees corridors, spikes and dates, however narrow."""

import numpy as np
import pytest
from scipy import stats

import hjb

FREE = {"domain": (-np.inf, np.inf), "volatility": 1}
THIN = "(abs(x - 0.5) < 1e-6)/2e-6"  # nearly a unit mass at 0.5
GREEN = np.exp(-0.5)  # the discounted local time at 0.5 from 0, with a discount of 1/2


def assert_covers(value, states, policy=None, width=0.35, **keys):
    report = {"v": {"of": "value", "at": dict.fromkeys(states, 0)}}
    problem = hjb.ControlProblem(sense="max", states=states, report=report, **keys)
    found = hjb.simulate(problem, policy=policy, paths=1000).report()["v"]
    assert abs(found.value[0] - value) <= found.error[0] < width * abs(value)


@pytest.mark.parametrize(
    "running",
    [THIN, "exp(-((x - 0.5)/1e-5)**2)/(1e-5*sqrt(pi))"],
    ids=["corridor", "spike"],
)
def test_a_payoff_in_a_narrow_place(running):
    assert_covers(GREEN, {"x": FREE}, running=running, discount=0.5)


@pytest.mark.slow
def test_a_corridor_of_discount():
    assert_covers(2 * (1 - GREEN / 2), {"x": FREE}, running=1, discount=f"0.5 + {THIN}")


@pytest.mark.parametrize(
    "running", [THIN, lambda x: (abs(x - 0.5) < 1e-6) / 2e-6], ids=["text", "function"]
)
def test_a_corridor_is_crossed_without_noise(running):
    state = {"domain": (-np.inf, np.inf), "drift": 2}
    assert_covers(np.exp(-0.25) / 2, {"x": state}, width=1e-3, running=running, discount=1)


@pytest.mark.slow
def test_a_corridor_in_one_of_two_states():
    assert_covers(GREEN, {"y": FREE, "x": FREE}, running=THIN, discount=0.5)


def test_a_short_burst_of_payoff():
    assert_covers(0.3, {"x": FREE}, horizon=1, running="x**2*(abs(t - 0.3) < 1e-7)/2e-7")


@pytest.mark.parametrize("date", [0.5, 1 / 3, 1])
def test_stopping_at_a_single_date(date):
    policy = {"stop": f"(t == {date})*(x > 0)"}
    assert_covers(date**0.5 * stats.norm.pdf(0), {"x": FREE}, policy, horizon=1, stop="x")


def test_steps_do_not_keep_time_with_a_wave():
    assert_covers(1, {"x": FREE}, width=0.02, horizon=1, running="1 + cos(2*pi*40*t)")


def test_a_payoff_at_a_single_date_lasts_no_time():
    assert_covers(1, {"x": FREE}, width=0.02, horizon=1, running="1 + 1e6*(t == 0.5)")


@pytest.mark.parametrize("states", [{"x": FREE}, {"x": FREE, "y": FREE}], ids=["one", "two"])
def test_stopping_in_a_thin_region(states):
    assert_covers(GREEN, states, {"stop": "abs(x - 0.5) < 1e-7"}, stop=1, discount=0.5)
