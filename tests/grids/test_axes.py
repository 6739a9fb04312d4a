"""Axes, interpolation and generator matrices."""

import findiff
import numpy as np
import pytest

import grids


def order_of(errors):
    return np.log2(errors[-2] / errors[-1])


def test_a_stretched_axis_is_finest_at_its_centre():
    x = grids.stretched(0, 100, 50, centre=2, width=1)
    assert (x[0], x[-1], len(x)) == (0, 100, 51)
    assert abs(x[np.diff(x).argmin()] - 2) < 0.2 and np.diff(x).max() > 50 * np.diff(x).min()


def test_an_axis_passes_through_its_points_with_the_wanted_spacing():
    x = grids.through([0, 0.37, 5], 0.1)
    assert 0.37 in x and 0.07 < np.diff(x).min() <= np.diff(x).max() < 0.13


def test_refinement_keeps_chosen_nodes():
    x = grids.stretched(0, 10, 20, 0, 1)
    fine = grids.refine(x, 4, keep=[7])
    assert len(fine) == 81 and fine[[0, 28, -1]].tolist() == x[[0, 7, -1]].tolist()


@pytest.mark.parametrize("nodes", [[1], [0, 0, 1], [0, np.nan], [[0, 1]]])
def test_what_is_no_axis(nodes):
    with pytest.raises(ValueError, match="axis"):
        grids.as_axis(nodes)


@pytest.mark.parametrize(("degree", "ceiling"), [(1, 1e-3), (3, 1e-6), (5, 1e-8)])
def test_interpolation_has_its_order_up_to_a_kink(degree, ceiling):
    points, errors = np.linspace(-1, 2, 2001), []
    for cells in (60, 120):
        x = grids.uniform(-1, 2, cells)
        found = grids.Interpolator(x, degree, [cells // 3])(np.exp(-np.abs(x)), points)
        errors.append(np.abs(found - np.exp(-np.abs(points))).max())
    assert abs(order_of(errors) - degree - 1) < 0.2 and errors[-1] < ceiling


def test_a_generator_is_monotone_whatever_the_drift():
    x = grids.stretched(-3, 3, 30, 0, 0.5)
    matrix = grids.generator_matrix(x, 40 * np.sin(3 * x), 0.1).toarray()
    assert (matrix - np.diag(np.diag(matrix)) >= 0).all()
    assert np.abs(matrix.sum(axis=1)).max() < 1e-10


def test_a_generator_has_findiffs_central_weights_on_an_uneven_axis():
    x = grids.stretched(0, 1, 20, 0, 0.3)
    matrix = grids.generator_matrix(x, 0.5, 2.0).toarray()
    for i in (1, 9, 19):
        offsets = list(x[i - 1 : i + 2] - x[i])
        first, second = (findiff.coefficients(k, offsets=offsets)["coefficients"] for k in (1, 2))
        assert matrix[i, i - 1 : i + 2] == pytest.approx(
            np.dot([0.5, 2.0], [first, second]), rel=1e-9
        )


def test_derivatives_are_of_fourth_order_in_any_units():
    errors = []
    for cells in (40, 80):
        x = grids.stretched(0, 2e9, cells, 0, 1e9)
        errors.append(np.abs(1e9 * grids.derivative(np.sin(x / 1e9), x) - np.cos(x / 1e9)).max())
    assert 3.6 < order_of(errors) < 4.4 and errors[-1] < 1e-6
