"""The works on which hjb meets its peers, and how a contest is run."""

import json
import math
import os
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parents[2]
_TURNS, _PATIENCE = 4, 45.0  # the most turns, and the seconds after which no other begins


@dataclass(frozen=True)
class Contest:
    """A work, its true answers, the absolute accuracy wanted, and the peers that can do it.

    `targets` gives, for each peer, the most that hjb's time may be over the peer's.
    """

    title: str
    truth: Sequence[float]
    accuracy: float
    targets: Mapping[str, Mapping[str, float]]


CONTESTS = {
    "reinsurance": Contest(
        "Ruin probability under reinsurance",
        [math.exp(-2.5 * x) for x in (0.5, 1, 2)],
        1e-7,
        {"finhjb": {"warm": 3, "cold": 1 / 5}, "quantecon": {"warm": 1 / 10}},
    ),
    # These three truths are the catalogue's explicit solutions.
    "dividend-barrier": Contest(
        "Dividend barrier", [2.81983082722996], 1e-5, {"finhjb": {"warm": 1 / 50}}
    ),
    "firm-cash": Contest(
        "Payout boundary of a firm", [0.221768953711], 1e-6, {"finhjb": {"warm": 1 / 50}}
    ),
    "american-put": Contest("American put", [3.0701067], 3e-5, {"QuantLib": {"warm": 1 / 4}}),
    # These two are the catalogue's backward quadrature, with twelve dates and four rights.
    "bermudan-put": Contest("Bermudan put", [9.8186881697], 1e-6, {"QuantLib": {"warm": 1}}),
    "swing-option": Contest("Swing option", [36.7994549548], 4e-5, {"QuantLib": {"warm": 1}}),
    # The usual test case, at the money; the reference is good to about 2e-5.
    "heston-put": Contest("Heston American put", [0.52003], 4e-4, {"QuantLib": {"warm": 3}}),
    # These two are Laplace inversions in high precision.
    "lomax": Contest(
        "Ruin with Lomax claims",
        [0.62712794959281, 0.16485914089398, 0.01134433713065],
        1e-10,
        {"voles": {"warm": 1 / 10}},
    ),
    "lognormal": Contest(
        "Ruin with lognormal claims",
        [0.73976822374751, 0.34395441809760, 0.01099190027331],
        2e-7,
        {"voles": {"warm": 1 / 100}},
    ),
    "convolution": Contest(
        "Smooth convolution equation",
        [math.sin(x) for x in (1, 5, 10)],
        1e-10,
        {"voles": {"warm": 2}},
    ),
    # These are Panjer's recursion on three lattices, extrapolated. Each is run to a relative 1e-6,
    # which is hjb's default, and to 1e-8 against the faster peer.
    **{
        work + suffix: Contest(
            f"{title}, relative {relative:g}",
            [truth],
            relative * truth,
            {peer: {"warm": 1 / 2} for peer in peers},
        )
        for work, title, truth in (
            ("reinstatements", "Reinstated layer", 24.9641283769),
            ("year-quantile", "99.9% quantile", 5853.060117),
        )
        for suffix, relative, peers in (
            ("", 1e-6, ["aggregate", "gemact"]),
            ("-fine", 1e-8, ["gemact"]),
        )
    },
}


@dataclass(frozen=True)
class Run:
    """One setting of one method: its warm time, its true error, and the error that it stated."""

    package: str
    method: str
    index: int
    setting: str
    seconds: float
    error: float
    stated: float | None


@dataclass
class Showing:
    """How a package did. `best` is its fastest run that is accurate enough, timed `cold` too."""

    runs: list[Run] = field(default_factory=list)
    best: Run | None = None
    cold: float = math.nan
    trouble: str = ""

    def methods(self) -> list[list[Run]]:
        names = dict.fromkeys(run.method for run in self.runs)
        return [[run for run in self.runs if run.method == name] for name in names]


def fastest(runs: Sequence[Run], accuracy: float) -> Run | None:
    """Return a method's fastest accurate run. It is luck, and no use, if a finer one is not."""
    sound = [run for i, run in enumerate(runs) if all(r.error <= accuracy for r in runs[i:])]
    return min(sound, key=lambda run: run.seconds, default=None)


def race(work: str, pythons: Mapping[str, str], cpu: bool) -> dict[str, Showing]:
    """Run each package's entry with its interpreter, by the processor's clock if `cpu`.

    A shared machine's speed drifts over seconds, so the sides take turns, and keep their best.
    """
    showings, start = {package: Showing() for package in pythons}, time.perf_counter()
    for _ in range(_TURNS):
        for package, python in pythons.items():
            _time_warm(showings[package], work, package, python, cpu)
        if time.perf_counter() - start > _PATIENCE:
            break
    for package, showing in showings.items():
        leaders = (fastest(runs, CONTESTS[work].accuracy) for runs in showing.methods())
        showing.best = min(filter(None, leaders), key=lambda run: run.seconds, default=None)
        _time_cold(showing, work, package, pythons[package], cpu)
    return showings


def _worker(python: str, *arguments: object) -> subprocess.CompletedProcess:
    command = [python, "-m", "benchmarks.peers._worker", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def _time_warm(showing: Showing, work: str, package: str, python: str, cpu: bool) -> None:
    done = _worker(python, "ladder", package, work, "process_time" if cpu else "perf_counter")
    runs = {(run.method, run.index): run for run in showing.runs}
    for line in done.stdout.splitlines():
        if line.startswith("{"):
            run = Run(**json.loads(line))
            key = run.method, run.index
            runs[key] = min(run, runs.get(key, run), key=lambda run: run.seconds)
    showing.runs = list(runs.values())
    if done.returncode:
        showing.trouble = (done.stderr.strip().splitlines() or ["killed"])[-1]


def _time_cold(showing: Showing, work: str, package: str, python: str, cpu: bool) -> None:
    def now() -> float:
        return sum(os.times()[2:4]) if cpu else time.perf_counter()

    if not showing.best:
        return
    times: list[float] = []
    for _ in range(3):
        start = now()
        done = _worker(python, "once", package, work, showing.best.method, showing.best.index)
        # A peer with a compiled core may crash now and then; only whole runs count.
        times += [] if done.returncode else [now() - start]
        if sum(times) >= 2:
            break
    showing.cold = min(times, default=math.nan)
    if not times:
        showing.trouble = f"a cold run stopped with exit code {done.returncode}"
