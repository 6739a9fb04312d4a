"""Over random parameters, units, tolerances and methods, the stated error covers the true one."""

import numpy as np
import pytest

import hjb
from benchmarks.audit import control
from benchmarks.audit._trial import Outcome, judge

pytestmark = pytest.mark.filterwarnings("ignore::hjb.HJBWarning")


def assert_holds(case, **options):
    outcome = Outcome("control", 0)
    judge(case, hjb.solve(case.problem, **options).report(), outcome)
    assert outcome.numbers >= 3 and not outcome.faults


@pytest.mark.parametrize("method", [None, "policy-iteration", "penalty"])
@pytest.mark.parametrize("seed", range(12))
def test_the_investment_problem(seed, method):
    assert_holds(control.draw(np.random.default_rng(seed), "investment"), method=method)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", control.FAMILIES)
def test_every_family(family, seed):
    assert_holds(control.draw(np.random.default_rng(seed), family))
