"""Amounts of money as they are typed and displayed."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np

from ..table import Array
from .options import Options, Origin

_CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DEM DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY "
    "KES KRW MAD MXN MYR NGN NOK NZD PEN PHP PKR PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD "
    r"VND ZAR euros? [dns]?kr\.? S?Fr\.? Rs\.? Rp R RM TL Ft lei zł Kč руб\.? 元 円 원"
)
_CURRENCY = rf"(?:[A-Z]{{0,3}}[$£¤¥\u20a0-\u20c0￥￡＄฿]|{'|'.join(_CODES.split())})"
_MINUS = "[-−–]"
# Matched against a cell's shape: the cell with every digit made a 9.
_AMOUNT = re.compile(
    rf"""[\s'="\ufeff\u200b\u200e\u200f]*
    (?P<before>[(+]|{_MINUS})?\s*(?P<prefix>{_CURRENCY})?\s*(?P<between>[(+]|{_MINUS})?\s*
    (?P<number>[.,]?9(?:[9.,'’\s]*9)?(?:[.,](?!{_MINUS}))?(?:e[-+]?9{{1,3}})?)
    (?:[.,]{_MINUS}{{1,2}})?\s*(?P<after>{_MINUS})?\)?\s*(?P<suffix>{_CURRENCY})?\)?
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
    currency = (match["prefix"] or match["suffix"] or "").upper().rstrip(".")
    marked = "." in number or "," in number
    span = slice(*match.span("number"))
    return Shape(span, decimals, marked, bool(signs.strip("+")), currency) if decimals else None


def is_amount(cell: Any) -> bool:
    """Tell whether a cell can be read as a number under some convention."""
    return not isinstance(cell, str) or _shape(cell.translate(_NINES)) is not None


def to_numbers(
    cells: list[Any], rows: Sequence[int], origin: Origin, options: Options
) -> tuple[Array, list[str]]:
    """Read a column under one convention; return its numbers and any warnings."""
    values = np.empty(len(cells))
    cautions: list[str] = []
    typed = ~np.fromiter(map(isinstance, cells, repeat(str)), bool, len(cells))
    if typed.any():
        values[typed] = [cell for cell in cells if not isinstance(cell, str)]
    if not typed.all():
        texts = list(compress(cells, (~typed).tolist()))
        values[~typed], cautions = _from_text(texts, np.asarray(rows)[~typed], origin, options)
    bad = np.flatnonzero(~((values >= 0) & (values < 1e150)))
    if bad.size:
        fault = "negative" if values[bad[0]] < 0 else "too large"
        raise _refusal(f"is {fault} ({cells[bad[0]]!r:.40})", np.asarray(rows)[bad], options)
    return values, cautions


def _refusal(fault: str, rows: Any, options: Options) -> Exception:
    listed = ", ".join(map(str, rows[:8])) + ", ..." * (len(rows) > 8)
    others = f" That goes for {len(rows)} rows." if len(rows) > 1 else ""
    return options.error(
        f"the amount in row {rows[0]} {fault}.{others} "
        f"Correct the file, or leave rows out with skip = [{listed}]."
    )


def _from_text(
    cells: list[str], rows: Any, origin: Origin, options: Options
) -> tuple[Array, list[str]]:
    # A million cells have few shapes, so the patterns run on the shapes only.
    nines = "\0".join(cells).encode(errors="replace").translate(_PLAIN_NINES).split(b"\0")
    known = {shape: kind for kind, shape in enumerate(dict.fromkeys(nines))}
    kinds = np.fromiter(map(known.__getitem__, nines), int, len(nines))
    del nines
    parsed = [_shape(shape.decode().translate(_NINES)) for shape in known]

    def having(flags: Sequence[bool]) -> Any:
        return np.flatnonzero(np.array(flags)[kinds])

    bad = having([shape is None for shape in parsed])
    if bad.size:
        cell = cells[bad[0]].strip()
        fault = f"cannot be read ({cell!r:.40})" if cell else "is empty"
        raise _refusal(fault, rows[bad], options)
    shapes = [shape for shape in parsed if shape is not None]
    currencies = list(dict.fromkeys(shape.currency for shape in shapes if shape.currency))
    if len(currencies) > 1:
        first, second = (having([s.currency == c for s in shapes])[0] for c in currencies[:2])
        raise options.error(
            f"row {rows[first]} is in {currencies[0]} but row {rows[second]} in {currencies[1]}. "
            "Convert the amounts to one currency."
        )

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
    text = "\0".join([cell[spans[kind]] for cell, kind in zip(cells, kinds.tolist(), strict=True)])
    if decimal == "," and (grouped := re.search(r"\x000\d*\.", "\0" + text)):
        row = rows[text.count("\0", 0, grouped.start())]
        raise _refusal('has a decimal point, which does not fit decimal = ","', [row], options)
    if decimal == "." and (grouped := re.search(r"\x000\d*,", "\0" + text)):
        row = rows[text.count("\0", 0, grouped.start())]
        raise _refusal('has a decimal comma, which does not fit decimal = "."', [row], options)
    text = text.translate(_TO_FLOAT[decimal])
    numbers = (text if text.isascii() else re.sub(r"\s", "", text)).split("\0")
    values = np.fromiter(map(float, numbers), float, len(cells))
    values[having([shape.negative for shape in shapes])] *= -1
    return values + 0.0, cautions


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
