"""Expectations, laws and switches under a policy, against closed forms and simulation."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import hjb
from benchmarks.audit import _trial, questions
from hjb._cli import main

INF = np.inf
DIVIDENDS = hjb.ControlProblem(
    sense="max",
    discount=0.1,
    parameters={"mu": 1},
    states={"x": hjb.State((0, INF), "mu", 2, hjb.Value(0))},
    singular=[{"name": "pay", "direction": {"x": -1}, "payoff": 1}],
    solver={"tol": 1e-5},
)


def covers(found, true, within=1e-2):
    true = np.asarray(true, float)
    assert np.all(np.abs(found.value - true) <= found.error + 1e-12 * np.abs(true)), (found, true)
    assert np.all(found.error <= within * np.abs(true).max())


def uncontrolled(state, **keys):
    keys = {"sense": "min", "discount": 1, "running": "x**2", "solver": {"tol": 1e-4}, **keys}
    return hjb.solve(hjb.ControlProblem(states={"x": state}, **keys))


@pytest.fixture(scope="module")
def dividends():
    return hjb.solve(DIVIDENDS)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("dividends", 2),
        ("claims", 1),
        ("real_option", 5),
        ("regulator", 2),
        ("injections", 9),
        ("resets", 3),
        ("buffer", 5),
        ("plane", 1),
    ],
)
def test_closed_forms(family, seed):
    case = getattr(questions, family)(np.random.default_rng(seed))
    outcome, solution = _trial.Outcome("questions", seed), hjb.solve(case.problem)
    _trial.judge(case, solution.report(), outcome)
    assert not outcome.faults and not solution.warnings


def test_rounding_beside_a_barrier_is_in_the_error_of_a_density():
    assert not _trial.run("questions", 70037, 60).faults


def test_an_opponent_that_stops_at_a_single_point():
    solution = hjb.solve(hjb.model("callable-put"), tol=1e-5)
    given = solution.problem.model_parameters
    power = 1 - 2 * (given["r"] - given.get("q", 0)) / given["sigma"] ** 2
    at = {"s": 1.5 * given["strike"]}
    covers(solution.expectation(stop=1, **at), min(1.5**power, 1))
    covers(solution.policy_value({"stop": False}, **at), solution.value(**at).value)


def test_a_slowly_fading_tail_is_followed_far_enough():
    solution = hjb.solve(hjb.model("perpetual-put", r=0.05, q=0, sigma=0.3))
    covers(solution.expectation(stop=1, s=80), (1000 / 19 / 80) ** (1 / 9), 1e-4)


def test_an_exponential_payoff_on_the_whole_line():
    solution = uncontrolled(hjb.State((-INF, INF), 0.2, 1))
    covers(solution.expectation(terminal="exp(-3*x)", horizon=1, x=0), np.exp(4.5 - 0.6))
    covers(solution.expectation(running="exp(-x)", discount=1, x=0), 1 / 0.7)


def test_a_policy_is_valued_by_the_problems_criterion():
    band = hjb.ControlProblem(
        sense="min",
        criterion="average",
        running="x**2",
        states={"x": hjb.State((-1, INF), 0, 1, {"slope": -2})},
        singular=[{"direction": {"x": -1}, "payoff": 1}],
        solver={"tol": 1e-4},
    )
    covers(hjb.solve(band).policy_value({"singular": "x >= 1"}, x=0), 1 / 3 + 3 / 4, 1e-4)
    wealth = hjb.ControlProblem(
        sense="max",
        criterion={"type": "mean-variance", "aversion": 2},
        horizon=1,
        terminal="x",
        states={"x": hjb.State((-INF, INF), "0.3*p", "p")},
        controls={"p": (0, 1)},
        solver={"tol": 1e-3},
    )
    covers(hjb.solve(wealth).policy_value({"p": 0.5}, x=[1, 2]), [0.9, 1.9], 1e-3)


def test_only_the_questions_payoffs_are_paid():
    jumps = [{"rate": 2, "size": {"law": "expon"}, "to": {"x": "x + size"}, "payoff": "size"}]
    solution = uncontrolled(hjb.State((-INF, INF), "-x", 1), running=0, jumps=jumps)
    covers(solution.expectation(running=1, discount=2, x=0), 0.5)
    covers(solution.policy_value({}, x=0), 2)


def test_the_density_that_jumps_from_an_atom_feed():
    jumps = [{"rate": 0.5, "size": {"law": "expon"}, "to": {"x": "x + size"}}]
    work = uncontrolled(hjb.State((0, INF), -1, 0, {"slope": 0}), running="x", jumps=jumps)
    covers(work.density(x=[0.5, 3]), 0.25 * np.exp([-0.25, -1.5]))
    covers(work.atoms(x=0), 0.5)


def test_the_switches_of_a_bang_bang_control():
    state = hjb.State((-INF, INF), "u", 1)
    solution = uncontrolled(state, running="(x - 1)**2", controls={"u": (-1, 1)})
    covers(solution.switches("u"), [1])
    covers(solution.density(x=[0.5, 2]), stats.laplace.pdf([0.5, 2], 1, 0.5))


def test_switches_far_beyond_the_window():
    state, controls = hjb.State((-INF, INF), "-x", 1), {"a": {"choices": [0, 1, 39]}}
    found = uncontrolled(state, running="a**2/2 - a*x", controls=controls).switches("a")
    assert len(found) == 2
    covers(found, [0.5, 20])
    found = uncontrolled(state, running="a**2/2 - a*x", controls={"a": (-1, 40)}).switches("a")
    covers(found, [-1, 40])


def test_no_switches_where_the_value_has_reached_its_limit():
    # The cap on dividends is so low that the insurer never keeps all of its risk.
    state = hjb.State((0, INF), "0.976*a - d", "2.67*a", hjb.Value(0))
    keys = {"sense": "max", "discount": 0.1, "controls": {"a": (0, 1), "d": (0, 0.985)}}
    assert not len(uncontrolled(state, running="d", **keys).switches("a"))


def test_a_control_that_pays_only_between_two_nodes():
    state, running = hjb.State((-INF, INF), 0, np.sqrt(2)), "a*((x - 0.637)**2 - 1e-4)"
    solution = uncontrolled(state, running=running, controls={"a": (0, 1)})
    covers(solution.value(x=0.637), 2 - 1e-4 - 2.02 * np.exp(-0.01))
    covers(solution.switches("a"), [0.627, 0.647])
    brief = {"running": running.replace("x", "t"), "horizon": 1, "discount": 0}
    solution = uncontrolled(state, controls={"a": (0, 1)}, solver={"tol": 1e-2}, **brief)
    covers(solution.value(x=0), -4e-6 / 3)


def test_a_start_with_a_time_and_a_regime():
    regimes = {"names": ["a", "b", "c"], "generator": [[0, 0, 0], [1, -4, 3], [0, 0, 0]]}
    state, means = hjb.State((-INF, INF), "m - x", np.sqrt(2)), {"a": 2, "b": 0, "c": -1}
    solution = uncontrolled(state, regimes=regimes, parameters={"m": means})
    covers(solution.long_run(running="x", start={"x": 0, "regime": "b"}), 2 / 4 - 3 / 4)
    later = solution.density(x=2, start={"x": 2, "t": 5, "regime": "a"}, after=1)
    covers(later, stats.norm.pdf(0, 0, np.sqrt(1 - np.exp(-2))))


@pytest.mark.filterwarnings("ignore::hjb.HJBWarning")
def test_densities_without_noise():
    orders = [hjb.Impulse(name="order", to={"x": 4}, payoff=3)]
    stock = uncontrolled(hjb.State((-INF, INF), -2), impulses=orders)
    covers(stock.density(policy={"order": "x <= -1"}, x=[0, 3]), [0.2, 0.2])
    # The work in a queue with a fixed service time has Erlang's density, with a step at that time.
    state, x = hjb.State((0, INF), -1, 0, {"slope": 0}), np.array([0.02, 0.99, 1.01])
    work = uncontrolled(state, running="x", jumps=[hjb.Jump(rate=0.5, to={"x": "x + 1"})])
    covers(work.density(x=x), (np.exp(x / 2) - (x > 1) * np.exp((x - 1) / 2) * (x + 1) / 2) / 4)


@pytest.mark.filterwarnings("ignore::hjb.HJBWarning")
def test_a_free_boundary_in_the_plane():
    case = questions.exchange(np.random.default_rng(1))
    line = case.problem.report["ray"]
    solution, y = hjb.solve(case.problem.replace(report={"ray": line})), line["at"]["y"]
    covers(solution.report()["ray"], case.truth["ray"], 0.05)
    curve = solution.free_boundary("x", line["within"], y=[0.8 * y, 1.2 * y])
    assert list(curve.side) == ["above"] * 2
    assert (abs(curve.x - case.truth["ray"] * curve.y / y) <= curve.error).all()
    assert solution.plot(show="ray").axes[0].lines


def test_compare_checks_questions_against_paths():
    report = {
        "life": {"of": "expectation", "running": 1, "horizon": 5, "at": {"x": 1}},
        "rule": {"of": "policy_value", "policy": {"pay": "x >= 2"}, "at": {"x": 1}},
        "soon": {"of": "density", "start": {"x": 2}, "after": 1, "at": {"x": [2, 4]}},
    }
    comparison = hjb.compare(DIVIDENDS.replace(report=report), paths=2000)
    assert comparison.agrees and len(comparison.points) == 4
    state = hjb.State((0, INF), "mu - 1", 1, {"slope": 2})
    report = {
        "law": {"of": "density", "at": {"x": [0, 1]}},
        "paid": {"of": "long_run", "actions": {"pay": 1}},
    }
    comparison = hjb.compare(DIVIDENDS.replace(states={"x": state}, report=report), paths=2000)
    assert comparison.agrees
    assert all(point.reference_error < 0.7 * point.value for point in comparison.points)


def test_a_question_is_a_column_and_a_plot(tmp_path):
    problem = DIVIDENDS.replace(
        report={"life": {"of": "expectation", "running": 1, "at": {"x": 1}}}
    )
    table = hjb.sweep(problem, {"mu": [0.5, 1]})
    assert table.life[1] == pytest.approx(float(hjb.solve(problem).report()["life"]), rel=1e-3)
    path = tmp_path / "problem.toml"
    path.write_text(
        'model = "dividend-barrier"\nreport.life = {of = "expectation", running = 1, at = {x = 1}}'
    )
    arguments = ["solve", str(path), "--show", "life"]
    assert CliRunner().invoke(main, arguments).exit_code == 2
    assert CliRunner().invoke(main, [*arguments, "--plot", str(tmp_path / "a.png")]).exit_code == 0
    assert (tmp_path / "a.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("drift", "ask", "message"),
    [
        (1, lambda s: s.density(x=0), "drifts away"),
        (0, lambda s: s.long_run(running=1), "spreads out"),
        ("-x", lambda s: s.expectation(running=1, x=0), "expectation is infinite"),
    ],
)
def test_what_does_not_exist_is_refused(drift, ask, message):
    with pytest.raises(hjb.SolveError, match=message):
        ask(uncontrolled(hjb.State((-INF, INF), drift, 1)))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.expectation(stop=1, x=1), "cannot stop"),
        (lambda s: s.expectation(terminal=1, x=1), "needs a finite horizon"),
        (lambda s: s.expectation(actions={"paid": 1}, x=1), "pay"),
        (lambda s: s.expectation(running=1, horizon=-1, x=1), "horizon"),
        (lambda s: s.expectation(running=1), "x is missing"),
        (lambda s: s.density(after=1, x=1), "needs start"),
        (lambda s: s.density(start={"x": -1}, after=1, x=1), "start.x"),
        (lambda s: s.policy_value({"dividend": "x > 1"}, x=1), "not a control or an action"),
        (lambda s: s.free_boundary("x", (0, 1)), "several continuous states"),
        (lambda s: s.plot(show="value"), "show"),
    ],
)
def test_bad_questions_are_named(dividends, ask, message):
    with pytest.raises(hjb.InputError, match=message):
        ask(dividends)


def test_atoms_with_dates_are_refused_by_name():
    events = [{"times": [0.5], "to": {"x": "x - 1"}}]
    solution = uncontrolled(hjb.State((-INF, INF), 0, 1), horizon=1, events=events)
    with pytest.raises(hjb.InputError, match="dates"):
        solution.atoms(start={"x": 0}, after=0.7)


def test_a_region_of_one_point_is_reached_before_a_horizon():
    problem = hjb.ControlProblem(
        sense="max",
        horizon=1,
        discount=0.05,
        states={"s": hjb.State((0, INF), "0.05*s", "0.3*s")},
        stop="max(100 - s, 0)",
        opponent={"stop": "max(100 - s, 0) + 5"},
        report={"value": {"of": "value", "at": {"s": 110}}},
    )
    # Until late the seller cancels just at the strike, so a path ends on first reaching it.
    found = hjb.solve(problem, tol=1e-3).expectation(stop=1, horizon=0.5, s=110)
    far, drift, spread = np.log(1.1), 0.0025, 0.3 * 0.5**0.5
    low, high = stats.norm.cdf([(-far - drift) / spread, (-far + drift) / spread])
    assert abs(found.value - low - 1.1 ** (-1 / 9) * high) <= found.error < 0.05
