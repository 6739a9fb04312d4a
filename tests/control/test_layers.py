"""Weak noise at a break of the data, and free boundaries that stay on one node of every grid."""

import numpy as np
import pytest
from scipy import linalg

import hjb
from tests.control.support import LINE, assert_covers, problem, roots

NOISE, RATE = 1e-5, 0.5
LONG = 50  # a horizon that the discount makes as good as infinite
IDLE = hjb.State((0, 1), 0, 1, hjb.Slope(0), hjb.Slope(0))


def value_at_0(statement, tol, **at):
    """Asking for a distant point too makes the cells wide."""
    report = {"v": {"of": "value", "at": {"x": [0, 1], **at}}}
    return hjb.solve(statement.replace(report=report), tol=tol).value(x=0, **at)


def with_idle_state(statement):
    return statement.replace(states={**statement.states, "y": IDLE})


def test_a_terminal_kink_with_two_states():
    statement = with_idle_state(problem("max", LINE, 0, NOISE, horizon=1, terminal="1 + abs(x)"))
    assert_covers(value_at_0(statement, 1e-3, y=0.5), 1 + NOISE * np.sqrt(2 / np.pi), 1e-3)


def test_weak_noise_in_one_regime_only():
    noises, generator = {"calm": NOISE, "storm": 1.0}, np.array([[-1, 1], [2, -2]])
    regimes = {"names": list(noises), "generator": generator.tolist()}
    keys = {"discount": RATE, "running": "abs(x)", "horizon": LONG, "regimes": regimes}
    statement = problem("max", LINE, 0, "noise", parameters={"noise": noises}, **keys)
    decay = linalg.sqrtm(np.diag([2 / NOISE**2, 2]) @ (RATE * np.eye(2) - generator))
    true = np.linalg.solve(decay, np.ones(2) / RATE)[0]
    assert_covers(value_at_0(statement, 1e-4, regime="calm"), true, 1e-4, 1e-9)


@pytest.mark.parametrize("horizon", [True, False])
def test_a_drift_that_leads_away_on_both_sides(horizon):
    """The noise picks a side, with odds in the ratio of the two speeds."""
    statement = problem("max", LINE, "where(x < 0, -0.2, 0.5)", 1e-4, discount=1, running="2 + x")
    if horizon:
        found = value_at_0(statement.replace(horizon=20), 1e-3)
    else:
        found = value_at_0(with_idle_state(statement), 1e-3, y=0.5)
    assert_covers(found, 2 + (0.5**2 - 0.2**2) / 0.7, 1e-3, 1e-7)


@pytest.mark.parametrize(
    ("drift", "noise", "rate", "shares", "tol"),
    [
        (0.5606, 1.4505, 0.086, [0.9012, 0.2962], 0.00064),
        (0.1953, 1.1332, 0.1451, [0.689, 0.6212], 0.00066),
        (0.6279, 1.3397, 0.2316, [0.3468, 0.426], 0.00055),
    ],
)
def test_a_free_boundary_along_a_grid_line(drift, noise, rate, shares, tol):
    threshold = 1 / roots(noise**2 / 2, drift, rate)[1]
    x = threshold * np.array(shares)
    report = {"v": {"of": "value", "at": {"x": x.tolist(), "y": 0.5}}}
    statement = problem("max", LINE, drift, noise, discount=rate, stop="x")
    found = hjb.solve(with_idle_state(statement).replace(report=report), tol=tol).report()["v"]
    assert_covers(found, threshold * np.exp(x / threshold - 1), tol)
