"""A simulation's error covers what no path met, and is infinite where nothing bounds that."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hjb
from hjb._statements.own_policy import OwnPolicy
from hjb._studies.simulate.majorant import find_majorant
from hjb._studies.simulate.questions import control_trials
from hjb._studies.simulate.setting import Setting
from hjb._studies.simulate.strata import Strata

INF = np.inf


def state(drift=0, volatility=1, domain=(-INF, INF), **ends):
    return {"domain": domain, "drift": drift, "volatility": volatility, **ends}


def price(name, drift, volatility):
    return state(f"{drift}*{name}", f"{volatility}*{name}", (0, INF))


def stated(states=None, at=None, **keys):
    states = states or {"x": state()}
    report = {"v": {"of": "value", "at": dict.fromkeys(states, 0) | (at or {})}}
    return hjb.ControlProblem(sense="max", states=states, report=report, **keys)


def disaster(rate, cost, states=None, **keys):
    regimes = {"names": ["normal", "disaster"], "generator": [[-rate, rate], [0, 0]]}
    parameters = {"cost": {"normal": 1, "disaster": cost}}
    return stated(states, {"regime": "normal"}, regimes=regimes, parameters=parameters, **keys)


def total_of(size, to="x + size"):
    jumps = [{"rate": 2, "size": size, "to": {"x": to}}]
    return stated({"x": state(0, 0)}, jumps=jumps, horizon=1, terminal="x")


LEAP = [{"rate": 1e-7, "to": {"x": "x + 1e4"}}]
TWO = {"x": state(), "y": state()}
SECOND_HUMP = "exp(-x**2) + exp(-(x - 100)**2/100)"
# Green's function of the motion with drift 1 is min(1, exp(2 x)).
HUMPS = np.sqrt(np.pi) * (10.5 + np.e * stats.norm.sf(np.sqrt(2)))
DEEP_RUIN = hjb.RuinProblem(
    premium=3,
    claims=[{"rate": 1, "size": {"law": "expon"}}],
    report={"v": {"of": "ruin_probability", "at": {"x": 25}}},
)
RARE_START = hjb.RuinProblem(
    regimes={"names": ["good", "bad"], "generator": [[-1e-12, 1e-12], [1e-6, -1e-6]]},
    parameters={"c": {"good": 5, "bad": -100}},
    premium="c",
    claims=[{"rate": 1, "size": {"law": "expon"}}],
    report={"v": {"of": "ruin_probability", "at": {"x": 60}, "horizon": 1}},
)

# The problem, its value, and the widest relative error that is still of use.
RARE = {
    "regime": (disaster(1e-5, 1e6, horizon=1, running="cost"), 5.999978, 0.1),
    "regime for ever": (disaster(1e-9, 1e9, discount=0.1, running="cost"), 110, 0.1),
    "jump": (stated(jumps=LEAP, horizon=1, terminal="x**2"), 11, 0.1),
    "jump of two states": (stated(TWO, jumps=LEAP, horizon=1, terminal="x**2 + y**2"), 12, 0.2),
    "size": (total_of({"values": [1, 3e7], "weights": [1 - 1e-7, 1e-7]}), 8, 0.1),
    "size in a corridor": (
        total_of({"law": "uniform"}, "x + 1 + 1e7*(abs(size - 0.3) < 1e-7)"),
        6,
        0.1,
    ),
    "volatile regime": (
        disaster(1e-8, 1e4, {"x": state(0, "cost")}, horizon=1, terminal="x**2"),
        1.5,
        0.15,
    ),
    "season": (
        stated(
            jumps=[{"rate": "1e-8*(1 + cos(2*pi*t))", "to": {"x": "x + 1e8"}}],
            horizon=4,
            terminal="abs(x)",
        ),
        4 + 4 * stats.norm.pdf(0),
        0.25,
    ),
    "first regime": (RARE_START, 1e-6, 0.1),
    "infinite variance": (total_of({"law": "lomax", "c": 1.5}), 4, 0.1),
    "excursion": (stated(horizon=1, terminal="1 + 1e8*(x > 5)"), 1 + 1e8 * stats.norm.sf(5), 1.5),
    "out of reach": (stated(horizon=1, terminal="x**2 + 1e8*(x > 50)"), 1, 0.1),
    "lognormal": (stated(horizon=1, terminal="exp(5*x)"), np.exp(12.5), 1),
    "exit": (
        stated({"x": state(1, 1, (0, INF), lower={"value": 1e8}, upper={"value": 1})}, {"x": 8}),
        1 + 1e8 * np.exp(-16),
        1.5,
    ),
    "ruin": (DEEP_RUIN, np.exp(-50 / 3) / 3, 0.7),
    "late in space": (
        stated({"x": state(1, upper={"value": 0})}, running=SECOND_HUMP),
        HUMPS,
        0.03,
    ),
    "late in time": (
        stated(horizon=1000, discount=0.02, running="1 + 1e9*(t > 900)"),
        50 + 5e10 * (np.exp(-18) - np.exp(-20)),
        0.01,
    ),
    "negative discount": (
        stated({"x": state("-x", 0.3)}, horizon=5, terminal=1, discount="x"),
        np.exp(0.045 * (3.5 + 2 * np.exp(-5) - np.exp(-10) / 2)),
        0.1,
    ),
    "strict local martingale": (
        stated({"x": state(0, "x**2", (0, INF))}, {"x": 1}, horizon=1, terminal="x"),
        2 * stats.norm.cdf(1) - 1,
        0.25,
    ),
}


@pytest.mark.parametrize("name", RARE)
def test_a_payoff_that_few_paths_meet_is_found(name):
    problem, value, width = RARE[name]
    found = hjb.simulate(problem, paths=4000).report()["v"]
    assert abs(found.value[0] - value) <= found.error[0] < width * value
    assert 0.5 < found.value[0] / value < 2


@pytest.mark.parametrize("name", ["regime", "size", "excursion"])
def test_splitting_and_forcing_have_no_bias(name):
    problem, value, _ = RARE[name]
    found = [hjb.simulate(problem, paths=1000, seed=k).report()["v"].value[0] for k in range(12)]
    assert abs(np.mean(found) - value) < 3.5 * stats.sem(found) < 0.4 * value


def test_the_error_holds_when_all_the_copies_of_few_paths_die_out():
    problem, value, _ = RARE["excursion"]
    found = [hjb.simulate(problem, paths=100, seed=k).report()["v"] for k in range(20)]
    assert any(one.value < value / 5 for one in found)
    assert all(abs(one - value) <= one.error for one in found)


def test_a_payoff_too_narrow_to_hit_is_in_the_error():
    simulation = hjb.simulate(stated(horizon=1, terminal="1e9*(abs(x - 1) < 1e-9)"), paths=1000)
    found = simulation.report()["v"]
    assert found.value == 0 and 2 * stats.norm.pdf(1) < found.error < INF
    assert "bound" in simulation.notes[0]


UNBOUNDED = {
    "mean of a jump": total_of({"law": "lomax", "c": 0.9}),
    "pole": stated(running="1/abs(x - 1)", horizon=1),
    "growth": stated({"x": price("x", 0.11, 0.6)}, {"x": 1}, discount=0.1, running="x"),
    "time to exit": stated({"x": state(0, 1, (0, INF), lower={"value": 0})}, {"x": 1}, running=1),
    "correlated growth": stated(
        {"x": price("x", 0.02, 0.5), "y": price("y", 0.02, 0.5)},
        {"x": 1, "y": 1},
        correlation=[[1, 0.8], [0.8, 1]],
        discount=0.22,
        running="x*y",
    ),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_infinite_mean_of_finite_payoffs_has_no_finite_error(name):
    with pytest.warns(hjb.HJBWarning, match="nothing in the model bounds"):
        assert hjb.simulate(UNBOUNDED[name], paths=200).report()["v"].error == INF


def test_the_command_gives_no_result_without_a_finite_error(run):
    Path("heavy.toml").write_text(
        'kind = "ruin"\npremium = 2\nclaims = [{ rate = 1, size = { law = "lomax", c = 3 } }]\n'
        '[report]\nm = { of = "gerber_shiu", at = { x = 1 }, penalty = "deficit**3", discount = 1 }'
    )
    result = run("simulate", "heavy.toml", "--paths", "200", "--json")
    assert result.exit_code == 3 and "± inf" in result.stderr
    assert "results" not in json.loads(result.stdout or "{}")


@pytest.mark.parametrize("name", ["regime", "late in space"])
def test_compare_accepts_a_correct_solution(name):
    problem = RARE[name][0].replace(solver={"tol": 1e-3})
    assert hjb.compare(problem, paths=2000).verdict == "agrees"


@pytest.mark.parametrize(
    ("problem", "value", "most"),
    [
        (stated({"x": price("x", 0.05, 0.3)}, {"x": 2}, discount=0.1, running="-x"), 40, 1.2),
        (stated({"x": state(1, 1, (0, INF), lower={"value": 1})}, {"x": 30}), np.exp(-60), 1.2),
        (
            stated({"x": state("y", 0), "y": state("-x - y/10")}, discount=0.1, running="x**2"),
            24,
            50,
        ),
    ],
    ids=["price", "exit", "oscillator"],
)
def test_the_majorant_is_finite_and_no_less_than_the_value(problem, value, most):
    ((experiment, start),) = control_trials(problem, problem.reports[0], OwnPolicy(problem, {}))
    with np.errstate(all="ignore"):
        majorant = find_majorant(Setting(experiment, start))
    assert majorant.finite and 0.99 < majorant.start / value < most


@pytest.mark.parametrize(
    "spec", [{"law": "lognorm", "s": 1.5}, {"values": [0, 1, 1e9], "weights": [0.3, 0.7, 1e-9]}]
)
def test_strata_keep_the_mass_and_the_mean(spec):
    law = hjb.to_law(spec)
    strata = Strata(law)
    assert strata.probability.sum() == pytest.approx(1)
    assert strata.points.mean(axis=0) @ strata.probability == pytest.approx(law.mean(), rel=5e-3)
