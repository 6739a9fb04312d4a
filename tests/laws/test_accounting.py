"""A law's mass, mean and tail are accounted for, wherever they lie."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hjb

EXPON = {"law": "expon"}
OPAQUE = np.vectorize(lambda x: 3 * x)
RARE_PART = {"mix": [EXPON, {"law": "uniform", "loc": 3e6 - 0.5}], "weights": [1 - 1e-7, 1e-7]}
#: An exponential law of mean 10, which is computed on lattices.
#: Exponential sizes under a name that has no formulas, so that their total needs lattices.
TOTAL = {"compound": {"law": "gengamma", "a": 1, "c": 1}, "count": {"law": "geom", "p": 0.1}}


def ruin(size, premium, x=0, rate=1):
    problem = hjb.RuinProblem(premium=premium, claims=[{"rate": rate, "size": size}])
    return hjb.solve(problem).ruin_probability(x)


def log_gamma(scale):
    return {"of": {"law": "gamma", "a": 2, "scale": scale}, "map": "exp(size)"}


class RarePeak(stats.rv_continuous):
    """An exponential law, with a weight of 1e-7 in a peak at 3e6 that only its cdf betrays."""

    def _pdf(self, x):
        return (1 - 1e-7) * np.exp(-x) + 1e-7 * stats.norm.pdf(x, 3e6, 10)

    def _sf(self, x):
        return (1 - 1e-7) * np.exp(-x) + 1e-7 * stats.norm.sf(x, 3e6, 10)

    def _cdf(self, x):
        return 1 - self._sf(x)


@pytest.mark.parametrize(
    ("size", "mean"),
    [
        ({"law": "burr12", "c": 10, "d": 0.11}, 0.11 * special.beta(0.01, 1.1)),
        (log_gamma(0.9), 100),
        (RarePeak(a=0)(), 1 - 1e-7 + 0.3),
        (
            stats.Mixture(
                [stats.Uniform(a=0, b=2), stats.Uniform(a=3e6, b=3e6 + 2)], weights=[1 - 1e-7, 1e-7]
            ),
            1.3,
        ),
        (stats.rv_histogram(([1e7 - 1, 0, 1], [0, 2, 3e6, 3e6 + 2]), density=False), 1.3),
        ({"law": "zipf", "a": 2.5, "loc": 0.1}, 0.1 + special.zeta(1.5) / special.zeta(2.5)),
        ({"law": "poisson_binom", "p": [0.1, 0.6, 0.7]}, 1.4),
        ({"law": "pearson3", "skew": 2, "loc": 1}, 1),
        ({"of": EXPON, "map": "1e3*(abs(size - 5) < 2**-10)"}, 2e3 / math.e**5 * math.sinh(2**-10)),
        ({"of": EXPON, "map": "ceil(size)"}, 1 / -math.expm1(-1)),
        (
            {"of": {"law": "lomax", "c": 2}, "map": "min(ceil(size), 1000)"},
            math.fsum(k**-2.0 for k in range(1, 1001)),
        ),
        ({"of": {"law": "lomax", "c": 2}, "map": "where(size < 2, ceil(size), size)"}, 19 / 12),
        ({"law": "mielke", "k": 50, "s": 1.05}, 50 / 1.05 * special.beta(51 / 1.05, 1 - 1 / 1.05)),
        ({"law": "betanbinom", "n": 5, "a": 1.2, "b": 2}, 50),
        ({"of": {"law": "chi2", "df": 1e-5}, "map": lambda size: OPAQUE(size)}, 3e-5),
        ({"of": RARE_PART, "map": lambda size: OPAQUE(size)}, 3 * (1 - 1e-7 + 0.3)),
    ],
    ids=[
        "overflowing density",
        "logarithmic factor",
        "rare peak",
        "rare part",
        "rare bin",
        "shifted power tail",
        "list parameter",
        "support too wide",
        "narrow map",
        "endless steps",
        "capped steps",
        "steps in one branch",
        "only the logarithm holds",
        "noisy probabilities",
        "quartiles that underflow",
        "rare part under a sampled map",
    ],
)
def test_ruin_from_zero_sees_the_whole_mean(size, mean):
    found = ruin(size, mean / 0.5)
    assert abs(found.value - 0.5) <= found.error + 1e-13 < 1e-6


@pytest.mark.parametrize("scale", [1, 1.05])
def test_an_infinite_mean_behind_a_logarithmic_factor_makes_ruin_certain(scale):
    assert hjb.to_law(log_gamma(scale)).mean() == math.inf
    with pytest.warns(hjb.HJBWarning, match="Ruin is certain"):
        assert ruin(log_gamma(scale), 1e6).value == 1


@pytest.mark.parametrize(
    ("inner", "function"),
    [
        ({"law": "lognorm", "s": 0.1}, "exp(size)"),
        ({"law": "weibull_min", "c": 0.9, "scale": 0.1}, "exp(size)"),
        (EXPON, "exp(1e-4*size**2)"),
        ({"law": "norm", "loc": 10}, "1/abs(size)"),
    ],
)
def test_a_mean_that_diverges_only_far_out_is_infinite(inner, function):
    law = hjb.to_law({"of": inner, "map": function})
    assert law.mean() == math.inf
    assert law.support[0] >= 0


def test_a_logarithmic_factor_decides_the_moment_at_the_index():
    class Borderline(stats.rv_continuous):
        def _logpdf(self, x):  # the slope of 1 - e / (x log(x)**2)
            return 1 + np.log(np.log(x) + 2) - 2 * np.log(x) - 3 * np.log(np.log(x))

        def _pdf(self, x):
            return np.exp(self._logpdf(x))

    assert hjb.to_law(Borderline(a=math.e)()).mean() == pytest.approx(2 * math.e, rel=1e-6)


@pytest.mark.parametrize(
    "spec",
    [
        {"law": "uniform", "loc": 1691455.948},
        {"law": "norm", "loc": -1e7},
        {"law": "gamma", "a": 2, "loc": 1e7},
        {"law": "lognorm", "s": 1e-7},
    ],
)
def test_a_narrow_law_far_from_zero_keeps_its_limited_mean(spec):
    law = hjb.to_law(spec)
    x = law.quantile([0.01, 0.3, 0.99])
    assert_allclose(law.limited_mean(x) + law.stop_loss(x), law.mean(), rtol=1e-14)


@pytest.mark.parametrize("function", [lambda x: x / (1 + x), np.log1p, lambda x: 1 / (1 + x)])
@pytest.mark.parametrize("scale", [1e-3, 0.03])
def test_a_sampled_map_agrees_with_the_same_map_traced(function, scale):
    inner = hjb.to_law({"law": "rayleigh", "scale": scale})
    traced = hjb.to_law({"of": inner, "map": lambda size: function(size)})
    sampled = hjb.to_law({"of": inner, "map": lambda size: function(np.array(size, dtype=float))})
    assert sampled.mean() == pytest.approx(traced.mean(), rel=1e-11)
    assert sampled.sf(traced.quantile(0.9)) == pytest.approx(0.1, rel=1e-9)


def test_only_rate_times_law_counts_in_a_high_layer():
    found = ruin({"of": EXPON, "map": "max(size - 20, 0)"}, 1.25, [1, 10], rate=math.exp(20))
    assert np.all(abs(found.value - 0.8 * np.exp(-0.2 * np.array([1, 10]))) <= found.error)


@pytest.mark.parametrize("width", [10, 1e4])
@pytest.mark.parametrize("attachment", [60, 150, 250, 400])
def test_a_high_layer_of_a_total_carries_the_totals_noise(attachment, width):
    layer = hjb.to_law({"of": TOTAL, "map": f"min(max(size - {attachment}, 0), {width})"})
    mean = 10 * math.exp(-attachment / 10) * -math.expm1(-width / 10)
    assert abs(layer.mean() - mean) <= layer.mean_error < 1e-9
    problem = hjb.RuinProblem(premium=2 * mean, claims=[{"rate": 1, "size": layer}])
    if attachment > 200:  # as rare as the noise
        with pytest.raises(hjb.SolveError):
            hjb.solve(problem, tol=1e-3).ruin_probability(0)
    else:
        found = hjb.solve(problem, tol=1e-3).ruin_probability(0)
        assert abs(found.value - 0.5) <= found.error


def test_a_thin_layer_just_below_the_join_of_two_lattices():
    total = {**TOTAL, "count": {"law": "geom", "p": 0.173}}
    mean = (math.exp(-19 * 0.173) - math.exp(-20 * 0.173)) / 0.173
    found = ruin({"of": total, "map": "min(max(size - 19, 0), 1)"}, 2 * mean)
    assert abs(found.value - 0.5) <= found.error < 1e-8


def test_a_years_total_in_a_high_layer_agrees_with_itself():
    claims = np.random.default_rng(3).pareto(1.4, 2000) + 1
    layer = {"of": claims, "map": "min(max(size - 50, 0), 50)"}
    total = hjb.to_law({"compound": layer, "count": {"law": "poisson", "mu": 197}})
    mean = 197 * np.clip(claims - 50, 0, 50).mean()
    assert_allclose([total.mean(), total.stop_loss(0), total.limited_mean(1e4)], mean, rtol=1e-9)
    assert total.cdf(0) == pytest.approx(math.exp(-197 * np.mean(claims > 50)), rel=1e-12)


@pytest.mark.parametrize(
    "spec",
    [
        {"law": "fisk", "c": 3.5, "scale": 2},
        {"of": {"law": "gamma", "a": 2}, "map": "min(size**2, 30)"},
        {"compound": {"law": "gamma", "a": 2}, "count": {"law": "poisson", "mu": 3}},
    ],
)
def test_threads_that_share_a_law_read_what_one_thread_reads(spec):
    def read(law, k):
        x = 0.5 + k
        return law.sf(x), law.stop_loss(x, 1 + k % 2), law.limited_mean(x, 1 + k % 3), law.pdf(x)

    alone, shared = hjb.to_law(spec), hjb.to_law(spec)
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda k: read(shared, k), range(18)))
    assert found == [read(alone, k) for k in range(18)]
