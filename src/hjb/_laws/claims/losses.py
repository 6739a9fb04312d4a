"""From a column of cells to the losses: numbers in one currency, without their totals."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from array import array
from itertools import compress
from operator import methodcaller

import numpy as np

from hjb._errors import InputError

from ..table import Array
from .amounts import currencies_of, is_amount, require_losses, to_numbers
from .cells import Origin, Uncalculated, cell_at, listed
from .column import Column, line_of
from .currency import in_heading, mentions_in, require_one
from .labels import Labels, Wording
from .options import Options
from .strays import displaced, unidentified
from .totals import find_totals

_TAB = "\t"
_MOST_SKIPPED = 10_000  # rows that are read one by one, to see whether a total counts them


def read_losses(
    column: Column, origin: Origin, options: Options
) -> tuple[Array, list[int], list[str]]:
    """Return the losses, the rows that were left out as totals, and any warnings."""
    if origin.delimiter and not options.delimiter:
        _require_aligned(column, origin.delimiter, options)
    if options.totals == "drop":
        _skip_unreadable_totals(column, origin)
    rows = np.asarray(column.rows, np.intp)
    values, decimal, cautions = to_numbers(column.cells, rows, origin, options)
    require_losses(values, column.cells, rows, options)
    totals: list[int] = []
    doubtful: dict[int, int | None] = {}
    if options.totals != "keep":
        totals, doubtful = _totals(
            column, values, origin, dataclasses.replace(options, decimal=decimal)
        )
    is_claim = ~np.isin(rows, totals)
    if not is_claim.any():
        raise options.error("there are no amounts in it, only totals.")
    _require_one_currency(column, is_claim.tolist(), origin, options)
    if 0 < len(column.hashed) < np.count_nonzero(is_claim):
        raise options.error(
            f"row {column.hashed[0]} begins with # and holds an amount, so it may be a comment or "
            f"a claim. Remove the #, or leave such rows out with skip = [{listed(column.hashed)}]."
        )
    if totals and options.totals != "drop":
        raise options.error(
            f"row {totals[0]} looks like a total ({values[rows == totals[0]][0]:.12g}), not a "
            'claim. Set totals = "drop" to leave such rows out, or totals = "keep".'
        )
    if doubtful:
        others = f" and skip = [{listed(totals)}] for the real totals" * bool(totals)
        row, key = next(iter(doubtful.items()))
        why = "" if key is None else f" is unlike the others in column {column.name(key)}, so it"
        raise options.error(
            f"row {row} ({values[rows == row][0]:.12g}){why} may be a total or a claim. If it is "
            f"no claim, leave it out with skip = [{listed(list(doubtful))}]. If it is one, "
            f'set totals = "keep"{others}.'
        )
    return values[is_claim], totals, cautions


def _require_aligned(column: Column, delimiter: str, options: Options) -> None:
    if (position := displaced(column, delimiter)) is not None:
        cells = column.lines[position].split("\0")
        raise options.error(
            f"row {column.rows[position]} ({delimiter.join(cells):.60}) seems to have a "
            f"{delimiter!r} inside a cell, which cuts or moves its amount. Quote such cells. If "
            f'the row is right, set delimiter = "{"tab" if delimiter == _TAB else delimiter}".'
        )


def _skip_unreadable_totals(column: Column, origin: Origin) -> None:
    """Leave out the totals that hold no number, such as a SUM that was never calculated."""
    blanks = {
        cell for cell in set(column.cells) if type(cell) is str and not any(map(str.isdigit, cell))
    }
    keep = [True] * len(column.cells)
    for position, cell in enumerate(column.cells):
        if isinstance(cell, Uncalculated) or cell in blanks:
            number = column.rows[position]
            wording = Labels(column.lines[position : position + 1], -1, []).wording[0]
            if wording < Wording.WORD and (number, column.index) not in origin.aggregates:
                break  # which is refused in any case
            column.skipped[number], keep[position] = (), False
    if not all(keep):
        column.cells, column.lines = (list(compress(x, keep)) for x in (column.cells, column.lines))
        column.rows = type(column.rows)("q", compress(column.rows, keep))


def _totals(
    column: Column, values: Array, origin: Origin, options: Options
) -> tuple[list[int], dict[int, int | None]]:
    """Return the row numbers of the totals, and of the rows that may be totals.

    With each of the latter comes the column, if any, in which it lacks a claim's date or number.
    """
    strays: dict[int, int] = {}

    def search(numbers: np.ndarray, amounts: Array, lines: list[str]) -> list[set[int]]:
        summed = [number for number, index in origin.aggregates if index == column.index]
        labels = Labels(lines, column.index, np.flatnonzero(np.isin(numbers, summed)).tolist())
        found = find_totals(amounts, numbers, labels)
        if amounts is values:
            rest = np.delete(np.arange(numbers.size), list(found[0]))
            strays.update({int(numbers[i]): key for i, key in unidentified(labels, rest).items()})
        return [set(numbers[list(each)].tolist()).difference(column.skipped) for each in found]

    rows = np.asarray(column.rows, np.intp)
    totals, doubtful = search(rows, values, column.lines)
    # A total may count rows that are skipped here, such as recoveries.
    skipped = {}
    for number, cells in list(column.skipped.items())[:_MOST_SKIPPED]:
        cell = cell_at(cells, column.index)
        with contextlib.suppress(InputError):
            if is_amount(cell):
                skipped[number] = to_numbers([cell], np.array([number]), origin, options).values[0]
    if skipped := {number: value for number, value in skipped.items() if abs(value) < 1e150}:
        numbers = np.concatenate([rows, list(skipped)])
        order = np.argsort(numbers)
        lines = column.lines + [line_of(column.skipped[number]) for number in skipped]
        amounts = np.concatenate([values, list(skipped.values())])
        more, still = search(numbers[order], amounts[order], [lines[i] for i in order.tolist()])
        totals, doubtful = totals | more, doubtful | still
    return sorted(totals), {n: strays.get(n) for n in sorted(doubtful.union(strays) - totals)}


def _require_one_currency(
    column: Column, is_claim: list[bool], origin: Origin, options: Options
) -> None:
    rows = array("q", compress(column.rows, is_claim))
    shown = currencies_of(list(compress(column.cells, is_claim)), origin)
    own = mentions_in(shown, rows) if shown else {}
    require_one(own, rows, column.heading, "", options)
    # Under "Loss (EUR)", a column of currencies tells what each was converted from.
    for index in () if in_heading(column.heading) else column.units:
        cells = map(methodcaller("split", "\0", index + 1), compress(column.lines, is_claim))
        units = [sys.intern(row[index]) if index < len(row) else "" for row in cells]
        require_one(mentions_in(units, rows), rows, "", f" (column {column.name(index)})", options)
