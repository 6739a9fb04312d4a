"""Workbooks as various programs save them."""

import io
import re
import zipfile

import openpyxl


def save(path, rows, *, formats=None, merge=(), hide=(), results=None, calculated=False, more=None):
    """Write a sheet `Data`, and the sheets in `more`.

    `results` maps a formula's cell to its saved result, which is text if it is a string, and has
    no element of its own if it is None. Unless `calculated`, the workbook asks for a calculation.
    """
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Data"
    for name, content in {"Data": rows, **(more or {})}.items():
        target = sheet if name == "Data" else book.create_sheet(name)
        for row in content:
            target.append(row)
    for cells, number_format in (formats or {}).items():
        for (cell,) in sheet[cells if ":" in cells else f"{cells}:{cells}"]:
            cell.number_format = number_format
    for cells in merge:
        sheet.merge_cells(cells)
    for row in hide:
        sheet.row_dimensions[row].hidden = True
    if hide:
        sheet.auto_filter.ref = sheet.dimensions
    book.defined_names["table"] = openpyxl.workbook.defined_name.DefinedName(
        "table", "", attr_text="Data!$A$1"
    )
    book.calculation.fullCalcOnLoad = None if calculated else True
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name.endswith("sheet1.xml"):
                for address, result in (results or {}).items():
                    content = _with_result(content.decode(), address, result).encode()
            new.writestr(name, content)
    return path


def _with_result(xml, address, result):
    kind = "" if isinstance(result, int | float) else ' t="str"'
    value = "" if result is None else f"<v>{result}</v>"
    pattern = rf'(<c r="{address}"[^>]*)>(<f.*?</f>)<v ?(?:/>|></v>)'
    changed, count = re.subn(pattern, rf"\1{kind}>\2{value}", xml)
    assert count == 1
    return changed
