import numpy as np
import pytest
from scipy.special import ndtr

import hjb
from benchmarks.audit import states as audit
from hjb import Impulse, Jump, Singular, Slope, State, Value
from hjb._results import progress
from hjb._solvers.control.adapt.tensor import limits

LINE, HALF = (-np.inf, np.inf), (0, np.inf)


def assert_covers(found, truth, tol, doubt=1e-12):
    assert (np.abs(found.value - truth) <= found.error + doubt * np.abs(truth)).all()
    assert (found.error <= 1.01 * tol * np.abs(truth)).all()


def value_at(at, tol=2e-3, method=None, **keys):
    problem = hjb.ControlProblem(report={"v": {"of": "value", "at": at}}, **keys)
    return hjb.solve(problem, tol=tol, method=method).report()["v"]


@pytest.fixture(scope="module")
def investment():
    problem = hjb.model("random-investment-cost")
    return hjb.solve(problem, tol=5e-3, window={"v": (1, 3), "k": (0.9, 1.1)})


@pytest.mark.parametrize(
    ("family", "options", "seed"),
    [
        *[(audit.manufactured, (), seed) for seed in range(4)],
        *[(audit.investment, (), seed) for seed in (1, 3, 5)],
        (audit.two_lines, (), 0),
        (audit.heston, (), 1),
        (audit.exchange, (), 2),
        (audit.regulator, (2, "regimes"), 0),
        (audit.rotated, ("singular",), 11),
        (audit.rotated, ("singular",), 17),
        pytest.param(audit.rotated, ("impulse",), 21, marks=pytest.mark.slow),
        (audit.rotated, ("jumps",), 4),
    ],
)
def test_stated_errors_cover_true_ones_on_random_problems(family, options, seed):
    case = family(np.random.default_rng(seed), *options)
    tol = max(case.problem.settings.tol, 3e-3)
    found = hjb.solve(case.problem, tol=tol).report()["value"]
    assert_covers(found, case.truth["value"], tol, case.doubt)


@pytest.mark.parametrize("name", ["two-lines", "regulator"])
def test_catalogue_controls_and_values_match_their_formulas(name):
    problem = hjb.model(name)
    exact = problem.model.exact(**problem.model_parameters)
    results = hjb.solve(problem, tol=3e-3).report()
    for report in problem.reports:
        found, truth = results[report.name], exact[report.of](**report.options, **report.at)
        assert (np.abs(found.value - truth) <= found.error + 1e-12).all()
        assert found.error.max() < 0.01


def test_the_heston_put_has_its_published_prices_by_splitting_and_by_penalty():
    prices, put = np.array([2.0, 1.107621, 0.52003, 0.213677, 0.082044]), hjb.model("heston-put")
    for method, name in ((None, "operator splitting"), ("penalty", "penalty")):
        solution = hjb.solve(put, atol=3e-3, method=method)
        found = solution.report()["price"]
        assert solution.method == name
        assert (np.abs(found.value - prices) <= found.error + 1e-5).all()
    assert solution.value(s=9, v=0.1, t=0.25).value == 1
    assert list(solution.action(s=[7, 11], v=0.0625, t=0.1)) == ["stop", "continue"]


@pytest.mark.parametrize(
    "keys",
    [
        {"singular": [Singular(direction={"x": -1}, payoff=1)]},
        {"impulses": [Impulse(choose={"z": (0, "x")}, to={"x": "x - z"}, payoff="z - 0.3")]},
        {
            "running": "min(x, 2)",
            "jumps": [Jump(rate=0.3, size={"values": [0.5, 1.5]}, to={"x": "x - size"})],
        },
    ],
    ids=["singular", "impulse", "jumps"],
)
def test_a_second_state_that_does_not_matter_changes_nothing(keys):
    surplus, keys = State(HALF, 0.5, 1, Value(0)), {"sense": "max", "discount": 0.1, **keys}
    alone = value_at({"x": [0.5, 2]}, 1e-6, states={"x": surplus}, **keys)
    states = {"x": surplus, "y": State(LINE, "-y", 0.5)}
    correlation = [[1, -0.7], [-0.7, 1]]
    both = value_at({"x": [0.5, 2], "y": 0}, 4e-3, states=states, correlation=correlation, **keys)
    assert_covers(both, alone.value, 4e-3, 1e-6)


def test_strong_correlation_converges_at_second_order_on_a_stretched_grid():
    truth = "exp(x - y)"
    box = {"domain": (0, 1), "lower": Value(truth), "upper": Value(truth)}
    problem = hjb.ControlProblem(
        sense="max",
        discount=(1 + 0.3**2) / 2 - 0.95 * 0.3,
        states={"x": State(volatility=1, **box), "y": State(volatility=0.3, **box)},
        correlation=[[1, 0.95], [0.95, 1]],
    )
    errors = []
    for cells in (16, 32, 64):
        nodes = np.expm1(np.linspace(0, 1, cells + 1)) / np.expm1(1)
        solution = hjb.solve(problem, grid={"x": nodes, "y": nodes})
        errors.append(abs(solution.value(x=0.4, y=0.6).value - np.exp(-0.2)))
    assert 1.7 < np.log2(errors[1] / errors[2]) < 2.3
    assert errors[2] < 1e-5
    assert not solution.monotone.all()
    assert "not monotone" in solution.notes[-1]


def test_a_controlled_correlation_goes_to_its_worst_case():
    found = value_at(
        {"x": 1, "y": 1},
        2e-2,
        sense="max",
        horizon=0.25,
        terminal="max(x - y, 0)",
        controls={"rho": {"choices": [-0.5, 0.5]}},
        correlation=[[1, "rho"], ["rho", 1]],
        states={"x": State(HALF, 0, "0.2*x"), "y": State(HALF, 0, "0.3*y")},
    )
    assert_covers(found, 2 * ndtr(np.sqrt(0.13 + 0.06) / 4) - 1, 2e-2)


def test_three_states_leave_a_cube_on_time():
    side = State((0, 1), 0, 1, Value(0), Value(0))
    states, middle = dict.fromkeys("xyz", side), dict.fromkeys("xyz", 0.5)
    found = value_at(middle, 2e-2, sense="max", running=1, states=states)
    assert_covers(found, 0.1124257, 2e-2, 1e-6)


def test_a_payoff_that_jumps_and_a_drift_that_switches_in_time():
    free = {"x": State(LINE, 0, 1), "y": State(LINE, 0, 1)}
    found = value_at({"x": 0, "y": 0}, sense="max", discount=0.5, running="x > 0.3", states=free)
    assert_covers(found, np.exp(-0.3), 2e-3)
    states, at = {**free, "x": State(LINE, "t > 0.5", 1)}, {"x": [0, 1], "y": 0, "t": [0, 0.7]}
    found = value_at(at, 5e-3, sense="max", horizon=1, terminal="x**2 + y**2", states=states)
    assert_covers(found, np.array([2.25, 2.29]), 5e-3)


def test_a_value_of_zero_converges():
    states = {"x": State(LINE, "-x", 1), "y": State(LINE, "-y", 0.5)}
    found = value_at({"x": 1, "y": -1}, sense="max", discount=1, running="x + y", states=states)
    assert abs(found.value) <= found.error < 1e-4


def test_the_tolerance_holds_across_the_window_and_errors_hold_beyond(investment):
    problem = investment.problem
    exact = problem.model.exact(**problem.model_parameters)["value"]
    v, k = np.random.default_rng(0).uniform([1, 0.9], [3, 1.1], (200, 2)).T
    assert_covers(investment.value(v=v, k=k), exact(v=v, k=k), 1e-2)
    slope = investment.derivative("v", v=1.2, k=1)
    assert abs(slope.value - np.diff(exact(v=[1.19999, 1.20001], k=1)) / 2e-5) < slope.error < 0.01
    assert list(investment.action(v=[1, 3], k=1)) == ["continue", "stop"]
    for unit in (5, 1e6):
        far = investment.value(v=unit, k=unit)
        assert abs(far.value - exact(v=unit, k=unit)) < far.error < far.value / 4


def test_the_plot_has_maps_regions_and_slices(investment):
    titles = [axes.get_title() for axes in investment.plot(axes=("k", "v")).axes]
    assert titles[:3] == ["value", "best action", "slices of the value"]
    with pytest.raises(hjb.InputError, match="axes"):
        investment.plot(axes=("v", "v"))


def reflected(**keys):
    side = State((0, 1), 0, 1, Slope(0), Slope(0))
    keys = {"states": {"x": side, "y": side}, "running": "exp(x*y)", **keys}
    return hjb.ControlProblem(sense="max", discount=1, **keys)


def test_a_monotone_solve_says_so_and_reports_progress():
    stages = []
    with progress.listening(lambda stage, done: stages.append(stage)):
        solution = hjb.solve(reflected())
    assert solution.monotone.all()
    assert solution.notes == ["The scheme was monotone at every node."]
    assert stages[-1] == f"{solution.levels[-1].nodes} nodes"


def test_a_correlation_that_is_impossible_somewhere_is_refused():
    with pytest.raises(hjb.InputError, match=r"correlation.*positive semi-definite"):
        reflected(correlation=[[1, 1.1], [1.1, 1]])
    with pytest.raises(hjb.InputError, match=r"correlation.*positive semi-definite at .*x = "):
        hjb.solve(reflected(correlation=[[1, "2*x"], ["2*x", 1]]))


def test_an_infinite_value_is_refused():
    states = {"x": State(HALF, "0.05*x", "0.2*x"), "y": State(HALF, 0, "0.2*y")}
    with pytest.raises(hjb.SolveError, match="value is infinite"):
        value_at({"x": 1, "y": 1}, sense="max", discount=0.02, running="x + y", states=states)


def test_grids_that_do_not_fit_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setattr(limits, "memory_available", lambda: 1e7)
    with pytest.raises(hjb.SolveError, match="GB of memory") as caught:
        hjb.solve(reflected(), tol=1e-10)
    assert caught.value.partial.value(x=0.5, y=0.5).error < 1e-2
    with pytest.raises(hjb.InputError, match="grid is too large"):
        hjb.solve(reflected(), grid=dict.fromkeys("xy", np.linspace(0, 1, 100_000)))


def test_the_tip_of_a_cone_is_no_narrow_figure():
    states = {name: {"domain": [-np.inf, np.inf], "volatility": 1} for name in "xy"}
    report = {"v": {"of": "value", "at": {"x": 0, "y": 0}}}
    keys = {"sense": "min", "horizon": 1, "running": "sqrt(x**2 + y**2)"}
    found = hjb.solve(hjb.ControlProblem(**keys, states=states, report=report), tol=1e-2).report()
    assert abs(found["v"] - np.sqrt(2 * np.pi) / 3) <= found["v"].error
