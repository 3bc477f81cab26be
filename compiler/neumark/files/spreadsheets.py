"""Writing tables as CSV or as a workbook, so that every name stays text and is read back as it was."""

import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from neumark.errors import InputError
from neumark.files.storage import FilePath, atomic_file, write_text

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
SPREADSHEET_SUFFIXES = (*WORKBOOK_SUFFIXES, ".xls", ".ods", ".numbers")

# A spreadsheet would run such a name as a formula, or a reader would tidy its white space.
_FORMULA_OR_SPACE = r"^'*[=+\-@\s]|\s$|\r"
# It would rewrite these as numbers, dates or truth values: 007, 1.50, 1e5, 1-2, 10:30, 50%, Mar-1, true. Not so 1.5.
_PLAIN_NUMBER = r"(?:0|[1-9]\d{0,10})(?:\.\d*[1-9])?$"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:[a-z]?|uary|ruary|ch|il|ust|tember|ober|ember)"
_NUMBER_OR_DATE = rf"[$€(.,]?\d[-+\d.,/:%e)]*|{_MONTH}[-/ ]?\d+|\d+[-/ ]?{_MONTH}|true|false"
_FRAGILE = re.compile(rf"{_FORMULA_OR_SPACE}|^'*(?!'|{_PLAIN_NUMBER})(?:{_NUMBER_OR_DATE})$", re.IGNORECASE)
# Separators, the brackets of a matrix, and the marks of comments.
_NEEDS_QUOTES = re.compile(r'[",;|\[{#\t\r\n]|^(?:%|//)|\s$')


def protected(name: str) -> str:
    """A fragile name gets the apostrophe that spreadsheets use to keep text as it is."""
    return f"'{name}" if _FRAGILE.search(name) else name


def unprotected(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FRAGILE.search(cell[1:]) else cell


def can_hold(path: FilePath, name: str) -> bool:
    """No text has a NUL or half of a surrogate pair, and a workbook loses control characters."""
    if Path(path).suffix.lower() in WORKBOOK_SUFFIXES:
        return name.isprintable() and not name.startswith("# ") and "x005F_" not in name
    return not re.search("[\0\ud800-\udfff]", name)


def write_csv(path: FilePath, rows: Iterable[Sequence[object]]) -> None:
    """Or a workbook, if the name ends in .xlsx."""
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        _write_workbook(path, rows)
    elif suffix in SPREADSHEET_SUFFIXES:
        raise InputError(f"we cannot write {suffix} files", remedies=[f"name {path} with .csv or .xlsx"])
    else:
        write_text(path, [csv_text(rows)])


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    return "".join(",".join(map(_csv_cell, row)) + "\r\n" for row in rows)


def _csv_cell(cell: object) -> str:
    """The csv module cannot be told to quote a name that starts like a comment."""
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = protected(cell)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_workbook(path: FilePath, rows: Iterable[Sequence[object]]) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    for row in rows:
        if unfit := [cell for cell in row if isinstance(cell, str) and not can_hold(path, cell)]:
            raise InputError(f"a workbook cannot hold the name {unfit[0]!r}", remedies=[f"name {path} with .csv"])
        book.active.append([protected(cell) if isinstance(cell, str) else cell for cell in row])
    for cell in (cell for row in book.active for cell in row if isinstance(cell.value, str)):
        cell.data_type = "s"  # or else a name such as #N/A would become an error
    with atomic_file(path) as stream:
        book.save(whole := io.BytesIO())  # an archive that fails halfway complains again when it is collected
        stream.write(whole.getvalue())
