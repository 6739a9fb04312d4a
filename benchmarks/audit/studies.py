"""Random sensitivities, optima and calibrations of problems with closed forms.

The true derivatives and roots are those of the closed forms, in 40 digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np

import hjb
from benchmarks.harness import Case


class Known(NamedTuple):
    """A problem's class and keys, and each report as a function of its parameters."""

    kind: Any
    keys: dict[str, Any]
    formulas: dict[str, Callable[..., Any]]


def draw(rng: np.random.Generator) -> Case:
    unit, tol = 10 ** rng.uniform(-3, 6), 10 ** rng.uniform(-8, -4)
    families = [smooth, awkward, best_share, best_barrier, under_a_limit, two_shares, recovered]
    family = rng.choice(families, p=[0.45, 0.2, 0.07, 0.07, 0.08, 0.03, 0.1])
    with mp.workdps(40):
        name, known, asked, truth = family(rng, unit)
        truth = {key: np.array(numbers, dtype=float, ndmin=1) for key, numbers in truth.items()}
    keys = {"solver": {"tol": tol}, **known.keys, "report": known.keys["report"] | asked}
    return Case(f"studies, {name}", known.kind(**keys), truth, doubt=1e-12)


def ruin(rng, unit):
    x = unit * rng.uniform(0, 30)
    given = {"mean": unit, "lam": rng.uniform(0.3, 3), "delta": 10 ** rng.uniform(-3, 0)}
    given["c"] = given["lam"] * unit * (1 + 10 ** rng.uniform(-1.7, 0.3))

    def transform(mean, lam, c, delta):
        half = (c / mean - lam - delta) / (2 * c)
        rate = half + mp.sqrt(half**2 + delta / (c * mean))
        return (1 - mean * rate) * mp.exp(-rate * x)

    keys = {
        "premium": "c",
        "claims": [{"rate": "lam", "size": {"law": "expon", "scale": "mean"}}],
        "parameters": given,
        "report": {"f": {"of": "gerber_shiu", "discount": "delta", "at": {"x": x}}},
    }
    return Known(hjb.RuinProblem, keys, {"f": transform})


def _roots(mu, sigma, delta):
    spread = mp.sqrt(mu**2 + 2 * delta * sigma**2)
    return (spread - mu) / sigma**2, (-spread - mu) / sigma**2


def _barrier(mu, sigma, delta):
    r, s = _roots(mu, sigma, delta)
    return 2 * mp.log(-s / r) / (r - s)


def _dividends(x, b, mu, sigma, delta):
    (r, s), y = _roots(mu, sigma, delta), min(x, b)
    return x - y + (mp.exp(r * y) - mp.exp(s * y)) / (r * mp.exp(r * b) - s * mp.exp(s * b))


def _surplus(rng, unit):
    mu, sigma = unit * rng.uniform([0.2, 0.5], [2, 3])
    return {"mu": mu, "sigma": sigma, "delta": rng.uniform(0.02, 0.3)}


def dividends(rng, unit):
    given = _surplus(rng, unit)
    # In part right beside the barrier, where the second derivative in the parameter has a kink.
    x = float(_barrier(**given)) * rng.choice([rng.uniform(0.05, 1.3), 1 + rng.normal() / 1000])
    keys = {
        "sense": "max",
        "discount": "delta",
        "states": {"x": hjb.State((0, np.inf), "mu", "sigma", lower=hjb.Value(0))},
        "singular": [hjb.Singular(direction={"x": -1}, payoff=1)],
        "parameters": given,
        "report": {"f": {"of": "value", "at": {"x": x}}, "b": {"of": "thresholds"}},
    }
    formulas = {"f": lambda **p: _dividends(x, _barrier(**p), **p), "b": _barrier}
    return Known(hjb.ControlProblem, keys, formulas)


def put(rng, unit):
    given = {"r": rng.uniform(0.01, 0.1), "sigma": rng.uniform(0.1, 0.6), "K": unit}

    def exercise(r, sigma, K):
        return K * 2 * r / (2 * r + sigma**2)

    def price(r, sigma, K):
        b = exercise(r, sigma, K)
        return K - x if x <= b else (K - b) * (x / b) ** (-2 * r / sigma**2)

    x = exercise(**given) * rng.choice([rng.uniform(0.8, 2), 1 + rng.normal() / 100])
    keys = {
        "sense": "max",
        "discount": "r",
        "stop": "max(K - x, 0)",
        "states": {"x": hjb.State((0, np.inf), "r*x", "sigma*x")},
        "parameters": given,
        "report": {"f": {"of": "value", "at": {"x": x}}, "b": {"of": "thresholds"}},
    }
    method = {"method": "penalty", "tol": 1e-5} if rng.random() < 0.3 else None
    keys |= {"solver": method} if method else {}
    return Known(hjb.ControlProblem, keys, {"f": price, "b": exercise})


def european(rng, unit):
    x = unit * rng.uniform(0.8, 1.2)
    given = {"r": rng.choice([0.0, 0.04]), "sigma": rng.uniform(0.1, 0.5), "K": unit}
    given["T"] = rng.uniform(0.2, 3)

    def price(r, sigma, K, T):
        d = (mp.log(x / K) + (r + sigma**2 / 2) * T) / (sigma * mp.sqrt(T))
        return K * mp.exp(-r * T) * mp.ncdf(sigma * mp.sqrt(T) - d) - x * mp.ncdf(-d)

    keys = {
        "sense": "max",
        "discount": "r",
        "horizon": "T",
        "terminal": "max(K - x, 0)",
        "states": {"x": hjb.State((0, np.inf), "r*x", "sigma*x")},
        "parameters": given,
        "solver": {"tol": 10 ** rng.uniform(-6, -4)},
        "report": {"f": {"of": "value", "at": {"x": x}}},
    }
    return Known(hjb.ControlProblem, keys, {"f": price})


def retention(rng, unit):
    measure = {"measure": "var", "tail": 1e-4}
    keys = {
        "loss": {"law": "lomax", "c": "c", "scale": "scale"},
        "treaty": "stop-loss",
        "premium": {"loading": "loading"},
        "criterion": {"type": "joint-risk", "weight": 1, "insurer": measure, "reinsurer": measure},
        "parameters": {"c": rng.uniform(1.5, 6), "scale": unit, "loading": rng.uniform(0.05, 1)},
        "report": {"f": {"of": "retention"}},
    }
    best = {"f": lambda c, scale, loading: scale * ((1 + loading) ** (1 / c) - 1)}
    return Known(hjb.RetentionProblem, keys, best)


def volterra(rng, unit):
    x = rng.uniform(0.2, 2)
    keys = {
        "domain": (0, 2),
        "forcing": "a",
        "kernel": "k*exp(-m*(x - s))",
        "parameters": {
            "a": unit,
            "k": rng.choice([0.0, rng.uniform(-2, 1)]),
            "m": rng.uniform(2, 4),
        },
        "report": {"f": {"of": "value", "at": {"x": x}}},
    }
    value = {"f": lambda a, k, m: a * (k * mp.exp((k - m) * x) - m) / (k - m)}
    return Known(hjb.VolterraProblem, keys, value)


def _slope(formula, given, to, side=0):
    def moved(p):
        return formula(**{name: mp.mpf(float(v)) for name, v in given.items()} | {to: p})

    x = mp.mpf(float(given[to]))
    h = (abs(x) or 1) * mp.mpf(10) ** -18
    return (moved(x + h * (side >= 0)) - moved(x - h * (side <= 0))) / (h * (2 - abs(side)))


def smooth(rng, unit):
    """The sensitivity of any report to any parameter, some of which are 0."""
    model = rng.choice([ruin, dividends, put, european, retention, volterra])
    known = model(rng, unit)
    given = known.keys["parameters"]
    of, to = str(rng.choice(list(known.formulas))), str(rng.choice(list(given)))
    asked = {"by": {"of": "sensitivity", "report": of, "to": to}}
    truth = {"by": _slope(known.formulas[of], given, to)}
    return f"sensitivity, {model.__name__}", known, asked, truth


def awkward(rng, unit):
    """A parameter `p` at a bound, at a kink or beside one, that moves one of the model's."""
    known = rng.choice([ruin, dividends, put, retention])(rng, unit)
    given, of = known.keys["parameters"], str(rng.choice(list(known.formulas)))
    moved, p = str(rng.choice(list(given))), float(rng.choice([0, 1, 10 ** rng.uniform(-4, 4)]))
    scale, side = p or 1.0, int(rng.choice([-1, 1]))
    kind = str(rng.choice(["a bound", "a kink", "beside a kink"]))
    c = p + scale * (kind == "beside a kink") * rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -1.5)
    if kind == "a bound":
        text, shape = f"(p - {p!r} + 1e-300*sqrt({side}*(p - {p!r}))**4)", lambda q: q - p
    else:
        text, shape = (
            f"(p - {p!r} + 2*max(p - {float(c)!r}, 0))",
            lambda q: q - p + 2 * max(q - c, 0),
        )
    own = float(given[moved])
    parameters = {**given, "p": p, moved: f"{own!r}*(1 + {text}/{10 * scale!r})"}

    def formula(p, **others):
        return known.formulas[of](**others | {moved: own * (1 + shape(p) / (10 * scale))})

    asked = {"by": {"of": "sensitivity", "report": of, "to": "p"}}
    truth = {"by": _slope(formula, {**given, "p": p}, "p", side)}
    known = known._replace(keys=known.keys | {"parameters": parameters})
    return f"sensitivity, {kind}", known, asked, truth


def _quota_share(rng, unit):
    """Return the problem, its probability of ruin, and the share that makes that least."""
    eta = rng.uniform(0.1, 0.4)
    theta, x = eta * rng.uniform(1.1, 1.8), rng.uniform(8, 40)

    def psi(a):
        premium = 1 + eta - (1 + theta) * (1 - a)
        return a / premium * mp.exp(-x * (1 / a - 1 / premium))

    keys = {
        "premium": f"{unit!r}*({1 + eta!r} - {1 + theta!r}*(1 - a))",
        "claims": [{"rate": 1, "size": {"law": "expon", "scale": f"a*{unit!r}"}}],
        "parameters": {"a": 1.0},
        "report": {"f": {"of": "ruin_probability", "at": {"x": x * unit}}},
    }
    ends = (1 - eta / theta) * 1.001, 50
    best = mp.findroot(lambda a: mp.diff(lambda b: mp.log(psi(b)), a), ends, "bisect", verify=False)
    return Known(hjb.RuinProblem, keys, {"f": psi}), psi, best


def _optimum(search, parameters, value):
    asked = {
        "best": {"of": "optimize", **search},
        "there": {"of": "optimize", **search, "report": "f"},
    }
    return asked, {"best": parameters, "there": value}


def best_share(rng, unit):
    known, psi, best = _quota_share(rng, unit)
    hi = float(rng.choice([1.0, rng.uniform(0.6, 1)]))
    best = min(best, mp.mpf(hi))
    search = {"over": {"a": [rng.uniform(0, 0.1), hi]}, "minimize": "f"}
    return "optimize, a share", known, *_optimum(search, best, psi(best))


def under_a_limit(rng, unit):
    known, psi, best = _quota_share(rng, unit)
    share = best * (1 + 10 ** rng.uniform(-2, 0))
    limit = float(psi(share))
    share = mp.findroot(lambda a: mp.log(psi(a) / limit), share)
    search = {"over": {"a": [0.01, 5]}, "maximize": "a", "subject_to": f"f <= {limit!r}"}
    return "optimize, under a limit", known, *_optimum(search, share, limit)


def best_barrier(rng, unit):
    given = _surplus(rng, unit)
    b = _barrier(**given)
    x = float(b) * rng.uniform(0.05, 0.9)
    keys = {
        "sense": "max",
        "discount": "delta",
        "states": {"x": hjb.State((0, "b"), "mu", "sigma", lower=hjb.Value(0), upper=hjb.Slope(1))},
        "parameters": {**given, "b": 3 * x},
        "report": {"f": {"of": "value", "at": {"x": x}}},
    }
    search = {"over": {"b": [0, float(b) * 10 ** rng.uniform(0.1, 2)]}, "maximize": "f"}
    known = Known(hjb.ControlProblem, keys, {})
    return "optimize, a barrier", known, *_optimum(search, b, _dividends(x, b, **given))


def two_shares(rng, unit):
    """Two lines of a Brownian surplus: the least ruin, perhaps under a limit on variance."""
    (m, n), (s, t) = rng.uniform(1, 2, 2).tolist(), rng.uniform(1, 2, 2).tolist()
    norm = mp.sqrt((m / s) ** 2 + (n / t) ** 2)
    cost, x = float(norm) * rng.uniform(0.1, 0.45), rng.uniform(0.2, 2)
    state = hjb.State(
        (0, np.inf),
        f"{unit!r}*(a*{m!r} + b*{n!r} - {cost!r})",
        f"{unit!r}*sqrt((a*{s!r})**2 + (b*{t!r})**2)",
        lower=hjb.Value(1),
        upper=hjb.Value(0),
    )
    keys = {
        "sense": "min",
        "states": {"x": state},
        "parameters": {"a": 1.0, "b": 1.0},
        "report": {"f": {"of": "value", "at": {"x": x * unit}}},
    }
    search = {"over": {"a": [0.01, 1], "b": [0.01, 1]}, "minimize": "f"}
    spread = 2 * cost / norm
    if rng.random() < 0.5:
        spread *= rng.uniform(0.7, 0.98)
        search["subject_to"] = f"(a*{s!r})**2 + (b*{t!r})**2 <= {float(spread**2)!r}"
    best = [spread * m / s**2 / norm, spread * n / t**2 / norm]
    least = mp.exp(-2 * x * (spread * norm - cost) / spread**2)
    known = Known(hjb.ControlProblem, keys, {})
    return "optimize, two shares", known, *_optimum(search, best, least)


def recovered(rng, unit):
    """Parameters in which the reports are monotone, from the reports that they give."""
    model, names, reports = [
        (ruin, ["c"], "f"),
        (ruin, ["delta"], "f"),
        (retention, ["loading"], "f"),
        (dividends, ["delta"], "b"),
        (put, ["sigma"], "b"),
    ][rng.integers(5)]
    known = model(rng, unit)
    given = known.keys["parameters"]
    exact = {name: mp.mpf(float(value)) for name, value in given.items()}
    match = {name: float(known.formulas[name](**exact)) for name in reports}
    over = {name: given[name] * 10 ** (rng.uniform(0.05, 0.6, 2) * [-1, 1]) for name in names}
    asked = {"fit": {"of": "calibrate", "over": over, "match": match}}
    known = known._replace(keys=known.keys | {"parameters": given | {n: over[n][1] for n in names}})
    return f"calibrate, {model.__name__}", known, asked, {"fit": [given[name] for name in names]}
