"""From an Excel workbook to rows of cells."""

import datetime
import warnings
from typing import Any

import openpyxl

from neumark.errors import InputError, quoted
from neumark.files.reading.delimited import Row
from neumark.files.reading.numbers import is_number
from neumark.files.reading.text import check_archive_size, decoding
from neumark.files.storage import FilePath
from neumark.limits import MAX_ENTRIES, check_limit


def workbook_rows(path: FilePath) -> list[Row]:
    """The rows of the one sheet that holds a table of numbers."""
    with decoding("Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_archive_size(path)
        # A formula has a value only if a spreadsheet saved one. Without it, we read the formula as typed text.
        values, formulas = (openpyxl.load_workbook(path, read_only=True, data_only=flag) for flag in (True, False))
        try:
            sheets = {sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in values.worksheets}
        finally:
            values.close()
            formulas.close()
    tables = [name for name, rows in sheets.items() if any(sum(map(is_number, row.cells)) > 1 for row in rows)]
    if len(tables) > 1:
        raise InputError(f"the sheets {quoted(tables)} all hold numbers; keep one, or save the right one as CSV")
    return sheets[tables[0]] if tables else next(iter(sheets.values()), [])


def _rows(values: Any, formulas: Any) -> list[Row]:
    rows, count = [], 0
    values.reset_dimensions()  # the recorded size is often wrong
    formulas.reset_dimensions()
    pairs = zip(values.iter_rows(values_only=True), formulas.iter_rows(values_only=True), strict=True)
    for line, (saved, typed) in enumerate(pairs, 1):
        count += len(saved)
        check_limit("the number of cells", count, 2 * MAX_ENTRIES)
        cells = [_text(value, formula) for value, formula in zip(saved, typed, strict=True)]
        if any(cells):
            rows.append(Row(line, cells, "# " if cells[0].startswith("# ") else ""))
    return rows


def _text(value: object, formula: object) -> str:
    if value is None:
        return str(formula or "").removeprefix("=").replace("PI()", "pi")
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return f"the date {value}"  # what Excel makes of a typed 1/2
    return str(value).strip()
