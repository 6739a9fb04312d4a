"""Random one-state control problems with known answers, in random units."""

import numpy as np
from scipy import optimize, special

import hjb
from benchmarks.harness import Case


def draw(rng, family=None):
    """Return a random case, of the named family or of any."""
    family = family or rng.choice(list(FAMILIES))
    unit, pace = 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-2, 2)
    digits = COSTLY.get(family, 9)
    solver = {"tol": 10 ** -rng.uniform(3, digits)}
    # Without a method the solver chooses, which is collocation for most diffusions.
    solver |= ({"method": "policy-iteration"}, {}, {}, {"method": "penalty"})[rng.integers(4)]
    problem, report, truth = FAMILIES[family](rng, unit, pace)
    return Case(f"control/{family}", problem.replace(solver=solver, report=report), truth, 1e-11)


def spread(rng, lo, hi):
    """Return a log-uniform number."""
    return float(np.exp(rng.uniform(np.log(lo), np.log(hi))))


def from_catalogue(rng, name, length=None, **parameters):
    """Return a model with random points up to a few `length`s, and its explicit solution."""
    problem = hjb.model(name, **parameters)
    exact = problem.model.exact(**problem.model_parameters)
    state = next(iter(problem.states))
    report, truth = {}, {}
    if "thresholds" in exact:
        report["thresholds"], truth["thresholds"] = {"of": "thresholds"}, exact["thresholds"]()
        length = length or max(truth["thresholds"], default=None)
    length = length or problem.reports[0].at[state].max()
    at = {state: np.sort(rng.uniform(0.02, 1, 3)) * length * spread(rng, 0.2, 3)}
    report["value"], truth["value"] = {"of": "value", "at": at}, exact["value"](**at)
    if "derivative" in exact and rng.random() < 0.3:
        report["slope"] = {"of": "derivative", "along": state, "order": 1, "at": at}
        truth["slope"] = exact["derivative"](along=state, order=1, **at)
    if name in STEERED:
        report["control"] = {"of": "control", "name": STEERED[name], "at": at}
        truth["control"] = exact["control"](STEERED[name], **at)
    return problem, report, truth


def stated(x, value, thresholds=None, regime=None, **keys):
    """Return a problem in the state ``x``, with the true values there and the true thresholds."""
    where = {"regime": regime} if regime else {}
    report = {"value": {"of": "value", "at": {"x": x, **where}}}
    truth = {"value": value}
    if thresholds is not None:
        report["thresholds"], truth["thresholds"] = {"of": "thresholds", "at": where}, thresholds
    return hjb.ControlProblem(**keys), report, truth


def roots(half_variance, drift, rate):
    """Return the negative and the positive root of ``a z^2 + b z = r``, without cancellation."""
    q = -(drift + np.copysign(np.sqrt(drift**2 + 4 * half_variance * rate), drift)) / 2
    return tuple(sorted([q / half_variance, -rate / q]))


def reinsurance(rng, unit, pace):
    theta, sigma = unit * pace, unit * np.sqrt(pace) * spread(rng, 0.05, 3)
    eta = theta * rng.choice([rng.uniform(0.1, 0.9), 0.01, 0.995])
    rate = theta**2 / (2 * (theta - eta)) if 2 * eta >= theta else 2 * eta
    length = sigma**2 / rate * spread(rng, 1, 20)
    return from_catalogue(
        rng, "proportional-reinsurance", length, eta=eta, theta=theta, sigma=sigma
    )


def investment(rng, unit, pace):
    theta, sigma = 2 * unit * pace, unit * np.sqrt(pace) * spread(rng, 0.7, 2)
    return from_catalogue(
        rng,
        "technology-investment",
        eta=theta * rng.uniform(0.2, 0.8),
        theta=theta,
        sigma1=sigma,
        sigma2=sigma * rng.uniform(0.5, 0.93),
        cost=unit * spread(rng, 0.003, 1.5),
    )


def new_business(rng, unit, pace):
    drifts = {name: unit * pace * spread(rng, 0.05, 0.5) for name in ("mu1", "mu2")}
    noise = {name: unit * np.sqrt(pace) * spread(rng, 0.5, 2) for name in ("sigma1", "sigma2")}
    name = rng.choice(["new-business", "new-business-policies"])
    return from_catalogue(rng, name, 6 * unit, r=pace * spread(rng, 0.01, 0.1), **drifts, **noise)


def browne(rng, unit, pace):
    return from_catalogue(
        rng,
        "browne-investment",
        alpha=unit * pace * rng.uniform(-0.3, 0.6),
        beta=unit * np.sqrt(pace) * spread(rng, 0.3, 3),
        mu=pace * spread(rng, 0.02, 0.2),
        sigma=np.sqrt(pace) * spread(rng, 0.1, 0.5),
        rho=rng.uniform(-0.7, 0.7),
    )


def excess_of_loss(rng, unit, pace):
    eta = spread(rng, 0.05, 0.5)
    theta = eta * rng.uniform(1.1, 3)
    return from_catalogue(rng, "dynamic-excess-of-loss", eta=eta, theta=theta, rate=pace, mean=unit)


def brownian_dividends(rng, unit, pace):
    name = rng.choice(["dividend-barrier", "dividends-and-reinsurance", "lump-dividends"])
    lump = {"kept": rng.uniform(0.5, 1), "fee": unit * spread(rng, 0.01, 2)}
    return from_catalogue(
        rng,
        name,
        mu=unit * pace * spread(rng, 0.2, 2),
        sigma=unit * np.sqrt(pace) * spread(rng, 0.1 if name == "dividend-barrier" else 0.7, 4),
        delta=pace * spread(rng, 0.02, 0.3),
        **(lump if name == "lump-dividends" else {}),
    )


def claim_dividends(rng, unit, pace):
    name = rng.choice(["dividend-barrier-claims", "capital-injections"])
    return from_catalogue(
        rng,
        name,
        premium=unit * pace * rng.uniform(1.1, 2.5),
        rate=pace,
        mean=unit,
        delta=pace * spread(rng, 0.01, 0.2),
        **({"price": rng.uniform(1.1, 2)} if name == "capital-injections" else {}),
    )


def band(rng, unit, pace):
    premium, delta = rng.uniform(21, 22.5) * unit * pace, rng.uniform(0.07, 0.12) * pace
    return from_catalogue(
        rng, "dividend-band", 10 * unit, premium=premium, rate=10 * pace, mean=2 * unit, delta=delta
    )


def merton(rng, unit, pace):
    gamma = rng.choice([rng.uniform(0.1, 0.6), rng.uniform(-3, -0.3)])
    rates = {
        "r": rng.uniform(0.01, 0.04),
        "mu": rng.uniform(0.05, 0.08),
        "rho": rng.uniform(0.1, 0.2),
    }
    return from_catalogue(rng, "merton", unit, sigma=rng.uniform(0.2, 0.4), gamma=gamma, **rates)


def put(rng, unit, pace):
    rates = {"r": pace * spread(rng, 0.005, 0.15), "q": pace * rng.choice([0, 0.02, 0.1])}
    sigma = np.sqrt(pace) * spread(rng, 0.04, 0.8)
    return from_catalogue(rng, "perpetual-put", unit, strike=unit, sigma=sigma, **rates)


def call(rng, unit, pace):
    """A perpetual call, whose threshold lies far out when the dividend is small."""
    r, q, sigma = pace * 0.05, pace * spread(rng, 3e-4, 0.1), np.sqrt(pace) * spread(rng, 0.1, 0.6)
    power = roots(sigma**2 / 2, r - q - sigma**2 / 2, r)[1]
    level, x = unit * power / (power - 1), unit * rng.uniform(0.3, 3, 3)
    value = np.where(x < level, (level - unit) * (x / level) ** power, x - unit)
    state = hjb.State((0, np.inf), drift=f"{r - q}*x", volatility=f"{sigma}*x")
    stop = lambda x: np.maximum(x - unit, 0)  # noqa: E731
    return stated(x, value, [level], sense="max", discount=r, stop=stop, states={"x": state})


def mean_reverting_sale(rng, unit, pace):
    """Sell an Ornstein-Uhlenbeck asset, on the whole line."""
    r, sigma, cost = spread(rng, 0.05, 1), spread(rng, 0.3, 2), rng.uniform(-1, 1)

    def rising(y, order=0):
        z = np.sqrt(2) * y / sigma
        factor = (r * np.sqrt(2) / sigma) ** order
        return factor * np.exp(z * z / 4) * special.pbdv(-r - order, -z)[0]

    level = optimize.brentq(
        lambda y: rising(y) - (y - cost) * rising(y, 1), cost, cost + 4 * sigma, xtol=1e-14
    )
    y = sigma * rng.uniform(-1.5, 1.5, 3)
    value = np.where(y < level, (level - cost) * rising(y) / rising(level), y - cost)
    state = hjb.State((-np.inf, np.inf), f"-{pace}*x", sigma * unit * np.sqrt(pace))
    keys = {
        "sense": "max",
        "discount": r * pace,
        "stop": f"x - {cost * unit}",
        "states": {"x": state},
    }
    return stated(unit * y, unit * value, [unit * level], **keys)


def follower(rng, unit, pace):
    """Keep a Brownian motion near 0 by pushing either way, at a quadratic running cost."""
    r, sigma, price = spread(rng, 0.05, 1), spread(rng, 0.2, 2), spread(rng, 0.1, 10)
    k = np.sqrt(2 * r) / sigma
    edge = optimize.brentq(lambda b: 2 * (b - np.tanh(k * b) / k) / r - price, 0, 1e3, xtol=1e-15)
    y = edge * rng.uniform(-2, 2, 3)
    inside = np.minimum(np.abs(y), edge)
    value = (inside**2 + sigma**2 / r - 2 * np.cosh(k * inside) / np.cosh(k * edge) / k**2) / r
    return stated(
        unit * y,
        value + price * (np.abs(y) - inside),
        [-unit * edge, unit * edge],
        sense="min",
        discount=r * pace,
        running=f"{pace}*(x/{unit})**2",
        states={"x": hjb.State((-np.inf, np.inf), 0, sigma * unit * np.sqrt(pace))},
        singular=[hjb.Singular(direction={"x": way}, payoff=price / unit) for way in (-1, 1)],
    )


def bailout(rng, unit, pace):
    """Dividends and capital injections, both as singular controls."""
    mu, sigma, r, price = (
        spread(rng, 0.2, 2),
        spread(rng, 0.5, 3),
        spread(rng, 0.03, 0.3),
        rng.uniform(1.1, 2),
    )
    low, high = roots(sigma**2 / 2, mu, r)

    def worth(y, order=0):
        terms = high * low ** (order - 1) * np.exp(low * y) - low * high ** (order - 1) * np.exp(
            high * y
        )
        return terms / (high - low)

    barrier = optimize.brentq(lambda b: worth(-b, 1) - price, 0, 30 / -low, xtol=1e-15)
    y = barrier * np.array([0, *rng.uniform(0, 2, 2)])
    return stated(
        unit * y,
        unit * (worth(np.minimum(y - barrier, 0)) + np.maximum(y - barrier, 0)),
        [unit * barrier],
        sense="max",
        discount=r * pace,
        states={
            "x": hjb.State(
                (0, np.inf), mu * unit * pace, sigma * unit * np.sqrt(pace), "constrained"
            )
        },
        singular=[
            hjb.Singular(direction={"x": -1}, payoff=1),
            hjb.Singular(direction={"x": 1}, payoff=-price),
        ],
    )


def entry_and_exit(rng, unit, pace):
    """Dixit's firm, which pays to start and to stop."""
    r, mu, sigma = 0.05, rng.uniform(-0.01, 0.03), spread(rng, 0.1, 0.4)
    enter, leave = spread(rng, 0.5, 8), spread(rng, 0.1, 5)
    low, high = roots(sigma**2 / 2, mu - sigma**2 / 2, r)

    def constants(p, jump):
        matrix = [[-(p**high), p**low], [-high * p**high, low * p**low]]
        return np.linalg.solve(matrix, [jump - p / (r - mu) + 1 / r, -p / (r - mu)])

    def mismatch(logs):
        return np.log(
            np.abs(constants(np.exp(logs[0]), -leave) / constants(np.exp(logs[1]), enter))
        )

    start = np.log([0.6 * (1 - r * leave), 1.5 * (1 + r * enter)])
    found = optimize.root(mismatch, start, tol=1e-14)
    if np.abs(found.fun).max() > 1e-12 or found.x[0] >= found.x[1]:
        return entry_and_exit(rng, unit, pace)
    (idle, active), top = constants(np.exp(found.x[1]), enter), np.exp(found.x[1])
    if (constants(np.exp(found.x[0]), -leave) <= 0).any() or min(idle, active) <= 0:
        return entry_and_exit(rng, unit, pace)
    y = top * rng.uniform(0.3, 1.5, 3)
    value = np.where(y < top, idle * y**high, active * y**low + y / (r - mu) - 1 / r - enter)
    return stated(
        unit * y,
        unit * value,
        [unit * top],
        "idle",
        sense="max",
        discount=r * pace,
        running=f"on*{pace}*(x - {unit})",
        parameters={"on": {"idle": 0, "active": 1}},
        regimes=hjb.Regimes(["idle", "active"]),
        states={"x": hjb.State((0, np.inf), f"{mu * pace}*x", f"{sigma * np.sqrt(pace)}*x")},
        impulses=[
            hjb.Impulse(regime="idle", next="active", payoff=-enter * unit),
            hjb.Impulse(regime="active", next="idle", payoff=-leave * unit),
        ],
    )


def exit_time(rng, unit, pace):
    """The mean time to leave an interval, with a boundary layer when the volatility is tiny."""
    ratio, y = spread(rng, 0.1, 1e4), rng.uniform(0, 1, 3) ** 3
    value = (np.expm1(-ratio * y) / np.expm1(-ratio) - y) / pace
    state = hjb.State(
        (0, unit), unit * pace, unit * np.sqrt(2 * pace / ratio), hjb.Value(0), hjb.Value(0)
    )
    return stated(unit * y, value, sense="min", running=1, states={"x": state})


def regulator(rng, unit, pace):
    """A linear-quadratic regulator, with or without noise."""
    a, r, cost, sigma = (
        rng.uniform(-1, 1),
        spread(rng, 0.05, 1),
        spread(rng, 0.01, 10),
        rng.choice([0, 0.5]),
    )
    p = cost * ((a - r / 2) + np.sqrt((a - r / 2) ** 2 + 1 / cost))
    y = rng.uniform(-2, 2, 3)
    return stated(
        unit * y,
        p * (y**2 + sigma**2 / r),
        sense="min",
        discount=r * pace,
        running=f"{pace / unit**2}*(x**2 + {cost}*u**2)",
        controls={"u": (-np.inf, np.inf)},
        states={
            "x": hjb.State((-np.inf, np.inf), f"{pace}*({a}*x + u)", sigma * unit * np.sqrt(pace))
        },
    )


def harvest(rng, unit, pace):
    """Cut a stand that grows at a steady rate, and replant: impulses with no noise."""
    r, fee = spread(rng, 0.03, 0.5), spread(rng, 0.05, 3)
    age = optimize.brentq(lambda y: -np.expm1(-r * y) - r * (y - fee), fee, fee + 1 / r, xtol=1e-15)
    y = age * rng.uniform(0, 1.5, 3)
    value = np.exp(r * np.minimum(y - age, 0)) / r + np.maximum(y - age, 0)
    return stated(
        unit * y,
        unit * value,
        [unit * age],
        sense="max",
        discount=r * pace,
        states={"x": hjb.State((0, np.inf), unit * pace)},
        impulses=[hjb.Impulse(to={"x": 0}, payoff=f"x - {fee * unit}")],
    )


def classical_ruin(rng, unit, pace):
    """An uncontrolled surplus with exponential claims."""
    loading = spread(rng, 0.02, 2)
    rate = loading / (1 + loading)
    y = rng.uniform(0, spread(rng, 1, 15), 3) / rate
    return stated(
        unit * y,
        np.exp(-rate * y) / (1 + loading),
        sense="min",
        states={
            "x": hjb.State((0, np.inf), (1 + loading) * unit * pace, 0, hjb.Value(1), hjb.Value(0))
        },
        jumps=[hjb.Jump(rate=pace, size={"law": "expon", "scale": unit}, to={"x": "x - size"})],
    )


STEERED = {
    "proportional-reinsurance": "a",
    "new-business": "b",
    "browne-investment": "amount",
    "merton": "spend",
}
#: The most digits asked of families whose matrices are dense, or whose searches are long.
COSTLY = {"claim_dividends": 6, "band": 6, "classical_ruin": 6, "merton": 7}
FAMILIES = {
    family.__name__: family
    for family in (
        *(reinsurance, investment, new_business, browne, excess_of_loss, brownian_dividends),
        *(claim_dividends, band, merton, put, call, mean_reverting_sale, follower, bailout),
        *(entry_and_exit, exit_time, regulator, harvest, classical_ruin),
    )
}
