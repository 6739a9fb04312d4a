"""Claims files, as people save them, read into an empirical law.

No row is dropped silently and nothing ambiguous is guessed: the message names the row and the key
that settles it.
"""

from __future__ import annotations

import hashlib
import os
import stat
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from hjb._errors import InputError, warn

from ..discrete import Discrete
from ..law import Law
from .amounts import is_amount
from .cells import named_rows, plain
from .column import extract
from .losses import read_losses
from .options import Options, read_options
from .text import text_rows
from .workbook import workbook_rows

MOST_BYTES = 250_000_000
SOURCES: WeakKeyDictionary[Law, str] = WeakKeyDictionary()
"""The file that each law was read from, so that nothing writes over it."""


class Reading(NamedTuple):
    """What a file gave: a law and warnings, or else one error. Messages lack the law's key."""

    law: Discrete | None
    messages: list[str]
    digest: str = ""
    path: str = ""


def read_claims(spec: Mapping[str, Any], key: str) -> Discrete:
    """Return the empirical law of the file that `spec` names."""
    law, messages, _, path = reading_of(spec)
    if law is None:
        raise InputError(key + messages[0])
    SOURCES[law] = path
    for message in messages:
        warn(key + message)
    return law


def reading_of(spec: Any) -> Reading:
    """Read the file that a table names. A statement's table keeps the result, and is read once."""
    if (kept := getattr(spec, "reading", None)) is not None:
        return kept
    try:
        reading = _checked_read(read_options(spec, ""))
    except InputError as error:
        reading = Reading(None, [str(error)])
    if hasattr(spec, "reading"):
        spec.reading = reading
    return reading


def _checked_read(options: Options) -> Reading:
    try:
        status = os.stat(options.path)
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f".file: {options.path} is not a file.")
        if status.st_size > MOST_BYTES:
            raise InputError(
                f".file: {options.path} is over {MOST_BYTES // 10**6} MB. "
                "Save the column of losses alone."
            )
        # A loop may state many problems with one large file.
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        read = _read if status.st_size > 100_000 else _read.__wrapped__
        return read(options, version)._replace(path=os.path.abspath(options.path))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f".file: cannot read {options.path!r:.300}: {reason}.") from None


@lru_cache(maxsize=4)
def _read(options: Options, version: tuple[int, ...]) -> Reading:
    def fitness(cells: list[Any]) -> int:
        is_named = isinstance(options.column, str) and plain(options.column) in map(plain, cells)
        return any(map(is_amount, cells)) * (1 + is_named)

    content = Path(options.path).read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    if content.startswith(b"PK\x03\x04"):
        rows, origin = workbook_rows(content, options, fitness)
    else:
        rows, origin = text_rows(content, options)
    del content
    column = extract(rows, origin, options)
    values, totals, cautions = read_losses(column, origin, options)
    sheet = f"sheet '{origin.sheet}', " if origin.sheet else ""
    note = (
        f"Read {Path(options.path).name}: {sheet}column {column.name(column.index)}, {values.size} "
        f"amount{'s' * (values.size > 1)}, mean {values.mean():.12g}, maximum {values.max():.12g}."
    )
    if left_out := sorted([*column.skipped, *totals]):
        note += f" Left out {named_rows(left_out)}."
    if hidden := sorted(origin.hidden.intersection(column.rows).difference(totals)):
        note += f" That includes {named_rows(hidden)}, hidden by a filter or by hand."
    return Reading(Discrete.of_sample(values, (note,)), cautions, digest)
