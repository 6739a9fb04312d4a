"""Check the error estimates on seeded random problems whose answers are known.

A problem counts as covered only if every one of its numbers is within its stated error. The
overestimate is the stated error over the true one. The exit code is 1 if a target is missed.
Problems that belong to no family are reported apart, with targets of their own.
"""

import itertools
import math
import pkgutil
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

from benchmarks.audit._trial import Outcome, draw, family_of, run
from benchmarks.audit.pairs import PAIRS

MODULES = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if m.name[0] != "_"]
#: Each module's cases in a full run: fewer where they are slow, and 500 if it is not listed.
WEIGHTS = {"control": 1200, "horizon": 350, "manufactured": 200, "ruin": 900, "states": 150}
WEIGHTS |= {"studies": 300, "questions": 200, "boundaries": 150, "claims": 60, "levy": 100}
WEIGHTS |= {"games": 200, "averages": 250, "mean_variance": 60, "dates": 150, "integers": 150}
WEIGHTS |= {"pairs": len(PAIRS)}
CASES = {module: WEIGHTS.get(module, 500) for module in MODULES}
#: The modules that draw from no family: they manufacture a solution, or check an identity.
WITHOUT_FAMILIES = [
    module for module in MODULES if module.endswith(("manufactured", "identities", "restated"))
]


def plan(families: Sequence[str], count: int | None, first: int) -> list[tuple[str, int]]:
    """Return the module and seed of each case."""
    chosen = [family.partition("/")[::2] for family in families or MODULES]
    for module, _ in chosen:
        if module not in MODULES:
            raise click.BadParameter(f"{module} is not one of {', '.join(MODULES)}.")
    total = sum(CASES[module] for module, _ in chosen)
    cases = []
    for module, word in chosen:
        share = math.ceil(CASES[module] * (count or total) / total)
        seeds = matching(module, word, first) if word else itertools.count(first)
        cases += [(module, seed) for seed in itertools.islice(seeds, share)]
    return cases


def matching(module: str, word: str, first: int) -> Iterator[int]:
    last = first
    for seed in itertools.count(first):
        pair = " with ".join(PAIRS[seed % len(PAIRS)])
        if word in (pair if module == "pairs" else family_of(draw(module, seed), module)):
            last = seed
            yield seed
        elif seed > last + 500:
            raise click.BadParameter(f"no family of {module} has '{word}' in its name.")


def tally(outcomes: Sequence[Outcome]) -> dict[str, float]:
    def having(fault: str) -> int:
        return sum(fault in outcome.faults for outcome in outcomes)

    answered = len(outcomes) - having("refused") - having("crashed")
    numbers = sum(outcome.numbers for outcome in outcomes)
    ratios = [ratio for outcome in outcomes for ratio in outcome.overestimates]
    return {
        "problems": len(outcomes),
        "outside": having("outside"),
        "covered": 1 - having("uncovered") / answered if answered else math.nan,
        "numbers": sum(o.covered for o in outcomes) / numbers if numbers else math.nan,
        "overestimate": statistics.median(ratios) if ratios else math.nan,
        "refused": having("refused"),
        "crashed": having("crashed"),
        "seconds": sum(outcome.seconds for outcome in outcomes) / len(outcomes),
    }


def table(outcomes: Sequence[Outcome]) -> Iterator[str]:
    yield (
        "| Family | Problems | Outside tolerance | Problems covered | Numbers covered "
        "| Median overestimate | Refused | Crashed | Mean CPU, s |"
    )
    yield "|---|" + "---:|" * 8
    row = (
        "| {:44} | {problems:4} | {outside:2} | {covered:7.2%} | {numbers:7.2%} "
        "| {overestimate:7.1f} | {refused:2} | {crashed:2} | {seconds:5.2f} |"
    )
    for module in dict.fromkeys(outcome.module for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome.module == module]
        for family in sorted({outcome.family for outcome in own}):
            yield row.format(f"{module}/{family}", **tally([o for o in own if o.family == family]))
        yield row.format(f"**{module}**", **tally(own))
    yield row.format("**all**", **tally(outcomes))


def targets(outcomes: Sequence[Outcome]) -> dict[str, bool]:
    total = tally(outcomes)
    refused, ratio = total["refused"] / total["problems"], total["overestimate"]
    met = {
        f"no answer outside its tolerance: {total['outside']}": total["outside"] == 0,
        f"at least 99.5% covered: {total['covered']:.2%}": total["covered"] >= 0.995,
        f"no crash: {total['crashed']}": total["crashed"] == 0,
    }
    if outcomes[0].module in WITHOUT_FAMILIES:
        return met | {f"under 3% refused: {refused:.2%}": refused < 0.03}
    return met | {
        f"under 1% refused: {refused:.2%}": refused < 0.01,
        f"median overestimate under 30: {ratio:.1f}": not ratio >= 30,
    }


def failures(outcomes: Sequence[Outcome]) -> Iterator[str]:
    for outcome in outcomes:
        for fault, detail in itertools.islice(outcome.faults.items(), 1):
            again = f"--family {outcome.module} --seed {outcome.seed} --count 1"
            yield f"- `{again}` ({outcome.family}) {fault}: {' '.join(detail.split()):.200}"


@click.command(help=__doc__)
@click.option("--count", type=click.IntRange(1), help=f"Problems [all: {sum(CASES.values())}].")
@click.option("--seed", type=click.IntRange(0), default=0, help="Each module's first seed.")
@click.option(
    "--family",
    multiple=True,
    metavar="MODULE[/WORD]",
    help=f"One of {', '.join(MODULES)}, or its families with WORD in their name. May be repeated.",
)
@click.option(
    "--limit",
    type=click.FloatRange(0, min_open=True),
    default=60,
    show_default=True,
    help="CPU seconds after which a problem counts as refused.",
)
@click.option("--jobs", type=click.IntRange(1), default=2, show_default=True, help="Processes.")
@click.option("--out", type=Path, default="out/audit.md", show_default=True, help="The report.")
def main(
    count: int | None, seed: int, family: Sequence[str], limit: float, jobs: int, out: Path
) -> None:
    start, cases = time.perf_counter(), plan(family, count, seed)
    outcomes = []
    with parallel_config("loky", inner_max_num_threads=1):
        workers = Parallel(jobs, batch_size=1, return_as="generator_unordered")
        finished = workers(delayed(run)(*case, limit) for case in cases)
        try:
            for outcome in tqdm(finished, total=len(cases), disable=None, leave=False):
                outcomes.append(outcome)
                for line in failures([outcome]):
                    tqdm.write(line, sys.stderr)
        except KeyboardInterrupt:
            if not outcomes:
                raise
    outcomes.sort(key=lambda outcome: (outcome.module, outcome.seed))
    lines, all_met = [], True
    for title, apart in (("Families", False), ("Without families", True)):
        if part := [o for o in outcomes if (o.module in WITHOUT_FAMILIES) == apart]:
            met = targets(part)
            all_met &= all(met.values())
            lines += [f"## {title}", "", *table(part), "", *failures(part), ""]
            lines += [f"- {'met' if good else 'MISSED'}: {target}" for target, good in met.items()]
            lines += [""]
    seconds = time.perf_counter() - start
    lines += [f"{len(outcomes)} of {len(cases)} problems in {seconds:.0f} s, {jobs} at a time."]
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(*lines, sep="\n")
    sys.exit(0 if all_met and len(outcomes) == len(cases) else 1)


if __name__ == "__main__":
    main()
