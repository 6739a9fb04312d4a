"""``value`` and ``derivative(x)`` in the coefficients."""

import numpy as np
import pytest

import hjb
from tests.control.support import DIVIDENDS, HALF_LINE, LINE, RUIN, assert_covers, problem, solve

ZERO_ENDS = {"lower": hjb.Value(0), "upper": hjb.Value(0)}


def test_a_penalty_that_scales_with_the_value_adds_to_the_risk_aversion():
    game = problem(
        "max",
        HALF_LINE,
        "x*(0.02 + 0.06*p - c + 0.2*p*w)",
        "0.2*x*p",
        discount=0.05,
        running="-1/(c*x) - value*w**2/6",
        controls={"c": HALF_LINE, "p": LINE},
        opponent=hjb.Opponent(controls={"w": LINE}),
    )
    found, spending = solve(game, 1, 1e-3), (0.05 + 0.02 + 0.09 / (2 * (2 + 3))) / 2
    assert_covers(found.value(x=1), -(spending**-2), 1e-3)
    assert_covers(found.control("p", x=1), 0.06 / (0.04 * (2 + 3)), 0.1)


def test_a_penalty_that_scales_with_the_chance_of_ruin():
    """The opponent's reply multiplies the variance by 1 + doubt."""
    game = problem(
        "min",
        HALF_LINE,
        "2*a - 0.8 + a*w",
        "a",
        **RUIN,
        running="-value*w**2/(2*1.5)",
        controls={"a": (0, 1)},
        opponent=hjb.Opponent(controls={"w": LINE}),
    )
    x = np.array([0.5, 3])
    assert_covers(solve(game, x).value(x=x), np.exp(-2.5 * x / (1 + 1.5)), 1e-6)


def test_a_share_that_vanishes_at_an_end_is_not_lost_to_rounding():
    """V^(1 - doubt) solves the plain equation at the discount 0.1 (1 - doubt), so it is a power."""
    game = problem(
        "max",
        HALF_LINE,
        "a*(1 + 1.5*w)",
        "1.5*a",
        **DIVIDENDS,
        discount=0.1,
        running="value*w**2/(2*0.3)",
        controls={"a": (0, 1)},
        opponent=hjb.Opponent(controls={"w": LINE}),
    )
    found, power = solve(game, [0.5, 1]), 1 / (0.7 + 1 / (2 * 0.1 * 1.5**2))
    half, whole = found.value(x=[0.5, 1]).value
    assert whole / half == pytest.approx(2**power, rel=2e-6)
    assert any("does not matter" in note for note in found.notes)


def test_the_value_as_a_drift_gives_the_standing_wave_of_burgers():
    wave = problem("max", LINE, "value", 1, horizon=1, terminal="tanh(x)")
    assert_covers(solve(wave, 0.5, 1e-4).value(x=0.5), np.tanh(0.5), 1e-4)


@pytest.mark.parametrize(
    "running", ["1 - abs(derivative(x))", lambda derivative: 1 - derivative("x") ** 2]
)
@pytest.mark.parametrize("sense", ["max", "min"])
def test_without_noise_the_viscosity_solution_is_found(running, sense):
    x = np.array([-0.3, 0, 0.5])
    eikonal = problem(sense, (-1, 1), **ZERO_ENDS, running=running, solver={"guess": "1 - x**2"})
    assert_covers(solve(eikonal, x, 1e-4).value(x=x), 1 - np.abs(x), 1e-4)


def test_the_square_of_the_slope_is_an_exponential_transform():
    """exp(-V) is linear."""
    x, ends = np.array([0.2, 0.7]), {"lower": hjb.Value(0), "upper": hjb.Value(3)}
    found = solve(problem("max", (0, 1), 0, 1, **ends, running="-derivative(x)**2/2"), x)
    assert_covers(found.value(x=x), -np.log1p(np.expm1(-3) * x), 1e-6)
    assert any("may have other solutions" in note for note in found.notes)


def test_an_unstable_solution_is_refused_and_a_guess_finds_the_stable_one():
    logistic = problem("max", (0, 30), 0, 1, **ZERO_ENDS, running="value*(1 - value)")
    with pytest.raises(hjb.SolveError, match=r"No stable solution.*solver\.guess"):
        solve(logistic, 1)
    # On a half line, V = 1 - 1.5 sech^2(x/sqrt(2) + c), and V(0) = 0 fixes c.
    true = 1 - 1.5 / np.cosh(1 / np.sqrt(2) + np.arccosh(np.sqrt(1.5))) ** 2
    assert_covers(solve(logistic.replace(solver={"guess": 1}), 1).value(x=1), true, 1e-6)


def test_a_parameter_hides_the_built_in_name():
    plain = problem("max", LINE, 0, 1, discount=1, running="value", parameters={"value": 3})
    assert_covers(solve(plain, 0).value(x=0), 3, 1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"running": "log(value)"}, r"Give solver\.guess"),
        ({"running": "derivative(y)"}, "running"),
        ({"volatility": "value"}, "volatility"),
        ({"stop": "derivative(x)"}, "stop"),
        ({"solver": {"guess": "x"}}, r"solver\.guess is for"),
    ],
)
def test_misuse_is_named(keys, message):
    with pytest.raises(hjb.InputError, match=message):
        solve(problem("max", (0, 1), **ZERO_ENDS, discount=1, **{"volatility": 1} | keys), 0.5)


def test_a_kink_opens_into_a_fan():
    """The Hopf-Lax formula rounds ``abs(x)`` off to a parabola within the horizon."""
    keys = {"horizon": 1, "terminal": "abs(x)", "running": "-derivative(x)**2/2"}
    solution, x = solve(problem("max", LINE, 0, 0, **keys), [0.05, 2], 1e-2), np.arange(1, 41) / 20
    assert_covers(solution.value(x=x), np.where(x < 1, x**2 / 2, x - 0.5), 1e-2)


def test_long_steps_do_not_lose_a_small_seed():
    keys = {"horizon": 20, "terminal": 1e-7, "running": "value*(1 - value)"}
    found = solve(problem("max", LINE, 0, 1, **keys), 0.0, 1e-2).value(x=0)
    assert_covers(found, 1 / (1 + (1e7 - 1) * np.exp(-20)), 1e-2)


@pytest.mark.parametrize("income", [1, 1e-3])
def test_a_root_of_the_value_needs_no_guess(income):
    """Newton's step from 1 leads below 0 for the small income."""
    keys = {"discount": 0.1, "running": f"{income} - sqrt(value)"}
    found = solve(problem("max", LINE, "-x", 1, **keys), 0.0, 1e-4).value(x=0)
    assert_covers(found, (2 * income / (1 + np.sqrt(1 + 0.4 * income))) ** 2, 1e-4)


def test_a_root_that_may_leave_0_at_any_time_is_refused():
    with pytest.raises(hjb.InputError, match=r"Give solver\.guess"):
        solve(problem("max", LINE, 0, 1, horizon=1, running="sqrt(value)"), 0.0)
