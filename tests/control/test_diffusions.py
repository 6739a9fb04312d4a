"""Uncontrolled motion against closed forms: every kind of end, singular points and kinks."""

import numpy as np
import pytest
from scipy import integrate, special

import hjb
from tests.control.support import HALF_LINE, INF, LINE, RUIN, assert_covers, assert_solves, problem

ZERO = {"lower": hjb.Value(0), "upper": hjb.Value(0)}


def test_a_thin_boundary_layer():
    assert_solves(
        problem("min", (0, 1), 1, 0.02, running=1, **ZERO),
        [1e-5, 1e-3, 0.5, 0.999],
        lambda x: -np.expm1(-5000 * x) - x,
    )


def test_a_probability_of_1e_100_keeps_its_relative_accuracy():
    assert_solves(problem("min", HALF_LINE, 1, 1, **RUIN), [1, 115], lambda x: np.exp(-2 * x))


def test_a_gaussian_tail_under_interest():
    assert_solves(
        problem("min", HALF_LINE, "1 + 0.5*x", 1, **RUIN),
        [0.1, 2, 7],
        lambda x: special.ndtr(-x - 2) / special.ndtr(-2),
    )


def test_a_power_tail():
    statement = problem("min", (1, INF), "0.1*x", "0.3*x", **RUIN)
    assert_solves(statement, [2, 1e3], lambda x: x ** (1 - 0.2 / 0.09))


def test_reflection_at_a_price():
    statement = problem("min", HALF_LINE, 0, 1, hjb.Slope(-2), discount=0.5, running="x")
    assert_solves(statement, [0, 1, 30], lambda x: 2 * x + 4 * np.exp(-x))


def test_a_slope_at_infinity():
    statement = problem(
        "max", HALF_LINE, 0, 1, hjb.Value(0), hjb.Slope(2), discount=0.5, running="x + 1"
    )
    assert_solves(statement, [0.5, 4], lambda x: 2 * x + 2 - 2 * np.exp(-x))


def test_a_negative_discount_far_out():
    # Vasicek's consol, where the short rate can be negative.
    def bond(t, x):
        b = -np.expm1(-0.5 * t) / 0.5
        return np.exp((0.05 - 0.02**2 / 0.5) * (b - t) - 0.02**2 * b**2 / 2 - b * x)

    x = [-0.02, 0.05, 0.1]
    true = [integrate.quad(bond, 0, INF, (r,), epsabs=0, epsrel=1e-12)[0] for r in x]
    assert_solves(problem("max", LINE, "0.5*(0.05 - x)", 0.02, discount="x", running=1), x, true)


@pytest.mark.parametrize("volatility", ["0.1*sqrt(x)", "0.9*sqrt(x)"])
def test_a_square_root_process_needs_no_condition_at_0(volatility):
    statement = problem("max", HALF_LINE, "0.2 - x", volatility, discount=0.1, running="x")
    assert_solves(statement, [0, 0.3, 2], lambda x: 2 + (x - 0.2) / 1.1)


def test_a_logarithm_at_an_absorbing_end():
    statement = problem("min", (0, 1), 0, "sqrt(x*(1 - x))", running=1, **ZERO)
    assert_solves(statement, [0.01, 0.5], lambda x: -2 * (x * np.log(x) + (1 - x) * np.log1p(-x)))


def test_an_infinite_drift_at_an_end():
    statement = problem("min", (0, 1), "1/x", 1, upper=hjb.Value(0), running=1)
    assert_solves(statement, [0.01, 0.5], lambda x: (1 - x**2) / 3)


def test_a_fractional_power_at_an_end():
    statement = problem("max", HALF_LINE, "0.02*x", "0.3*x", discount=0.1, running="x**0.3")
    rate = 0.1 - 0.006 + 0.045 * 0.21
    assert_solves(statement, [0, 1e-3, 1, 50], lambda x: x**0.3 / rate)


@pytest.mark.parametrize("running", ["x > 0.3", lambda x: 1.0 * (x > 0.3)])
def test_a_payoff_that_jumps(running):
    solution = assert_solves(
        problem("max", LINE, 0, 1, discount=0.5, running=running),
        [-2, 0.3, 1],
        lambda x: np.where(x < 0.3, np.exp(x - 0.3), 2 - np.exp(0.3 - x)),
    )
    assert_covers(solution.derivative(x=0.0), np.exp(-0.3), 1e-4)
    assert_covers(solution.derivative(order=2, x=1.0), -np.exp(-0.7), 1e-3)


def test_an_oscillating_payoff():
    statement = problem("max", LINE, 0, 1, discount=0.5, running="2 + cos(3*x)")
    assert_solves(statement, [0, 1, 2.5], lambda x: 4 + np.cos(3 * x) / 5)


def test_a_pure_drift_binds_only_the_end_it_leaves_through():
    statement = problem("max", (0, 2), 1, 0, hjb.Value(7), hjb.Value(1), discount=1)
    assert_solves(statement, [0, 1, 2], lambda x: np.exp(x - 2))


def test_a_pure_drift_toward_a_resting_point():
    statement = problem("min", LINE, "-x", discount=0.5, running="abs(x)")
    assert_solves(statement, [-2, 0.1, 1], lambda x: abs(x) / 1.5)


def test_a_value_that_passes_through_0():
    assert_solves(problem("max", LINE, "-x", 1, discount=1, running="x"), [-1, 0, 2], [-0.5, 0, 1])


def test_a_window_far_from_the_origin():
    statement = problem("max", LINE, "1e6 - x", 1, discount=1, running="(x - 1e6)**2")
    assert_solves(statement, [1e6 - 1, 1e6 + 2], lambda x: ((x - 1e6) ** 2 + 1) / 3, doubt=1e-9)


def test_regimes_that_change_by_themselves():
    generator = np.array([[-0.4, 0.3, 0.1], [0.6, -0.6, 0], [0, 50, -50]])
    growth = np.array([0.05, -0.1, 1.0])
    statement = problem(
        "max",
        HALF_LINE,
        "mu*x",
        "0.2*x",
        discount=0.2,
        running="x",
        regimes={"names": ["a", "b", "c"], "generator": generator.tolist()},
        parameters={"mu": dict(zip("abc", growth, strict=True))},
    )
    multiple = np.linalg.solve(np.diag(0.2 - growth) - generator, np.ones(3))
    solution = assert_solves(statement, [1, 3], lambda x: multiple[1] * x, regime="b")
    assert_covers(solution.value(x=2, regime=["a", "c"]), 2 * multiple[[0, 2]], 1e-6)


def test_data_with_kinks_without_end():
    """The value is the Fourier series of |sin x|, with each term damped."""
    statement = problem("max", (-np.inf, np.inf), 0, 1, discount=1, running="abs(sin(x))")
    x, n = np.array([0, 1, 4]), np.arange(1, 20_000)[:, None]
    value = (2 - 4 * (np.cos(2 * n * x) / (4 * n**2 - 1) / (1 + 2 * n**2)).sum(axis=0)) / np.pi
    assert_solves(statement, x, value)
