"""``hjb simulate``."""

import math
from collections.abc import Sequence
from typing import Any

import click

from hjb._cli import shared
from hjb._cli.messages import say
from hjb._cli.solve import json_reports
from hjb._cli.stopwatch import Stopwatch
from hjb._errors import InputError, SolveError
from hjb._studies.progress_bar import progress_bar


@click.command("simulate")
@shared.source_argument
@shared.paths_option
@shared.seed_option
@click.option(
    "--policy",
    multiple=True,
    metavar="NAME=RULE",
    help="Your own policy: a control's value, or the condition for an action. May be repeated.",
)
@shared.set_option
@shared.solver_options
@shared.plot_option
@shared.json_option
def command(
    source: str,
    paths: float | None,
    seed: int,
    policy: Sequence[str],
    changes: Sequence[str],
    plot: str | None,
    as_json: bool,
    **solver: Any,
) -> None:
    """Run the process itself, under the computed policy or your own.

    \b
    hjb simulate problem.toml --paths 100000 --seed 1 --plot paths.png
    hjb simulate technology-investment --policy a=1 --policy "invest=x >= 2"
    """
    from hjb._shadowing import require_own
    from hjb._studies.simulate import DEFAULT_PATHS, simulate

    problem = shared.read_problem(source, changes, **solver)
    require_own("grids")
    count: Any = DEFAULT_PATHS if paths is None else paths
    watch = Stopwatch()
    with watch.running(), progress_bar():
        simulation = simulate(problem, paths=count, seed=seed, policy=_read_policy(policy))
    if plot is not None:
        simulation.plot(plot)
        say(f"Wrote {plot}")
    if any(math.isinf(error) for found in simulation.report().values() for error in found.error):
        raise SolveError(f"No number of paths gives a finite error here. At best:\n{simulation}")
    if not as_json:
        click.echo(simulation)
        return
    for note in simulation.notes:
        say(f"note: {note}")
    shared.print_json(
        json_reports(simulation),
        watch.seconds,
        simulation.warnings,
        notes=list(simulation.notes),
        method=simulation.method,
        paths=simulation.paths,
        seed=simulation.seed,
        skipped=simulation.skipped,
    )


def _read_policy(entries: Sequence[str]) -> dict[str, Any] | None:
    rules: dict[str, Any] = {}
    for entry in entries:
        name, equals, rule = (part.strip() for part in entry.partition("="))
        if not (name and equals and rule) or name[-1] in "<>!":
            raise InputError(
                f"--policy takes NAME=RULE, as in a=0.5 or \"stop=x >= 1\", not '{entry}'."
            )
        if name in rules:
            raise InputError(f"--policy {name} is given twice. Keep one rule.")
        rules[name] = shared.read_value(rule)
    return rules or None
