"""``hjb calibrate``."""

from collections.abc import Sequence
from typing import Any

import click

import hjb
from hjb._cli import shared
from hjb._cli.solve import show
from hjb._cli.stopwatch import Stopwatch


@click.command("calibrate")
@shared.source_argument
@shared.box_option
@click.option(
    "--match",
    multiple=True,
    metavar="NAME=NUMBER",
    help="A report or an expression, and its target. May be repeated.",
)
@shared.set_option
@shared.solver_options
@shared.plot_option
@shared.json_option
def command(
    source: str,
    over: Sequence[str],
    match: Sequence[str],
    changes: Sequence[str],
    plot: str | None,
    as_json: bool,
    **solver: Any,
) -> None:
    """Find the parameters that reproduce given numbers.

    \b
    hjb calibrate problem.toml --over loading=0.01:1 --match ruin=0.005
    """
    problem = shared.read_problem(source, changes, **solver)
    box, watch = shared.read_pairs(over, "--over", "loading=0.01:1"), Stopwatch()
    targets = shared.read_pairs(match, "--match", "ruin=0.005")
    with watch.running():
        found = hjb.calibrate(
            problem, box, match={name: shared.read_value(text) for name, text in targets.items()}
        )
    misfits = shared.json_results(found.misfits)
    show(found, watch.seconds, plot, as_json, solves=found.solves, misfits=misfits)
