"""Random long-run averages that a stationary law, a renewal cycle or a Riccati equation gives.

Each family draws a unit for its state and one for time, and most shift the state's origin.
"""

import numpy as np
from scipy import integrate, linalg, optimize, special, stats

import hjb
from benchmarks.audit.horizon import between
from benchmarks.harness import Case

LINE, HALF_LINE = (-np.inf, np.inf), (0, np.inf)


def units(rng):
    """Return a length, a rate and an origin."""
    length = between(rng, 1e-3, 1e5)
    return length, between(rng, 1e-3, 1e3), length * rng.choice([0, 0, rng.uniform(-30, 30)])


def case(rng, family, average, *, digits=(4, 7), more=None, doubt=1e-11, **keys):
    """Return a case. `more` maps the name of each further report to its entry and its truth."""
    more = {"average": ({"of": "average"}, average), **(more or {})}
    problem = hjb.ControlProblem(
        criterion="average",
        solver={"tol": 10.0 ** -int(rng.integers(digits[0], digits[1] + 1))},
        report={name: entry for name, (entry, _) in more.items()},
        **{"sense": "min", **keys},
    )
    return Case(family, problem, {name: truth for name, (_, truth) in more.items()}, doubt)


def thresholds(*truth):
    return {"edges": ({"of": "thresholds"}, truth)}


def reverting(rng):
    """A mean-reverting diffusion whose stationary law is normal, gamma, inverse gamma or beta."""
    (m, k, origin), a, b = units(rng), between(rng, 0.4, 20), between(rng, 0.6, 8)
    domain, variance, law = [
        (LINE, f"{m * m / a}", stats.norm(origin + m, m / np.sqrt(a))),
        (HALF_LINE, f"{m / a}*x", stats.gamma(a, scale=m / a)),
        (HALF_LINE, f"x**2/{a + 3}", stats.invgamma(a + 4, scale=m * (a + 3))),
        ((0, m), f"x*({m} - x)/{a + b}", stats.beta(a, b, scale=m)),
    ][rng.integers(4)]
    level = law.ppf(rng.uniform(0.1, 0.99))
    running, average = [
        (f"(x - {level})**2", law.var() + (law.mean() - level) ** 2),
        (f"x > {level}", law.sf(level)),
        (f"max({level} - x, 0)", integrate.quad(law.cdf, law.ppf(1e-16), level, epsabs=0)[0]),
    ][rng.integers(3)]
    state = hjb.State(domain, f"{k}*({law.mean()} - x)", f"sqrt({2 * k}*{variance})")
    return case(rng, "reverting", average, running=running, states={"x": state}, doubt=1e-9)


def two_wells(rng):
    (m, k, _), depth, tilt = units(rng), between(rng, 0.5, 12), rng.uniform(-0.3, 0.3)
    y = np.linspace(-5, 5, 4001)
    density = np.exp(-4 * depth * ((y * y - 1) ** 2 / 4 - tilt * y))
    drift = f"{k * m}*(x/{m} - (x/{m})**3 + {tilt})"
    state = hjb.State(LINE, drift, m * np.sqrt(k / (2 * depth)))
    average = np.average(np.exp(y), weights=density)
    return case(rng, "two wells", average, running=f"exp(x/{m})", states={"x": state})


def workload(rng):
    """The work in a queue with Poisson arrivals, by the formula of Pollaczek and Khinchine."""
    (m, k, _), load, shape = units(rng), rng.uniform(0.2, 0.9), between(rng, 0.7, 5)
    noise = rng.choice([0, between(rng, 0.1, 1)])
    state = hjb.State(HALF_LINE, -k * m, noise * m * np.sqrt(k), lower=hjb.Slope(0))
    size = {"law": "gamma", "a": shape, "scale": m / shape}
    jump = hjb.Jump(rate=load * k, size=size, to={"x": "x + size"})
    average = m * (load * (1 + 1 / shape) + noise**2) / (2 * (1 - load))
    keys = {"running": "x", "states": {"x": state}, "jumps": [jump]}
    return case(rng, "workload", average, digits=(4, 6), **keys)


def regulator(rng):
    """A regulator with two regimes and jumps. Its relative value is a parabola in each regime."""
    (m, k, origin), price = units(rng), between(rng, 0.1, 10)
    slope, sigma = rng.uniform(-1, 1, 2), np.array([between(rng, 0.3, 2) for _ in range(2)])
    leave = np.array([between(rng, 0.03, 10) for _ in range(2)])
    rate, spread = rng.choice([0, between(rng, 0.1, 3)]), between(rng, 0.2, 2)
    p, half = np.zeros(2), price * (slope - leave / 2)
    for _ in range(200):  # rises to the positive root, which Newton's method alone can miss
        p = half + np.sqrt(half**2 + price * (1 + leave * p[::-1]))
    p = optimize.fsolve(
        lambda p: 1 + 2 * slope * p - p * p / price + leave * (p[::-1] - p), p, xtol=1e-13
    )
    average = np.average(p * (sigma**2 + rate * spread**2), weights=leave[::-1])
    size = {"law": "norm", "scale": spread * m}
    at = {"x": origin + m * np.array([-1, 0.5]), "regime": "b"}
    push = {"of": "control", "name": "u", "at": at}, -k * p[1] / price * (at["x"] - origin)
    return case(
        rng,
        "regulator",
        m * m * average,
        digits=(4, 6),
        more={"push": push},
        running=f"(x - {origin})**2 + {price / k**2}*u**2",
        regimes={"names": ["a", "b"], "generator": k * leave[:, None] * [[-1, 1], [1, -1]]},
        parameters={
            "slope": dict(zip("ab", k * slope, strict=True)),
            "sigma": dict(zip("ab", m * np.sqrt(k) * sigma, strict=True)),
        },
        states={"x": hjb.State(LINE, f"slope*(x - {origin}) + u", "sigma")},
        controls={"u": LINE},
        jumps=[hjb.Jump(rate=k * rate, size=size, to={"x": "x + size"})] if rate else [],
    )


def bounded_speed(rng):
    """Full speed toward the target gives a law with two exponential halves."""
    (m, k, origin), wind, power = units(rng), rng.uniform(-0.7, 0.7), int(rng.integers(1, 3))
    right, left = 1 / (1 - wind), 1 / (1 + wind)  # the means of the halves
    if power == 2:
        least = right**2 + left**2
    else:  # the median is put on the target
        least = min(right, left) + max(right, left) * np.log(2 * max(right, left) / (right + left))
    state = hjb.State(LINE, f"{wind * k * m} + u", m * np.sqrt(2 * k))
    keys = {"states": {"x": state}, "controls": {"u": (-k * m, k * m)}}
    running = f"abs(x - {origin})**{power}"
    return case(rng, "bounded speed", least * m**power, digits=(4, 6), running=running, **keys)


def band(rng):
    (m, k, origin), up, down = units(rng), between(rng, 0.05, 20), between(rng, 0.05, 20)
    half = (3 * (up + down) / 8) ** (1 / 3)
    pushes = [
        hjb.Singular(direction={"x": side}, payoff=price * m / k)
        for side, price in ((1, up), (-1, down))
    ]
    keys = {"states": {"x": hjb.State(LINE, 0, m * np.sqrt(k))}, "singular": pushes}
    more = thresholds(origin - m * half, origin + m * half)
    return case(rng, "band", (m * half) ** 2, more=more, running=f"(x - {origin})**2", **keys)


def base_stock(rng):
    """Stock that is topped up to a level exceeds it by an exponential amount: a newsvendor."""
    (m, k, _), short, price = units(rng), between(rng, 0.5, 30), between(rng, 0.1, 5)
    level = -m * np.log1p(1 / short)
    keys = {
        "running": f"max(x, -{short}*x)",
        "states": {"x": hjb.State(LINE, -k * m, m * np.sqrt(2 * k))},
        "singular": [hjb.Singular(direction={"x": 1}, payoff=price / k)],
    }
    return case(rng, "base stock", price * m - short * level, more=thresholds(level), **keys)


def harvest(rng):
    """Below the barrier the law is a gamma law, and the yield equals the growth at the barrier."""
    (m, k, _), variance = units(rng), between(rng, 0.03, 1.4)
    shape, scale = 2 / variance - 1, variance / 2

    def excess(b):
        pushed = scale * b * b * stats.gamma.pdf(b, shape, scale=scale)
        return pushed / special.gammainc(shape, b / scale) - b * (1 - b)

    b = optimize.brentq(excess, 0.5, 1, xtol=1e-15)
    state = hjb.State(HALF_LINE, f"{k}*x*(1 - x/{m})", f"{np.sqrt(k * variance)}*x")
    keys = {"states": {"x": state}, "singular": [hjb.Singular(direction={"x": -1}, payoff=1)]}
    return case(rng, "harvest", k * m * b * (1 - b), more=thresholds(m * b), sense="max", **keys)


def reset(rng):
    (m, k, origin), fee = units(rng), between(rng, 0.01, 100)
    move = hjb.Impulse(choose={"z": LINE}, to={"x": "z"}, payoff=fee * m * m / k)
    keys = {"states": {"x": hjb.State(LINE, 0, m * np.sqrt(k))}, "impulses": [move]}
    half = m * (6 * fee) ** 0.25
    more = thresholds(origin - half, origin + half)
    return case(rng, "reset", half**2 / 3, more=more, running=f"(x - {origin})**2", **keys)


def lot_size(rng):
    """Orders at a fee. Stock is uniform over a lot, plus an independent exponential amount."""
    (m, k, _), fee, price = units(rng), between(rng, 0.1, 30), rng.uniform(0, 2)
    excess, lot = rng.choice([0, between(rng, 0.1, 2)]), (6 * fee) ** (1 / 3)
    payoff = f"{m / k}*({fee * m} + {price}*z)"
    keys = {
        "running": "x**2",
        "states": {"x": hjb.State(LINE, -k * m, m * np.sqrt(2 * k * excess))},
        "impulses": [hjb.Impulse(choose={"z": HALF_LINE}, to={"x": "x + z"}, payoff=payoff)],
    }
    average, more = m * m * (lot**2 / 4 + excess**2 + price), thresholds(-m * (lot / 2 + excess))
    return case(rng, "lot size", average, digits=(4, 6), more=more, **keys)


def replacement(rng):
    """Replace a part at some age, or at a higher price when it fails. Its life is Weibull."""
    (life, _, _), shape, price = units(rng), rng.uniform(2, 4), between(rng, 3, 30)

    def cost(age):
        cycle = special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, age**shape)
        return (1 - (price - 1) * np.expm1(-(age**shape))) / cycle

    age = optimize.brentq(lambda a: (price - 1) * shape * a ** (shape - 1) - cost(a), 1e-3, 3)
    hazard = f"{shape / life}*(x/{life})**{shape - 1}"
    keys = {
        "running": f"{price}*{hazard}",
        "states": {"x": hjb.State(HALF_LINE, 1)},
        "jumps": [hjb.Jump(rate=hazard, size={"law": "expon"}, to={"x": 0})],
        "impulses": [hjb.Impulse(to={"x": 0}, payoff=1)],
    }
    more = thresholds(life * age)
    return case(rng, "replacement", cost(age) / life, digits=(4, 6), more=more, **keys)


def queue(rng):
    """Several servers and impatient customers. Each who is turned away costs a price."""
    (_, k, _), servers = units(rng), int(between(rng, 1, 60))
    arrivals, price = servers * rng.uniform(0.4, 1.3), between(rng, 1.5, 20)
    quitting, n = rng.choice([0, between(rng, 0.01, 0.5)]), np.arange(1500)
    leaving = np.minimum(n, servers) + quitting * np.maximum(n - servers, 0)
    logs = np.append(0, np.cumsum(np.log(arrivals / leaving[1:])))
    law = np.exp(logs - logs.max())
    by_limit = (np.cumsum(n * law) + price * arrivals * law) / np.cumsum(law)
    service = f"{k}*(min(n, {servers}) + {quitting}*max(n - {servers}, 0))"
    keys = {
        "running": f"n + {price * arrivals}*(1 - a)",
        "states": {"n": hjb.State(HALF_LINE, integer=True)},
        "controls": {"a": {"choices": [0, 1]}},
        "jumps": [
            hjb.Jump(rate=f"{k * arrivals}*a", to={"n": "n + 1"}),
            hjb.Jump(rate=service, to={"n": "n - 1"}),
        ],
    }
    return case(rng, "queue", by_limit.min(), **keys)


def plane(rng):
    """A regulator with two states, each in a unit of its own."""
    (m, k, _), other, rho = units(rng), between(rng, 1e-2, 1e3), rng.uniform(-0.6, 0.6)
    a = np.array([[-between(rng, 0.3, 2), rng.uniform(-1, 1)], rng.uniform(-0.5, 0.5, 2)])
    s, price = rng.uniform(0.4, 1.2, 2), between(rng, 0.3, 3)
    p = linalg.solve_continuous_are(a, np.array([[0], [1]]), np.eye(2), price)
    correlation = np.array([[1, rho], [rho, 1]])
    states = {
        name: hjb.State(
            LINE, f"{k * unit}*({row[0] / m}*x + {row[1] / other}*y{u})", unit * np.sqrt(k) * noise
        )
        for name, unit, row, noise, u in zip("xy", (m, other), a, s, ("", " + u"), strict=True)
    }
    keys = {"states": states, "controls": {"u": LINE}, "correlation": correlation}
    running = f"(x/{m})**2 + (y/{other})**2 + {price}*u**2"
    return case(
        rng, "two states", s @ (p * correlation) @ s, digits=(3, 4), running=running, **keys
    )


FAMILIES = (
    *[reverting] * 3,
    two_wells,
    workload,
    regulator,
    bounded_speed,
    band,
    base_stock,
    harvest,
    reset,
    lot_size,
    replacement,
    queue,
    plane,
)


def draw(rng):
    return FAMILIES[rng.integers(len(FAMILIES))](rng)
