"""Mixtures, sums, phase-type laws, maps and compounds against exact laws."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from hjb import InputError, SolveError
from hjb._laws import to_law

EXPON = {"law": "expon"}
LOMAX = {"law": "lomax", "c": 2.5, "scale": 3}


def poisson(mu):
    return {"law": "poisson", "mu": mu}


def disguised_gamma(shape, scale=1.0):
    """A gamma law that takes the general route."""
    return {"mix": [{"law": "gamma", "a": shape, "scale": scale}] * 2}


def test_phase_type():
    initial = np.array([0.5, 0.3, 0.2])
    generator = np.array([[-3, 1, 0.5], [0, -2, 1], [0.2, 0, -1]])
    law, x = to_law({"initial": initial, "generator": generator}), np.array([0, 0.1, 2, 30, 200])
    rows = initial @ linalg.expm(x[:, None, None] * generator)
    assert_allclose(law.sf(x), rows.sum(axis=1), rtol=1e-12)
    assert_allclose(law.pdf(x), -rows @ generator.sum(axis=1), rtol=1e-12)
    assert_allclose(law.stop_loss(x), rows @ np.linalg.solve(-generator, np.ones(3)), rtol=1e-12)
    assert law.mgf_limit == pytest.approx(-np.linalg.eigvals(generator).real.max())
    assert stats.kstest(law.sample(np.random.default_rng(0), 4000), law.cdf).pvalue > 1e-3


def test_phase_type_is_closed_under_sums_and_mixtures():
    law = to_law({"sum": [{"mix": [EXPON, {"law": "erlang", "a": 2, "scale": 2}]}, EXPON]})
    initial, generator = law.phase_type
    assert initial @ np.linalg.solve(-generator, np.ones(4)) == pytest.approx(3.5)
    assert law.mgf_limit == 0.5
    assert law.mgf(0.25) == pytest.approx((4 / 3 + 4) / 2 * 4 / 3)
    assert to_law({"sum": [EXPON, LOMAX]}).phase_type is None


def test_sum_of_densities():
    x = np.array([1e-4, 0.5, 3, 20, 70])
    law = to_law({"sum": [disguised_gamma(0.6), disguised_gamma(1.7)]})
    assert_allclose(law.sf(x), special.gammaincc(2.3, x), rtol=1e-12)
    assert_allclose(law.pdf(x), stats.gamma.pdf(x, 2.3), rtol=1e-8)
    uniforms = to_law({"sum": [{"law": "uniform"}] * 3})
    assert uniforms.breaks.tolist() == [0, 1, 2, 3]
    assert_allclose(uniforms.cdf([0.5, 1.5, 2.5]), [1 / 48, 0.5, 47 / 48], rtol=1e-14)
    x = np.array([-6, 0, 2, 30])
    both_ways = to_law({"sum": [{"law": "norm"}, EXPON]})
    assert_allclose(both_ways.pdf(x), stats.exponnorm.pdf(x, 1), rtol=1e-11)


def test_sum_of_heavy_tails():
    x = np.array([0.5, 10, 1e4, 1e12])
    law = to_law({"sum": [{"law": "lomax", "c": 1}] * 2})
    assert_allclose(law.sf(x), 2 / (2 + x) + 2 * np.log1p(x) / (2 + x) ** 2, rtol=1e-13)
    assert law.mean() == math.inf


def test_sum_with_atoms():
    assert_allclose(
        to_law({"sum": [[0.1, 0.3], [0.2, 0.0]]}).atoms, [[0.1, 0.3, 0.5], [0.25, 0.5, 0.25]]
    )
    capped = to_law({"sum": [{"of": EXPON, "map": "min(size, 1)"}] * 2})
    assert_allclose(capped.atoms, [[2], [math.exp(-2)]])
    assert_allclose(capped.sf([0.5, 1.5]), [1.5 * math.exp(-0.5), 1.5 * math.exp(-1.5)], rtol=1e-13)


@pytest.mark.parametrize("count", [20, 1000])
def test_sample_plus_density(count):
    losses, x = np.random.default_rng(0).lognormal(size=count), np.linspace(0, 60, 500)
    law = to_law({"sum": [losses, LOMAX]})
    exact = stats.lomax.sf(x[:, None] - losses, 2.5, scale=3).mean(axis=1)
    assert np.abs(law.sf(x) - exact).max() <= law.error + 1e-15 < 1e-5


@pytest.mark.parametrize("unit", [1e-6, 1.0, math.pi * 1e9])
@pytest.mark.parametrize("style", ["text", "function", "difference"])
def test_layer(unit, style):
    gross, low, width = to_law({**LOMAX, "scale": 3 * unit}), 1.3 * unit, math.e * unit
    layer = {
        "text": f"min(max(size - {low!r}, 0), {width!r})",
        "function": lambda size: np.clip(size - low, 0, width),
        "difference": f"max(size - {low!r}, 0) - max(size - {low + width!r}, 0)",
    }[style]
    law = to_law({"of": gross, "map": layer})
    assert_allclose(law.atoms, [[0, width], [gross.cdf(low), gross.sf(low + width)]], rtol=1e-11)
    assert_allclose(law.support, (0, width), rtol=1e-11)
    assert law.mean() == pytest.approx(gross.stop_loss(low) - gross.stop_loss(low + width), 1e-11)
    assert law.pdf(unit) == pytest.approx(gross.pdf(low + unit), rel=1e-12)
    assert law.mgf_limit == math.inf


@pytest.mark.parametrize(
    ("inner", "function", "same"),
    [
        ({"law": "norm"}, "size**2", {"law": "gamma", "a": 0.5, "scale": 2}),
        ({"law": "norm"}, "exp(size)", {"law": "lognorm", "s": 1}),
        ({"law": "norm"}, "abs(size)", {"law": "halfnorm"}),
        (EXPON, "exp(size/3)", {"law": "pareto", "b": 3}),
        (EXPON, "exp(-size)", {"law": "uniform"}),
        (EXPON, "sqrt(size)", {"law": "weibull_min", "c": 2}),
        (EXPON, "-log(size)", {"law": "gumbel_r"}),
        (LOMAX, "0.4*size", {**LOMAX, "scale": 1.2}),
    ],
)
def test_map_gives_known_law(inner, function, same):
    law, same = to_law({"of": inner, "map": function}), to_law(same)
    x = same.quantile([0.01, 0.5, 0.999])
    assert not law.atoms[0].size
    assert_allclose(law.support, same.support, atol=1e-14)
    assert_allclose([law.sf(x), law.pdf(x)], [same.sf(x), same.pdf(x)], rtol=1e-10)
    assert law.moment(2) == pytest.approx(same.moment(2), rel=1e-11)
    assert (law.tail_index, law.mgf_limit) == pytest.approx((same.tail_index, same.mgf_limit))


def test_franchise_has_an_atom_and_a_gap():
    law = to_law({"of": EXPON, "map": "where(size > 2.3, size, 0)"})
    assert_allclose(law.sf([0, 2, 3]), np.exp([-2.3, -2.3, -3]), rtol=1e-13)
    assert law.quantile(0.5) == 0
    assert law.mean() == pytest.approx(3.3 * math.exp(-2.3), rel=1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_compound_error_covers_the_true_one(seed):
    rng = np.random.default_rng(seed)
    shape, scale, mean = rng.uniform(0.5, 4), 10 ** rng.uniform(-3, 9), 10 ** rng.uniform(-1, 2.5)
    name, given = [
        ("poisson", {"mu": mean}),
        ("nbinom", {"n": 3, "p": 3 / (3 + mean)}),
        ("binom", {"n": 400, "p": mean / 400}),
    ][seed % 3]
    n = np.arange(1, 10_000)
    chances = getattr(stats, name).pmf(n, **given)
    n, chances = n[chances > 1e-25, None], chances[chances > 1e-25]
    z = shape * (mean + 1) * np.geomspace(1e-3, 6, 60)
    exact = chances @ special.gammaincc(n * shape, z)
    excess = chances @ (n * shape * special.gammaincc(n * shape + 1, z)) - z * exact
    for size in ({"law": "gamma", "a": shape, "scale": scale}, disguised_gamma(shape, scale)):
        law = to_law({"compound": size, "count": {"law": name, **given}})
        assert np.abs(law.sf(z * scale) - exact).max() <= law.error + 1e-13 < 1e-8
        assert_allclose(law.stop_loss(z * scale) / scale, excess, atol=1e-9 * mean * shape)
        assert law.mean() == pytest.approx(mean * shape * scale, rel=1e-13)


def test_compound_of_heavy_tails():
    # A sum of n Levy losses is n**2 times one.
    law, n = to_law({"compound": {"law": "levy"}, "count": poisson(4)}), np.arange(1, 60)
    x = np.geomspace(0.1, 1e25, 80)
    exact = stats.poisson.pmf(n, 4) @ special.erf(n[:, None] / np.sqrt(2 * x))
    assert np.abs(law.sf(x) - exact).max() <= law.error < 1e-9
    assert_allclose(law.sf(x), exact, rtol=1e-4)
    assert law.mean() == math.inf


def test_compound_of_capped_losses():
    capped = to_law({"of": {"law": "lognorm", "s": 1}, "map": "min(size, 1.7)"})
    law, twice = to_law({"compound": capped, "count": [0, 1, 2]}), to_law({"sum": [capped] * 2})
    x = np.linspace(0, 3.5, 351)
    assert np.abs(law.sf(x) - (capped.sf(x) + twice.sf(x)) / 3).max() <= law.error < 1e-9
    assert_allclose(law.atoms[0], [0, 1.7, 3.4])


@pytest.mark.parametrize("mean", [2, 300])
def test_compound_on_a_lattice_follows_panjer(mean):
    steps, chances = np.array([1, 2, 5, 11]), np.array([0.4, 0.3, 0.2, 0.1])
    law = to_law({"compound": {"values": steps * 0.1, "weights": chances}, "count": poisson(mean)})
    masses = np.zeros(3000)
    masses[0] = math.exp(-mean)
    for k in range(1, 2980):
        masses[k] = mean / k * (steps * chances) @ masses[k - steps]
    assert_allclose(law.cdf(np.arange(3000) * 0.1 + 0.05), np.cumsum(masses), atol=1e-12)
    assert law.atoms[1].sum() == pytest.approx(1)


def test_compound_of_a_sample():
    losses, x = np.random.default_rng(3).lognormal(size=1500), np.linspace(0, 40, 2000)
    law = to_law(
        {
            "compound": losses,
            "count": [1, 2, 3],
        }
    )
    ordered, pairs = np.sort(losses), np.sort(np.add.outer(losses, losses).ravel())
    x = x[::20]
    three = np.mean([pairs.searchsorted(x - v, "right") for v in losses], axis=0) / pairs.size
    exact = ordered.searchsorted(x, "right") / 1500 + pairs.searchsorted(x, "right") / pairs.size
    assert np.abs(law.cdf(x) - (exact + three) / 3).max() <= law.error < 1e-4


def test_compound_moments_transform_and_sample():
    count = {"law": "nbinom", "n": 2, "p": 0.25}
    law = pickle.loads(pickle.dumps(to_law({"compound": EXPON, "count": count})))
    assert (law.mean(), law.moment(2)) == pytest.approx((6, 6 + 24 + 36))
    assert law.mgf_limit == pytest.approx(0.25)
    assert law.mgf(0.1) == pytest.approx((0.25 / (1 - 0.75 / 0.9)) ** 2)
    totals = law.sample(np.random.default_rng(0), 20_000)
    assert_allclose(np.mean(totals[:, None] <= [0, 3, 9], axis=0), law.cdf([0, 3, 9]), atol=0.012)


def test_power_tail_keeps_its_mean():
    size, count = {"law": "lomax", "c": 1.2}, poisson(12)
    law, r = to_law({"compound": size, "count": count}), np.array([0, 50, 1e4])
    assert_allclose(law.limited_mean(r) + law.stop_loss(r), 60, rtol=1e-10)


def test_sum_of_two_totals():
    def total(mean, size):
        return {"compound": size, "count": poisson(mean)}

    size, x = disguised_gamma(2), np.linspace(0, 60, 200)
    law = to_law({"sum": [total(2, size), total(3, size)]})
    exact = to_law(total(5, {"law": "gamma", "a": 2}))
    assert np.abs(law.sf(x) - exact.sf(x)).max() <= law.error < 1e-8


def test_transform_with_a_pole_inside_the_range():
    poles = {"sum": [{"law": "gamma", "a": 0.5}, [0, 1]]}
    law = to_law({"of": poles, "map": "2*size"})
    assert law.mgf(-0.5) == pytest.approx((1 + math.exp(-1)) / 2 / math.sqrt(2), rel=1e-7)


@pytest.mark.parametrize("mean", [0.5, 10])
def test_error_in_the_tail_of_a_compound_sample(mean):
    steps = np.rint(2000 * (1 + np.random.default_rng(1).pareto(2.5, 800))).astype(int)
    # The jitter hides from the law the lattice on which its exact masses are found here.
    losses = steps + np.random.default_rng(2).uniform(0, 1e-4, steps.size)
    law = to_law({"compound": losses, "count": poisson(mean)})
    masses = np.fft.irfft(
        np.exp(mean * (np.fft.rfft(np.bincount(steps, minlength=2**20) / 800) - 1))
    )
    x = np.arange(0, 400_000, 7)
    error = law.error_above(x + 0.5)
    assert (np.abs(law.sf(x + 0.5) - np.cumsum(masses[::-1])[::-1][x + 1]) <= error).all()
    assert law.error_above(law.isf(1e-4)) < law.error / 10


def test_countless_steps_are_listed_while_they_have_probability():
    for steps in ("ceil(size)", "min(ceil(size), 40)"):
        assert to_law({"of": EXPON, "map": steps}).mean() == pytest.approx(-1 / np.expm1(-1), 1e-14)
    with pytest.raises(InputError, match="cap it"):
        to_law({"of": LOMAX, "map": "ceil(size)"})


def logser_mgf(p, s):
    return math.log(-math.expm1(s + math.log(p))) / math.log1p(-p)


@pytest.mark.parametrize("p", [0.01, 0.5, 0.99, 0.9999])
@pytest.mark.parametrize("share", [0.5, 0.99, 0.9999])
def test_a_geometric_tail_with_a_power_factor(p, share):
    law, limit = to_law({"law": "logser", "p": p}), -math.log(p)
    assert law.mgf_limit == pytest.approx(limit, rel=1e-12)
    assert law.mgf(share * limit) == pytest.approx(logser_mgf(p, share * limit), rel=1e-10)


def test_laws_made_from_a_geometric_tail_with_a_power_factor():
    logser, s = {"law": "logser", "p": 0.5}, 0.693
    whole = logser_mgf(0.5, s)
    assert to_law({"of": logser, "map": "3*size"}).mgf(s / 3) == pytest.approx(whole, rel=1e-10)
    assert to_law({**logser, "loc": 2}).mgf(s) == pytest.approx(whole * math.exp(2 * s), rel=1e-10)
    total = to_law({"compound": EXPON, "count": logser})
    assert total.mgf(-math.expm1(-s)) == pytest.approx(whole, rel=1e-10)
    doubled = to_law({"of": {"law": "nbinom", "n": 2.5, "p": 0.5}, "map": "2*size"})
    assert doubled.mgf(0.34) == pytest.approx((2 - math.exp(0.68)) ** -2.5, rel=1e-6)


@pytest.mark.parametrize(
    ("spec", "x", "chance"),
    [
        ({"compound": [0.1], "count": poisson(3)}, 0.3, stats.poisson.cdf(3, 3)),
        ({"compound": [0.1], "count": [3, 7]}, 0.3, 0.5),
        ({"sum": [[0.1, 0.7], [0.2, 0.1]]}, 0.3, 0.5),
        ({"sum": [[0.1, 0.7], [0.2]]}, 0.3, 0.5),
        ({"sum": [[1000.1, 2000], [-1000]]}, 0.1, 0.5),
        ({"of": [1, 3, 5, 7], "map": "0.1*size"}, 0.3, 0.5),
        ({"of": [1000.1, 2000], "map": "max(size - 1000, 0)"}, 0.1, 0.5),
        ({"of": [1000.1, 2000], "map": lambda size: size - 1000}, 0.1, 0.5),
        ({"of": poisson(3), "map": "0.1*size"}, 0.3, stats.poisson.cdf(3, 3)),
        ({"of": {"law": "expon", "scale": 1e3}, "map": "max(min(size, 1000.1) - 1000, 0)"}, 0.1, 1),
        ({"of": EXPON, "map": "0.1*ceil(size)"}, 0.3, -math.expm1(-3)),
        ({**poisson(3), "loc": 0.14}, 1.14, stats.poisson.cdf(1, 3)),
    ],
)
def test_a_decimal_atom_counts_at_its_decimal(spec, x, chance):
    law = to_law(spec)
    assert_allclose([law.cdf(x), law.sf(x)], [chance, 1 - chance], atol=1e-14)
    assert law.cdf(x - 1e-9) < chance - 0.01


@pytest.mark.parametrize("mean", [3, 300])
def test_a_compound_in_tenths_is_the_one_in_units(mean):
    tenths, units = (
        to_law({"compound": np.array([1, 3, 7]) / k, "count": poisson(mean)}) for k in (10, 1)
    )
    x = np.arange(6 * mean)
    assert_allclose(tenths.cdf(x / 10), units.cdf(x), atol=1e-12)


@pytest.mark.parametrize("cap", [1e100, 1e120, 1e140, 1e160, 1e250, 1e300])
def test_a_second_moment_where_the_density_underflows(cap):
    law = to_law({"of": {"law": "lomax", "c": 1.5}, "map": f"min(size, {cap})"})
    assert_allclose([law.mean(), law.moment(2)], [2, 4 * math.sqrt(cap)], rtol=1e-10)


def test_a_moment_beyond_floating_point_is_refused():
    law = to_law({"of": {"law": "lomax", "c": 1.5}, "map": "min(size, 1e250)"})
    with pytest.raises(SolveError, match="too large for floating point"):
        law.moment(3)


def test_a_curved_map_of_a_heavy_compound_owns_the_error_of_its_mean():
    total = {"compound": {"law": "lomax", "c": 1.25}, "count": {"law": "poisson", "mu": 5}}
    law = to_law({"of": total, "map": "sqrt(size)**2"})
    assert abs(law.mean() - 20) <= law.mean_error < 1e-3
