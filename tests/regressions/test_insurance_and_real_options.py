"""Problems of insurance and real options that were once answered wrongly, or not at all."""

import numpy as np
import pytest
from scipy import integrate, optimize

import hjb

HALF = (0, np.inf)


def assert_covers(found, true):
    assert np.all(np.abs(found.value - true) <= found.error), (found, true)


@pytest.mark.slow
def test_the_number_of_entries_where_leaving_is_so_dear_that_nodes_crowd_toward_0():
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.05,
        running="output*(x - 1)",
        parameters={"output": {"idle": 0, "active": 1}},
        regimes={"names": ["idle", "active"]},
        states={"x": hjb.State(HALF, volatility="0.25*x")},
        impulses=[
            hjb.Impulse(name="enter", regime="idle", next="active", payoff=-5),
            hjb.Impulse(name="leave", regime="active", next="idle", payoff=-19),
        ],
    )
    solution = hjb.solve(problem)
    high, low = (solution.thresholds(regime=name).value[0] for name in ("idle", "active"))
    # The price is a martingale, so it rises from x to `high` with the chance x / high.
    assert_covers(solution.expectation(actions={"enter": 1}, x=1, regime="idle"), 1 / (high - low))


@pytest.mark.slow
def test_a_barrier_under_claims_that_are_mostly_shorter_than_a_cell():
    discount, means, weights = 0.05 / 365, np.array([0.5, 50]), np.array([0.99, 0.01])
    size = {"mix": [{"law": "expon", "scale": mean} for mean in means], "weights": list(weights)}
    problem = hjb.ControlProblem(
        sense="max",
        discount=discount,
        states={"x": hjb.State(HALF, 1.3, 0.5, lower=hjb.Value(0))},
        jumps=[hjb.Jump(rate=1, size=size, to={"x": "x - size"})],
        singular=[hjb.Singular(direction={"x": -1}, payoff=1)],
    )
    # The barrier is where the scale function, a sum of exponentials, has no curvature.
    small, large = (np.poly1d([mean, 1]) for mean in means)
    below = small * large
    above = np.poly1d([0.125, 1.3, -1 - discount]) * below + large * 0.99 + small * 0.01
    z = above.roots
    curvatures = below(z) / above.deriv()(z) * z**2
    barrier = optimize.brentq(lambda x: curvatures @ np.exp(z * x), 1, 1e4)
    assert_covers(hjb.solve(problem).thresholds(), barrier)


@pytest.mark.slow
@pytest.mark.parametrize("aversion, horizon", [(1, 10), (2, 5), (0.5, 20)])
def test_exponential_utility_under_interest_for_many_years(aversion, horizon):
    problem = hjb.ControlProblem(
        sense="max",
        horizon=horizon,
        terminal=f"-exp(-{aversion}*x)",
        controls={"a": (0, 1)},
        states={"x": hjb.State((-np.inf, np.inf), "0.05*x + 1.5*a - 0.5", "a")},
    )

    def rate(left):
        felt = aversion * np.exp(0.05 * left)
        share = min(1, 1.5 / felt)
        return (felt * share) ** 2 / 2 - felt * (1.5 * share - 0.5)

    x = np.array([0, 1 / aversion])
    level = integrate.quad(rate, 0, horizon, epsabs=1e-11, epsrel=0, limit=200)[0]
    found = hjb.solve(problem, tol=1e-4, window={"x": tuple(x)}).value(x=x)
    assert_covers(found, -np.exp(level - aversion * np.exp(0.05 * horizon) * x))


@pytest.mark.slow
def test_the_chance_of_survival_with_two_controls_though_it_rounds_to_1_far_out():
    drift, volatility = "4*a + 4*b - 6", "2*sqrt(a**2 + b**2)"
    problem = hjb.ControlProblem(
        sense="max",
        controls={"a": (0.2, 1), "b": (0.2, 1)},
        states={"x": hjb.State(HALF, drift, volatility, hjb.Value(0), hjb.Value(1))},
    )
    solution, x = hjb.solve(problem), np.array([0.1, 1, 5])
    assert_covers(solution.value(x=x), -np.expm1(-x / 2))
    assert max(level.iterations for level in solution.levels) < 20


@pytest.mark.slow
def test_an_option_to_invest_under_crashes_far_below_its_threshold():
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.06,
        stop="x - 1",
        states={"x": hjb.State(HALF, "0.04*x", "0.2*x")},
        jumps=[hjb.Jump(rate=0.1, size={"law": "expon", "scale": 0.5}, to={"x": "x*exp(-size)"})],
    )
    power = (np.poly1d([0.02, 0.02, -0.16]) * np.poly1d([1, 2]) + 0.2).roots.max()
    level, shares = power / (power - 1), np.array([0.03, 0.1, 0.7])
    assert_covers(hjb.solve(problem).value(x=level * shares), (level - 1) * shares**power)
