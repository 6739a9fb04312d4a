"""``hjb compare``."""

import dataclasses
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import hjb
from hjb._cli import shared
from hjb._cli.messages import say
from hjb._cli.solve import solved
from hjb._cli.stopwatch import Stopwatch
from hjb._errors import InputError
from hjb._studies.progress_bar import progress_bar

if TYPE_CHECKING:
    from hjb._studies.compare import Comparison


@click.command("compare")
@shared.source_argument
@click.option(
    "--exact",
    "formulas",
    multiple=True,
    metavar="[REPORT=]EXPR",
    help="The exact value, in the states and parameters. With REPORT=, may be repeated.",
)
@shared.set_option
@shared.solver_options
@click.option("--no-convergence", is_flag=True, help="Leave out the convergence table.")
@shared.paths_option
@shared.seed_option
@shared.plot_option
@shared.json_option
def command(
    source: str,
    formulas: Sequence[str],
    changes: Sequence[str],
    no_convergence: bool,
    paths: Any,
    seed: int,
    plot: str | None,
    as_json: bool,
    **solver: Any,
) -> None:
    """Check a solution against an explicit one or, where there is none, a simulation.

    The exit code is 1 if the two differ by more than their stated errors, and 3 if an error is
    too wide to tell.

    \b
    hjb compare technology-investment --plot errors.png
    hjb compare american-put --method penalty
    hjb compare problem.toml --exact "exp(-2.5*x)"
    """
    exact = _read_formulas(formulas)
    problem, watch = shared.read_problem(source, changes, **solver), Stopwatch()
    with watch.running(), progress_bar():
        solution = solved(problem)
        found = hjb.compare(solution, exact, convergence=not no_convergence, paths=paths, seed=seed)
    if plot is not None:
        found.plot(plot)
        say(f"Wrote {plot}")
    if as_json:
        _print_json(found, watch.seconds)
    else:
        click.echo(found)
    if found.verdict == "disagrees":
        say("The two differ by more than their stated errors.")
        raise click.exceptions.Exit(1)
    if found.verdict == "undecided":
        say("It is undecided whether the two agree: a stated error is too wide to tell.")
        raise click.exceptions.Exit(3)


def _read_formulas(formulas: Sequence[str]) -> Any:
    named = [re.fullmatch(r"\s*([\w-]+)\s*=(?!=)(.*)", text, re.DOTALL) for text in formulas]
    if all(named):
        return {match[1]: shared.read_value(match[2]) for match in named if match} or None
    if len(formulas) > 1:
        raise InputError("--exact is given more than once. Write each as REPORT=EXPR.")
    return shared.read_value(formulas[0])


def _print_json(found: "Comparison", seconds: float) -> None:
    results: dict[str, dict[str, list[Any]]] = {}
    for point in found.points:
        entry = results.setdefault(point.report, {})
        for name in ("value", "error", "reference", "reference_error", "difference"):
            entry.setdefault(name, []).extend(shared.json_numbers(getattr(point, name)))
        entry.setdefault("agrees", []).append(point.agrees)
        entry.setdefault("verdict", []).append(point.verdict)
    shared.print_json(
        results,
        seconds,
        found.solution.warnings,
        against=found.against,
        agrees=found.agrees,
        verdict=found.verdict,
        **shared.json_record({"max_error": found.max_error, "mean_error": found.mean_error}),
        convergence=[shared.json_record(dataclasses.asdict(step)) for step in found.convergence],
        penalties=[shared.json_record(dataclasses.asdict(step)) for step in found.penalties],
        notes=list(found.notes),
    )
