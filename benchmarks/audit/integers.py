"""Random problems with whole-number states or payoffs at jumps, and a known answer."""

import numpy as np
from scipy import linalg, special, stats

import hjb
from benchmarks.audit.dates import market, tolerance
from benchmarks.audit.horizon import between, black_scholes, explicit
from benchmarks.harness import Case

NATURAL = hjb.State((0, np.inf), integer=True)


def market_maker(rng):
    decay, orders = between(rng, 1e-2, 1e3), between(rng, 0.1, 200)
    p = {"orders": orders, "decay": decay, "limit": float(rng.choice([3, 10, 30, 50]))}
    p |= {"penalty": orders / decay * between(rng, 1e-5, 1e-2)}
    p |= {"session": between(rng, 3, 1000) / orders}
    at = {"q": rng.integers(-2, 4, 2), "t": p["session"] * rng.choice([0, 0, 0.5])}
    report = {"v": {"of": "value", "at": at}, "ask": {"of": "control", "name": "ask", "at": at}}
    exact = explicit("market-maker", p)
    problem = hjb.model("market-maker", **p).replace(report=report, solver=tolerance(rng, 7))
    truth = {"v": exact["value"](**at), "ask": exact["control"]("ask", **at)}
    return Case("market maker", problem, truth, 1e-11)


def pricing(rng):
    """A stock of goods is sold before a deadline (Gallego and van Ryzin, 1994)."""
    price, years, most = between(rng, 1e-2, 1e4), between(rng, 0.1, 100), rng.choice([5, 20, 100])
    demand, n = most * between(rng, 0.3, 10), rng.integers(1, most + 1, 2)
    logs = np.arange(most + 1) * (np.log(demand) - 1) - special.gammaln(np.arange(most + 1) + 1)
    worth = price * np.logaddexp.accumulate(logs)
    sale = hjb.Jump(rate=f"{demand / years}*exp(-p/{price})", to={"n": "n - 1"}, payoff="p")
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        states={"n": hjb.State((0, most), integer=True)},
        controls={"p": (0, np.inf)},
        jumps=[sale],
        solver=tolerance(rng, 7),
        report={
            "v": {"of": "value", "at": {"n": n}},
            "p": {"of": "control", "name": "p", "at": {"n": n}},
        },
    )
    return Case("pricing", problem, {"v": worth[n], "p": price + worth[n] - worth[n - 1]}, 1e-12)


def queue(rng):
    """The service rate u costs ``cost u**2``. The truth is policy iteration on a long queue."""
    arrivals, cost = between(rng, 1e-2, 1e2), between(rng, 0.3, 5)
    delta, most = arrivals * between(rng, 0.01, 0.5), arrivals * rng.uniform(1.2, 4)
    n, u, cost = np.arange(4000.0), np.zeros(4000), cost / arrivals**2
    up = arrivals * (n < n[-1])
    for _ in range(40):
        bands = [np.roll(-up, 1), delta + up + u, np.roll(-u, -1)]
        v = linalg.solve_banded((1, 1), bands, n + cost * u**2)
        u = np.clip(np.diff(v, prepend=v[0]) / (2 * cost), 0, most)
    at = rng.integers(1, 12, 3)
    problem = hjb.ControlProblem(
        sense="min",
        discount=delta,
        running=f"n + {cost}*u**2",
        states={"n": NATURAL},
        controls={"u": (0, most)},
        jumps=[hjb.Jump(rate=arrivals, to={"n": "n + 1"}), hjb.Jump(rate="u", to={"n": "n - 1"})],
        solver=tolerance(rng, 8),
        report={
            "v": {"of": "value", "at": {"n": at}},
            "u": {"of": "control", "name": "u", "at": {"n": at}},
        },
    )
    return Case("queue", problem, {"v": v[at], "u": u[at]}, 1e-12)


def inventory(rng):
    """Orders have a fixed cost. The truth is the best pair of levels, by a renewal argument."""
    rate, fee, short = between(rng, 0.1, 50), between(rng, 2, 40), between(rng, 2, 10)
    delta, n = rate * between(rng, 0.01, 0.2), np.arange(-40, 61)
    flow, kept = rate * np.maximum(n, -short * n) / (rate + delta), rate / (rate + delta)
    best = np.full(len(n), np.inf)
    for low in range(40):
        paid, chance = np.zeros(len(n)), np.ones(len(n))  # until the next order
        for k in range(low + 1, len(n)):
            paid[k], chance[k] = flow[k] + kept * paid[k - 1], kept * chance[k - 1]
        order = ((fee + paid[low + 1 :]) / (1 - chance[low + 1 :])).min()
        best = np.minimum(best, paid + chance * order)
    at = rng.integers(-3, 10, 3)
    order = hjb.Impulse(
        choose={"k": {"choices": list(range(1, 61))}}, to={"n": "n + k"}, payoff=fee
    )
    problem = hjb.ControlProblem(
        sense="min",
        discount=delta,
        running=f"{rate}*max(n, -{short}*n)",
        states={"n": hjb.State((-np.inf, np.inf), integer=True)},
        jumps=[hjb.Jump(rate=rate, to={"n": "n - 1"})],
        impulses=[order],
        solver=tolerance(rng, 8),
        report={"v": {"of": "value", "at": {"n": at}}},
    )
    return Case("inventory", problem, {"v": best[at + 40]}, 1e-12)


def extinction(rng):
    """Linear births and deaths: the chance of dying out before a horizon, or ever."""
    deaths, n = between(rng, 1e-2, 1e2), rng.integers(1, 8, 2)
    births, ever = deaths * rng.uniform(1.1, 2), rng.random() < 0.4
    years = between(rng, 0.3, 2) / deaths
    fall = 0.0 if ever else np.exp((deaths - births) * years)
    keys = {"stop": "n == 0"} if ever else {"horizon": years, "terminal": "n == 0"}
    problem = hjb.ControlProblem(
        sense="max",
        states={"n": NATURAL},
        jumps=[
            hjb.Jump(rate=f"{births}*n", to={"n": "n + 1"}),
            hjb.Jump(rate=f"{deaths}*n", to={"n": "n - 1"}),
        ],
        solver=tolerance(rng, 7),
        report={"v": {"of": "value", "at": {"n": n}}},
        **keys,
    )
    truth = (deaths * (1 - fall) / (births - deaths * fall)) ** n
    return Case("extinction", problem, {"v": truth}, 1e-12)


def counted_jumps(rng):
    """A put whose strike falls at each jump of a count."""
    strike, r, sigma, years = market(rng)
    mean, step = between(rng, 0.2, 8), rng.uniform(0.9, 0.99)
    s, count = strike * np.exp(sigma * years**0.5 * rng.uniform(-1, 0.5, 2)), np.arange(80)[:, None]
    puts = black_scholes(s, strike * step**count, r, sigma**2 * years, years)[0]
    problem = hjb.ControlProblem(
        sense="max",
        discount=r,
        horizon=years,
        terminal=f"max({strike}*{step}**n - s, 0)",
        states={"s": hjb.State((0, np.inf), f"{r}*s", f"{sigma}*s"), "n": NATURAL},
        jumps=[hjb.Jump(rate=mean / years, to={"n": "n + 1"})],
        solver=tolerance(rng, 5),
        report={"v": {"of": "value", "at": {"s": s, "n": 0}}},
    )
    truth = (stats.poisson.pmf(count, mean) * puts).sum(axis=0)
    return Case("a count beside a price", problem, {"v": truth}, 1e-12)


def machines(rng):
    """Each of n machines may be sold at any time, so n of them are worth n perpetual puts."""
    strike, r, sigma, _ = market(rng)
    most, s = int(rng.integers(1, 8)), strike * rng.uniform(0.7, 1.5, 2)
    put = explicit("perpetual-put", {"strike": strike, "r": r, "q": 0.0, "sigma": sigma})
    problem = hjb.ControlProblem(
        sense="max",
        discount=r,
        states={
            "s": hjb.State((0, np.inf), f"{r}*s", f"{sigma}*s"),
            "n": hjb.State((0, most), integer=True),
        },
        impulses=[hjb.Impulse(to={"n": "n - 1"}, payoff=f"{strike} - s")],
        solver=tolerance(rng, 6),
        report={
            "v": {"of": "value", "at": {"s": s, "n": most}},
            "edge": {"of": "thresholds", "at": {"n": 1}},
        },
    )
    truth = {"v": most * put["value"](s=s), "edge": put["thresholds"]()}
    return Case("several perpetual rights", problem, truth, 1e-12)


def paid_claims(rng):
    """The discounted excess of exponential claims over a retention, until ruin."""
    mean, rate, loading = between(rng, 1e-3, 1e5), between(rng, 0.1, 30), rng.uniform(0.1, 1)
    delta, premium = rate * between(rng, 0.01, 0.3), rate * mean * (1 + loading)
    root = np.roots([premium, premium / mean - rate - delta, -delta / mean]).min()
    x, retention = mean * rng.uniform(0, 6, 2), rng.uniform(0, 3)
    claim = hjb.Jump(
        rate=rate,
        size={"law": "expon", "scale": mean},
        to={"x": "x - size"},
        payoff=f"max(size - {retention * mean}, 0)",
    )
    problem = hjb.ControlProblem(
        sense="min",
        discount=delta,
        states={"x": hjb.State((0, np.inf), premium, lower=hjb.Value(0))},
        jumps=[claim],
        solver=tolerance(rng, 7),
        report={"v": {"of": "value", "at": {"x": x}}},
    )
    truth = rate * mean * np.exp(-retention) / delta * (1 - (1 + root * mean) * np.exp(root * x))
    return Case("payoffs at claims", problem, {"v": truth}, 1e-12)


FAMILIES = (
    market_maker,
    pricing,
    queue,
    inventory,
    extinction,
    counted_jumps,
    machines,
    paid_claims,
)


def draw(rng):
    return FAMILIES[rng.integers(len(FAMILIES))](rng)
