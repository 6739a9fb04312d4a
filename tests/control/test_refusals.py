"""Bad input names its key and the mend; an answer that cannot be had is an error."""

import math

import numpy as np
import pytest

import hjb
from tests.control.support import DIVIDENDS, HALF_LINE, LINE, RUIN, claims, problem, solve

GOOD = {"sense": "min", "domain": HALF_LINE, "drift": 1, "volatility": 1, **RUIN}
TWO = {"names": ["on", "off"]}


def switches(there, back):
    return [
        hjb.Impulse(regime="on", next="off", payoff=there),
        hjb.Impulse(regime="off", next="on", payoff=back),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sense": "minimum"}, "sense.*min"),
        ({"domain": (1, 0)}, r"states\.x\.domain"),
        ({"drift": "mu"}, r"states\.x\.drift.*mu"),
        ({"drift": "x^2"}, r"states\.x\.drift.*\*\*"),
        ({"drift": "sqrt(1 - x)"}, r"states\.x\.drift.*number"),
        ({"drift": lambda x: math.exp(-x)}, r"states\.x\.drift.*(NumPy|vectori)"),
        ({"drift": lambda x: np.ones(3)}, r"states\.x\.drift.*shape"),
        ({"drift": lambda y: y}, r"states\.x\.drift.*y"),
        ({"drift": "t"}, r"states\.x\.drift.*horizon"),
        ({"lower": None}, r"states\.x\.lower is missing"),
        ({"lower": "constrained"}, r"states\.x\.lower is constrained"),
        ({"lower": {"vaule": 1}}, r"states\.x\.lower.*value"),
        (
            {"volatility": 0, "lower": None, "jumps": claims()},
            r"states\.x\.lower is missing.*jumps",
        ),
        ({"drift": "a", "controls": {"a": (1, 0)}}, r"controls\.a"),
        ({"drift": "a", "controls": {"a": (1, "x")}}, r"controls\.a"),
        ({"controls": {"x": (0, 1)}}, r"controls\.x|states\.x"),
        ({"jumps": claims(rate="1 - x")}, r"jumps.*rate.*negative"),
        ({"jumps": claims(regime="storm")}, "regime"),
        ({"singular": [{"direction": {"y": 1}}]}, r"singular.*direction.*y"),
        ({"terminal": 1}, "terminal.*horizon"),
        ({"regimes": TWO, "impulses": switches(1, -1)}, "loop of free impulses"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(hjb.InputError, match=message):
        solve(problem(**GOOD | change), 1)


@pytest.mark.parametrize(
    "statement",
    [
        problem("max", LINE, 0, 1, running=1),
        problem("max", HALF_LINE, "0.1*x", "0.2*x", discount=0.05, running="x"),
        problem("max", HALF_LINE, "0.1*x", "0.2*x", discount=0.05, stop="x - 1"),
        problem("max", HALF_LINE, 1, 1, **DIVIDENDS),
        problem("max", LINE, 0, 1, discount=1, running="a", controls={"a": HALF_LINE}),
        problem("max", LINE, 0, 1, discount=1, running="log(a)", controls={"a": HALF_LINE}),
        problem("min", LINE, 0, 1, discount=1, running="-a**2", controls={"a": LINE}),
        problem("max", LINE, 0, 1, horizon=1, running="a", controls={"a": HALF_LINE}),
        problem("max", LINE, 0, 1, horizon=1, running="log(a)", controls={"a": HALF_LINE}),
        problem("max", LINE, "a", 1, discount=1, running="x", controls={"a": HALF_LINE}),
        problem("max", LINE, 0, 1, discount=1, regimes=TWO, impulses=switches(2, -1)),
        problem("max", (0, 9), 0, 1, hjb.Value(1), hjb.Value(1), discount=-1),
        problem("max", LINE, 0, 1, discount=1, impulses=[hjb.Impulse(to={"x": "x + 1"}, payoff=1)]),
    ],
)
def test_an_infinite_value(statement):
    with pytest.raises(hjb.SolveError, match="value is infinite"):
        solve(statement, 1)


def test_a_missed_tolerance_keeps_the_best_result():
    with pytest.raises(hjb.SolveError, match="tolerance 1e-14 was not reached") as caught:
        solve(problem(**GOOD), 1, 1e-14)
    best = caught.value.partial.value(x=1)
    assert abs(best.value - np.exp(-2)) <= best.error < 1e-9


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.value(x=-1), "x.*domain"),
        (lambda s: s.value(y=1), "y"),
        (lambda s: s.value(x=np.nan), "x"),
        (lambda s: s.control("a", x=1), "name"),
        (lambda s: s.derivative(order=3, x=1), "order"),
        (lambda s: s.residual(x=0), "inside the domain"),
        (lambda s: hjb.solve(s.problem, grid={"x": [0, 2, 1, 3, 4]}), r"grid\.x.*increase"),
        (lambda s: hjb.solve(s.problem, grid={"x": np.arange(6e6)}), r"grid\.x has 6000000 nodes"),
        (lambda s: hjb.solve(s.problem, window={"x": (2, 1)}), r"window\.x"),
    ],
)
def test_bad_questions(ask, message):
    solution = solve(problem(**GOOD), 1, 1e-3)
    with pytest.raises(hjb.InputError, match=message):
        ask(solution)


def test_a_statement_is_immutable():
    first = problem(**GOOD | {"drift": "mu", "parameters": {"mu": 1}})
    second = first.with_parameters(mu=2)
    with pytest.raises(AttributeError):
        first.sense = "max"
    with pytest.raises(TypeError):
        first.parameters["mu"] = 3
    values = [float(solve(statement, 1).value(x=1)) for statement in (first, second)]
    assert values == pytest.approx(np.exp([-2, -4]), rel=1e-6)
