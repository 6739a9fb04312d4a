"""Jumps against closed forms, the ruin solver, and the equation itself."""

import numpy as np
import pytest
from scipy import optimize

import hjb
from tests.control.support import (
    DIVIDENDS,
    HALF_LINE,
    LINE,
    RUIN,
    assert_agree,
    assert_covers,
    assert_solves,
    claims,
    problem,
    solve,
)

LOSSES = np.round(np.random.default_rng(0).lognormal(-0.3, 0.7, 200), 3).tolist()
TWO_REGIMES = {"names": ["calm", "storm"], "generator": [[-0.4, 0.4], [0.6, -0.6]]}


@pytest.mark.parametrize(
    ("size", "volatility", "interest", "tol"),
    [
        ({"law": "gamma", "a": 0.5, "scale": 2}, 0, 0, 1e-6),
        ({"law": "lognorm", "s": 0.8, "scale": 0.7}, 0.5, 0, 1e-6),
        ({"law": "lomax", "c": 3, "scale": 2}, 0, 0.05, 1e-6),
        ({"law": "uniform", "scale": 2}, 0.05, 0, 1e-6),
        ({"values": [0.5, 2], "weights": [0.7, 0.3]}, 0, 0, 1e-6),
        ({"values": LOSSES}, 0, 0, 1e-5),
        ({"values": LOSSES}, 0.4, 0, 1e-5),
    ],
)
def test_an_uncontrolled_surplus_agrees_with_the_ruin_solver(size, volatility, interest, tol):
    x = [0, 0.7, 8]
    statement = problem(
        "min", HALF_LINE, f"1.3 + {interest}*x", volatility, jumps=claims(size), **RUIN
    )
    ruin = hjb.RuinProblem(
        premium=1.3, volatility=volatility, interest=interest, claims=[{"rate": 1, "size": size}]
    )
    assert_agree(solve(statement, x, tol).value(x=x), hjb.solve(ruin).ruin_probability(x=x))


def test_a_penalty_on_the_deficit_agrees_with_the_ruin_solver():
    x, size = [0, 3], {"law": "gamma", "a": 2, "scale": 0.5}
    common = {"regimes": TWO_REGIMES, "parameters": {"lam": {"calm": 0.5, "storm": 1.6}}}
    statement = problem(
        "min",
        HALF_LINE,
        1.3,
        0,
        hjb.Value("x**2"),
        discount=0.05,
        jumps=claims(size, "lam"),
        **common,
    )
    ruin = hjb.RuinProblem(premium=1.3, claims=[{"rate": "lam", "size": size}], **common)
    assert_agree(
        solve(statement, x, regime="storm").value(x=x, regime="storm"),
        hjb.solve(ruin).gerber_shiu(x=x, regime="storm", discount=0.05, penalty="deficit**2"),
    )


def test_jumps_of_both_signs_on_the_whole_line():
    jumps = claims({"law": "norm", "loc": 0, "scale": 0.5}, 2, "x + size")
    statement = problem("min", LINE, "-x", discount=1, running="x**2", jumps=jumps)
    assert_solves(statement, [-1, 0, 2], lambda x: (x**2 + 0.5) / 3)


def test_jumps_that_multiply():
    jumps = claims({"law": "norm", "loc": -0.1, "scale": 0.2}, 0.5, "x*exp(size)")
    statement = problem(
        "max", HALF_LINE, "0.03*x", "0.2*x", discount=0.1, running="sqrt(x)", jumps=jumps
    )
    rate = 0.1 - 0.015 + 0.005 - 0.5 * np.expm1(-0.05 + 0.005)
    assert_solves(statement, [0.5, 2], lambda x: np.sqrt(x) / rate)


def test_a_catastrophe_at_a_rate_that_depends_on_the_state():
    jumps = [hjb.Jump(rate="x", to={"x": 0})]
    statement = problem("max", HALF_LINE, 1, discount=1, running="x**2 + x - 1", jumps=jumps)
    assert_solves(statement, [0.5, 3], lambda x: x)


def test_stopping_with_overshoot():
    jumps = claims(to="x + size")
    statement = problem("max", LINE, -0.5, discount=0.5, stop="max(x, 0)", jumps=jumps)
    rate = optimize.brentq(lambda z: z / (1 - z) - 0.5 * z - 0.5, 0, 0.99, xtol=1e-15)
    edge = 1 / rate - 1
    assert_solves(
        statement,
        [-1, 1, 3],
        lambda x: np.where(x < edge, edge * np.exp(rate * (x - edge)), x),
        [edge],
    )


def test_a_walk_with_no_drift_or_diffusion():
    jumps = claims({"values": [-1, 1], "weights": [0.4, 0.6]}, to="x + size")
    statement = problem("min", (0, 4.5), jumps=jumps, **RUIN)
    steps, odds = np.array([1, 3]), 2 / 3
    assert_solves(statement, [0.2, 2.2], (odds**steps - odds**6) / (1 - odds**6))


def test_a_control_that_steers_the_jumps():
    jumps = claims({"values": [-0.3]}, 0.2, "x*(1 + p*size)")
    statement = problem(
        "max",
        HALF_LINE,
        "0.1*p*x - 0.1*x",
        "0.2*p*x",
        discount=0.1,
        running="sqrt(x)",
        controls={"p": (0, 3)},
        jumps=jumps,
    )
    best = optimize.minimize_scalar(
        lambda p: 0.15 - 0.05 * p + 0.005 * p * p - 0.2 * (np.sqrt(1 - 0.3 * p) - 1), (0, 1, 3)
    )
    solution = assert_solves(statement, [1, 3], lambda x: np.sqrt(x) / best.fun)
    assert_covers(solution.control("p", x=1), best.x, 1e-3, doubt=1e-7)


def test_a_control_that_steers_the_rate():
    jumps = [hjb.Jump(rate="a", to={"x": -1})]
    statement = problem(
        "max",
        HALF_LINE,
        1,
        0,
        hjb.Value(1),
        discount=1,
        running="-a**2/2",
        controls={"a": HALF_LINE},
        jumps=jumps,
    )
    assert_solves(statement, [0, 2], 2 - np.sqrt(3))


@pytest.mark.slow
def test_dividends_with_regimes_and_claims_satisfy_their_equation_by_both_methods():
    statement = problem(
        "max",
        HALF_LINE,
        1.5,
        discount=0.05,
        regimes=TWO_REGIMES,
        parameters={"lam": {"calm": 0.6, "storm": 1.5}},
        jumps=claims(rate="lam"),
        **DIVIDENDS,
    )
    x = [0.5, 3, 9]
    first, second = (solve(statement, x, method=m) for m in ("policy-iteration", "penalty"))
    assert_agree(first.value(x=x), second.value(x=x))
    assert_agree(first.thresholds(regime="storm"), second.thresholds(regime="storm"))
    assert np.abs(first.residual(x=x, regime="storm")).max() < 1e-6
    assert hjb.compare(first, paths=4000, seed=1, convergence=False).agrees


def test_dividends_from_a_file_of_claims_agree_with_simulation():
    statement = problem(
        "max", HALF_LINE, 1.4, discount=0.05, jumps=claims({"values": LOSSES}), **DIVIDENDS
    )
    assert hjb.compare(solve(statement, [0, 2], 1e-4), paths=4000, seed=1, convergence=False).agrees


@pytest.mark.slow
def test_excess_of_loss_retains_all_of_the_surplus_on_the_brink():
    statement = problem(
        "min",
        HALF_LINE,
        "1.5 - 1.7*exp(-r)",
        controls={"r": (0.2, 30)},
        jumps=claims(to="x - min(size, r)"),
        **RUIN,
    )
    solution = solve(statement, [0.6, 3], 1e-4)
    assert_covers(solution.control("r", x=0.6), 0.6, 1e-2)
    assert hjb.compare(solution, paths=4000, seed=1, convergence=False).agrees


def test_dividends_when_gains_come_as_jumps():
    """The dual model: expenses carry the surplus away from the barrier."""
    cost, rate = 0.7, 0.05
    low, high = np.sort(np.roots([cost, 1 + rate - cost, -rate]))

    def worth(x, barrier):
        rising, falling = ((cost * z + rate) * np.exp(z * barrier) for z in (high, low))
        return (np.exp(high * x) - np.exp(low * x)) / (rising - falling)

    barrier = optimize.brentq(lambda b: worth(b, b) - (1 - cost) / rate, 0.1, 50, xtol=1e-14)
    statement = problem(
        "max", HALF_LINE, -cost, discount=rate, jumps=claims(to="x + size"), **DIVIDENDS
    )
    x = np.array([0.5, 2, 20])
    value = worth(np.minimum(x, barrier), barrier) + np.maximum(x - barrier, 0)
    assert_solves(statement, x, value, [barrier])


def test_dividends_with_claims_and_noise():
    cubic = np.polyadd(np.polymul([0.125, 1.5, -1.05], [1, 1]), [1])
    z = np.roots(cubic)

    def scale(x, order=0):
        terms = (z + 1) * z**order * np.exp(np.multiply.outer(x, z))
        return (terms / np.polyval(np.polyder(cubic), z)).sum(axis=-1)

    barrier = optimize.brentq(lambda b: scale(b, 2), 0.5, 30, xtol=1e-14)
    statement = problem("max", HALF_LINE, 1.5, 0.5, discount=0.05, jumps=claims(), **DIVIDENDS)
    x = np.array([0.1, 2, 20])
    value = scale(np.minimum(x, barrier)) / scale(barrier, 1) + np.maximum(x - barrier, 0)
    assert_solves(statement, x, value, [barrier])


def test_a_tail_that_reaches_to_where_rounding_swallows_claims():
    size, x = {"law": "lomax", "c": 1.7}, [0, 5, 50]
    ruin = hjb.solve(hjb.RuinProblem(premium=2, claims=[{"rate": 1, "size": size}]))
    solution = solve(problem("min", HALF_LINE, 2, jumps=claims(size), **RUIN), x, 1e-4)
    assert_agree(solution.value(x=x), ruin.ruin_probability(x))


def test_a_catastrophe_that_leaves_almost_nothing():
    losses = claims({"law": "beta", "a": 2, "b": 2}, 0.3, "x*size")
    keys = {"discount": 0.1, "running": "sqrt(x)", "jumps": losses}
    rate = 0.1 - 0.015 + 0.3 * (1 - 24 / 35)
    statement = problem("max", HALF_LINE, "0.04*x", "0.2*x", **keys)
    assert_solves(statement, [0.5, 2], lambda x: np.sqrt(x) / rate)
