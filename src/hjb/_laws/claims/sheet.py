"""The cells of one worksheet: their values, and what their formats and formulas say of them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.styles.numbers import is_date_format
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.utils.datetime import from_excel
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

from .cells import Money, Place, Uncalculated
from .currency import in_format

_SUMMARY = re.compile(
    r"[=+]*(?:ROUND\w*\()?(SUBTOTAL|AGGREGATE|SUM|AVERAGE|MEDIAN|MAX|MIN|COUNTA?|STDEV)[\w.]*\("
    r"([^()]*)\)(?:,-?\d+\))?",
    re.IGNORECASE,
)


class SheetParser(WorkSheetParser):
    """Reads a read-only sheet's rows, and notes on the way what a reader of amounts must know."""

    def __init__(self, sheet: Any) -> None:
        super().__init__(sheet._get_source(), sheet._shared_strings, data_only=True)
        self.aggregates: set[Place] = set()
        #: The formulas whose result is 0 or no text, as it is before any calculation.
        self.placeholders: dict[Place, Uncalculated] = {}
        #: Whether any formula has another result.
        self.has_results = False
        self._sheet = sheet
        self._formats: dict[int, tuple[bool, str]] = {}
        self._shared: dict[str, bool] = {}
        self._arrays: list[tuple[int, int, int, int]] = []

    def rows(self) -> Iterator[tuple[int, list[Any]]]:
        """Yield each row that holds anything."""
        for number, entries in self.parse():
            filled = {index: value for index, value in entries if value is not None}
            if filled:
                yield number, [filled.get(index, "") for index in range(max(filled) + 1)]

    def hidden_rows(self) -> frozenset[int]:
        """Return the hidden rows, once all have been read."""
        rows = self.row_dimensions.items()
        return frozenset(int(number) for number, row in rows if row.get("hidden") in ("1", "true"))

    def merged_ranges(self) -> list[tuple[int, int, int, int]]:
        """Return the left, top, right and bottom of each, once all rows have been read."""
        return [cells.bounds for cells in getattr(self.merged_cells, "mergeCell", ())]

    def parse_cell(self, element: Any) -> tuple[int, Any]:
        """Return a cell's column from 0, and its value: a float, text, or None."""
        cell = super().parse_cell(element)
        value, row, column = cell["value"], self.row_counter, cell["column"]
        formula = element.find(FORMULA_TAG)
        if formula is not None:
            self._note_formula(formula, row, column)
        if formula is not None or (self._arrays and self._is_in_array(row, column)):
            address = Uncalculated(f"{get_column_letter(column)}{row}")
            if value is None:
                if element.get("t") != "str" or element.find(VALUE_TAG) is None:
                    return column - 1, address
                value = ""
            if value in (0, "0", ""):
                self.placeholders[row, column - 1] = address
            else:
                self.has_results = True
        if isinstance(value, int | float) and not isinstance(value, bool):
            return column - 1, self._number(value, cell["style_id"] or 0)
        return column - 1, None if value is None else str(value).replace("\0", "")

    def _note_formula(self, formula: Any, row: int, column: int) -> None:
        if formula.get("t") == "array" and ":" in formula.get("ref", ""):
            self._arrays.append(range_boundaries(formula.get("ref")))
        # Only the first of the cells that share a formula spells it out.
        shared = formula.get("si")
        if formula.text:
            self._shared[shared] = _summarises_column(formula.text, get_column_letter(column))
        if (formula.text or shared) and self._shared.get(shared):
            self.aggregates.add((row, column - 1))

    def _is_in_array(self, row: int, column: int) -> bool:
        self._arrays = [bounds for bounds in self._arrays if row <= bounds[3]]
        return any(left <= column <= right for left, _, right, _ in self._arrays)

    def _number(self, value: float, style: int) -> float | str:
        if style not in self._formats:
            shown = ReadOnlyCell(self._sheet, 1, 1, None, style_id=style).number_format
            self._formats[style] = _shows_date(shown), in_format(shown)
        is_date, currency = self._formats[style]
        if is_date:
            try:
                return str(from_excel(value, self._sheet.parent.epoch))
            except (OverflowError, ValueError):
                return "####"  # as a spreadsheet shows it
        if not currency:
            return float(value)
        money = Money(value)
        money.currency = currency
        return money


def _shows_date(number_format: str) -> bool:
    """Tell a date's format from ``#,##0.00 USD``: only a number's has places for digits."""
    codes = re.sub(r'"[^"]*"|\[\$[^\]]*\]|\\.|s\]?[.,]0+', "", number_format.split(";")[0])
    return is_date_format(number_format) and not re.search(r"[#0?]|general", codes, re.IGNORECASE)


def _summarises_column(formula: str, letter: str) -> bool:
    """Tell ``SUM(B2:B9)`` in column B from the sum of a claim's parts across its row."""
    call = _SUMMARY.fullmatch(formula.replace("$", "").replace(" ", ""))
    if call is None:
        return False
    own_column = re.search(rf"(?:^|,){letter}\d*:{letter}\d*(?:,|$)", call[2], re.IGNORECASE)
    table_column = call[1].upper() == "SUBTOTAL" and re.search(r"\[[^\[@#]+\]$", call[2])
    return bool(own_column or table_column)
