"""Read a sweep table back, and trust only the rows that pass their check.

The file is rewritten from what is read here. So whatever a user has added to it is either carried
into the table or refused; only the beginning of a row that the sweep was writing is dropped.
"""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hjb._errors import InputError
from hjb._studies.sweep import cells
from hjb._studies.sweep.identity import NEWEST_FORMAT, Identity
from hjb._studies.sweep.table import CLOSING, STATUSES, SUFFIXES, Record, Table, check_cell
from hjb._text import encoding_of

_FORMAT = re.compile(r"hjb(\d+)-")
_CHECK = re.compile(r"(hjb\d-[0-9a-f]{12}(?:[0-9a-f]{6})?)-[0-9a-f]{6}")
_PART_OF_A_NUMBER = re.compile(r"-?(?:[\d.]*(?:e[-+]?\d*)?|i|in|inf)")
_FORMULA = re.compile(r"=|[-+@].*\b[A-Z]{1,2}\$?\d")
_INDEX_HEADINGS = ("", "Unnamed: 0")
START_AGAIN = "write to another file, or overwrite this one"
_UNREADABLE = "\N{REPLACEMENT CHARACTER}"

Rows = list[tuple[int, list[str]]]


def restore(table: Table, path: Path, identity: Identity, keys: Sequence[str]) -> None:
    """Fill an empty table from its file, which is left as it is. `keys` are the sweep's points."""
    try:
        content = path.read_bytes()
    except OSError as fault:
        raise InputError(f"resume: cannot read {path}: {fault.strerror}") from None
    # A crash can leave zeros in place of the last bytes.
    content = content.rstrip(b"\0") if content.endswith(b"\0\0") else content
    if (encoding := encoding_of(content)) is None:
        raise InputError(f"resume: {path} is not a sweep table (it is not text); {START_AGAIN}")
    text = content.decode(encoding, "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")
    if not text.strip() or _is_half_a_header(table, text):
        return
    header, rows = _split(text, path)
    kept = _name_every_column(header, rows)
    header, places = list(kept.values()), list(kept)
    rows = [(line, [row[i] for i in places if i < len(row)]) for line, row in rows]
    _adopt_header(table, header, path)
    unfinished_line = text.count("\n") + 1
    seen: dict[str, tuple[int, list[str]]] = {}
    written = list(table.extras)  # every cell that may be the user's
    for line, row in rows:
        record = dict(itertools.zip_longest(header, row, fillvalue=""))
        where = f"resume: line {line} of {path}"
        stamp = _stamp_of(record["check"], where)
        if stamp is None:
            if line == unfinished_line and _is_half_a_row(table, header, row, keys):
                break
            raise InputError(
                f"{where} is not a row of a sweep, and would be lost; delete that line, or move "
                "its text into a column to the right of 'check'"
            )
        own = _own_cells(table, record)
        if not identity.admits(stamp, own):
            raise InputError(
                f"resume: {path} is from a different problem (the model, a fixed parameter, "
                f"a file, the solver settings or the reports have changed); {START_AGAIN}"
            )
        written += filter(None, (record[name] for name in ("warnings", *table.extras)))
        if check_cell(stamp, own) != record["check"]:
            raise InputError(
                f"{where} has changed since it was written (a spreadsheet may have rounded it), "
                "so its errors may not hold; delete the changed lines to have them solved again, "
                "and keep columns of your own to the right of 'check'"
            )
        key = table.keep(record | own)
        notes = [record[name] for name in table.extras]
        if key in seen and any(seen[key][1]) and seen[key][1] != notes:
            raise InputError(
                f"{where} repeats the point of line {seen[key][0]} with other notes; "
                "put the notes on one of the two lines, and delete the other"
            )
        seen[key] = line, notes
    _keep_letters(table, "".join(written), encoding, keys)
    if formula := next(filter(_FORMULA.match, written), None):
        table.pin(formula)
        is_moved = places != list(range(len(places))) or header != table.columns
        lines = [line for line, _ in seen.values()]
        if is_moved or lines != list(range(2, len(lines) + 2)):
            raise table.would_move("close up empty lines and columns, or move yours to the right")


def stored_stamp(path: Any) -> str | None:
    """Return the stamp of a table's first row, if there is one to read."""
    try:
        content = Path(path).expanduser().read_bytes()
    except (OSError, TypeError, ValueError):
        return None
    found = _CHECK.search(content.decode(encoding_of(content) or "ascii", "replace"))
    return found[1] if found else None


def _keep_letters(table: Table, written: str, encoding: str, keys: Sequence[str]) -> None:
    """Have notes written back in their code page: their bytes hold even if it is the wrong one."""
    is_lost = _UNREADABLE in written
    if not (written.isascii() or encoding.lower().startswith("utf")):
        table.code_page, labels = encoding, "".join([*keys, *table.columns])
        is_lost |= labels.encode(encoding, "replace").decode(encoding) != labels
    if is_lost:
        raise InputError(
            f"resume: {table.path} has letters that its encoding would lose; save it as UTF-8"
        )


def _is_half_a_header(table: Table, text: str) -> bool:
    start = ",".join(table.parameters) + ","
    headings = re.fullmatch(r"(?:[^\W\d][\w-]*(?:,|\Z))*", text[len(start) :])
    return bool(headings) and start.startswith(text[: len(start)]) and ",check" not in text


def _is_half_a_row(table: Table, header: list[str], row: list[str], keys: Sequence[str]) -> bool:
    """Tell whether the sweep would itself have begun a line with these cells."""
    record = dict(zip(header, row, strict=False))
    point = "\n".join(record[name] for name in table.parameters if name in record)
    if len(row) > len(table.parameters):
        is_point = point in keys
    else:
        begun = point.removesuffix(_UNREADABLE)  # the cut may go through a character
        is_point = any(key.startswith(begun) for key in keys)
    kind = record.get("status", "").partition(":")[0]
    check = record.get("check", "")
    return (
        is_point
        and all(_PART_OF_A_NUMBER.fullmatch(record.get(name, "")) for name in table.results)
        and any(status.startswith(kind) for status in STATUSES)
        and re.fullmatch(r"(?:h|hj|hjb(?:\d(?:-[-0-9a-f]*)?)?)?", check) is not None
        and not any(record.get(name) for name in table.extras)
    )


def _split(text: str, path: Path) -> tuple[list[str], Rows]:
    """Return the header and the numbered rows, under whichever delimiter shows the header."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        rows = [(n, row) for n, row in rows if any(row) and (n > 1 or row[0][:4] != "sep=")]
        for above, (line, row) in enumerate(rows):
            if {"status", "check"} <= set(row):
                if above:
                    raise InputError(
                        f"resume: {path} has lines above its header, which would be lost; "
                        f"delete those before line {line}"
                    )
                return row, rows[1:]
    raise InputError(
        f"resume: {path} is not a sweep table (it has no columns 'status' and 'check'); "
        + START_AGAIN
    )


def _name_every_column(header: list[str], rows: Rows) -> dict[int, str]:
    """Return the columns that hold anything by place, with a heading for those that lack one."""
    width = max([len(header), *(len(row) for _, row in rows)])
    names = header + [""] * (width - len(header))
    spare = (name for n in itertools.count(1) if (name := f"unnamed {n}") not in header)
    kept = {}
    for index, name in enumerate(names):
        if not name or (index == 0 and name in _INDEX_HEADINGS):
            column = [row[index] for _, row in rows if index < len(row)]
            if not any(column) or (index == 0 and _numbers_the_rows(column)):
                continue
            name = next(spare)
        kept[index] = name
    return kept


def _numbers_the_rows(column: list[str]) -> bool:
    """Tell whether this is the index that pandas or R adds on saving."""
    return any(column == [str(first + i) for i in range(len(column))] for first in (0, 1))


def _adopt_header(table: Table, names: list[str], path: Path) -> None:
    if missing := [name for name in table.parameters if name not in names]:
        raise InputError(
            f"resume: {path} is from a different sweep: it has no column {missing[0]!r}; "
            + START_AGAIN
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"resume: {path} has two columns named {repeated[0]!r}; rename one")
    others = [name for name in names if name not in (*table.parameters, *CLOSING)]
    left_of_check = names[: names.index("check")]
    # Reports come after the parameters, unless they were moved, and each has a column of errors.
    leading = names[: max(map(names.index, table.parameters), default=0)]
    reports = {n[: -len("_error")] + s for n in names if n.endswith("_error") for s in SUFFIXES}
    added = {n for n in others if n.startswith("unnamed ") or (n in leading and n not in reports)}
    table.results = [n for n in others if n in left_of_check and n not in added]
    table.extras = [name for name in others if name not in table.results]


def _stamp_of(check: str, where: str) -> str | None:
    """Return the format and the fingerprint in a whole `check` cell."""
    if (match := _FORMAT.match(check)) and int(match[1]) > NEWEST_FORMAT:
        raise InputError(f"{where} was written by a newer hjb (format {match[1]}); upgrade hjb")
    return match[1] if (match := _CHECK.fullmatch(check)) else None


def _own_cells(table: Table, record: Record) -> Record:
    own = {column: cells.normal(record[column]) for column in (*table.parameters, *table.results)}
    return own | {"status": record["status"]}
