"""The arguments and the JSON that several commands have in common."""

import json
import math
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import click

from hjb._cli.messages import show_warning, shown_warnings
from hjb._errors import InputError, suggest

if TYPE_CHECKING:
    from hjb._results import Estimate
    from hjb._statements.problem import Problem


def _check_picture(context: click.Context, option: click.Parameter, path: str | None) -> Any:
    if path is not None:
        from hjb._plots.style import file_kind

        file_kind(path)  # now, and not after a long solve
    return path


source_argument = click.argument("source", metavar="FILE|MODEL")
set_option = click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="NAME=VALUE",
    help="Change a parameter. May be repeated.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
paths_option = click.option(
    "--paths", type=float, metavar="N", help="Paths to simulate for each number (20,000)."
)
seed_option = click.option("--seed", default=0, help="The same seed gives the same paths.")
plot_option = click.option(
    "--plot",
    metavar="PATH",
    callback=_check_picture,
    help="Save a plot (.png, .pdf, .svg).",
)
box_option = click.option(
    "--over",
    multiple=True,
    metavar="NAME=LO:HI",
    help="A parameter, and the range in which to search. May be repeated.",
)


def solver_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that override the ``[solver]`` table; hand them to `read_problem`."""
    for option in (
        click.option("--time-limit", type=float, metavar="SECONDS", help="End a solve by then."),
        click.option("--penalty", type=float, help="The factor of the penalty method."),
        click.option("--method", metavar="NAME", help="collocation, policy-iteration or penalty."),
        click.option("--atol", type=float, help="Absolute tolerance."),
        click.option("--tol", type=float, help="Relative tolerance."),
    ):
        command = option(command)
    return command


def read_problem(source: str, changes: Iterable[str] = (), **solver: Any) -> "Problem":
    """Return the problem of a file or a model, after ``--set`` and the solver's options.

    The running command is refused if its ``--out`` or ``--plot`` is a file read here.
    """
    from hjb._studies.catalogue import models
    from hjb._studies.files import load
    from hjb._studies.inputs import protect_inputs

    is_file = os.path.exists(source) and not os.path.isdir(source)
    if is_file or os.path.dirname(source) or source.endswith(".toml"):
        problem = load(source)
        given = problem.parameters if problem.model is None else problem.model_parameters
        changed = read_changes(changes, given)
        problem = problem.with_parameters(**changed) if changed else problem
    elif source in (catalogue := models()):
        problem = catalogue[source].problem(**read_changes(changes, {}))
    else:
        hint = suggest(source, [*catalogue, *(n for n in os.listdir() if n.endswith(".toml"))])
        raise InputError(f"'{source}' is neither a file nor a catalogue model. {hint}")
    options = click.get_current_context().params
    protect_inputs({f"--{name}": options.get(name) for name in ("out", "plot")}, source, problem)
    solver = {name: value for name, value in solver.items() if value is not None}
    return problem.replace(solver={**problem.solver, **solver}) if solver else problem


def read_changes(changes: Iterable[str], current: Mapping[str, Any]) -> dict[str, Any]:
    """Return what ``--set`` asks for. ``name.key=value`` changes one entry of a table."""
    changed: dict[str, Any] = {}
    for change in changes:
        path, equals, text = (part.strip() for part in change.partition("="))
        if not (path and equals and text):
            raise InputError(f"--set takes NAME=VALUE, as in --set sigma=0.9, not '{change}'.")
        name, dot, key = path.partition(".")
        table = changed.get(name, current.get(name))
        if dot and not isinstance(table, Mapping):
            raise InputError(f"--set {path}: {name} is not a parameter with a value per regime.")
        changed[name] = {**(table or {}), key: read_value(text)} if dot else read_value(text)
    return changed


def read_pairs(entries: Iterable[str], option: str, example: str) -> dict[str, str]:
    """Return the text after the ``=`` of each use of a repeated option, by the text before it."""
    pairs: dict[str, str] = {}
    for entry in entries:
        name, equals, text = (part.strip() for part in entry.partition("="))
        if not (name and equals and text):
            raise InputError(f"{option} is written as in {option} {example}, not '{entry}'.")
        if name in pairs:
            raise InputError(f"{option} {name} is given twice. Keep one.")
        pairs[name] = text
    return pairs


def read_value(text: str) -> Any:
    """Return `text` as a TOML value if it is one, and else as it is: a word or an expression."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
    return value if isinstance(value, int | float | str | list | dict) else text


def json_numbers(values: Any) -> list[float | str | None]:
    """Return a list for JSON, with infinities as strings and NaN (an action not taken) as null."""
    import numpy as np

    return [
        None if math.isnan(value) else str(value) if math.isinf(value) else value
        for value in np.ravel(values).astype(float).tolist()
    ]


def json_record(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record with each of its numbers as `json_numbers` gives it."""
    plain = {name: v.item() if hasattr(v, "item") else v for name, v in record.items()}
    return {name: json_numbers(v)[0] if isinstance(v, float) else v for name, v in plain.items()}


def json_results(results: Mapping[str, "Estimate"]) -> dict[str, dict[str, Any]]:
    """Return the ``results`` of the JSON."""
    return {
        name: {"value": json_numbers(result.value), "error": json_numbers(result.error)}
        for name, result in results.items()
    }


def print_json(
    results: Mapping[str, Any], seconds: float, warnings: Iterable[str] = (), **more: Any
) -> None:
    """Print the one JSON document of a command. `results` comes from `json_results`."""
    for message in warnings:
        show_warning(message)
    document = {"results": results, "seconds": round(seconds, 6), "warnings": shown_warnings()}
    click.echo(json.dumps(document | more, allow_nan=False))
