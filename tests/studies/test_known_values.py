"""Simulation of a user's own policy, on problems where its value is known in closed form."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import hjb
from hjb._statements.own_policy import OwnPolicy
from hjb._studies.simulate import estimator
from hjb._studies.simulate.importance import Importance
from hjb._studies.simulate.majorant import find_majorant
from hjb._studies.simulate.questions import control_trials
from hjb._studies.simulate.setting import Setting

INF = np.inf
RUIN = {"lower": {"value": 1}, "upper": {"value": 0}}
PAY = [{"direction": {"x": -1}, "payoff": 1}]
CLAIMS = [{"rate": 1, "size": {"law": "expon"}, "to": {"x": "x - size"}}]


class Known(NamedTuple):
    problem: Any
    policy: dict
    value: float


def stated(at, states, **keys):
    report = {"v": {"of": "value", "at": at}}
    return hjb.ControlProblem(sense="max", states=states, report=report, **keys)


def line(x, drift=0, volatility=0, domain=(0, INF), **ends):
    return {"x": x}, {"x": {"domain": domain, "drift": drift, "volatility": volatility, **ends}}


def scale_function(mu, sigma, delta):
    """The increasing solution of L f = delta f that is 0 at 0, and its slope."""
    low, high = sorted(np.roots([sigma**2 / 2, mu, -delta]))
    return (
        lambda x: np.exp(high * x) - np.exp(low * x),
        lambda x: high * np.exp(high * x) - low * np.exp(low * x),
    )


def claims_roots(c, delta):
    """The exponents of the value, with unit exponential claims at rate 1."""
    return np.sort(np.roots([c, c - 1 - delta, -delta]))


def fixed_share():
    problem = stated(*line(1, "2*a - 0.8", "a", **RUIN), controls={"a": (0, 1)})
    return Known(problem, {"a": 0.5}, np.exp(-2 * 0.2 / 0.25))


def survival():
    return Known(stated(*line(1, 0.5, 1, lower={"value": 0}, upper={"value": 1})), {}, 1 - np.e**-1)


def interest():
    value = stats.norm.sf(np.sqrt(2 / 0.1) * 0.3) / stats.norm.sf(np.sqrt(2 / 0.1) * 0.2)
    return Known(stated(*line(1, "0.1*x + 0.2", 1, **RUIN)), {}, value)


def switching_share():
    """Drift and volatility both jump at x = 1."""
    problem = stated(*line(0.8, "a*a*0.5 + (a < 1)*0.25", "a", **RUIN), controls={"a": (0, 1)})
    total = 1 - np.exp(-1) + np.exp(-1) / 3
    return Known(problem, {"a": "where(x < 1, 1, 0.5)"}, 1 - (1 - np.exp(-0.8)) / total)


def threshold_dividends():
    """The drift and the running payoff jump where a noisy path lingers."""
    f, slope = scale_function(1, 1.5, 0.2)
    low = min(np.roots([1.125, -1, -0.2]))
    keys = {"controls": {"a": (0, 2)}, "running": "a", "discount": 0.2}
    problem = stated(*line(1, "1 - a", 1.5, lower={"value": 0}), **keys)
    return Known(problem, {"a": "2*(x >= 2)"}, f(1) * 10 / (f(2) - slope(2) / low))


def barrier(x=2.0):
    f, slope = scale_function(1, 1.5, 0.2)
    problem = stated(*line(x, 1, 1.5, lower={"value": 0}), discount=0.2, singular=PAY)
    return Known(problem, {"singular": "x >= 3"}, f(min(x, 3)) / slope(3) + max(x - 3, 0))


def above_barrier():
    return barrier(5.0)


def reflecting_end():
    f, slope = scale_function(1, 1.5, 0.2)
    ends = {"lower": {"value": 0}, "upper": {"slope": 1}}
    return Known(stated(*line(1, 1, 1.5, (0, 3), **ends), discount=0.2), {}, f(1) / slope(3))


def lump_sums():
    f, _ = scale_function(1, 1.5, 0.2)
    lump = {"choose": {"z": (0, "x")}, "to": {"x": "x - z"}, "payoff": "z - 0.3", "name": "pay"}
    problem = stated(*line(1, 1, 1.5, lower={"value": 0}), discount=0.2, impulses=[lump])
    return Known(problem, {"pay": "x >= 4", "z": "x - 2"}, f(1) * 1.7 / (f(4) - f(2)))


def restocking():
    """A running cost between two thresholds."""
    k = np.sqrt(0.6)
    keys = {"discount": 0.3, "running": "x**2", "impulses": [{"to": {"x": 0}, "payoff": 1}]}
    value = 1 / 0.09 + (1.5**2 / 0.3 - 1) / (1 - np.cosh(1.5 * k))
    return Known(stated(*line(0, 0, 1, (-INF, INF)), **keys), {"impulse": "abs(x) >= 1.5"}, value)


def claims_barrier():
    roots = claims_roots(1.5, 0.1)
    weights = (1 + roots) * [-1, 1]
    value = weights @ np.exp(roots) / (weights @ (roots * np.exp(3 * roots)))
    problem = stated(*line(1, 1.5, lower={"value": 0}), discount=0.1, singular=PAY, jumps=CLAIMS)
    return Known(problem, {"singular": "x >= 3"}, value)


def pay_everything():
    problem = stated(*line(2, 1.5, lower={"value": 0}), discount=0.1, singular=PAY, jumps=CLAIMS)
    return Known(problem, {"singular": True}, 2 + 1.5 / 1.1)


def chattering_barrier():
    """Paying faster than the premium above a level is a barrier there."""
    keys = {"controls": {"a": (0, 4)}, "running": "a", "discount": 0.1, "jumps": CLAIMS}
    problem = stated(*line(1, "1.5 - a", lower={"value": 0}), **keys)
    return Known(problem, {"a": "4*(x >= 3)"}, claims_barrier().value)


def injections():
    low, _ = claims_roots(1.5, 0.1)
    problem = stated(*line(1, 1.5, lower={"slope": 2}), discount=0.1, jumps=CLAIMS)
    return Known(problem, {}, 2 * (1 + low) / low * np.exp(low))


def overshoot():
    ends = {"lower": {"value": "x**2"}, "upper": {"value": 0}}
    return Known(stated(*line(1, 2, **ends), jumps=CLAIMS), {}, 2 * 0.5 * np.exp(-0.5))


def all_but_ruined():
    """Each claim takes the whole surplus, give or take rounding, and that is not ruin."""
    jumps = [{"rate": 1, "to": {"x": "x - a"}}]
    keys = {"controls": {"a": (0, INF)}, "discount": 1, "running": 1, "jumps": jumps}
    return Known(stated(*line(1, 1, lower={"value": 0}), **keys), {"a": "x*1.1 - x*0.1"}, 1.0)


def early_exercise():
    power = -2 * 0.1 / 0.09
    problem = stated(*line(100, "0.1*x", "0.3*x"), discount=0.1, stop="max(100 - x, 0)")
    return Known(problem, {"stop": "x <= 80"}, 20 * 1.25**power)


def reflected_price():
    """A volatility that varies at a reflecting wall."""
    power = max(np.roots([0.125, -0.125, -0.3]))
    problem = stated(*line(0.8, 0, "0.5*x"), discount=0.3, singular=PAY)
    return Known(problem, {"singular": "x >= 1"}, 0.8**power / power)


def european_put():
    d = (0.05 + 0.08) / 0.4
    value = 100 * (np.exp(-0.05) * stats.norm.cdf(0.4 - d) - stats.norm.cdf(-d))
    keys = {"discount": 0.05, "horizon": 1, "terminal": "max(100 - x, 0)"}
    return Known(stated(*line(100, "0.05*x", "0.4*x"), **keys), {}, value)


def moving_threshold():
    """To meet a falling line is to meet a level with a drift."""
    problem = stated(*line(0, 0, 1, (-INF, INF)), horizon=1, stop=1)
    return Known(
        problem, {"stop": "x >= 1.5 - t"}, stats.norm.cdf(-0.5) + np.e**3 * stats.norm.cdf(-2.5)
    )


def stop_at_a_date():
    problem = stated(*line(0, 1, 0.1, (-INF, INF)), horizon=2, stop="x", running="t < 0.33")
    return Known(problem, {"stop": "t >= 0.77"}, 0.77 + 0.33)


def moving_ends():
    value = {"value": "(x - 0.7*t)**2 - 0.25*t"}
    at, states = line(1.5, 0.7, 0.5, (0, 2), lower=value, upper=value)
    problem = stated({**at, "t": 0.25}, states, horizon=1, terminal="(x - 0.7)**2 - 0.25")
    return Known(problem, {}, (1.5 - 0.175) ** 2 - 0.0625)


def consumption():
    keys = {"controls": {"c": (0, 1)}, "discount": 0.2, "running": "2*sqrt(c*x)"}
    problem = stated(*line(1, "(0.05 - c)*x", "0.3*x"), **keys)
    return Known(problem, {"c": 0.15}, 2 * np.sqrt(0.15) / (0.2 + 0.05 + 0.09 / 8))


def run_to_the_top():
    ends = {"lower": "constrained", "upper": "constrained"}
    keys = {"controls": {"u": (-1, 1)}, "discount": 0.5, "running": "x"}
    problem = stated(*line(1, "u", 0, (0, 2), **ends), **keys)
    return Known(problem, {"u": "x < 2"}, 2 + 4 * (1 - np.exp(-0.5)))


def decay():
    problem = stated(*line(3, "1 - 0.5*x"), discount=0.1, running="x")
    return Known(problem, {}, 2 / 0.1 + 1 / 0.6)


def bond():
    """Cox, Ingersoll and Ross: a random discount, and a volatility that vanishes at an end."""
    k, level, sigma, years = 0.5, 0.2, 0.6, 3.0
    g = np.sqrt(k**2 + 2 * sigma**2)
    below = 2 * g + (k + g) * np.expm1(g * years)
    value = (2 * g * np.exp((k + g) * years / 2) / below) ** (2 * k * level / sigma**2)
    value *= np.exp(-2 * np.expm1(g * years) / below * 0.1)
    keys = {"discount": "x", "horizon": years, "terminal": 1}
    return Known(stated(*line(0.1, "0.5*(0.2 - x)", "0.6*sqrt(x)"), **keys), {}, value)


def square_root():
    """The volatility vanishes at an end that paths reach all the time."""
    spread = 1 - 10 * np.expm1(-2)
    problem = stated(*line(0.05, "0.05 - x", "sqrt(x)"), horizon=2, terminal="exp(-20*x)")
    return Known(problem, {}, spread**-0.1 * np.exp(-np.exp(-2) / spread))


def bessel():
    """The noise does not vanish at the end, but the drift keeps paths from it."""
    return Known(stated(*line(0.1, "1/x", 1), horizon=1, terminal="x**2"), {}, 3.01)


def shared_budget():
    keys = {"controls": {"a": (0, 1), "b": (0, "1 - a")}, "running": "sqrt(a) + 2*sqrt(b)"}
    problem = stated(*line(0, 0, 1, (-INF, INF)), discount=0.1, **keys)
    return Known(problem, {"a": 0.2, "b": 0.8}, 10 * np.sqrt(5))


def self_exciting():
    jumps = [{"rate": "x", "size": {"values": [0.5]}, "to": {"x": "x + size"}}]
    problem = stated(*line(1, "2 - x"), jumps=jumps, horizon=2, terminal="x")
    return Known(problem, {}, 4 - 3 * np.exp(-1))


def regime_income():
    generator = np.array([[-0.3, 0.3], [0.5, -0.5]])
    regimes = {"names": ["calm", "storm"], "generator": generator.tolist()}
    at, states = line(0, 0, 0, (-INF, INF))
    keys = {"regimes": regimes, "controls": {"a": (0, 9)}, "running": "a", "discount": 0.2}
    value = np.linalg.solve(0.2 * np.eye(2) - generator, [3, 1])[1]
    problem = stated({**at, "regime": "storm"}, states, **keys)
    return Known(problem, {"a": {"calm": 3, "storm": 1}}, value)


def upgrade():
    """An impulse that changes the regime, at a cost to the state."""
    at, states = line(0.5, 1, "sigma", **RUIN)
    keys = {
        "regimes": {"names": ["old", "new"]},
        "parameters": {"sigma": {"old": 2**0.5, "new": 1}},
    }
    switch = {"regime": "old", "next": "new", "to": {"x": "x - 0.2"}}
    reach = np.expm1(-0.5) / np.expm1(-1)
    problem = stated({**at, "regime": "old"}, states, impulses=[switch], **keys)
    return Known(problem, {"impulse": "x >= 1"}, 1 - reach + reach * np.exp(-1.6))


def regulator():
    drift = np.array([[-1, 0.5, 0], [0, -0.8, 0.6], [-0.2, 0, -0.8]])
    correlation = np.array([[1, 0.6, 0], [0.6, 1, -0.4], [0, -0.4, 1]])
    gain = np.array([-0.2, 0, -0.5])
    cost = np.eye(3) + np.outer(gain, gain)
    form = linalg.solve_continuous_lyapunov((drift - np.eye(3) / 2).T, -cost)
    drifts = {"x": "-x + 0.5*y", "y": "-0.8*y + 0.6*z", "z": "-0.3*z + u"}
    states = {n: {"domain": (-INF, INF), "drift": d, "volatility": 0.5} for n, d in drifts.items()}
    keys = {"controls": {"u": (-INF, INF)}, "discount": 1, "correlation": correlation.tolist()}
    problem = stated({"x": 1, "y": 0, "z": 0}, states, running="x**2 + y**2 + z**2 + u**2", **keys)
    return Known(problem, {"u": "-0.2*x - 0.5*z"}, form[0, 0] + np.trace(form @ correlation) / 4)


def two_lines():
    """exp(-k (x + y)) is harmonic, so the exit points must be right in both states."""
    k = 2 * 1.2 / (1 + 1.44 + 2 * 0.6 * 1.2)
    ends = {side: {"value": f"exp(-{k}*(x + y))"} for side in ("lower", "upper")}
    states = {
        "x": {"domain": (0, 2), "drift": 0.5, "volatility": 1, **ends},
        "y": {"domain": (0, 2), "drift": 0.7, "volatility": 1.2, **ends},
    }
    problem = stated({"x": 0.3, "y": 1}, states, correlation=[[1, 0.6], [0.6, 1]])
    return Known(problem, {}, np.exp(-1.3 * k))


def exchange():
    """The ratio of two prices is one price."""
    variance = 0.16 + 0.04 - 2 * 0.3 * 0.08
    power = max(np.roots([variance / 2, -0.05 - variance / 2, -0.15]))
    states = {
        "v": {"domain": (0, INF), "drift": 0, "volatility": "0.4*v"},
        "k": {"domain": (0, INF), "drift": "0.05*k", "volatility": "0.2*k"},
    }
    keys = {"discount": 0.2, "stop": "v - k", "correlation": [[1, 0.3], [0.3, 1]]}
    problem = stated({"v": 1, "k": 1}, states, **keys)
    return Known(problem, {"stop": "v >= 1.4*k"}, 0.4 / 1.4**power)


def joint_barrier():
    """Pay from one state while the sum of two is high: the sum is a reflected motion."""
    free = {"domain": (-INF, INF), "drift": 0.5, "volatility": 0.5**0.5}
    high = max(np.roots([0.5, 1, -1]))
    problem = stated({"x": 0, "y": 0}, {"x": free, "y": free}, discount=1, singular=PAY)
    return Known(problem, {"singular": "x + y >= 0.5"}, np.exp(-0.5 * high) / high)


def slow_line():
    """One state flies off at once, while the other has yet to meet its end."""
    states = {
        "x": {"domain": (0, INF), "drift": -0.01, "lower": {"value": 1}},
        "y": {"domain": (-INF, INF), "drift": 1, "volatility": 1},
    }
    jumps = [{"rate": 1, "size": {"law": "expon"}, "to": {"y": "y + size"}}]
    return Known(stated({"x": 0.5, "y": 0}, states, jumps=jumps), {}, 1.0)


def distant_prize():
    free = {"domain": (-INF, INF), "drift": 1, "volatility": 0.1}
    return Known(stated({"x": 0, "y": 0}, {"x": free, "y": free}, stop=1), {"stop": "x > 80"}, 1.0)


def late_stop():
    problem = stated(*line(0.1, 5, 0.1, lower={"value": 0}), horizon=50, stop=1)
    return Known(problem, {"stop": "t >= 49"}, 1.0)


def integrated_noise():
    """A state without noise of its own, driven by one that has it."""
    states = {
        "x": {"domain": (-INF, INF), "drift": "y"},
        "y": {"domain": (-INF, INF), "drift": "-y", "volatility": 1},
    }
    value = integrate.quad(lambda s: np.expm1(-s) ** 2, 0, 2)[0]
    return Known(stated({"x": 0, "y": 0}, states, horizon=2, terminal="x**2"), {}, value)


ALL = [
    *(fixed_share, survival, interest, switching_share, barrier, above_barrier, reflecting_end),
    *(lump_sums, claims_barrier, pay_everything, chattering_barrier, injections, overshoot),
    *(early_exercise, european_put, moving_threshold, stop_at_a_date, moving_ends, consumption),
    *(run_to_the_top, decay, bond, self_exciting, regime_income, upgrade, regulator, two_lines),
    *(
        exchange,
        joint_barrier,
        reflected_price,
        slow_line,
        distant_prize,
        late_stop,
        restocking,
        threshold_dividends,
        integrated_noise,
        all_but_ruined,
        square_root,
        bessel,
        shared_budget,
    ),
]


@pytest.mark.parametrize("case", ALL, ids=lambda case: case.__name__)
def test_the_error_covers_the_true_value(case):
    problem, policy, value = case()
    paths = 1000 if case in (joint_barrier, switching_share, bond, exchange, restocking) else 4000
    result = hjb.simulate(problem, policy=policy, paths=paths).report()["v"]
    assert abs(result.value[0] - value) <= result.error[0] < 0.35 * (4000 / paths) * abs(value)


@pytest.mark.parametrize("case", [run_to_the_top, decay], ids=lambda case: case.__name__)
def test_a_process_without_chance_is_followed_closely(case):
    problem, policy, value = case()
    frame = hjb.simulate(problem, policy=policy).to_frame()
    assert frame.sampling_error[0] == 0
    assert abs(frame.value[0] - value) <= frame.error[0] < 1e-4 * value


@pytest.mark.parametrize(
    "case", [survival, claims_barrier, injections, overshoot], ids=lambda case: case.__name__
)
def test_constant_coefficients_have_no_step_bias(case):
    problem, policy, value = case()
    frame = hjb.simulate(problem, policy=policy, paths=40_000).to_frame()
    assert frame.step_error[0] == 0
    assert abs(frame.value[0] - value) <= frame.error[0] < 0.1 * abs(value)


def test_an_end_that_is_reached_adds_no_bias():
    problem, policy, value = square_root()
    result = hjb.simulate(problem, policy=policy, paths=12_000).report()["v"]
    assert abs(result.value[0] - value) <= result.error[0] < 0.04 * value


def test_a_bound_may_use_an_earlier_control():
    problem, _, value = shared_budget()
    with pytest.raises(hjb.InputError, match=r"policy\.b is 0\.9.*bounds of controls\.b"):
        hjb.simulate(problem, policy={"a": 0.2, "b": 0.9})
    assert hjb.compare(problem, value).agrees
    (point,) = hjb.compare(problem, paths=1000).points
    assert point.agrees and abs(point.reference - value) < point.reference_error < 0.02 * value


def test_the_solution_of_a_restated_problem_is_followed():
    """The best split of the budget moves with the state, and the choice of `z` with that of `y`."""
    move = {"choose": {"y": (0, "x"), "z": (0, "x - y")}, "to": {"x": "x - y - z"}}
    problem = stated(
        *line(1, 1, 1, lower={"value": 0}),
        discount=0.3,
        controls={"a": (0, 1), "b": (0, "1 - a")},
        running="sqrt(a) + tanh(x)*sqrt(b)",
        impulses=[{**move, "payoff": "sqrt(y) + sqrt(z) - 1.5"}],
        solver={"tol": 1e-3},
    )
    solution = hjb.solve(problem)
    (point,) = hjb.compare(solution, paths=2000).points
    assert point.agrees and point.reference_error < 0.1 * point.value


def test_bias_at_a_threshold_falls_at_first_order():
    problem, policy, value = early_exercise()
    ((experiment, start),) = control_trials(problem, problem.reports[0], OwnPolicy(problem, policy))
    biases = []
    for level, paths in enumerate((50_000, 100_000)):
        with np.errstate(all="ignore"):
            importance = Importance(find_majorant(Setting(experiment, start)), paths)
            biases.append(estimator._run(importance, 0, level).sample.mean / value - 1)
    assert 0.9 < np.log(biases[0] / biases[1]) / np.log(4) < 1.8
    assert abs(biases[1]) < 0.015
