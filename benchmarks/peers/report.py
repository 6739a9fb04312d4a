"""The contests' table of ratios, and their work-precision plots."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.peers.contests import CONTESTS, Showing, fastest

Results = Mapping[str, Mapping[str, Showing]]

EXPLANATION = """\
Each side runs at its fastest setting whose true absolute error is within the accuracy. Warm is the
best repeat after loading; cold is a whole process, imports included. A ratio is hjb's time over
the peer's, so hjb loses where it is above 1. "Vouched" is hjb's warm time when its stated error is
within the accuracy too; no peer states one. finhjb compiles anew in every search for a boundary.
QuantLib runs its finite-difference engines, not those made for the American put alone."""


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "none"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def table(results: Results) -> Iterator[str]:
    yield "| Work | Accuracy | Peer | Start | hjb | Vouched | Peer's time | Ratio | Target | |"
    yield "|---|---|---|---|---:|---:|---:|---:|---:|---|"
    for work, showings in results.items():
        contest, own = CONTESTS[work], showings["hjb"]
        vouched = [
            run.seconds for run in own.runs if max(run.error, run.stated) <= contest.accuracy
        ]
        for peer, targets in contest.targets.items():
            other = showings[peer]
            for start in ("warm", "cold"):
                ours, theirs = (
                    side.best.seconds if side.best and start == "warm" else side.cold
                    for side in (own, other)
                )
                ratio, target = ours / theirs, targets.get(start)
                verdict = ["lost"] * (ratio > 1)
                if target:
                    verdict.append("met" if ratio <= target else "MISSED")
                cells = [contest.title, f"{contest.accuracy:.0e}", peer, start, duration(ours)]
                cells.append(duration(min(vouched, default=math.nan)) if start == "warm" else "")
                cells += [duration(theirs), "none" if math.isnan(ratio) else f"{ratio:.3g}"]
                cells.append(f"{target:g}" if target else "")
                yield f"| {' | '.join(cells)} | {', '.join(verdict)} |"
    yield from ("", EXPLANATION, "", "| Work | Package | Method | Setting | True error | Warm |")
    yield "|---|---|---|---|---:|---:|"
    for work, showings in results.items():
        contest = CONTESTS[work]
        for package, showing in showings.items():
            for runs in showing.methods():
                run = fastest(runs, contest.accuracy) or runs[-1]
                short = " (not enough)" * (run.error > contest.accuracy)
                yield (
                    f"| {contest.title} | {run.package} | {run.method} | {run.setting} "
                    f"| {run.error:.1e}{short} | {duration(run.seconds)} |"
                )
            if showing.trouble:
                yield f"| {contest.title} | {package} | FAILED | {showing.trouble:.120} | | |"


def plot(results: Results, path: Path) -> None:
    columns = min(len(results), 3)
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(4.3 * columns, 3.9 * rows), layout="constrained")
    for place, (work, showings) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, place, xscale="log", yscale="log")
        for color, (package, showing) in enumerate(showings.items()):
            methods = showing.methods()
            for runs, style in zip(methods, ("o-", "s--", "^:"), strict=False):
                label = f"{package}: {runs[0].method}" if len(methods) > 1 else package
                points = [run.seconds for run in runs], [max(run.error, 1e-16) for run in runs]
                axes.plot(*points, style, color=f"C{color}", markersize=4, label=label)
        axes.axhline(CONTESTS[work].accuracy, color="0.4", linewidth=0.8)
        axes.set(title=CONTESTS[work].title, xlabel="warm time, s", ylabel="true error")
        lo, hi = axes.get_xlim()
        axes.set_xlim(10 ** math.floor(math.log10(lo)), 10 ** math.ceil(math.log10(hi)))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.92")
        axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    figure.savefig(path, dpi=110)
