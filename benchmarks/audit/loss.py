"""Random loss problems, with answers from series, Panjer's recursion or a list of all outcomes."""

import math

import mpmath
import numpy as np
from scipy import optimize, special, stats

import hjb
from benchmarks.harness import Case


def draw(rng: np.random.Generator) -> Case:
    unit, tol = 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-8, -3)
    family = rng.choice([gamma_series, without_a_mean, layer, round_amounts, few_amounts])
    keys, figures, doubt = family(rng, unit)
    report = {f"{of}_{i}": {"of": of, **options} for i, (of, options, _) in enumerate(figures)}
    truth = {name: [value] for name, (_, _, value) in zip(report, figures, strict=True)}
    problem = hjb.LossProblem(**keys, solver={"tol": tol}, report=report)
    return Case(f"loss, {family.__name__.replace('_', ' ')}", problem, truth, doubt=doubt)


def counts(rng, mean):
    """Return a law of the count near this mean, as a table and as a frozen law."""
    kind = rng.integers(4)
    if kind == 0:
        n = max(10 ** rng.uniform(-0.5, 2), mean / 100)
        table = {"law": "nbinom", "n": n, "p": n / (n + mean)}
    elif kind == 1:
        n = math.ceil(mean / rng.uniform(0.2, 0.98))
        table = {"law": "binom", "n": n, "p": mean / n}
    else:
        table = {"law": "poisson", "mu": mean}
    return table, getattr(stats, table["law"])(**{k: v for k, v in table.items() if k != "law"})


def listed(count):
    """Return the positive counts that matter, and their probabilities."""
    mean, variance = count.stats()
    width = 14 * math.sqrt(variance) + 70 * max(variance / mean, 1)
    n = np.arange(max(math.floor(mean - width), 1), min(mean + width, count.support()[1] + 1))
    weights = count.pmf(n)
    return n, weights * (count.sf(0) / weights.sum())


def root(sf, tail):
    """Return the least x with sf(x) <= tail."""
    if sf(0.0) <= tail:
        return 0.0
    high = 1.0
    while sf(high) > tail:
        high *= 4
    while sf(high / 4) <= tail:
        high /= 4
    return optimize.brentq(lambda x: sf(x) - tail, high / 4, high, xtol=1e-300, rtol=1e-15)


def upper_gamma(a, x):
    """Return the regularised Q(a, x) for an array of shapes.

    More than 4.5 standard deviations below a large a, SciPy sums a series and stops it too soon.
    There this is Temme's uniform expansion, whose next term is below 1e-14.
    """
    q = special.gammaincc(a, x)
    far = (a > 1e5) & (x < a - 4 * np.sqrt(a)) & (x > a / 2)
    a, gap = a[far], x / a[far] - 1
    eta = -np.sqrt(2 * (gap - np.log1p(gap)))
    z = eta * np.sqrt(a)
    q[far] = special.ndtr(-z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi * a) * (1 / gap - 1 / eta)
    return q


def gamma_series(rng, unit):
    """From a thousandth of a claim to a million, and from a pole to claims of nearly one size."""
    shape = 10 ** rng.choice([rng.uniform(-1.3, 1), rng.uniform(1, 5)], p=[0.7, 0.3])
    table, count = counts(rng, 10 ** rng.uniform(-3, 6 - max(math.log10(shape), 0) / 2))
    n, weights = listed(count)

    def sf(x):
        return weights @ upper_gamma(shape * n, x)

    def excess(x):
        # E[(G - x)+] = (a - x) Q(a, x) + x f(x), which cancels little near the bulk.
        a = shape * n
        return weights @ (a * upper_gamma(a + 1, x) - x * upper_gamma(a, x))

    tail = count.sf(0) * 10 ** rng.uniform(-9, -0.5)
    x, deductible = root(sf, tail), root(sf, count.sf(0) * 10 ** rng.uniform(-3, -0.2))
    share, gross = rng.uniform(0.1, 1), count.mean() * shape
    ceded = share * max(x - deductible, 0)
    keys = {
        "size": {"law": "gamma", "a": shape, "scale": unit},
        "count": table,
        "reinsurance": {"share": share, "aggregate_deductible": deductible * unit},
    }
    figures = [
        ("var", {"tail": tail}, x * unit),
        ("tvar", {"tail": tail}, (x + excess(x) / tail) * unit),
        ("sf", {"at": {"x": x * unit}}, tail),
        ("std", {}, math.sqrt(gross + count.var() * shape**2) * unit),
        ("var", {"tail": tail, "part": "net"}, (x - ceded) * unit),
        ("mean", {"part": "ceded"}, share * excess(deductible) * unit),
    ]
    return keys, figures, 1e-11 + 1e-12 * math.sqrt(gross) + 1e-15 * count.mean()


def without_a_mean(rng, unit):
    """The sum of n draws of Levy's law is n**2 times one."""
    table, count = counts(rng, 10 ** rng.uniform(-2, 6))
    n, weights = listed(count)

    def sf(x):
        return weights @ special.erf(n / math.sqrt(2 * x)) if x else count.sf(0)

    tail = count.sf(0) * 10 ** rng.uniform(-8, -0.4)
    x = root(sf, tail)
    # E[min(S, x)] of one such law, of scale n**2.
    z = n / math.sqrt(2 * x)
    capped = (
        x * special.erf(z)
        + n * math.sqrt(2 * x / math.pi) * np.exp(-z * z)
        - n**2 * special.erfc(z)
    )
    keys = {
        "size": {"law": "levy", "scale": unit},
        "count": table,
        "reinsurance": {"aggregate_deductible": x * unit},
    }
    figures = [
        ("var", {"tail": tail}, x * unit),
        ("sf", {"at": {"x": 3 * x * unit}}, sf(3 * x)),
    ]
    if tail > 1e-4:
        figures.append(("mean", {"part": "net"}, weights @ capped * unit))
    return keys, figures, 1e-11


def layer(rng, unit):
    """Exponential claims reach a layer with an exponential excess, so its total is a series."""
    attachment, limit = rng.choice([0, rng.uniform(0, 12)]), 10 ** rng.uniform(-1, 0.7)
    hits = 10 ** rng.uniform(-5, 0.7)
    reinstatements, rate = int(rng.integers(4)), rng.choice([0, 0.5, 1])
    deductible = limit * rng.choice([0, 1, rng.uniform(0, 1.5)]) * (hits > 0.01)
    share, loading, top = rng.uniform(0.2, 1), rng.uniform(0, 1), (1 + reinstatements) * limit
    below = _capped_exponentials(hits, limit)

    def paid(start, width, power=1):
        """Return a moment of the layer's total between `start` and `start + width`."""
        with mpmath.workdps(50):
            start, width = mpmath.mpf(start), mpmath.mpf(width)
            if power == 1:
                return width - below(start + width, 1) + below(start, 1)
            return (
                width**2
                - 2 * width * below(start + width, 1)
                + below(start + width, 2)
                - below(start, 2)
            )

    def sf(y):
        with mpmath.workdps(50):
            return float(1 - below(mpmath.mpf(deductible) + y, 0)) if y < top else 0.0

    tail = min(sf(0.0), 0.4) * 10 ** rng.uniform(-3, -0.1)
    y, mean = min(root(sf, tail), top), paid(deductible, top)
    reinstated = paid(deductible, top - limit) / limit
    keys = {
        "size": {"law": "expon", "scale": unit},
        "count": {"law": "poisson", "mu": hits * math.exp(attachment)},
        "reinsurance": {
            "attachment": attachment * unit,
            "limit": limit * unit,
            "share": share,
            "loading": loading,
            "aggregate_deductible": deductible * unit,
            "reinstatements": reinstatements,
            "reinstatement_rate": rate,
        },
    }
    ceded, x = {"part": "ceded"}, rng.uniform(0, top)
    figures = [
        ("mean", ceded, mean),
        ("std", ceded, mpmath.sqrt(paid(deductible, top, 2) - mean**2)),
        ("var", {**ceded, "tail": tail}, y),
        ("tvar", {**ceded, "tail": tail}, y + paid(deductible + y, top - y) / tail),
        ("premium", {}, (1 + loading) * mean / (1 + rate * reinstated)),
    ]
    figures = [(of, options, float(value) * share * unit) for of, options, value in figures]
    return keys, [*figures, ("sf", {**ceded, "at": {"x": x * share * unit}}, sf(x))], 1e-11


def _capped_exponentials(mean, cap):
    """Return E[(x - S)+**order] for a Poisson number of min(X, cap), by its Laplace transform.

    With f = 1/(1 + s) and q = exp(-cap (1 + s)), a claim's transform is f + q (1 - f). The
    total's is exp(mean (f - 1)) times a series in q (1 - f), and f**m is a gamma law's.
    """
    terms = 40 + int(6 * mean)
    with mpmath.workdps(50):
        mean, cap = mpmath.mpf(mean), mpmath.mpf(cap)
        rows = [[mpmath.exp(-mean) * mean**m / math.factorial(m) for m in range(terms)]]
        for k in range(1, 8):
            last, factor = rows[-1], mean * mpmath.exp(-cap) / k
            rows.append([factor * (a - b) for a, b in zip(last, [0, *last], strict=False)])

    def below(x, order):
        total = 0
        for k, row in enumerate(rows):
            if (y := x - k * cap) < 0:
                break
            cdfs, term = [mpmath.mpf(1)], mpmath.exp(-y)
            for m in range(1, terms + 2):
                cdfs.append(cdfs[-1] - term)
                term *= y / m
            for m, weight in enumerate(row):
                powers = (cdfs[m], m * cdfs[m + 1], m * (m + 1) * cdfs[m + 2])
                total += weight * sum(
                    math.comb(order, j) * (-1) ** j * y ** (order - j) * powers[j]
                    for j in range(order + 1)
                )
        return total

    return below


def round_amounts(rng, unit):
    """Claims in whole units, under a layer in whole units, by Panjer's recursion."""
    unit = 10.0 ** round(math.log10(unit))
    claims = np.ceil(
        np.minimum(rng.lognormal(1.5, rng.uniform(0.3, 1.3), rng.integers(2, 400)), 150)
    )
    attachment = float(np.floor(np.quantile(claims, rng.uniform(0, 0.95))) - 1)
    limit, mean, contagion = (
        float(rng.integers(1, 60)),
        10 ** rng.uniform(-1, 2.3),
        rng.choice([0, 0.2]),
    )
    weights = np.bincount(np.clip(claims - attachment, 0, limit).astype(int)) / claims.size
    a, b = (
        contagion * mean / (1 + contagion * mean),
        (1 - contagion) * mean / (1 + contagion * mean),
    )
    hit, j = mean * (1 - weights[0]), np.arange(1, weights.size)
    chances = np.zeros(int(mean * (1 + 80 * contagion) * 2 * (j @ weights[1:]) + 60 * limit))
    chances[0] = (1 + contagion * hit) ** (-1 / contagion) if contagion else math.exp(-hit)
    for k in range(1, chances.size):
        terms = (a + b * j[:k] / k) * weights[1 : k + 1]
        chances[k] = terms @ chances[k - j[:k]] / (1 - a * weights[0])
    count = {"law": "nbinom", "n": 5, "p": 1 - a} if contagion else {"law": "poisson", "mu": mean}
    keys = {"size": claims * unit, "count": count}
    return _of_outcomes(rng, keys, np.arange(chances.size), chances, attachment, limit, unit)


def few_amounts(rng, unit):
    """Each of a few amounts comes a Poisson number of times, independently of the others."""
    amounts = np.sort(rng.lognormal(0, 1, rng.integers(2, 5)))
    mean = 10 ** rng.uniform(-2, 3.5 - 0.7 * amounts.size)
    attachment = amounts[0] * rng.uniform(0, 1)
    limit = (amounts[-1] - attachment) * rng.uniform(0.7, 1.5)
    totals, chances, each = np.zeros(1), np.ones(1), mean / amounts.size
    for amount in np.minimum(amounts - attachment, limit):
        n = np.arange(int(each + 12 * math.sqrt(each) + 20))
        totals = np.add.outer(totals, n * amount).ravel()
        chances = np.outer(chances, stats.poisson.pmf(n, each)).ravel()
        totals, chances = totals[chances > 1e-30], chances[chances > 1e-30]
    keys = {"size": amounts * unit, "count": {"law": "poisson", "mu": mean}}
    order = np.argsort(totals)
    return _of_outcomes(rng, keys, totals[order], chances[order], attachment, limit, unit)


def _of_outcomes(rng, keys, totals, chances, attachment, limit, unit):
    """Draw terms for the year, and read the ceded figures off all the totals of the layer."""
    mean = totals @ chances
    deductible = rng.choice([0, rng.uniform(0, 1.2) * mean])
    reinstatements = math.floor(rng.uniform(0.3, 3) * mean / limit) + int(rng.integers(3))
    paid = np.clip(totals - deductible, 0, (1 + reinstatements) * limit) * unit
    reinstated = np.minimum(paid, reinstatements * limit * unit) @ chances / (limit * unit)
    above = np.append(np.cumsum(chances[:0:-1])[::-1], 0.0)
    tail, x = 10 ** rng.uniform(-5, -0.5), paid.max() * rng.uniform(0, 0.7)
    var, ceded = paid[(above <= tail).argmax()], {"part": "ceded"}
    usual = paid[chances.argmax()]
    variance = (paid - usual) ** 2 @ chances - ((paid - usual) @ chances) ** 2
    keys["reinsurance"] = {
        "attachment": attachment * unit,
        "limit": limit * unit,
        "aggregate_deductible": deductible * unit,
        "reinstatements": reinstatements,
    }
    figures = [
        ("mean", ceded, paid @ chances),
        ("std", ceded, math.sqrt(variance)),
        ("var", {**ceded, "tail": tail}, var),
        ("tvar", {**ceded, "tail": tail}, var + np.maximum(paid - var, 0) @ chances / tail),
        ("sf", {**ceded, "at": {"x": x}}, chances[paid > x].sum()),
        ("premium", {}, paid @ chances / (1 + reinstated)),
    ]
    # The list itself ends at about 1e-30, and so do the solver's promises.
    scales = {"sf": 1e-15, "std": 1e-7 * unit}
    return keys, [f for f in figures if f[2] > scales.get(f[0], 1e-15 * unit)], 1e-11
