"""The maximiser and the solver of slowly ending chains, apart from any grid."""

import numpy as np
import pytest

from grids import Operator, regenerative_solve
from hjb._expressions import parse
from hjb._solvers.control.maximise.branch import Box, maximise
from hjb._solvers.control.maximise.pieces import Pieces


@pytest.mark.parametrize(
    "text",
    [
        "sin(9*a*p) + cos(7*b + a) - a*b",
        "p*min(a, b) - abs(a + b - 1) - a**2",
        "where(a > b**2, p*a*b, 0.3) - (a - 0.5)**2",
    ],
)
def test_no_sample_beats_the_maximum_and_its_gap(text):
    rng, count = np.random.default_rng(0), 6
    tree, p = parse(text, "objective").tree, np.linspace(0.5, 2, count)
    box = Box(np.zeros((2, count)), np.ones((2, count)), np.ones((2, count)), {})
    peak = maximise(Pieces(tree, "ab"), {"p": p}, box, box.lo, np.full(count, 1e-9), True)
    best = tree.evaluate({"p": p, "a": peak.choice[0], "b": peak.choice[1]})
    a, b = rng.random((2, 40_000, 1))
    assert np.all(tree.evaluate({"p": p, "a": a, "b": b}) <= best + peak.gap + 1e-9)
    assert np.all(peak.gap < 1e-6)


def test_an_expected_time_of_1e47():
    """A walk steps up with chance 3/4, is reflected at the top, and ends below node 0."""
    size = 100
    up, down = np.append(np.full(size - 1, 0.75), 0), np.append(0, np.full(size - 1, 0.25))
    rows = Operator(0.25 * (np.arange(size) == 0), np.ones(size), {1: up, -1: down})
    with np.errstate(all="ignore"):
        time, error, endless = regenerative_solve(rows)
    assert not endless
    assert time[0] == pytest.approx(2 * (3.0**size - 1), rel=max(error, 1e-12))
