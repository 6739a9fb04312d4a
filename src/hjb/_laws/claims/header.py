"""Finding the header among the first rows of a claims file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from .amounts import is_amount
from .cells import Origin, Row, as_text, cell_at, is_filled, plain, width_of
from .options import Options

_MISSING = re.compile(r"[-+(]?[.,]?\d.*|#?n/?a|nan|null|none|[-+]?inf|#\S+[!?]|\W*", re.IGNORECASE)
_YEAR = re.compile(r"19[7-9]\d|20[0-6]\d")


def is_remark(cells: Sequence[Any]) -> bool:
    """Tell whether a row is written as a comment, or is the rule under a heading."""
    text = " ".join(map(str, cells)).strip()
    return text.startswith(("# ", "```")) or bool(re.fullmatch(r"[-=:+ ]{3,}", text))


def split_header(
    sample: list[Row], origin: Origin, options: Options
) -> tuple[list[Any], list[Row], list[Row]]:
    """Return the header, the rows down to it and the rows below it, all without remarks."""
    rows = [row for row in sample if not is_remark(row[1]) or headed(row[1], options)]
    if not _have_amounts(rows):  # every claim's number may begin with a #
        rows = [row for row in sample if not is_remark(row[1]) or _have_amounts([row])]
    if _have_amounts(rows):
        start = _first_data_row(rows, options)
    elif len(rows) < 2:
        raise options.error("there are no amounts.")
    else:
        start = 1
    header, body = list(rows[start - 1][1]) if start else [], rows[start:]
    if origin.delimiter == " " and header[:1] == ["#"] and body and len(body[0][1]) < len(header):
        del header[0]  # as numpy.savetxt writes it
    elif header and _has_row_names(header, body, origin):
        header.insert(0, "")
    return header, rows[:start], body


def _have_amounts(rows: list[Row]) -> bool:
    return any(is_amount(cell) for _, cells in rows for cell in cells)


def headed(cells: Sequence[Any], options: Options) -> list[int]:
    """Return the positions of the cells that spell the wanted heading."""
    if not isinstance(options.column, str):
        return []
    exact = [i for i, cell in enumerate(cells) if str(cell).strip() == options.column]
    wanted = plain(options.column)
    return exact or [i for i, cell in enumerate(cells) if wanted and plain(cell) == wanted]


def counts_up(cells: Sequence[Any]) -> bool:
    """Tell whether these cells are row numbers."""
    texts = [plain(cell) for cell in cells]
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _has_row_names(header: list[Any], body: list[Row], origin: Origin) -> bool:
    """R's write.table gives its column of row numbers no heading."""
    wider = bool(body) and all(width_of(cells) == len(header) + 1 for _, cells in body)
    return wider and origin.sheet is None and len(body) > 2 and counts_up([c[0] for _, c in body])


def may_be_data(top: list[Row], index: int, name: str) -> bool:
    """Tell whether the last of these rows, taken for the header, may hold a spoilt amount."""
    number, header = top[-1]
    if not name:  # a title fills one cell, and has no heading of this column above it
        is_headed = any(is_filled(cell_at(cells, index)) for _, cells in top[:-1])
        return is_headed or sum(map(is_filled, header)) > 1
    if len(top) == 1 or top[-2][0] < number - 1:
        return bool(_MISSING.fullmatch(name))
    # The row just above would do as the header too, unless it is wordier, as titles are.
    rival = len(str(cell_at(top[-2][1], index)).split())
    fits = sum(map(is_filled, top[-2][1])) >= sum(map(is_filled, header))
    return bool(_MISSING.fullmatch(name)) or (fits and 0 < rival <= len(name.split()))


def recurs(header: Sequence[Any], body: list[Row]) -> bool:
    """Tell whether a cell of the supposed header stands below it too, as a claim's label would."""
    labels = [(i, cell) for i, cell in enumerate(header) if is_filled(cell) and not is_amount(cell)]
    return any(cell_at(cells, i) == cell for i, cell in labels for _, cells in body)


def may_be_header(body: list[Row], index: int) -> bool:
    """Tell whether the first row of a file with no header may be one that is made of numbers.

    Those are years, or the 0, 1, 2, ... that pandas gives to columns without a name.
    """
    first, rest = body[0][1], body[1:]
    own = as_text(cell_at(first, index)).strip()
    others = [as_text(cell_at(cells, index)).strip() for _, cells in rest]
    has_cents = 2 * sum(not other.isdigit() for other in others) > len(others)
    filled = [as_text(cell).strip() for cell in first if is_filled(cell)]
    if filled == [str(i) for i in range(len(filled))]:
        # Otherwise a lone 0 comes first only if the amounts are sorted.
        is_sorted = others == sorted(others, key=lambda other: (len(other), other))
        return bool(rest) and own not in others and (has_cents or not is_sorted)
    is_worded = all(_YEAR.fullmatch(text) or not re.search(r"\d", text) for text in filled)
    is_unlike = has_cents or (len(filled) > 1 and not recurs(first, rest))
    return bool(rest and _YEAR.fullmatch(own)) and is_worded and is_unlike


def _first_data_row(sample: list[Row], options: Options) -> int:
    rows = [cells for _, cells in sample]
    numeric = [i for i, cells in enumerate(rows) if any(map(is_amount, cells))]
    named = [(i, found[0]) for i, cells in enumerate(rows) if (found := headed(cells, options))]
    if named:
        # A title may spell the name too. The header is the one with amounts right below it.
        below = [
            (i, j) for i, j in named if i + 1 < len(rows) and is_amount(cell_at(rows[i + 1], j))
        ]
        last = [(i, j) for i, j in named if i < numeric[0]][-1:]
        (header, index), *_ = sorted(last + below[:1]) or named
        if last and below and width_of(rows[last[0][0]]) < width_of(rows[below[0][0]]):
            header, index = below[0]
        above = [
            i
            for i in numeric
            if i < header
            and is_amount(cell_at(rows[i], index))
            and width_of(rows[i]) == width_of(rows[header])
            and not str(rows[i][0]).strip().endswith(":")
        ]
        if len(above) > 3 or (above and len(rows[header]) == 1):
            raise options.error(
                f"row {sample[above[0]][0]} has an amount above the heading in row "
                f"{sample[header][0]}. Move it, or leave it out with skip."
            )
        return header + 1
    # Lines such as "Year; 2024" may stand above a header that is wider than they are, and
    # captions such as "Policy:; 1234" above one as wide.
    for i in range(numeric[0] + 1, min(len(rows) - 1, 20)):
        is_caption = [str(cells[0]).strip().endswith(":") for cells in rows[: i + 1]]
        follows_captions = all(is_caption[j] for j in numeric if j < i) and not is_caption[i]
        width = sum(map(is_filled, rows[i])) + follows_captions
        if i not in numeric and width > max(map(width_of, rows[:i])):
            return i + 1
    return numeric[0]
