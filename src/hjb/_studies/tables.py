"""Tables of text, for a terminal and for HTML."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from hjb._statements.requests import Report


@dataclass(frozen=True)
class TextTable:
    """A header and rows of text. A column that is empty in every row is not shown.

    `headings` maps the index of a row to a line that goes above it, across the table.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    headings: Mapping[int, str] = field(default_factory=dict)

    def _shown(self) -> list[list[str]]:
        used = [i for i in range(len(self.header)) if any(row[i] for row in self.rows)]
        return [[row[i] for i in used] for row in (self.header, *self.rows)]

    def __str__(self) -> str:
        rows, indent = self._shown(), "  " if self.headings else ""
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = []
        for index, row in enumerate(rows, -1):
            lines += [self.headings[index]] if index in self.headings else []
            lines.append(indent + "  ".join(map(str.ljust, row, widths)).rstrip())
        return "\n".join(lines)

    def html(self, classes: Sequence[str] = ()) -> str:
        """Return the table as HTML, with every cell escaped and a class for each row."""
        header, *rows = self._shown()
        lines = ["<table><thead><tr>", *(f"<th>{escape(cell)}</th>" for cell in header)]
        lines.append("</tr></thead><tbody>\n")
        for index, row in enumerate(rows):
            if index in self.headings:
                heading = escape(self.headings[index])
                lines.append(f'<tr><th colspan="{len(header)}">{heading}</th></tr>\n')
            lines.append(f'<tr class="{escape(classes[index])}">' if classes else "<tr>")
            lines += [*(f"<td>{escape(cell)}</td>" for cell in row), "</tr>\n"]
        return "".join([*lines, "</tbody></table>"])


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
