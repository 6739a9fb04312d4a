"""The default tolerance is an aim, a given one is a demand, and a time limit ends a solve."""

import numpy as np
import pytest

import hjb
from hjb._statements import requests
from tests.control.support import LINE, assert_covers, problem

AT_0 = {"value": {"of": "value", "at": {"x": 0}}}
REGULATOR = problem(
    "min", LINE, "u", 1, horizon=2, running="x**2 + u**2", controls={"u": LINE}, report=AT_0
)
TRUE = np.log(np.cosh(2))


@pytest.fixture
def little_work(monkeypatch):
    monkeypatch.setattr(requests, "_WORK_FOR_AN_AIM", 1.5e5)
    monkeypatch.setattr(requests, "_WORK_FOR_A_DEMAND", 1.5e5)


def test_a_missed_aim_is_a_warning_with_a_true_error(little_work):
    with pytest.warns(hjb.HJBWarning, match="default tolerance 1e-06 was not reached"):
        found = hjb.solve(REGULATOR).report()["value"]
    assert_covers(found, TRUE, 1e-3)
    assert found.error > 1e-6 * TRUE


def test_a_missed_demand_shows_the_best_estimate(little_work):
    with pytest.raises(hjb.SolveError, match=r"At best, the value at x = 0, t = 0 is 1\.32") as e:
        hjb.solve(REGULATOR, tol=1e-6)
    assert_covers(e.value.partial.value(x=0), TRUE, 1e-3)


@pytest.mark.parametrize("name", ["merton", "dynamic-proportional", "american-put", "two-lines"])
def test_a_time_limit_ends_every_method(name):
    with pytest.raises(hjb.SolveError, match="time limit of 1e-06 s"):
        hjb.solve(hjb.model(name), time_limit=1e-6)
