"""Each file here states a control problem that is easy to get wrong, and its true reports."""

import tomllib
from pathlib import Path

import pytest

import hjb
from benchmarks.audit._trial import Outcome, judge
from benchmarks.harness import Case

FILES = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * ("american-option" in path.stem))
    for path in sorted(Path(__file__).parent.glob("*.toml"))
]


@pytest.mark.filterwarnings("ignore::hjb.HJBWarning")
@pytest.mark.parametrize("path", FILES)
def test_it_is_solved_and_covered(path):
    keys = tomllib.loads(path.read_text(encoding="utf-8"))
    truth = keys.pop("truth")
    case = Case(path.stem, hjb.ControlProblem(**keys), doubt=truth.pop("doubt"), truth=truth)
    outcome = Outcome("control", 0)
    judge(case, hjb.solve(case.problem).report(), outcome)
    assert outcome.numbers and not outcome.faults
