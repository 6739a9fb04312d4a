"""The policy far from the window: its thresholds and switches, and the questions that feel it."""

import numpy as np
import pytest

import hjb
from tests.control.support import HALF_LINE, INF, LINE, assert_covers, claims, problem, roots

FALLING, RISING = roots(0.02, 0, 0.06)  # the powers of the price that waiting leaves as they are
CALL, PUT = RISING / (RISING - 1), FALLING / (FALLING - 1)
NEAR_ONE = {"v": {"of": "value", "at": {"x": [0.5, 1]}}}


def price(drift="0.02*x", discount=0.06, **keys):
    stated = problem("max", HALF_LINE, drift, "0.2*x", discount=discount, report=NEAR_ONE, **keys)
    return hjb.solve(stated, tol=1e-4)


@pytest.mark.parametrize(
    ("keys", "true"),
    [
        ({"stop": "x - 1e8"}, [1e8 * CALL]),
        ({"stop": "1e-8 - x"}, [1e-8 * PUT]),
        ({"stop": "max(1 - x, x/1e12 - 1)"}, [PUT, 1e12 * CALL]),
        ({"running": "1 - x/1e8", "stop": 0}, [1e8 * CALL * 0.04 / 0.06]),
    ],
)
def test_a_distant_threshold_is_found(keys, true):
    solution = price(**keys)
    assert_covers(solution.thresholds(), true, 1e-2)
    assert set(solution.action(x=true[-1] * np.array([0.9, 1.1]))) == {"continue", "stop"}
    assert not solution.warnings


def test_a_tiny_cost_ends_the_wait_once_the_hope_of_a_gain_has_faded():
    (far,), (further,) = (
        price(running=f"where(x < 1, 1, -{cost})", stop=0).thresholds().value
        for cost in (1e-14, 1e-18)
    )
    assert further / far == pytest.approx(1e4 ** (-1 / FALLING), rel=1e-2)


def test_a_distant_switch_scales_with_the_cost_of_the_control():
    near, far = (
        price("0.02*a*x", controls={"a": (0, 1)}, running=f"x - {cost}*a").switches("a")
        for cost in (1, 1e8)
    )
    assert len(far) == 1
    assert abs(far.value / 1e8 - near.value) <= far.error / 1e8 + near.error


def test_a_distant_threshold_is_found_under_a_horizon():
    near, far = (
        hjb.solve(
            problem("max", HALF_LINE, 0, "0.2*x", horizon=1, running=f"1 - x/{k}", stop=0),
            tol=1e-2,
            window={"x": (0.5, 1)},
        ).thresholds()
        for k in (1, 1e6)
    )
    assert len(far) == 1
    assert abs(far.value / 1e6 - near.value) <= far.error / 1e6 + near.error


def test_a_rising_price_reaches_its_distant_threshold():
    assert_covers(price("0.04*x", stop="x - 1e8").expectation(stop=1, x=1), 1, 1e-2)


def test_a_control_is_solved_for_where_the_process_settles():
    solution = price("x*(1 - x/1e6)", 30, controls={"a": (0, 1)}, running="1 + a*(x - 1e5 - a)")
    assert_covers(solution.long_run(running="a"), 1, 1e-2)


def orders(**keys):
    order = hjb.Impulse(name="order", choose={"z": (0, INF)}, to={"x": "x + z"}, payoff="3 + z/5")
    costs = {"running": "max(x, -4*x)", "discount": 0.1, "report": NEAR_ONE}
    solution = hjb.solve(problem("min", LINE, impulses=[order], **costs, **keys), tol=1e-3)
    (s,) = solution.thresholds().value
    return solution, solution.control("z", x=s - 0.1).value - 0.1


def test_an_order_policy_meets_a_brownian_demand():
    solution, size = orders(drift=-1, volatility=1)
    assert_covers(solution.long_run(actions={"order": 1}), 1 / size, 1e-2, 2e-3)


@pytest.mark.slow
def test_an_order_policy_meets_demands_that_jump_far_below_its_threshold():
    solution, size = orders(jumps=claims())
    assert_covers(solution.long_run(actions={"order": 1}), 1 / (1 + size), 0.1, 2e-3)


@pytest.mark.slow
def test_a_threshold_that_is_too_rough_for_a_long_run_is_sharpened():
    lift = hjb.Impulse(choose={"h": (0, 2)}, to={"x": "x + u*h"}, payoff="w*(0.1 + h/10)")
    stated = problem(
        "min",
        LINE,
        "-0.9423234987861574*x",
        "u",
        discount=1,
        parameters={"u": 0.518, "w": 0.06701},
        running="w*((x/u)**2 - 1)",
        impulses=[lift],
        report={"v": {"of": "value", "at": {"x": "0.3*u"}}},
    )
    found = hjb.solve(stated, tol=1e-3, atol=1.34e-5).long_run(running="(x/u)**2")
    assert_covers(found, 0.3952, 1e-2, 1e-3)


@pytest.mark.parametrize("window", [None, (0, 30), (0, 49.2)])
def test_a_threshold_beyond_a_window_in_which_stopping_pays_nothing(window):
    """Leland's equity, whose owners default below a threshold."""
    power = roots(0.02, 0.02, 0.06)[0]
    default = 4.225 / 0.06 * power / (power - 1)
    equity = problem(
        "max", HALF_LINE, "0.04*x", "0.2*x", discount=0.06, running="0.02*x - 4.225", stop=0
    )
    solution = hjb.solve(equity, tol=1e-3, window=window and {"x": window})
    assert_covers(solution.thresholds(), [default], 0.1)
    assert_covers(solution.expectation(stop=1, discount=0.06, x=60), (60 / default) ** power, 0.1)
