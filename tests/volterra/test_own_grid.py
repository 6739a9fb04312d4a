import numpy as np
import pytest
from scipy.special import erfcx

import hjb


def on_grid(nodes, **keys):
    problem = hjb.VolterraProblem(domain=(nodes[0], nodes[-1]), **keys)
    return hjb.solve(problem, grid={"x": nodes}).value(nodes)


@pytest.mark.parametrize(
    ("keys", "exact", "grading", "ceiling"),
    [
        ({"kernel": "-lag", "forcing": "x"}, np.sin, 1, 1e-5),
        ({"kernel": "x*s", "forcing": "x"}, lambda x: x * np.exp(x**3 / 3), 1, 2e-5),
        ({"kernel": -1, "initial": 1}, np.cos, 1, 2e-5),
        ({"kernel": "-1/sqrt(lag)", "forcing": 1}, lambda x: erfcx(np.sqrt(np.pi * x)), 2, 1e-4),
    ],
)
def test_second_order(keys, exact, grading, ceiling):
    grids = [np.linspace(0, 1, n + 1) ** grading for n in (50, 100)]
    coarse, fine = (abs(on_grid(x, **keys).value - exact(x)).max() for x in grids)
    assert 1.85 < np.log2(coarse / fine) < 2.15
    assert fine < ceiling


def test_it_is_the_plain_trapezoidal_solution_without_an_error_estimate():
    found = on_grid(np.linspace(0, 1, 5), kernel=1, forcing=1)
    np.testing.assert_allclose(found.value, (9 / 7) ** np.arange(5), rtol=1e-14)
    assert np.isinf(found.error).all()


@pytest.mark.parametrize("n", [2, 3, 40])
@pytest.mark.parametrize(
    "keys",
    [
        {"kernel": "-lag**-0.7 + (lag > 0.33)", "forcing": "cos(x)"},
        {"kernel": "exp(-lag)", "forcing": "x", "coefficient": -2, "initial": 1},
        {"kernel": [["lag", -1], ["log(lag)", 0]], "forcing": [1, "x"], "initial": [1, 2]},
    ],
)
def test_the_fft_route_agrees_with_substitution(keys, n):
    even = np.linspace(0, 2, n + 1)
    uneven = even + 1e-13 * (np.arange(n + 1) == 1)
    np.testing.assert_allclose(on_grid(even, **keys), on_grid(uneven, **keys), atol=1e-10)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"kernel": 1, "forcing": 1}, np.exp),
        ({"kernel": 1, "initial": 1}, np.cosh),
        ({"kernel": "-exp(-lag)", "forcing": "1.5*exp(x) - exp(-x)/2"}, np.exp),
    ],
)
def test_growth_does_not_swamp_the_early_values(keys, exact):
    x = np.linspace(0, 100, 2**15)
    np.testing.assert_allclose(on_grid(x, **keys), exact(x), rtol=2e-4)


@pytest.mark.parametrize("nodes", [[0, 0.5], [0, 0.6, 0.5, 1], "fine", [0, np.nan, 1]])
def test_a_bad_grid_is_refused(nodes):
    with pytest.raises(hjb.InputError, match=r"grid\.x"):
        hjb.solve(hjb.VolterraProblem(domain=(0, 1), kernel=1, forcing=1), grid={"x": nodes})
