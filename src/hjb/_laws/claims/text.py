"""From the bytes of a text file to rows of cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from hjb._errors import InputError
from hjb._text import decode

from .amounts import is_amount
from .options import SAMPLE, Options, Origin, Row, plain

_LONGEST_LINE = 1_000_000
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "a compressed file",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}


def text_rows(content: bytes, options: Options) -> tuple[Iterator[Row], Origin]:
    """Decode the file, find its delimiter and cut it into rows."""
    if options.sheet is not None:
        raise options.error("there are no sheets: it is not an xlsx workbook.", "sheet")
    text = _decoded(content, options).replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    delimiter = options.delimiter
    if hint := re.match(r'"?sep=([^\w\n"])"?[;,\t ]*\n', text, re.IGNORECASE):
        delimiter, text = hint[1] if delimiter is None else delimiter, text[hint.end() - 1 :]
    if delimiter is None:
        lines = enumerate(islice(_lines(text, options), 10 * SAMPLE), 1)
        sample = [line for number, line in lines if line.strip() and number not in options.skip]
        delimiter = _delimiter(sample[:SAMPLE], options)
    return _rows(_lines(text, options), delimiter, options), Origin(delimiter)


def _decoded(content: bytes, options: Options) -> str:
    for start, what in _NOT_TEXT.items():
        if content.startswith(start):
            raise options.error(f"the content is {what}. Save it as xlsx or CSV.")
    try:
        text = content.decode(options.encoding) if options.encoding else decode(content)
    except UnicodeError:
        raise options.error(
            f"the text is not valid {options.encoding}. Set the encoding it was saved in.",
            "encoding",
        ) from None
    if "\0" in text:
        raise options.error("the content is not text. Save it as xlsx or CSV, or set encoding.")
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
        yield from ((n, [line.strip().strip('"')]) for n, line in enumerate(lines, 1))
        return
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # Strict reading stops a stray quote from swallowing rows, but padding must go first.
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    tidied = ((padding.sub('"', line) if '" ' in line else line) + "\n" for line in lines)
    reader = csv.reader(tidied, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise options.error(
            f"row {number} cannot be split into cells ({error}). Check its quotation marks."
        ) from None


def _delimiter(lines: list[str], options: Options) -> str:
    """Choose the delimiter that gives a table; the empty one means a single column."""
    wanted = plain(options.column) if isinstance(options.column, str) else "\0"  # in no text
    whole = [line.strip().strip('"') for line in lines]
    amounts = [i for i, line in enumerate(whole) if is_amount(line)]
    single = len(amounts) > (len(lines) - amounts[0]) / 2 if amounts else False
    best, best_score = "", (single and wanted in map(plain, whole), 0.0)
    for delimiter in "\t;|, ":
        rows: list[list[str]] = []
        for line in lines:  # one by one, so that a broken row does not hide the layout
            try:
                rows += [list(cells) for _, cells in _rows([line], delimiter, options)]
            except InputError:
                rows.append([line])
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
