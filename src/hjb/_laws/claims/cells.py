"""The cells of a table, and what is known of them besides their values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Row = tuple[int, Sequence[Any]]
"""A row's number as an editor shows it, and its cells: text, or a workbook's numbers."""

Place = tuple[int, int]
"""A row's number, and a column's index from 0."""

SAMPLE = 300
"""How many rows are examined to find the layout."""

_DITTO = re.compile(r"""[-–\s]*["“”„〃″»][-–\s]*|''|do\.|ditto|dito|dto\.?|idem|同上""", re.I)


class Money(float):
    """A workbook's number whose format shows a currency."""

    __slots__ = ("currency",)
    currency: str


class Uncalculated(str):
    """A workbook's formula that has no result. It reads as the cell's address."""

    def complaint(self) -> str:
        """Say what is wrong with the cell, and what mends it."""
        return (
            f"cell {self} is a formula with no calculated result. Recalculate the workbook in a "
            "spreadsheet program and save it, or replace the formula by its value."
        )


@dataclass(frozen=True)
class Origin:
    """What the rows were cut from: text with a `delimiter`, or a `sheet`."""

    delimiter: str | None = None
    sheet: str | None = None
    #: The rows that a filter, an outline or the user has hidden.
    hidden: frozenset[int] = frozenset()
    #: The cells whose formula adds up or otherwise summarises their own column.
    aggregates: frozenset[Place] = frozenset()
    #: For each further cell of a merged range, the range's first row and its value.
    merged: Mapping[Place, tuple[int, Any]] = field(default_factory=dict)


def plain(name: Any) -> str:
    """Reduce a heading to what matters: not its case, padding or kind of space."""
    text = unicodedata.normalize("NFKC", as_text(name)[:500]).casefold()
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", text).strip("\"'#")


def as_text(cell: Any) -> str:
    """Return a cell as text, with all the digits of a number."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def is_filled(cell: Any) -> bool:
    """Tell whether a cell holds anything but spaces."""
    return not isinstance(cell, str) or bool(cell.strip())


def is_ditto(cell: Any) -> bool:
    """Tell whether a cell says "the same as above"."""
    return isinstance(cell, str) and len(cell) < 12 and bool(_DITTO.fullmatch(cell.strip()))


def width_of(cells: Sequence[Any]) -> int:
    """Return the length of a row without its trailing empty cells."""
    width = len(cells)
    while width and not is_filled(cells[width - 1]):
        width -= 1
    return width


def cell_at(cells: Sequence[Any], index: int) -> Any:
    """Return a cell, which is empty if the row is too short."""
    return cells[index] if index < len(cells) else ""


def listed(rows: Sequence[int], most: int = 10) -> str:
    """Return the first of some row numbers, for a message."""
    return ", ".join(map(str, rows[:most])) + ", ..." * (len(rows) > most)


def named_rows(rows: Sequence[int]) -> str:
    """Return ``row 3`` or ``rows 3, 7``."""
    return f"row{'s' * (len(rows) > 1)} {listed(rows)}"
