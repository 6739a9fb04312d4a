"""Finding the header, the column of losses and any totals among rows of cells."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from hjb._errors import suggest

from ..table import Array
from .amounts import is_amount
from .options import SAMPLE, Options, Origin, Row, plain

MOST_ROWS = 5_000_000

_TOTAL = re.compile(
    r"\s*(?:grand |sub-? ?|sous-)?(?:total[es]?|totaal|totalt|sum|summe|summa|suma|somme|gesamt"
    r"(?:summe)?|zwischensumme|average|mean|итого|合计|总计|合計)(?P<more>[\s:(].*)?",
    re.IGNORECASE,
)
_MISSING = re.compile(r"[-+(]?[.,]?\d.*|#?n/?a|nan|null|none|[-+]?inf|#\S+[!?]|\W*", re.IGNORECASE)


@dataclass
class Column:
    """The cells under one heading, with their row numbers."""

    name: str
    cells: list[Any] = field(default_factory=list)
    rows: array[int] = field(default_factory=lambda: array("q"))
    skipped: list[int] = field(default_factory=list)
    #: Positions in `cells` whose row is labelled as a total, and whether beyond doubt.
    labelled: dict[int, bool] = field(default_factory=dict)


def _filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _width(cells: Sequence[Any]) -> int:
    width = len(cells)
    while width and not _filled(cells[width - 1]):
        width -= 1
    return width


def _at(cells: Sequence[Any], index: int) -> Any:
    return cells[index] if index < len(cells) else ""


def _is_remark(cells: Sequence[Any]) -> bool:
    """Tell a comment, or the rule under a heading, from a row of data."""
    text = "".join(map(str, cells)).strip()
    return text.startswith(("# ", "```")) or bool(re.fullmatch(r"[-=:+ ]{3,}", text))


def extract(rows: Iterator[Row], origin: Origin, options: Options) -> Column:
    """Collect the column of losses from every row below the header."""
    skipped: list[int] = []

    def kept() -> Iterator[Row]:
        for number, cells in rows:
            if number in options.skip:
                skipped.append(number)
            elif cells and (str(cells[-1]).strip() or _width(cells)):
                yield number, cells

    rest = kept()
    sample = list(islice(rest, SAMPLE))
    sample = [r for r in sample if not _is_remark(r[1]) or _names(r[1], options)]
    if not any(is_amount(cell) for _, cells in sample for cell in cells):
        if len(sample) < 2:
            raise options.error("there are no amounts.")
        start = 1
    else:
        start = _first_data_row(sample, options)
    header = list(sample[start - 1][1]) if start else []
    body = sample[start:]
    if header and _has_row_names(header, body, origin):
        header.insert(0, "")
    index = _choose(header, [row for row in body if list(row[1]) != header], options, origin)
    name = " ".join(str(_at(header, index)).split())
    if name and not isinstance(options.column, str) and _may_be_data(sample[:start], index, name):
        raise options.error(
            f"row {sample[start - 1][0]} ({name!r:.40}) may be a heading or an unreadable amount. "
            "If it is the heading, give it as column; if not, give the real heading."
        )
    column = Column(f"{name!r:.80}" if name else str(index + 1), skipped=skipped)
    width = len(header) or Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    loose = origin.delimiter == " "
    for number, cells in chain(body, rest):
        cell = cells[index] if index < len(cells) else ""
        lead = cells[0] or next(filter(_filled, cells))
        if isinstance(lead, str) and not lead[:1].isdigit():
            figure = not isinstance(cell, str) or cell[:1].isdigit()
            if not figure and (list(cells) == header or _is_remark(cells)):
                continue  # exports that were joined repeat their header
            if len(lead) < 60 and (label := _TOTAL.fullmatch(lead)):
                if not is_amount(cell) and options.totals == "drop":
                    skipped.append(number)
                    continue
                column.labelled[len(column.cells)] = not (label["more"] or "").strip(": ")
        if len(cells) != width and origin.sheet is None and (loose or _width(cells) > width):
            raise options.error(
                f"row {number} has {_width(cells)} cells where {width} are expected. Quote "
                f"the cells that hold a {origin.delimiter!r}, set delimiter, or leave the row "
                f"out with skip = [{number}]."
            )
        column.cells.append(cell)
        column.rows.append(number)
        if len(column.cells) > MOST_ROWS:
            raise options.error(f"there are over {MOST_ROWS:,} rows. Use a sample of them.")
    if not column.cells:
        raise options.error(f"there are no amounts in column {column.name}.")
    return column


def _may_be_data(top: list[Row], index: int, name: str) -> bool:
    """Tell whether the last of these rows, taken for the header, may hold a spoilt amount."""
    number, header = top[-1]
    if len(top) == 1 or top[-2][0] < number - 1:
        return bool(_MISSING.fullmatch(name))
    # The row just above would do as the header too, unless it is wordier, as titles are.
    rival = len(str(_at(top[-2][1], index)).split())
    fits = sum(map(_filled, top[-2][1])) >= sum(map(_filled, header))
    return bool(_MISSING.fullmatch(name)) or (fits and 0 < rival <= len(name.split()))


def _names(cells: Sequence[Any], options: Options) -> list[int]:
    """Return the positions of the cells that spell the wanted heading."""
    if not isinstance(options.column, str):
        return []
    exact = [i for i, cell in enumerate(cells) if str(cell).strip() == options.column]
    wanted = plain(options.column)
    return exact or [i for i, cell in enumerate(cells) if wanted and plain(cell) == wanted]


def _first_data_row(sample: list[Row], options: Options) -> int:
    rows = [cells for _, cells in sample]
    numeric = [i for i, cells in enumerate(rows) if any(map(is_amount, cells))]
    named = [(i, found[0]) for i, cells in enumerate(rows) if (found := _names(cells, options))]
    if named:
        # A title may spell the name too. The header is the one with amounts right below it.
        below = [(i, j) for i, j in named if i + 1 < len(rows) and is_amount(_at(rows[i + 1], j))]
        last = [(i, j) for i, j in named if i < numeric[0]][-1:]
        (header, index), *_ = sorted(last + below[:1]) or named
        if last and below and _width(rows[last[0][0]]) < _width(rows[below[0][0]]):
            header, index = below[0]
        above = [
            i
            for i in numeric
            if i < header
            and is_amount(_at(rows[i], index))
            and _width(rows[i]) == _width(rows[header])
            and not str(rows[i][0]).strip().endswith(":")
        ]
        if len(above) > 3 or (above and len(rows[header]) == 1):
            raise options.error(
                f"row {sample[above[0]][0]} has an amount above the heading in row "
                f"{sample[header][0]}. Move it, or leave it out with skip."
            )
        return header + 1
    # Lines such as "Year; 2024" may stand above a header that is wider than they are.
    for i in range(numeric[0] + 1, min(len(rows) - 1, 20)):
        if i not in numeric and sum(map(_filled, rows[i])) > max(map(_width, rows[:i])):
            return i + 1
    return numeric[0]


def _counts_up(cells: list[Any]) -> bool:
    texts = [plain(cell) for cell in cells]
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _has_row_names(header: list[Any], body: list[Row], origin: Origin) -> bool:
    """R's write.table gives its column of row numbers no heading."""
    wider = bool(body) and all(_width(cells) == len(header) + 1 for _, cells in body)
    return wider and origin.sheet is None and len(body) > 2 and _counts_up([c[0] for _, c in body])


def _choose(header: list[Any], body: list[Row], options: Options, origin: Origin) -> int:
    width = max(_width(header), *(_width(cells) for _, cells in body), 0)
    names = [" ".join(str(cell).split())[:60] for cell in header if _filled(cell)]
    listing = f"Its columns are: {', '.join(names[:40])}." if names else "It has no header."
    wanted = options.column
    if isinstance(wanted, str):
        found = _names(header, options)
        if len(found) > 1:
            places = " and ".join(str(i + 1) for i in found[:9])
            raise options.error(
                f"columns {places} are all called {wanted!r:.60}. Set column to a number.", "column"
            )
        if not found:
            hint = suggest(wanted, names) if names else "Remove column, or give its position."
            hint = "" if hint.startswith("Choose") else f" {hint}"
            raise options.error(f"there is no column {wanted!r:.60}. {listing}{hint}", "column")
        return found[0]
    if wanted is not None:
        if wanted > width:
            raise options.error(f"there is no column {wanted}, only {width}. {listing}", "column")
        return wanted - 1
    filled = Counter(i for _, cells in body for i, cell in enumerate(cells) if _filled(cell))
    if len(filled) == 1:
        return next(iter(filled))
    numeric = sorted({i for _, cells in body for i, cell in enumerate(cells) if is_amount(cell)})
    numeric = [
        i for i in numeric[:200] if len(body) < 3 or not _counts_up([_at(c, i) for _, c in body])
    ]
    if header and origin.sheet is None:  # cells beyond the header are refused, with their row
        numeric = [i for i in numeric if i < len(header)] or numeric
    if len(numeric) == 1:
        return numeric[0]
    listed = ", ".join(f"{_at(header, i) or i + 1!r:.60}" for i in numeric[:40])
    cause = (
        f"several columns could be the loss: {listed}."
        if numeric
        else f"no column is clearly the loss. {listing}"
    )
    single = ' If each line is one amount, set delimiter = "none".' * (
        origin.delimiter in (",", " ") and width < 4
    )
    raise options.error(f"{cause} Set column to its name or position.{single}", "column")


def totals_rows(values: Array, column: Column) -> list[int]:
    """Return the positions of amounts that are labelled as totals, or add up all the others."""

    def adds_up(i: int, parts: Array) -> bool:
        # Each figure shown may have been rounded to whole units or to cents.
        unit = 1.0 if not (parts % 1).any() else 0.01
        slack = min(unit * np.sqrt(parts.size), 1e-4 * values[i]) + 1e-9 * values[i]
        return bool(values[i] > parts.max(initial=0.0) and abs(parts.sum() - values[i]) <= slack)

    found, start = [], 0
    # A label on most rows is a kind of claim, as in "Total loss".
    for i, sure in (
        column.labelled.items() if len(column.labelled) <= min(values.size / 2, 1e4) else ()
    ):
        if sure or adds_up(i, values[start:i]):
            found.append(i)
            start = i + 1
    claims = np.delete(np.arange(values.size), found)
    for end, others in ((-1, claims[:-1]), (0, claims[1:])):
        if others.size > 2 and adds_up(claims[end], values[others]):
            return sorted([*found, int(claims[end])])
    return found
