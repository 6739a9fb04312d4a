"""Problems of the audit that are easy to refuse, or whose error is easy to understate."""

import pytest

from benchmarks.audit._trial import run

SEEDS = {
    "horizon": [10117, 10135],
    "states": [59, 10084],
}


@pytest.mark.parametrize(("family", "seed"), [(f, s) for f, own in SEEDS.items() for s in own])
def test_it_is_solved_and_covered(family, seed):
    outcome = run(family, seed, 600)
    assert outcome.numbers and not outcome.faults
