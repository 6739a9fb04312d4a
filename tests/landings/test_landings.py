"""The quadrature over a jump's size, against closed forms and adaptive integration."""

import numpy as np
import pytest
from scipy import integrate, stats

import hjb
from hjb._solvers.control.equation.landings import landing_rule

X = np.array([0, 1e-6, 0.01, 0.5, 1, 3, 8, 20, 50])


def jump(size, to="x - size"):
    problem = hjb.ControlProblem(
        sense="min",
        states={"x": hjb.State((0, np.inf), drift=1, lower=hjb.Value(1))},
        controls={"r": (0, 10)},
        jumps=[hjb.Jump(rate=1, size=size, to={"x": to})],
    )
    return problem.process.jumps[0]


def expectation(event, payoff, points, x=X, r=1.0, breaks=(0.0,)):
    values = {"x": x, "r": r, "regime": 0}
    landing, weights = landing_rule(event, values, {"x": breaks}, points)
    assert weights.min() >= 0
    assert weights.shape[1] <= 20 * points
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-14)
    return (payoff(landing["x"]) * weights).sum(axis=1)


def light(y):
    return np.where(y < 0, 1, 0.6 * np.exp(-0.3 * np.abs(y)))


def heavy(y):
    return np.where(y < 0, 1, 0.6 / (1 + np.abs(y) / 3) ** 2)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize(("points", "rtol"), [(6, 1e-6), (12, 1e-10)])
def test_relative_accuracy_deep_in_a_ruin_tail(unit, points, rtol):
    def payoff(y):
        return np.where(y < 0, (y / unit) ** 2, np.exp(-0.9 * np.abs(y / unit)))

    found = expectation(jump({"law": "expon", "scale": unit}), payoff, points, X * unit)
    exact = np.exp(-X) * (2 + 10 * np.expm1(0.1 * X))
    np.testing.assert_allclose(found, exact, rtol=rtol)


@pytest.mark.parametrize(
    ("law", "payoff", "reach"),
    [
        (stats.gamma(0.5), light, 1),
        (stats.gamma(100, scale=0.01), light, 1),
        (stats.weibull_min(0.5), heavy, 10),
        (stats.lomax(1.5), heavy, 20),
        (stats.lognorm(1), heavy, 5),
        (stats.uniform(1, 2), light, 1),
        (stats.norm(), light, 1),
        (stats.t(4), heavy, 1),
    ],
)
def test_laws_against_adaptive_integration(law, payoff, reach):
    def exact(x):
        lo, hi = law.support()
        edges = np.unique(np.clip([lo, hi, x, *law.ppf([1e-9, 1e-3, 0.5, 0.999])], lo, hi))
        parts = integrate.tanhsinh(
            lambda s: payoff(x - s) * law.pdf(s), edges[:-1], edges[1:], rtol=1e-13, minlevel=4
        )
        return parts.integral.sum()

    x, event = X * reach, jump(law)
    with np.errstate(all="ignore"):
        truth = [exact(point) for point in x]
    np.testing.assert_allclose(expectation(event, payoff, 6, x), truth, rtol=1e-6)
    np.testing.assert_allclose(expectation(event, payoff, 12, x), truth, rtol=1e-10)


def test_a_retention_kinks_the_map_differently_in_each_row():
    r = np.array([1, 2, 0.005, 0.5, 3, 0, 7, 10, 4])
    found = expectation(jump({"law": "expon"}, "x - min(size, r)"), light, 12, r=r)
    kept = np.minimum(r, X)
    inside = 0.6 * np.exp(-0.3 * X) * -np.expm1(-0.7 * kept) / 0.7
    np.testing.assert_allclose(found, inside + np.exp(-kept) * light(X - r), rtol=1e-11)


def test_a_curved_map_is_split_at_two_breaks():
    x = np.array([20.0, 90, 100, 400])
    event = jump({"law": "norm", "loc": -0.2, "scale": 0.45}, "x*exp(size)")
    found = expectation(event, lambda y: (y > 80) & (y < 120), 8, x, breaks=(80, 120))
    law = stats.norm(-0.2, 0.45)
    np.testing.assert_allclose(found, law.cdf(np.log(120 / x)) - law.cdf(np.log(80 / x)), rtol=1e-8)


def test_few_atoms_are_exact_and_many_converge():
    few = expectation(jump({"values": [0.5, 3], "weights": [0.25, 0.75]}), light, 4)
    np.testing.assert_allclose(few, 0.25 * light(X - 0.5) + 0.75 * light(X - 3), rtol=1e-14)
    claims = np.round(np.random.default_rng(1).lognormal(size=3000), 3)
    event, exact = jump(claims), light(X[:, None] - claims).mean(axis=1)
    np.testing.assert_allclose(expectation(event, light, 6), exact, rtol=2e-6)
    np.testing.assert_allclose(expectation(event, light, 24), exact, rtol=5e-9)


def test_a_law_with_an_atom_and_a_density():
    event = jump({"of": {"law": "expon"}, "map": "min(size, 2)"})
    direct = expectation(jump({"law": "expon"}, "x - min(size, r)"), light, 12, r=2.0)
    np.testing.assert_allclose(expectation(event, light, 12), direct, rtol=1e-9)
