"""What the other cells of a row say about whether its amount is a claim or a total."""

from __future__ import annotations

import operator
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cached_property
from itertools import compress, count, zip_longest

import numpy as np
from numpy.typing import NDArray

from .amounts import is_amount
from .cells import SAMPLE, cell_at, is_ditto

Positions = NDArray[np.intp]
Mask = NDArray[np.bool_]

_CHUNK = 20_000  # rows that are split into cells at one time
_MOST_COLUMNS = 64
_PROBES = 8  # rows of a run that stand for all of them

_MISSING = ("na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "unknown")
_DIGIT, _LETTER = 1, 2
_KIND_OF_BYTE = np.array(
    [
        _DIGIT * chr(b).isdigit() if b < 65 else _LETTER * (chr(b).isalpha() or b > 127)
        for b in range(256)
    ],
    np.uint8,
)
# Totals are found by their arithmetic. These words only catch one that does not add up, as when
# rows were deleted or filtered away after it was computed.
_WORD = (
    r"(?:grand |sub-? ?|sous-|zwischen|gesamt|teil|eind)?"
    r"(?:total[est]?|totaal|sum|summe|summa|suma|somme|gesamt|ergebnis|average|mean)"
    r"|итого|[合总小]计|[合総小]計"
)
_STEMS = ("tota", "sum", "somme", "gesamt", "ergebnis", "average", "mean", "итого", "计", "計")
_ONLY_WORD = re.compile(rf"\W*(?:{_WORD})\W*")
_HAS_WORD = re.compile(rf"(?<![^\W\d])(?:{_WORD})(?![^\W\d])")


class Wording(IntEnum):
    """How plainly a row calls itself a total."""

    NONE = 0
    MENTION = 1  # a first cell such as "2021 Total", but also "Total loss"
    WORD = 2  # "Total" alone
    FORMULA = 3  # =SUM(B2:B9)


def says_total(cell: str) -> bool:
    """Tell whether a cell is a word for a sum, and nothing else."""
    return bool(_ONLY_WORD.fullmatch(cell.lower())) and not re.search("mean|average", cell.lower())


def _kind(cell: str) -> int:
    return int(np.bitwise_or.reduce(_KIND_OF_BYTE[np.frombuffer(cell.encode() + b" ", np.uint8)]))


class Labels:
    """The rows of a table, less the column of losses.

    Rows have the same `pattern` if they are empty, numeric and textual in the same columns, are
    worded alike, and extend a neighbour's label alike, as "Motor Ergebnis" extends "Motor". The
    totals of one level share a pattern, and it is seldom that of the claims.
    """

    def __init__(self, lines: Sequence[str], loss: int, formulas: Sequence[int]) -> None:
        self._lines, self._loss = lines, loss
        self.wording = np.zeros(len(lines), np.uint8)
        self.pattern = np.zeros(len(lines), np.uint64)
        self.extends_neighbour = np.zeros(len(lines), bool)
        for start in range(0, len(lines), _CHUNK):
            self._classify(start)
        self.wording[list(formulas)] = Wording.FORMULA
        self.pattern = self.pattern * np.uint64(len(Wording)) + self.wording

    def _classify(self, start: int) -> None:
        first = max(start - 1, 0)  # the rows on both sides, as neighbours
        lines = self._lines[first : start + _CHUNK + 1]
        pattern, wording = np.zeros(len(lines), np.uint64), np.zeros(len(lines), np.uint8)
        for index, cells in zip(range(_MOST_COLUMNS), _columns(lines), strict=False):
            if index == self._loss:
                continue
            text = "\0".join(cells) + "\0"
            data = np.frombuffer(text.encode(errors="replace"), np.uint8)
            starts = np.concatenate([[0], np.flatnonzero(data == 0)[:-1] + 1])
            kinds = np.bitwise_or.reduceat(_KIND_OF_BYTE[data], starts)
            if (kinds & _LETTER).any():
                longer = _extends_neighbour(cells, kinds)
                self.extends_neighbour[first : first + len(lines)] |= longer > 0
                kinds += 4 * longer
                words = _wording(text)
                words[(words == Wording.MENTION) & (pattern > 0)] = Wording.NONE
                wording = np.maximum(wording, words)
            # A hash, modulo 2**64, to which empty cells add nothing.
            pattern += kinds * np.uint64(pow(11, index, 2**64))
        own = slice(start - first, start - first + _CHUNK)
        self.pattern[start : start + _CHUNK] = pattern[own]
        self.wording[start : start + _CHUNK] = wording[own]

    def cells(self, row: int) -> list[str]:
        """Return a row's cells, with that of the loss left empty."""
        cells = self._lines[row].split("\0")[:_MOST_COLUMNS]
        cells = ["" if index == self._loss else cell.strip() for index, cell in enumerate(cells)]
        return ["" if cell.lower() in _MISSING else cell for cell in cells]

    def says_missing(self, row: int, index: int) -> bool:
        """Tell whether a cell says NA or the like, as in an export of claims."""
        return cell_at(self._lines[row].split("\0"), index).strip().lower() in _MISSING

    @cached_property
    def _usual_kinds(self) -> list[int]:
        rows = np.flatnonzero(self.wording == Wording.NONE)[:SAMPLE]
        if not rows.size:
            return []
        # Subtotals of small groups can outnumber the claims, but have fewer cells.
        _, first, counts = np.unique(self.pattern[rows], return_index=True, return_counts=True)
        kinds = [[_kind(cell) for cell in self.cells(row)] for row in rows[first]]
        cells = counts * (0.5 + np.array([np.count_nonzero(each) for each in kinds]))
        return kinds[np.lexsort((first, -cells))[0]]

    def is_set_apart(self, row: int) -> bool:
        """Tell whether a row lacks half of what most have, or has words where they have figures."""
        cells = self.cells(row)
        pairs = [
            (kind, _kind(cell_at(cells, i))) for i, kind in enumerate(self._usual_kinds) if kind
        ]
        if any(map(is_ditto, cells)):
            return False
        lacking = sum(not kind for _, kind in pairs)
        is_unlike = any(kind and kind != usual for usual, kind in pairs[:1]) or any(
            usual == _DIGIT and kind & _LETTER for usual, kind in pairs
        )
        return bool(is_unlike or (lacking and 2 * lacking >= len(pairs)))

    def is_blank(self, row: int) -> bool:
        """Tell whether a row holds nothing but its amount."""
        return not any(self.cells(row))

    def own_labels(self, row: int, claims: Positions) -> set[str]:
        """Return a row's words that none of the nearest `claims`, which ascend, has."""
        words = {cell for cell in self.cells(row) if _kind(cell) & _LETTER and not is_ditto(cell)}
        at = int(np.searchsorted(claims, row))
        for other in claims[max(at - 20, 0) : at + 20].tolist():
            words -= set(self.cells(other))
        return words

    def by_word(self, rows: Positions) -> Iterator[Positions]:
        """Yield the positions in `rows` of each word that recurs, and not on most rows."""
        places = defaultdict(list)
        for position, row in enumerate(rows.tolist()):
            for word in set(" ".join(self.cells(row)).split() or [""]):
                places[word].append(position)
        for word, found in sorted(places.items()):
            if 1 < len(found) <= rows.size // 2 + 1 and (not word or _kind(word) == _LETTER):
                yield np.array(found)

    def is_group(self, run: Positions, before: int | None) -> bool:
        """Tell whether the rows of a run share a label that the row before them lacks."""
        outside = [] if before is None else self.cells(before)
        columns = enumerate(zip_longest(*map(self.cells, _probes(run)), fillvalue=""))
        return any(
            first and first != cell_at(outside, index) and all(c in ("", first) for c in others)
            for index, (first, *others) in columns
        )

    def count_identifiers(self, row: int, run: Positions) -> int:
        """Return in how many columns a row has what no total of `run` could have.

        That is a date, a year or a claim number like those of the run but not common to them all,
        or the label of only some of them.
        """
        columns = zip_longest(*map(self.cells, [row, *_probes(run)]), fillvalue="")
        return sum(self._identifies(cell, others) for cell, *others in columns)

    def _identifies(self, cell: str, others: list[str]) -> bool:
        others = [other for other in others if other and not is_ditto(other)]
        if not _kind(cell) or all(other == cell for other in others):
            return False
        if not _kind(cell) & _DIGIT:
            return cell in others
        if not is_amount(cell):
            return outline(cell) in map(outline, others)
        whole = [int(other) for other in (cell, *others) if re.fullmatch(r"[0-9]{1,20}", other)]
        if len(whole) <= len(others) or len(cell) not in map(len, others):
            return False
        number, *numbers = whole
        is_row_number = number <= len(self._lines) + 1
        may_be_their_sum = len(numbers) > 1 and number >= max(numbers) + min(numbers) - 1
        if len(numbers) < _PROBES:  # then they are all here
            may_be_their_sum &= number <= sum(numbers) + len(numbers)
        return not (is_row_number or may_be_their_sum)


def _columns(lines: Sequence[str]) -> Iterator[Sequence[str]]:
    widths = set(map(operator.methodcaller("count", "\0"), lines))
    if len(widths) > 1:
        return zip_longest(*(line.split("\0") for line in lines), fillvalue="")
    cells, width = "\0".join(lines).split("\0"), widths.pop() + 1
    return (cells[index::width] for index in range(width))


def _extends_neighbour(cells: Sequence[str], kinds: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Mark the cells that hold the whole of the one above or below, and words besides."""
    found = np.zeros(len(cells), np.uint8)
    differs = np.fromiter(map(operator.ne, cells[1:], cells), bool, len(cells) - 1)
    for longer, shorter, row, other in ((cells[1:], cells, 1, 0), (cells, cells[1:], 0, 1)):
        holds = np.fromiter(map(operator.contains, longer, shorter), bool, len(cells) - 1)
        for i in np.flatnonzero(holds & differs & (kinds[other:][: holds.size] > 0)).tolist():
            found[i + row] |= any(map(str.isalpha, longer[i].replace(shorter[i], "")))
    return found


def _wording(column: str) -> NDArray[np.uint8]:
    """Return the wording of each cell of a column, in which each ends with NUL."""
    column = column.lower()
    found = np.zeros(column.count("\0"), np.uint8)
    if stems := [stem for stem in _STEMS if stem in column]:
        cells = column.split("\0")
        worded = {
            cell: Wording.WORD if _ONLY_WORD.fullmatch(cell) else Wording.MENTION
            for cell in set(cells)
            if len(cell) < 60 and any(stem in cell for stem in stems) and _HAS_WORD.search(cell)
        }
        for row in compress(count(), map(worded.__contains__, cells)):
            found[row] = worded[cells[row]]
    return found


def _probes(run: Positions) -> list[int]:
    return run[np.linspace(0, run.size - 1, min(run.size, _PROBES)).astype(int)].tolist()


def outline(code: str) -> str:
    """Return what the codes or dates of one series share: 3-Jan-24 and 17-Feb-24, say."""
    outline = re.sub(r"\d+", "9", code)
    return re.sub(r"(?<=9[-. ])[^\W\d]+\.?(?=[-. ]9)|^[^\W\d]+(?=-?9)", "a", outline)
