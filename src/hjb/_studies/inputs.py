"""The files that a run reads, none of which it may write."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from hjb._errors import InputError
from hjb._laws import Law
from hjb._laws.claims import SOURCES
from hjb._statements.problem import Problem


def protect_inputs(outputs: Mapping[str, Any], *inputs: Any) -> None:
    """Refuse an output that is one of the inputs, however the two paths are spelled.

    `outputs` maps an option to its path, or to None. An input is a path, or else a problem, law,
    table or list, which is searched for the files that it names.
    """
    existing = {option: path for option, path in outputs.items() if _is_file(path)}
    for source in inputs if existing else ():
        for read in [source] if _is_file(source) else _named_files(source, set()):
            for option, path in existing.items():
                if os.path.samefile(_resolved(path), _resolved(read)):
                    raise InputError(
                        f"{option}: {path} is an input of this run. Choose another name."
                    )


def _is_file(path: Any) -> bool:
    is_path = isinstance(path, str | os.PathLike) and "\0" not in str(path)
    return is_path and os.path.isfile(_resolved(path))


def _resolved(path: Any) -> str:
    # This also follows new/../claims.csv, which names nothing until the writer has made `new`.
    return os.path.realpath(os.path.expanduser(path))


def _named_files(item: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(item, Problem):
        parts = [item.to_dict(), item.model_parameters]
    elif isinstance(item, Law) and id(item) not in seen:
        seen.add(id(item))
        parts = [{"file": SOURCES.get(item)}, *vars(item).values()]
    elif isinstance(item, Mapping):
        read = getattr(getattr(item, "reading", None), "path", None)  # perhaps in another folder
        yield from filter(_is_file, (item.get("file"), read))
        parts = list(item.values())
    else:
        parts = list(item) if isinstance(item, list | tuple) else []
    for part in parts:
        yield from _named_files(part, seen)
