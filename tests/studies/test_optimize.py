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
