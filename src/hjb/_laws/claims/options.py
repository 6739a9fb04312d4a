"""The keys that say how to read a claims file."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hjb._errors import InputError

_DELIMITERS = {"tab": "\t", "space": " ", "none": ""}


@dataclass(frozen=True)
class Options:
    """A checked ``{ file = .. }`` table."""

    key: str
    path: str
    column: str | int | None
    sheet: str | int | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    totals: str | None
    currencies: str | None
    skip: frozenset[int]

    def error(self, message: str, about: str = "file") -> InputError:
        """Return an error about one key, naming the file."""
        return InputError(f"{self.key}.{about}: in {Path(self.path).name}, {message}")


def read_options(spec: Mapping[str, Any], key: str) -> Options:
    """Check the table's values."""

    def whole(value: Any) -> bool:
        return (
            isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) > 0
        )

    def checked(name: str, good: bool, wanted: str) -> Any:
        if spec.get(name) is not None and not good:
            raise InputError(f"{key}.{name} must be {wanted}, not {spec[name]!r:.60}.")
        return spec.get(name)

    def text(name: str) -> str | None:
        return spec[name] if isinstance(spec.get(name), str) else None

    path = checked("file", isinstance(spec["file"], str | os.PathLike), "a path")
    column, sheet = (
        checked(n, bool(text(n)) or whole(spec.get(n)), "a name, or a position counted from 1")
        for n in ("column", "sheet")
    )
    delimiter = checked(
        "delimiter",
        text("delimiter") in _DELIMITERS
        or bool(re.fullmatch(r'[^\w\r\n"]', text("delimiter") or "")),
        'one character such as ";", or "tab", "space" or "none"',
    )
    try:
        known = b"\0\0\0\0".decode(text("encoding") or "utf-8") is not None
    except (LookupError, ValueError):
        known = False
    skip = spec.get("skip")
    listed = isinstance(skip, list | tuple | range) and all(map(whole, skip))
    return Options(
        key,
        os.path.expanduser(os.fspath(path)),
        column,
        sheet,
        checked("decimal", text("decimal") in (".", ","), '"." or ","'),
        _DELIMITERS.get(delimiter, delimiter),
        checked("encoding", known and bool(text("encoding")), 'an encoding such as "cp1252"'),
        checked("totals", text("totals") in ("drop", "keep"), '"drop" or "keep"'),
        checked("currencies", text("currencies") == "ignore", '"ignore"'),
        frozenset(checked("skip", listed, "a list of row numbers, such as [2, 50]") or ()),
    )
