"""Random problems with two and three states whose answers are known.

Some have formulas. The others are sums of independent one-state problems, seen in rotated
coordinates; their truth comes from the one-state solver at a far tighter tolerance.
"""

import numpy as np
from scipy import integrate, linalg, special

import hjb
from benchmarks.harness import Case

LINE, HALF = (-np.inf, np.inf), (0, np.inf)


def draw(rng):
    return FAMILIES[rng.integers(len(FAMILIES))](rng)


def _log(rng, lo, hi):
    return float(np.exp(rng.uniform(np.log(lo), np.log(hi))))


def _unit(rng):
    return _log(rng, 1e-6, 1e9) if rng.random() < 0.5 else 1.0


def _case(family, rng, at, truth, doubt=1e-12, tols=(3e-4, 5e-3), **keys):
    solver = {"tol": _log(rng, *tols)}
    if rng.random() < 0.2:
        solver["method"] = "penalty"
    report = {"value": {"of": "value", "at": {n: np.asarray(x).tolist() for n, x in at.items()}}}
    problem = hjb.ControlProblem(solver=solver, report=report, **keys)
    return Case(f"states: {family}", problem, {"value": truth}, doubt)


def _correlation(rng, count):
    if count == 2:
        rho = rng.uniform(-0.95, 0.95)
        return np.array([[1, rho], [rho, 1]])
    rows = rng.normal(size=(count, count + 2))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows @ rows.T + (rows @ rows.T).T) / 2 * (1 - np.eye(count)) + np.eye(count)


def _from_catalogue(family, rng, name, parameters, at):
    model = hjb.model(name, **parameters)
    truth = model.model.exact(**model.model_parameters)["value"](**at)
    report = {"value": {"of": "value", "at": {n: x.tolist() for n, x in at.items()}}}
    problem = model.replace(report=report, solver={"tol": _log(rng, 3e-4, 5e-3)})
    return Case(f"states: {family}", problem, {"value": truth})


def investment(rng):
    ranges = {"r": (0.02, 0.15), "qv": (0.02, 0.12), "qk": (0.01, 0.1), "sv": (0.1, 0.5)}
    parameters = {name: _log(rng, *ends) for name, ends in ranges.items()}
    parameters |= {"sk": _log(rng, 0.05, 0.4), "rho": rng.uniform(-0.8, 0.8)}
    k = _unit(rng) * rng.uniform(0.7, 1.4, 3)
    at = {"v": k * rng.uniform(0.8, 2, 3), "k": k}
    return _from_catalogue("investment", rng, "random-investment-cost", parameters, at)


def two_lines(rng):
    unit = _unit(rng)
    ranges = {"theta": (0.8, 1.6), "cost": (0.15, 0.6)}
    parameters = {f"{n}_{x}": unit * _log(rng, *ends) for n, ends in ranges.items() for x in "xy"}
    parameters |= {f"s{x}": unit * _log(rng, 0.7, 1.6) for x in "xy"}
    parameters |= {"rho": rng.uniform(-0.6, 0.9), "width": unit * _log(rng, 1, 3)}
    at = {x: parameters["width"] * rng.uniform(0.05, 0.95, 3) for x in "xy"}
    return _from_catalogue("two lines", rng, "two-lines", parameters, at)


def regulator(rng, count=2, extra=None):
    """Linear-quadratic control, perhaps with a horizon, jumps or regimes."""
    extra = extra or rng.choice(["plain", "horizon", "jumps", "regimes"])
    names, units = "xyz"[:count], np.array([_unit(rng) for _ in range(count)])
    drift = np.diag(-rng.uniform(0, 1, count)) + np.diag(rng.uniform(0.3, 1, count - 1), 1)
    sigma, rho = rng.uniform(0.2, 0.8, count), _correlation(rng, count)
    sigma[0] *= rng.random() > 0.2
    r, effort, push = _log(rng, 0.1, 1), _log(rng, 0.3, 3), np.eye(count)[:, -1:]
    scaled = [f"({x}/{u})" for x, u in zip(names, units, strict=True)]
    states = {}
    for k, name in enumerate(names):
        terms = " + ".join(f"{a}*{x}" for a, x in zip(drift[k], scaled, strict=True))
        motion = f"{units[k]}*({terms}{' + u' * (k == count - 1)})"
        states[name] = hjb.State(LINE, motion, f"{units[k] * sigma[k]}*noise")
    squares = " + ".join(f"{x}**2" for x in scaled)
    keys = {"parameters": {"noise": 1.0}}
    shifted, covariance = drift - r / 2 * np.eye(count), rho * np.outer(sigma, sigma)
    p = linalg.solve_continuous_are(shifted, push, np.eye(count), [[effort]])
    constant = np.sum(p * covariance) / r
    if extra == "horizon":
        keys |= {"horizon": _log(rng, 0.3, 3), "terminal": squares}

        def riccati(_, flat):
            p = flat[1:].reshape(count, count)
            change = shifted.T @ p + p @ shifted - p @ push @ push.T @ p / effort + np.eye(count)
            return [np.sum(p * covariance) - r * flat[0], *change.ravel()]

        span, start = (0, keys["horizon"]), [0, *np.eye(count).ravel()]
        end = integrate.solve_ivp(riccati, span, start, rtol=1e-11, atol=1e-13).y[:, -1]
        constant, p = end[0], end[1:].reshape(count, count)
    elif extra == "jumps":
        rate, spread = _log(rng, 0.3, 2), _log(rng, 0.2, 0.7)
        size = {"law": "norm", "scale": spread}
        keys["jumps"] = [hjb.Jump(rate=rate, size=size, to={"x": f"x + {units[0]}*size"})]
        constant += rate * spread**2 * p[0, 0] / r
    elif extra == "regimes":
        up, down, loud = _log(rng, 0.2, 2), _log(rng, 0.2, 2), rng.uniform(1.2, 2.5)
        generator = np.array([[-up, up], [down, -down]])
        keys["regimes"] = {"names": ["calm", "storm"], "generator": generator.tolist()}
        keys["parameters"] = {"noise": {"calm": 1.0, "storm": loud}}
        constant *= r * np.linalg.solve(r * np.eye(2) - generator, [1, loud**2])[0]
    points = rng.uniform(-1, 1, (count, 3))
    return _case(
        f"regulator, {count} states, {extra}",
        rng,
        dict(zip(names, points * units[:, None], strict=True)),
        np.einsum("ik,ij,jk->k", points, p, points) + constant,
        1e-9,
        (3e-4, 5e-3) if count == 2 else (3e-3, 1e-2),
        sense="min",
        states=states,
        controls={"u": LINE},
        discount=r,
        running=f"{squares} + {effort}*u**2",
        correlation=rho.tolist(),
        **keys,
    )


def three_states(rng):
    return regulator(rng, 3, "plain")


def exchange(rng):
    """Margrabe's option, or its digital. Without dividends the right to stop is worthless."""
    unit, rho, horizon = _unit(rng), _correlation(rng, 2), _log(rng, 0.1, 3)
    sigma, r, kind = rng.uniform(0.1, 0.5, 2), rng.uniform(0, 0.1), rng.integers(3)
    spread = np.sqrt((sigma @ sigma - 2 * rho[0, 1] * sigma.prod()) * horizon)
    y = unit * rng.uniform(0.9, 1.1, 3)
    x = y * np.exp(spread * rng.uniform(-0.8, 0.8, 3))
    d = np.log(x / y) / spread + spread / 2
    truth = x * special.ndtr(d) - (kind != 2) * y * special.ndtr(d - spread)
    return _case(
        ("exchange", "exchange with stopping", "digital exchange")[kind],
        rng,
        {"x": x, "y": y},
        truth,
        tols=(1e-3, 1e-2),
        sense="max",
        states={
            n: hjb.State(HALF, f"{r}*{n}", f"{s}*{n}") for n, s in zip("xy", sigma, strict=True)
        },
        discount=r,
        horizon=horizon,
        terminal="x*(x > y)" if kind == 2 else "max(x - y, 0)",
        stop="max(x - y, 0)" if kind == 1 else None,
        correlation=rho.tolist(),
    )


def heston(rng):
    """The European put, by Lewis's integral. The variance may reach 0."""
    strike, horizon, r = _unit(rng), _log(rng, 0.1, 2), rng.uniform(0, 0.1)
    kappa, theta, xi = _log(rng, 0.5, 5), _log(rng, 0.02, 0.2), _log(rng, 0.2, 1)
    rho, v = rng.uniform(-0.9, 0.3), theta * _log(rng, 0.4, 2)
    spots = np.exp(np.sqrt(v * horizon) * rng.uniform(-0.8, 0.8, 3))

    def integrand(u):
        b = kappa - rho * xi * (1j * u + 0.5)
        d = np.sqrt(b * b + xi**2 * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * horizon)
        level = kappa * theta * ((b - d) * horizon - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (level + v * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
        return np.exp(exponent + 1j * u * (np.log(spots) + r * horizon)).real / (u * u + 0.25)

    integral = integrate.quad_vec(integrand, 0, np.inf, epsabs=1e-12, epsrel=1e-12)[0]
    truth = np.exp(-r * horizon) - np.sqrt(spots) * np.exp(-r * horizon / 2) * integral / np.pi
    return _case(
        "Heston",
        rng,
        {"s": strike * spots, "v": np.full(3, v)},
        strike * truth,
        1e-9,
        (5e-4, 5e-3),
        sense="max",
        states={
            "s": hjb.State(HALF, f"{r}*s", "sqrt(v)*s"),
            "v": hjb.State(HALF, f"{kappa}*({theta} - v)", f"{xi}*sqrt(v)"),
        },
        discount=r,
        horizon=horizon,
        terminal=f"max({strike} - s, 0)",
        correlation=[[1, rho], [rho, 1]],
    )


def _features(kind, rng):
    """Return the keys of a one-state problem, given the state's formula and how to move it."""
    cost, fixed, rate = _log(rng, 0.3, 2), _log(rng, 0.3, 2), _log(rng, 0.3, 1.5)
    size = {"values": rng.uniform(-1, 1, 3).tolist()}

    def keys(u, along):
        def moved(amount):
            return {name: f"{name} + {share}*({amount})" for name, share in along.items()}

        pushes = [
            hjb.Singular(direction={n: side * a for n, a in along.items()}, payoff=cost)
            for side in (1, -1)
        ]
        reset = hjb.Impulse(choose={"z": (-3, 3)}, to=moved(f"z - {u}"), payoff=fixed)
        return {
            "singular": {"singular": pushes},
            "impulse": {"impulses": [reset]},
            "jumps": {
                "jumps": [hjb.Jump(rate=rate, size=size, to=moved("size"))],
                "singular": pushes,
            },
            "control": {"controls": {"a": (-cost, cost)}},
        }[kind]

    return keys


def rotated(rng, kind=None):
    """A controlled state u and an independent w that reverts to 0, as x and y."""
    kind = kind or rng.choice(["singular", "impulse", "jumps", "control"])
    angle = 0.0 if rng.random() < 0.2 else rng.uniform(0, np.pi)
    c, s, features = np.cos(angle), np.sin(angle), _features(kind, rng)
    r, su, sw, mu = _log(rng, 0.2, 1), _log(rng, 0.5, 1), _log(rng, 0.4, 1), rng.uniform(-0.3, 0.3)
    du, weight = f"({mu}{' + a' * (kind == 'control')})", rng.choice([0.0, 0.5])
    x, y = rng.uniform(-1, 1, (2, 3))
    at = {"u": (c * x + s * y).tolist()}
    alone = hjb.ControlProblem(
        sense="min",
        states={"u": hjb.State(LINE, du, su)},
        discount=r,
        running="u**2",
        report={"value": {"of": "value", "at": at}},
        **features("u", {"u": 1.0}),
    )
    truth = hjb.solve(alone, tol=1e-6).report()["value"].value
    truth += weight * ((c * y - s * x) ** 2 + sw**2 / r) / (r + 2)
    u, w = f"({c}*x + {s}*y)", f"({c}*y - {s}*x)"
    sx, sy = np.hypot(c * su, s * sw), np.hypot(s * su, c * sw)
    rho = c * s * (su**2 - sw**2) / (sx * sy)
    return _case(
        f"rotated {kind}",
        rng,
        {"x": x, "y": y},
        truth,
        1e-6,
        (1e-3, 1e-2),
        sense="min",
        states={
            "x": hjb.State(LINE, f"{c}*{du} + {s}*{w}", sx),
            "y": hjb.State(LINE, f"{s}*{du} - {c}*{w}", sy),
        },
        discount=r,
        running=f"{u}**2 + {weight}*{w}**2",
        correlation=[[1, rho], [rho, 1]],
        **features(u, {"x": c, "y": s} if angle else {"x": 1.0}),
    )


def exchange_american(rng):
    """An American option on a ratio, which is a one-state problem in units of the second asset."""
    rho, horizon, unit = _correlation(rng, 2), _log(rng, 0.2, 3), _unit(rng)
    sigma, (qx, qy) = rng.uniform(0.15, 0.4, 2), rng.uniform(0.02, 0.12, 2)
    spread = np.sqrt(sigma @ sigma - 2 * rho[0, 1] * sigma.prod())
    ratio = np.exp(spread * np.sqrt(horizon) * rng.uniform(-0.5, 1, 3))
    y = unit * rng.uniform(0.9, 1.1, 3)
    alone = hjb.ControlProblem(
        sense="max",
        states={"u": hjb.State(HALF, f"{qy - qx}*u", f"{spread}*u")},
        discount=qy,
        horizon=horizon,
        terminal="max(u - 1, 0)",
        stop="max(u - 1, 0)",
        report={"value": {"of": "value", "at": {"u": ratio.tolist()}}},
    )
    return _case(
        "American exchange",
        rng,
        {"x": ratio * y, "y": y},
        y * hjb.solve(alone, tol=1e-5).report()["value"].value,
        1e-5,
        (1e-3, 1e-2),
        sense="max",
        states={
            "x": hjb.State(HALF, f"{0.05 - qx}*x", f"{sigma[0]}*x"),
            "y": hjb.State(HALF, f"{0.05 - qy}*y", f"{sigma[1]}*y"),
        },
        discount=0.05,
        horizon=horizon,
        terminal="max(x - y, 0)",
        stop="max(x - y, 0)",
        correlation=rho.tolist(),
    )


def manufactured(rng):
    """A chosen value in a box, each of whose ends has its value or its slope."""
    a, b, r = rng.uniform(-2, 2), rng.uniform(1, 4), _log(rng, 0.1, 2)
    (bx, by), (sx, sy), rho = rng.uniform(-1, 1, 2), rng.uniform(0.2, 1, 2), rng.uniform(-0.9, 0.9)
    even, odd = f"exp({a}*x)*(2 + cos({b}*y))", f"exp({a}*x)*{-b}*sin({b}*y)"
    slopes = {"x": f"{a}*{even}", "y": odd}
    running = (
        f"{r - bx * a - (sx * a) ** 2 / 2}*{even} - {by + rho * sx * sy * a}*{odd}"
        f" + {(sy * b) ** 2 / 2}*exp({a}*x)*cos({b}*y)"
    )

    def end(name):
        return hjb.Slope(slopes[name]) if rng.random() < 0.5 else hjb.Value(even)

    x, y = rng.choice([0, 1, *rng.uniform(0, 1, 6)], (2, 3))
    return _case(
        "manufactured",
        rng,
        {"x": x, "y": y},
        np.exp(a * x) * (2 + np.cos(b * y)),
        tols=(1e-4, 3e-3),
        sense="max",
        states={
            "x": hjb.State((0, 1), bx, sx, end("x"), end("x")),
            "y": hjb.State((0, 1), by, sy, end("y"), end("y")),
        },
        discount=r,
        running=running,
        correlation=[[1, rho], [rho, 1]],
    )


FAMILIES = (
    investment,
    two_lines,
    regulator,
    three_states,
    exchange,
    heston,
    rotated,
    exchange_american,
    manufactured,
)
