"""Random questions about a solution, in random units, whose answers have closed forms."""

import numpy as np
from scipy import linalg, optimize, special, stats

import hjb
from benchmarks.harness import Case

INF = np.inf


def between(rng, lo, hi):
    return float(np.exp(rng.uniform(np.log(lo), np.log(hi))))


def units(rng):
    """Return a unit of money, and one of time."""
    return between(rng, 1e-4, 1e7), between(rng, 1e-2, 1e2)


def solver(rng, finest=7):
    return {"tol": 10.0 ** -int(rng.integers(4, finest + 1))}


def asked(answers):
    """Split a mapping of names to pairs into the reports and their true values."""
    return tuple({name: pair[k] for name, pair in answers.items()} for k in (0, 1))


def two_exponentials(mu, sigma, delta):
    return np.sort(np.roots([sigma**2 / 2, mu, -delta]))[::-1]


def dividends(rng):
    """De Finetti's barrier: the life, the dividends, and the value of another barrier."""
    money, time = units(rng)
    mu, sigma = between(rng, 0.3, 1.5) * money / time, between(rng, 1, 3) * money / time**0.5
    delta, k = between(rng, 0.03, 0.3) / time, 2 * mu / sigma**2
    r, s = two_exponentials(mu, sigma, delta)
    barrier = 2 * np.log(-s / r) / (r - s)
    x, other = barrier * rng.uniform(0.05, 1, 2), barrier * rng.uniform(1, 2)
    paid = np.exp(k * barrier) * -np.expm1(-k * x) / k
    worth = (np.exp(r * x) - np.exp(s * x)) / (r * np.exp(r * other) - s * np.exp(s * other))
    at = {"at": {"x": x}}
    report, truth = asked(
        {
            "paid": ({"of": "expectation", "actions": {"pay": 1}, **at}, paid),
            "life": ({"of": "expectation", "running": 1, **at}, (paid - x) / mu),
            "ruined": ({"of": "expectation", "exit": 1, **at}, [1, 1]),
            "rule": ({"of": "policy_value", "policy": {"pay": f"x >= {other}"}, **at}, worth),
        }
    )
    problem = hjb.ControlProblem(
        sense="max",
        discount=delta,
        states={"x": hjb.State((0, INF), mu, sigma, hjb.Value(0))},
        singular=[{"name": "pay", "direction": {"x": -1}, "payoff": 1}],
        solver=solver(rng),
        report=report,
    )
    return Case("dividend barrier", problem, truth, 1e-12)


def claims(rng):
    """The best barrier under exponential claims: dividends, life and deficit."""
    money, time = units(rng)
    premium, delta = rng.uniform(1.3, 2), between(rng, 0.02, 0.06)
    r, s = np.sort(np.roots([premium, premium - 1 - delta, -delta]))[::-1]
    barrier = np.log(s**2 * (1 + s) / (r**2 * (1 + r))) / (r - s)
    x, k = barrier * rng.uniform(0, 1, 2), 1 - 1 / premium
    paid = (1 - (1 - k) * np.exp(-k * x)) / ((1 - k) * k * np.exp(-k * barrier))
    life, at = (paid - x - 1) / (premium - 1), {"at": {"x": money * x}}
    report, truth = asked(
        {
            "paid": ({"of": "expectation", "actions": {"pay": 1}, **at}, money * paid),
            "life": ({"of": "expectation", "running": 1, **at}, time * life),
            "deficit": ({"of": "expectation", "exit": "-x", **at}, [money] * 2),
        }
    )
    problem = hjb.ControlProblem(
        sense="max",
        discount=delta / time,
        states={"x": hjb.State((0, INF), premium * money / time, 0, hjb.Value(0))},
        jumps=[
            {"rate": 1 / time, "size": {"law": "expon", "scale": money}, "to": {"x": "x - size"}}
        ],
        singular=[{"name": "pay", "direction": {"x": -1}, "payoff": 1}],
        solver=solver(rng, 6),
        report=report,
    )
    return Case("claims under a barrier", problem, truth, 1e-11)


def real_option(rng):
    """McDonald and Siegel's investment: its chance, its expected time, and its chance by a date."""
    cost, time = units(rng)
    sigma, r = between(rng, 0.1, 0.4), rng.uniform(0.1, 0.2)
    trend = rng.choice([-1, 1]) * between(rng, 0.005, 0.9 * (r - sigma**2 / 2))
    power = two_exponentials(trend, sigma, r)[0]
    threshold, years = cost * power / (power - 1), between(rng, 1, 20)
    gap = sigma * years**0.5 * rng.uniform(0.1, 1.5, 2)
    by_then = special.ndtr((trend * years - gap) / (sigma * years**0.5))
    by_then += np.exp(2 * trend * gap / sigma**2) * special.ndtr(
        (-trend * years - gap) / (sigma * years**0.5)
    )
    ask = {"of": "expectation", "at": {"x": threshold * np.exp(-gap)}}
    answers = {
        "ever": ({**ask, "stop": 1}, np.minimum(np.exp(2 * trend * gap / sigma**2), 1)),
        "by_then": ({**ask, "stop": 1, "horizon": years * time}, by_then),
    }
    if trend > 0:
        answers["wait"] = {**ask, "running": 1}, time * gap / trend
    report, truth = asked(answers)
    drift = (trend + sigma**2 / 2) / time
    problem = hjb.ControlProblem(
        sense="max",
        discount=r / time,
        stop=f"x - {cost}",
        states={"x": hjb.State((0, INF), f"{drift}*x", f"{sigma / time**0.5}*x")},
        solver=solver(rng, 6),
        report=report,
    )
    return Case("real option", problem, truth, 1e-11)


def regulator(rng):
    """A regulated state is Gaussian: under a discount, an average, or against an opponent."""
    money, time = units(rng)
    a, sigma, kind = rng.uniform(-1, 1), between(rng, 0.3, 3), int(rng.integers(3))
    rho, price = between(rng, 0.05, 0.5) * (kind != 1), between(rng, 2, 6)
    net = 1 - (kind == 2) / price
    gain = max(np.roots([net, rho - 2 * a, -1]))
    pull = gain * net - a
    if pull < 0.1:
        return regulator(rng)
    spread, after, start = sigma / (2 * pull) ** 0.5, between(rng, 0.1, 3) / pull, rng.normal()
    later = stats.norm(
        start * np.exp(-pull * after), spread * (-np.expm1(-2 * pull * after)) ** 0.5
    )
    x, y = spread * rng.uniform(-2.5, 2.5, 3), later.ppf(rng.uniform(0.02, 0.98, 3))
    soon = {"of": "density", "start": {"x": money * start}, "after": time * after}
    report, truth = asked(
        {
            "settled": (
                {"of": "density", "at": {"x": money * x}},
                stats.norm.pdf(x, 0, spread) / money,
            ),
            "soon": ({**soon, "at": {"x": money * y}}, later.pdf(y) / money),
            "effort": ({"of": "long_run", "running": "u**2"}, (gain * spread * money) ** 2),
        }
    )
    own = [
        {"discount": rho / time},
        {"criterion": "average"},
        {"discount": rho / time, "opponent": {"controls": {"w": (-INF, INF)}}},
    ][kind]
    drift = f"({a}*x + u{' + w' * (kind == 2)})/{time}"
    problem = hjb.ControlProblem(
        sense="min",
        running="x**2 + u**2" + f" - {price}*w**2" * (kind == 2),
        states={"x": hjb.State((-INF, INF), drift, sigma * money / time**0.5)},
        controls={"u": (-INF, INF)},
        solver=solver(rng, 6),
        report=report,
        **own,
    )
    return Case(f"regulator, {('discounted', 'average', 'game')[kind]}", problem, truth, 1e-11)


def injections(rng):
    """A Brownian motion that is reflected at 0 and at the best barrier."""
    money, time = units(rng)
    mu, sigma = between(rng, 0.2, 1.5) * money / time, between(rng, 1, 3) * money / time**0.5
    delta, price, k = between(rng, 0.03, 0.3) / time, rng.uniform(1.1, 2), 2 * mu / sigma**2
    r, s = two_exponentials(mu, sigma, delta)
    barrier = money * optimize.brentq(
        lambda b: (r * np.exp(-s * b * money) - s * np.exp(-r * b * money)) / (r - s) - price,
        0,
        50,
        xtol=1e-15,
    )
    x, height = barrier * rng.uniform(0, 0.98, 3), k / np.expm1(k * barrier)
    payout = sigma**2 / 2 * height * np.exp(k * barrier)
    report, truth = asked(
        {
            "settled": ({"of": "density", "at": {"x": x}}, height * np.exp(k * x)),
            "payout": ({"of": "long_run", "actions": {"pay": 1}}, payout),
        }
    )
    problem = hjb.ControlProblem(
        sense="max",
        discount=delta,
        states={"x": hjb.State((0, INF), mu, sigma, {"slope": price})},
        singular=[{"name": "pay", "direction": {"x": -1}, "payoff": 1}],
        solver=solver(rng),
        report=report,
    )
    return Case("two barriers", problem, truth, 1e-11)


def resets(rng):
    """Resetting a Brownian motion at a fee, for the least average cost. The law is a triangle."""
    money, time = units(rng)
    sigma, fee = between(rng, 0.3, 3), between(rng, 0.3, 3)
    edge = (6 * fee * sigma**2) ** 0.25
    x = edge * rng.uniform(-0.95, 0.95, 3)
    report, truth = asked(
        {
            "law": ({"of": "density", "at": {"x": money * x}}, (edge - abs(x)) / edge**2 / money),
            "rate": ({"of": "long_run", "actions": {"impulse": 1}}, sigma**2 / edge**2 / time),
        }
    )
    problem = hjb.ControlProblem(
        sense="min",
        criterion="average",
        running=f"(x/{money})**2/{time}",
        states={"x": hjb.State((-INF, INF), 0, sigma * money / time**0.5)},
        impulses=[{"choose": {"z": (-INF, INF)}, "to": {"x": "z"}, "payoff": fee}],
        solver=solver(rng, 6),
        report=report,
    )
    return Case("resets", problem, truth, 1e-11)


def buffer(rng):
    """A fluid queue that fills in one regime and drains in the other, with an atom at 0."""
    money, time = units(rng)
    up, down, leave = between(rng, 0.3, 3), between(rng, 0.3, 3), between(rng, 0.3, 3)
    enter = leave * down / up * rng.uniform(0.2, 0.8)
    decay, filling = leave / up - enter / down, enter / (enter + leave)
    busy, x = filling * (1 + up / down), rng.uniform(0.05, 3, 2) / decay
    shape = decay * np.exp(-decay * x) / money
    report, truth = asked(
        {
            "empty": ({"of": "atoms"}, 1 - busy),
            "both": ({"of": "density", "at": {"x": money * x}}, busy * shape),
            "one": ({"of": "density", "at": {"x": money * x, "regime": "fill"}}, filling * shape),
            "mean": ({"of": "long_run", "running": "x"}, money * busy / decay),
        }
    )
    rates = np.array([[-leave, leave], [enter, -enter]]) / time
    problem = hjb.ControlProblem(
        sense="min",
        discount=0.1 / time,
        running="x",
        regimes={"names": ["fill", "drain"], "generator": rates.tolist()},
        parameters={"speed": {"fill": up * money / time, "drain": -down * money / time}},
        states={"x": hjb.State((0, INF), "speed", 0, {"slope": 0})},
        solver=solver(rng, 6),
        report=report,
    )
    return Case("fluid queue", problem, truth, 1e-11)


def merton(rng):
    """Wealth under Merton's policy is lognormal, and so is the value of any constant share."""
    money, gamma, years = units(rng)[0], rng.uniform(1.5, 5), between(rng, 0.5, 10)
    mu, sigma, share = rng.uniform(0.02, 0.08), rng.uniform(0.15, 0.3), rng.uniform(0.1, 1)
    best = mu / (gamma * sigma**2)
    growth = best * mu - (best * sigma) ** 2 / 2
    law = stats.lognorm(best * sigma * years**0.5, scale=money * np.exp(growth * years))
    x, at = law.ppf(rng.uniform(0.05, 0.95, 2)), {"at": {"x": money}}
    sure = money * np.exp((share * mu - gamma * (share * sigma) ** 2 / 2) * years)
    report, truth = asked(
        {
            "mean": ({"of": "expectation", "terminal": "x", **at}, law.mean()),
            "loss": ({"of": "expectation", "terminal": f"x < {money}", **at}, law.cdf(money)),
            "law": (
                {"of": "density", "start": {"x": money}, "after": years, "at": {"x": x}},
                law.pdf(x),
            ),
            "rule": (
                {"of": "policy_value", "policy": {"p": share}, **at},
                sure ** (1 - gamma) / (1 - gamma),
            ),
        }
    )
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        terminal=f"x**(1 - {gamma})/(1 - {gamma})",
        states={"x": hjb.State((0, INF), f"{mu}*p*x", f"{sigma}*p*x")},
        controls={"p": (-INF, INF)},
        solver=solver(rng, 5),
        report=report,
    )
    return Case("merton with a horizon", problem, truth, 1e-11)


def plane(rng):
    """A regulator of two states: Riccati's equation, and then Lyapunov's."""
    a = np.array([[-rng.uniform(0.2, 1), 1], [0, 0]])
    noise, rho, discount = rng.uniform(0.4, 1, 2), rng.uniform(-0.5, 0.5), rng.uniform(0.1, 0.4)
    b = np.array([[0], [1.0]])
    p = linalg.solve_continuous_are(a - discount / 2 * np.eye(2), b, np.eye(2), np.eye(1))
    covariance = np.outer(noise, noise) * [[1, rho], [rho, 1]]
    spread = linalg.solve_continuous_lyapunov(a - b @ b.T @ p, -covariance)
    points = rng.uniform(-1.2, 1.2, (2, 2)) * np.sqrt(np.diag(spread))
    at = {"x": points[:, 0], "y": points[:, 1]}
    report, truth = asked(
        {
            "law": ({"of": "density", "at": at}, stats.multivariate_normal(cov=spread).pdf(points)),
            "spread": ({"of": "long_run", "running": "x**2"}, spread[0, 0]),
            "mixed": ({"of": "derivative", "along": ["x", "y"], "at": at}, [2 * p[0, 1]] * 2),
        }
    )
    problem = hjb.ControlProblem(
        sense="min",
        discount=discount,
        running="x**2 + y**2 + u**2",
        correlation=[[1, rho], [rho, 1]],
        states={
            "x": hjb.State((-INF, INF), f"y + {a[0, 0]}*x", noise[0]),
            "y": hjb.State((-INF, INF), "u", noise[1]),
        },
        controls={"u": (-INF, INF)},
        report=report,
    )
    return Case("regulator in the plane", problem, truth, 1e-11)


def exchange(rng):
    """The perpetual option to exchange y for x, which is exercised on a ray."""
    yields, sigmas = rng.uniform(0.04, 0.1, 2), rng.uniform(0.15, 0.3, 2)
    unit, sigma = between(rng, 1e-2, 1e4), float(np.hypot(*sigmas))
    trend = yields[1] - yields[0] - (sigmas[0] ** 2 - sigmas[1] ** 2) / 2
    power = two_exponentials(yields[1] - yields[0] - sigma**2 / 2, sigma, yields[1])[0]
    ratio, gap, rate = power / (power - 1), rng.uniform(0.1, 0.6), rng.uniform(0.05, 0.3)
    line = {"along": "x", "within": [unit * ratio / 2, unit * ratio * 2], "at": {"y": unit}}
    at = {"x": unit * ratio * np.exp(-gap), "y": unit}
    report, truth = asked(
        {
            "ray": ({"of": "thresholds", **line}, unit * ratio),
            "soon": (
                {"of": "expectation", "stop": 1, "discount": rate, "at": at},
                np.exp(-two_exponentials(trend, sigma, rate)[0] * gap),
            ),
        }
    )
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.1,
        stop="max(x - y, 0)",
        states={
            name: hjb.State((0, INF), f"{0.1 - q}*{name}", f"{s}*{name}")
            for name, q, s in zip("xy", yields, sigmas, strict=True)
        },
        solver={"tol": 1e-3},
        report=report,
    )
    return Case("exchange option", problem, truth, 1e-11)


def queue(rng):
    """A queue that is served faster from some length on: its stationary law and its mean."""
    time, level, n = units(rng)[1], int(rng.integers(1, 30)), np.arange(20_000)
    slow, fast = rng.uniform(0.7, 1.5) / time, (1 + between(rng, 0.02, 3)) / time
    law = np.cumprod(np.append(1, 1 / time / np.where(n[1:] < level, slow, fast)))
    law /= law.sum()
    own, at = {"policy": {"speed": f"where(n < {level}, {slow}, {fast})"}}, [0, level, 2 * level]
    report, truth = asked(
        {
            "mean": ({"of": "long_run", "running": "n", **own}, law @ n),
            "law": ({"of": "atoms", "at": {"n": at}, **own}, law[at]),
        }
    )
    problem = hjb.ControlProblem(
        sense="min",
        discount=0.5 / time,
        running="n",
        states={"n": hjb.State((0, INF), integer=True)},
        controls={"speed": {"choices": [slow, fast]}},
        jumps=[
            hjb.Jump(rate=1 / time, to={"n": "n + 1"}),
            hjb.Jump(rate="speed", to={"n": "n - 1"}),
        ],
        solver=solver(rng),
        report=report,
    )
    return Case("two-speed queue", problem, truth, 1e-12)


def bermudan(rng):
    """A put with one early date: the expected time to its end, and the value of a rule."""
    strike, time = units(rng)
    rate, sigma = between(rng, 0.02, 0.1) / time, between(rng, 0.15, 0.5) / time**0.5
    date, s = rng.uniform(0.2, 0.8) * time, strike * rng.uniform(0.8, 1.1, 2)

    def score(start, level, t):
        return (np.log(level / start) - (rate - sigma**2 / 2) * t) / (sigma * t**0.5)

    def below(start, level, t):
        z = score(start, level, t)
        return strike * np.exp(-rate * t) * special.ndtr(z) - start * special.ndtr(
            z - sigma * t**0.5
        )

    edge = optimize.brentq(
        lambda x: strike - x - below(x, strike, time - date),
        strike / 100,
        strike,
        xtol=1e-15 * strike,
    )
    life = time - (time - date) * special.ndtr(score(s, edge, date))
    level, at = strike * rng.uniform(0.8, 1), {"at": {"s": s}}
    rule = {"stop": f"s < where(t < {(date + time) / 2}, {level}, 0)"}
    report, truth = asked(
        {
            "life": ({"of": "expectation", "running": 1, **at}, life),
            "rule": ({"of": "policy_value", "policy": rule, **at}, below(s, level, date)),
        }
    )
    problem = hjb.ControlProblem(
        sense="max",
        horizon=time,
        discount=rate,
        stop=f"max({strike} - s, 0)",
        stop_times=[date, time],
        states={"s": hjb.State((0, INF), f"{rate}*s", f"{sigma}*s")},
        solver=solver(rng, 6),
        report=report,
    )
    return Case("Bermudan put", problem, truth, 1e-11)


FAMILIES = {dividends: 4, claims: 2, real_option: 4, regulator: 4, injections: 3, resets: 2}
FAMILIES |= {buffer: 2, merton: 1, plane: 0.5, exchange: 0.5, queue: 2, bermudan: 1}


def draw(rng):
    weights = np.array(list(FAMILIES.values()))
    return list(FAMILIES)[rng.choice(len(FAMILIES), p=weights / weights.sum())](rng)
