"""Ruin probabilities and penalties, from the statement to the numbers."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hjb
from benchmarks.harness import Row, best_time, fresh_process, in_tridiagonals

LOMAX = {"law": "lomax", "c": 2}
LOGNORMAL = {"law": "lognorm", "s": 1.8, "scale": "exp(-1.62)"}
MODELS = (
    "random-premiums",
    "erlang-interest",
    "erlang-dividends",
    "cox-interest",
    "cox-diffusion",
    "common-shock",
    "delayed-by-claims",
)
POINTS = {"x": [0.5, 1, 2, 5, 10]}
PENALTY = {"of": "gerber_shiu", "discount": 0.05, "at": POINTS}
QUANTITIES = (
    {"of": "ruin_probability", "at": POINTS},
    {**PENALTY, "penalty": "(1 + deficit)*exp(-0.2*before)"},
    {**PENALTY, "penalty": "(before <= 2)*(deficit <= 1)"},
)


def classical(size: Any, tol: float) -> hjb.Estimate:
    problem = hjb.RuinProblem(loading=0.1, claims=[{"rate": 1, "size": size}])
    return hjb.solve(problem, tol=tol).ruin_probability([10, 100, 1000])


def _report(name: str, report: dict[str, Any]) -> Any:
    return hjb.solve(hjb.model(name).replace(report={"answer": report}), tol=1e-7).report()


def _slowest_quantity(name: str) -> Row:
    own = hjb.model(name).report.values()
    seconds = max(best_time(partial(_report, name, report), 1) for report in (*QUANTITIES, *own))
    return Row(f"{name}: the slowest quantity, to 1e-7", seconds, 1, "s")


def _million_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "claims.csv"
        losses = np.random.default_rng(0).lognormal(7, 1.5, 1_000_000)
        path.write_text("Loss\n" + "".join(f"{loss:.2f}\n" for loss in losses))
        code = (
            f"claims = [{{'rate': 100, 'size': {{'file': {str(path)!r}}}}}]\n"
            "problem = hjb.RuinProblem(loading=0.1, claims=claims)\n"
            "hjb.solve(problem).ruin_probability([1e4, 1e5, 1e6])"
        )
        seconds, memory = fresh_process(code, "import hjb")
    yield Row("Ruin from a file of a million claims", seconds, 10, "s")
    yield Row("Ruin from a file of a million claims: memory", memory, 1, "GB")


def rows() -> Iterator[Row]:
    yield in_tridiagonals("Lomax ruin to 1e-10", partial(classical, LOMAX, 1e-10), 2)
    yield in_tridiagonals("Lognormal ruin to 1e-10", partial(classical, LOGNORMAL, 1e-10), 6)
    yield from map(_slowest_quantity, MODELS)
    yield from _million_rows()
