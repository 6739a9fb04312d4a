"""The shared polynomials, against closed forms and NumPy's own series."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Legendre
from numpy.testing import assert_allclose

from hjb._numerics import polynomials as p

T = np.linspace(0, 1, 12).reshape(3, 4)
SERIES = np.random.default_rng(0).normal(size=9)
F = Legendre(SERIES, domain=[0, 1])


@pytest.mark.parametrize("count", [2, 3, 8, 33])
@pytest.mark.parametrize(("rule", "lost"), [(p.gauss, 0), (p.lobatto, 2)])
def test_a_rule_is_exact_up_to_its_degree_and_no_further(rule, lost, count):
    nodes, weights = rule(count)
    degrees = np.arange(2 * count - lost)
    assert_allclose(weights @ nodes[:, None] ** degrees, 1 / (degrees + 1), rtol=1e-14)
    assert abs(p.legendre(nodes, len(degrees) + 1)[-1] @ weights) > 0.01


def test_the_families_and_their_transforms():
    assert_allclose(np.tensordot(SERIES, p.legendre(T, 9), 1), F(T), atol=1e-14)
    assert_allclose(p.legendre_vander(T, 9) @ SERIES, F(T), atol=1e-14)
    assert_allclose(p.signs(9) @ SERIES, F(0))
    series = F.convert(kind=Chebyshev, domain=[0, 1]).coef
    assert_allclose(p.legendre_to_chebyshev(9) @ SERIES, series, atol=1e-14)
    assert_allclose(np.tensordot(series, p.chebyshev(T, 9), 1), F(T), atol=1e-14)
    for nodes in p.chebyshev_points(9), p.chebyshev_points(9, ends=False):
        assert_allclose(p.to_chebyshev(nodes) @ F(nodes), series, atol=1e-14)
    assert_allclose(p.lobatto_to_legendre(9) @ F(p.lobatto(9).nodes), SERIES, atol=1e-14)
    for origin, u in (-1, T), (0, 2 * T - 1), (1, 1 - T):
        powers = p.chebyshev_to_powers(9, origin) @ series
        assert_allclose(np.polyval(powers[::-1], u), F(T), atol=1e-10)


def test_derivatives_and_integrals():
    assert_allclose((p.derivative(9) @ SERIES)[:-1], F.deriv().coef, atol=1e-13)
    assert_allclose(p.primitive(9) @ SERIES, F.integ(lbnd=0).coef, atol=1e-15)
    panel = p.gauss_panel(10)
    values = F(panel.nodes)
    assert_allclose(panel.derivative @ values, F.deriv()(panel.nodes), atol=1e-12)
    assert_allclose(panel.integral @ values, F.integ(lbnd=0)(panel.nodes), atol=1e-14)
    assert_allclose(panel.to_ends @ values, F(np.array([0, 1])), atol=1e-13)
    assert_allclose(panel.lagrange(T) @ values, F(T), atol=1e-13)


def test_moments():
    assert_allclose(F(p.gauss(12).nodes) @ p.projection(12, 9) * p.norms(9), SERIES, atol=1e-14)
    total, masses = np.zeros((2, 9)), T[::-1] + 1
    p.add_moments(total, np.array([0, 1, 1, 1]), T, masses)
    assert_allclose(total[1] @ SERIES, (masses * F(T))[:, 1:].sum())
    assert_allclose(total[0] @ p.from_moments(9) @ F(p.gauss(9).nodes), masses[:, 0] @ F(T[:, 0]))


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_interpolation_from_a_stencil_for_each_point(unit):
    nodes = np.array([[0.0, 1, 3, 4], [2, 2.5, 7, 9]])
    weights = p.lagrange(unit * nodes, unit * np.array([2.2, 7]))
    assert_allclose(weights[0] @ nodes[0] ** 3, 2.2**3)
    assert weights[1].tolist() == [0, 0, 1, 0]
    assert p.lagrange(np.zeros(1), np.array([0.0, 3.0])).tolist() == [[1], [1]]


def test_roughness_shows_a_step_outside_the_nodes():
    points = np.append(p.gauss(12).nodes, [0, 1])
    assert np.abs(F(points) @ p.roughness_test(12)).max() < 1e-13
    assert np.abs((F(points) + (points > 0.9999)) @ p.roughness_test(12)).max() > 0.05
