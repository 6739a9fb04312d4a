"""Moments of a price whose volatility is another state."""

import numpy as np
import pytest

import hjb

HALF, LINE = (0, np.inf), (-np.inf, np.inf)


def two_states(terminal, price, volatility, rho, horizon, at):
    return hjb.ControlProblem(
        sense="max",
        horizon=horizon,
        terminal=terminal,
        correlation=[[1, rho], [rho, 1]],
        states={"s": price, "v": volatility},
        report={"v": {"of": "value", "at": at}},
    )


def sabr(terminal, rho, nu, horizon=1, beta=1):
    price = hjb.State(HALF, 0, f"v*s**{beta}", hjb.Value(0) if beta < 1 else None)
    volatility = hjb.State(HALF, 0, f"{nu}*v")
    return two_states(terminal, price, volatility, rho, horizon, {"s": 1, "v": 0.3})


def heston(horizon):
    """The second moment, in the price's logarithm. It explodes at 1.893."""
    price, variance = hjb.State(LINE, "-v/2", "sqrt(v)"), hjb.State(HALF, "0.09 - v", "sqrt(v)")
    return two_states("exp(2*s)", price, variance, 0.7, horizon, {"s": 0, "v": 0.09})


@pytest.mark.parametrize(
    "problem",
    [
        sabr("s**2", -0.7, 0.2),
        sabr("max(s - 1, 0)**2", 0, 0.2),
        sabr("s**2", 0.9, 0.2),
        sabr("1/s", 0.5, 0.2),
        heston(1.9),
    ],
)
def test_a_moment_that_explodes_is_infinite(problem):
    with pytest.raises(hjb.SolveError, match="The value is infinite"):
        hjb.solve(problem)


def test_a_finite_moment_solves_riccatis_equation():
    # B' = 1 + 0.4 B + B**2 / 2 and A' = 0.09 B, from 0.
    root = np.sqrt(1.84)
    start = np.arctan(0.4 / root)
    b = root * np.tan(start + root / 2) - 0.4
    a = 0.09 * (2 * np.log(np.cos(start) / np.cos(start + root / 2)) - 0.4)
    found = hjb.solve(heston(1), tol=1e-2).report()["v"]
    assert abs(found.value - np.exp(a + 0.09 * b)) <= found.error <= 1e-2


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
