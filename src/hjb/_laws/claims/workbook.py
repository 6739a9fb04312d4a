"""From an xlsx workbook to rows of cells.

openpyxl's public interface gives a cell's formula or its result but not both, turns any number
whose format has a D or an S into a date, and knows of merged cells only after building every
cell as an object. Its sheet parser has all of this in one pass, so that is used directly.
"""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from hjb._errors import InputError, suggest

from .cells import SAMPLE, Origin, Place, Row, cell_at, plain
from .options import Options

_MOST_UNPACKED = 600_000_000

Fitness = Callable[[list[Any]], int]
"""Scores a sheet by the cells of its first rows; 0 means that it is not the one wanted."""


@contextmanager
def _reading(options: Options) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails anywhere in zipfile, XML or openpyxl
        raise options.error(
            f"the content is not a readable xlsx workbook ({error!s:.80}). Save it as xlsx or CSV."
        ) from None


def workbook_rows(content: bytes, options: Options, fit: Fitness) -> tuple[Iterator[Row], Origin]:
    """Read the sheet that `options` names, or else the one that fits best."""
    try:
        import openpyxl

        from .sheet import SheetParser
    except ImportError:
        raise InputError(
            f"{options.key}.file: reading xlsx needs openpyxl. Run: pip install 'hjb[xlsx]'"
        ) from None
    with _reading(options):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED:
            raise options.error("the workbook is too large. Save the table alone, as CSV.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}

        def fitness(name: str) -> int:
            top = islice(SheetParser(sheets[name]).rows(), SAMPLE)
            return fit([cell for _, cells in top for cell in cells])

        name = _chosen(list(sheets), fitness, options)
        parser = SheetParser(sheets[name])
        rows = dict(parser.rows())
        if not _was_calculated(archive, parser.has_results):
            for (number, index), formula in parser.placeholders.items():
                rows[number][index] = formula
        merged = _fill_merged(rows, parser.merged_ranges())
    origin = Origin(None, name, parser.hidden_rows(), frozenset(parser.aggregates), merged)
    return iter(rows.items()), origin


def _chosen(names: list[str], fitness: Callable[[str], int], options: Options) -> str:
    wanted = options.sheet
    if wanted is not None:
        for name in sorted(names, key=lambda name: name != wanted):
            if plain(name) == plain(wanted):
                return name
        if not isinstance(wanted, str) and wanted <= len(names):
            return names[wanted - 1]
        raise options.error(f"there is no sheet {wanted!r:.60}. {suggest(wanted, names)}", "sheet")
    scores = {name: fitness(name) for name in names}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        choices = ", ".join(map(repr, best[:30]))
        raise options.error(f"several sheets could be meant: {choices}. Set sheet to one.", "sheet")
    return best[0]


def _was_calculated(archive: zipfile.ZipFile, has_results: bool) -> bool:
    """Tell whether a result of 0 or of no text is real, or only stands in for one.

    A program that writes formulas without calculating them asks for a full calculation on loading.
    LibreOffice drops that request and keeps the zeros, so there must also be a sign of calculation:
    another result, or the order of calculation that Excel records.
    """
    names = archive.namelist()
    book = b"".join(archive.read(name) for name in names if name.endswith("workbook.xml"))
    if re.search(rb"""fullCalcOnLoad=["'](?:1|true)""", book):
        return False
    return has_results or any(name.endswith("calcChain.xml") for name in names)


def _fill_merged(
    rows: dict[int, list[Any]], ranges: list[tuple[int, int, int, int]]
) -> dict[Place, tuple[int, Any]]:
    """Give each row of a merged range its value, in the range's first column.

    A row that holds nothing else is only the lower part of the row above, and stays absent.
    """
    merged: dict[Place, tuple[int, Any]] = {}
    numbers = sorted(rows)
    widest = max(map(len, rows.values()), default=0)
    for left, top, right, bottom in ranges:
        value = cell_at(rows.get(top, ()), left - 1)
        for number in numbers[bisect_left(numbers, top) : bisect_right(numbers, bottom)]:
            cells = rows[number]
            for index in range(left - 1, min(right, widest)):
                if (number, index) != (top, left - 1):
                    cells += [""] * (index + 1 - len(cells))
                    cells[index] = value if index == left - 1 else ""
                    merged[number, index] = top, value
    return merged
