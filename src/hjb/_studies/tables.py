"""Tables of text, for a terminal and for HTML."""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hjb._statements.requests import Report


@dataclass(frozen=True)
class Table:
    """A header and rows of text. A column that is empty in every row is not shown."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def _shown(self) -> list[list[str]]:
        used = [i for i in range(len(self.header)) if any(row[i] for row in self.rows)]
        return [[row[i] for i in used] for row in (self.header, *self.rows)]

    def __str__(self) -> str:
        rows = self._shown()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def html(self, classes: Sequence[str] = ()) -> str:
        """Return the table as HTML, with every cell escaped and a class for each row."""
        header, *rows = self._shown()
        body = "".join(
            (f'<tr class="{html.escape(classes[i])}">' if classes else "<tr>")
            + "".join(f"<td>{html.escape(cell)}</td>" for cell in row)
            + "</tr>\n"
            for i, row in enumerate(rows)
        )
        head = "".join(f"<th>{html.escape(cell)}</th>" for cell in header)
        return f"<table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody>\n</table>"


def number(value: float | None, digits: int = 12) -> str:
    """Return a value for a cell. NaN is the choice of an action that is not taken."""
    return "" if value is None else "none" if math.isnan(value) else f"{value:.{digits}g}"


def small(error: float | None) -> str:
    """Return an error for a cell."""
    return "" if error is None or math.isnan(error) else f"{error:.1e}" if error else "0"


def place(at: Mapping[str, Any]) -> str:
    """Return a point, or a choice of parameters, as ``x = 1, regime = calm``."""
    return ", ".join(
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in at.items()
    )


def point_of(report: Report, index: int, count: int) -> dict[str, Any]:
    """Return the coordinates of one of the `count` numbers of a report."""
    return {
        name: np.ravel(points)[index if np.size(points) == count else 0].item()
        for name, points in report.at.items()
        if np.size(points) in (1, count)
    }
