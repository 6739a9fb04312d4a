"""The sweep table: a plain CSV file that gains a row as each point finishes.

Columns, in order: the swept parameters; each report's numbers; `status`; `warnings`; `check`;
then any that the user has added. docs/sweep-tables.md specifies the format. A row is appended with
one write, and anything else replaces the file whole, so a kill can damage only the last line.
"""

from __future__ import annotations

import csv
import io
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError
from hjb._studies.sweep import cells
from hjb._studies.sweep.cells import Cell

if TYPE_CHECKING:
    import pandas as pd

CLOSING = ("status", "warnings", "check")
SUFFIXES = ("", "_error", "_exact", "_true_error")
OK = "ok"
INTERRUPTED = "interrupted"
"""Begins the status of a point that the machine failed, not the model: a resume tries it again."""
_OUT_OF_TIME = "the time limit of"  # in a status, which a resume tries again too
STATUSES = (OK, "bad input", "not solved", "failed", INTERRUPTED)

Record = dict[str, str]


@dataclass
class Outcome:
    """What one point gave. `reports[name][i][suffix]` is a cell of the report's i-th value."""

    status: str
    reports: dict[str, list[dict[str, str]]] = field(default_factory=dict)
    warnings: str = ""


def check_cell(stamp: str, record: Mapping[str, str]) -> str:
    """Return a row's `check`: the stamp of its problem, and the row's own digest."""
    covered = {column: cell for column, cell in record.items() if column not in CLOSING}
    covered["status"] = OK if record["status"] == OK else ""
    return f"{stamp}-{cells.row_digest(covered)}"


def _line(row: Iterable[str]) -> str:
    buffer = io.StringIO()
    row = list(row)
    # A spreadsheet may also split at semicolons, which would free a formula from its apostrophe.
    quoting: Any = csv.QUOTE_ALL if any(";" in cell for cell in row) else csv.QUOTE_MINIMAL
    csv.writer(buffer, lineterminator="\n", quoting=quoting).writerow(row)
    return buffer.getvalue()


class Table:
    """The rows so far, mirrored in a file if there is one.

    Each row is held as its line of text, so memory grows no faster than the file. `at` says,
    for a reader, at which point each column is reported. `stamp` gives a row the format and the
    fingerprint of its problem.
    """

    def __init__(
        self, parameters: Sequence[str], stamp: Callable[[Record], str], path: Path | None
    ) -> None:
        self.parameters = list(parameters)
        self.stamp = stamp
        self.path = path
        self.results: list[str] = []
        self.extras: list[str] = []
        self.at: dict[str, str] = {}
        #: The encoding to write in place of UTF-8, for the sake of the user's notes.
        self.code_page: str | None = None
        self._formula = ""
        self._pinned: list[str] = []
        self._lines: dict[str, str] = {}
        self._unfinished: set[str] = set()
        # To notice another writer, from before the file is read.
        self._size = path.stat().st_size if path is not None and path.exists() else None

    @property
    def columns(self) -> list[str]:
        """The header."""
        return [*self.parameters, *self.results, *CLOSING, *self.extras]

    def key(self, labels: Mapping[str, Cell]) -> str:
        """Return what identifies a point's row: its parameters' cells."""
        return "\n".join(cells.normal(cells.spell(labels[name])) for name in self.parameters)

    def __contains__(self, key: str) -> bool:
        return key in self._lines

    def is_finished(self, key: str) -> bool:
        """Tell whether a point has a row that need not be solved again."""
        return key in self._lines and key not in self._unfinished

    def reopen(self, keys: Iterable[str]) -> None:
        """Have these points solved again."""
        self._unfinished.update(keys)

    def pin(self, formula: str) -> None:
        """Keep the present rows and columns where they are, since a user's formula names cells."""
        self._formula, self._pinned = formula, list(self._lines)

    def would_move(self, action: str) -> InputError:
        """Return the refusal of an action that would move pinned cells."""
        return InputError(
            f"resume: {self.path} holds a formula ({self._formula:.40}), which would point at "
            f"other cells once the sweep had to {action}; replace the formulas by their values, "
            "or keep them in another file"
        )

    def __len__(self) -> int:
        return len(self._lines)

    def records(self, keys: Iterable[str]) -> Iterator[Record]:
        """Yield the rows with these keys."""
        columns = self.columns
        for row in csv.reader(self._lines[key] for key in keys):
            yield dict(zip(columns, row, strict=True))

    def keep(self, record: Record) -> str:
        """Hold a row without writing it, and return its key."""
        key = "\n".join(cells.normal(record[name]) for name in self.parameters)
        self._lines[key] = _line(record.get(column, "") for column in self.columns)
        if record["status"].startswith(INTERRUPTED) or _OUT_OF_TIME in record["status"]:
            self._unfinished.add(key)
        else:
            self._unfinished.discard(key)
        return key

    def add(self, labels: Mapping[str, Cell], outcome: Outcome) -> None:
        """Add a point's row, and write it to the file."""
        try:
            numbers, results, renamed = self._place(outcome.reports)
        except InputError as fault:
            outcome = Outcome(f"bad input: {fault}")
            numbers, results, renamed = {}, self.results, {}
        record = {name: cells.normal(cells.spell(labels[name])) for name in self.parameters}
        record |= numbers
        record |= {"status": cells.text(outcome.status), "warnings": cells.text(outcome.warnings)}
        record["check"] = check_cell(self.stamp(record), record)
        key = self.key(labels)
        if key in self:  # an interrupted point, beside which the user may have written
            (old,) = self.records([key])
            record |= {name: old[name] for name in self.extras}
            # Nothing tells a note under `warnings` from what the solver said then.
            if earlier := old["warnings"].replace(record["warnings"], "").strip():
                is_repeated = earlier in record["warnings"]
                record["warnings"] = f"{record['warnings']} {earlier * (not is_repeated)}".strip()
        if results == self.results and key not in self:
            self._append(self._lines[self.keep(record)])
        else:
            self._widen(results, renamed)
            self.keep(record)
            self.write()

    def _place(
        self, reports: Mapping[str, list[dict[str, str]]]
    ) -> tuple[Record, list[str], dict[str, str]]:
        """Return a row's numbers by column, the result columns they need, and those renamed."""
        numbers: Record = {}
        renamed: dict[str, str] = {}
        results = list(self.results)
        place = 0
        for name, values in reports.items():
            was_numbered = f"{name}_1" in results and f"{name}_1" not in reports
            numbered = len(values) > 1 or was_numbered
            if numbered and name in results:
                renamed |= {name + suffix: f"{name}_1{suffix}" for suffix in SUFFIXES}
                results = [renamed.get(column, column) for column in results]
            for index, value in enumerate(values, start=1):
                for suffix, cell in value.items():
                    column = (f"{name}_{index}" if numbered else name) + suffix
                    if column in numbers or column in (*self.parameters, *CLOSING, *self.extras):
                        raise InputError(
                            f"report.{name}: the table already has a column {column!r}; "
                            "rename the report"
                        )
                    if column not in results:
                        results.insert(place, column)
                    numbers[column] = cell
                    place = results.index(column) + 1
            place = _past_numbered(results, place, name, len(values), reports)
        return numbers, results, renamed

    def _widen(self, results: list[str], renamed: Mapping[str, str]) -> None:
        if self._pinned and len(results) != len(self.results):
            raise self.would_move("add a column")
        old = [renamed.get(column, column) for column in self.columns]
        self.results = results
        new = self.columns
        for key, line in self._lines.items():
            record = dict(zip(old, next(csv.reader([line])), strict=True))
            self._lines[key] = _line(record.get(column, "") for column in new)

    def sort(self, keys: Iterable[str]) -> None:
        """Put these rows in order after any pinned ones, so that timing leaves no trace."""
        self._lines = {key: self._lines[key] for key in (*self._pinned, *keys)} | self._lines
        self.write()

    def text(self) -> Iterator[str]:
        """Yield the file's lines."""
        yield _line(self.columns)
        yield from self._lines.values()

    def write(self) -> None:
        """Replace the file in one step."""
        if self.path is None:
            return
        self._check_untouched()
        target = self.path.resolve()
        scratch = target.with_name(f".{target.name}.{os.getpid()}.part")
        # Excel reads a file without a byte order mark in a legacy code page.
        plain = all(line.isascii() for line in self.text())
        encoding = self.code_page or ("utf-8" if plain else "utf-8-sig")
        try:
            with scratch.open("w", encoding=encoding, errors="replace", newline="") as file:
                file.writelines(self.text())
                file.flush()
                os.fsync(file.fileno())
                self._size = os.fstat(file.fileno()).st_size
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        except OSError as fault:
            raise self._unwritable(fault) from None
        finally:
            if scratch.exists():
                scratch.unlink()

    def _append(self, line: str) -> None:
        if self.path is None:
            return
        self._check_untouched()
        try:
            with self.path.open("ab") as file:
                file.write(line.encode(self.code_page or "utf-8", "replace"))
                self._size = file.tell()
        except OSError as fault:
            raise self._unwritable(fault) from None

    def _check_untouched(self) -> None:
        assert self.path is not None
        if self._size is None or (self.path.exists() and self.path.stat().st_size == self._size):
            return
        raise InputError(
            f"out: another program changed {self.path} during the sweep; "
            "stop it, or give each sweep its own file, and resume"
        )

    def _unwritable(self, fault: OSError) -> InputError:
        return InputError(f"out: cannot write {self.path}: {fault.strerror}")

    def frame(self, keys: Iterable[str]) -> pd.DataFrame:
        """Return these rows with the file's columns, less `check` and the user's own."""
        import pandas as pd

        numeric = [*self.parameters, *self.results]
        data: dict[str, list[Cell]] = {column: [] for column in (*numeric, "status", "warnings")}
        for record in self.records(keys):
            for column, values in data.items():
                values.append((cells.read if column in numeric else cells.plain)(record[column]))
        frame = pd.DataFrame(data)
        frame.attrs["at"] = dict(self.at)
        return frame


def _past_numbered(
    results: list[str], place: int, name: str, count: int, reports: Mapping[str, object]
) -> int:
    """Step over the columns that a report has only in other rows."""
    while f"{name}_{count + 1}" in results and f"{name}_{count + 1}" not in reports:
        count += 1
    stems = (name, f"{name}_{count}")
    own = [results.index(s + suffix) for s in stems for suffix in SUFFIXES if s + suffix in results]
    return max([place, *(index + 1 for index in own)])
