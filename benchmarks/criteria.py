"""The cost of a long-run average, against that of the same problem under a discount."""

from collections.abc import Iterator

import numpy as np

import hjb
from benchmarks.harness import Row, best_time

LINE = (-np.inf, np.inf)
WALK = {"running": "x**2", "states": {"x": hjb.State(LINE, 0, 1)}}

PROBLEMS = {
    "a band": {**WALK, "singular": [hjb.Singular(direction={"x": d}, payoff=1) for d in (1, -1)]},
    "resets": {**WALK, "impulses": [hjb.Impulse(choose={"z": LINE}, to={"x": "z"}, payoff=1)]},
    "a regulator with jumps": {
        "running": "x**2 + u**2",
        "states": {"x": hjb.State(LINE, "u - x/4", 1)},
        "controls": {"u": LINE},
        "jumps": [hjb.Jump(rate=1, size={"law": "norm", "scale": 0.5}, to={"x": "x + size"})],
    },
    "a regulator in the plane": {
        "running": "x**2 + y**2 + u**2",
        "states": {"x": hjb.State(LINE, "y - x", 0.6), "y": hjb.State(LINE, "u", 1)},
        "controls": {"u": LINE},
    },
    "a queue": {
        "running": "x + u**2",
        "states": {"x": hjb.State((0, np.inf), integer=True)},
        "controls": {"u": (0, 10)},
        "jumps": [hjb.Jump(rate=2, to={"x": "x + 1"}), hjb.Jump(rate="u", to={"x": "x - 1"})],
    },
}


def seconds(**keys) -> float:
    """Time the grids, since an average does not go by collocation."""
    problem = hjb.ControlProblem(sense="min", solver={"method": "policy-iteration"}, **keys)
    return best_time(lambda: hjb.solve(problem).report(), 3)


def rows() -> Iterator[Row]:
    for work, keys in PROBLEMS.items():
        value = {"of": "value", "at": dict.fromkeys(keys["states"], 0)}
        plain = seconds(discount=0.1, report={"v": value}, **keys)
        average = seconds(criterion="average", report={"g": {"of": "average"}}, **keys)
        yield Row(f"averages: {work}", average / plain, 2, "times the plain problem", average)
