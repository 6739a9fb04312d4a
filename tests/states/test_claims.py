"""Ruin under controlled claims beside a second state, which must not change the answer."""

import numpy as np
import pytest

import hjb
from grids import Mesh, Operator
from hjb._solvers.control.discrete.evaluation import evaluate

FACTOR = hjb.State((-np.inf, np.inf), "-y", 1)


def ruin(drift, kept, most, rate=1, volatility=0, **keys):
    surplus = hjb.State((0, np.inf), drift, volatility, lower=hjb.Value(1), upper=hjb.Value(0))
    claims = hjb.Jump(rate=rate, size={"law": "expon"}, to={"x": f"x - {kept}"})
    return hjb.ControlProblem(
        sense="min", states={"x": surplus}, controls={"a": (0, most)}, jumps=[claims], **keys
    )


QUOTA = "1.7*a - 0.2", "a*size", 1
EXCESS = "1.5 - 1.7*exp(-a)", "min(size, a)", 10
CASES = {
    "quota share with a running cost": (ruin(*QUOTA, running="1e-9*exp(-x)"), [0, 1, 10]),
    "claims that move both states": (ruin(*QUOTA), [0, 1, 10]),
    "excess of loss": (ruin(*EXCESS), [0, 1, 6]),
    "with a horizon": (ruin(*EXCESS, horizon=0.5).replace(controls={"a": (3, 5)}), [0.5]),
    "claims that land in a layer": (ruin("1.7*a - 0.2", "size", 1, "a", 0.1), [0.5, 5, 15]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_idle_factor_leaves_the_chance_of_ruin_alone(name):
    alone, x = CASES[name]
    (claims,) = alone.jumps
    if name == "claims that move both states":
        claims = {**claims, "to": {**claims["to"], "y": "y/2"}}
    true = hjb.solve(alone, tol=1e-3, window={"x": (0, x[-1])}).value(x=x)
    both = alone.replace(
        states={**alone.states, "y": FACTOR},
        jumps=[claims],
        report={"ruin": {"of": "value", "at": {"x": x, "y": 0.4}}},
    )
    found = hjb.solve(both, tol=2e-2).report()["ruin"]
    assert (np.abs(found.value - true.value) <= found.error + true.error).all()


def test_the_level_of_a_class_that_is_seldom_left_is_not_taken_from_the_guess():
    """A walk that drifts away from its only exit, with a solver that misses the slowest mode."""
    mesh = Mesh([np.arange(30.0), np.arange(2.0)])
    rows = Operator.empty(mesh.size)
    rows.add_band(2, 0.9, slice(0, -2))
    rows.add_band(-2, 0.1, slice(2, None))
    rows.kill[:2], rows.source[:2] = 0.1, -0.1
    leaky = np.linalg.inv(rows.matrix().toarray() + 1e-6 * np.eye(mesh.size))
    guess = 960 * (1 - 9.0 ** -(1 + np.arange(30.0))).repeat(2)
    found = evaluate(rows, leaky.__matmul__, guess, mesh, 1e-3, 1e-6, 1.0, False)[0]
    np.testing.assert_allclose(found, -1, rtol=1e-9)
