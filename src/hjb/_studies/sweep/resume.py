"""Read a sweep table back, and trust only the rows that pass their check."""

import codecs
import csv
import io
import re
from pathlib import Path

from hjb._errors import InputError
from hjb._studies.sweep import cells
from hjb._studies.sweep.table import CLOSING, FORMAT, INTERRUPTED, Record, Table, check_cell

_CHECK = re.compile(r"hjb(\d+)-(.*)")
_FORMAT_1 = re.compile(r"([0-9a-f]{12})-[0-9a-f]{6}")
_INDEX_COLUMNS = ("", "Unnamed: 0")
_START_AGAIN = "write to another file, or overwrite this one"


def restore(table: Table, path: Path) -> None:
    """Fill an empty table with the finished rows of its file, which is left as it is."""
    text = _decode(path)
    start = ",".join(table.parameters) + ","
    if not text.strip() or ("\n" not in text and start.startswith(text[: len(start)])):
        return  # At most part of a header: no point had finished.
    header, rows = _split(text, path)
    _adopt_header(table, header, path)
    for count, (line, row) in enumerate(rows, start=1):
        record = dict(zip(header, row + [""] * len(header), strict=False))
        where = f"resume: line {line} of {path}"
        problem = _problem_of(record["check"], where)
        if problem is None and count == len(rows):
            break  # Half written when the sweep was killed.
        if problem is None or any(row[len(header) :]):
            raise InputError(f"{where} is not a row of a sweep; delete that line")
        if problem != table.problem:
            raise InputError(
                f"resume: {path} is from a different problem (the model, a fixed parameter, "
                f"the solver settings or the reports have changed); {_START_AGAIN}"
            )
        own = _own_cells(table, record)
        if check_cell(problem, own) != record["check"]:
            raise InputError(
                f"{where} has changed since it was written (a spreadsheet may have rounded it), "
                "so its errors may not hold; delete the changed lines to have them solved again, "
                "and keep columns of your own to the right of 'check'"
            )
        if not own["status"].startswith(INTERRUPTED):
            table.keep(record | own)


def _decode(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as fault:
        raise InputError(f"resume: cannot read {path}: {fault.strerror}") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            # Not `final`: a kill may have cut the last character in two.
            text = codecs.getincrementaldecoder("utf-8-sig")().decode(data.rstrip(b"\0"))
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _split(text: str, path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the header and the numbered rows, under whichever delimiter shows the header."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        rows = [(line, row) for line, row in rows if any(row) and row[0][:4] != "sep="]
        for above, (line, row) in enumerate(rows):
            if {"status", "check"} <= set(row):
                if above:
                    raise InputError(
                        f"resume: {path} has lines above its header, which would be lost; "
                        f"delete those before line {line}"
                    )
                while not row[-1]:
                    row.pop()
                return row, rows[1:]
    raise InputError(
        f"resume: {path} is not a sweep table (it has no columns 'status' and 'check'); "
        + _START_AGAIN
    )


def _adopt_header(table: Table, header: list[str], path: Path) -> None:
    names = header[1:] if header[0] in _INDEX_COLUMNS else header
    if missing := [name for name in table.parameters if name not in names]:
        raise InputError(
            f"resume: {path} is from a different sweep: it has no column {missing[0]!r}; "
            + _START_AGAIN
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"resume: {path} has two columns named {repeated[0]!r}; rename one")
    known = (*table.parameters, *CLOSING)
    last = names.index("check")
    table.results = [name for name in names[:last] if name not in known]
    table.extras = [name for name in names[last:] if name not in known]


def _problem_of(check: str, where: str) -> str | None:
    """Return the fingerprint in a whole `check` cell."""
    if not (match := _CHECK.fullmatch(check)):
        return None
    if int(match[1]) > FORMAT:
        raise InputError(f"{where} was written by a newer hjb (format {match[1]}); upgrade hjb")
    parts = _FORMAT_1.fullmatch(match[2])
    return parts[1] if parts else None


def _own_cells(table: Table, record: Record) -> Record:
    own = {column: cells.normal(record[column]) for column in (*table.parameters, *table.results)}
    return own | {"status": record["status"]}
