"""Sweeps from the command line: time, the gain from a second core, and memory."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row

INVESTMENT = "technology-investment --set sigma1=1.2 --over cost=0.1:2:100 --over sigma2=0.9:1.1:10"


def run(arguments: str, points: int) -> tuple[float, float]:
    """Return a sweep's seconds, and the peak memory of its largest process."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "sweep.csv")
        command = [sys.executable, "-m", "hjb", "sweep", *arguments.split(), "--out", str(out)]
        start = time.perf_counter()
        child = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode or out.read_text().count(",ok,") != points:
            raise RuntimeError(f"not every point was solved by: hjb sweep {arguments}")
    return seconds, usage.ru_maxrss


def memory() -> Row:
    """A quick model in one process shows a leak in the table as well as one in the solver."""
    small = run("joint-var-stop-loss --over rho=0.1:0.6:1000", 1000)[1]
    seconds, large = run("joint-var-stop-loss --over rho=0.1:0.6:10000", 10_000)
    work = "Peak memory of a sweep, 10,000 points over 1,000"
    return Row(work, large / small, 1.1, "ratio", seconds)


def rows() -> Iterator[Row]:
    two = run(f"{INVESTMENT} --jobs 2", 1000)[0]
    yield Row("Sweep of 1,000 investment problems on two cores", two, 30, "s", two)
    one = run(INVESTMENT, 1000)[0]
    yield Row("That sweep's time, two cores over one", two / one, 1 / 1.6, "ratio", one)
    yield memory()
