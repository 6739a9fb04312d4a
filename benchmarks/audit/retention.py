"""Random retention problems, with answers from closed forms or from trying every atom."""

import math
from fractions import Fraction

import numpy as np
from scipy import optimize, special, stats

import hjb
from benchmarks.harness import Case

REPORT = {name: {"of": name} for name in ("retention", "objective")}


def draw(rng: np.random.Generator) -> Case:
    unit, tol = 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-9, -3)
    family = rng.choice([joint, joint, atoms, target, compound], p=[0.25, 0.25, 0.2, 0.25, 0.05])
    while (drawn := family(rng, unit)) is None:
        pass
    keys, retention, objective = drawn
    problem = hjb.RetentionProblem(**keys, solver={"tol": tol}, report=REPORT)
    truth = {"retention": [retention], "objective": [objective]}
    return Case(f"retention, {family.__name__}", problem, truth, doubt=2e-13)


def continuous(rng, unit):
    """Return a law, a distortion's power, isf, sf, and the integral of sf**power above x."""
    power = rng.choice([1.0, rng.uniform(0.4, 1)])
    kind = rng.integers(3)
    if kind == 0:
        c = (1 + 10 ** rng.uniform(-1.5, 0.7)) / power
        return (
            {"law": "lomax", "c": c, "scale": unit},
            power,
            lambda s: unit * math.expm1(-math.log(s) / c),
            lambda x: (1 + x / unit) ** -c,
            lambda x, p: unit / (c * p - 1) * (1 + x / unit) ** (1 - c * p),
        )
    if kind == 1:
        k = rng.choice([1.0, rng.uniform(0.4, 3)])
        return (
            {"law": "weibull_min", "c": k, "scale": unit},
            power,
            lambda s: unit * (-math.log(s)) ** (1 / k),
            lambda x: math.exp(-((x / unit) ** k)),
            lambda x, p: (
                unit
                * p ** (-1 / k)
                * special.gamma(1 + 1 / k)
                * special.gammaincc(1 / k, p * (x / unit) ** k)
            ),
        )
    return (
        {"law": "uniform", "scale": unit},
        power,
        lambda s: unit * (1 - s),
        lambda x: max(1 - x / unit, 0),
        lambda x, p: unit * max(1 - x / unit, 0) ** (p + 1) / (p + 1),
    )


def criterion(weight, tails, averaged):
    parties = {
        party: {"measure": "tvar" if mean else "var", "tail": float(tail)}
        for party, tail, mean in zip(("insurer", "reinsurer"), tails, averaged, strict=True)
    }
    return {"type": "joint-risk", "weight": float(weight), **parties}


def joint(rng, unit):
    law, power, isf, _, above = continuous(rng, unit)
    w = rng.choice([rng.uniform(), rng.uniform(0.5, 1), 1.0, 0.5 + 10 ** rng.uniform(-4, -1)])
    loading = 10 ** rng.uniform(-4, 0.5)
    (a, b), averaged = 10 ** rng.uniform(-6, -0.31, 2), rng.random(2) < 0.5

    def h(d):
        kept = min(d, isf(a)) + averaged[0] * (above(isf(a), 1) - above(max(d, isf(a)), 1)) / a
        ceded = max(isf(b) - d, 0) + averaged[1] * above(max(d, isf(b)), 1) / b
        return w * kept + (1 - w) * ceded + (2 * w - 1) * (1 + loading) * above(d, power)

    def slope(s):
        kept, ceded = (min(s / t, 1) if m else s > t for t, m in zip((a, b), averaged, strict=True))
        return w * kept - (1 - w) * ceded - (2 * w - 1) * (1 + loading) * s**power

    levels = np.geomspace(1, 1e-200, 3000)
    levels = np.unique([*levels, a, b, a * (1 + 1e-15), b * (1 + 1e-15)])[::-1]
    signs = np.array([slope(s) for s in levels]) >= 0
    turns = [
        optimize.brentq(slope, levels[i + 1], levels[i], xtol=1e-300, rtol=1e-15)
        for i in np.flatnonzero(signs[1:] & ~signs[:-1])
    ]
    end = unit if law["law"] == "uniform" else math.inf
    candidates = [0.0, *map(isf, turns), *([] if signs[-1] else [end])]
    share = rng.random() < 0.1
    if share:
        candidates = [0.0, math.inf]
    best = min(candidates, key=h)
    keys = {
        "loss": law,
        "treaty": "quota-share" if share else "stop-loss",
        "premium": {"loading": loading, "distortion": {"power": power}},
        "criterion": criterion(w, (a, b), averaged),
    }
    return keys, min(best, 1.0) if share else best, h(best)


def atoms(rng, unit):
    """Round weights, tails and loadings make exact ties, which exact arithmetic settles."""
    n = int(rng.choice([1, 2, 5, 10, 20, 40]))
    sample = sorted(map(int, rng.integers(0, 60, n)))
    w, loading = Fraction(int(rng.integers(0, 11)), 10), Fraction(int(rng.integers(0, 21)), 20)
    tails, averaged = [Fraction(int(k), 40) for k in rng.integers(1, 21, 2)], rng.random(2) < 0.5
    k = int(rng.choice([1, 1, 2, 3]))

    def risk(losses, tail, mean):
        q = losses[n - 1 - math.floor(tail * n)]
        return q + (Fraction(sum(max(x - q, 0) for x in losses), n) / tail if mean else 0)

    def h(d):
        ceded = [max(x - d, 0) for x in sample]
        steps = zip([0, *ceded], ceded, strict=False)
        price = sum((hi - lo) * (1 - Fraction(i, n) ** k) for i, (lo, hi) in enumerate(steps))
        kept = risk([min(x, d) for x in sample], tails[0], averaged[0])
        paid = (2 * w - 1) * (1 + loading) * price
        return w * kept + (1 - w) * risk(ceded, tails[1], averaged[1]) + paid

    best = min([0, *sample], key=h)
    keys = {
        "loss": {"values": [x * unit for x in sample]},
        "treaty": "excess-of-loss",
        "premium": {
            "loading": float(loading),
            "distortion": "s" if k == 1 else f"1 - (1 - s)**{k}",
        },
        "criterion": criterion(w, tails, averaged),
    }
    return (keys, best * unit, float(h(best)) * unit) if h(best) else None


def target(rng, unit):
    law, power, isf, sf, above = continuous(rng, unit)
    loading, confidence = 10 ** rng.uniform(-3, 0), 1 - 10 ** rng.uniform(-4, -0.5)
    q, whole = isf(1 - confidence), (1 + loading) * above(0, power)
    least = (whole - q) * rng.uniform(0.02, 1.3)
    kind = rng.integers(3)
    if least >= 0:
        return None

    def room(r):
        return whole - (1 + loading) * above(r, power) - least

    if kind == 2:
        peak = isf((2 + 2 * loading) ** (-1 / power))
        if 2 * room(peak) - peak < 1.01 * q:
            return None
        far = 2 * room(math.inf)
        best = optimize.brentq(lambda r: 2 * room(r) - r - q, peak, far, xtol=1e-300, rtol=1e-15)
        probability = confidence
    elif whole - q >= least:
        best, probability = math.inf if kind else 1.0, 1 - sf(whole - least)
    elif kind == 0:
        best, probability = least / (whole - q), confidence
    else:
        best, probability = optimize.brentq(lambda r: room(r) - r, 0, q, xtol=1e-300, rtol=1e-15), 1
    keys = {
        "loss": law,
        "treaty": "excess-of-loss" if kind else "quota-share",
        "premium": {"loading": loading, "distortion": f"s**{float(power)!r}"},
        "criterion": {
            "type": "profit-target",
            "target": least,
            "confidence": confidence,
            "bound": bool(kind == 2),
        },
    }
    return keys, best, probability


def compound(rng, unit):
    """A Poisson total of gamma claims is a mixture of gamma laws."""
    count, shape, loading = 10 ** rng.uniform(0.3, 2), rng.uniform(0.7, 3), rng.uniform(0.2, 0.8)
    n = np.arange(1, 600)
    weights, tail = stats.poisson.pmf(n, count), 10 ** rng.uniform(-3, -1.5)

    def sf(x):
        return weights @ special.gammaincc(shape * n, x)

    if sf(0) < 1.01 / (1 + loading):
        return None
    d, q = (
        optimize.brentq(lambda x, s=s: sf(x) - s, 0, 2000, xtol=1e-300, rtol=1e-15)
        for s in (1 / (1 + loading), tail)
    )
    risk = d + (1 + loading) * (
        weights @ (shape * n * special.gammaincc(shape * n + 1, d)) - d * sf(d)
    )
    size = {"law": "gamma", "a": shape, "scale": unit}
    keys = {
        "loss": {"compound": size, "count": {"law": "poisson", "mu": count}},
        "treaty": "stop-loss",
        "premium": {"loading": loading},
        "criterion": criterion(1, (tail, tail), (False, False)),
    }
    return keys, (d if risk < q else math.inf) * unit, min(risk, q) * unit
