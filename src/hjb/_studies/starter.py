"""A catalogue model written out as a commented problem file."""

import json
import numbers
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hjb._statements.model import Model
from hjb._statements.problem import Problem
from hjb._studies.tables import TextTable

_SECTIONS = ("controls", "criterion", "laws", "parameters", "solver", "report")
_LISTS = ("jumps", "singular", "impulses", "events", "boundaries", "claims", "income")


def starter_file(model: Model, problem: Problem, short: bool = False) -> str:
    """Return a file that states `problem`: in full, unless `short` or if it holds functions."""
    values = {name: v for name, v in problem.model_parameters.items() if v is not None}
    named = {"model": model.name, "parameters": values}
    named |= {"solver": problem.solver, "report": problem.report}
    try:
        body = list(_lines(named if short else {"kind": problem.kind, **problem.to_dict()}))
    except TypeError:
        body = list(_lines(named))
    heading = [f"# {line}".rstrip() for line in _description(model, values).splitlines()]
    return "\n".join([*heading, "", *body, ""])


def _description(model: Model, values: Mapping[str, Any]) -> str:
    rows = [
        (name, _value(values[name]) if name in values else "not set", meaning)
        for name, (_, meaning) in model.parameters.items()
    ]
    caveat = "Reconstructed: the formulation was inferred from an outline of the source."
    parts = [
        f"{model.name}: {model.title}",
        textwrap.indent(textwrap.dedent(model.equation).strip("\n"), "  "),
        str(TextTable(("parameter", "value", "meaning"), rows)),
        textwrap.fill(f"Source: {model.source}", 96) if model.source else "",
        caveat if model.reconstructed else "",
    ]
    return "\n\n".join(part for part in parts if part.strip())


def _lines(table: Mapping[str, Any]) -> Iterator[str]:
    # Plain keys first: below a header, TOML would put them into that table.
    sections = [name for name in _SECTIONS if not isinstance(table.get(name), str)]
    yield from _pairs({k: v for k, v in table.items() if k not in ("states", *sections, *_LISTS)})
    for name, state in table.get("states", {}).items():
        yield from ("", f"[states.{_key(name)}]", *_pairs(state))
    for name in _LISTS:
        for entry in table.get(name, ()):
            yield from ("", f"[[{name}]]", *_pairs(entry))
    for name in sections:
        if table.get(name):
            yield from ("", f"[{name}]", *_pairs(table[name]))


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(item)}" for name, item in table.items() if item is not None]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(item: Any) -> str:
    """Return `item` as inline TOML, which keeps a law or a report on one line."""
    if isinstance(item, str | bool):
        return json.dumps(item, ensure_ascii=False)
    if isinstance(item, numbers.Real):
        return repr(float(item)).removesuffix(".0")
    if isinstance(item, Mapping):
        return f"{{ {', '.join(_pairs(item))} }}"
    if isinstance(item, list | tuple | np.ndarray):
        return f"[{', '.join(map(_value, item))}]"
    raise TypeError(f"a file cannot hold {item!r}")
