"""Each file here states a control problem that is easy to get wrong, and its true reports."""

import tomllib
from pathlib import Path

import pytest

import hjb
from benchmarks.audit._trial import Outcome, judge
from benchmarks.harness import Case


@pytest.mark.filterwarnings("ignore::hjb.HJBWarning")
@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.toml")), ids=lambda p: p.stem)
def test_it_is_solved_and_covered(path):
    keys = tomllib.loads(path.read_text(encoding="utf-8"))
    truth = keys.pop("truth")
    case = Case(path.stem, hjb.ControlProblem(**keys), doubt=truth.pop("doubt"), truth=truth)
    outcome = Outcome("control", 0)
    judge(case, hjb.solve(case.problem).report(), outcome)
    assert outcome.numbers and not outcome.faults
