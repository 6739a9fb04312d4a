"""Collocation agrees with closed forms and with the grids, and leaves to them what it cannot do."""

import pickle

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import hjb
from hjb._solvers.control.methods.collocation.basis import CHECKING, SOLVING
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
    roots,
    solve,
)

SWITCHING = {
    "regimes": {"names": ["off", "on"]},
    "parameters": {"on": {"off": 0, "on": 1}},
    "impulses": [
        hjb.Impulse(regime="off", next="on", payoff=-0.5),
        hjb.Impulse(regime="on", next="off", payoff=-0.2),
    ],
}
TWO_WAYS = [
    hjb.Singular(direction={"x": 1}, payoff=2, name="up"),
    hjb.Singular(direction={"x": -1}, payoff=1, name="down"),
]
#: None of these has a closed form.
UNSOLVED = {
    "kinked data": problem(
        "max", (0, 4), "cos(2*x)", "where(x > 1.3, 0.5, 1)", hjb.Slope(0.3), hjb.Value(1),
        running="abs(x - 2)", discount=0.2,
    ),
    "a control with bounds": problem(
        "min", LINE, "a - 0.3*x", 0.8, controls={"a": (-0.5, 1)}, running="x**2 + a**2",
        discount=0.3,
    ),
    "a choice": problem(
        "max", (0, 4), "0.3*a", "a", hjb.Value(0), hjb.Value(1),
        controls={"a": {"choices": [0.5, 1]}}, running="sin(x)", discount=0.4,
    ),
    "two stopping regions": problem(
        "max", LINE, "-0.07*tanh(x) + a", "2 + 1.3*sin(x)", controls={"a": (-1, 0.5)},
        running="-(x - 1.2)**2", stop="1/(1 + x**2) - 0.3", discount=0.9,
    ),
    "two barriers": problem(
        "min", LINE, "0.2*sin(x)", 1, running="x**2", singular=TWO_WAYS, discount=0.1
    ),
    "switching": problem(
        "max", LINE, "0.5*(1 - x)", 0.7, running="on*(x - 1)", discount=0.1, **SWITCHING
    ),
}  # fmt: skip


@pytest.mark.parametrize("basis", [SOLVING, CHECKING])
def test_a_basis_holds_polynomials_exactly(basis):
    p = Polynomial(np.random.default_rng(0).normal(size=basis.count))
    form, t = p(basis.nodes) @ basis.fit, np.linspace(-1, 1, 7)
    for order in range(3):
        assert form @ basis.matrix(t, order) == pytest.approx(p.deriv(order)(t), abs=1e-9)
    assert p(basis.nodes) @ basis.weights == pytest.approx(p.integ(lbnd=-1)(1))


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-11])
def test_a_tail_keeps_its_relative_accuracy(tol):
    statement = problem("min", HALF_LINE, "2*a - 0.8", "a", controls={"a": (0, 1)}, **RUIN)
    solution = assert_solves(statement, [0.1, 1, 12], lambda x: np.exp(-2.5 * x), tol=tol)
    assert solution.method == "collocation" and solution.levels[-1].nodes < 500
    assert_covers(solution.control("a", x=[0.1, 5]), 0.8, 1e-3)
    assert_covers(solution.derivative("x", 2, x=1), 6.25 * np.exp(-2.5), 100 * tol)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_a_barrier_in_any_units(unit):
    low, high = roots(2, 1, 0.1)
    barrier = 2 * np.log(-low / high) / (high - low)
    slope = high * np.exp(high * barrier) - low * np.exp(low * barrier)
    x = np.array([0.5, 4])
    value = unit * (np.exp(high * x) - np.exp(low * x)) / slope
    statement = problem("max", HALF_LINE, unit, 2 * unit, discount=0.1, **DIVIDENDS)
    solution = assert_solves(statement, unit * x, value, [unit * barrier], tol=1e-10)
    assert solution.method == "collocation"


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize("name", UNSOLVED)
def test_agreement_with_the_grids(name, tol):
    x = np.array([0.3, 1.1, 2.2])
    panels = solve(UNSOLVED[name], x, tol)
    grids = solve(UNSOLVED[name], x, 1e-8, method="policy-iteration")
    assert (panels.method, grids.method) == ("collocation", "policy-iteration")
    for read in (lambda s: s.value(x=x), lambda s: s.derivative(x=x), lambda s: s.thresholds()):
        assert_agree(read(panels), read(grids))
    for decision in UNSOLVED[name].terms.decision_names:
        assert_agree(panels.control(decision, x=x), grids.control(decision, x=x))
    assert list(panels.action(x=x)) == list(grids.action(x=x))


@pytest.mark.parametrize(
    ("statement", "x", "value"),
    [
        (problem("min", HALF_LINE, 2, jumps=claims(), **RUIN), 1, np.exp(-0.5) / 2),
        (problem("min", (0, 1), 1, 1e-3, hjb.Value(0), hjb.Value(0), running=1), 0.25, 0.75),
        (problem("max", (0, 1), 0, 1, hjb.Value(0), hjb.Value(0), stop="min(x, 1 - x)"), 0.3, 0.3),
    ],
    ids=["jumps", "hardly any noise", "no continuing"],
)
def test_the_grids_take_over(statement, x, value):
    assert assert_solves(statement, [x], [value]).method == "policy-iteration"


def test_a_threshold_far_against_the_drift_is_not_lost():
    statement = problem(
        "max", HALF_LINE, "1.8*(2 - x)", "2.2*sqrt(x)", stop="0.23 + 1/(1 + x**2)", discount=0.2
    )
    near, far = solve(statement, [0.3, 4]).thresholds().value
    assert near < 1 and far > 1e5


def test_a_solution_can_be_pickled():
    solution = hjb.solve(hjb.model("firm-cash"))
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.method == "collocation" and copy.thresholds().value == solution.thresholds().value


def test_it_confirms_the_error_of_the_grids_at_a_jump_in_the_drift():
    drift = "0.601*a + where(x > 2.365, 0.2, -0.3)"
    statement = problem(
        "min", (0, 4), drift, "0.531*a", controls={"a": {"choices": [0.5, 1, 2]}}, **RUIN
    )
    x = np.array([0.1, 0.7, 2, 3.5])
    panels, grids = solve(statement, x), solve(statement, x, 3.3e-5, method="policy-iteration")
    assert panels.method == "collocation"
    assert_agree(panels.value(x=x), grids.value(x=x))
