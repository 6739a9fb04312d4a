"""`optimize` and `calibrate`, against closed forms."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import brentq

import hjb
from hjb._cli import main

QUOTA_SHARE = """
kind = "ruin"
premium = "(1 + eta) - (1 + theta)*(1 - a)"
claims = [{ rate = 1, size = { law = "expon", scale = "a" } }]
parameters = { eta = 0.2, theta = 0.3, a = 0.9 }
report.ruin = { of = "ruin_probability", at = { x = 20 } }
"""


def ruin(a):
    premium = 1.3 * a - 0.1
    return a / premium * math.exp(-20 * (1 / a - 1 / premium))


@pytest.fixture
def file(tmp_path):
    (tmp_path / "share.toml").write_text(QUOTA_SHARE)
    return str(tmp_path / "share.toml")


def covers(found, true, within):
    return np.all((np.abs(found.value - true) <= found.error) & (found.error <= within))


def test_the_best_barrier_is_de_finettis():
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.1,
        states={"x": hjb.State((0, "b"), 1, 2, lower=hjb.Value(0), upper=hjb.Slope(1))},
        parameters={"b": 2},
        report={"worth": {"of": "value", "at": {"x": 1}}},
    )
    found = hjb.optimize(problem, {"b": (0.5, 40)}, maximize="worth")
    r, s = sorted(np.roots([2, 1, -0.1]))[::-1]
    b = 2 * math.log(-s / r) / (r - s)
    worth = (math.exp(r) - math.exp(s)) / (r * math.exp(r * b) - s * math.exp(s * b))
    assert covers(found.parameters["b"], b, 1e-3)
    assert covers(found.report()["worth"], worth, 1e-6)
    assert "passed over" in found.notes[-1]  # a barrier below x


def test_a_binding_constraint_on_the_command_line(file, tmp_path):
    options = ["--over", "a=0.05:1", "--maximize", "a", "--subject-to", "ruin <= 0.02", "--json"]
    run = CliRunner().invoke(main, ["optimize", file, *options, "--plot", f"{tmp_path}/a.png"])
    results = {
        n: hjb.Estimate(r["value"], r["error"])
        for n, r in json.loads(run.stdout)["results"].items()
    }
    assert covers(results["a"], brentq(lambda a: ruin(a) - 0.02, 0.7, 1, xtol=1e-15), 1e-5)
    assert covers(results["ruin"], 0.02, 2e-7)
    assert (tmp_path / "a.png").stat().st_size


def test_an_unreachable_target_names_the_nearest_value(file):
    run = CliRunner().invoke(main, ["calibrate", file, "--over=a=0.05:1", "--match=ruin=0.0017"])
    assert run.exit_code == 3
    assert "ruin is 0.0172126893" in run.stderr


def plain(**parameters):
    """A problem that solves at once, for objectives that are formulas of the parameters."""
    return hjb.VolterraProblem(
        domain=(0, 1),
        forcing=" + ".join(parameters),
        kernel=0,
        parameters=parameters,
        report={"y": {"of": "value", "at": {"x": 1}}},
    )


@pytest.mark.parametrize(
    ("box", "cost", "limits", "best", "least"),
    [
        ((0, 1), "1 + max(y - 0.37, 3*(0.37 - y))", [], 0.37, 1),
        ((1, 2), "1 + (y - 2)**2", [], 2, 1),
        ((0, 1e6), "2 - y/2*exp(1 - y/2)", [], 2, 1),
        ((0, 1), "min(2, 1 + 1e5*(y - 0.7123)**2)", [], 0.7123, 1),
        ((0, 1), "1 + a + (a < 0.3141)", [], 0.3141, 1.3141),
        ((0, 1), "-a", ["(y - 0.4321)**2 <= 1e-4"], 0.4421, -0.4421),
        ((0, 10), "-a", ["0 < 2 + sin(y) <= 1.001"], 1.5 * math.pi + math.acos(0.999), None),
    ],
    ids=["kink", "bound", "unknown scale", "narrow dip", "jump", "thin region", "far region"],
)
def test_awkward_optima(box, cost, limits, best, least):
    found = hjb.optimize(plain(a=0.3), {"a": box}, minimize=cost, subject_to=limits)
    assert covers(found.parameters["a"], best, 1e-3 * best)
    assert covers(found.report()["y"], best, 1e-3 * best)
    assert covers(found.report()["objective"], least or -best, 1e-5)


def test_two_parameters_on_a_curved_constraint():
    box = {"a": (0, 2), "b": (0, 2)}
    found = hjb.optimize(plain(a=1, b=1), box, maximize="y + b", subject_to="a**2 + b**2 <= 1")
    assert covers(found.parameters["a"], 1 / math.sqrt(5), 1e-3)
    assert covers(found.parameters["b"], 2 / math.sqrt(5), 1e-3)
    assert covers(found.objective, math.sqrt(5), 3e-6)
    assert len(found.plot().axes) == 4  # two maps, with their scales


def test_a_plateau_is_spanned_and_a_tie_is_named():
    with pytest.warns(hjb.HJBWarning, match="may be as good"):
        found = hjb.optimize(plain(a=0.3), {"a": (0, 1)}, minimize="1 + max(0.5 - y, 0)")
    assert covers(found.parameters["a"], np.array([0.5, 1]), 0.6)
    with pytest.warns(hjb.HJBWarning, match="not unique.*a = -1"):
        found = hjb.calibrate(plain(a=0.3), {"a": (-2, 3)}, match={"y**2": 1})
    assert covers(found.parameters["a"], 1, 1e-5)


def test_least_squares_give_their_misfits():
    match = {"a": 0.2, "b": 0.3, "y": 0.8}
    found = hjb.calibrate(plain(a=1, b=1), {"a": (0, 1), "b": (0, 1)}, match=match)
    assert covers(found.parameters["a"], 0.3, 3e-4)
    assert covers(found.parameters["b"], 0.4, 4e-4)
    assert covers(found.misfits["y"], -0.1, 1e-3)


def test_a_jump_over_the_target_does_not_reach_it():
    with pytest.raises(hjb.SolveError, match="No point of the box gives"):
        hjb.calibrate(plain(a=0.3), {"a": (0, 1)}, match={"y + (a > 0.5)": 1})


def test_searches_are_columns_of_a_sweep():
    search = {"of": "optimize", "over": {"a": [0, 3]}, "minimize": "1 + (y - 2)**2 + a**2"}
    problem = plain(a=0.3, b=0)
    fit = {"of": "calibrate", "over": {"a": [0, 3]}, "match": {"y": 2.5}}
    asked = {"best": search, "there": {**search, "report": "y"}, "fit": fit}
    table = hjb.sweep(problem.replace(report={**problem.report, **asked}), {"b": [0, 1]})
    for name, true in {"best": [1, 0.5], "there": [1, 1.5], "fit": [2.5, 1.5]}.items():
        assert covers(hjb.Estimate(table[name], table[f"{name}_error"]), true, 1e-3)


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("optimize --over a=1:0 --minimize ruin", 2, "lower end first"),
        ("optimize --over a=0:1:5 --minimize ruin", 2, "LO:HI"),
        ("optimize --over a=0:1 --minimize runi", 2, "Did you mean 'ruin'"),
        ("optimize --over a=0:1 --minimize ruin_2", 2, "ruin has 1 number"),
        ("optimize --over a=0:1", 2, "either minimize or maximize"),
        ("optimize --over a=0:1 --maximize a --subject-to ruin=0.1", 2, "not an inequality"),
        ("optimize --over a=-2:-1 --minimize ruin", 2, "No point of the box was solved"),
        ("optimize --over a=0.5:1 --maximize a --subject-to ruin<1e-9", 3, "ruin is 0.01721"),
        ("calibrate --over a=0:1 --over eta=0:1 --match ruin=0.1", 2, "1 of the 2 numbers"),
    ],
)
def test_refusals(file, line, code, words):
    verb, *options = line.split()
    run = CliRunner().invoke(main, [verb, file, *options])
    assert (run.exit_code, run.stdout) == (code, "")
    assert words in run.stderr


def test_valleys_at_the_rim_of_a_plateau():
    """Ruin is certain up to a premium of 1, and far less likely at the survey's next point."""
    problem = hjb.RuinProblem(
        premium="c",
        claims=[{"rate": 1, "size": {"law": "expon"}}],
        parameters={"c": 2},
        report={"ruin": {"of": "ruin_probability", "at": {"x": 0}}},
    )
    found = hjb.calibrate(problem, {"c": (0.1, 1000)}, match={"ruin": 1 / 1.001})
    assert covers(found.parameters["c"], 1.001, 1e-5)
    dip = "where(y < 7, 1, 1 + (y - 7)*(y - 7.2))"
    assert covers(hjb.optimize(plain(a=1), {"a": (0, 100)}, minimize=dip).objective, 0.99, 1e-6)
    match = {"min(1, exp(-30*(y - 0.7)))": math.exp(-0.03), "a - b": 0.101}
    found = hjb.calibrate(plain(a=1, b=1), {"a": (0, 1), "b": (0, 1)}, match=match)
    assert covers(found.parameters["a"], 0.401, 1e-5)


@pytest.mark.parametrize("cost", ["-1/abs(y - 0.3141)", "log(a - 0.3141)"])
def test_an_unbounded_objective_is_refused(cost):
    with pytest.raises(hjb.SolveError, match="There is no optimum"):
        hjb.optimize(plain(a=1), {"a": (0, 1)}, minimize=cost)


@pytest.mark.parametrize(
    ("formula", "names", "least"),
    [
        ("1 + abs(p - 0.3978)**0.125", "p", 1),
        ("1 + 1/(1 - log(abs(p - 0.3978) + 1e-300))", "p", 1.00145),
        ("1e-7 + (p - 0.3978)**2 + 18*abs(q - 0.6731 + 0.093*(p - 0.3978))", "pq", 1e-7),
    ],
)
def test_errors_hold_at_a_cusp_and_in_a_kinked_valley_near_0(formula, names, least):
    problem = hjb.VolterraProblem(
        domain=(0, 1),
        kernel=0,
        forcing=formula,
        parameters=dict.fromkeys(names, 0.5),
        report={"y": {"of": "value", "at": {"x": 1}}},
    )
    found = hjb.optimize(problem, dict.fromkeys(names, (0, 1)), minimize="y")
    assert covers(found.objective, least, 0.2)
    assert covers(found.parameters["p"], 0.3978, 1e-3)


def test_a_cusp_that_does_not_settle_is_refused():
    problem = hjb.VolterraProblem(
        domain=(0, 1),
        kernel=0,
        forcing="-log(1 - log(abs(p - 1/3) + 1e-300))",
        parameters={"p": 0.5},
        report={"y": {"of": "value", "at": {"x": 1}}},
    )
    with pytest.raises(hjb.SolveError, match="does not settle"):
        hjb.optimize(problem, {"p": (0, 1)}, minimize="y")


def test_too_many_targets_are_refused_at_once(file):
    with pytest.raises(hjb.InputError, match="match has 300,000 numbers"):
        hjb.calibrate(hjb.load(file), {"a": (0.5, 1)}, match={"ruin": [0.5] * 300_000})
