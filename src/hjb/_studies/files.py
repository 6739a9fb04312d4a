"""Problem files."""

import importlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hjb._errors import InputError, suggest
from hjb._statements import keys
from hjb._statements.problem import Problem
from hjb._studies.catalogue import find_model
from hjb._studies.toml_text import read_tables

KINDS = ("control", "ruin", "loss", "retention", "volterra")
# Where a law may stand. Elsewhere, a key called `file` is a name that the user chose.
_LAW_KEYS = ("size", "waiting", "loss", "of", "compound", "count", "splice")
_LAW_LISTS = ("laws", "mix", "sum")


def load(path: str | os.PathLike[str]) -> Problem:
    """Return the problem that a TOML file states.

    Paths inside the file are relative to it. Reading a file never runs code.

    Raises
    ------
    InputError
        If the file cannot be read or its statement is wrong.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load takes the path of a problem file, not {path!r:.60}.")
    file = Path(os.path.expanduser(path))
    return from_tables(read_tables(file), file.absolute().parent)


def from_tables(tables: Mapping[str, Any], folder: Path) -> Problem:
    """Return the problem stated by the tables of a file in `folder`."""
    if "kind" in tables and "model" in tables:
        raise InputError("kind and model are both given. Keep the one that you mean.")
    if "model" in tables:
        return _from_model(tables, folder)
    if "kind" not in tables:
        raise InputError(_no_kind(tables))
    kind = keys.choice(tables["kind"], "kind", KINDS)
    module = importlib.import_module(f"hjb._statements.{kind}")
    given = {key: _anchor(item, key, folder) for key, item in tables.items() if key != "kind"}
    return getattr(module, f"{kind.title()}Problem")(**given)


def _from_model(tables: Mapping[str, Any], folder: Path) -> Problem:
    entry = find_model(tables["model"])
    for key in tables.keys() & entry.parameters.keys():
        raise InputError(f"{key} is a parameter of {entry.name}. Move it under [parameters].")
    keys.table(tables, "", ("model", "parameters", "solver", "report"))
    changes = keys.named(tables.get("parameters", {}), "parameters")
    problem = entry.problem(**_anchor(changes, "laws", folder))
    own = {"report": tables["report"]} if tables.get("report", {}) != {} else {}
    if "solver" in tables:
        own["solver"] = {**problem.solver, **keys.table(tables["solver"], "solver")}
    return problem.replace(**own) if own else problem


def _anchor(item: Any, key: str, folder: Path, is_law: bool = False) -> Any:
    """Return `item`, which stands under `key`, with the paths of its claims files made absolute."""
    holds_laws = key in _LAW_LISTS and not is_law
    if isinstance(item, list):
        return [_anchor(entry, "", folder, holds_laws) for entry in item]
    if not isinstance(item, dict) or (key in ("parameters", "report") and not is_law):
        return item
    # A jump has a `to` as well, whose keys are states.
    laws = (*_LAW_KEYS, "to") if "fit" in item else _LAW_KEYS
    table = {
        name: _anchor(entry, name, folder, holds_laws or name in laws)
        for name, entry in item.items()
    }
    if (is_law or key in ("loss", "size", "count")) and isinstance(table.get("file"), str):
        table["file"] = str(folder / _local_path(table["file"], folder))
    return table


def _local_path(written: str, folder: Path) -> str:
    if "\0" in written:
        raise InputError(f"file: {written!r:.60} cannot be the name of a file.")
    path = os.path.expanduser(written)
    # A problem written on Windows should work elsewhere.
    return path if os.path.exists(folder / path) else path.replace("\\", "/")


def _no_kind(tables: Mapping[str, Any]) -> str:
    for name, table in tables.items():
        for key in ("kind", "model"):
            if isinstance(table, dict) and key in table:
                return f"{name}.{key}: move the line '{key} = ...' above the first [table]."
        hint = suggest(name, ("kind", "model"))
        if hint.startswith("Did") and isinstance(table, str):
            return f"{name} is not a known key. {hint}"
    kinds = ", ".join(f'"{kind}"' for kind in KINDS)
    return f'kind is missing. Start the file with kind = one of {kinds}, or with model = "name".'
