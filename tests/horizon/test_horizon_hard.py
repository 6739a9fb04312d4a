"""Problems with a horizon whose marches can go wrong: degenerate, stiff or without noise."""

import numpy as np
import pytest
from scipy.special import factorial, ndtr

import hjb
from benchmarks.audit.horizon import black_scholes

LINE, HALF = (-np.inf, np.inf), (0, np.inf)


def check(true, tol, at, **keys):
    """The stated error covers the true one, and meets the tolerance."""
    problem = hjb.ControlProblem(report={"v": {"of": "value", "at": at}}, **keys)
    found = hjb.solve(problem, tol=tol).report()["v"]
    assert np.all(np.abs(found.value - true) <= found.error)
    assert np.all(found.error <= tol * np.abs(true))


def test_what_is_left_at_the_horizon_is_paid_out_on_fine_grids_too():
    def worth(terminal):
        problem = hjb.ControlProblem(
            sense="max",
            horizon=5,
            discount=0.1,
            terminal=terminal,
            states={"x": hjb.State(HALF, 1, 1, lower=hjb.Value(0))},
            singular=[hjb.Singular(direction={"x": -1}, payoff=1)],
        )
        return hjb.solve(problem, tol=1e-6, window={"x": (0.5, 5)}).value(x=[0.5, 5])

    lost, kept = worth(0), worth("x")
    assert np.all(np.abs(lost.value - kept.value) <= lost.error + kept.error)


def test_a_reset_without_noise_that_is_not_yet_worth_its_cost():
    keys = {"states": {"x": hjb.State(LINE)}, "impulses": [hjb.Impulse(to={"x": 0}, payoff=1)]}
    check(
        np.array([0.25, 1]), 1e-3, {"x": [0.5, 2]}, sense="min", horizon=2, terminal="x**2", **keys
    )


@pytest.mark.parametrize(("volatility", "landing"), [(0, "x - 5"), (0.01, "0")])
def test_an_impulse_may_lead_where_the_state_never_drifts(volatility, landing):
    keys = {
        "states": {"x": hjb.State(LINE, volatility=volatility)},
        "impulses": [hjb.Impulse(to={"x": landing}, payoff=1)],
    }
    check(1, 1e-3, {"x": 5}, sense="min", horizon=2, terminal="x**2", **keys)


def test_a_volatility_that_may_vanish_holds_up_no_front():
    s = np.array([90, 100, 115])
    check(
        black_scholes(s, 100, 0.05, 0.09, 1)[0] + s - 100 * np.exp(-0.05),
        1e-5,
        {"s": s},
        sense="max",
        horizon=1,
        discount=0.05,
        terminal="max(s - 100, 0)",
        states={"s": hjb.State(HALF, "0.05*s", "sigma*s")},
        controls={"sigma": (0, 0.3)},
    )


def test_a_heavy_final_penalty_in_large_units():
    x, slope = np.array([1e6, 5e5]), np.tanh(2)
    check(
        2 * (50 + 2 * slope) / (2 + 50 * slope) * x**2,
        1e-4,
        {"x": x},
        sense="min",
        horizon=1,
        running="u**2 + 4*x**2",
        terminal="50*x**2",
        states={"x": hjb.State(LINE, "-u")},
        controls={"u": LINE},
    )


def test_a_kink_that_a_drift_carries_off_an_end():
    x = np.array([0.5, 2, 4])
    check(
        -np.expm1(-0.1 * np.minimum(x, 3)) / 0.1,
        1e-4,
        {"x": x},
        sense="max",
        horizon=3,
        discount=0.1,
        running=1,
        states={"x": hjb.State(HALF, -1, lower=hjb.Value(0))},
    )


@pytest.mark.parametrize("kept", ["a*size", "min(a, size)"])
def test_reinsuring_claims_for_exponential_utility(kept):
    x, risk = np.array([0, 2]), 0.4
    if kept == "a*size":
        a, ceded, bounds = (1 - 1.5**-0.5) / risk, "1 - a", (0, 1)
        rate = 1.5 * risk * (1 - a) + 1 / (1 - a * risk) - 1
    else:
        a, ceded, bounds = np.log(1.5) / risk, "exp(-a)", (0, 5)
        rate = 1.5 * risk * np.exp(-a) - risk * np.expm1((risk - 1) * a) / (1 - risk)
    check(
        -np.exp(rate - risk * (x + 1.2)),
        1e-4,
        {"x": x},
        sense="max",
        horizon=1,
        terminal=f"-exp(-{risk}*x)",
        states={"x": hjb.State(LINE, f"1.2 - 1.5*({ceded})")},
        controls={"a": bounds},
        jumps=[hjb.Jump(rate=1, size={"law": "expon"}, to={"x": f"x - {kept}"})],
    )


def test_a_bounded_retention_under_exponential_utility():
    """Its landings are tabled, and the search changes it at only some of the nodes."""
    retention = 2 * np.log(1.6)
    growth = 0.8 * np.exp(-retention) - 0.7 + 1 - np.exp(-retention / 2)
    check(
        np.exp(growth / 4),
        1e-2,
        {"x": 0},
        sense="min",
        horizon=0.25,
        terminal="exp(-x/2)",
        controls={"r": (0, 5)},
        states={"x": hjb.State(LINE, "1.4 - 1.6*exp(-r)")},
        jumps=[hjb.Jump(rate=1, size={"law": "expon"}, to={"x": "x - min(size, r)"})],
    )


@pytest.mark.parametrize("tol", [1e-4, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_a_resting_threshold_keeps_its_nearest_node_on_every_march(tol):
    """The put's price is from the integral equation of its boundary, with 96 Chebyshev nodes."""
    put = hjb.ControlProblem(
        sense="max",
        horizon=20,
        discount=0.08,
        stop="max(100 - x, 0)",
        terminal="max(100 - x, 0)",
        states={"x": hjb.State(HALF, "0.08*x", "0.1*x")},
    )
    found = hjb.solve(put, tol=tol, window={"x": (97, 110)}).value(x=100)
    assert abs(found.value - 2.22989824) <= found.error <= 2.3 * tol


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.3, -0.5])
def test_a_payoff_of_stopping_whose_jump_moves(speed):
    """It pays 1 below a line, so the value is the chance that a Brownian motion meets that."""
    x = np.array([0.05, 0.3, 0.8])
    true = ndtr(speed - x) + np.exp(2 * speed * x) * ndtr(-speed - x)
    keys = {"horizon": 1, "stop": f"x <= {speed}*t", "states": {"x": hjb.State(LINE, 0, 1)}}
    check(true, 1e-4, {"x": list(x)}, sense="max", **keys)


def test_the_chance_of_a_barrier_from_inside_its_thin_layer():
    x, drift, spread = np.array([90.1, 100, 110]), 2 * (0.1 - 0.03**2 / 2), 0.03 * 2**0.5
    call = hjb.ControlProblem(
        sense="max",
        horizon=2,
        discount=0.1,
        terminal="max(x - 100, 0)",
        states={"x": hjb.State((90, np.inf), "0.1*x", "0.03*x", hjb.Value(0))},
        report={"v": {"of": "value", "at": {"x": list(x)}}},
    )
    gap = np.log(90 / x)
    true = ndtr((gap - drift) / spread)
    true += np.exp(2 * drift * gap / spread**2) * ndtr((gap + drift) / spread)
    found = hjb.solve(call, tol=1e-5).expectation(exit=1, x=x)
    assert np.all(np.abs(found.value - true) <= found.error)


@pytest.mark.slow
def test_a_penalty_at_the_horizon_that_trading_removes_almost_at_once():
    """Almgren and Chriss: the value is p x**2, where p solves a Riccati equation."""
    impact, risk, penalty = 1e-3, 1e-5, 10
    level, slope = np.sqrt(impact * risk), np.tanh(np.sqrt(risk / impact))
    p = level * (penalty + level * slope) / (level + penalty * slope)
    keys = {"running": f"{impact}*u**2 + {risk}*x**2", "terminal": f"{penalty}*x**2"}
    keys |= {"states": {"x": hjb.State(LINE, "-u")}, "controls": {"u": LINE}}
    check(p * np.array([1e6, 1e8]), 1e-3, {"x": [1e3, 1e4]}, sense="min", horizon=1, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("kept", ["min(size, r)", "r*size"])
def test_dividends_under_reinsurance(kept):
    """The discount is so high that all is paid at once, and the premium until the first claim."""
    keys = {
        "controls": {"r": (1, 2)},
        "states": {"x": hjb.State(HALF, "r", lower=hjb.Value(0))},
        "jumps": [hjb.Jump(rate=1, size={"law": "expon"}, to={"x": f"x - {kept}"})],
        "singular": [hjb.Singular(direction={"x": -1}, payoff=1)],
    }
    check(1 + 2 * -np.expm1(-4) / 4, 1e-3, {"x": 1}, sense="max", horizon=1, discount=3, **keys)


@pytest.mark.slow
def test_a_step_that_drifts_until_jumps_erase_it():
    x, count = np.array([-0.39, -0.12, 0.07]), np.arange(1, 100)[:, None]
    chances = np.exp(-20) * 20.0**count / factorial(count)
    true = (chances * ndtr(-(x + 0.14) / (0.04 * np.sqrt(count)))).sum(axis=0)
    jump = hjb.Jump(rate=20, size={"law": "norm", "scale": 0.04}, to={"x": "x + size"})
    keys = {"terminal": "x < 0", "states": {"x": hjb.State(LINE, 0.14)}, "jumps": [jump]}
    check(true, 1e-3, {"x": list(x)}, sense="max", horizon=1, **keys)
