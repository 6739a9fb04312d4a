"""Random one-state problems with a horizon and a known answer."""

import numpy as np
from scipy import integrate, linalg, optimize, special

import hjb
from benchmarks.harness import Case


def between(rng, lo, hi):
    return float(np.exp(rng.uniform(np.log(lo), np.log(hi))))


def solver(rng, finest):
    method = str(rng.choice(["policy-iteration", "penalty"]))
    return {"tol": 10.0 ** -int(rng.integers(3, finest + 1)), "method": method}


def times(rng, years, count=3):
    return years * np.append(0, rng.choice([0, 0, 0.3, 0.6, 0.9], count - 1))


def explicit(name, parameters):
    model = hjb.model(name, **parameters).model
    return model.exact(**{key: value for key, (value, _) in model.parameters.items()} | parameters)


def black_scholes(s, strike, r, variance, left):
    """Return the prices of a put and of a digital call, and the put's slope."""
    d2 = (np.log(s / strike) + r * left - variance / 2) / np.sqrt(variance)
    d1, cash = d2 + np.sqrt(variance), np.exp(-r * left)
    put = strike * cash * special.ndtr(-d2) - s * special.ndtr(-d1)
    return put, cash * special.ndtr(d2), -special.ndtr(-d1)


def european(rng):
    strike, r, sigma = between(rng, 1e-6, 1e9), rng.uniform(0, 0.12), between(rng, 0.03, 0.8)
    years, later = between(rng, 0.01, 10), rng.choice([1, 1, 0.5, 1.7])
    t, change = times(rng, years), rng.uniform(0.1, 0.8) * years
    variance = sigma**2 * (np.maximum(change - t, 0) + later**2 * (years - np.maximum(t, change)))
    s = strike * np.exp(np.sqrt(variance) * rng.uniform(-2, 2, 3) - r * (years - t))
    put, digital, slope = black_scholes(s, strike, r, variance, years - t)
    call = put + s - strike * np.exp(-r * (years - t))
    payoff, price, slope = [
        ("max(strike - s, 0)", put, slope),
        ("max(s - strike, 0)", call, slope + 1),
        (lambda s, strike: np.maximum(strike - s, 0), put, slope),
        ("s > strike", digital, None),
    ][rng.integers(4)]
    volatility = "sigma*s" if later == 1 else f"sigma*s*where(t < {change}, 1, {later})"
    report, truth = {"v": {"of": "value", "at": {"s": s, "t": t}}}, {"v": price}
    if slope is not None:
        report["slope"], truth["slope"] = {"of": "derivative", "at": {"s": s, "t": t}}, slope
    problem = hjb.ControlProblem(
        sense="max",
        parameters={"strike": strike, "r": r, "sigma": sigma},
        discount="r",
        horizon=years,
        terminal=payoff,
        states={"s": hjb.State((0, np.inf), "r*s", volatility)},
        solver=solver(rng, 8),
        report=report,
    )
    return Case("european option", problem, truth, 1e-12)


def american(rng):
    """A put, or the call that has the same price with the two assets exchanged."""
    strike, sigma, years = between(rng, 1e-6, 1e9), between(rng, 0.1, 0.6), between(rng, 0.05, 5)
    r, q = between(rng, 0.01, 0.15), rng.choice([0, rng.uniform(0, 0.12)])
    put = explicit("american-put", {"strike": 1.0, "r": r, "q": q, "sigma": sigma, "years": years})
    t = times(rng, years)
    s = np.exp(sigma * np.sqrt(years - t) * rng.uniform(-1.5, 1.5, 3))
    price, edge, payoff = put["value"](s=s, t=t), put["thresholds"](t=t[1]), "max(strike - s, 0)"
    if rng.random() < 0.3:
        price, s, edge, r, q, payoff = price / s, 1 / s, 1 / edge, q, r, "max(s - strike, 0)"
    problem = hjb.ControlProblem(
        sense="max",
        parameters={"strike": strike, "r": r, "q": q, "sigma": sigma},
        discount="r",
        horizon=years,
        terminal=payoff,
        stop=payoff,
        states={"s": hjb.State((0, np.inf), "(r - q)*s", "sigma*s")},
        solver=solver(rng, 6),
        report={
            "v": {"of": "value", "at": {"s": strike * s, "t": t}},
            "edge": {"of": "thresholds", "at": {"t": t[1]}},
        },
    )
    return Case("american option", problem, {"v": strike * price, "edge": strike * edge}, 1e-8)


def jump_diffusion(rng):
    strike, r, sigma = between(rng, 1e-3, 1e6), rng.uniform(0, 0.1), between(rng, 0.1, 0.4)
    years, rate = between(rng, 0.1, 2), between(rng, 0.05, 3)
    mean, spread = rng.uniform(-0.6, 0.2), between(rng, 0.05, 0.45)
    growth = np.exp(mean + spread**2 / 2)
    s, count = strike * np.exp(rng.uniform(-0.2, 0.2, 2)), np.arange(60)[:, None]
    chance = np.exp(count * np.log(rate * years) - rate * years - special.gammaln(count + 1))
    shifted = s * growth**count * np.exp(-rate * (growth - 1) * years)
    puts = black_scholes(shifted, strike, r, sigma**2 * years + count * spread**2, years)[0]
    size = {"law": "lognorm", "s": spread, "scale": np.exp(mean)}
    problem = hjb.ControlProblem(
        sense="max",
        discount=r,
        horizon=years,
        terminal=f"max({strike} - s, 0)",
        states={"s": hjb.State((0, np.inf), f"{r - rate * (growth - 1)}*s", f"{sigma}*s")},
        jumps=[hjb.Jump(rate=rate, size=size, to={"s": "s*size"})],
        solver=solver(rng, 6),
        report={"v": {"of": "value", "at": {"s": s}}},
    )
    return Case("option with jumps", problem, {"v": (chance * puts).sum(axis=0)})


def brownian_ruin(rng):
    unit, years = between(rng, 1e-6, 1e9), between(rng, 0.01, 100)
    mu, t = rng.uniform(-0.3, 1), times(rng, years)
    left = years - t
    x = rng.uniform(0, 3.5, 3) / (1 / np.sqrt(left) + max(mu, 0))
    exact = special.ndtr((-x - mu * left) / np.sqrt(left))
    exact += np.exp(-2 * mu * x + special.log_ndtr((mu * left - x) / np.sqrt(left)))
    problem = hjb.ControlProblem(
        sense="min",
        horizon=years,
        states={"x": hjb.State((0, np.inf), mu * unit, unit, lower=hjb.Value(1))},
        solver=solver(rng, 7),
        report={"v": {"of": "value", "at": {"x": x * unit, "t": t}}},
    )
    return Case("brownian ruin", problem, {"v": exact})


def claims_ruin(rng):
    """Exponential claims and no diffusion, against the integral over the unit circle."""
    unit, years, load = between(rng, 1e-3, 1e6), between(rng, 0.3, 30), rng.uniform(0.5, 0.9)
    x, root = np.array([0, rng.uniform(0, 6)]), np.sqrt(load)

    def integrand(angle):
        decay = 2 * root * years * np.cos(angle) - (1 + load) * years
        phase = x * root * np.sin(angle)
        wave = (np.cos(phase) - np.cos(phase + 2 * angle)) / (1 + load - 2 * root * np.cos(angle))
        return load * np.exp(decay + x * (root * np.cos(angle) - 1)) * wave

    exact = (
        load * np.exp((load - 1) * x) - integrate.quad_vec(integrand, 0, np.pi, 1e-14)[0] / np.pi
    )
    problem = hjb.ControlProblem(
        sense="min",
        horizon=years,
        states={"x": hjb.State((0, np.inf), unit, lower=hjb.Value(1))},
        jumps=[hjb.Jump(rate=load, size={"law": "expon", "scale": unit}, to={"x": "x - size"})],
        solver=solver(rng, 6),
        report={"v": {"of": "value", "at": {"x": x * unit}}},
    )
    return Case("ruin by claims", problem, {"v": exact}, 1e-10)


def exponential_utility(rng):
    unit, theta = between(rng, 1e-6, 1e9), rng.uniform(0.2, 1)
    p = {"eta": theta * rng.uniform(0.2, 0.95), "theta": theta, "sigma": between(rng, 0.5, 2)}
    p = {name: unit * value for name, value in p.items()}
    p |= {"r": rng.uniform(0, 0.1), "risk": between(rng, 0.1, 1.5) / unit}
    p["years"] = between(rng, 0.2, 5)
    at = {"x": unit * rng.uniform(-2, 3, 3), "t": times(rng, p["years"])}
    exact = explicit("utility-reinsurance", p)
    problem = hjb.ControlProblem(
        sense="max",
        parameters=p,
        horizon="years",
        terminal="-exp(-risk*x)",
        states={"x": hjb.State((-np.inf, np.inf), "r*x + a*theta - (theta - eta)", "a*sigma")},
        controls={"a": (0, 1)},
        solver=solver(rng, 6),
        report={"v": {"of": "value", "at": at}, "a": {"of": "control", "name": "a", "at": at}},
    )
    truth = {"v": exact["value"](**at), "a": exact["control"]("a", **at)}
    return Case("exponential utility", problem, truth)


def stock_holding(rng):
    """An unbounded amount in a stock, for exponential utility."""
    unit, years, risk = between(rng, 1e-3, 1e6), between(rng, 0.3, 5), between(rng, 0.2, 1)
    mu, sigma, beta = rng.uniform(0.02, 0.1), rng.uniform(0.15, 0.4), rng.choice([0, 0.7])
    x, t = rng.uniform(-1, 3, 3), times(rng, years)
    exponent = (years - t) * ((risk * beta) ** 2 / 2 - 0.3 * risk - (mu / sigma) ** 2 / 2)
    at = {"x": unit * x, "t": t}
    volatility = f"sqrt({beta * unit}**2 + ({sigma}*f)**2)"
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        terminal=f"-exp(-{risk / unit}*x)",
        states={"x": hjb.State((-np.inf, np.inf), f"{0.3 * unit} + {mu}*f", volatility)},
        controls={"f": (-np.inf, np.inf)},
        solver=solver(rng, 6),
        report={"v": {"of": "value", "at": at}, "f": {"of": "control", "name": "f", "at": at}},
    )
    truth = {"v": -np.exp(exponent - risk * x), "f": np.full(3, unit * mu / (risk * sigma**2))}
    return Case("unbounded holding", problem, truth)


def merton(rng):
    gamma, years = float(rng.choice([-3, -1, 0.3, 0.5])), between(rng, 0.5, 20)
    r, premium, sigma, rho = 0.03, rng.uniform(0.01, 0.06), rng.uniform(0.2, 0.4), 0.08
    share = premium / ((1 - gamma) * sigma**2)
    growth, consumes = r + share * premium / 2, rng.random() < 0.5
    at = {"x": between(rng, 1e-3, 1e6) * rng.uniform(0.5, 2, 3), "t": times(rng, years)}
    nu, left = (rho - gamma * growth) / (1 - gamma), years - at["t"]
    annuity = np.exp(-nu * left) - consumes * np.expm1(-nu * left) / nu
    controls = {"share": [(0, 3), (-np.inf, np.inf)][rng.integers(2)]}
    controls |= {"c": [(0, 2), (0, np.inf)][rng.integers(2)]} if consumes else {}
    drift = f"({r} + share*{premium}{' - c' * consumes})*x"
    problem = hjb.ControlProblem(
        sense="max",
        parameters={"gamma": gamma},
        discount=rho,
        horizon=years,
        running="(c*x)**gamma/gamma" if consumes else 0,
        terminal="x**gamma/gamma",
        states={"x": hjb.State((0, np.inf), drift, f"share*{sigma}*x")},
        controls=controls,
        solver=solver(rng, 6),
        report={"v": {"of": "value", "at": at}, "p": {"of": "control", "name": "share", "at": at}},
    )
    truth = {"v": annuity ** (1 - gamma) * at["x"] ** gamma / gamma, "p": np.full(3, share)}
    return Case("portfolio", problem, truth)


def regulator(rng):
    unit, years, cost = between(rng, 1e-4, 1e6), between(rng, 0.2, 10), between(rng, 0.2, 5)
    sigma, t = unit * rng.choice([0, 0.05, 1]), times(rng, years)
    x, angle = unit * rng.uniform(0.3, 2, 3) * [1, -1, 1], (years - t) / np.sqrt(cost)
    value = np.sqrt(cost) * np.tanh(angle) * x**2 + sigma**2 * cost * np.log(np.cosh(angle))
    at = {"x": x, "t": t}
    problem = hjb.ControlProblem(
        sense="min",
        horizon=years,
        running=f"x**2 + {cost}*u**2",
        states={"x": hjb.State((-np.inf, np.inf), "u", sigma)},
        controls={"u": (-np.inf, np.inf)},
        solver=solver(rng, 7),
        report={"v": {"of": "value", "at": at}, "u": {"of": "control", "name": "u", "at": at}},
    )
    return Case("regulator", problem, {"v": value, "u": -np.tanh(angle) * x / np.sqrt(cost)})


def regimes(rng):
    """A reflected diffusion whose volatility and discount switch, with a cosine as payoff."""
    width, years = between(rng, 1e-6, 1e9), between(rng, 0.05, 3)
    sigma, discount, rates = rng.uniform(0.05, 0.5, 2), rng.uniform(0, 1, 2), rng.uniform(0, 4, 2)
    generator = np.array([[-rates[0], rates[0]], [rates[1], -rates[1]]])
    x, t = rng.uniform(0, 1, 3), times(rng, years)
    level, wave = (
        np.array(
            [linalg.expm((generator - np.diag(decay)) * (years - s)).sum(axis=1)[1] for s in t]
        )
        for decay in (discount, discount + (np.pi * sigma) ** 2 / 2)
    )
    problem = hjb.ControlProblem(
        sense="max",
        parameters={
            "sigma": dict(zip("ab", width * sigma, strict=True)),
            "delta": dict(zip("ab", discount, strict=True)),
        },
        regimes={"names": ["a", "b"], "generator": generator.tolist()},
        discount="delta",
        horizon=years,
        terminal=f"1.5 + cos(pi*x/{width})",
        states={"x": hjb.State((0, width), 0, "sigma", lower=hjb.Slope(0), upper=hjb.Slope(0))},
        solver=solver(rng, 9),
        report={"v": {"of": "value", "at": {"x": width * x, "t": t, "regime": "b"}}},
    )
    return Case("regimes", problem, {"v": 1.5 * level + wave * np.cos(np.pi * x)})


def bridge(rng):
    """Stop a Brownian bridge as high as possible: the boundary is a multiple of sqrt(1 - t)."""
    unit, years = between(rng, 1e-6, 1e9), rng.uniform(0.5, 0.95)

    def scaled(z):
        return np.sqrt(np.pi / 2) * special.erfcx(-z / np.sqrt(2))

    level = optimize.brentq(lambda b: (1 - b * b) * scaled(b) - b, 0.5, 1, xtol=1e-15)

    def value(x, t):
        z = x / (unit * np.sqrt(1 - t))
        waiting = unit * np.sqrt(1 - t) * (1 - level**2) * scaled(np.minimum(z, level))
        return np.where(z < level, waiting, x)

    x, t = unit * rng.uniform(-1, 1, 3), times(rng, years)
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        terminal=lambda x: value(x, years),
        stop="x",
        states={"x": hjb.State((-np.inf, np.inf), "-x/(1 - t)", unit)},
        solver=solver(rng, 6),
        report={
            "v": {"of": "value", "at": {"x": x, "t": t}},
            "edge": {"of": "thresholds", "at": {"t": t[1]}},
        },
    )
    truth = {"v": value(x, t), "edge": [unit * level * np.sqrt(1 - t[1])]}
    return Case("brownian bridge", problem, truth)


def dividends(rng):
    """With the stationary value as the final payoff, the horizon changes nothing."""
    unit, years = between(rng, 1e-3, 1e6), between(rng, 0.5, 20)
    names = ["dividend-barrier", "lump-dividends", "dividends-and-reinsurance"]
    name = str(rng.choice([*names, "dividend-barrier-claims", "capital-injections"]))
    if name in names:
        p = {"mu": unit * between(rng, 0.4, 1.5), "sigma": unit * between(rng, 0.7, 2)}
        p |= {"fee": unit * between(rng, 0.05, 0.5)} if name == "lump-dividends" else {}
    else:
        p = {"premium": unit * rng.uniform(1.3, 1.8), "mean": unit}
    exact, base = explicit(name, p), hjb.model(name, **p)
    keys = ("parameters", "discount", "states", "controls", "jumps", "singular", "impulses")
    at = {"x": unit * rng.uniform(0.1, 8, 3), "t": times(rng, years)}
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        terminal=lambda x: exact["value"](x=x),
        solver=solver(rng, 6 if name == "dividend-barrier" else 5),
        report={"v": {"of": "value", "at": at}, "edge": {"of": "thresholds"}},
        **{key: getattr(base, key) for key in keys},
    )
    return Case(name, problem, {"v": exact["value"](**at), "edge": exact["thresholds"]()})


FAMILIES = (
    european,
    american,
    jump_diffusion,
    brownian_ruin,
    claims_ruin,
    exponential_utility,
    stock_holding,
    merton,
    regulator,
    regimes,
    bridge,
    dividends,
)


def draw(rng):
    weights = np.array([4, 5, 1, 3, 1, 1, 1, 1, 1, 2, 1, 3])
    return FAMILIES[rng.choice(len(FAMILIES), p=weights / weights.sum())](rng)
