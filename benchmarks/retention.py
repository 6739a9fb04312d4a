"""Speed of the retention solver: stating the problem, finding the optimum and valuing it."""

from collections.abc import Iterator
from functools import partial

import hjb
from benchmarks.harness import Row, best_time

TVAR = {
    "type": "joint-risk",
    "weight": 0.8,
    "insurer": {"measure": "tvar", "tail": 0.01},
    "reinsurer": {"measure": "tvar", "tail": 0.05},
}
TARGET = {"type": "profit-target", "target": -1, "confidence": 0.99}
CASES = {
    "exponential loss, joint TVaR": ({"law": "expon", "scale": 10}, "s", TVAR),
    "Lomax loss, power distortion, joint TVaR": ({"law": "lomax", "c": 3}, "s**0.8", TVAR),
    "lognormal loss, Wang's transform, joint TVaR": (
        {"law": "lognorm", "s": 1},
        {"wang": 0.3},
        TVAR,
    ),
    "gamma loss, power distortion, profit target": ({"law": "gamma", "a": 2}, "s**0.9", TARGET),
}


def optimum(loss, distortion, criterion) -> None:
    problem = hjb.RetentionProblem(
        loss=loss,
        treaty="stop-loss",
        premium={"loading": 0.2, "distortion": distortion},
        criterion=criterion,
    )
    solution = hjb.solve(problem, tol=1e-8)
    solution.retention(), solution.objective()


def rows() -> Iterator[Row]:
    for name, case in CASES.items():
        seconds = best_time(partial(optimum, *case))
        yield Row(f"retention: {name}", 1e3 * seconds, 50, "ms", seconds)
