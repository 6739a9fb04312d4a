"""Amounts of money as they are typed and displayed."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress, count, repeat
from typing import Any, NamedTuple

import numpy as np

from ..table import Array
from .cells import Origin, Uncalculated, is_ditto, listed
from .currency import CURRENCY, canonical
from .options import Options

_CHUNK = 20_000  # cells that are copied at one time
_MINUS = "[-−–]"
# Matched against a cell's shape: the cell with every digit made a 9.
_AMOUNT = re.compile(
    rf"""[\s'="\ufeff\u200b\u200e\u200f]*
    (?P<before>[(+]|{_MINUS})?\s*(?P<prefix>{CURRENCY})?\s*(?P<between>[(+]|{_MINUS})?\s*
    (?P<number>[.,]?9(?:[9.,'’\s]*9)?(?:[.,](?!{_MINUS}))?(?:e[-+]?9{{1,3}})?)
    (?:[.,]{_MINUS}{{1,2}})?\s*(?P<after>{_MINUS})?\)?\s*(?P<suffix>{CURRENCY})?\)?
    [\s"\u200b\u200e\u200f]*""",
    re.VERBOSE | re.IGNORECASE,
)
_STYLES = {
    point: re.compile(
        rf"(?:9*|9{{1,3}}(?P<s>[{other}'’\s])(?:999(?P=s))*999|9{{1,2}},(?:99,)+999)"
        rf"(?:[{point}]9*)?(?:[eE][-+]?9+)?"
    )
    for point, other in ((".", ","), (",", "."))
}
_NINES = str.maketrans("012345678０１２３４５６７８９．，", "9" * 19 + ".,")
_PLAIN_NINES = bytes.maketrans(b"012345678", b"9" * 9)  # many times faster than on text
_NO_GROUPS = dict.fromkeys([*"'’ \t\r\n\v\f\x1c\x1d\x1e\x1f\xa0\u2007\u2009\u202f"])
_TO_FLOAT = {
    ".": str.maketrans({**_NO_GROUPS, ",": None, "，": None, "．": "."}),
    ",": str.maketrans({**_NO_GROUPS, ".": None, "．": None, ",": ".", "，": "."}),
}


class Shape(NamedTuple):
    """Where the number lies in a cell, and the decimal marks with which it can be read."""

    span: slice
    decimals: str
    marked: bool
    negative: bool
    currency: str


@lru_cache(maxsize=4096)
def _shape(nines: str) -> Shape | None:
    squeezed = len(nines) <= 400 and re.sub(r"\s{2,}", "  ", nines)
    if not squeezed or not _AMOUNT.fullmatch(squeezed):  # long blanks make a failure slow
        return None
    match = _AMOUNT.fullmatch(nines)
    if match is None or nines.count("(") != nines.count(")"):
        return None
    number = match["number"]
    decimals = "".join(point for point, style in _STYLES.items() if style.fullmatch(number))
    if number.count(",") > 1:
        decimals = decimals.replace(",", "")
    signs = "".join(match[name] or "" for name in ("before", "between", "after"))
    currency = canonical(match["prefix"] or match["suffix"] or "")
    marked = "." in number or "," in number
    span = slice(*match.span("number"))
    return Shape(span, decimals, marked, bool(signs.strip("+")), currency) if decimals else None


def is_amount(cell: Any) -> bool:
    """Tell whether a cell can be read as a number under some convention, or is a formula."""
    return type(cell) is not str or _shape(cell.translate(_NINES)) is not None


class Amounts(NamedTuple):
    """A column's numbers, the decimal mark that they were read with, and any warnings."""

    values: Array
    decimal: str | None
    cautions: list[str]


def to_numbers(cells: list[Any], rows: Any, origin: Origin, options: Options) -> Amounts:
    """Read a column under one convention. `rows` is the array of its row numbers."""
    values = np.empty(len(cells))
    typed = ~np.fromiter(map(isinstance, cells, repeat(str)), bool, len(cells))
    if typed.any():
        values[typed] = [cell for cell in cells if not isinstance(cell, str)]
    if typed.all():
        return Amounts(values, options.decimal, [])
    texts = list(compress(cells, (~typed).tolist()))
    for cell in texts if origin.sheet is not None else ():
        if isinstance(cell, Uncalculated):
            raise options.error(cell.complaint())
    values[~typed], decimal, cautions = _from_text(texts, rows[~typed], origin, options)
    return Amounts(values, decimal, cautions)


def require_losses(values: Array, cells: list[Any], rows: Any, options: Options) -> None:
    """Refuse numbers that no loss can be."""
    bad = np.flatnonzero(~((values >= 0) & (values < 1e150)))
    if bad.size:
        fault = "negative" if values[bad[0]] < 0 else "too large"
        raise _refusal(f"is {fault} ({cells[bad[0]]!r:.40})", rows[bad], options)


def currencies_of(cells: list[Any], origin: Origin) -> list[str]:
    """Return the currency that each amount or its format shows; none at all if none does."""
    if origin.sheet is None:
        shapes, kinds = _shapes(cells)
        names = [shape.currency if shape else "" for shape in shapes]
        return [names[kind] for kind in kinds.tolist()] if any(names) else []
    shown = [_shape(cell.translate(_NINES)) if isinstance(cell, str) else cell for cell in cells]
    return [getattr(each, "currency", "") for each in shown]


def _refusal(fault: str, rows: Any, options: Options) -> Exception:
    others = f" That goes for {len(rows)} rows." if len(rows) > 1 else ""
    return options.error(
        f"the amount in row {rows[0]} {fault}.{others} "
        f"Correct the file, or leave rows out with skip = [{listed(rows)}]."
    )


def _parts(cells: list[str]) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, len(cells), _CHUNK)]


def _shapes(cells: list[str]) -> tuple[list[Shape | None], Any]:
    """Return the shapes that occur, and for each cell the index of its own."""
    # A million cells have few shapes, so the patterns run on the shapes only.
    known: dict[bytes, int] = defaultdict(count().__next__)
    kinds = np.empty(len(cells), int)
    for part in _parts(cells):
        nines = "\0".join(cells[part]).encode(errors="replace").translate(_PLAIN_NINES)
        kinds[part] = np.fromiter(map(known.__getitem__, nines.split(b"\0")), int)
    return [_shape(shape.decode().translate(_NINES)) for shape in known], kinds


def _from_text(cells: list[str], rows: Any, origin: Origin, options: Options) -> Amounts:
    parsed, kinds = _shapes(cells)

    def having(flags: Sequence[bool]) -> Any:
        return np.flatnonzero(np.array(flags)[kinds])

    bad = having([shape is None for shape in parsed])
    if bad.size:
        cell = cells[bad[0]].strip()
        fault = f"cannot be read ({cell!r:.40})" if cell else "is empty"
        if is_ditto(cell):
            fault = f"is a ditto mark ({cell}), where the amount must be written out"
        elif origin.sheet is None and not cell.isascii():
            fault += ". If its letters are wrong, set encoding"
        raise _refusal(fault, rows[bad], options)
    shapes = [shape for shape in parsed if shape is not None]

    decimal = options.decimal
    cautions: list[str] = []
    if decimal is None:
        votes = {point: having([s.decimals == point for s in shapes]).size for point in ".,"}
        decimal = max(votes, key=votes.__getitem__)
        doubtful = having([s.marked for s in shapes])
        if not votes[decimal] and doubtful.size:
            decimal, cautions = _settled(cells, rows, doubtful, origin, options)
    bad = having([decimal not in shape.decimals for shape in shapes])
    if bad.size:
        why = "as given" if options.decimal else "which other rows have"
        fault = f'({cells[bad[0]]!r:.40}) does not fit decimal = "{decimal}", {why}'
        raise _refusal(fault, rows[bad], options)

    spans = [shape.span for shape in shapes]
    values = np.empty(len(cells))
    other, name = (",", "comma") if decimal == "." else (".", "point")
    for part in _parts(cells):
        own = zip(cells[part], kinds[part].tolist(), strict=True)
        text = "\0".join([cell[spans[kind]] for cell, kind in own])
        if grouped := re.search(rf"\x000\d*[{other}]", "\0" + text):
            row = rows[part][text.count("\0", 0, grouped.start())]
            fault = f'has a decimal {name}, which does not fit decimal = "{decimal}"'
            raise _refusal(fault, [row], options)
        text = text.translate(_TO_FLOAT[decimal])
        numbers = (text if text.isascii() else re.sub(r"\s", "", text)).split("\0")
        values[part] = np.fromiter(map(float, numbers), float)
    values[having([shape.negative for shape in shapes])] *= -1
    is_shown = options.decimal or any(shape.marked for shape in shapes)
    return Amounts(values + 0.0, decimal if is_shown else None, cautions)


def _settled(
    cells: list[str], rows: Any, doubtful: Any, origin: Origin, options: Options
) -> tuple[str, list[str]]:
    """Decide about a column in which every mark has exactly three digits after it."""
    text = "\0".join(cells)
    if fraction := re.search(r"(?<!\d)0\d*([.,])\d", text):
        return fraction[1], []
    cell, row = cells[doubtful[0]].strip(), rows[doubtful[0]]
    question = f"{cell!r:.40} in row {row} may have a decimal mark or a thousands separator"
    if origin.delimiter == "," and doubtful.size == len(cells) and "," not in text:
        caution = options.error(f'{question}. It was read with decimal = "."; set that to confirm.')
        return ".", [str(caution)]
    raise options.error(
        f'{question}, and no other row tells. Set decimal = "." or decimal = ",".', "decimal"
    )
