"""The cells of a sweep table: how numbers and text are spelled, and what a row's check covers.

Tables are kept for ever, so `normal` and `row_digest` must never change for format 1.
"""

import hashlib
import math
import re
from collections.abc import Mapping
from decimal import ROUND_CEILING, Context

Cell = float | str

_GUARD = "'"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ ./-]*\d[\d ,./-]*"
_WORDS = r"true|false|na|n/a|nan|null|none|inf|infinity"
# Text that begins with a letter and is still taken for a date, a truth value or a missing one.
_MISTAKEN = re.compile(f"{_MONTH}|{_WORDS}", re.IGNORECASE)
_WHOLE = re.compile(r"0|[1-9]\d{0,8}")
_UPWARD = Context(prec=3, rounding=ROUND_CEILING)


def number(value: float) -> str:
    """Spell a number to the 15 digits that a spreadsheet keeps; NaN is an empty cell."""
    return "" if math.isnan(value) else f"{value + 0.0:.15g}"


def error(size: float, value: float) -> str:
    """Spell an error to 3 digits, rounded up, so that it still covers the value as written."""
    if math.isnan(value) or not math.isfinite(size):
        return "" if math.isnan(value) else number(size)
    if math.isfinite(value):
        size += abs(float(number(value)) - value)
    return number(float(_UPWARD.create_decimal(repr(float(size)))))


def text(words: str) -> str:
    """Spell text on one line, behind an apostrophe if a spreadsheet would evaluate it."""
    words = " ".join("".join(c if c.isprintable() else " " for c in words).split())
    if not words or _WHOLE.fullmatch(words):
        return words
    return words if words[0].isalpha() and not _MISTAKEN.fullmatch(words) else _GUARD + words


def spell(value: Cell) -> str:
    """Spell a parameter's value or label."""
    return text(value) if isinstance(value, str) else number(value)


def plain(cell: str) -> str:
    """Return a cell's text without its protecting apostrophe."""
    return cell.removeprefix(_GUARD)


def read(cell: str) -> Cell:
    """Return the number that a cell holds (NaN if it is empty), or else its text."""
    try:
        return float(cell) if cell else math.nan
    except ValueError:
        return plain(cell)


def normal(cell: str) -> str:
    """Return the one spelling of a cell, however another program has saved it.

    Reading a comma as a decimal mark is safe here: a wrong guess fails the row's check.
    """
    cell = cell.strip()
    if cell.startswith(_GUARD):
        return cell
    try:
        return number(float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")))
    except ValueError:
        return cell


def row_digest(record: Mapping[str, str]) -> str:
    """Return six hex digits that change when a cell's content or column does.

    They survive a change of column order, and the renaming of NAME to NAME_1.
    """
    entries = sorted(
        f"{re.sub(r'_1(?=_|$)', '', column)}={cell}" for column, cell in record.items() if cell
    )
    return hashlib.sha256("\n".join(entries).encode()).hexdigest()[:6]
