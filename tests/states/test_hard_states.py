"""Problems with two states whose cuts or first grids can mislead."""

import numpy as np
from scipy.special import ndtr

import hjb

LINE = (-np.inf, np.inf)


def check(true, at, **keys):
    """The stated error covers the true one, and meets the default tolerance."""
    problem = hjb.ControlProblem(sense="max", report={"v": {"of": "value", "at": at}}, **keys)
    found = hjb.solve(problem).report()["v"]
    assert np.all(np.abs(found.value - true) <= found.error)
    assert np.all(found.error <= 1e-3 * np.abs(true))


def test_an_average_that_starts_at_rest():
    mean, spread = 0.015, 0.2 / np.sqrt(3)
    check(
        np.exp(mean + spread**2 / 2) * ndtr(mean / spread + spread) - ndtr(mean / spread),
        {"x": 0, "a": 0},
        horizon=1,
        terminal="max(exp(a) - 1, 0)",
        states={"x": hjb.State(LINE, 0.03, 0.2), "a": hjb.State(LINE, "x")},
    )


def test_consumption_that_runs_off_beside_a_cut_comes_back():
    x, z = np.array([1, 2]), np.array([0, 0.2])
    check(
        (np.log(0.05 * x) - 1 + 0.035 / 0.05 + 0.1 * z / 0.55) / 0.05,
        {"x": x, "z": z},
        discount=0.05,
        running="log(c)",
        states={
            "x": hjb.State((0, np.inf), "(0.04 + 0.1*z)*x - c", "0.1*x"),
            "z": hjb.State((-1.2, 1.4), "-0.5*z", 0.2, lower=hjb.Slope(0), upper=hjb.Slope(0)),
        },
        controls={"c": (0, np.inf)},
    )


def test_an_impulse_may_lead_far_beyond_the_spread_of_a_state():
    line = (-np.inf, np.inf)
    problem = hjb.ControlProblem(
        sense="min",
        horizon=2,
        terminal="x**2 + y",
        states={"x": hjb.State(line, volatility=0.01), "y": hjb.State(line, volatility=1)},
        impulses=[hjb.Impulse(to={"x": "x - 5"}, payoff=1)],
        report={"v": {"of": "value", "at": {"x": 5, "y": 1}}},
    )
    found = hjb.solve(problem, tol=1e-2).report()["v"]
    assert abs(found.value - 2.0002) <= found.error
