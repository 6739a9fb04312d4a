import numpy as np
import pytest
from scipy.linalg import solve_triangular, toeplitz

from grids._convolution import convolution_weights, series_inverse, series_product, series_solve


@pytest.mark.parametrize("n", [1, 2, 7, 256, 257, 1001])
def test_solve_agrees_with_a_dense_triangular_solve(n):
    rng = np.random.default_rng(n)
    column = np.r_[2.0, rng.normal(size=n - 1) / n]
    right = rng.normal(size=n)
    dense = solve_triangular(toeplitz(column, np.zeros(n)), right, lower=True)
    np.testing.assert_allclose(series_solve(column, right), dense, atol=1e-14)


def test_matrix_series_times_its_inverse_is_the_identity():
    series = np.random.default_rng(0).normal(size=(300, 3, 3)) / 300
    series[0] += np.eye(3)
    identity = np.zeros_like(series)
    identity[0] = np.eye(3)
    np.testing.assert_allclose(series_product(series, series_inverse(series)), identity, atol=1e-14)


def test_tilting_keeps_relative_accuracy_in_a_decaying_solution():
    right = np.zeros(2000)
    right[0] = 1
    solved = series_solve([1, -0.9], right, tilt=-np.log(0.9))
    np.testing.assert_allclose(solved, 0.9 ** np.arange(2000), rtol=1e-10)


def test_weights_integrate_a_line_against_a_singular_kernel_exactly():
    h, j = 0.1, np.arange(20)
    x = h * j
    mass = 2 * (np.sqrt(x + h) - np.sqrt(x))
    moment = 2 / 3 * ((x + h) ** 1.5 - x**1.5) / h - j * mass
    weights, excess = convolution_weights(mass, moment)
    y = 1 + x
    exact = 2 * np.sqrt(x) + 4 / 3 * x**1.5
    np.testing.assert_allclose(series_product(weights, y) - excess * y[0], exact, atol=1e-13)


def test_a_singular_first_term_is_refused():
    with pytest.raises(ValueError, match="singular"):
        series_inverse([0.0, 1.0])
