"""A table of scenarios: a column for each parameter, and a row for each point.

A file is cut into cells by the reader of claims files. Nothing ambiguous is guessed.
"""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hjb._errors import InputError, suggest
from hjb._studies.sweep.points import SCENARIO, Point, entry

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


def read_scenarios(source: Any, known: Mapping[str, Any]) -> list[Point]:
    """Return the points of a file, a DataFrame or a list of mappings.

    An empty cell keeps the problem's own value, which `known` holds.
    """
    if isinstance(source, str | os.PathLike):
        rows = _file_rows(Path(os.path.expanduser(source)), known)
    else:
        if hasattr(source, "to_dict") and hasattr(source, "columns"):
            named = source.index.name is not None or source.index.dtype.kind != "i"
            source = source.reset_index(names=source.index.name or SCENARIO) if named else source
            source = source.to_dict("records")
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
                labels[name] = "" if empty else f"{cell:g}" if type(cell) is float else str(cell)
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


def _file_rows(path: Path, known: Mapping[str, Any]) -> list[Row]:
    grid, delimiter = _cells(path, known)
    grid = [(n, row) for n, row in grid if any(c != "" for c in row) and str(row[0])[:2] != "# "]
    headed = [i for i, (_, row) in enumerate(grid) if any(_name(c, known) in known for c in row)]
    if not headed:
        first = next((cell for _, row in grid for cell in row if cell != ""), "")
        raise InputError(
            f"scenarios: no row of {path.name} names a parameter. Put their names in the first "
            f"row. {suggest(first, known)}"
        )
    # A title may happen to be a parameter's name, but it fills only one cell.
    top = next((i for i in headed[:2] if sum(c != "" for c in grid[i][1]) > 1), headed[0])
    (_, header), rows = grid[top], []
    if repeated := [h for h in header if h != "" and header.count(h) > 1]:
        raise InputError(f"scenarios: {path.name} has two columns {repeated[0]!r}. Remove one.")
    for number, row in grid[top + 1 :]:
        where = f"scenarios: row {number} of {path.name}"
        # A first column without a heading is the index that pandas or R wrote.
        stray = [c for i, c in enumerate(row) if i and c != "" and header[i : i + 1] in ([], [""])]
        if stray or (delimiter is not None and any(h != "" for h in header[len(row) :])):
            raise InputError(
                f"{where} has {len(row)} cells, which do not match the headings. Give it one "
                "under each, and write decimals with a point."
            )
        if row != header:
            cells = zip(header, row, strict=False)
            rows.append((where, {heading: cell for heading, cell in cells if heading != ""}))
    _read_numbers(rows, known, delimiter)
    return rows


def _cells(path: Path, known: Mapping[str, Any]) -> tuple[list[tuple[int, list[Any]]], str | None]:
    from hjb._laws.claims.options import read_options
    from hjb._laws.claims.text import text_rows
    from hjb._laws.claims.workbook import workbook_rows

    try:
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"scenarios: cannot read {path}: {reason}.") from None
    # Knowing one heading helps the reader to find the delimiter.
    words = re.findall(r"[\w.]+", content[:4000].replace(b"\0", b"").decode(errors="replace"))
    heading = next((word for word in words if _name(word, known) in known), None)
    options = read_options({"file": path, "column": heading}, "scenarios")
    rows, origin = (workbook_rows if content.startswith(b"PK\x03\x04") else text_rows)(
        content, options
    )
    grid = [(n, [c.strip() if isinstance(c, str) else c for c in row]) for n, row in rows]
    return grid, origin.delimiter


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
