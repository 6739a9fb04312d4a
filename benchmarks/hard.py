"""The hard problems of the literature, each as a process's first solve after its imports."""

import math
import statistics
import subprocess
from collections.abc import Iterator

from benchmarks._hard import PROBLEMS
from benchmarks.harness import Row, fresh_process, tridiagonal_time

SETUP = """
import importlib, pkgutil, warnings
import hjb, hjb._solvers.control as control, pyamg, scipy.sparse.linalg, scipy.stats
from benchmarks import _hard
for module in pkgutil.walk_packages(control.__path__, control.__name__ + "."):
    importlib.import_module(module.name)
warnings.simplefilter("error", hjb.HJBWarning)
"""
UNIT = "tridiagonal solves"


def measured(problem: str, options: str = "") -> tuple[float, float]:
    """Return the seconds and the peak memory of a solve; infinite if it misses its tolerance."""
    try:
        return fresh_process(
            f"hjb.solve(problem, {options}).report()", f"{SETUP}problem = {problem}"
        )
    except subprocess.CalledProcessError:
        return math.inf, math.inf


def rows() -> Iterator[Row]:
    yardstick, found = tridiagonal_time(), {}
    for name in (problem.__name__ for problem in PROBLEMS):
        seconds, _ = found[name] = measured(f"_hard.{name}()")
        yield Row(name.replace("_", " "), seconds / yardstick, 250, UNIT, seconds)
    times, memories = zip(*found.values(), strict=True)
    yield Row("The median of those", statistics.median_low(times) / yardstick, 50, UNIT)
    yield Row("The most memory of those", max(memories), 2, "GB")
    for work, name, argument in (
        ("a ten times tighter tolerance", "excess_of_loss", 1e-6),
        ("ten times the claims", "excess_of_loss_on_a_sample", 20_000),
    ):
        (before, room), (seconds, memory) = found[name], measured(f"_hard.{name}({argument})")
        yield Row(f"Excess of loss with {work}", seconds / before, 10, "times the time", seconds)
        yield Row(f"Excess of loss with {work}", memory / room, 10, "times the memory")
    for method in ("policy-iteration", "collocation"):
        seconds = min(measured("_hard.investment()", f"method={method!r}")[0] for _ in range(3))
        yield Row(f"The investment decision by {method}", seconds / yardstick, 4, UNIT, seconds)
