"""Random games, and equations in the value and its slope, with a known answer."""

import numpy as np
from scipy import linalg, optimize, special

import hjb
from benchmarks.audit.horizon import between, solver
from benchmarks.harness import Case

LINE, HALF = (-np.inf, np.inf), (0, np.inf)


def value_at(**at):
    return {"v": {"of": "value", "at": at}}


def aim(rng):
    """Return a sense, and the signed unit of a gain."""
    sense = str(rng.choice(["min", "max"]))
    return sense, between(rng, 1e-4, 1e4) * (1 if sense == "max" else -1)


def from_catalogue(name, rng, finest, **parameters):
    problem = hjb.model(name, **parameters).replace(solver=solver(rng, finest))
    exact = problem.model.exact(**problem.model_parameters)
    truth = {r.name: exact[r.of](**r.options, **r.at) for r in problem.reports}
    return Case(name, problem, truth, 1e-12)


def robust_reinsurance(rng):
    unit, time = between(rng, 1e-3, 1e6), between(rng, 0.1, 10)
    theta, sigma = unit / time, unit * between(rng, 0.5, 2) / time**0.5
    eta, doubt = theta * rng.uniform(0.2, 0.9), between(rng, 0.05, 5)
    return from_catalogue(
        "robust-reinsurance", rng, 7, eta=eta, theta=theta, sigma=sigma, doubt=doubt
    )


def callable_put(rng):
    strike, r, sigma = between(rng, 1e-4, 1e6), between(rng, 0.01, 0.15), between(rng, 0.1, 0.6)
    penalty = strike * between(rng, 0.01, 0.5)
    return from_catalogue("callable-put", rng, 8, strike=strike, r=r, sigma=sigma, penalty=penalty)


def recursive_utility(rng):
    gamma, psi = rng.choice([0.5, 2, 4, 7]), rng.choice([0.5, 0.8, 1.2, 2])
    delta, years = between(rng, 0.02, 0.3), between(rng, 0.5, 10)
    return from_catalogue(
        "recursive-utility", rng, 5, gamma=gamma, psi=psi, delta=delta, years=years
    )


def regulator(rng):
    """Riccati's equation of a game, stated with both players or as printed, with the slope."""
    (sense, unit), length = aim(rng), between(rng, 1e-3, 1e3)
    pull, noise, price = rng.uniform(-1, 0.5), between(rng, 0.3, 2), between(rng, 1.3, 10)
    k, y, years = 1 - 1 / price, rng.uniform(-2, 2, 3), rng.choice([np.inf, between(rng, 0.2, 3)])
    given = {"sense": sense, "solver": solver(rng, 6), "report": value_at(x=length * y)}
    if np.isinf(years):
        discount = between(rng, 0.05, 1)
        slope = 2 * pull - discount
        square = (slope + np.sqrt(slope**2 + 4 * k)) / (2 * k)
        cost, given["discount"] = square * (y**2 + noise**2 / discount), discount
    else:
        # With A = q / p, Riccati's equation is linear in p and q.
        p, q = linalg.expm(years * np.array([[-pull, k], [1, pull]]))[:, 0]
        cost, given["horizon"] = q / p * y**2 + noise**2 * (np.log(p) + pull * years) / k, years
    drift, running = f"{pull}*x", f"(x/{length})**2"
    if printed := rng.random() < 0.4:
        running += f" - {k / 4}*({length / unit}*derivative(x))**2"
    else:
        drift, running = f"{drift} + {length}*(u + w)", f"{running} + u**2 - {price}*w**2"
        given |= {"controls": {"u": LINE}, "opponent": hjb.Opponent(controls={"w": LINE})}
    states = {"x": hjb.State(LINE, drift, noise * length)}
    problem = hjb.ControlProblem(running=f"{-unit}*({running})", states=states, **given)
    return Case("regulator" + " as printed" * printed, problem, {"v": -unit * cost}, 1e-12)


def regulator_in_the_plane(rng):
    pull = rng.uniform(-0.7, 0.7, (2, 2)) - 0.7 * np.eye(2)
    noise, rho, price = rng.uniform(0.4, 1.2, 2), rng.uniform(-0.6, 0.6), between(rng, 2, 10)
    discount, at = between(rng, 0.1, 1), rng.uniform(-1, 1, (2, 2))
    square = linalg.solve_continuous_are(
        pull - discount / 2 * np.eye(2), np.eye(2)[:, 1:], np.eye(2), price / (price - 1)
    )
    covariance = np.outer(noise, noise) * [[1, rho], [rho, 1]]
    cost = np.einsum("ip,ij,jp->p", at, square, at) + np.sum(square * covariance) / discount
    drifts = [f"{a}*x + {b}*y" for a, b in pull]
    problem = hjb.ControlProblem(
        sense="min",
        discount=discount,
        running=f"x**2 + y**2 + u**2 - {price}*w**2",
        correlation=[[1, rho], [rho, 1]],
        states={
            "x": hjb.State(LINE, drifts[0], noise[0]),
            "y": hjb.State(LINE, f"{drifts[1]} + u + w", noise[1]),
        },
        controls={"u": LINE},
        opponent=hjb.Opponent(controls={"w": LINE}),
        report=value_at(x=at[0], y=at[1]),
    )
    return Case("regulator in the plane", problem, {"v": cost}, 1e-12)


def both_stop(rng):
    """Either side may end a Brownian motion's game, at a fee to the other."""
    (sense, unit), length = aim(rng), between(rng, 1e-3, 1e3)
    fee, discount, y = between(rng, 0.1, 3), between(rng, 0.05, 2), rng.uniform(-3, 3, 3)
    k = np.sqrt(2 * discount)
    edge = optimize.brentq(lambda b: np.tanh(k * b) / k - b + fee, 0, 99, xtol=1e-15)
    worth = np.where(np.abs(y) < edge, np.sinh(k * y) / k / np.cosh(k * edge), y - fee * np.sign(y))
    problem = hjb.ControlProblem(
        sense=sense,
        discount=discount,
        stop=f"{unit}*(x/{length} - {fee})",
        states={"x": hjb.State(LINE, 0, length)},
        opponent=hjb.Opponent(stop=f"{unit}*(x/{length} + {fee})"),
        solver=solver(rng, 8),
        report=value_at(x=length * y) | {"edges": {"of": "thresholds"}},
    )
    truth = {"v": unit * worth, "edges": length * edge * np.array([-1, 1])}
    return Case("both stop", problem, truth, 1e-12)


def indifference_price(rng):
    """exp(-aversion V) solves the heat equation (Cole and Hopf)."""
    length, years = between(rng, 1e-3, 1e3), between(rng, 0.1, 5)
    aversion, y = between(rng, 0.1, 3) * rng.choice([-1, 1]), rng.uniform(-1, 2, 3)
    mean = special.ndtr(-y) + np.exp(aversion * (aversion / 2 - y)) * special.ndtr(y - aversion)
    problem = hjb.ControlProblem(
        sense=str(rng.choice(["min", "max"])),
        horizon=years,
        terminal="max(x, 0)",
        running=f"{-aversion * length / years / 2}*derivative(x)**2",
        states={"x": hjb.State(LINE, 0, length / years**0.5)},
        solver=solver(rng, 6),
        report=value_at(x=length * y),
    )
    return Case("indifference price", problem, {"v": -length * np.log(mean) / aversion}, 1e-12)


def doubted_claims(rng):
    """Exponential utility, with an opponent who tilts the rate of claims for a price in entropy."""
    mean, rate, doubt = between(rng, 1e-2, 1e3), between(rng, 0.3, 3), between(rng, 0.1, 1)
    aversion, loading, years = rng.uniform(0.1, 0.4), rng.uniform(0.3, 1.2), between(rng, 0.3, 2)

    def growth(share):
        tilted = np.expm1(doubt * aversion * share / (1 - aversion * share)) / doubt
        return rate * (tilted - aversion * (1.2 - (1 + loading) * (1 - share)))

    best = optimize.minimize_scalar(growth, bounds=(0, 1), options={"xatol": 1e-10})
    y = rng.uniform(-1, 3, 2)
    problem = hjb.ControlProblem(
        sense="max",
        horizon=years,
        terminal=f"-exp({-aversion / mean}*x)",
        running=f"-value*{rate / doubt}*(w*log(w) - w + 1)",
        states={"x": hjb.State(LINE, f"{rate * mean}*(1.2 - {1 + loading}*(1 - a))")},
        jumps=[
            hjb.Jump(rate=f"{rate}*w", size={"law": "expon", "scale": mean}, to={"x": "x - a*size"})
        ],
        controls={"a": (0, 1)},
        opponent=hjb.Opponent(controls={"w": HALF}),
        solver=solver(rng, 4),
        report=value_at(x=mean * y),
    )
    worth = -np.exp(years * min(best.fun, growth(1.0)) - aversion * y)
    return Case("doubted claims", problem, {"v": worth}, 1e-11)


def scaled_ambiguity(rng):
    """A penalty that scales with the value adds `doubt` to the aversion to risk (Maenhout)."""
    gamma, doubt = rng.choice([1, rng.uniform(1.3, 5)]), between(rng, 0.2, 10)
    delta, x = between(rng, 0.04, 0.15), between(rng, 0.1, 1e4) * np.array([0.5, 1, 3])
    growth = 0.02 + 0.09 / (2 * (gamma + doubt))
    if gamma == 1:
        running = f"log(c*x) + w**2/{2 * doubt * delta}"
        worth = np.log(delta * x) / delta + (growth - delta) / delta**2
    else:
        running = f"(c*x)**{1 - gamma}/{1 - gamma} + {(1 - gamma) / (2 * doubt)}*value*w**2"
        worth = ((delta - (1 - gamma) * growth) / gamma) ** -gamma * x ** (1 - gamma) / (1 - gamma)
    problem = hjb.ControlProblem(
        sense="max",
        discount=delta,
        running=running,
        states={"x": hjb.State(HALF, "x*(0.02 + 0.06*p - c + 0.2*p*w)", "0.2*x*p")},
        controls={"c": HALF, "p": LINE},
        opponent=hjb.Opponent(controls={"w": LINE}),
        solver=solver(rng, 6),
        report=value_at(x=x),
    )
    return Case("scaled ambiguity", problem, {"v": worth}, 1e-12)


def chosen_first(rng):
    """The value is drawn first, and the running payoff makes it solve the equation."""
    wave, shift, noise = between(rng, 0.5, 3), rng.uniform(0, 6), between(rng, 0.2, 1.5)
    discount, reach, x = between(rng, 0.2, 2), rng.uniform(0.2, 1), rng.uniform(0, 3, 3)
    v, slope = f"(2 + sin({wave}*x + {shift}))", f"({wave}*cos({wave}*x + {shift}))"
    two = {"controls": {"u": (-1, 1)}, "opponent": {"controls": {"w": (-reach, reach)}}}
    free = two | {"controls": {"u": LINE}}
    drift, running, best, players = [
        ("u + w", "0", f"{1 - reach}*abs({slope})", two),
        ("u*w", "u", f"max(1 - {reach}*abs({slope}), 0)", two),
        ("u", "-(u - w)**2", f"max(abs({slope}) - {2 * reach}, 0)**2/4 - {reach**2}", free),
        ("0", "-value**3/9", f"-{v}**3/9", {}),
        ("value/20", "-abs(derivative(x))", f"{v}*{slope}/20 - abs({slope})", {}),
        ("0", "sqrt(1 + derivative(x)**2)", f"sqrt(1 + {slope}**2)", {}),
    ][rng.integers(6)]
    source = f"{discount}*{v} + {(noise * wave) ** 2 / 2}*({v} - 2) - ({best})"
    problem = hjb.ControlProblem(
        sense="max",
        discount=discount,
        running=f"{running} + {source}",
        states={"x": hjb.State((0, 3), drift, noise, hjb.Value(v), hjb.Value(v))},
        solver=solver(rng, 6),
        report=value_at(x=x),
        **players,
    )
    return Case("value chosen first", problem, {"v": 2 + np.sin(wave * x + shift)})


WEIGHTS = {
    robust_reinsurance: 3,
    callable_put: 4,
    recursive_utility: 1,
    regulator: 3,
    regulator_in_the_plane: 0.7,
    both_stop: 3,
    indifference_price: 2,
    doubted_claims: 0.7,
    scaled_ambiguity: 1.5,
    chosen_first: 5,
}


def draw(rng):
    weights = np.array(list(WEIGHTS.values()))
    return list(WEIGHTS)[rng.choice(len(weights), p=weights / weights.sum())](rng)
