"""Simulated penalties with a pole, whose mean lies where no path comes."""

import math

import numpy as np
import pytest

import hjb

PROBLEM = hjb.RuinProblem(premium=2, claims=[{"rate": 1, "size": {"law": "expon"}}])


def simulated(penalty):
    report = {"a": {"of": "gerber_shiu", "at": {"x": 0}, "penalty": penalty}}
    return hjb.simulate(PROBLEM, report=report, paths=2000, seed=1).report()["a"]


# From 0, the surplus before ruin and the deficit each have the density exp(-y) / 2.
@pytest.mark.parametrize(
    ("penalty", "truth"),
    [
        ("deficit**-0.9", math.gamma(0.1) / 2),
        ("before**-0.95", math.gamma(0.05) / 2),
        ("(deficit > 1)*abs(deficit - 1)**-0.9", math.gamma(0.1) / 2 / math.e),
        (lambda deficit: np.asarray(deficit) ** -0.9, math.gamma(0.1) / 2),
    ],
)
def test_the_error_covers_a_pole(penalty, truth):
    found = simulated(penalty)
    assert abs(found.value - truth) <= found.error < np.inf


def test_a_pole_that_cannot_be_integrated_has_no_finite_error():
    with pytest.warns(hjb.HJBWarning, match="no finite error"):
        assert simulated("1/deficit").error == np.inf
