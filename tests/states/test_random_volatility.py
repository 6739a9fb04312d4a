"""Moments of a price whose volatility is another state."""

import numpy as np
import pytest

import hjb

HALF, LINE = (0, np.inf), (-np.inf, np.inf)


def two_states(terminal, price, volatility, rho, horizon, at, sense="max", **keys):
    return hjb.ControlProblem(
        sense=sense,
        horizon=horizon,
        terminal=terminal,
        correlation=[[1, rho], [rho, 1]],
        states={"s": price, "v": volatility},
        report={"v": {"of": "value", "at": at}},
        **keys,
    )


def sabr(terminal, rho, nu, horizon=1, beta=1):
    price = hjb.State(HALF, 0, f"v*s**{beta}", hjb.Value(0) if beta < 1 else None)
    volatility = hjb.State(HALF, 0, f"{nu}*v")
    return two_states(terminal, price, volatility, rho, horizon, {"s": 1, "v": 0.3})


def heston(horizon):
    """The second moment, in the price's logarithm. It explodes at 1.893."""
    price, variance = hjb.State(LINE, "-v/2", "sqrt(v)"), hjb.State(HALF, "0.09 - v", "sqrt(v)")
    return two_states("exp(2*s)", price, variance, 0.7, horizon, {"s": 0, "v": 0.09})


def steered(horizon, bounds, terminal="s**2", drift=0, volatility="a*sqrt(v)*s", **keys):
    """Heston's variance, with a control of the exposure to it."""
    price, variance = hjb.State(HALF, drift, volatility), hjb.State(HALF, "0.09 - v", "sqrt(v)")
    at = {"s": 1, "v": 0.09}
    return two_states(terminal, price, variance, 0.7, horizon, at, controls={"a": bounds}, **keys)


def second_moment(horizon):
    """Its value and its exponent, from B' = 1 + 0.4 B + B**2 / 2 and A' = 0.09 B."""
    root = np.sqrt(1.84)
    start = np.arctan(0.4 / root)
    end = start + root * horizon / 2
    b = root * np.tan(end) - 0.4
    a = 0.09 * (2 * np.log(np.cos(start) / np.cos(end)) - 0.4 * horizon)
    return np.exp(a + 0.09 * b), b


@pytest.mark.parametrize(
    "problem",
    [
        sabr("s**2", -0.7, 0.2),
        sabr("max(s - 1, 0)**2", 0, 0.2),
        sabr("s**2", 0.9, 0.2),
        sabr("1/s", 0.5, 0.2),
        heston(1.9),
        steered(1.9, (0.2, 1)),
        steered(2, (1, 2), sense="min"),
        steered(3, (0, np.inf), "sqrt(s)", "1.5*a*v", "a*sqrt(v)"),
        steered(6, (0, 1), "s", "a*v*s", "0.1*s"),
    ],
)
def test_a_moment_that_explodes_is_infinite(problem):
    with pytest.raises(hjb.SolveError, match="The value is infinite"):
        hjb.solve(problem)


@pytest.mark.parametrize("horizon", [1, 1.7])
def test_a_finite_moment_solves_riccatis_equation(horizon):
    found = hjb.solve(heston(horizon), tol=1e-2).report()["v"]
    assert abs(found.value - second_moment(horizon)[0]) <= found.error <= 1e-2


def test_a_controlled_moment_takes_the_largest_exposure():
    solution, (true, slope) = hjb.solve(steered(1, (0.2, 1)), tol=1e-2), second_moment(1)
    value, mixed = solution.report()["v"], solution.derivative(["s", "v"], s=1, v=0.09)
    assert abs(value.value - true) <= value.error <= 1e-2
    assert abs(mixed.value - 2 * slope * true) <= mixed.error <= 0.1
    assert solution.control("a", s=1, v=0.09).value == 1


def test_a_moment_that_only_just_exists_does_not_depend_on_the_cut():
    loose, tight = (
        hjb.solve(sabr("s**2", -0.72, 1, 5), tol=tol).report()["v"] for tol in (1e-3, 1e-4)
    )
    assert abs(loose.value - tight.value) <= loose.error + tight.error


def test_a_strict_local_martingale_breaks_put_call_parity():
    """The mean is the chance that ``dv = 0.7 v**2 dt + v dW`` does not explode."""
    alive = hjb.ControlProblem(
        sense="max",
        horizon=3,
        terminal=1,
        states={"v": hjb.State(HALF, "0.7*v**2", "v", upper=hjb.Value(0))},
    )
    mean = hjb.solve(alive, tol=1e-3, window={"v": (0.2, 0.4)}).value(v=0.3)
    call, put = (
        hjb.solve(sabr(payoff, 0.7, 1, 3), tol=3e-2).report()["v"]
        for payoff in ("max(s - 1, 0)", "max(1 - s, 0)")
    )
    assert mean.value < 0.9
    assert abs(call.value - put.value - mean.value + 1) <= call.error + put.error + mean.error


def test_a_vast_moment_is_not_taken_for_a_small_one():
    """Its moments obey a closed linear system, which gives about 1.6e12."""
    with pytest.raises(hjb.SolveError, match="volatility beyond any grid"):
        hjb.solve(sabr("s**2", 0, 0.5, beta=0.975), tol=1e-2)
