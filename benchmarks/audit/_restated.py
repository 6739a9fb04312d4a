"""Random laws, each with its mean in closed form, and other ways of stating the same law."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Known:
    """A law's statement, its mean, and the order from which its moments are infinite."""

    spec: object
    mean: float
    index: float = math.inf


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(math.log(low), math.log(high))))


def pick(rng, *options):
    return options[rng.integers(len(options))]


def opaque(function):
    """Return a function of one array that cannot be traced."""
    return lambda x: np.vectorize(function, otypes=[float])(x)


def simple(rng) -> Known:
    """A named law, of a mean near 1 unless its tail is very heavy."""
    index, shape = 1 + log_uniform(rng, 0.05, 5), log_uniform(rng, 0.3, 6)
    beta = special.beta
    return pick(
        rng,
        Known({"law": "expon"}, 1),
        Known({"law": "gamma", "a": shape}, shape),
        Known({"law": "weibull_min", "c": shape}, math.gamma(1 + 1 / shape)),
        Known({"law": "lognorm", "s": shape / 2.5}, math.exp(shape**2 / 12.5)),
        Known({"law": "lomax", "c": index}, 1 / (index - 1), index),
        Known({"law": "uniform", "loc": shape - 0.3}, shape + 0.2),
        Known({"law": "beta", "a": shape, "b": index}, shape / (shape + index)),
        Known({"law": "invgauss", "mu": shape}, shape),
        Known({"law": "invgamma", "a": index}, 1 / (index - 1), index),
        Known({"law": "genpareto", "c": 1 / index}, index / (index - 1), index),
        Known({"law": "fisk", "c": index}, beta(1 + 1 / index, 1 - 1 / index), index),
        Known({"law": "betaprime", "a": shape, "b": index}, shape / (index - 1), index),
        Known({"law": "pearson3", "skew": 2 / shape, "loc": shape}, shape),
        Known(
            {"law": "burr12", "c": (c := 5 * shape), "d": index / c},
            index / c * beta(index / c - 1 / c, 1 + 1 / c),
            index,
        ),
    )


def counts(rng) -> Known:
    shift, mean, a = pick(rng, 0, rng.uniform(0, 2)), log_uniform(rng, 0.2, 20), rng.uniform(3, 7)
    chances = rng.uniform(size=5).tolist()
    spec, mean, index = pick(
        rng,
        ({"law": "poisson", "mu": mean}, mean, math.inf),
        ({"law": "nbinom", "n": a, "p": a / (a + mean)}, mean, math.inf),
        ({"law": "geom", "p": 1 / (1 + mean)}, 1 + mean, math.inf),
        ({"law": "poisson_binom", "p": chances}, sum(chances), math.inf),
        ({"law": "zipf", "a": a}, special.zeta(a - 1) / special.zeta(a), a - 1),
        ({"law": "yulesimon", "alpha": a - 1}, (a - 1) / (a - 2), a - 1),
    )
    return Known({**spec, "loc": shift}, mean + shift, index)


def mapped(rng) -> Known:
    shape, scale = log_uniform(rng, 0.3, 5), rng.uniform(0.3, 0.98)
    low, width, index = log_uniform(rng, 0.1, 25), log_uniform(rng, 0.1, 30), rng.uniform(1.1, 4)
    expon, lomax = {"law": "expon"}, {"law": "lomax", "c": index}
    layer = pick(
        rng,
        f"min(max(size - {low!r}, 0), {width!r})",
        f"max(size - {low!r}, 0) - max(size - {low + width!r}, 0)",
        lambda size: np.clip(size - low, 0, width),
    )

    def excess(x):
        return (1 + x) ** (1 - index) / (index - 1)

    return pick(
        rng,
        Known({"of": expon, "map": layer}, -math.exp(-low) * math.expm1(-width)),
        Known({"of": lomax, "map": layer}, excess(low) - excess(low + width)),
        Known({"of": expon, "map": f"size*(size > {low!r})"}, (1 + low) * math.exp(-low)),
        Known({"of": expon, "map": f"ceil(size/{scale!r})"}, -1 / math.expm1(-scale)),
        Known({"of": {"law": "norm"}, "map": f"(size - {scale!r})**2"}, 1 + scale**2),
        Known({"of": {"law": "uniform"}, "map": f"size**-{scale!r}"}, 1 / (1 - scale), 1 / scale),
        Known(
            {"of": {"law": "gamma", "a": shape, "scale": scale}, "map": "exp(size)"},
            (1 - scale) ** -shape,
            1 / scale,
        ),
    )


def crowded(rng) -> Known:
    """Nearly all the mass is beside 0, or much of the mean is in a rare component."""
    tiny, far, bulk = log_uniform(rng, 1e-7, 1e-2), log_uniform(rng, 1e2, 1e7), simple(rng)
    rare = pick(rng, {"law": "expon", "scale": far}, {"law": "uniform", "loc": far - 0.5}, [far])
    mixture = {"mix": [bulk.spec, rare], "weights": [1 - tiny, tiny]}
    return pick(
        rng,
        Known({"law": "gamma", "a": tiny}, tiny),
        Known({"law": "chi2", "df": tiny}, tiny),
        Known(mixture, (1 - tiny) * bulk.mean + tiny * far, bulk.index),
    )


def histogram(rng) -> Known:
    edges = np.cumsum(10 ** rng.uniform(-3, 2, rng.integers(3, 40)))
    heights = rng.integers(0, 50, len(edges) - 1) + (np.arange(len(edges) - 1) == 1)
    mean = heights @ (edges[1:] + edges[:-1]) / 2 / heights.sum()
    return Known(stats.rv_histogram((heights, edges), density=False), mean)


def total(rng) -> Known:
    first, second, mean = pick(rng, simple, mapped)(rng), simple(rng), log_uniform(rng, 0.1, 30)
    count = pick(rng, {"law": "poisson", "mu": mean}, {"law": "nbinom", "n": mean, "p": 0.5})
    return pick(
        rng,
        Known({"compound": first.spec, "count": count}, mean * first.mean, first.index),
        Known({"sum": [second.spec, [0, mean]]}, second.mean + mean / 2, second.index),
        Known({"sum": [second.spec, {"law": "expon"}]}, second.mean + 1, second.index),
    )


def layer_of_total(rng) -> Known:
    """A geometric number of exponential losses has an exponential total."""
    mean, low, width = log_uniform(rng, 1.5, 30), rng.uniform(0, 9), log_uniform(rng, 0.1, 30)
    size = pick(rng, {"law": "expon"}, {"law": "gengamma", "a": 1, "c": 1})
    whole = {"compound": size, "count": {"law": "geom", "p": 1 / mean}}
    layer = f"min(max(size/{mean!r} - {low!r}, 0), {width!r})"
    return Known({"of": whole, "map": layer}, -math.exp(-low) * math.expm1(-width))


def any_law(rng) -> Known:
    kinds = simple, simple, counts, mapped, mapped, crowded, histogram, total, layer_of_total
    return pick(rng, *kinds)(rng)


def restated(rng, spec, unit):
    """Return the law of `unit` times a draw from `spec`, in some roundabout way."""
    cut, share = log_uniform(rng, 0.1, 10), rng.uniform(0.05, 0.95)
    ways = [
        {"of": spec, "map": f"{unit!r}*size"},
        {"of": spec, "map": lambda size: unit * size},
        {"of": spec, "map": lambda size: opaque(lambda x: unit * x)(size)},
        {"of": spec, "map": f"{unit!r}*(min(size, {cut!r}) + max(size - {cut!r}, 0))"},
        {"of": {"of": spec, "map": "sqrt(size)"}, "map": f"{unit!r}*size**2"},
        {"of": {"mix": [spec, spec], "weights": [share, 1 - share]}, "map": f"{unit!r}*size"},
        {"of": {"compound": spec, "count": [1]}, "map": f"{unit!r}*size"},
        {"sum": [{"of": spec, "map": f"{unit!r}*size"}, [0.0]]},
    ]
    family = getattr(stats, spec.get("law", ""), None) if isinstance(spec, dict) else None
    if isinstance(family, stats.rv_continuous):
        scaled = {**spec, "loc": unit * spec.get("loc", 0), "scale": unit * spec.get("scale", 1)}
        ways += [scaled, family(**{name: v for name, v in scaled.items() if name != "law"})]
    return pick(rng, *ways)
