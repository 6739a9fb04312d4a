"""One-state problems with a horizon, from the statement to the numbers."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import hjb
from benchmarks.harness import Row, best_time, in_tridiagonals

#: QuantLib's engine takes 0.5 s at 3200 x 3200 where the yardstick takes 23 ms.
QUANTLIB = 0.5 / 0.023
PRICE = {"price": {"of": "value", "at": {"s": 100}}}


def answer(problem: hjb.ControlProblem, tol: float, **options: Any) -> Any:
    return hjb.solve(problem, tol=tol, **options).report()


def controlled_claims() -> hjb.ControlProblem:
    return hjb.ControlProblem(
        sense="min",
        horizon=5,
        states={"x": hjb.State((0, np.inf), "1.3 - 1.4*(1 - a)", lower=hjb.Value(1))},
        controls={"a": (0.2, 1)},
        jumps=[hjb.Jump(rate=1, size={"law": "expon"}, to={"x": "x - a*size"})],
        report={"ruin": {"of": "value", "at": {"x": [0, 2]}}},
    )


def rows() -> Iterator[Row]:
    put = hjb.model("american-put").replace(report=PRICE)
    for method in ("policy-iteration", "penalty"):
        run = partial(answer, put, 1e-5, method=method)
        yield in_tridiagonals(f"American put to 1e-5, {method}", run, QUANTLIB / 2)
    yield in_tridiagonals("American put to 3e-5", partial(answer, put, 3e-5), QUANTLIB / 4)
    seconds = best_time(partial(answer, controlled_claims(), 1e-4), 1)
    yield Row("Controlled claims with a horizon, to 1e-4", seconds, 5, "s")
