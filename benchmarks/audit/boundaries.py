"""Random problems with boundaries and a known answer.

With constant coefficients, ``exp(k . x)`` solves the equation wherever k lies on an ellipse. Sums
of these give a solution on any shape, whose boundaries pay its value or its slope along their push.
"""

import numpy as np
from scipy import optimize, special, stats

import hjb
from benchmarks.audit.horizon import between
from benchmarks.harness import Case

LINE, HALF = (-np.inf, np.inf), (0, np.inf)
MAXIMUM = hjb.Boundary(outside="x > m", push={"m": 1})


def draw(rng):
    return FAMILIES[rng.integers(len(FAMILIES))](rng)


def _unit(rng):
    return between(rng, 1e-4, 1e6) if rng.random() < 0.5 else 1.0


def _asked(rng, at):
    report = {"value": {"of": "value", "at": {n: np.asarray(x).tolist() for n, x in at.items()}}}
    return {"report": report, "solver": {"tol": between(rng, 5e-4, 5e-3)}}


def _case(family, rng, at, truth, doubt=1e-12, sense="max", **keys):
    problem = hjb.ControlProblem(sense=sense, **_asked(rng, at), **keys)
    return Case(f"boundaries: {family}", problem, {"value": truth}, doubt)


def _from_catalogue(rng, name, parameters, at):
    model = hjb.model(name, **parameters)
    truth = model.model.exact(**parameters)["value"](**at)
    return Case(f"boundaries: {name}", model.replace(**_asked(rng, at)), {"value": truth})


def _shape(rng, u, v):
    """Return a name, some sides with their inward normals, and points inside, in u and v."""
    kind = rng.choice(["ellipse", "annulus", "polygon", "half disc", "strip"])
    angle, radius = rng.uniform(0, 2 * np.pi, 3), rng.uniform(0, 0.95, 3)
    circle = (f"{u}**2 + {v}**2 > 1", (f"-{u}", f"-{v}"))

    def side(turn, distance):
        c, s = np.cos(turn), np.sin(turn)
        return f"{c}*{u} + {s}*{v} > {distance}", (f"{-c}", f"{-s}")

    first, sides = rng.uniform(0, 2 * np.pi), [circle]
    if kind == "annulus":
        hole = between(rng, 0.05, 0.6)
        sides.append((f"{u}**2 + {v}**2 < {hole**2}", (u, v)))
        radius = hole + (1 - hole) * rng.uniform(0.05, 0.95, 3)
    elif kind == "polygon":
        count = rng.integers(3, 7)
        turns = first + 2 * np.pi * (np.arange(count) + rng.uniform(-0.15, 0.15, count)) / count
        sides = [side(turn, 1) for turn in turns]
    elif kind == "half disc":
        sides.append(side(first, 0))
        angle = first + np.pi + rng.uniform(-1.4, 1.4, 3)
    elif kind == "strip":
        sides = [side(first, 1), side(first + np.pi, 1)]
    return kind, sides, radius * [np.cos(angle), np.sin(angle)]


def exponentials(rng):
    """Correlated noise with a drift and a discount. Some sides reflect, at a slant."""
    size = _unit(rng) * np.array([1, between(rng, 0.2, 5)])
    centre = size * rng.choice([0, 3]) * rng.normal(size=2)
    u, v = (f"(({n} - {c})/{s})" for n, c, s in zip("xy", centre, size, strict=True))
    kind, sides, points = _shape(rng, u, v)
    noise, drift = np.array([between(rng, 0.5, 2) for _ in "xy"]), rng.normal(size=2)
    rho, r = rng.choice([0, rng.uniform(-0.9, 0.9)]), between(rng, 0.1, 3)
    covariance = np.outer(noise, noise) * [[1, rho], [rho, 1]]
    waves = []
    for turn in rng.uniform(0, 2 * np.pi, 2):
        way = np.array([np.cos(turn), np.sin(turn)])
        waves.append(way * np.roots([way @ covariance @ way / 2, drift @ way, -r]).max().clip(0))
    terms = [f"exp({k[0]}*{u} + {k[1]}*{v})" for k in waves]
    edges, reflects = [], rng.random() < 0.4
    for outside, (a, b) in sides:
        if not (reflects and (kind == "ellipse" or not edges)):
            edges.append(hjb.Boundary(outside=outside, value=" + ".join(terms)))
            continue
        slant = rng.uniform(-0.7, 0.7)
        du, dv = f"({a} - {slant}*({b}))", f"({b} + {slant}*({a}))"
        slopes = [f"({k[0]}*{du} + {k[1]}*{dv})*{e}" for k, e in zip(waves, terms, strict=True)]
        push = {"x": f"{size[0]}*{du}", "y": f"{size[1]}*{dv}"}
        edges.append(hjb.Boundary(outside=outside, push=push, payoff=f"-({' + '.join(slopes)})"))
    if (kind == "strip" and np.abs(waves).max() > 1.5) or np.abs(waves).max() > 6:
        return exponentials(rng)  # the payoffs would span too many orders of magnitude
    return _case(
        f"{kind}, {'reflecting' if reflects else 'absorbing'}",
        rng,
        dict(zip("xy", centre[:, None] + size[:, None] * points, strict=True)),
        sum(np.exp(k @ points) for k in waves),
        states={
            n: hjb.State(LINE, size[k] * drift[k], size[k] * noise[k]) for k, n in enumerate("xy")
        },
        correlation=[[1, rho], [rho, 1]],
        discount=r,
        boundaries=edges,
    )


def ellipse(rng):
    unit = _unit(rng)
    p = {name: unit * between(rng, 0.3, 3) for name in ("a", "b", "sx", "sy")}
    angle, radius = rng.uniform(0, 2 * np.pi, 3), rng.uniform(0, 0.97, 3)
    at = {"x": p["a"] * radius * np.cos(angle), "y": p["b"] * radius * np.sin(angle)}
    return _from_catalogue(rng, "ellipse-exit", {**p, "rho": rng.uniform(-0.9, 0.9)}, at)


def disc(rng):
    """Survival to a horizon, steering out, or giving up for a fee, in a disc."""
    unit, kind = _unit(rng), rng.choice(["horizon", "controls", "stopping"])
    angle, radius = rng.uniform(0, 2 * np.pi, 3), rng.uniform(0, 0.9, 3)
    keys = {"states": dict.fromkeys("xy", hjb.State(LINE, volatility=unit))}
    if kind == "horizon":
        zeros, years = special.jn_zeros(0, 60)[:, None], between(rng, 0.05, 1)
        modes = 2 * special.j0(zeros * radius) / (zeros * special.j1(zeros))
        truth = (modes * np.exp(-(zeros**2) * years / 2)).sum(axis=0)
        keys |= {"horizon": years, "terminal": 1}
    elif kind == "controls":  # by Hopf and Cole's transform
        cost = between(rng, 0.3, 10)
        truth = np.log(special.i0(np.sqrt(2 * cost)) / special.i0(np.sqrt(2 * cost) * radius))
        states = {n: hjb.State(LINE, f"{unit}*u{n}", unit) for n in "xy"}
        keys = {"states": states, "controls": {"ux": LINE, "uy": LINE}, "sense": "min"}
        keys["running"] = f"{cost} + (ux**2 + uy**2)/2"
    else:
        edge = rng.uniform(0.1, 0.7)
        clipped = np.maximum(np.append(radius, edge), edge)
        *truth, fee = (1 - clipped**2) / 2 + edge**2 * np.log(clipped)
        keys |= {"running": 1, "stop": fee, "sense": "min"}
    at = {"x": unit * radius * np.cos(angle), "y": unit * radius * np.sin(angle)}
    circle = hjb.Boundary(outside=f"x**2 + y**2 > {unit**2}", value=0)
    return _case(f"disc, {kind}", rng, at, np.array(truth), boundaries=[circle], **keys)


def wedge(rng):
    """The chance of leaving a wedge by one side grows with the angle."""
    first, opening = rng.uniform(0, 2 * np.pi), rng.uniform(0.3, 2.8)
    share, radius = rng.uniform(0.1, 0.9, 2), _unit(rng) * rng.uniform(0.5, 2, 2)
    angle, last = first + opening * share, first + opening
    edges = [
        hjb.Boundary(outside=f"{np.cos(first)}*y < {np.sin(first)}*x", value=0),
        hjb.Boundary(outside=f"{np.cos(last)}*y > {np.sin(last)}*x", value=1),
    ]
    states = dict.fromkeys("xy", hjb.State(LINE, volatility=between(rng, 0.1, 10)))
    at = {"x": radius * np.cos(angle), "y": radius * np.sin(angle)}
    return _case("wedge", rng, at, share, states=states, boundaries=edges)


def drawdown(rng):
    unit = _unit(rng)
    p = {"mu": unit * rng.normal() / 2, "sigma": unit * between(rng, 0.3, 3)}
    p |= {"r": between(rng, 0.02, 1), "depth": unit * between(rng, 0.3, 3)}
    m = unit * rng.normal(size=3)
    return _from_catalogue(
        rng, "drawdown", p, {"x": m - p["depth"] * rng.uniform(-0.2, 1, 3), "m": m}
    )


def steered_drawdown(rng):
    """Steering toward a target against a drawdown. Hopf and Cole's transform makes it linear."""
    unit, depth, penalty = _unit(rng), between(rng, 0.5, 3), between(rng, 0.3, 3)
    target, z = depth * between(rng, 0.3, 3), depth * rng.uniform(0, 0.9, 2)
    reached = (1 - z / depth) * np.exp(-target / depth)
    edges = [
        MAXIMUM,
        hjb.Boundary(outside=f"m - x > {unit * depth}", value=penalty),
        hjb.Boundary(outside=f"x > {unit * target}", value=0),
    ]
    return _case(
        "steered drawdown",
        rng,
        {"x": -unit * z, "m": 0},
        -np.log(reached + (1 - reached) * np.exp(-penalty)),
        sense="min",
        states={"x": hjb.State(LINE, f"{unit}*u", unit), "m": hjb.State(LINE)},
        controls={"u": LINE},
        running="u**2/2",
        boundaries=edges,
    )


def russian(rng):
    r, m = between(rng, 0.03, 0.2), _unit(rng) * rng.uniform(0.7, 1.4, 2)
    p = {"r": r, "mu": r * rng.uniform(-0.5, 0.7), "sigma": between(rng, 0.1, 0.5)}
    return _from_catalogue(rng, "russian-option", p, {"x": m * [1, rng.uniform(0.6, 1)], "m": m})


def lookback(rng):
    """A put whose strike is the highest price (Goldman, Sosin and Gatto)."""
    r, sigma, years = between(rng, 0.01, 0.1), between(rng, 0.1, 0.6), between(rng, 0.1, 5)
    m, spread, cdf = _unit(rng), sigma * np.sqrt(years), stats.norm.cdf
    x = m * np.exp(-spread * np.array([0, rng.uniform(0, 1.5)]))
    d, power = (np.log(x / m) + r * years) / spread + spread / 2, 2 * r / sigma**2
    truth = m * np.exp(-r * years) * cdf(spread - d) - x * cdf(-d)
    truth += x / power * (cdf(d) - np.exp(-r * years) * (x / m) ** -power * cdf(d - power * spread))
    return _case(
        "lookback",
        rng,
        {"x": x, "m": m},
        truth,
        states={"x": hjb.State(HALF, f"{r}*x", f"{sigma}*x"), "m": hjb.State(HALF)},
        horizon=years,
        discount=r,
        terminal="m - x",
        boundaries=[MAXIMUM],
    )


def pooled(rng):
    """Two correlated lines fail on their sum, and one is reinsured. The penalty may depend on y."""
    unit, rho, r = _unit(rng), rng.uniform(-0.7, 0.7), between(rng, 0.05, 0.5)
    gain, cost, other = between(rng, 1, 3), between(rng, 0.2, 0.9), rng.uniform(0, 0.5)
    sx, sy, tilt = (
        between(rng, 0.7, 2),
        between(rng, 0.3, 1),
        rng.choice([0, rng.uniform(-0.1, 0.1)]),
    )

    def rate(k):
        """Return the least ``L V / V - r`` for ``V = exp(-k (x + y) + tilt y)``."""
        a = np.clip((gain + rho * sx * sy * (tilt - k)) / (sx**2 * k), 0, 1)
        noise = (a * sx * k) ** 2 - 2 * rho * a * sx * sy * k * (tilt - k) + (sy * (tilt - k)) ** 2
        return noise / 2 - k * (a * gain - cost) + other * (tilt - k) - r

    if rate(1e-9) > -r / 2:
        return pooled(rng)
    k = optimize.brentq(rate, 1e-9, 1e4, xtol=1e-14)
    total, y = rng.uniform(0.1, 3, 2) / k, rng.normal(size=2)
    return _case(
        "pooled lines",
        rng,
        {"x": unit * (total - y), "y": unit * y},
        np.exp(-k * total + tilt * y),
        sense="min",
        states={
            "x": hjb.State(LINE, f"{unit}*(a*{gain} - {cost})", f"a*{unit * sx}"),
            "y": hjb.State(LINE, unit * other, unit * sy),
        },
        correlation=[[1, rho], [rho, 1]],
        controls={"a": (0, 1)},
        discount=r,
        boundaries=[hjb.Boundary(outside="x + y < 0", value=f"exp({tilt / unit}*y)")],
    )


FAMILIES = (
    *[exponentials] * 5,
    ellipse,
    disc,
    disc,
    wedge,
    drawdown,
    steered_drawdown,
    russian,
    lookback,
    pooled,
)
