"""Reads of a ruin solution at thousands of points, as a penalty makes them."""

import numpy as np
import pytest
from scipy import stats

import hjb


def solved(size, **settings):
    return hjb.solve(hjb.RuinProblem(loading=1, claims=[{"rate": 1, "size": size}]), **settings)


def test_a_penalty_that_reads_a_solution():
    first = solved({"law": "expon"}, tol=1e-8)
    found = solved({"law": "expon"}).gerber_shiu(
        0, penalty=lambda deficit: first.ruin_probability(deficit)
    )
    assert abs(found.value - 1 / 6) <= found.error < 1e-7
    assert len(first.levels) < 40


@pytest.mark.parametrize("size", [{"law": "lognorm", "s": 1}, {"law": "uniform"}, [1, 2.3]])
def test_interpolated_values_agree_with_solved_ones(size):
    x = np.linspace(0, 12, 3001)
    many, few = solved(size).ruin_probability(x), solved(size, tol=1e-9).ruin_probability(x[::143])
    assert np.all(abs(many.value[::143] - few.value) <= many.error[::143] + few.error)
    assert np.all(many.error <= 1e-6 * many.value)


@pytest.mark.slow
def test_a_penalty_that_reads_a_heavy_tail():
    first = solved({"law": "lognorm", "s": 1}, tol=1e-8)
    found = solved({"law": "lognorm", "s": 1}).gerber_shiu(
        0, penalty=lambda deficit: first.ruin_probability(deficit)
    )
    # From 0 the deficit has the density sf(y) / premium. This is Gauss's rule in log y.
    nodes, weights = np.polynomial.legendre.leggauss(120)
    y = np.exp(15 * nodes - 8)
    chances = solved({"law": "lognorm", "s": 1}, tol=1e-8, atol=1e-12).ruin_probability(y).value
    truth = 15 * weights @ (y * stats.lognorm.sf(y, 1) * chances) / (2 * np.exp(0.5))
    assert abs(found.value - truth) <= found.error + 1e-9 < 1e-7
