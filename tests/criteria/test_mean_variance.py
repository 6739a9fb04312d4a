"""Time-consistent mean-variance: known equilibria, simulation, and refusals."""

import numpy as np
import pytest

import hjb
from benchmarks.audit import mean_variance
from tests.control.support import LINE, assert_covers, claims, problem

CRITERION = {"type": "mean-variance", "aversion": 2}
REPORT = {of: {"of": of, "at": {"x": 1}} for of in ("value", "mean", "variance")}


def investor(drift="0.1*p", volatility="0.2*p", sense="max", **keys):
    own = {"criterion": CRITERION, "horizon": 1, "terminal": "x", "controls": {"p": LINE}}
    return problem(sense, LINE, drift, volatility, **own | {"report": REPORT} | keys)


@pytest.mark.parametrize("family", ["wealth", "regimes", "survival"])
def test_known_equilibria(family):
    case = getattr(mean_variance, family)(np.random.default_rng(3))
    for name, found in hjb.solve(case.problem, tol=1e-3).report().items():
        assert_covers(found, case.truth[name], 1e-3 if name == "value" else 0.1, 1e-9)


def test_a_share_of_claims():
    insurer = investor("1.5*p", 0, controls={"p": (0, 1)}, jumps=claims(to="x - p*size"))
    solution = hjb.solve(insurer, tol=1e-3)
    assert_covers(solution.control("p", x=1), 1 / 8, 0.1)
    assert_covers(solution.value(x=1), 1 + 1 / 32, 1e-3)


def test_a_cost_has_its_variance_added_and_the_sample_agrees():
    solution = hjb.solve(investor(sense="min", terminal="-x"), tol=1e-4)
    true = {"value": -1 - 1 / 16, "mean": -1 - 1 / 8, "variance": 1 / 16}
    for name, found in hjb.simulate(solution, paths=1000).report().items():
        assert_covers(solution.report()[name], true[name], 1e-2)
        assert_covers(found, true[name], 0.9)
    assert "standard deviation" in [axes.get_ylabel() for axes in solution.plot().axes]


def test_the_catalogue_agrees_with_its_formula():
    model = hjb.model("mean-variance-reinsurance", r=-0.02).replace(solver={"tol": 1e-3})
    exact = model.model.exact(**model.model_parameters)
    solution = hjb.solve(model)
    for of in ("value", "mean", "variance"):
        assert_covers(getattr(solution, of)(x=4), exact[of](x=4), 0.1)
    assert_covers(solution.control("p", x=4), exact["control"]("p", x=4), 0.1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"jumps": claims({"law": "lomax", "c": 1.5})}, "variance is infinite"),
        ({"volatility": 1}, "infinite"),
    ],
)
def test_an_infinite_objective_is_refused(keys, words):
    with pytest.raises(hjb.SolveError, match=words):
        hjb.solve(investor(**keys))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"horizon": None, "terminal": None}, "horizon"),
        ({"running": 1}, "running"),
        ({"discount": 0.1}, "discount"),
        ({"stop": "x"}, "stop"),
        ({"events": [{"times": [0.5], "to": {"x": "x - 1"}}]}, "dates"),
        ({"criterion": "mean-variance"}, "aversion is missing"),
        ({"criterion": CRITERION | {"aversion": -1}}, "criterion.aversion"),
        ({"criterion": CRITERION | {"aversion": "x"}}, "criterion.aversion"),
        ({"criterion": None}, "needs criterion"),
    ],
)
def test_what_does_not_go_with_mean_variance_is_named(keys, words):
    with pytest.raises(hjb.InputError, match=words):
        hjb.solve(investor(**keys))
