"""Named laws, in closed form or tabulated, against scipy.stats and quadrature."""

import math
import pickle
import subprocess
import sys
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from hjb import InputError
from hjb._laws import to_law

NAMED = [
    ("expon", {"scale": 3e6}),
    ("expon", {"loc": 1.0}),
    ("gamma", {"a": 0.4, "scale": 2.0}),
    ("erlang", {"a": 3, "loc": 0.5}),
    ("lognorm", {"s": 0.9, "scale": 1e-4}),
    ("lomax", {"c": 3.5, "scale": 6.0}),
    ("pareto", {"b": 4.0, "scale": 2.0}),
    ("weibull_min", {"c": 0.6}),
    ("uniform", {"loc": -1.0, "scale": 3.0}),
    ("norm", {"loc": 1.0, "scale": 2.0}),
    ("genpareto", {"c": 0.2}),
    ("burr12", {"c": 2.0, "d": 2.5}),
    ("invgamma", {"a": 4.5, "scale": 1e3}),
    ("triang", {"c": 0.3}),
    ("laplace", {}),
]


@pytest.mark.parametrize(("name", "given"), NAMED)
def test_agrees_with_scipy(name, given):
    law, theirs = to_law({"law": name, **given}), getattr(stats, name)(**given)
    p = np.array([1e-4, 0.2, 0.5, 0.9, 0.999])
    x = theirs.ppf(p)
    assert law.support == theirs.support()
    assert law.error == 0
    assert_allclose(law.pdf(x), theirs.pdf(x), rtol=1e-13)
    assert_allclose(law.cdf(x), p, rtol=1e-11)
    assert_allclose(law.sf(x), theirs.sf(x), rtol=1e-12)
    assert_allclose([law.quantile(p), law.isf(1 - p)], [x, x], rtol=1e-11, atol=1e-15)
    for order in (1, 2):
        r = x[3]
        edges = [*theirs.isf([0.1, 1e-2, 1e-4, 1e-7, 1e-11, 1e-16, 1e-23, 1e-32])]

        def integrand(y, k=order, r=r):
            return k * (y - r) ** (k - 1) * theirs.sf(y)

        excess = sum(integrate.fixed_quad(integrand, *ends, n=150)[0] for ends in pairwise(edges))
        assert_allclose(law.stop_loss(r, order), excess, rtol=1e-11)
    first, second = theirs.mean(), theirs.var() + theirs.mean() ** 2
    r = np.array([law.support[0] - 1 if law.support[0] > -np.inf else -3, *x])
    assert_allclose(law.limited_mean(r) + law.stop_loss(r), first, rtol=1e-11, atol=1e-14)
    rest = law.stop_loss(x, 2) + 2 * x * law.stop_loss(x)
    assert_allclose(law.limited_mean(x, 2) + rest, second, rtol=1e-12)
    assert_allclose(law.limited_mean(np.inf, 2), second, rtol=1e-13)
    assert stats.kstest(law.sample(np.random.default_rng(1), 4000), theirs.cdf).pvalue > 1e-3


def test_far_tails_keep_their_relative_accuracy():
    x = np.array([5.0, 50.0, 500.0])
    assert_allclose(to_law({"law": "gamma", "a": 2}).stop_loss(x), (2 + x) * np.exp(-x), rtol=3e-13)
    weibull = 2 * (1 + x) * np.exp(-x)
    assert_allclose(to_law({"law": "weibull_min", "c": 0.5}).stop_loss(x**2), weibull, rtol=3e-13)
    x = np.array([1e3, 1e12, 1e60])
    pareto = to_law({"law": "genpareto", "c": 0.8})
    assert_allclose(pareto.sf(x), (1 + 0.8 * x) ** -1.25, rtol=1e-12)
    assert_allclose(pareto.stop_loss(x), 5 * (1 + 0.8 * x) ** -0.25, rtol=1e-12)
    assert_allclose(to_law({"law": "lomax", "c": 3}).limited_mean(1e-12, 2), 1e-24, rtol=1e-11)


@pytest.mark.parametrize(
    ("spec", "index", "limit"),
    [
        (stats.pareto(1.5), 1.5, 0),  # scipy gives -3 for its second moment
        ({"law": "lomax", "c": 1}, 1, 0),
        ({"law": "genpareto", "c": 0.5}, 2, 0),
        ({"law": "fisk", "c": 3, "scale": 1e6}, 3, 0),
        ({"law": "lognorm", "s": 1}, math.inf, 0),
        ({"law": "gibrat"}, math.inf, 0),
        ({"law": "gengamma", "a": 2, "c": 0.9}, math.inf, 0),
        ({"law": "gengamma", "a": 2, "c": 0.999}, math.inf, 0),
        ({"law": "chi2", "df": 3}, math.inf, 0.5),
        ({"law": "invgauss", "mu": 0.5}, math.inf, 2),
        ({"law": "halfnorm"}, math.inf, math.inf),
        ({"law": "nbinom", "n": 2, "p": 0.5}, math.inf, math.log(2)),
    ],
)
def test_knows_what_is_infinite(spec, index, limit):
    law = to_law(spec)
    assert (law.tail_index, law.mgf_limit) == pytest.approx((index, limit))
    for order in (1, 2, 3):
        for value in (law.moment(order), law.stop_loss(1, order), law.limited_mean(np.inf, order)):
            assert math.isinf(value) == (order >= index)
        assert math.isfinite(law.limited_mean(10, order))
    assert law.mgf(limit + 1e-3) == math.inf
    assert 0 < law.mgf(-1e-7) < 1


@pytest.mark.parametrize("shape", [1e5, 1e7])
def test_the_lower_tail_of_a_large_gamma_shape(shape):
    x = np.rint(shape - math.sqrt(shape) * np.array([4.1, 4.6, 8]))
    with mpmath.workdps(40):
        truth = [float(1 - mpmath.gammainc(shape, y, mpmath.inf, regularized=True)) for y in x]
    law = to_law({"law": "gamma", "a": shape})
    assert_allclose(law.cdf(x), truth, rtol=1e-11)
    assert law.stop_loss(0) == pytest.approx(shape, rel=1e-14)


def test_numerical_mgf():
    s = np.array([-40, -1, 0.1, 0.499])
    assert_allclose(to_law({"law": "chi2", "df": 1}).mgf(s), (1 - 2 * s) ** -0.5, rtol=1e-11)
    half_normal = special.erfcx(-s / math.sqrt(2))
    assert_allclose(to_law({"law": "halfnorm"}).mgf(s), half_normal, rtol=1e-12)
    assert_allclose(
        to_law({"law": "lomax", "c": 2}).mgf(-1), 2 * math.e * special.expn(3, 1), 1e-13
    )


def test_poles_at_both_ends_are_within_the_stated_error():
    law, x = to_law(stats.beta(0.5, 0.3)), np.array([1e-9, 0.3, 0.9, 1 - 1e-6])
    assert np.abs(law.cdf(x) - special.betainc(0.5, 0.3, x)).max() <= law.error < 1e-7


def test_scipy_objects_of_every_style():
    weibull = stats.make_distribution(stats.weibull_min)(c=2.0) * 3
    objects = [
        (stats.gamma(2, 0, 3), 6),
        (stats.expon, 1),
        (stats.Normal(mu=1, sigma=2), 1),
        (weibull, 3 * math.gamma(1.5)),
        (stats.geom(0.25), 4),
        (stats.poisson(3, loc=1), 4),
        (stats.rv_discrete(values=([0.5, 2], [0.5, 0.5])), 1.25),
        (stats.rv_histogram(([1, 3], [0, 0.7, 1.4]), density=False), 0.875),
    ]
    for spec, mean in objects:
        law = pickle.loads(pickle.dumps(to_law(spec)))
        assert law.mean() == pytest.approx(mean, rel=1e-12)
        assert law.sample(np.random.default_rng(0), 4000).mean() == pytest.approx(mean, rel=0.12)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs scipy 1.16")
def test_new_style_discrete_law_has_steps():
    law = to_law(stats.Binomial(n=4, p=0.5))
    assert_allclose(law.cdf([1, 1.5, 2]), [5 / 16, 5 / 16, 11 / 16], rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "given"),
    [("poisson", {"mu": 300}), ("nbinom", {"n": 0.5, "p": 0.1}), ("binom", {"n": 9, "p": 0.8})],
)
def test_counts(name, given):
    law, theirs = to_law({"law": name, **given}), getattr(stats, name)(**given)
    values, weights = law.atoms
    assert_allclose(weights, theirs.pmf(values), rtol=1e-11)
    assert law.mgf(0.01) == pytest.approx(weights @ np.exp(0.01 * values), rel=1e-13)


def test_atoms_and_ties():
    law = to_law({"values": [3, 0, 1, 2, 4, 5, 6, 7, 8, 9]})
    assert law.quantile([0, 0.1, 0.1 + 0.2, 0.7, 0.71, 1]).tolist() == [0, 0, 2, 6, 7, 9]
    assert law.isf([0.1, 1 - 0.9, 0.3, 0.29]).tolist() == [8, 8, 6, 7]
    assert (law.cdf(2), law.sf(2), law.pdf(2)) == pytest.approx((0.3, 0.7, 0))
    r, x = np.array([-2, 0, 2.5, 9, 11]), np.arange(10)[:, None]
    for k in (1, 2, 3):
        assert_allclose(law.stop_loss(r, k), np.mean(np.maximum(x - r, 0) ** k, 0), rtol=1e-14)
        assert_allclose(law.limited_mean(r, k), np.mean(np.minimum(x, r) ** k, 0), rtol=1e-14)


def test_shapes_are_kept():
    law = to_law({"mix": [{"law": "lognorm", "s": 1}, [1.0, 2.0]]})
    for method in (law.pdf, law.sf, law.quantile, law.limited_mean, law.stop_loss, law.mgf):
        assert [np.shape(method(np.full(s, 0.5))) for s in ((), (0,), (2, 3))] == [(), (0,), (2, 3)]


def test_common_families_do_not_import_scipy_stats():
    code = (
        "import sys; from hjb._laws import to_law\n"
        "to_law({'compound': {'law': 'lomax', 'c': 3}, 'count': {'law': 'poisson', 'mu': 2}})\n"
        "assert not {'scipy.stats', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"law": "lognormal"}, r"law\.law.*'lognorm'"),
        ({"law": "lomax"}, r"law\.c is missing"),
        ({"law": "expon", "rate": 2}, r"law\.rate.*1/scale"),
        ({"law": "expon", "scale": 0}, r"law\.scale is 0"),
        ({"law": "beta", "a": -1, "b": 1}, "does not allow"),
        ({"law": "binom", "n": 2.5, "p": 0.5}, r"law\.n.*whole"),
        ({"law": "poisson", "mu": 1e16}, "too many values"),
        ({"values": []}, r"law\.values must be a list"),
        ({"values": [1, 2], "weights": [0.5, 0.4]}, "sum to 0.9"),
        ({"values": [1, 2], "weights": [1]}, "must have 2"),
        ({"value": [1]}, "Did you mean 'values'"),
        ({"mix": [{"law": "gamma"}]}, r"law\.mix\[0\]\.a is missing"),
        ({"law": "expon", "values": [1]}, "exactly one"),
        ({"initial": [1, 0], "generator": [[-1, 1], [1, -1]]}, "never ends"),
        ({"initial": [1, 0], "generator": [[-1, 2], [0, -1]]}, r"generator\[0\]"),
        ({"compound": {"law": "norm"}, "count": [1]}, "negative"),
        ({"compound": [1], "count": {"law": "expon"}}, r"law\.count"),
        ({"of": {"law": "norm"}, "map": "log(size)"}, r"law\.map is not a number"),
        ({"of": {"law": "lomax", "c": 2}, "map": "sin(size)"}, "too many"),
        (np.array([1, np.nan]), r"law\[1\] is nan"),
        (np.ones((2, 2)), "one list"),
        (stats.gamma, "give the law its parameters"),
        (stats.norm([0, 1]), "single numbers"),
        (2.0, "fixed amount"),
    ],
)
def test_bad_input(spec, message):
    with pytest.raises(InputError, match=message):
        to_law(spec)
