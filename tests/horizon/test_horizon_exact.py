"""Problems with a horizon against closed forms."""

import numpy as np
import pytest
from scipy.special import ndtr

import hjb
from benchmarks.audit import _trial
from benchmarks.audit import horizon as audit

METHODS = ("policy-iteration", "penalty")


def check(found, true, tol=np.inf):
    """The stated error covers the true one, and meets the tolerance."""
    assert found.value.shape == np.shape(true)
    assert np.all(np.abs(found.value - true) <= found.error + 1e-12 * np.abs(true))
    assert np.all(found.error / np.abs(true) <= tol)


def option(payoff, **keys):
    stock = hjb.State((0, np.inf), "0.05*s", "0.2*s")
    keys = {"horizon": 1, "discount": 0.05, "states": {"s": stock}} | keys
    return hjb.ControlProblem(sense="max", terminal=payoff, **keys)


def black_scholes(s, left):
    return audit.black_scholes(s, 100, 0.05, 0.04 * left, left)


def test_a_put_and_its_derivatives_at_any_time():
    s, t = np.array([[90], [100], [107.3]]), np.array([0, 0.37, 0.9])
    window = {"s": (90, 110), "t": (0, 0.9)}
    solution = hjb.solve(option("max(100 - s, 0)"), tol=1e-7, window=window)
    price, _, slope = black_scholes(s, 1 - t)
    spread = 0.2 * np.sqrt(1 - t)
    d1 = (np.log(s / 100) + 0.07 * (1 - t)) / spread
    check(solution.value(s=s, t=t), price, 1e-7)
    check(solution.derivative(s=s, t=t), slope, 1e-5)
    gamma = np.exp(-(d1**2) / 2) / (s * spread * np.sqrt(2 * np.pi))
    check(solution.derivative(order=2, s=s, t=t), gamma, 1e-4)
    check(solution.value(s=s, t=0.999), black_scholes(s, 0.001)[0])
    check(solution.value(s=[10.0, 30.0]), black_scholes(np.array([10, 30]), 1)[0], 1e-6)
    assert solution.value(s=[93, 120], t=1).value.tolist() == [7, 0]


@pytest.mark.parametrize("payoff", ["s > 100", lambda s: 1.0 * (s > 100)])
def test_a_digital_option(payoff):
    s = np.array([85, 100, 113])
    solution = hjb.solve(option(payoff), tol=1e-7, window={"s": (85, 115)})
    check(solution.value(s=s), black_scholes(s, 1)[1], 1e-7)


def test_a_barrier_option():
    s = np.array([80.5, 100, 120])
    stock = hjb.State((80, np.inf), "0.05*s", "0.2*s", lower=hjb.Value(0))
    problem = option("max(s - 100, 0)", states={"s": stock}, report={"v": value_at(s=s)})

    def call(s):
        return black_scholes(s, 1)[0] + s - 100 * np.exp(-0.05)

    true = call(s) - (s / 80) ** (1 - 2 * 0.05 / 0.04) * call(80**2 / s)
    check(hjb.solve(problem, tol=1e-7).report()["v"], true, 1e-7)


def value_at(**at):
    return {"of": "value", "at": at}


def test_coefficients_that_swing_and_jump_in_time():
    x, t = np.array([0.3, -1, 0.5]), np.array([0, 0.6, 1.2])
    problem = hjb.ControlProblem(
        sense="min",
        horizon=2,
        terminal="x > 0",
        states={"x": hjb.State((-np.inf, np.inf), "cos(6*t)", "where(t < 0.6, 2, 1)")},
        report={"v": value_at(x=x, t=t)},
    )
    mean = x + (np.sin(12) - np.sin(6 * t)) / 6
    true = ndtr(mean / np.sqrt(2 - t + 3 * np.maximum(0.6 - t, 0)))
    check(hjb.solve(problem, tol=1e-6).report()["v"], true, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_american_put_and_its_boundary(method):
    exact = audit.explicit("american-put", {})
    s, t = np.array([85, 95, 100, 110]), np.linspace(0, 0.24, 7)
    report = {"v": value_at(s=s), "edge": {"of": "thresholds", "at": {"t": t}}}
    solution = hjb.solve(hjb.model("american-put").replace(report=report), tol=1e-5, method=method)
    check(solution.value(s=s), exact["value"](s=s), 1e-5)
    check(solution.thresholds(t=t), exact["thresholds"](t=t), 1e-3)
    assert solution.action(s=93, t=[0, 0.24]).tolist() == ["continue", "stop"]


@pytest.mark.parametrize("family", audit.FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.filterwarnings("ignore::hjb.HJBWarning")
def test_random_problems_are_within_their_errors(family, seed):
    case = family(np.random.default_rng(seed))
    problem = case.problem
    solver = {"tol": max(problem.settings.tol, 1e-4), "method": METHODS[seed % 2]}
    case = type(case)(case.family, problem.replace(solver=solver), case.truth, case.doubt)
    outcome = _trial.Outcome("horizon", seed)
    _trial.judge(case, hjb.solve(case.problem).report(), outcome)
    assert outcome.numbers and outcome.faults == {}


@pytest.mark.parametrize("seed", [12, 19])
@pytest.mark.filterwarnings("ignore::hjb.HJBWarning")
def test_unbounded_controls_gain_nothing_from_the_cuts(seed):
    case = audit.merton(np.random.default_rng(seed))
    check(hjb.solve(case.problem, tol=1e-4).report()["v"], case.truth["v"], 1e-4)
