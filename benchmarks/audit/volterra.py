"""Random Volterra equations with known solutions.

Each family is stated on a unit scale; `draw` then stretches and shifts x and scales y.
"""

import math

import mpmath
import numpy as np
from scipy import special

import hjb
from benchmarks.harness import Case


def draw(rng: np.random.Generator) -> Case:
    families = [exponential, renewal, oscillator, separable, abel, mixed, delay, jump, system]
    family = families[rng.integers(len(families))]
    length, keys, exact = family(rng)
    # Powers of two stretch and shift without rounding, so that the reference stays exact.
    stretch, size = 2.0 ** rng.integers(-20, 30), 10 ** rng.uniform(-6, 9)
    low = stretch * rng.choice([0, 0, 0, 1, -2])
    u = np.append(np.round(length * rng.uniform(0.02, 1, 3) * 2**20) / 2**20, length)
    derivative = stretch if "initial" in keys else 1.0
    names = {"X": f"((x - {low})/{stretch})", "S": f"((s - {low})/{stretch})"}
    names["L"] = f"({'lag' if keys.pop('lag', False) else '(x - s)'}/{stretch})"

    def scaled(spec, factor):
        if isinstance(spec, list):
            return [scaled(entry, factor) for entry in spec]
        return f"{factor}*({str(spec).format(**names)})"

    factors = {
        "kernel": 1 / stretch / derivative,
        "forcing": size / derivative,
        "coefficient": 1 / stretch,
        "initial": size,
    }
    keys = {key: scaled(spec, factors[key]) for key, spec in keys.items()}
    if family is not system and rng.random() < 0.3:
        # Unlike an expression, a function shows neither its switches nor its lag.
        keys["kernel"] = keys["kernel"].replace("(x - s)", "(x + -s)")
    report = {"of": "value", "at": {"x": low + stretch * u}}
    problem = hjb.VolterraProblem(
        domain=[low, low + stretch * length],
        **keys,
        solver={"tol": 10 ** rng.uniform(-9, -3)},
        report={"y": {**report, "component": 1} if family is system else report},
    )
    return Case(f"Volterra, {family.__name__}", problem, {"y": size * exact(u)}, doubt=2e-14)


def span(rng, least, most):
    return round(math.exp(rng.uniform(math.log(least), math.log(most))) * 64) / 64


def exponential(rng):
    """A renewal equation, from stiff to growing, some within 1e-6 of being proper."""
    b = 10 ** rng.uniform(-1, 4)
    gap = rng.choice([b * rng.uniform(0.1, 3), rng.uniform(-1, 1), 10 ** rng.uniform(-6, -1)])
    a = b - gap
    keys = {"kernel": f"{a}*exp(-{b}*{{L}})", "forcing": 1, "lag": rng.random() < 0.5}
    return span(rng, 1, 20), keys, lambda u: 1 - a * np.expm1((a - b) * u) / (b - a)


def renewal(rng):
    """Erlang lifetimes, far shorter than the domain, and a second start at some later time."""
    b, where = float(round(10 ** rng.uniform(0, 6))), rng.uniform()
    keys = {
        "kernel": f"{b**2}*{{L}}*exp(-{b}*{{L}})",
        "forcing": f"1 + ({{X}} > {where})",
        "lag": rng.random() < 0.5,
    }

    def once(u):
        return (u > 0) * (0.75 + b * u / 2 + np.exp(-2 * b * abs(u)) / 4)

    return 1.0, keys, lambda u: once(u) + once(u - where)


def oscillator(rng):
    damping, turn = rng.uniform(0, 0.3), 10 ** rng.uniform(-1, 1)
    keys = {"kernel": -(damping**2 + turn**2), "coefficient": -2 * damping, "initial": 1}

    def exact(u):
        u = u.astype(np.longdouble)
        shape = np.cos(turn * u) - damping / turn * np.sin(turn * u)
        return (np.exp(-damping * u) * shape).astype(float)

    return span(rng, 1, 20), keys, exact


def separable(rng):
    """The kernel may be singular at the lower end."""
    c, p, q = (
        rng.uniform(-2, 2),
        rng.choice([1, 2, rng.uniform(0, 2)]),
        rng.choice([0, 1, 0.5, -0.3]),
    )
    keys = {"kernel": f"{c}*{{X}}**{p}*{{S}}**{q}", "forcing": f"{{X}}**{p}"}
    return span(rng, 0.5, 2), keys, lambda u: u**p * np.exp(c * u ** (p + q + 1) / (p + q + 1))


def mittag_leffler(order, z):
    with mpmath.workdps(60):
        terms = int(60 / order) + 200
        factors = [mpmath.rgamma(mpmath.mpf(order) * k + 1) for k in range(terms)]
        return np.array([float(mpmath.polyval(factors[::-1], float(one))) for one in z])


def abel(rng):
    order, c = rng.choice([0.5, rng.uniform(0.08, 1), rng.uniform(1, 2)]), rng.uniform(-1, 0.9)
    keys = {"kernel": f"{c / special.gamma(order)}*{{L}}**({order} - 1)", "lag": rng.random() < 0.5}
    if rng.random() < 0.3:
        keys, order = {**keys, "initial": 1}, order + 1
    else:
        keys["forcing"] = 1
    return span(rng, 0.2, 1.2), keys, lambda u: mittag_leffler(order, c * u**order)


def mixed(rng):
    """A power and a logarithm at once, with a factor in x; the forcing makes y = 1 + x."""
    a, c, d = rng.uniform(0.1, 0.9), rng.uniform(-1, 0), rng.uniform(-0.5, 1)
    power = f"{{X}}**{a}/{a} + {{X}}**({a} + 1)/({a}*({a} + 1))"
    logarithm = "{X}*(log({X}) - 1) + {X}**2*(log({X})/2 - 0.75)"
    keys = {
        "kernel": f"{c}*(2 + cos({{X}}))*{{L}}**({a} - 1) + {d}*log({{L}})",
        "forcing": f"1 + {{X}} - {c}*(2 + cos({{X}}))*({power}) - {d}*({logarithm})",
    }
    return span(rng, 0.5, 4), keys, lambda u: 1 + u


def delay(rng):
    c, wait = rng.uniform(-0.3, 2), rng.uniform(0.3, 1)
    keys = {"kernel": f"{c}*({{L}} > {wait})", "forcing": 1, "lag": rng.random() < 0.5}

    def exact(u):
        return sum((c * np.maximum(u - k * wait, 0)) ** k / math.factorial(k) for k in range(20))

    return span(rng, 1, 4), keys, exact


def jump(rng):
    c, where, height = rng.uniform(0.1, 3), rng.choice([rng.uniform(), 1e-4, 0.9999]), rng.uniform()
    keys = {
        "kernel": f"-{c}/sqrt(pi*{{L}})",
        "forcing": f"1 + {height}*({{X}} > {where})",
        "lag": rng.random() < 0.5,
    }

    def exact(u):
        later = (u > where) * special.erfcx(c * np.sqrt(abs(u - where)))
        return special.erfcx(c * np.sqrt(u)) + height * later

    return 1.0, keys, exact


def system(rng):
    size = int(rng.integers(2, 4))
    matrix, start = rng.uniform(0, 1, (size, size)) - np.eye(size), rng.uniform(0.5, 1, size)
    # The unknowns are in very different units.
    units = 10 ** rng.uniform(-4, 4, size)
    kernel = units[:, None] * matrix / units
    keys = {"kernel": kernel.tolist(), "forcing": (units * start).tolist()}

    def exact(u):
        with mpmath.workdps(30):
            rates, first = mpmath.matrix(matrix.tolist()), mpmath.matrix(start.tolist())
            return units[1] * np.array([float((mpmath.expm(rates * x) * first)[1]) for x in u])

    return span(rng, 1, 5), keys, exact
