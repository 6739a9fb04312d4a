"""Collecting the column of losses from the rows of a claims file."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

from .amounts import is_amount
from .cells import SAMPLE, Origin, Row, Uncalculated, as_text, cell_at, is_filled, plain, width_of
from .choice import choose_column, names_a_loss
from .currency import unit_columns
from .header import is_remark, may_be_data, may_be_header, recurs, split_header
from .options import Options

MOST_ROWS = 5_000_000

# A spreadsheet's errors begin with # too: #N/A, #DIV/0!, ####.
_HASHED = re.compile(r"\s*#(?!N/A|\S+[!?]\s*$|#+\s*$)")


@dataclass
class Column:
    """The cells under one heading, with their row numbers and the rest of their rows."""

    index: int
    header: list[Any]
    cells: list[Any] = field(default_factory=list)
    rows: array[int] = field(default_factory=lambda: array("q"))
    #: Each row whole, its cells joined by NUL: far smaller than a list of them.
    lines: list[str] = field(default_factory=list)
    #: The columns that name each row's currency.
    units: list[int] = field(default_factory=list)
    #: Whether some row of a text file has more or fewer cells than the header.
    is_uneven: bool = False
    #: The rows of data that begin with #.
    hashed: list[int] = field(default_factory=list)
    #: The rows that the key `skip` or a comment leaves out, with their cells.
    skipped: dict[int, Sequence[Any]] = field(default_factory=dict)

    @property
    def heading(self) -> str:
        """The column's heading, which may be empty."""
        return self._heading(self.index)

    def name(self, index: int) -> str:
        """Return what a message calls a column: its heading, or else its position."""
        return f"{self._heading(index)!r:.80}" if self._heading(index) else str(index + 1)

    def _heading(self, index: int) -> str:
        return " ".join(as_text(cell_at(self.header, index)).split())


def extract(rows: Iterator[Row], origin: Origin, options: Options) -> Column:
    """Collect the column of losses from every row below the header."""
    skipped: list[Row] = []

    def kept() -> Iterator[Row]:
        for number, cells in rows:
            if number in options.skip:
                skipped.append((number, cells))
            elif cells and (str(cells[-1]).strip() or width_of(cells)):
                yield number, cells

    rest = kept()
    sample = list(islice(rest, SAMPLE))
    header, top, body = split_header(sample, origin, options)
    body = [row for row in body if list(row[1]) != header]
    column = Column(choose_column(header, body, origin, options), header)
    column.units = unit_columns(header, body, column.index)
    if not isinstance(options.column, str):
        _require_clear_header(column, top, body, options)
    width = len(header) or Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    below = [row for row in sample if not top or row[0] > top[-1][0]]
    _collect(column, chain(below, rest), width, origin, options)
    if not column.cells:
        raise options.error(f"there are no amounts in column {column.name(column.index)}.")
    column.skipped.update(skipped)
    return column


def _require_clear_header(
    column: Column, top: list[Row], body: list[Row], options: Options
) -> None:
    """Refuse a first claim that may be taken for the header, and the reverse."""
    heading, index = column.heading, column.index
    if top and (
        may_be_data(top, index, heading)
        or (not names_a_loss(heading) and recurs(column.header, body))
    ):
        number = top[-1][0]
        raise options.error(
            f"row {number} may be the header, or a claim whose amount is "
            f"{f'unreadable ({heading!r:.40})' if heading else 'empty'}. Give the real heading as "
            f"column, correct the row, or leave it out with skip = [{number}]."
        )
    if body and not heading and may_be_header(body, index):
        number, cells = body[0]
        raise options.error(
            f"row {number} ({as_text(cell_at(cells, index)):.40}) may be a heading or a claim. "
            f"Leave it out with skip = [{number}], or put a heading above it."
        )


def _collect(
    column: Column, rows: Iterator[Row], width: int, origin: Origin, options: Options
) -> None:
    index, in_text = column.index, origin.sheet is None
    is_ragged = origin.delimiter == " "  # then an empty cell shifts the others
    hashed = column.hashed

    def is_misfit(cells: Sequence[Any]) -> bool:
        return len(cells) != width and (is_ragged or width_of(cells) > width)

    for number, cells in rows:
        cell = cells[index] if index < len(cells) else ""
        if not in_text and not _is_needed(number, cells, index, origin, options):
            continue
        lead = cells[0] or next(filter(is_filled, cells))
        if isinstance(lead, str) and not lead[:1].isdigit():
            if "#" in lead and cells[0] == lead and _HASHED.match(lead):
                fits = not (in_text and is_misfit(cells))
                if index and fits and (is_amount(cell) or cell[:1].isdigit()):
                    hashed.append(number)
                elif not index and fits and is_amount(lead.strip().lstrip("#")):
                    column.skipped[number] = ()  # no amount begins with #, so it is struck out
                    continue
                elif is_remark(cells) and not (hashed and re.fullmatch(r"[#\s]+\d+\s*", lead)):
                    continue
            elif not str(cell)[:1].isdigit() and (list(cells) == column.header or is_remark(cells)):
                continue  # exports that were joined repeat their header
            elif not str(cell)[:1].isdigit() and _moves_heading(column, cells):
                raise options.error(
                    f"row {number} is another header, with the columns in another order. Give "
                    "both tables the same order, or save each in a file of its own."
                )
        if in_text and len(cells) != width:
            column.is_uneven = True
            if is_misfit(cells):
                raise options.error(
                    f"row {number} has {width_of(cells)} cells where {width} are expected. Quote "
                    f"the cells that hold a {origin.delimiter!r}, set delimiter, or leave the row "
                    f"out with skip = [{number}]."
                )
        column.cells.append(cell)
        column.rows.append(number)
        column.lines.append("\0".join(cells) if in_text else line_of(cells))
        if len(column.cells) > MOST_ROWS:
            raise options.error(f"there are over {MOST_ROWS:,} rows. Use a sample of them.")


def _moves_heading(column: Column, cells: Sequence[Any]) -> bool:
    """Tell whether a row without amounts has the column's heading in another place."""
    heading, names = plain(cell_at(column.header, column.index)), [plain(cell) for cell in cells]
    moved = heading in names and heading != cell_at(names, column.index)
    return bool(heading) and moved and not any(map(is_amount, cells))


def line_of(cells: Sequence[Any]) -> str:
    """Return a row as `Column.lines` holds it."""
    return "\0".join(map(_label, cells))


def _label(cell: Any) -> str:
    return "" if isinstance(cell, Uncalculated) else as_text(cell)


def _is_needed(
    number: int, cells: Sequence[Any], index: int, origin: Origin, options: Options
) -> bool:
    """Tell whether a sheet's row is one of the table, and not just formulas filled down."""
    top, value = origin.merged.get((number, index), (number, ""))
    if top < number and value != "" and is_amount(value):
        raise options.error(
            f"the amount in row {top} is merged with row {number}, so it may be one claim or one "
            f"in each row. Unmerge the cells, or count it once with skip = [{number}]."
        )
    return is_filled(cell_at(cells, index)) or any(is_filled(_label(cell)) for cell in cells)
