"""Random problems with dates and a known answer."""

import numpy as np
from scipy import integrate, optimize, special, stats

import hjb
from benchmarks.audit.horizon import between, black_scholes, explicit
from benchmarks.harness import Case


def tolerance(rng, finest):
    return {"tol": 10.0 ** -int(rng.integers(4, finest + 1))}


def market(rng):
    """Return a strike, an interest rate, a volatility and a horizon."""
    strike, r = between(rng, 1e-4, 1e7), between(rng, 0.01, 0.15)
    return strike, r, between(rng, 0.1, 0.6), between(rng, 0.1, 5)


def uneven(rng, years, most):
    return np.sort(rng.uniform(0.02, 0.98, rng.integers(1, most + 1))) * years


def option(rng, model, dates, **more):
    strike, r, sigma, years = market(rng)
    p = {"strike": strike, "r": r, "q": rng.choice([0, r * rng.random()]), "sigma": sigma}
    p |= {"years": years, "dates": float(dates), **more}
    exact, date = explicit(model, p), years * rng.integers(1, max(dates, 2)) / dates
    held = {"n": rng.integers(1, more["rights"] + 1)} if more else {}
    t = np.array([0, 0, rng.choice([0, 0, years * rng.uniform(0, 0.9)])])
    at = {"s": strike * np.exp(sigma * np.sqrt(years - t) * rng.uniform(-1.2, 1.2, 3)), "t": t}
    report, truth = {"v": {"of": "value", "at": at | held}}, {"v": exact["value"](**at, **held)}
    if rng.random() < 0.4:
        report["edge"] = {"of": "thresholds", "at": {"t": date, **held}}
        truth["edge"] = exact["thresholds"](t=date, **held)
    problem = hjb.model(model, **p).replace(report=report, solver=tolerance(rng, 6))
    return Case(model, problem, truth, 1e-10)


def bermudan(rng):
    return option(rng, "bermudan-put", rng.choice([1, 2, 4, 12, 24, 52, 250]))


def swing(rng):
    return option(rng, "swing-option", rng.choice([3, 6, 12, 30]), rights=rng.integers(1, 7) * 1.0)


def cash_dividend(rng):
    """A European put, or an American call, which is exercised just before the dividend if ever."""
    strike, r, sigma, years = market(rng)
    date, cash = years * rng.uniform(0.05, 0.95), strike * between(rng, 0.005, 0.15)
    s, call = strike * np.exp(sigma * years**0.5 * rng.uniform(-1, 1, 2)), rng.random() < 0.4
    left, spread, trend = years - date, sigma * date**0.5, (r - sigma**2 / 2) * date

    def after(x):
        x = max(x - cash, 1e-200)
        put = black_scholes(x, strike, r, sigma**2 * left, left)[0]
        return put + call * (x - strike * np.exp(-r * left))

    kinks = [cash]
    if call and after(1e4 * strike) < 1e4 * strike - strike:
        kinks.append(optimize.brentq(lambda x: after(x) - x + strike, strike / 2, 1e4 * strike))

    def price(start):
        def paid(z):
            x = start * np.exp(trend + spread * z)
            return max(after(x), (x - strike) * call) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

        points = np.clip(
            (np.log(np.array([*kinks, strike + cash]) / start) - trend) / spread, -9, 9
        )
        return np.exp(-r * date) * integrate.quad(paid, -10, 12, (), 0, 0, 1e-11, 200, points)[0]

    payoff = f"max(s - {strike}, 0)" if call else f"max({strike} - s, 0)"
    problem = hjb.ControlProblem(
        sense="max",
        discount=r,
        horizon=years,
        terminal=payoff,
        stop=payoff if call else None,
        states={"s": hjb.State((0, np.inf), f"{r}*s", f"{sigma}*s")},
        events=[hjb.Event(times=[date], to={"s": f"max(s - {cash}, 0)"})],
        solver=tolerance(rng, 6 if call else 7),
        report={"v": {"of": "value", "at": {"s": s}}},
    )
    family = "american call with a dividend" if call else "put with a dividend"
    return Case(family, problem, {"v": list(map(price, s))}, 1e-10)


def caplets(rng):
    """Puts or digitals are paid at each date, and then the price falls by a share."""
    strike, r, sigma, years = market(rng)
    times, digital = uneven(rng, years, 12), rng.random() < 0.5
    kept = rng.choice([1, rng.uniform(0.9, 1)])
    s = strike * np.exp(sigma * years**0.5 * rng.uniform(-0.7, 0.7, 2))
    starts = s[:, None] * kept ** np.arange(len(times))
    truth = black_scholes(starts, strike, r, sigma**2 * times, times)[int(digital)].sum(axis=1)
    payoff = f"s > {strike}" if digital else f"max({strike} - s, 0)"
    problem = hjb.ControlProblem(
        sense="max",
        discount=r,
        horizon=years,
        states={"s": hjb.State((0, np.inf), f"{r}*s", f"{sigma}*s")},
        events=[hjb.Event(times=times, to={"s": f"{kept}*s"}, payoff=payoff)],
        solver=tolerance(rng, 6),
        report={"v": {"of": "value", "at": {"s": s}}},
    )
    return Case("payments at dates", problem, {"v": truth}, 1e-12)


def monitored(rng):
    """The chance that a Brownian motion is positive at n even dates (Sparre Andersen, 1953)."""
    sigma, years = between(rng, 1e-3, 1e3), between(rng, 0.1, 30)
    n, mu = rng.choice([2, 4, 12, 50]), sigma / years**0.5 * rng.uniform(-1, 1)
    times = years * np.arange(1, n + 1) / n
    above, stays = special.ndtr(mu * times**0.5 / sigma), np.ones(1)
    for k in range(1, n + 1):
        stays = np.append(stays, above[:k] @ stays[::-1] / k)
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        terminal="alive",
        states={
            "x": hjb.State((-np.inf, np.inf), mu, sigma),
            "alive": hjb.State((0, 1), integer=True),
        },
        events=[hjb.Event(times=times, to={"alive": "alive*(x > 0)"})],
        solver=tolerance(rng, 6),
        report={"v": {"of": "value", "at": {"x": 0, "alive": 1}}},
    )
    return Case("ruin at dates", problem, {"v": stays[-1:]}, 1e-12)


def average_price(rng):
    """A put on the mean of a Brownian motion at some dates."""
    sigma, years, n = between(rng, 1e-2, 1e2), between(rng, 0.1, 5), rng.choice([2, 4, 12])
    times = years * np.arange(1, n + 1) / n
    spread = sigma * np.minimum.outer(times, times).mean() ** 0.5
    strike = spread * (z := rng.uniform(-1, 1))
    line = (-np.inf, np.inf)
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        terminal=f"max({strike} - a, 0)",
        states={"x": hjb.State(line, 0, sigma), "a": hjb.State(line)},
        events=[hjb.Event(times=times, to={"a": f"a + x/{n}"})],
        solver={"tol": 1e-3},
        report={"v": {"of": "value", "at": {"x": 0, "a": 0}}},
    )
    truth = spread * (z * special.ndtr(z) + stats.norm.pdf(z))
    return Case("average at dates", problem, {"v": [truth]}, 1e-12)


def regulator(rng):
    """Quadratic costs, with a push of any size at each date: ``V = p x**2 + c``."""
    unit, years = between(rng, 1e-3, 1e3), between(rng, 0.3, 5)
    times, fee, sigma = uneven(rng, years, 6), between(rng, 0.2, 5), unit * between(rng, 0.3, 2)
    p, c, share = 1.0, 0.0, 0.0
    for k, lag in enumerate(np.diff([0, *times, years])[::-1]):
        share = p / (p + fee) if k else 0.0
        p *= 1 - share
        c, p = c + sigma**2 * lag * (p + lag / 2), p + lag
    x = unit * rng.uniform(0.3, 2, 2)
    push = hjb.Impulse(
        times=times, choose={"u": (-np.inf, np.inf)}, to={"x": "x + u"}, payoff=f"{fee}*u**2"
    )
    problem = hjb.ControlProblem(
        sense="min",
        horizon=years,
        running="x**2",
        terminal="x**2",
        states={"x": hjb.State((-np.inf, np.inf), 0, sigma)},
        impulses=[push],
        solver=tolerance(rng, 6),
        report={
            "v": {"of": "value", "at": {"x": x}},
            "u": {"of": "control", "name": "u", "at": {"x": x, "t": times[0]}},
        },
    )
    return Case("pushes at dates", problem, {"v": p * x**2 + c, "u": -share * x}, 1e-12)


def taxed_investor(rng):
    """Exponential utility, with a fixed payment at each date."""
    unit, years, ratio = between(rng, 1e-2, 1e4), between(rng, 0.3, 3), rng.uniform(0.1, 0.6)
    times, sigma, tax = uneven(rng, years, 5), between(rng, 0.1, 0.4), rng.uniform(-0.3, 0.3)
    x = unit * rng.uniform(-1, 1, 2)
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        terminal=f"-exp(-x/{unit})",
        states={"x": hjb.State((-np.inf, np.inf), f"{ratio * sigma}*a", f"{sigma}*a")},
        controls={"a": (0, 10 * unit)},
        events=[hjb.Event(times=times, to={"x": f"x - {tax * unit}"})],
        solver=tolerance(rng, 6),
        report={"v": {"of": "value", "at": {"x": x}}},
    )
    truth = -np.exp(-x / unit + tax * len(times) - ratio**2 * years / 2)
    return Case("control between dates", problem, {"v": truth}, 1e-12)


FAMILIES = (
    bermudan,
    swing,
    cash_dividend,
    caplets,
    monitored,
    average_price,
    regulator,
    taxed_investor,
)


def draw(rng):
    weights = np.array([4, 3, 4, 2, 2, 1, 1, 1])
    return FAMILIES[rng.choice(len(FAMILIES), p=weights / weights.sum())](rng)
