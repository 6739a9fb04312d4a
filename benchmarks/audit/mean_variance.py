"""Random mean-variance equilibria whose moments solve ordinary differential equations.

Each family gives the mean and the variance at some points, and those give the value.
"""

import numpy as np
from scipy import integrate, special, stats

import hjb
from benchmarks.audit.horizon import between
from benchmarks.harness import Case

LINE, HALF_LINE = (-np.inf, np.inf), (0, np.inf)


def march(rates, start, years):
    """Return the solution of ``y' = rates(time left, y)`` when `years` are left."""
    found = integrate.solve_ivp(rates, (0, years), start, "DOP853", rtol=1e-13, atol=1e-15)
    return found.y[:, -1]


def case(rng, family, at, mean, variance, aversion, digits=(4, 6), **keys):
    """Return a case. `aversion` is a number, or an expression with its values at the points."""
    stated, weight = aversion if isinstance(aversion, tuple) else (aversion, aversion)
    keys = {"sense": "max", "terminal": "x", **keys}
    value = mean - (1 if keys["sense"] == "max" else -1) * weight / 2 * variance
    truth = {"value": value, "mean": mean, "variance": variance + 0 * mean}
    problem = hjb.ControlProblem(
        criterion={"type": "mean-variance", "aversion": stated},
        solver={"tol": 10.0 ** -int(rng.integers(digits[0], digits[1] + 1))},
        report={of: {"of": of, "at": at} for of in truth},
        **keys,
    )
    return Case(family, problem, truth, 1e-10)


def market(rng):
    """Return a unit of money, a force of interest, a horizon and an aversion in that unit."""
    return (
        between(rng, 1e-2, 1e6),
        rng.uniform(0, 0.08),
        between(rng, 0.3, 10),
        between(rng, 0.2, 3),
    )


def reinsurance(rng):
    """A share of at most `most` of a Brownian risk, and an amount in a stock."""
    (m, r, years, gamma), theta, sigma = market(rng), between(rng, 0.2, 1), between(rng, 0.5, 2)
    mu, s, most = between(rng, 0.02, 0.1), between(rng, 0.1, 0.4), rng.choice([1, np.inf])
    sign, x = rng.choice([1, 1, -1]), rng.uniform(2, 8, 2)

    def rates(left, _):
        growth = np.exp(r * left)
        a, p = min(theta / (gamma * sigma**2 * growth), most), mu / (gamma * s**2 * growth)
        return growth * (theta * (a - 0.2) + mu * p), growth**2 * ((a * sigma) ** 2 + (p * s) ** 2)

    gain, variance = march(rates, [0, 0], years)
    drift = f"{r}*x + {m * theta}*(a - 0.2) + {mu}*p"
    keys = {
        "sense": "max" if sign > 0 else "min",
        "terminal": f"{sign}*x",
        "horizon": years,
        "states": {"x": hjb.State(LINE, drift, f"sqrt((a*{m * sigma})**2 + (p*{s})**2)")},
        "controls": {"a": (0, most), "p": LINE},
    }
    mean = sign * m * (x * np.exp(r * years) + gain)
    return case(rng, "reinsurance", {"x": m * x}, mean, m * m * variance, gamma / m, **keys)


def claims(rng):
    """A share of gamma claims, or a retention of exponential ones."""
    (m, r, years, gamma), theta, rate = market(rng), between(rng, 0.2, 1), between(rng, 0.3, 10)
    layer, shape, x = rng.random() < 0.4, between(rng, 0.7, 4), rng.uniform(2, 8, 2)

    def rates(left, _):
        growth = np.exp(r * left)
        d = theta / (gamma * growth)
        a = min(d / (1 + 1 / shape), 1)
        kept = -np.expm1(-d) if layer else a
        square = 2 * special.gammainc(2, d) if layer else a * a * (1 + 1 / shape)
        return growth * rate * theta * (kept - 0.1), growth**2 * rate * square

    gain, variance = march(rates, [0, 0], years)
    kept, paid = (f"(1 - exp(-a/{m}))", "min(size, a)") if layer else ("a", "a*size")
    size = {"law": "gamma", "a": 1 if layer else shape, "scale": m if layer else m / shape}
    drift = f"{r}*x + {rate * m}*({1 + theta}*{kept} - {0.1 * theta})"
    keys = {
        "horizon": years,
        "states": {"x": hjb.State(LINE, drift)},
        "controls": {"a": (0, rng.choice([10 * m, np.inf]) if layer else 1)},
        "jumps": [hjb.Jump(rate=rate, size=size, to={"x": f"x - {paid}"})],
    }
    mean, family = m * (x * np.exp(r * years) + gain), "retention" if layer else "share of claims"
    return case(rng, family, {"x": m * x}, mean, m * m * variance, gamma / m, (4, 5), **keys)


def wealth(rng):
    """The aversion falls with wealth, and the control is a share of wealth or an amount."""
    (m, r, years, _), gamma = market(rng), between(rng, 1, 8)
    mu, sigma, x = between(rng, 0.02, 0.08), between(rng, 0.18, 0.4), m * rng.uniform(0.5, 4, 2)

    def rates(_, moments):
        a, b = moments
        p = mu * (a + gamma * (a * a - b)) / (gamma * b * sigma**2)
        return (r + mu * p) * a, (2 * (r + mu * p) + (sigma * p) ** 2) * b

    (a, b), amount = march(rates, [1, 1], years), rng.choice(["x*p", "p"])
    state = hjb.State(HALF_LINE, f"{r}*x + {mu}*{amount}", f"{sigma}*{amount}")
    keys = {"horizon": years, "states": {"x": state}, "controls": {"p": LINE}}
    aversion = f"{gamma}/x", gamma / x
    return case(rng, "wealth", {"x": x}, a * x, (b - a * a) * x * x, aversion, **keys)


def regimes(rng):
    """The stock's premium and the aversion change with the regime."""
    (m, r, years, gamma), sigma, x = market(rng), between(rng, 0.15, 0.4), rng.uniform(2, 8, 2)
    mu, leave = rng.uniform(-0.03, 0.12, 2), np.array([between(rng, 0.1, 5) for _ in range(2)])
    gamma = gamma * np.array([1, rng.choice([1, 2.5])])

    def rates(_, moments):
        g, w = moments.reshape(2, 2)
        gain, step = (mu / sigma) ** 2 / gamma, g[::-1] - g
        return np.append(gain + leave * step, gain / gamma + leave * (w[::-1] - w + step**2))

    _, gain, _, variance = march(rates, np.zeros(4), years)
    by_regime = {"mu": mu, "gamma": gamma / m}
    keys = {
        "horizon": years,
        "regimes": {"names": ["a", "b"], "generator": leave[:, None] * [[-1, 1], [1, -1]]},
        "parameters": {name: dict(zip("ab", v, strict=True)) for name, v in by_regime.items()},
        "states": {"x": hjb.State(LINE, f"{r}*x + mu*p", f"{sigma}*p")},
        "controls": {"p": LINE},
    }
    at, mean = {"x": m * x, "regime": "b"}, m * (x * np.exp(r * years) + gain)
    return case(rng, "regimes", at, mean, m * m * variance, ("gamma", gamma[1] / m), **keys)


def random_premium(rng):
    """The price of risk y reverts to a mean, and moves with the stock, which then hedges it."""
    (m, r, _, gamma), years, rho = market(rng), between(rng, 0.3, 3), rng.uniform(-0.7, 0.7)
    k, level, nu, y = between(rng, 0.3, 2), rng.uniform(0.2, 0.5), between(rng, 0.1, 0.3), 0.3
    poly = np.polynomial.Polynomial

    def rates(_, moments):
        (g, w), z = map(poly, moments.reshape(2, 3)), poly([0, 1])
        exposure = z / gamma - rho * nu * g.deriv()

        def moved(f):
            return k * (level - z) * f.deriv() + nu**2 / 2 * f.deriv(2)

        noise = (z / gamma) ** 2 + (1 - rho**2) * (nu * g.deriv()) ** 2
        found = moved(g) + z * exposure, moved(w) + noise
        return np.concatenate([f.coef for f in found])

    gain, variance = (poly(c)(y) for c in march(rates, np.zeros(6), years).reshape(2, 3))
    states = {
        "x": hjb.State(LINE, f"{r}*x + 0.2*y*p", "0.2*p"),
        "y": hjb.State(LINE, f"{k}*({level} - y)", nu),
    }
    keys = {"horizon": years, "states": states, "controls": {"p": LINE}}
    keys["correlation"] = [[1, rho], [rho, 1]]
    mean, at = m * (2 * np.exp(r * years) + gain), {"x": 2 * m, "y": y}
    return case(rng, "two states", at, mean, m * m * variance, gamma / m, (3, 3), **keys)


def option(rng):
    """Nothing is controlled: the moments of a call's payoff."""
    (m, r, years, gamma), sigma = market(rng), between(rng, 0.05, 0.3)
    x, spread = rng.uniform(0.9, 1.4, 2), sigma * np.sqrt(years)
    centre = np.log(x) + r * years - spread**2 / 2
    zeroth, first, second = (
        np.exp(n * centre + (n * spread) ** 2 / 2) * stats.norm.cdf(centre / spread + n * spread)
        for n in range(3)
    )
    mean = first - zeroth
    variance = second - 2 * first + zeroth - mean**2
    state = hjb.State(HALF_LINE, f"{r}*x", f"{sigma}*x")
    keys = {"horizon": years, "terminal": f"max(x - {m}, 0)", "states": {"x": state}}
    return case(rng, "option", {"x": m * x}, m * mean, m * m * variance, gamma / m / 4, **keys)


def survival(rng):
    """The payoff is 1 unless a Brownian surplus is ruined first."""
    (m, _, years, _), mu, x = market(rng), rng.uniform(-0.5, 1), rng.uniform(0.5, 2, 2)
    alive = stats.norm.cdf(x + mu) - np.exp(-2 * mu * x) * stats.norm.cdf(mu - x)
    state = hjb.State(HALF_LINE, mu * m / years, m / np.sqrt(years), lower=hjb.Value(0))
    keys = {"horizon": years, "terminal": 1, "states": {"x": state}}
    return case(rng, "survival", {"x": m * x}, alive, alive * (1 - alive), 1.0, **keys)


FAMILIES = (*[reinsurance, claims, wealth] * 2, regimes, random_premium, option, survival)


def draw(rng):
    return FAMILIES[rng.integers(len(FAMILIES))](rng)
