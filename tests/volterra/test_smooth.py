"""Smooth equations take a few panels of high degree, and nothing else passes for smooth."""

import mpmath
import numpy as np
import pytest
from scipy.special import erf

import hjb
from hjb._numerics.arrays import EPS
from hjb._numerics.polynomials import gauss_panel
from hjb._solvers.volterra import smooth
from hjb._solvers.volterra.equation import Equation


def solved(high, kernel, forcing=None, low=0, tol=1e-10, **keys):
    problem = hjb.VolterraProblem(domain=(low, high), kernel=kernel, forcing=forcing, **keys)
    return hjb.solve(problem, tol=tol)


def assert_covered(found, truth, tol):
    assert np.all(abs(found.value - truth) <= found.error + 4e-16 * abs(truth))
    assert np.all(found.error <= tol * abs(truth))


def bump(z, width):
    return np.exp(-((z / width) ** 2)) / (width * np.sqrt(np.pi))


SMOOTH = {
    "convolution": ((10, "exp(-lag)", "(sin(x) + cos(x) - exp(-x))/2"), {}, np.sin, 32),
    "many periods": ((50, "exp(-lag)", "(sin(x) + cos(x) - exp(-x))/2"), {}, np.sin, 256),
    "general": ((2, "cos(s)", 1), {}, lambda x: np.exp(np.sin(x)), 64),
    "away from 0": ((1001, 1, 1, 1000), {}, lambda x: np.exp(x - 1000), 32),
    "growth": ((40, 1, 1), {}, np.exp, 256),
    "derivative": ((9, "-1"), {"initial": 1}, np.cos, 32),
    "coefficient": ((4, 0), {"coefficient": "x", "initial": 1}, lambda x: np.exp(x**2 / 2), 64),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_equation_needs_no_march(name):
    arguments, keys, exact, nodes = SMOOTH[name]
    solution = solved(*arguments, **keys)
    low, high = solution.problem.domain
    x = low + (high - low) * np.array([0, 0.125, 0.25, 0.5, 0.875, 1])
    assert_covered(solution.value(x), exact(x), 1e-10)
    assert solution._smooth is not None
    assert solution.levels[-1].nodes <= nodes


def test_a_system_in_very_different_units_needs_no_march():
    solution = solved(30, [[0, 2.0**30], [-(2.0**-30), 0]], [0, 1])
    x = np.array([1.0, 15, 30])
    assert_covered(solution.value(x), np.stack([2**30 * np.sin(x), np.cos(x)], axis=1), 1e-10)
    assert solution._smooth is not None


@pytest.mark.parametrize("where", [0.1234, 0.5, 0.9371])
def test_a_narrow_spike_is_not_smooth(where):
    forcing = solved(1, 0, lambda x: bump(x - where, 1e-4), initial=1, tol=1e-3)
    assert_covered(forcing.value(1), 2, 1e-3)
    kernel = solved(1, lambda lag: bump(lag - 0.5 - where / 2, 1e-4), 1, tol=1e-3)
    assert_covered(kernel.value(1), 2, 1e-3)
    in_s = solved(1, lambda s: bump(s - where, 3e-3), 1, tol=1e-3)
    assert_covered(in_s.value(1), np.e, 1e-3)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x: 1 + bump(x - 0.4871, 1e-4),
        lambda x, s: 1 + bump(x - s - 0.31, 1e-4),
        lambda x, s: 1 + 1e20 * (x - s) * np.exp(-1e10 * (x - s)),
        lambda lag: 1 + 1e-9 * (lag > 0.5),
        lambda lag: 1 + lag**1.5,
        "1 + 1e9*(abs(lag - 0.3) < 1e-9)",
    ],
)
def test_a_kernel_with_any_fine_feature_is_left_to_the_march(kernel):
    problem = hjb.VolterraProblem(domain=(0, 1), kernel=kernel, forcing=1)
    assert smooth.solve(Equation(problem._terms), 1e-3, 0) is None


def test_a_thin_layer_that_vanishes_at_the_start_is_seen():
    solution = solved(1, "0.5e24*lag*exp(-1e12*lag)", 1, tol=1e-6)
    assert_covered(solution.value(1), 2, 1e-6)


def test_a_point_that_needs_more_is_handed_to_the_march():
    solution = solved(1, 0, "erf(x)")
    assert solution._smooth is not None
    assert_covered(solution.value([1e-9, 1]), erf([1e-9, 1]), 1e-10)
    assert len(solution.levels) > 1


def test_the_error_covers_a_renewal_equation_that_magnifies_rounding():
    x = np.array([1.0, 3, 4])
    found = solved(4, "(32 - 2**-10)*exp(-32*lag)", 1).value(x)
    assert_covered(found, 1 - (2**15 - 1) * np.expm1(-x / 2**10), 1e-10)


@pytest.mark.parametrize("order", [20, 32])
def test_gauss_weights_integrate_a_steep_function_to_rounding(order):
    rule = gauss_panel(order)
    with mpmath.workdps(30):
        total = mpmath.fdot(rule.weights, [mpmath.exp(-12 * mpmath.mpf(u)) for u in rule.nodes])
        assert abs(-12 * total / mpmath.expm1(-12) - 1) < 8 * EPS


def test_plot_draws_a_smooth_solution():
    x, y = solved(2, 1, 1).plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, np.exp(x), rtol=1e-10)
