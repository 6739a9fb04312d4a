"""Reads of a ruin solution at thousands of points, as a penalty makes them."""

import numpy as np
import pytest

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
