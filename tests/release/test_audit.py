"""The audit and the benchmarks notice what they are there to notice."""

import numpy as np
import pytest

import hjb
from benchmarks.audit import _trial
from benchmarks.audit.__main__ import MODULES, plan, targets
from benchmarks.harness import Case
from benchmarks.peers.contests import Run, fastest


@pytest.mark.parametrize(
    ("of", "truth", "value", "error", "faults"),
    [
        ("value", [2], [2 + 1e-7], 2e-7, set()),
        ("value", [2], [2 + 1e-7], 5e-8, {"uncovered"}),
        ("value", [2], [2 + 1e-5], 2e-5, {"outside"}),
        ("value", [2], [np.nan], 1, {"outside", "uncovered"}),
        ("value", [2], [np.inf], np.inf, {"outside", "uncovered"}),
        ("value", [np.inf, 0], [np.inf, 1e-20], [0, 1e-19], set()),
        ("thresholds", [2], [2.01], 0.02, set()),
        ("thresholds", [2], [2.01], 0.001, {"outside", "uncovered"}),
        ("thresholds", [2], [2, 3], 0.1, {"outside", "uncovered"}),
    ],
)
def test_verdicts(of, truth, value, error, faults):
    report = {"answer": {"of": of, "at": {"x": 1} if of == "value" else {}}}
    problem = hjb.model("dividend-barrier").replace(report=report, solver={"tol": 1e-6})
    outcome = _trial.Outcome("control", 0)
    case = Case("any", problem, {"answer": truth})
    _trial.judge(case, {"answer": hjb.Estimate(value, error)}, outcome)
    assert outcome.faults.keys() == faults
    assert all(targets([outcome]).values()) == (not faults)


def test_a_case_out_of_time_is_a_refusal():
    assert _trial.run("states", 0, limit=1e-3).faults == {"refused": "no answer in 0.001 s"}


def test_a_full_audit_has_enough_cases_of_every_module():
    cases = plan([], None, 0)
    assert len(set(cases)) >= 2000
    assert {module for module, _ in cases} == set(MODULES)


@pytest.mark.parametrize("module", [module for module in MODULES if module != "pairs"])
def test_a_seed_repeats_its_case(module):
    first, again = _trial.draw(module, 1), _trial.draw(module, 1)
    assert first.truth.keys() == {r.name for r in first.problem.studies or first.problem.reports}
    np.testing.assert_equal(dict(first.truth), dict(again.truth))


def test_a_lucky_coarse_setting_does_not_win_a_contest():
    errors = [1e-9, 1e-3, 1e-7, 1e-8]
    runs = [Run("peer", "grid", i, str(i), 2.0**i, error, None) for i, error in enumerate(errors)]
    assert fastest(runs, 1e-6) is runs[2]
    assert fastest(runs[:2], 1e-6) is None
