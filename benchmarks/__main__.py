"""Measure speed against the targets and against other packages.

NAMES are areas or contests; without any, all are run. `peers` stands for every contest. A missed
target is marked in the report. The exit code is 1 only if something could not be measured.
"""

import json
import os
import pkgutil
import platform
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

import click

from benchmarks.harness import Row
from benchmarks.peers import report
from benchmarks.peers.contests import CONTESTS, ROOT, race

AREAS = [
    module.name
    for module in pkgutil.iter_modules([str(ROOT / "benchmarks")])
    if not (module.ispkg or module.name.startswith("_") or module.name == "harness")
]


def area_rows(area: str) -> Iterator[str]:
    command = [sys.executable, "-m", "benchmarks._area", area]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as child:
        for line in filter(lambda line: line.startswith("{"), child.stdout):
            row = Row(**json.loads(line))
            seconds = "" if row.seconds is None else report.duration(row.seconds)
            verdict = "met" if row.measured <= row.limit else "MISSED"
            yield (
                f"| {area} | {row.work} | {row.measured:.3g} | {row.limit:.3g} | {row.unit} "
                f"| {seconds} | {verdict} |"
            )
    if child.returncode:
        yield f"| {area} | stopped with exit code {child.returncode} | | | | | FAILED |"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in ("hjb", "numpy", "scipy"))
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, "
        f"{platform.system()}, Python {platform.python_version()}, {packages}."
    )


def measure(names: Sequence[str], peers: Path, cpu: bool, out: Path) -> Iterator[str]:
    yield from ("# Benchmarks", "", machine())
    if areas := [area for area in AREAS if area in names]:
        yield from ("", "## Targets", "", "| Area | Work | Measured | At most | Unit | Time | |")
        yield "|---|---|---:|---:|---|---:|---|"
        for area in areas:
            yield from area_rows(area)
    results = {}
    for work in (work for work in CONTESTS if work in names):
        click.echo(f"Contest: {work}", err=True)
        pythons = {"hjb": sys.executable} | dict.fromkeys(CONTESTS[work].targets, str(peers))
        results[work] = race(work, pythons, cpu)
    if results:
        yield from ("", "## Peers" + ", by processor time" * cpu, "", *report.table(results))
        report.plot(results, out / "work-precision.png")
        yield from ("", "![True error against time](work-precision.png)")


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*AREAS, "peers", *CONTESTS]))
@click.option(
    "--peers",
    type=Path,
    default=Path(sys.prefix, "peers/bin/python"),
    help="The Python that has benchmarks/peers/requirements.txt; `make bench` sets it up.",
)
@click.option("--cpu", is_flag=True, help="Time contests by processor time, on a busy machine.")
@click.option("--out", type=Path, default="out", show_default=True, help="The folder of results.")
def main(names: Sequence[str], peers: Path, cpu: bool, out: Path) -> None:
    names = names or [*AREAS, "peers"]
    names = [*names, *CONTESTS] if "peers" in names else names
    if CONTESTS.keys() & names and not peers.exists():
        raise click.UsageError(f"The peers' Python, {peers}, does not exist. Run: make bench")
    out.mkdir(parents=True, exist_ok=True)
    start, failed = time.perf_counter(), False
    with open(out / "benchmarks.md", "w", encoding="utf-8") as file:
        for line in measure(names, peers.absolute(), cpu, out):
            failed |= "| FAILED |" in line
            print(line, flush=True)
            print(line, file=file, flush=True)
    click.echo(f"\nWrote {file.name} in {time.perf_counter() - start:.0f} s.", err=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
