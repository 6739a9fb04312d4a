"""``hjb solve``."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import hjb
from hjb._cli import shared
from hjb._cli.messages import say
from hjb._cli.stopwatch import Stopwatch
from hjb._errors import InputError
from hjb._studies.progress_bar import progress_bar

if TYPE_CHECKING:
    from hjb._results import Level, Solution


@click.command("solve")
@shared.source_argument
@shared.set_option
@shared.solver_options
@shared.plot_option
@click.option("--show", "shown", metavar="REPORT", help="Plot this report across the window.")
@shared.json_option
@click.option("--verbose", "-v", is_flag=True, help="Also print how the solution was reached.")
def command(
    source: str,
    changes: Sequence[str],
    plot: str | None,
    shown: str | None,
    as_json: bool,
    verbose: bool,
    **solver: Any,
) -> None:
    """Solve a problem file or a catalogue model.

    \b
    hjb solve problem.toml --json
    hjb solve technology-investment --set cost=0.5 --plot value.png
    """
    problem = shared.read_problem(source, changes, **solver)
    if shown is not None and plot is None:
        raise InputError("--show describes a plot. Add --plot PATH.")
    watch = Stopwatch()
    with watch.running(), progress_bar():
        solution = solved(problem)
    show(solution, watch.seconds, plot, as_json, shown)
    if verbose and solution.levels and not as_json:
        click.echo("\n" + _level_table(solution))


def show(
    solution: "Solution",
    seconds: float,
    plot: str | None,
    as_json: bool,
    shown: str | None = None,
    **more: Any,
) -> None:
    """Save the plot, and print the results. The JSON gains the keys in `more`."""
    if plot is not None:
        with progress_bar():
            solution.plot(plot, **({} if shown is None else {"show": shown}))
        say(f"Wrote {plot}")
    if as_json:
        shared.print_json(
            json_reports(solution),
            seconds,
            solution.warnings,
            notes=list(solution.notes),
            method=solution.method,
            **more,
            levels=[_json_level(level) for level in solution.levels],
        )
    else:
        click.echo(solution)


def solved(problem: "hjb.Problem") -> "Solution":
    """Return the solution, with its reports computed."""
    solution = hjb.solve(problem)
    solution.report()
    return solution


def json_reports(solution: "Solution") -> dict[str, dict[str, Any]]:
    """Return each report's numbers, with what they are and where."""
    import numpy as np

    results = shared.json_results(solution.report())
    for report in solution.reports:
        results[report.name]["of"] = report.of
        results[report.name]["at"] = {
            name: np.ravel(points).tolist() if name == "regime" else shared.json_numbers(points)
            for name, points in report.at.items()
        }
    return results


def _json_level(level: "Level") -> dict[str, Any]:
    record = dataclasses.asdict(level)
    del record["history"]  # thousands of numbers, with a horizon
    return shared.json_record(record)


def _level_table(solution: "Solution") -> str:
    from hjb._studies.tables import TextTable

    formats = {"nodes": "d", "steps": "d", "iterations": "d"}
    formats |= {"residual": ".1e", "error": ".1e", "order": ".2f"}
    rows = [
        ["" if (v := getattr(level, name)) is None else format(v, f) for name, f in formats.items()]
        for level in solution.levels
    ]
    return str(TextTable(list(formats), rows))
