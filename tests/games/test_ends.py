"""Ends with a value, where the opponent or the value has a part in whether the state leaves."""

import numpy as np
import pytest

import hjb
from tests.control.support import HALF_LINE, LINE, assert_covers, problem

X = np.array([0, 0.5])
PAID = {"discount": 0.1, "running": 1, "lower": hjb.Value(0)}


def players(ours, **theirs):
    return {"controls": {"u": ours}, "opponent": hjb.Opponent(controls=theirs)}


def value(statement, x=X):
    return hjb.solve(statement, tol=1e-3, window={"x": (0, 0.5)}).value(x=x)


@pytest.mark.parametrize(
    ("drift", "noise", "keys", "exact"),
    [
        ("u + w", 0, players((-2, 2), w=(-1, 1)), 10),
        ("u + w", 0, players((-1, 1), w=(-2, 2)), -10 * np.expm1(-0.1 * X)),
        ("u + w", 0, players((-2, 2), w=(-1, 1)) | {"horizon": 1}, -10 * np.expm1(-0.1)),
        ("u + w + z", 0, players((-2, 2), w=(-0.5, 0.5), z=(-0.5, 0.5)), 10),
        ("1 + w", "u", players((0, 1), w=(-0.5, 0.5)), 10),
        ("u + w - x", "2*sqrt(x)", players((-2, 2), w=(-1, 1)), 10),
        ("value + 0.5", 0, {}, 10),
        ("1 - x + tanh(derivative(x))/10", 0, {}, 10),
    ],
)
def test_the_stronger_side_decides_at_the_end_itself(drift, noise, keys, exact):
    assert_covers(
        value(problem("max", HALF_LINE, drift, noise, **PAID, **keys)), exact + 0 * X, 1e-3
    )


def test_the_opponent_pays_only_just_enough_to_stay():
    keys = {"discount": 0.1, "running": "w**2 + 3*x", "lower": hjb.Value(100)}
    opponent = hjb.Opponent(controls={"w": LINE}, stop=1000)
    assert_covers(
        value(problem("max", HALF_LINE, "w - 1", 0, opponent=opponent, **keys), 0), 10, 1e-3
    )


def test_a_surplus_of_zero_is_not_yet_ruined():
    keys = {"lower": hjb.Value(1), "upper": hjb.Value(0), **players((-1, 1.7), w=(-0.2, 0.2))}
    jumps = [{"rate": 1, "size": {"law": "expon"}, "to": {"x": "x - size"}}]
    found = value(problem("min", HALF_LINE, "u + w", 0, jumps=jumps, **keys))
    assert_covers(found, np.exp(-X / 3) / 1.5, 1e-3)


def test_fading_noise_against_several_controls_is_refused():
    keys = players((-2, 2), w=(-0.5, 0.5), z=(-0.5, 0.5))
    with pytest.raises(hjb.InputError, match="lower has a value, the noise reaches it"):
        value(problem("max", HALF_LINE, "u + w + z - x", "2*sqrt(x)", **PAID, **keys))
