"""A simulation must not depend on the units of money and time."""

import numpy as np
import pytest
from scipy import stats

import hjb

MILLION = 1e6
DAM = {
    "states": {"x": hjb.State((0, np.inf), drift=-MILLION, lower=hjb.Slope(0))},
    "jumps": [hjb.Jump(rate=0.3, size={"law": "expon", "scale": MILLION}, to={"x": "x + size"})],
}
DAYS = {"states": {"x": hjb.State((-np.inf, np.inf), drift="(10 - x)/400", volatility=0.005**0.5)}}
HELD = {"states": {"x": hjb.State((0, np.inf), drift=-1, volatility=1, lower=hjb.Slope(0))}}


@pytest.mark.parametrize(
    ("process", "running", "true"),
    [(DAM, "x", MILLION * 0.3 / 0.7), (DAYS, "x > 10.5", stats.norm.sf(0.5)), (HELD, "x", 0.5)],
    ids=["large jumps", "slow reversion", "held at a wall"],
)
def test_a_long_run_average_waits_until_the_paths_have_settled(process, running, true):
    problem = hjb.ControlProblem(sense="min", discount=0.05, **process)
    report = {"mean": {"of": "long_run", "running": running}}
    found = hjb.simulate(problem, report=report, policy={}, paths=500).report()["mean"]
    assert abs(found.value - true) <= found.error < true / 2


def test_paths_stop_at_a_threshold_far_beyond_the_window():
    state = hjb.State((0, np.inf), volatility="0.01*x")
    call = hjb.ControlProblem(sense="max", discount=1e-4, stop="x - 2.5e7", states={"x": state})
    report = {"ever": {"of": "expectation", "stop": 1, "at": {"x": 2.5e7}}}
    found = hjb.simulate(hjb.solve(call), report=report, paths=500).report()["ever"]
    assert abs(found.value - 0.5) <= found.error < 0.25
