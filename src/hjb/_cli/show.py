"""``hjb show``."""

from collections.abc import Sequence

import click

from hjb._cli import shared


@click.command("show")
@click.argument("model")
@shared.set_option
@click.option("--short", is_flag=True, help="Name the model instead of writing out its statement.")
def command(model: str, changes: Sequence[str], short: bool) -> None:
    """Print a model's equation, its parameters and a problem file to start from.

    \b
    The whole output is a problem file:
    hjb show proportional-reinsurance > mine.toml
    """
    from hjb._studies.catalogue import find_model
    from hjb._studies.starter import starter_file

    entry = find_model(model)
    problem = entry.problem(**shared.read_changes(changes, {}))
    click.echo(starter_file(entry, problem, short), nl=False)
