"""Solutions that work when they are read: under threads, and within limits."""

import itertools
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import erfcx

import hjb
from benchmarks.audit._ruin_exact import unit_claims_within
from hjb import _budget
from hjb._statements import requests

RUIN = hjb.RuinProblem(premium=2, claims=[{"rate": 1, "size": {"law": "expon"}}])
ABEL = hjb.VolterraProblem(domain=(0, 3), kernel="-1/sqrt(lag)", forcing=1)
STATE = hjb.State((0, np.inf), drift=0.5, volatility=1, lower=hjb.Value(1), upper=hjb.Value(0))
CONTROL = hjb.ControlProblem(sense="min", states={"x": STATE})
ATOMS = hjb.RuinProblem(premium=2.5, claims=[{"rate": 1, "size": [0.7, 1.31, np.pi]}])


@pytest.mark.parametrize(
    ("problem", "read", "truth"),
    [
        (RUIN, lambda s, x: s.gerber_shiu(x, penalty="deficit"), lambda x: np.exp(-x / 2) / 2),
        (ABEL, lambda s, x: s.value(x), lambda x: erfcx(np.sqrt(np.pi * x))),
        (CONTROL, lambda s, x: s.value(x=1 / x**0.2), lambda x: np.exp(-1 / x**0.2)),
    ],
    ids=["ruin", "volterra", "control"],
)
def test_threads_share_a_solution(problem, read, truth):
    solution, points = hjb.solve(problem, tol=1e-9), np.geomspace(3, 1e-12, 24)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(lambda x: read(solution, x), points))
    finally:
        sys.setswitchinterval(interval)
    for x, one in zip(points, found, strict=True):
        assert abs(one - truth(x)) <= one.error + 1e-15 < 1e-9


def test_the_default_tolerance_is_an_aim_and_a_given_one_a_demand(monkeypatch):
    monkeypatch.setattr(requests, "_WORK_FOR_AN_AIM", 1e6)
    monkeypatch.setattr(requests, "_WORK_FOR_A_DEMAND", 1e6)
    problem = hjb.RuinProblem(premium=1.1, claims=[{"rate": 1, "size": [1]}])
    # The maximum is out of reach, but calls for an inversion, which the kinks in time make slow.
    where = {"x": 1.3, "horizon": 8, "maximum": 11}
    with pytest.warns(hjb.HJBWarning, match="default tolerance 1e-06 was not reached"):
        found = hjb.solve(problem).ruin_probability(**where)
    assert abs(found - float(unit_claims_within(1.3, 1.1, 8))) <= found.error
    assert 1e-6 < found.error / found < 1e-3
    with pytest.raises(hjb.SolveError, match=r"At best, the value at x = 1.3 is 0\.\d+ ±"):
        hjb.solve(problem, tol=1e-6).ruin_probability(**where)


@pytest.mark.parametrize("problem", [ATOMS, ABEL], ids=["ruin", "volterra"])
def test_a_time_limit_ends_the_work(problem, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(_budget, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    with pytest.raises(hjb.SolveError, match="time limit of 10 s is used up"):
        hjb.solve(problem, tol=1e-11, time_limit=10).report()
