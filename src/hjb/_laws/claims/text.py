"""From the bytes of a text file to rows of cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from operator import methodcaller

from hjb._errors import InputError
from hjb._text import decode

from .amounts import is_amount
from .cells import SAMPLE, Origin, Row, plain
from .options import Options

_LONGEST_LINE = 1_000_000
_DITTO = "\N{DITTO MARK}"
_PARTING = re.compile(r"(?<!\d),|,(?![-–−\d])")


def text_rows(content: bytes, options: Options) -> tuple[Iterator[Row], Origin]:
    """Decode the file, find its delimiter and cut it into rows."""
    if options.sheet is not None:
        raise options.error("there are no sheets: it is not an xlsx workbook.", "sheet")
    text = text_of(content, options).replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    delimiter = options.delimiter
    if hint := re.match(r'"?sep=([^\w\n"])"?[;,\t ]*\n', text, re.IGNORECASE):
        delimiter, text = hint[1] if delimiter is None else delimiter, text[hint.end() - 1 :]
    if delimiter is None:
        top = enumerate(islice(_lines(text, options), 10 * SAMPLE), 1)
        sample = [line for number, line in top if line.strip() and number not in options.skip]
        delimiter = _delimiter(sample[:SAMPLE], options)
    lines = _lines(text, options)
    if delimiter.strip(" ") and '"' not in text:  # then each line is a row, which is much faster
        padding = re.compile(rf"(?<![^{re.escape(delimiter)}\n]) +")
        is_padded = text[:1] == " " or "\n " in text or f"{delimiter} " in text
        lines = _lines(padding.sub("", text), options) if is_padded else lines
        return enumerate(map(methodcaller("split", delimiter), lines), 1), Origin(delimiter)
    return _rows(lines, delimiter, options), Origin(delimiter)


def text_of(content: bytes, options: Options) -> str:
    """Return the text of a file, after refusing one that holds none."""
    try:
        text = content.decode(options.encoding) if options.encoding else decode(content)
    except UnicodeError:
        raise options.error(
            f"the text is not valid {options.encoding}. Set the encoding it was saved in.",
            "encoding",
        ) from None
    if text is None or "\0" in text:
        raise options.error(
            "the content is not text. Save it as CSV, or as xlsx without a password, "
            "or set encoding."
        )
    return text


def _lines(text: str, options: Options) -> Iterator[str]:
    start = 0
    while start < len(text):  # in blocks, so that a large file is never held as a list of lines
        end = text.find("\n", start + _LONGEST_LINE) + 1 or len(text)
        lines = text[start:end].removesuffix("\n").split("\n")
        if len(lines[-1]) > _LONGEST_LINE:
            raise options.error("a line has over a million characters. Put one claim on each row.")
        yield from lines
        start = end


def _rows(lines: Iterable[str], delimiter: str, options: Options) -> Iterator[Row]:
    if not delimiter:
        stripped = enumerate(map(str.strip, lines), 1)
        yield from ((n, [line if line == '"' else line.strip('"')]) for n, line in stripped)
        return
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # Strict reading stops a stray quote from swallowing rows, but padding must go first.
    mark = re.escape(delimiter)
    padding = re.compile(rf'" +(?={mark}|$)')
    lone_quote = re.compile(rf'(?<![^{mark}]) *"(?={mark}|$)')
    record: list[str] = []  # the lines of the row that is being read
    width = 0  # of the last row

    def tidied() -> Iterator[str]:
        for line, following in pairwise(chain(lines, [""])):
            if '"' in line:
                line = padding.sub('"', line) if '" ' in line else line
                if not record and lone_quote.search(line):
                    dittos = lone_quote.sub(_DITTO, line)
                    line = (
                        dittos if _has_dittos(line, dittos, following, delimiter, width) else line
                    )
            record.append(line)
            yield line + "\n"

    reader = csv.reader(tidied(), delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            if len(record) > 1 and _are_rows(record, delimiter):
                raise csv.Error(f"a quotation mark joins it to row {reader.line_num}")
            yield number, cells
            number, width = reader.line_num + 1, len(cells) or width
            record.clear()
    except csv.Error as error:
        raise options.error(
            f"row {number} cannot be split into cells ({error}). Check its quotation marks."
        ) from None


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line that is a whole row; none if a quotation is left open."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return []


def _has_dittos(line: str, dittos: str, following: str, delimiter: str, width: int) -> bool:
    """Tell whether the quotation marks that stand alone in a line are ditto marks.

    They may instead enclose a cell that begins with the delimiter or with a line break. The reading
    that holds is the one that gives as many cells as the row above has.
    """
    if len(_split(dittos, delimiter)) != width:
        return False
    if as_quotes := _split(line, delimiter):
        return len(as_quotes) != width
    if not line.endswith('"') or '"' not in following:
        return True
    return following.count(delimiter) + 1 >= width and any(
        map(is_amount, following.split(delimiter))
    )


def _are_rows(lines: list[str], delimiter: str) -> bool:
    """Tell whether lines that quotation marks have joined are each a row of data, all alike."""
    rows = [line.replace('"', "").split(delimiter) for line in lines if line.strip()]
    alike = len(rows) > 1 and len(rows[0]) == len(rows[-1])
    return alike and any(map(all, zip(*(map(is_amount, rows[i]) for i in (0, -1)), strict=True)))


def _delimiter(lines: list[str], options: Options) -> str:
    """Choose the delimiter that gives a table; the empty one means a single column."""
    wanted = plain(options.column) if isinstance(options.column, str) else "\0"  # in no text
    whole = [line.strip().strip('"') for line in lines]
    # A comma that is not between digits parts two cells, although EUR,100 can be read as 0.1.
    amounts = [i for i, line in enumerate(whole) if is_amount(line) and not _PARTING.search(line)]
    single = len(amounts) > (len(lines) - amounts[0]) / 2 if amounts else False
    best, best_score = "", (single and wanted in map(plain, whole), 0.0)
    for delimiter in "\t;|, ":
        rows: list[list[str]] = []
        for line in lines:  # one by one, so that a broken row does not hide the layout
            try:
                rows += [list(cells) for _, cells in _rows([line], delimiter, options)]
            except InputError:
                rows.append(line.replace('"', "").split(delimiter))
        data = [i for i, cells in enumerate(rows) if any(map(is_amount, cells))]
        widths = Counter(len(rows[i]) for i in data or range(len(rows)))
        width, count = max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))
        if width < 2:
            continue
        first = next((i for i in data if len(rows[i]) == width), 1)
        header = rows[first - 1] if first else []
        headed = len(header) == width or (len(header) > 1 and delimiter not in ", ")
        named = any(len(cells) > 1 and wanted in map(plain, cells) for cells in rows[: first + 20])
        # 1,5 and 1 234 are single amounts, unless every line splits alike under a fitting header.
        if single and delimiter in ", " and not named:
            alike = count >= len(amounts) and (headed or (not header and not options.decimal))
            # No column of numbers holds 05 or 000: those are cents or thousands.
            padded = any(re.match(r"0\d", cell) for i in data for cell in rows[i][1:])
            if (
                not alike
                or (padded and not header)
                or not all(map(is_amount, rows[first]))
                or rows[first][-1] == ""
            ):
                continue
        share = count / max(len(rows) - first, 1)
        score = named, min(share, 1.0) + 0.5 * headed - 0.6 * (delimiter == " ") + bool(data)
        if score[0] > best_score[0] or (
            score[0] == best_score[0] and score[1] > best_score[1] + 0.2
        ):
            best, best_score = delimiter, score
    return best
