"""Hard control problems from the literature, by name."""

import numpy as np

import hjb
from hjb import Jump, Singular, State, Value

INF = np.inf
LINE, HALF = (-INF, INF), (0, INF)


def _problem(at, tol=None, **keys):
    solver = {"tol": tol} if tol else {}
    return hjb.ControlProblem(report={"value": {"of": "value", "at": at}}, solver=solver, **keys)


def _least_ruin(law, rate, x, tol):
    drift = f"{rate}*(1.3*limited_mean(claim, r) - 0.2*mean(claim))"
    return _problem(
        {"x": x},
        tol,
        sense="min",
        laws={"claim": law},
        states={"x": State(HALF, drift, 0, Value(1), Value(0))},
        controls={"r": HALF},
        jumps=[Jump(rate=rate, size="claim", to={"x": "x - min(size, r)"})],
    )


def excess_of_loss(tol=1e-5):
    """Hipp and Vogt."""
    return _least_ruin({"law": "expon"}, 1, [2, 10], tol)


def excess_of_loss_on_a_sample(count=2000):
    """The same, for Pareto claims with the tail and the frequency of large fire losses."""
    claims = np.random.default_rng(0).pareto(1.4, count) + 1
    return _least_ruin({"values": np.minimum(claims, 300)}, 200, [50, 200], 1e-4)


def dividends_with_excess_of_loss():
    """Azcue and Muler."""
    return _problem(
        {"x": [2, 5]},
        1e-5,
        sense="max",
        discount=0.1,
        laws={"claim": {"law": "gamma", "a": 2}},
        states={"x": State(HALF, "10.8*limited_mean(claim, r) - 0.2", 0, Value(0))},
        controls={"r": HALF},
        jumps=[Jump(rate=10, size="claim", to={"x": "x - min(size, r)"})],
        singular=[Singular(direction={"x": -1}, payoff=1)],
    )


def quota_share_and_investment():
    """Schmidli."""
    return _problem(
        {"x": [1, 5]},
        1e-5,
        sense="min",
        states={"x": State(HALF, "1.2*b - 0.2 + 0.04*p", "0.1*p", Value(1), Value(0))},
        controls={"b": (0, 1), "p": HALF},
        jumps=[Jump(rate=1, size={"law": "expon"}, to={"x": "x - b*size"})],
    )


def average_price():
    """An Asian call."""
    return _problem(
        {"s": 2, "mean": 0},
        sense="max",
        horizon=1,
        discount=0.02,
        terminal="max(mean - 2, 0)",
        states={"s": State(HALF, "0.02*s", "0.1*s"), "mean": State(HALF, "s")},
    )


def liquidation():
    """Almgren and Chriss, without noise."""
    return _problem(
        {"x": 1},
        1e-5,
        sense="min",
        horizon=1,
        running="u**2 + x**2",
        terminal="100*x**2",
        states={"x": State((0, 1), "-u", 0, "constrained")},
        controls={"u": HALF},
    )


def withdrawal_guarantee():
    """Dai, Kwok and Zong."""
    return _problem(
        {"w": 100, "a": 100},
        sense="max",
        horizon=10,
        discount=0.05,
        running="q",
        terminal="max(w, 0.9*a)",
        states={
            "w": State(HALF, "0.03611*w - q", "0.2*w", hjb.Slope(0)),
            "a": State((0, 100), "-q", 0, "constrained"),
        },
        controls={"q": {"choices": [0, 10]}},
        singular=[Singular(direction={"w": "-(w > 0)", "a": -1}, payoff=0.9)],
    )


def exchange_rate():
    """Mundaca and Oksendal."""
    return _problem(
        {"x": 0},
        1e-5,
        sense="min",
        horizon=10,
        discount=0.02,
        running="x**2 + 3*q**2",
        states={"x": State(LINE, "-q/4", 0.3)},
        controls={"q": (-0.07, 0.07)},
        impulses=[hjb.Impulse(choose={"y": (-2, 2)}, to={"x": "y"}, payoff="abs(y - x) + 0.1")],
    )


def natural_borrowing_limit():
    """Huggett's household."""
    return _problem(
        {"a": [-10, 0, 10], "regime": "low"},
        1e-5,
        sense="max",
        discount=0.04,
        running="-1/c",
        regimes=hjb.Regimes(names=["low", "high"], generator=[[-0.2, 0.2], [0.2, -0.2]]),
        parameters={"income": {"low": 0.5, "high": 1.5}},
        states={"a": State((-0.5 / 0.03, INF), "income + 0.03*a - c", 0, "constrained")},
        controls={"c": HALF},
    )


def diagonal_stopping():
    """McDonald and Siegel."""
    return _problem(
        {"x": 1, "y": 1},
        sense="max",
        discount=0.07,
        stop="max(x - y, 0)",
        correlation=[[1, 0.9], [0.9, 1]],
        states={"x": State(HALF, "0.01*x", "0.3*x"), "y": State(HALF, "0.02*y", "0.25*y")},
    )


def transaction_costs():
    """Davis and Norman."""
    return _problem(
        {"x": [0.5, 0.9], "y": [0.5, 0.1]},
        sense="max",
        discount=0.1,
        running="-1/c",
        states={
            "x": State(HALF, "0.07*x - c", 0, "constrained"),
            "y": State(HALF, "0.12*y", "0.4*y"),
        },
        controls={"c": HALF},
        singular=[Singular(direction={"x": x, "y": y}) for x, y in ((-1.01, 1), (0.99, -1))],
    )


def two_companies():
    """Albrecher, Azcue and Muler."""
    return _problem(
        {"x": 1, "y": 1},
        sense="max",
        discount=0.1,
        states={name: State(HALF, 1, 0, Value(0)) for name in "xy"},
        jumps=[
            Jump(
                rate=20 / 9,
                size={"law": "expon", "scale": 1 / 3},
                to={own: f"max({own} - size, 0)", other: f"{other} + min({own} - size, 0)"},
            )
            for own, other in ("xy", "yx")
        ],
        singular=[Singular(direction={name: -1}, payoff=1) for name in "xy"],
    )


def random_variance():
    """Reinsurance and investment under Heston's variance."""
    rho = "-0.5*p*sqrt(v)/sqrt(a**2 + p**2*v + 1e-300)"
    return _problem(
        {"x": 1, "v": 0.04},
        sense="max",
        horizon=5,
        terminal="-exp(-x/2)",
        correlation=[[1, rho], [rho, 1]],
        states={
            "x": State(LINE, "0.03*x - 0.1 + 0.3*a + 1.5*v*p", "sqrt(a**2 + p**2*v)"),
            "v": State(HALF, "2*(0.04 - v)", "0.3*sqrt(v)"),
        },
        controls={"a": (0, 1), "p": LINE},
    )


def three_states():
    """A regulator with two controls."""
    motions = {"x": ("y - 0.3*x", 0.4), "y": ("z - y/5 + u", 0.7), "z": ("x/5 - z/2 + w", 0.5)}
    return _problem(
        {"x": 1, "y": -0.5, "z": 0.5},
        sense="min",
        discount=0.2,
        running="x**2 + y**2 + z**2 + u**2 + w**2",
        correlation=[[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]],
        states={name: State(LINE, *motion) for name, motion in motions.items()},
        controls={"u": LINE, "w": LINE},
    )


def investment():
    """When to invest in a technology that lowers the volatility, to make ruin least likely."""
    return hjb.model("technology-investment").replace(solver={"tol": 1e-8})


PROBLEMS = (
    *(excess_of_loss, excess_of_loss_on_a_sample, dividends_with_excess_of_loss),
    *(quota_share_and_investment, average_price, liquidation, withdrawal_guarantee, exchange_rate),
    *(natural_borrowing_limit, diagonal_stopping, transaction_costs, two_companies),
    *(random_variance, three_states),
)
