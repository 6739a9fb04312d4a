"""Rows that are not built as the claims are, whatever their amounts add up to."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from operator import methodcaller

import numpy as np

from .amounts import is_amount
from .cells import SAMPLE, cell_at, is_ditto, plain
from .column import Column
from .labels import Labels, Positions, outline

_MOST = 2 / 3  # of the rows; subtotals of pairs of claims make up the rest
_MOST_TRIED = 20_000  # rows that are looked at one by one
_THOUSANDS = re.compile(r"[^\d.]*[1-9]\d{0,2},\d{3}(\.\d+)?\D*")
_CENTS = re.compile(r"\D*\d[\d. ]*,\d\d?\D*")
_REMARKS = re.compile(r"(?:note|remark|comment|description|text|bemerkung|kommentar)?(?:s|en)?")


def unidentified(labels: Labels, rows: Positions) -> dict[int, int]:
    """Return those of `rows` that have no date or number like the others, with a column of these.

    Such a row may be a count, a tax, a balance brought forward, or a subtotal that is out of date.
    """
    spread = rows[:: 1 + rows.size // SAMPLE].tolist()
    sample = [labels.cells(row) for row in spread]
    keys: dict[int, int] = {}  # the columns of dates and numbers, with the words that each has
    is_unique = False
    for index in range(max(map(len, sample), default=0)):
        cells = [cell_at(cells, index) for cells in sample]
        figures = [cell for cell in cells if _has_digit(cell)]
        form, count = (Counter(map(outline, figures)).most_common(1) or [("", 0)])[0]
        # Years and claim numbers are of one length, or count up. Ages and amounts do not.
        lengths, numbers = set(map(len, figures)), sorted(set(figures), key=lambda n: (len(n), n))
        is_whole = form == "9" and (numbers == figures or (len(lengths) == 1 and min(lengths) > 3))
        if count > 2 and count >= _MOST * len(cells) and (is_whole or not is_amount(form)):
            keys[index] = _words(next(cell for cell in figures if outline(cell) == form))
            is_unique |= form != "9" or len(set(figures)) == len(figures)
    if not keys:
        return {}
    first = next(iter(keys))
    claims = [cells for cells in sample if _has_digit(cell_at(cells, first))]
    known = Counter(pair for cells in claims for pair in enumerate(cells) if pair[1])

    def is_stray(row: int) -> bool:
        cells = labels.cells(row)
        if any(labels.says_missing(row, index) for index in keys):
            return False
        own = [(cell_at(cells, index), words) for index, words in keys.items()]
        if any(is_ditto(c) or (_has_digit(c) and _words(c) <= words) for c, words in own):
            return False
        if len(own) > 1 or own[0][0]:
            return True
        # A claim may lack its year, or its date if it is of a class that other claims have.
        counts = [known[pair] for pair in enumerate(cells) if pair[1]]
        return not any(0 < n < len(claims) for n in counts) and (is_unique or 0 in counts)

    # In a long file, a pattern that many rows share speaks for all but those at the ends.
    patterns = labels.pattern[rows]
    usual = [
        pattern
        for pattern, count in Counter(labels.pattern[spread].tolist()).items()
        if count > 1 and not any(is_stray(row) for row in spread if labels.pattern[row] == pattern)
    ]
    unusual = rows[~np.isin(patterns, np.array(usual, patterns.dtype))][:_MOST_TRIED]
    tried = np.unique(np.concatenate([rows[:SAMPLE], unusual, rows[-SAMPLE:]])).tolist()
    return dict.fromkeys(filter(is_stray, tried), first)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _words(cell: str) -> int:
    """Count the words in a cell: 1 in "Q1 Count" and in "3 May 24", and none in "C1"."""
    return sum(any(map(str.isalpha, word)) and not _has_digit(word) for word in cell.split())


def displaced(column: Column, delimiter: str) -> int | None:
    """Return the position of a row whose amount an unquoted delimiter has cut or moved, if any.

    Such a row has a number to the right of the loss. That alone proves nothing, so there must also
    be more cells than in other rows, or no place for a number under that heading.
    """
    index, lines, width = column.index, column.lines, len(column.header)
    if index + 1 >= width and not column.is_uneven:
        return None
    is_remark = index + 1 < width and bool(_REMARKS.fullmatch(plain(column.header[index + 1])))
    widths = Counter(map(methodcaller("count", "\0"), lines if column.is_uneven else lines[:1]))
    # One short row may be a footer.
    least = 1 + min([gaps for gaps, count in widths.items() if count > 1] or widths)
    sample = [line.split("\0") for line in lines[:SAMPLE]]
    numeric = [i for i in range(index) if _share_of_amounts(sample, i) >= _MOST]
    # Under any heading, no amounts below 1000 stand always beside others from 100 to 999.99.
    joined = [_THOUSANDS.fullmatch(",".join(cells[index : index + 2])) for cells in sample]
    are_thousands = sum(bool(match and match[1]) for match in joined) > 2 and all(
        match or (not cell_at(cells, index + 1) and not re.search(r"\d{4}", cell_at(cells, index)))
        for match, cells in zip(joined, sample, strict=True)
    )
    has_no_place = is_remark or are_thousands
    is_sparse = _share_of_amounts(sample, index + 1) < _MOST
    for position, line in enumerate(lines if is_remark or column.is_uneven else lines[:SAMPLE]):
        cells = line.split("\0")
        if not ((after := cell_at(cells, index + 1)) and is_amount(after)):
            continue
        is_long = len(cells) > min(least, width or least)
        pairs = [",".join(pair) for pair in pairwise(cells[: index + 2]) if delimiter == ","]
        is_cut = any(map(_THOUSANDS.fullmatch, pairs if is_long else pairs[-1:])) or any(
            map(_CENTS.fullmatch, pairs[-1:])
        )
        is_pushed = any(cells[i].strip() and not is_amount(cells[i]) for i in numeric)
        if (
            len(cells) > width >= least
            or (is_cut and (is_long or has_no_place))
            or (is_pushed and (is_long or (is_sparse and is_remark)))
        ):
            return position
    return None


def _share_of_amounts(rows: Sequence[Sequence[str]], index: int) -> float:
    return sum(is_amount(cell_at(cells, index)) for cells in rows) / len(rows)
