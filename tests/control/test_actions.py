"""Stopping, singular controls and impulses against closed forms, under both methods."""

import numpy as np
import pytest
from scipy import optimize, special

import hjb
from tests.control.support import (
    DIVIDENDS,
    HALF_LINE,
    LINE,
    assert_agree,
    assert_covers,
    assert_solves,
    problem,
    roots,
    solve,
)

pytestmark = pytest.mark.parametrize("method", ["policy-iteration", "penalty"])


def test_stopping_at_a_kink_has_no_smooth_fit(method):
    statement = problem("max", LINE, 0, 1, discount=0.5, stop="min(max(x, 0), 0.5)")
    value = [0.5 * np.exp(-1.5), 0.5 * np.exp(-0.3), 0.5]
    assert_solves(statement, [-1, 0.2, 2], value, [0.5], method=method)


def test_a_stopping_region_of_one_point(method):
    statement = problem("max", LINE, 0, 1, discount=0.02, stop="max(1 - abs(x), 0)")
    assert_solves(statement, [-3, 0.5], lambda x: np.exp(-0.2 * abs(x)), [0], method=method)


def test_many_free_boundaries(method):
    # Undiscounted, the value is the least concave majorant.
    ends = {"lower": hjb.Value(0), "upper": hjb.Value(0)}
    statement = problem(
        "max",
        (0, 3),
        0,
        1,
        stop="x*(3 - x) - 0.5*(abs(x - 1) < 0.2) - 0.5*(abs(x - 2) < 0.1)",
        **ends,
    )
    assert_solves(statement, [0.5, 1, 2], [1.25, 1.96, 1.99], [0.8, 1.2, 1.9, 2.1], method=method)


def test_default_pays_exactly_0(method):
    statement = problem("max", HALF_LINE, "0.01*x", "0.2*x", discount=0.05, running="x - 1", stop=0)
    power = roots(0.02, -0.01, 0.05)[0]
    edge = power / (power - 1) * 0.8

    def equity(x):
        return np.where(x > edge, x / 0.04 - 20 - (edge / 0.04 - 20) * (x / edge) ** power, 0)

    assert_solves(statement, [0.2, 0.6, 3], equity, [edge], method=method)


def test_sequential_testing(method):
    statement = problem("min", (0, 1), 0, "x*(1 - x)", running=0.05, stop="min(x, 1 - x)")

    def shape(p):
        return 0.1 * (1 - 2 * p) * np.log(p / (1 - p))

    edge = optimize.brentq(
        lambda p: 0.1 * ((1 - 2 * p) / (p * (1 - p)) - 2 * np.log(p / (1 - p))) - 1,
        1e-6,
        0.49,
        xtol=1e-15,
    )
    true = shape(np.array([0.3, 0.5])) - shape(edge) + edge
    assert_solves(statement, [0.3, 0.5], true, [edge, 1 - edge], method=method)


def test_stopping_without_noise(method):
    statement = problem("max", HALF_LINE, 1, discount=0.25, stop="x")
    assert_solves(statement, [0, 2, 6], [4 / np.e, 4 / np.sqrt(np.e), 6], [4], method=method)


def test_never_stopping_gives_no_threshold(method):
    statement = problem("max", LINE, "-x", 1, discount=1, running="2 + x**2", stop=1)
    assert_solves(statement, [0, 2], lambda x: 2 + (x**2 + 1) / 3, [], method=method)


def test_paying_everything_at_once_gives_no_threshold(method):
    statement = problem("max", HALF_LINE, -0.1, 1, discount=0.1, **DIVIDENDS)
    assert_solves(statement, [0.5, 3], [0.5, 3], [], method=method)


def test_irreversible_investment(method):
    statement = problem(
        "max",
        HALF_LINE,
        "-0.05*x",
        "0.2*x",
        discount=0.1,
        running="sqrt(x)",
        singular=[hjb.Singular(direction={"x": 1}, payoff=-1)],
    )
    a, power = 1 / 0.13, roots(0.02, -0.07, 0.1)[0]
    edge = (0.5 * a * (power - 0.5) / (power - 1)) ** 2
    b = 0.25 * a * edge ** (0.5 - power) / (power * (power - 1))

    def value(x):
        y = np.maximum(x, edge)
        return a * np.sqrt(y) + b * y**power - (y - x)

    assert_solves(statement, [1, 10, 30], value, [edge], method=method)


def test_a_push_whose_payoff_depends_on_the_state(method):
    # In the logarithm of x this is de Finetti's problem.
    statement = problem(
        "max",
        (1, np.inf),
        "0.06*x",
        "0.2*x",
        hjb.Value(0),
        discount=0.1,
        singular=[hjb.Singular(direction={"x": -1}, payoff="1/x")],
    )
    down, up = roots(0.02, 0.04, 0.1)
    b = 2 * np.log(-down / up) / (up - down)
    below = (1.2**up - 1.2**down) / (up * np.exp(up * b) - down * np.exp(down * b))
    assert_solves(statement, [1.2, 3], [below, 0.4 + np.log(3) - b], [np.exp(b)], method=method)


@pytest.mark.parametrize("fee", [1e-4, 1])
def test_resetting_for_a_fee(method, fee):
    reset = hjb.Impulse(choose={"y": LINE}, to={"x": "y"}, payoff=fee)
    statement = problem("min", LINE, 0, 1, discount=0.5, running="x**2", impulses=[reset])
    edge = optimize.brentq(lambda b: 2 * b * b - 4 * b * np.tanh(b / 2) - fee, 1e-3, 9, xtol=1e-15)
    centre = 4 - 4 * edge / np.sinh(edge)
    solution = assert_solves(
        statement, [0, 3], [centre, centre + fee], [-edge, edge], method=method, doubt=1e-10
    )
    target = solution.control("y", x=[0, 3])
    assert np.isnan(target.value[0]) and abs(target.value[1]) <= target.error[1] < 1e-3


def test_the_economic_order_quantity(method):
    order = hjb.Impulse(choose={"z": HALF_LINE}, to={"x": "x + z"}, payoff=2)
    statement = problem(
        "min", HALF_LINE, -1, 0, "constrained", discount=0.1, running="x", impulses=[order]
    )
    size = optimize.brentq(lambda q: np.expm1(0.1 * q) - 0.1 * q - 0.02, 0.1, 9, xtol=1e-15)
    at_0 = 10 * size + 2

    def value(x):
        return 10 * x - 100 + (at_0 + 100) * np.exp(-0.1 * x)

    solution = assert_solves(statement, [0, 1, 4], value, [], method=method)
    assert_covers(solution.control("z", x=0), size, 1e-3)


def test_equally_good_chains_of_switches(method):
    # Going from a to c costs the same directly as through b.
    names = ["a", "b", "c"]
    switches = [
        hjb.Impulse(regime=i, next=j, payoff=-1.0 * (names.index(j) - names.index(i)))
        for i, j in ("ab", "bc", "ac")
    ]
    statement = problem(
        "max",
        HALF_LINE,
        0,
        "0.2*x",
        discount=0.04,
        running="size*x",
        regimes={"names": names},
        parameters={"size": {"a": 0, "b": 0.04, "c": 0.12}},
        impulses=switches,
    )
    assert_solves(statement, [1, 2], [9 / 8, 4], [4 / 3], method=method, regime="a")


def test_every_action_at_once_agrees_with_the_other_tolerance(method):
    statement = problem(
        "max",
        HALF_LINE,
        "mu*a",
        "1.5*a + 0.2",
        discount=0.1,
        stop=0.5,
        controls={"a": (0, 1)},
        regimes={"names": ["good", "bad"], "generator": [[-0.3, 0.3], [0.5, -0.5]]},
        parameters={"mu": {"good": 1, "bad": 0.2}},
        impulses=[hjb.Impulse(choose={"z": (0, 10)}, to={"x": "x + z"}, payoff="-0.5 - 1.1*z")],
        **DIVIDENDS,
    )
    fine, coarse = solve(statement, [0.1, 2], 1e-7), solve(statement, [0.1, 2], 1e-4, method=method)
    assert_agree(fine.value(x=[0.1, 2]), coarse.value(x=[0.1, 2]))
    assert_agree(fine.thresholds(regime="bad"), coarse.thresholds(regime="bad"))
    assert np.abs(fine.residual(x=[0.02, 0.5, 2], regime="bad")).max() < 1e-5


def test_trades_too_small_for_rounding_make_no_thresholds(method):
    """Buy low and sell high. Far below the mean the price, and so each trade, is all but 0."""
    trades = [
        hjb.Impulse(regime="flat", next="long", payoff="-1.01*exp(x)"),
        hjb.Impulse(regime="long", next="flat", payoff="0.99*exp(x)"),
    ]
    keys = {"discount": 0.1, "regimes": {"names": ["flat", "long"]}, "impulses": trades}
    solution = solve(problem("max", LINE, "-0.8*x", 0.5, **keys), [-1, 1], 1e-5, method=method)

    def wave(x, side, order=0):
        z = side * x * np.sqrt(1.6) / 0.5
        factor = (side * 0.125 * np.sqrt(1.6) / 0.5) ** order
        return factor * np.exp(z * z / 4) * special.pbdv(-0.125 - order, -z)[0]

    def constants(x, price):
        matrix = [[wave(x, 1, order), -wave(x, -1, order)] for order in (0, 1)]
        return np.linalg.solve(matrix, [price * np.exp(x)] * 2)

    levels = optimize.fsolve(
        lambda b: constants(b[0], 1.01) - constants(b[1], 0.99), [-0.15, 0.18], xtol=1e-12
    )
    for regime, level in zip(("flat", "long"), levels, strict=True):
        assert_covers(solution.thresholds(regime=regime), [level], 1e-3, 1e-9)
