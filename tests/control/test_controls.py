"""Ordinary controls against closed forms: unbounded, discrete, several, and not concave."""

import numpy as np
import pytest
from scipy import integrate, optimize

import hjb
from tests.control.support import (
    HALF_LINE,
    INF,
    LINE,
    RUIN,
    assert_covers,
    assert_solves,
    problem,
    roots,
    solve,
)

ZERO = {"lower": hjb.Value(0), "upper": hjb.Value(0)}


@pytest.mark.parametrize("volatility", [0, 1e-3, 1])
def test_the_regulator(volatility):
    statement = problem(
        "min", LINE, "u", volatility, discount=1, running="x**2 + u**2", controls={"u": LINE}
    )
    p = (np.sqrt(5) - 1) / 2
    solution = assert_solves(statement, [-1, 0.5, 3], lambda x: p * (x**2 + volatility**2))
    assert_covers(solution.control("u", x=[-1, 3]), [p, -3 * p], 1e-4)


def test_eating_a_cake_with_log_utility():
    statement = problem(
        "max", HALF_LINE, "-c", discount=0.1, running="log(c)", controls={"c": HALF_LINE}
    )
    solution = assert_solves(statement, [0.5, 5], lambda x: 10 * (np.log(0.1 * x) - 1))
    assert_covers(solution.control("c", x=5), 0.5, 1e-4)


def test_an_empty_cake_is_worth_exactly_nothing():
    statement = problem(
        "max",
        HALF_LINE,
        "-c",
        0,
        "constrained",
        discount=0.05,
        running="2*sqrt(c)",
        controls={"c": HALF_LINE},
    )
    assert_solves(statement, [0, 1e-4, 30], lambda x: 2 * np.sqrt(10 * x))


def test_merton_with_amounts_instead_of_shares():
    statement = problem(
        "max",
        HALF_LINE,
        "0.02*x + 0.05*p - c",
        "0.25*p",
        discount=0.08,
        running="-1/c",
        controls={"p": LINE, "c": HALF_LINE},
    )
    share = (0.08 + 0.02 + 0.04 / 4) / 2
    solution = assert_solves(statement, [1, 4], lambda x: -1 / (share**2 * x))
    assert_covers(solution.control("p", x=4), 4 * 0.05 / (2 * 0.0625), 1e-4)


def test_growth_with_an_explicit_policy():
    # Ramsey's model, where the curvature of utility equals the share of capital.
    statement = problem(
        "max",
        HALF_LINE,
        "sqrt(x) - 0.1*x - c",
        lower="constrained",
        discount=0.05,
        running="2*sqrt(c)",
        controls={"c": HALF_LINE},
    )
    share = 0.2
    assert_solves(statement, [1, 11, 30], lambda x: (2 * np.sqrt(x) + 20) / np.sqrt(share))


def test_the_shortest_time_has_a_corner():
    statement = problem("min", (-1, 1), "u", running=1, controls={"u": (-1, 2)}, **ZERO)
    assert_solves(statement, [-0.9, -1 / 3, 0.2], lambda x: np.minimum(x + 1, (1 - x) / 2))


@pytest.mark.parametrize("allowed", [(-1, 1), {"choices": [-1, 0, 1]}])
def test_bang_bang(allowed):
    statement = problem("min", LINE, "u", 1, discount=1, running="x**2", controls={"u": allowed})
    down = roots(0.5, -1, 1)[0]
    solution = assert_solves(
        statement, [-2, 0, 0.7], lambda x: x**2 - 2 * abs(x) + 3 + 2 / down * np.exp(down * abs(x))
    )
    assert_covers(solution.control("u", x=[-0.1, 0.1]), [1, -1], 1e-4)


def test_a_hamiltonian_with_two_peaks():
    # The better peak is the narrow one, far from the middle of the range.
    bumps = "exp(-(a - 0.4)**2/0.1) + 1.2*exp(-(a - 0.9)**2/0.004)"
    statement = problem("max", (0, 1), 0, 1, running=bumps, controls={"a": (0, 1)}, **ZERO)
    peak = optimize.minimize_scalar(
        lambda a: -np.exp(-((a - 0.4) ** 2) / 0.1) - 1.2 * np.exp(-((a - 0.9) ** 2) / 0.004),
        (0.88, 0.9, 0.92),
    )
    solution = assert_solves(statement, [0.2, 0.5], lambda x: -peak.fun * x * (1 - x))
    assert_covers(solution.control("a", x=0.5), peak.x, 1e-4, doubt=1e-7)


def test_bounds_that_depend_on_the_state():
    # Without borrowing, the stock holding that makes ruin least likely is capped at x.
    statement = problem(
        "min", HALF_LINE, "0.5 + 0.5*p", "sqrt(1 + p**2)", controls={"p": (0, "x")}, **RUIN
    )
    best = np.sqrt(2) - 1
    rate = 0.5 / best

    def slope(x):
        return np.exp(-np.arctan(x) - np.log1p(x**2) / 2)

    def unscaled(x):
        inside = integrate.quad(slope, min(x, best), best)[0]
        return inside + slope(best) / rate * np.exp(-rate * max(x - best, 0))

    x = [0.1, 1, 5]
    assert_solves(statement, x, [unscaled(y) / unscaled(0) for y in x])


def test_a_controlled_discount():
    statement = problem(
        "max",
        (0, 1),
        0,
        1,
        hjb.Slope(0),
        hjb.Slope(0),
        discount="1 + a**2",
        running="1 + a",
        controls={"a": (0, 3)},
    )
    assert_solves(statement, [0, 0.4], (1 + np.sqrt(2)) / 2)


def test_a_state_constraint():
    statement = problem(
        "max",
        (0, 1),
        "u",
        0,
        "constrained",
        "constrained",
        discount=1,
        running="x",
        controls={"u": (-1, 1)},
    )
    assert_solves(statement, [0, 0.5, 1], lambda x: x + 1 - np.exp(x - 1))


def test_a_shallow_lake_with_an_indifference_point():
    # Two steady states compete. Each side's value follows from its own saddle path.
    statement = problem(
        "max",
        LINE,
        "u",
        discount=1,
        running="-min((x - 1)**2, (x + 1)**2 + 0.2) - u**2",
        controls={"u": LINE},
    )
    p = (np.sqrt(5) - 1) / 2
    assert_solves(
        statement, [-2, -0.7, 0.5], lambda x: -np.minimum(p * (x - 1) ** 2, p * (x + 1) ** 2 + 0.2)
    )


def test_growth_with_a_poverty_trap():
    statement = problem(
        "max",
        (0.01, 10),
        "max(0.4*x**0.3, 0.6*max(x - 2, 0)**0.3) - 0.05*x - c",
        0,
        "constrained",
        "constrained",
        discount=0.05,
        running="-1/c",
        controls={"c": (0, INF)},
    )
    low, high = 1.2 ** (1 / 0.7), 2 + 1.8 ** (1 / 0.7)
    eaten = np.array([0.4 * low**0.3 - 0.05 * low, 0.6 * (high - 2) ** 0.3 - 0.05 * high])
    solution = assert_solves(statement, [low, high], -20 / eaten, tol=1e-5)
    assert np.abs(solution.residual(x=[0.5, 4, 8])).max() < 1e-4


def test_an_unbounded_linear_control_is_sent_to_singular():
    statement = problem(
        "max",
        HALF_LINE,
        "1 - d",
        2,
        hjb.Value(0),
        discount=0.1,
        running="d",
        controls={"d": HALF_LINE},
    )
    with pytest.raises(hjb.SolveError, match=r"controls\.d.*singular"):
        solve(statement, [1, 3])


@pytest.mark.parametrize("method", ["policy-iteration", "penalty"])
def test_bold_play_beats_not_playing(method):
    ends = {"lower": hjb.Value(0), "upper": hjb.Value(1)}
    statement = problem("max", (0, 1), "-0.15*a", "a", controls={"a": (0, 2)}, **ends)
    assert_solves(
        statement, [0.1, 0.9], lambda x: np.expm1(0.15 * x) / np.expm1(0.15), method=method
    )


def test_a_peak_that_coarse_cells_favour_is_given_up():
    """Any reinsurance costs a fee. Buying none is 3% worse, which a coarse tail hides."""
    drift = "2*a - 0.8 - 0.01*(a < 1)"
    statement = problem("min", HALF_LINE, drift, "a", controls={"a": (0, 1)}, **RUIN)
    assert_solves(statement, [0.5, 2, 9], lambda x: np.exp(-2 * x / 0.81), tol=1e-7)


def test_a_steady_state_outside_the_window():
    rate = 0.04
    keys = {"discount": rate, "running": "x**2 + 130*u**2", "controls": {"u": LINE}}
    statement = problem("min", LINE, "x/4 + u", **keys)
    gain = 130 * roots(1, rate - 0.5, 1 / 130)[1]
    assert_solves(statement, [-7, -3], lambda x: gain * x**2, tol=2e-5)


def test_fishing_at_full_effort_or_none_until_the_best_stock():
    """The stock runs from 0 down to -1, so that the grid is graded toward its upper end."""
    keys = {"discount": 0.1, "running": "h", "controls": {"h": (0, 1)}}
    statement = problem("max", (-1, 0), "h + x*(1 + x)", upper="constrained", **keys)
    best = 0.45
    wait = lambda x: np.log(best / (1 - best) * (1 + x) / -x)  # noqa: E731
    assert_solves(statement, [-0.3, -0.1], lambda x: np.exp(-0.1 * wait(x)) * best * 5.5)


def test_a_start_at_which_ruin_is_certain():
    """A retention of moderate size is nothing against these claims, and its value is flat."""
    parameters = {"eta": 0.2382366, "theta": 0.5862988, "rate": 0.0432501, "mean": 2133.56}
    statement = hjb.model("dynamic-excess-of-loss", **parameters)
    exact = statement.model.exact(**statement.model_parameters)["value"]
    assert_solves(statement, [39615.4, 58361.5], lambda x: exact(x=x), tol=1e-7)


@pytest.mark.filterwarnings("ignore::hjb.HJBWarning")
def test_a_control_is_unknown_where_the_value_has_reached_its_limit():
    keys = {"discount": 0.1, "running": "d", "controls": {"a": (0, 1), "d": (0, 0.985)}}
    statement = problem("max", HALF_LINE, "0.976*a - d", "2.67*a", hjb.Value(0), **keys)
    share = hjb.solve(statement, tol=1e-4, window={"x": (0, 10)}).control("a", x=[20, 440])
    assert share.error[0] < 1e-2
    assert abs(share.value[1] - share.value[0]) <= share.error.sum()
