"""A table of scenarios: a column for each parameter, and a row for each point.

A file is cut into cells by the reader of claims files. Nothing ambiguous is guessed.
"""

import dataclasses
import math
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hjb._errors import InputError, suggest, warn
from hjb._laws.claims.amounts import is_amount
from hjb._laws.claims.cells import Origin, Uncalculated, as_text, cell_at, is_ditto, named_rows
from hjb._laws.claims.labels import says_total
from hjb._laws.claims.options import Options, read_options
from hjb._laws.claims.text import text_of, text_rows
from hjb._laws.claims.workbook import workbook_rows
from hjb._statements import keys
from hjb._studies.sweep.points import SCENARIO, Point, entry

_FILE_KEYS = ("file", "delimiter", "encoding", "skip")
_LABELS = (SCENARIO, "name", "label")
_REMARKS = re.compile(r"(note|remark|comment|description)s?|unnamed: 0", re.IGNORECASE)
_GROUPS = r"[ '’]"
# Each decimal mark, with the numbers that can be read under it.
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:(?:[{other}]|{_GROUPS})\d{{3}})+)"
        rf"(?:[{point}]\d*)?(?<=[\d.,])(?:[eE][-+]?\d+)?"
    )
    for point, other in ((".", ","), (",", "."))
}
_MISSING = re.compile(r"#.*|n/?a|nan|null|none", re.IGNORECASE)

Row = tuple[str, dict[str, Any]]
"""Where a row is, for messages, and its cells by heading."""

Grid = list[tuple[int, list[Any]]]
"""The rows of a file, with their numbers."""


def read_scenarios(source: Any, sheet: Any, known: Mapping[str, Any]) -> list[Point] | None:
    """Return the points of a file, a DataFrame or a list of mappings; None for None.

    An empty cell keeps the problem's own value, which `known` holds.
    """
    if isinstance(source, str | os.PathLike):
        source = {"file": source}
    if isinstance(source, Mapping) and "file" in source:
        keys.table(source, "scenarios", _FILE_KEYS)
        rows = _file_rows(read_options({"sheet": sheet, **source}, "scenarios"), known)
    elif sheet is not None:
        raise InputError("sheet names a sheet of the scenarios. Give a workbook as scenarios.")
    elif source is None:
        return None
    else:
        if hasattr(source, "to_dict") and hasattr(source, "columns"):
            source = _frame_rows(source, known)
        if not (isinstance(source, Sequence) and all(isinstance(r, Mapping) for r in source)):
            raise InputError("scenarios must be a path, a DataFrame or a list of mappings.")
        rows = [(f"scenarios[{i}]", dict(row)) for i, row in enumerate(source)]
    names = _columns(list(dict.fromkeys(h for _, row in rows for h in row)), known)
    points = []
    for position, (where, row) in enumerate(rows):
        labels, values = {}, {}
        for heading, name in names.items():
            cell = row.get(heading)
            empty = cell is None or (isinstance(cell, str | float) and (cell == "" or cell != cell))
            if name in known:
                value = known[name] if empty else cell
                labels[name], values[name] = entry(value, where, position)
            else:
                labels[name] = "" if empty else as_text(cell)
        points.append(Point(labels, values))
    return points


def _name(heading: Any, known: Mapping[str, Any]) -> str | None:
    """Return the parameter that a heading names, or `SCENARIO` for the column of labels."""
    text = unicodedata.normalize("NFKC", str(heading)).strip().strip("\ufeff\u200b")
    if text in known:
        return text
    alike = [name for name in known if name.casefold() == text.casefold()]
    if len(alike) == 1:
        return alike[0]
    return SCENARIO if text.casefold() in _LABELS and SCENARIO not in known else None


def _columns(headings: list[Any], known: Mapping[str, Any]) -> dict[Any, str]:
    names: dict[Any, str] = {}
    for heading in headings:
        if _name(heading, known) is None and _REMARKS.fullmatch(str(heading)):
            continue
        if (name := _name(heading, known)) is None:
            raise InputError(
                f"scenarios: the column {heading!r:.60} is not a parameter or a law. "
                f"{suggest(heading, known)} Labels go under '{SCENARIO}', remarks under 'notes'."
            )
        if name in names.values():
            raise InputError(f"scenarios: two columns stand for {name}. Remove one.")
        names[heading] = name
    if headings and not set(names.values()) & set(known):
        raise InputError("scenarios has no column for a parameter. Add one.")
    return names


def _frame_rows(frame: Any, known: Mapping[str, Any]) -> list[dict[Any, Any]]:
    """Return a DataFrame's rows. A level of its index is a parameter, or else part of the label."""
    headings = [_flat_heading(heading, known) for heading in frame.columns]
    columns = [frame.iloc[:, index] for index in range(len(headings))]
    index, labels = frame.index, []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    if index.names == [None] and index.dtype.kind == "i":
        levels = []  # the rows' numbers
    for level in levels:
        # Numbers or laws under an unknown name may be a misspelt parameter, which is refused.
        is_text = all(isinstance(value, str) and value not in known for value in level)
        name = SCENARIO if level.name is None else _name(level.name, known)
        if name not in known and (name or is_text):
            labels.append(level)
        else:
            headings.insert(len(headings) - frame.shape[1], level.name)
            columns.insert(len(columns) - frame.shape[1], level)
    cells: list[list[Any]] = [
        [None if missing else value for value, missing in zip(c.tolist(), c.isna(), strict=True)]
        for c in (*labels, *columns)
    ]
    if labels:
        parts = zip(*cells[: len(labels)], strict=True)
        joined = [" / ".join(as_text(x) for x in part if x is not None) for part in parts]
        headings, cells = [SCENARIO, *headings], [joined, *cells[len(labels) :]]
    if repeated := [heading for heading in headings if headings.count(heading) > 1]:
        raise InputError(f"scenarios: two columns stand for {repeated[0]}. Remove one.")
    return [dict(zip(headings, row, strict=True)) for row in zip(*cells, strict=True)]


def _flat_heading(heading: Any, known: Mapping[str, Any]) -> Any:
    """Return ``mu.storm`` for a heading ("mu", "storm"), and ``mu`` for ("Market", "mu")."""
    if not isinstance(heading, tuple):
        return heading
    parts = [str(part) for part in heading if part != "" and not str(part).startswith("Unnamed: ")]
    while len(parts) > 1 and _name(".".join(parts), known) is None and parts[0] not in known:
        del parts[0]
    return ".".join(parts)


def _file_rows(options: Options, known: Mapping[str, Any]) -> list[Row]:
    name = Path(options.path).name
    grid, origin = _grid(options, known)
    delimiter = origin.delimiter
    headed = [
        i
        for i, (_, row) in enumerate(grid)
        if not _is_comment(row) and any(_name(cell, known) in known for cell in row)
    ]
    if not headed:
        first = next((cell for _, row in grid for cell in row if cell != ""), "")
        raise InputError(
            f"scenarios: no row of {name} names a parameter. Put their names in the first "
            f"row. {suggest(first, known)}"
        )
    # A title may happen to be a parameter's name, but it fills only one cell.
    top = next((i for i in headed[:2] if sum(c != "" for c in grid[i][1]) > 1), headed[0])
    header = grid[top][1]
    rows: list[Row] = []
    numbers = []
    if repeated := [h for h in header if h != "" and header.count(h) > 1]:
        raise InputError(f"scenarios: {name} has two columns {repeated[0]!r}. Remove one.")
    for number, row in _without_comments(grid[top + 1 :], header, known, name):
        where = f"scenarios: row {number} of {name}"
        # A first column without a heading is the index that pandas or R wrote.
        stray = [c for i, c in enumerate(row) if i and c != "" and header[i : i + 1] in ([], [""])]
        if stray or (delimiter is not None and any(h != "" for h in header[len(row) :])):
            raise InputError(
                f"{where} has {len(row)} cells, which do not match the headings. Give it one "
                "under each, and write decimals with a point."
            )
        if row != header:
            rows.append(
                (where, _cells_of(number, row, header, origin, rows[-1][1] if rows else {}))
            )
            numbers.append(number)
    for where, cells in rows:
        for heading, cell in cells.items():
            if isinstance(cell, Uncalculated) and _name(heading, known):
                raise InputError(f"{where}: {cell.complaint()}")
    if hidden := sorted(origin.hidden.intersection(numbers)):
        warn(
            f"scenarios: {name} hides {named_rows(hidden)}, by a filter or by hand. All are solved."
        )
    _read_numbers(rows, known, delimiter)
    if len(rows) > 1 and _is_total(rows[-1][1], [cells for _, cells in rows[:-1]], known):
        raise InputError(
            f"{rows[-1][0]} looks like a total of the rows above it. Remove it, or if it is a "
            "scenario, move it up."
        )
    return rows


def _is_total(last: Mapping[str, Any], others: list[Any], known: Mapping[str, Any]) -> bool:
    """Tell whether a row calls itself a total, or adds up too many cells for an accident."""
    if any(isinstance(c, str) and c not in known and says_total(c) for c in last.values()):
        return True
    columns = [
        (cell, [row[heading] for row in others if isinstance(row[heading], float)])
        for heading, cell in last.items()
        if isinstance(cell, float) and _name(heading, known) in known
    ]
    adds_up = all(math.isclose(cell, sum(parts), rel_tol=1e-9) for cell, parts in columns)
    additions = sum(max(sum(map(bool, parts)) - 1, 0) for _, parts in columns)
    return adds_up and additions > 1  # 1, 2, 3 is an ordinary list


def _cells_of(
    number: int, row: list[Any], header: list[Any], origin: Origin, above: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a row's cells by heading, with what a merged cell or a ditto mark stands for."""
    cells = {}
    for index, heading in enumerate(header):
        _, cell = origin.merged.get((number, index), (number, cell_at(row, index)))
        if heading != "":
            cells[heading] = above.get(heading, cell) if is_ditto(cell) else cell
    return cells


def _without_comments(body: Grid, header: list[Any], known: Mapping[str, Any], name: str) -> Grid:
    """Drop the lines that begin with "# ", unless that is how the scenarios are numbered."""
    others = [(number, row) for number, row in body if not _is_comment(row)]
    columns = [index for index, heading in enumerate(header) if _name(heading, known) in known]
    numbered = [
        (number, row)
        for number, row in body
        if _is_comment(row) and 0 not in columns and len(row) <= len(header)
        if any(_is_value(cell_at(row, index), known) for index in columns)
    ]
    if numbered and others:
        raise InputError(
            f"scenarios: row {numbered[0][0]} of {name} begins with # and holds values, so it may "
            "be a comment or a scenario. Remove the #, or the row."
        )
    return others or numbered


def _is_comment(row: list[Any]) -> bool:
    return str(row[0])[:2] == "# "


def _is_value(cell: Any, known: Mapping[str, Any]) -> bool:
    return is_amount(cell) or is_amount(cell.removesuffix("%")) or cell in known


def _grid(options: Options, known: Mapping[str, Any]) -> tuple[Grid, Origin]:
    def fitness(cells: list[Any]) -> int:
        return any(_name(cell, known) in known for cell in cells)

    try:
        content = Path(options.path).read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"scenarios: cannot read {options.path}: {reason}.") from None
    if content.startswith(b"PK\x03\x04"):
        rows, origin = workbook_rows(content, options, fitness)
    else:
        # Knowing one heading helps the reader to find the delimiter.
        words = re.findall(r"[\w.]+", text_of(content, options)[:4000])
        heading = next((word for word in words if _name(word, known) in known), None)
        rows, origin = text_rows(content, dataclasses.replace(options, column=heading))
    grid = [(n, [c.strip() if type(c) is str else c for c in row]) for n, row in rows]
    return [(n, row) for n, row in grid if n not in options.skip and set(row) - {""}], origin


def _read_numbers(rows: list[Row], known: Mapping[str, Any], delimiter: str | None) -> None:
    """Turn the parameters' cells into numbers, under the one decimal mark that fits them all."""
    numeric = []
    for where, row in rows:
        for heading, cell in row.items():
            if _name(heading, known) not in known or not isinstance(cell, str) or not cell:
                continue
            text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").lstrip("'")
            digits = text.removesuffix("%").strip()
            marks = [p for p, form in _NUMBER.items() if form.fullmatch(digits)]
            if marks and re.search(r"\d", digits):
                numeric.append((where, row, heading, digits, marks, text.endswith("%")))
            elif _MISSING.fullmatch(text) or not re.match(r"[-+(\d\s.*/]*[^\W\d]", text):
                raise InputError(
                    f"{where}: {cell!r:.40} under {heading} is not a plain number, a name or an "
                    "expression of parameters. Write it as in -1234.5, or leave it empty."
                )
    telling = {
        marks[0]: (where, digits) for where, _, _, digits, marks, _ in numeric if not marks[1:]
    }
    if len(telling) > 1:
        raise InputError(
            f"{telling[','][0]} has a decimal comma ({telling[','][1]}), but {telling['.'][1]} "
            "has a point. Use one decimal mark throughout."
        )
    for where, row, heading, digits, _, percent in numeric:
        if not telling and ("," in digits or ("." in digits and delimiter == ";")):
            raise InputError(
                f"{where}: {digits} under {heading} may have a decimal mark or a thousands "
                "separator. Remove the separator, or add a 0 to the decimals."
            )
        point = next(iter(telling), ".")
        plain = re.sub(rf"{_GROUPS}|[{',' if point == '.' else '.'}]", "", digits)
        row[heading] = float(plain.replace(",", ".")) / (100 if percent else 1)
