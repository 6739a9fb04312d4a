import json

import numpy as np
import pytest

import hjb


@pytest.fixture(scope="module")
def solution():
    return hjb.solve(hjb.model("proportional-reinsurance"))


def test_against_the_catalogue_with_second_order_on_plain_grids(solution):
    comparison = hjb.compare(solution)
    assert comparison.against == "exact" and comparison.agrees
    assert comparison.mean_error <= comparison.max_error < 1e-6
    assert set(comparison.to_frame()["report"]) == {"ruin", "retention"}
    assert all(1.8 < step.order < 2.2 for step in comparison.convergence[-2:])
    assert 1e-9 < comparison.convergence[-1].max_error < 1e-3


@pytest.mark.parametrize(
    "exact",
    [
        "exp(-2.5*x/sigma) + 0.01*x",
        lambda x: np.exp(-2.5 * x) + 0.01 * x,
        {"value": "exp(-2.5*x) + x/100"},
    ],
)
def test_a_known_error_is_measured(solution, exact):
    comparison = hjb.compare(solution, exact, convergence=False)
    lo, hi = solution.window["x"]
    assert not comparison.agrees
    assert comparison.max_error == pytest.approx(hi / 100, abs=1e-6)
    assert comparison.mean_error == pytest.approx((lo + hi) / 200, abs=1e-6)
    assert "retention" in comparison.notes[0] and "201 of 201" in comparison.notes[1]


def test_agreement_at_the_reported_points_alone_is_a_disagreement(run, write, reinsurance):
    path = write(reinsurance)
    at = hjb.load(path).reports[0].at["x"]
    bump = "*".join(f"(x - {x})" for x in at)
    result = run("compare", path, "--exact", f"exp(-2.5*x) + {bump}/1000", "--json")
    answer = json.loads(result.stdout)
    assert set(answer["results"]["ruin"]["verdict"]) == {"agrees"}
    assert (result.exit_code, answer["verdict"], answer["agrees"]) == (1, "disagrees", False)


def test_an_infinite_error_leaves_it_undecided(solution):
    plain = hjb.solve(solution.problem, grid={"x": np.linspace(0, 12, 50)})
    comparison = hjb.compare(plain, -1000, convergence=False)
    assert comparison.verdict == "undecided" and not comparison.agrees
    assert set(comparison.to_frame()["verdict"]) == {"undecided"}
    assert str(comparison).endswith("Verdict: undecided.") and "undecided" in repr(comparison)


def test_a_missing_threshold_disagrees():
    solution = hjb.solve(hjb.model("technology-investment"))
    found = hjb.compare(solution, {"invest_at": [0.840930633626, "3*sigma1"]}, convergence=False)
    assert found.points[0].difference < 1e-5
    assert found.points[1].difference == np.inf and not found.agrees


def test_volterra():
    problem = hjb.VolterraProblem(domain=(0, 2), kernel="x - s", forcing=1)
    assert hjb.compare(problem, "cosh(x)").max_error < 4e-6
    assert not hjb.compare(problem, "exp(x)", convergence=False).agrees
    with pytest.raises(hjb.InputError, match="exact is missing"):
        hjb.compare(problem)


def test_ruin():
    problem = hjb.RuinProblem(premium=1.25, claims=[{"rate": 1, "size": {"law": "expon"}}])
    comparison = hjb.compare(problem, "0.8*exp(-0.2*x)")
    assert comparison.agrees and comparison.max_error < 1e-6


def test_retention():
    problem = hjb.model("profit-target-retention")
    assert hjb.compare(problem).agrees
    assert not hjb.compare(problem, 100).agrees


def test_without_a_formula_the_process_is_simulated(run, write, reinsurance):
    result = run("compare", write(reinsurance), "--paths", "2000", "--json", "--plot", "p.png")
    answer = json.loads(result.stdout)
    assert (result.exit_code, answer["against"], answer["agrees"]) == (0, "simulation", True)
    assert 0.005 < answer["results"]["ruin"]["reference_error"][0] < 0.1
    assert "share" in answer["notes"][0]


@pytest.mark.parametrize(("share", "code"), [("0.8", 0), ("0.7", 1)])
def test_the_exit_code_says_whether_they_agree(share, code, run, write, reinsurance):
    exact = ["--exact", "ruin=exp(-2.5*x)", "--exact", f"share={share}"]
    result = run("compare", write(reinsurance), *exact)
    assert result.exit_code == code
    assert "order" in result.stdout and ("NO" in result.stdout) == bool(code)


def test_a_simulation_in_which_no_path_was_paid_decides_nothing():
    problem = hjb.ControlProblem(
        sense="max",
        horizon=1,
        terminal="1e6*max(1e-6 - abs(x), 0)",
        states={"x": {"domain": (-np.inf, np.inf), "volatility": 1}},
        report={"v": {"of": "value", "at": {"x": 0}}},
        solver={"atol": 1e-3},
    )
    assert hjb.compare(problem, paths=200).verdict == "undecided"
