"""From an xlsx workbook to rows of cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from hjb._errors import InputError, suggest

from .amounts import is_amount
from .options import SAMPLE, Options, Origin, Row, plain

_MOST_UNPACKED = 600_000_000
_MOST_ROWS = 1_048_576
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?: s="\d+")?(?: t="n")?><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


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


def workbook_rows(content: bytes, options: Options) -> tuple[Iterator[Row], Origin]:
    """Open the workbook and choose its sheet."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{options.key}.file: reading xlsx needs openpyxl. Run: pip install 'hjb[xlsx]'"
        ) from None
    with _reading(options):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED:
            raise options.error("the workbook is too large. Save the losses alone, as CSV.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet = _chosen({sheet.title: sheet for sheet in book.worksheets}, options)
        # A formula never calculated reads as an empty cell, and its row would vanish.
        for cell in _UNCOMPUTED.finditer(archive.read(sheet._worksheet_path)):
            name = cell[1].decode()
            if int(re.sub(r"\D", "", name)) not in options.skip:
                raise options.error(
                    f"cell {name} is a formula with no saved result. Open the workbook in a "
                    "spreadsheet program and save it again, or leave the row out with skip."
                )
    return _rows(sheet, options), Origin(sheet=sheet.title)


def _chosen(sheets: dict[str, Any], options: Options) -> Any:
    wanted = options.sheet
    if wanted is not None:
        for name in sorted(sheets, key=lambda name: name != wanted):
            if plain(name) == plain(wanted):
                return sheets[name]
        if not isinstance(wanted, str) and wanted <= len(sheets):
            return list(sheets.values())[wanted - 1]
        raise options.error(f"there is no sheet {wanted!r:.60}. {suggest(wanted, sheets)}", "sheet")
    tops = {
        name: [cell for _, cells in islice(_rows(sheet, options), SAMPLE) for cell in cells]
        for name, sheet in sheets.items()
    }
    filled = [name for name, cells in tops.items() if any(map(is_amount, cells))]
    if isinstance(options.column, str):
        filled = [n for n in filled if plain(options.column) in map(plain, tops[n])] or filled
    if len(filled) > 1:
        names = ", ".join(map(repr, filled[:30]))
        raise options.error(f"several sheets have amounts: {names}. Set sheet to one.", "sheet")
    return sheets[(filled or list(sheets))[0]]


def _rows(sheet: Any, options: Options) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the rows short
    rows = enumerate(islice(sheet.iter_rows(values_only=True), _MOST_ROWS), 1)
    while True:
        with _reading(options):
            block = [(n, [_cell(value) for value in cells]) for n, cells in islice(rows, SAMPLE)]
        if not block:
            return
        yield from block


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).replace("\0", "")
