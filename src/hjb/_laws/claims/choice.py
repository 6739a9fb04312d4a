"""Which column of a claims file holds the losses.

Without the key `column`, one is taken only if no other could be meant. A column of numbers is not
the loss merely because the real one is unreadable.
"""

from __future__ import annotations

import re
from typing import Any

from hjb._errors import suggest

from .amounts import is_amount
from .cells import Origin, Row, as_text, cell_at, is_filled, plain, width_of
from .currency import in_heading, without_currency
from .header import counts_up, headed
from .options import Options

_MOST_COLUMNS = 200
_LOSS_HEADING = re.compile(
    r"(?:claims?|loss|gross|net|total|ultimate)?(?:loss(?:es)?|amounts?|paid|incurred|costs?"
    r"|size|severity)|schaden(?:höhe|betrag|aufwand)|betrag|montant|coût|importe?o?|bedrag|valor"
)
_YEAR_HEADING = re.compile(
    r".*(?:years?|yr|jahr|jaar|année|annee|exercice|vuosi|år)|[auc]y|uwy|a[nñ]n?o|rok|год|年[度份]?"
)
# Digits that are plainly no amount: a date, a time, a quarter, or a code such as CL-2024-17.
_DATE_OR_CODE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}.*|\d\d?:\d\d.*|\d{4}[-/ ]?[QHM]?\d\d?|\d\d?[-/]\d{4}"
    r"|(?:\d\d?[-. ]+)?[^\W\d]{3,9}[-. ]+(?:\d\d?, )?(?:19|20)\d\d|\d\d?-[^\W\d]{3}-\d\d"
    r"|(?:#\s*|[^\W\d]+[-/_#]?)\d[\w/-]*|[QH]\d \d+"
)
_ENCODING = ' If the letters are wrong, set encoding, as in encoding = "cp1250" or "cp1251".'
_ERROR = re.compile(r"#[^\d\s]+[!?]|#DIV/0!|#N/A|###+")


def choose_column(header: list[Any], body: list[Row], origin: Origin, options: Options) -> int:
    """Return the index of the column of losses."""
    width = max(width_of(header), *(width_of(cells) for _, cells in body), 0)
    names = [" ".join(str(cell).split())[:60] for cell in header if is_filled(cell)]
    listing = f"Its columns are: {', '.join(names[:40])}." if names else "It has no header."
    wanted = options.column
    if isinstance(wanted, str):
        found = headed(header, options)
        if len(found) > 1:
            places = " and ".join(str(i + 1) for i in found[:9])
            raise options.error(
                f"columns {places} are all called {wanted!r:.60}. Set column to a number.", "column"
            )
        if not found:
            hint = suggest(wanted, names) if names else "Remove column, or give its position."
            hint = "" if hint.startswith("Choose") else f" {hint}"
            if origin.sheet is None and not (wanted.isascii() or listing.isascii()):
                hint += _ENCODING
            raise options.error(f"there is no column {wanted!r:.60}. {listing}{hint}", "column")
        return found[0]
    if wanted is not None:
        if wanted > width:
            raise options.error(f"there is no column {wanted}, only {width}. {listing}", "column")
        return wanted - 1

    # Cells beyond the header of a text file are refused later, with their row.
    reach = len(header) if header and origin.sheet is None else width
    columns = {
        index: [cell for _, cells in body if is_filled(cell := cell_at(cells, index))]
        for index in range(min(reach, _MOST_COLUMNS))
    }
    headings = {index: as_text(cell_at(header, index)) for index in columns}
    columns = {i: cells for i, cells in columns.items() if cells or headings[i].strip()}
    if len(columns) == 1:
        return next(iter(columns))
    numeric = [i for i, cells in columns.items() if _may_be_losses(headings[i], cells)]
    if len(numeric) == 1:
        (chosen,) = numeric
        doubt = _doubt(chosen, headings, columns)
        if doubt is None:
            return chosen
        cause = f"column {headings[chosen] or chosen + 1!r:.60} may not be the loss: {doubt}."
    elif numeric:
        choices = ", ".join(f"{headings[i] or i + 1!r:.60}" for i in numeric[:40])
        cause = f"several columns could be the loss: {choices}."
    else:
        cause = f"no column is clearly the loss. {listing}"
    single = ' If each line is one amount, set delimiter = "none".' * (
        origin.delimiter in (",", " ") and width < 4 and (not header or len(header) < width)
    )
    texts = [*names, *(cell for cells in columns.values() for cell in cells)]
    is_foreign = origin.sheet is None and not numeric and not "".join(texts).isascii()
    raise options.error(
        f"{cause} Set column to its name or position.{single}{_ENCODING * is_foreign}", "column"
    )


def names_a_loss(heading: str) -> bool:
    """Tell whether a heading is one of the usual ones for losses."""
    words = re.sub(r"[(\[].*|\bin\s*$", "", without_currency(heading))
    return bool(_LOSS_HEADING.fullmatch(plain(words)))


def _are_years(numbers: list[Any]) -> bool:
    return all(re.fullmatch(r"(?:19|20)\d\d", plain(cell)) for cell in numbers)


def _may_be_losses(heading: str, cells: list[Any]) -> bool:
    numbers = [cell for cell in cells if is_amount(cell)]
    if not numbers or names_a_loss(heading):
        return bool(numbers)
    if _YEAR_HEADING.fullmatch(plain(heading)) and _are_years(numbers):
        return False
    return len(numbers) < 3 or not counts_up(numbers)


def _doubt(chosen: int, headings: dict[int, str], columns: dict[int, list[Any]]) -> str | None:
    """Return a reason why the only column of numbers may not be the loss, if there is one."""
    is_named = names_a_loss(headings[chosen]) or bool(in_heading(headings[chosen]))
    others = {index: cells for index, cells in columns.items() if index != chosen}
    for index, cells in others.items():
        unreadable = [cell.strip() for cell in cells if not is_amount(cell)]
        figures = [cell for cell in unreadable if _is_like_an_amount(cell)]
        if names_a_loss(headings[index]) or (not is_named and 2 * len(figures) > len(cells)):
            held = f"holds {(figures or unreadable)[0]!r:.40}" if cells else "is empty"
            return f"column {headings[index] or index + 1!r:.60} {held}"
    numbers = [cell for cell in columns[chosen] if is_amount(cell)]
    if not is_named and _are_years(numbers):
        return "its numbers look like years"
    return None


def _is_like_an_amount(text: str) -> bool:
    """Tell whether a cell that is no number may be meant as one, like 1.2m or #VALUE!."""
    if len(text) > 40 or _DATE_OR_CODE.fullmatch(text):
        return False
    return bool(re.search(r"\d", text) or _ERROR.fullmatch(text))
