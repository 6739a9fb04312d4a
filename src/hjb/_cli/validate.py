"""``hjb validate``."""

import dataclasses
import json
from collections.abc import Sequence

import click

import hjb
from hjb._cli import shared
from hjb._cli.messages import say
from hjb._studies.progress_bar import progress_bar


@click.command("validate")
@click.argument("models", nargs=-1, metavar="[MODEL]...")
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(file_okay=False),
    help="Also write DIR/index.html, with the tables and figures.",
)
@shared.json_option
def command(models: Sequence[str], out: str | None, as_json: bool) -> None:
    """Recompute the published figures of the catalogue, or of some of its models.

    The exit code is 1 if a numerical value misses its reference.
    """
    with progress_bar():
        validation = hjb.validate(models or None)
    if as_json:
        checks = [shared.json_record(dataclasses.asdict(check)) for check in validation.checks]
        click.echo(json.dumps({"passed": validation.passed, "checks": checks}, allow_nan=False))
    else:
        click.echo(validation)
    if out is not None:
        with progress_bar():
            path = validation.write(out)
        say(f"Wrote {path}")
    if not validation.passed:
        raise click.exceptions.Exit(1)
