"""``hjb list``."""

import json

import click

import hjb
from hjb._cli import shared


@click.command("list")
@shared.json_option
def command(as_json: bool) -> None:
    """List the catalogue's models."""
    from hjb._studies.tables import TextTable

    entries = hjb.models().values()
    if as_json:
        fields = ("name", "title", "source", "reconstructed")
        listed = [{name: getattr(entry, name) for name in fields} for entry in entries]
        click.echo(json.dumps({"models": listed}))
        return
    rows = [(e.name, e.title + (" (reconstructed)" if e.reconstructed else "")) for e in entries]
    click.echo(TextTable(("model", "what it is"), rows))
    click.echo("\nhjb show MODEL describes one, and hjb solve MODEL solves it.")
