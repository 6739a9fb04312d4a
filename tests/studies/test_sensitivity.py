"""Sensitivities, against closed forms."""

import copy
import dataclasses
import math

import numpy as np
import pytest

import hjb
from hjb._solvers import solve_with
from hjb._solvers.control.methods.collocation import driver
from hjb._studies.sensitivity.steps import Derivative

FUNCTIONS = {
    "smooth": (lambda p: math.exp(-20 * p), 1.0, [-20 * math.exp(-20)]),
    "an inflection": (lambda p: 1 + 1e6 * (p - 1) ** 3, 1.0, [0]),
    "a kink": (lambda p: 1 + max(p - 1, 0) + p * p, 1.0, [2, 3]),
    "beside a kink": (lambda p: 1 + max(p - 1.003, 0) + p * p, 1.0, [2]),
    "beside a jump": (lambda p: 1 + (p >= 1.0001) + p, 1.0, [1]),
    "beside a pole": (lambda p: math.sqrt(1.001 - p) ** -2, 1.0, [1e6]),
    "a bound": (lambda p: math.exp(p) + 0 * math.sqrt(1 - p), 1.0, [math.e]),
    "a rough bound": (lambda p: 1 + p + math.sqrt(p) ** 3, 0.0, [1]),
    "0 on a large scale": (lambda p: math.exp(p / 1e8), 0.0, [1e-8]),
    "0 on a small scale": (lambda p: 2 + math.tanh(1e7 * p), 0.0, [1e7]),
    "nearly 0": (math.exp, 1e-12, [1]),
    "an infinite slope": (lambda p: 1 + math.sqrt(p), 0.0, []),
    "a slowly infinite slope": (lambda p: 1 + (p and p * math.log(p)), 0.0, []),
}


@pytest.mark.parametrize("noise", [1e-13, 1e-6])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_differences_of_noisy_values_cover_the_slopes(name, noise):
    (f, x, slopes), rng = FUNCTIONS[name], np.random.default_rng(0)

    def noisy(p, tol):
        try:
            error = abs(f(p)) * min(noise, tol)
        except ValueError:
            return None
        return hjb.Estimate([f(p) + error * rng.uniform(-0.5, 0.5)], error)

    def tighten(tol, factor):
        return max(tol / factor, min(tol, 1e-8))

    found = Derivative(noisy, x, noisy(x, 1e-6), 1e-6, 1e-4, 0, tighten, lambda _: True).find()
    assert np.isfinite(found.error) == bool(slopes)
    assert all(abs(found.slope - slope) <= found.error for slope in slopes)
    if len(slopes) == 1:
        assert found.error <= (2e-3 if noise < 1e-9 else 0.1) * (abs(slopes[0]) or 1)


def covers(found, true, aim=1e-4):
    miss = np.abs(found.value - true)
    return np.all((miss <= found.error) & (found.error <= aim * np.abs(true)))


def classical(report=None, **keys):
    """Ruin has probability m/c exp(-(1/m - 1/c) x)."""
    given = {
        "premium": "c",
        "claims": [{"rate": 1, "size": "claim"}],
        "laws": {"claim": {"law": "expon", "scale": 1}},
        "parameters": {"c": 1.25},
        "report": {"ruin": {"of": "ruin_probability", "at": {"x": [0, 10]}}, **(report or {})},
    }
    return hjb.RuinProblem(**given | keys)


X = np.array([0, 10])
RUIN = 0.8 * np.exp(-0.2 * X)
BY_PREMIUM = -RUIN * (0.8 + 0.64 * X)


def test_to_a_parameter_to_a_law_and_twice():
    asked = {
        "by_c": {"of": "sensitivity", "report": "ruin", "to": "c"},
        "by_scale": {"of": "sensitivity", "report": "ruin", "to": "claim.scale"},
        "by_both": {"of": "sensitivity", "report": "by_scale", "to": "c"},
    }
    solution = hjb.solve(classical(asked))
    found = solution.report()
    assert covers(found["by_c"], BY_PREMIUM)
    assert covers(found["by_scale"], RUIN * (1 + X))
    assert covers(found["by_both"], BY_PREMIUM * (1 + X))
    assert list(solution.to_frame()["x"]) == [0, 10] * 4


def test_the_method_takes_a_name_a_table_or_a_function():
    solution = hjb.solve(classical())
    table = {"of": "ruin_probability", "at": {"x": X}}
    for report in ("ruin", table, lambda other: other.ruin_probability(X)):
        assert covers(solution.sensitivity(report, "c"), BY_PREMIUM)


def test_a_threshold_of_a_catalogue_model():
    problem = hjb.model("perpetual-put")
    r, sigma, strike = (problem.model_parameters[name] for name in ("r", "sigma", "strike"))
    found = hjb.solve(problem).sensitivity("exercise_at", "sigma")
    assert covers(found, -4 * strike * r * sigma / (2 * r + sigma**2) ** 2, 1e-3)


def test_a_horizon_and_one_regimes_value():
    """The integral of a payoff of 1, or of k once the chain has moved, which it does at rate 1."""
    problem = hjb.ControlProblem(
        sense="max",
        horizon=1,
        terminal=0,
        running="k",
        states={"x": hjb.State((0, 1), 0, 1, lower=hjb.Slope(0), upper=hjb.Slope(0))},
        regimes=hjb.Regimes(names=["calm", "storm"], generator=[[-1, 1], [0, 0]]),
        parameters={"k": {"calm": 1, "storm": 3}},
        solver={"tol": 1e-5},
        report={
            "by": {"of": "sensitivity", "report": "worth", "to": "k.storm"},
            "worth": {"of": "value", "at": {"x": 0.5}},
        },
    )
    assert covers(hjb.solve(problem).report()["by"], math.exp(-1), 1e-3)


def test_interest_of_0_is_differentiated_from_above():
    """Below 0 ruin is certain. Above, the slope at x = 0 is that of Segerdahl's formula."""
    solution = hjb.solve(classical(interest="r", parameters={"c": 1.25, "r": 0}))
    with pytest.warns(hjb.HJBWarning, match="from above only"):
        found = solution.sensitivity({"of": "ruin_probability", "at": {"x": 0}}, "r")
    assert covers(found, -0.8 / 0.25)


def test_a_bound_is_noted_and_a_kink_is_spanned():
    at_bound = hjb.solve(classical(premium="c + sqrt(1.25 - c)**4"))
    assert covers(at_bound.sensitivity("ruin", "c"), BY_PREMIUM)
    assert "from below only" in at_bound.notes[-1]
    with pytest.warns(hjb.HJBWarning, match="two values.*kink"):
        found = hjb.solve(classical(premium="min(c, 1.25)")).sensitivity("ruin", "c")
    assert all((np.abs(found.value - side) <= found.error).all() for side in (0, BY_PREMIUM))


def test_an_infinite_slope_is_refused():
    solution = hjb.solve(classical(premium="1.25 + sqrt(c - 1.25)"))
    with pytest.raises(hjb.SolveError, match="do not settle"):
        solution.sensitivity("ruin", "c")


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"report": "runi", "to": "c"}, "Did you mean 'ruin'"),
        ({"report": "by", "to": "c"}, "of itself"),
        ({"report": "ruin"}, "report.by.to is missing"),
        ({"report": "ruin", "to": "d"}, "report.by.to: 'd' is not a parameter"),
        ({"report": "ruin", "to": "claim"}, "claim.scale"),
        ({"report": "ruin", "to": "claim.law"}, "not a single number"),
    ],
)
def test_a_wrong_question_is_named(entry, words):
    with pytest.raises(hjb.InputError, match=words):
        hjb.solve(classical({"by": {"of": "sensitivity", **entry}}))


def test_a_sweep_has_a_column_for_each_number():
    problem = classical({"by": {"of": "sensitivity", "report": "ruin", "to": "c"}})
    table = hjb.sweep(problem, {"c": [1.25, 2]})
    assert covers(hjb.Estimate(table["by_1"], table["by_1_error"]), [-0.64, -0.25])
    assert table.attrs["at"]["by_2"] == "x = 10"


@pytest.mark.parametrize("thresholds", [[0.5], [40.0], []])
def test_a_stale_start_gives_the_same_answer(thresholds):
    problem = hjb.model("dividend-barrier")
    cold = hjb.solve(problem)
    start = copy.deepcopy(cold._start)
    start.thresholds[0], start.labels[0] = (
        np.array(thresholds),
        start.labels[0][: len(thresholds) + 1],
    )
    warm = solve_with(problem, dataclasses.replace(problem.settings, start=start))
    for ours, theirs in zip(warm.report().values(), cold.report().values(), strict=True):
        assert (np.abs(ours.value - theirs.value) <= ours.error + theirs.error).all()


def test_a_dense_sweep_starts_from_anchors_in_any_order(monkeypatch):
    coarse, plain = [], driver._coarse_policy
    monkeypatch.setattr(driver, "_coarse_policy", lambda layout: coarse.append(1) or plain(layout))
    problem, values = hjb.model("dividend-barrier"), np.linspace(0.95, 1.25, 12)
    table = hjb.sweep(problem, {"mu": values}, exact=True)
    assert len(coarse) == 2
    assert (table["barrier_true_error"] <= table["barrier_error"]).all()
    backward = hjb.sweep(problem, {"mu": values[::-1]})
    assert list(backward["barrier"])[::-1] == list(table["barrier"])


def test_a_fine_staircase_is_not_taken_for_a_line():
    count = {"law": "poisson", "mu": "n"}
    problem = hjb.LossProblem(size={"values": [1]}, count=count, parameters={"n": 1e6 + 0.37})
    found = hjb.solve(problem).sensitivity({"of": "var", "tail": 0.01}, to="n")
    assert abs(found.value) <= found.error < 1e-3


def test_a_loss_problem_takes_a_tightened_tolerance():
    size = {"mix": [{"law": "expon"}, {"law": "expon", "scale": 1e3}], "weights": ["1 - w", "w"]}
    solution = hjb.solve(hjb.LossProblem(size=size, parameters={"w": 0}))
    found = solution.sensitivity({"of": "std"}, to="w")
    assert abs(found.value - 999_000) <= found.error
