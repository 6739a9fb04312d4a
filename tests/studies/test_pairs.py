"""Features where they meet. The audit tries every pair, and this tries a seeded share."""

import numpy as np
import pytest

import hjb
from benchmarks.audit import _trial, pairs
from benchmarks.audit._features import statement

#: These are slow to solve or to simulate, and are left to the audit.
SLOW = {"two states", "three states", "whole numbers", "a choice of noise", "a levy density"}
SLOW |= {"an impulse", "a singular control", "a controlled jump"}
QUICK = [k for k, pair in enumerate(pairs.PAIRS) if SLOW.isdisjoint(pair)]


@pytest.mark.parametrize("k", np.random.default_rng(0).choice(QUICK, 10, replace=False).tolist())
def test_a_pair_is_refused_by_name_or_agrees_with_its_checks(k):
    outcome = _trial.run("pairs", k, 120)
    assert not outcome.faults
    assert outcome.declined or outcome.numbers


def test_a_choice_that_switches_beyond_the_window_counts_in_the_long_run():
    solution = pairs.solved(statement(["a choice of noise", "a long run mean"], pull=1.2))
    (switch,) = solution.switches("b").value
    # The stationary density is exp(integral of 2 drift / variance) / variance.
    x = np.linspace(-4, 4, 80001)
    noise = np.where(x < switch, 1, 0.5)
    density = np.exp(np.cumsum(2 * (-1.2 * x - 1 + noise) / noise**2) * 1e-4) / noise**2
    found = solution.report()["long_run"]
    assert abs(found - np.average(x**2, weights=density)) <= found.error + 1e-4


def test_an_impulse_of_no_size_does_not_trap_a_semilinear_equation():
    keys = statement(["an impulse", "the value in a coefficient"], pull=1.34)
    assert hjb.compare(pairs.solved(keys), paths=500, convergence=False).agrees


def test_impulses_that_cost_less_than_they_add_to_the_payoff_of_stopping_have_no_value():
    keys = statement(["an impulse"]) | {"stop": "0.2 + x/4"}
    with pytest.raises(hjb.SolveError, match="finite"):
        pairs.solved(keys)
