"""What the benchmarks and the audit share.

A benchmark module has ``rows() -> Iterable[Row]``; an audit module has ``draw(rng) -> Case``.
"""

import functools
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack


@dataclass(frozen=True)
class Row:
    """One measurement. It meets its target if `measured` is at most `limit`."""

    work: str
    measured: float
    limit: float
    unit: str
    seconds: float | None = None


@dataclass(frozen=True)
class Case:
    """A well-posed problem, with `solver` and `report` set, and the true value of each report.

    `doubt` is the relative error of the true values themselves.
    """

    family: str
    problem: Any
    truth: Mapping[str, Any]
    doubt: float = 1e-13


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """Return the shortest of several warm runs, in seconds."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@functools.cache
def tridiagonal_time() -> float:
    """Return the time of one LAPACK tridiagonal solve of a million unknowns: the yardstick."""
    n = 1_000_000
    off, diagonal, right = np.full(n - 1, -1.0), np.full(n, 2.5), np.ones(n)
    return best_time(lambda: lapack.dgtsv(off, diagonal, off, right), 9)


def in_tridiagonals(work: str, run: Callable[[], Any], limit: float, repeats: int = 5) -> Row:
    """Return the time of `run` in units of the yardstick."""
    seconds = best_time(run, repeats)
    return Row(work, seconds / tridiagonal_time(), limit, "tridiagonal solves", seconds)


def fresh_process(code: str, setup: str = "") -> tuple[float, float]:
    """Run `code` in a new interpreter. Return its seconds, and the process's peak memory in GB."""
    script = (
        f"import resource, time\n{setup}\n_start = time.perf_counter()\n{code}\n"
        "print(time.perf_counter() - _start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    seconds, peak = run.stdout.split()[-2:]
    return float(seconds), float(peak) / (1e9 if sys.platform == "darwin" else 1e6)
