"""Simulation against the solvers, and the honesty of its errors."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hjb
from hjb._studies.simulate import bridge
from hjb._studies.simulate.sampling import NORMAL_QUANTILE, Sample

EXPECTATIONS = ("value", "ruin_probability", "gerber_shiu", "average")
PROCESSES = [n for n, m in hjb.models().items() if m.problem().kind in ("control", "ruin")]
CLAIMS = [{"rate": 1, "size": {"law": "expon"}}]


def ruin_at(x, **options):
    return {"p": {"of": "ruin_probability", "at": {"x": x}, **options}}


def assert_brackets(problem, paths, width=0.3):
    solution = hjb.solve(problem)
    solved = solution.report()
    for name, result in hjb.simulate(solution, paths=paths).report().items():
        assert (abs(result - solved[name]) <= result.error + solved[name].error).all(), name
        assert (result.error < width * abs(solved[name]) + 20 / paths).all(), name


@pytest.mark.parametrize("name", PROCESSES)
def test_simulation_brackets_every_catalogue_model(name):
    problem = hjb.model(name)
    report = next(report for report in problem.reports if report.of in EXPECTATIONS)
    at = {n: v if isinstance(v, str) else v[(len(v) - 1) // 2].item() for n, v in report.at.items()}
    entry = {"of": report.of, "at": at, **report.options}
    tol = 1e-3 if len(problem.process.states) == 1 else 2e-2
    assert_brackets(problem.replace(report={"v": entry}, solver={"tol": tol}), 1000, 0.6)


def test_a_poor_policy_is_shown_to_be_worse():
    report = {"v": {"of": "value", "at": {"x": 0.8}}}
    solution = hjb.solve(hjb.model("technology-investment").replace(report=report))
    best = hjb.simulate(solution, paths=3000).report()["v"]
    poor = hjb.simulate(solution, paths=3000, policy={"a": 0.45, "invest": "x > 0.3"}).report()["v"]
    assert poor.value - poor.error > best.value + best.error


@pytest.mark.slow
def test_every_ruin_feature_at_once():
    losses = np.random.default_rng(0).lognormal(-0.5, 0.7, 40)
    later = {"size": {"law": "expon", "scale": 0.3}, "at_once": 0.4}
    problem = hjb.RuinProblem(
        regimes={"names": ["calm", "storm"], "generator": [[-0.4, 0.4], [0.6, -0.6]]},
        parameters={"c": {"calm": 1.4, "storm": 1.0}, "s": {"calm": 0, "storm": 0.7}},
        premium="c",
        interest=0.05,
        volatility="s",
        dividends={"above": 2, "rate": 0.3},
        claims=[
            {"rate": 0.8, "size": losses, "regime": "storm"},
            {"waiting": {"law": "erlang", "a": 2, "scale": 0.7}, "size": losses, "by_claim": later},
        ],
        income=[{"rate": 0.5, "size": {"law": "uniform"}}],
        solver={"tol": 1e-3},
        report={
            "m": {
                "of": "gerber_shiu",
                "at": {"x": 1},
                "discount": 0.2,
                "penalty": "deficit + before",
            },
            **ruin_at(1, maximum=3, cause="claim"),
        },
    )
    assert_brackets(problem, 3000)


def test_errors_cover_over_random_parameters_and_units():
    rng = np.random.default_rng(5)
    for seed in range(12):
        money, time = 10.0 ** rng.uniform(-6, 9), 10.0 ** rng.uniform(-4, 4)
        theta, x, discount = rng.uniform(0.3, 2), rng.uniform(0, 5), rng.choice([0, 0.1])
        problem = hjb.RuinProblem(
            loading=theta, claims=[{"rate": 1 / time, "size": stats.expon(scale=money)}]
        )
        report = {"m": {"of": "gerber_shiu", "at": {"x": x * money}, "discount": discount / time}}
        root = -np.roots([1 + theta, theta - discount, -discount]).min()
        result = hjb.simulate(problem, report=report, paths=2000, seed=seed).report()["m"]
        assert abs(result - (1 - root) * np.exp(-root * x)) <= result.error < 0.06


def test_results_do_not_depend_on_units():
    def value(money, time):
        state = {"domain": (0, np.inf), "drift": money / time, "volatility": money / time**0.5}
        problem = hjb.ControlProblem(
            sense="max",
            discount=0.3 / time,
            states={"x": {**state, "lower": {"value": 0}}},
            singular=[{"direction": {"x": -1}, "payoff": 1}],
            report={"v": {"of": "value", "at": {"x": money}}},
        )
        policy = {"singular": lambda x: x >= 2 * money}
        result = hjb.simulate(problem, policy=policy, paths=500).report()["v"]
        return result.value[0] / money, result.error[0] / money

    assert value(2.0**30, 2.0**-10) == pytest.approx(value(1.0, 1.0), rel=1e-6)


def test_the_cut_off_allows_for_a_heavy_tail():
    problem = hjb.RuinProblem(loading=1, claims=[{"rate": 1, "size": {"law": "lomax", "c": 2.2}}])
    assert_brackets(problem.replace(report=ruin_at([0, 10])), 3000, 0.5)


def test_a_late_change_of_regime_is_waited_for():
    problem = hjb.RuinProblem(
        regimes={"names": ["good", "bad"], "generator": [[-0.01, 0.01], [0, 0]]},
        parameters={"c": {"good": 3, "bad": -30}},
        premium="c",
        claims=CLAIMS,
        report={"p": {"of": "ruin_probability", "at": {"x": 5, "regime": "good"}}},
    )
    assert hjb.simulate(problem, paths=200).report()["p"].value == pytest.approx(1, abs=0.01)


def test_a_walk_on_a_lattice_stands_at_0_and_reaches_its_maximum():
    step = {"rate": 1, "size": {"values": [0.1]}}
    problem = hjb.RuinProblem(claims=[step], income=[step], report=ruin_at(0.1, maximum=0.3))
    result = hjb.simulate(problem, paths=4000).report()["p"]
    assert abs(result - 1 / 2) <= result.error < 0.04


@pytest.mark.parametrize("hits", [0, 1, 2, 5, 20, 300])
def test_the_interval_of_a_count_holds_the_exact_one(hits):
    sample = Sample().add(np.arange(5000.0) * 0).add((np.arange(5000) < hits) * 1.0)
    error = NORMAL_QUANTILE * sample.standard_error + sample.skew_allowance(1.0)
    low, high = stats.binomtest(hits, 10_000).proportion_ci(0.999)
    assert sample.mean - error <= low and high <= sample.mean + error < 2 * high


@pytest.mark.parametrize(("count", "power", "mean"), [(200, 1, 0.3), (1000, 2, 0.6)])
def test_skewed_payoffs_are_covered_at_the_stated_level(count, power, mean):
    rng, misses = np.random.default_rng(0), 0
    for _ in range(3000):
        sample = Sample().add((rng.random(count) < 0.3) * rng.exponential(size=count) ** power)
        error = NORMAL_QUANTILE * sample.standard_error + sample.skew_allowance(0.0)
        misses += abs(sample.mean - mean) > error
    assert misses <= 3


def test_the_bridge_gives_the_law_of_first_passage():
    rng, count = np.random.default_rng(0), 100_000
    before, after, spread = np.full(count, 0.7), 0.7 + rng.standard_normal(count), np.ones(count)
    hit = bridge.overshoot(before, after, spread, rng) > 0
    times = bridge.passage(before[hit], after[hit], spread[hit], rng)
    for t in (0.1, 0.4, 1.0):
        assert (times <= t).sum() / count == pytest.approx(
            2 * stats.norm.sf(0.7 / t**0.5), abs=5e-3
        )


def test_the_seed_fixes_the_results_and_memory_is_bounded(surplus):
    def run(paths, seed):
        report = ruin_at(1, horizon=2)
        tracemalloc.start()
        value = hjb.simulate(surplus, report=report, paths=paths, seed=seed).report()["p"].value[0]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return value, peak

    first, again, other, large = run(16_000, 1), run(16_000, 1), run(16_000, 2), run(160_000, 1)
    assert first[0] == again[0] != other[0]
    assert large[1] < 1.5 * again[1]


def test_the_law_of_the_ruin_time_and_sample_paths(surplus):
    simulation = hjb.simulate(surplus, report=ruin_at(1), paths=8000)
    times = simulation.end_times()
    within = hjb.solve(surplus, tol=1e-3).ruin_probability(x=1, horizon=[1, 5])
    found = [times.probability[times.t <= t].sum() for t in (1, 5)]
    assert found == pytest.approx(within.value, abs=0.02) and set(times.event) == {"ruin"}
    for _, path in simulation.sample_paths(8, until=5).groupby("path"):
        moves, gaps, events = np.diff(path.x), np.diff(path.t), path.event.to_numpy()[1:]
        assert moves[events == ""] == pytest.approx(1.5 * gaps[events == ""])
        assert (moves[events == "jump"] < 0).all()
        assert (events[-1] == "ruin") == (path.x.iloc[-1] < 0)


def test_the_plot_marks_actions():
    report = {"v": {"of": "value", "at": {"x": 2}}}
    policy = {"pay": "x >= 3", "z": "x - 1"}
    simulation = hjb.simulate(hjb.model("lump-dividends"), report=report, policy=policy, paths=300)
    paths, endings = simulation.plot().axes
    marks = {line.get_label(): line.get_ydata() for line in paths.lines}
    assert np.allclose(marks["pay"], 3) and np.allclose(marks["exit"], 0)
    assert endings.lines[0].get_ydata()[-1] == pytest.approx(1, abs=0.05)


def test_the_json_is_that_of_solve(run):
    result = run("simulate", "surplus.toml", "--paths", "1e3", "--json", "--plot", "p.png")
    found, solved = (
        json.loads(result.stdout),
        json.loads(run("solve", "surplus.toml", "--json").stdout),
    )
    assert list(found["results"]) == ["ruin"] and found["skipped"] == ["R"]
    assert "Skipped" in result.stderr and Path("p.png").exists()
    ruin, truth = found["results"]["ruin"], solved["results"]["ruin"]
    assert ruin.keys() == truth.keys() and {"seconds", "warnings"} <= found.keys()
    assert (np.abs(np.subtract(ruin["value"], truth["value"])) < ruin["error"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("joint-var-stop-loss", "not a retention problem"),
        ("surplus.toml --paths 0", "paths must be"),
        ("surplus.toml --seed -1", "seed must be"),
        ("surplus.toml --policy a=1", "nothing to decide"),
        ("technology-investment --policy invest=x>1", "policy.a is missing"),
        ("technology-investment --policy a=1 --policy invets=1", "Did you mean 'invest'"),
        ("technology-investment --policy a=2", "within the bounds of controls.a"),
        ("technology-investment --policy x>=1", "NAME=RULE"),
        ("lump-dividends --policy pay=x>3 --policy z=0", "without any time passing"),
    ],
)
def test_bad_input_is_refused(run, arguments, message):
    result = run("simulate", *arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def one_state(report_at=0.5, **keys):
    state = {name: keys.pop(name) for name in ("domain", "drift", "lower", "upper") if name in keys}
    report = {"v": {"of": "value", "at": {"x": report_at}}}
    return hjb.ControlProblem(sense="max", states={"x": state}, report=report, **keys)


def test_a_policy_may_not_leave_a_constrained_domain():
    ends = {"lower": "constrained", "upper": "constrained"}
    problem = one_state(
        domain=(0, 1), drift="u", controls={"u": (-1, 1)}, discount=1, running="x", **ends
    )
    with pytest.raises(hjb.InputError, match=r"states\.x\.upper: the motion carries"):
        hjb.simulate(problem, policy={"u": 1})


@pytest.mark.parametrize(
    "keys", [{"running": 1}, {"drift": "x", "running": "x**8", "discount": 0.5}]
)
def test_an_infinite_value_is_not_given_a_number(keys):
    with pytest.raises(hjb.SolveError, match="may be infinite"):
        hjb.simulate(one_state(domain=(0, np.inf), **keys))


@pytest.mark.parametrize(("premium", "level"), [(0, 1), (0, 0.3), (1e-6, 1)])
def test_a_path_that_rests_on_a_break_is_paid_there(premium, level):
    """The surplus stays at the level until the first claim, which must exceed it."""
    report = {"p": {"of": "gerber_shiu", "at": {"x": level}, "penalty": f"before >= {level}"}}
    dividends = {"above": level, "rate": 3}
    problem = hjb.RuinProblem(premium=premium, dividends=dividends, claims=CLAIMS, report=report)
    found = hjb.simulate(problem, paths=4000).report()["p"]
    assert abs(found.value - np.exp(-level)) <= found.error < 0.06
