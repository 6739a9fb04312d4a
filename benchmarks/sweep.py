"""Sweeps of the investment problem: time, gain from a second core, and memory."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row


def run(costs: int, jobs: int) -> tuple[float, float]:
    """Sweep 10 x `costs` points from the command line; return seconds and the largest process."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "sweep.csv")
        command = [sys.executable, "-m", "hjb", "sweep", "technology-investment"]
        command += ["--set", "sigma1=1.2", "--over", f"cost=0.1:2:{costs}"]
        command += ["--over", "sigma2=0.9:1.1:10", "--jobs", str(jobs), "--out", str(out)]
        start = time.perf_counter()
        child = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode or out.read_text().count(",ok,") != 10 * costs:
            raise RuntimeError(f"not every point was solved by: {' '.join(command)}")
    return seconds, usage.ru_maxrss


def rows() -> Iterator[Row]:
    two, small = run(100, 2)
    yield Row("Sweep of 1,000 investment problems, two cores", two, 30, "s", two)
    one, _ = run(100, 1)
    yield Row("That sweep's time, two cores over one", two / one, 1 / 1.6, "ratio", one)
    seconds, large = run(1000, 2)
    yield Row(
        "Peak memory of a sweep, 10,000 points over 1,000", large / small, 1.1, "ratio", seconds
    )
