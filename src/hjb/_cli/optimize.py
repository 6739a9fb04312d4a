"""``hjb optimize``."""

from collections.abc import Sequence
from typing import Any

import click

import hjb
from hjb._cli import shared
from hjb._cli.solve import show
from hjb._cli.stopwatch import Stopwatch


@click.command("optimize")
@shared.source_argument
@shared.box_option
@click.option("--minimize", metavar="NAME", help="A report, a parameter or an expression of them.")
@click.option("--maximize", metavar="NAME", help="The same, to be made greatest.")
@click.option(
    "--subject-to",
    multiple=True,
    metavar="INEQUALITY",
    help='A constraint such as "ruin <= 0.01". May be repeated.',
)
@shared.set_option
@shared.solver_options
@shared.plot_option
@shared.json_option
def command(
    source: str,
    over: Sequence[str],
    changes: Sequence[str],
    plot: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the best parameters in a box.

    \b
    hjb optimize problem.toml --over share=0.05:1 --minimize ruin
    hjb optimize problem.toml --over share=0.05:1 --maximize share --subject-to "ruin <= 0.02"
    """
    aims = {name: options.pop(name) for name in ("minimize", "maximize", "subject_to")}
    problem = shared.read_problem(source, changes, **options)
    box, watch = shared.read_pairs(over, "--over", "share=0.05:1"), Stopwatch()
    with watch.running():
        optimum = hjb.optimize(problem, box, **aims)
    show(optimum, watch.seconds, plot, as_json, solves=optimum.solves)
