"""From a file to rows of cells: text with commas, tabs, semicolons or spaces, or an Excel workbook."""

import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neumark.errors import InputError, quoted
from neumark.files.reading.numbers import UNCOMPUTED, formula_value, is_number
from neumark.files.reading.printed_matrix import matrix_rows
from neumark.files.reading.text import check_archive_size, decoding, with_line_feeds
from neumark.files.reading.units import is_unit
from neumark.files.spreadsheets import WORKBOOK_SUFFIXES, unprotected
from neumark.files.storage import FilePath
from neumark.limits import MAX_ENTRIES, check_limit

# Spreadsheet errors such as #DIV/0! and #N/A are cells, not comments.
_COMMENT = re.compile(r"\s*(?:#+(?![A-Z/0]+[!?]|N/A|#)|%+|//)")
_SAMPLE_LINES = 60
_SHOWN = 60
_QUOTED = re.compile(r'(?:^|(?<=[,;\t]))"[^"]*(?:""[^"]*)*"', re.MULTILINE)
_LONE_IMAGINARY = re.compile(r"\n\+[\d.e+-]+\*?[ij]$", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    comment: str = ""  # the mark that made the line a comment, with any space after it

    def __str__(self) -> str:
        text = self.comment + (" " if self.comment else ", ").join(filter(None, self.cells[:_SHOWN]))
        return repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "…")


def split_rows(text: str, labels: Collection[str] = ()) -> Iterator[Row]:
    """A line that starts with one of the `labels` is no comment."""
    line_ends = re.findall(r"\r\n?|\n", text) if '"' in text else []
    text = with_line_feeds(text)
    lines = matrix_rows(text)
    if declared := re.match(r'"?sep=(.)"?[ \t]*\n', text, re.IGNORECASE):
        del lines[:1]
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines[-10 * _SAMPLE_LINES :]])
    numbered = iter(lines)
    for number, line in numbered:
        if (mark := _COMMENT.match(line)) and line.split(delimiter, 1)[0].strip() not in labels:
            rest = line[mark.end() :]
            cells = _split(rest, delimiter)
            if len(cells) == 1:  # it may be a header, whose separator need not be the data's
                cells = re.split(r"[,;\s]+", cells[0])
            yield Row(number, cells, mark[0].strip() + " " * rest[:1].isspace())
            continue
        while line.count('"') % 2 and re.search(rf'(?:^|{re.escape(delimiter)})\s*"(?:[^"]|"")*$', line):
            if (more := next(numbered, None)) is None:
                raise InputError(f"line {number}: a quotation mark is never closed")
            line += line_ends[more[0] - 2] + more[1]
        cells = _split(line, delimiter)
        if cells and "#" in cells[-1] and line[-1] != '"' and is_number(kept := cells[-1].split("#")[0].strip()):
            cells[-1] = kept
        if delimiter == " " and _LONE_IMAGINARY.search("\n".join(cells)):
            raise InputError(f"line {number}: 'a +bi' could be one number or two; separate the entries with commas")
        yield Row(number, cells)


def with_decimal_point(cell: str) -> str:
    return re.sub(r"(?<![\d.,])(\d*),(\d+)(?![\d.,])", r"\1.\2", cell) if "," in cell else cell


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return _split_at_spaces(line)
    if '"' not in line:  # a large file spends its time here, and seldom has spaces to strip
        return line.split(delimiter) if line.split() == [line] else list(map(str.strip, line.split(delimiter)))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"cannot split a line into cells ({error})") from None
    return [cell if unprotected(cell) != cell else with_line_feeds(cell.strip()) for cell in cells]


def _split_at_spaces(line: str) -> list[str]:
    """But not within 0.6 + 0.8i, 50 %, brackets or quotes, nor between a name and its unit."""
    words = line.split()
    if {"-", "+", "−", "*", "/"}.isdisjoint(words) and not any(mark in line for mark in '#%"(['):
        return words
    line = re.sub(r"\s#\s.*", "", line)
    line = re.sub(r"(?<=\S)\s+([-+−])\s+([\d.,]+(?:[eE][-+]?\d+)?)(?: (I)\b)?", r"\1\2\3", line)
    line = re.sub(r"(?<=[\d)\]])\s+([-+−*/])\s+(?=\S)|\s+(%)", r"\1\2", line)
    cells: list[str] = []
    for cell in re.findall(r'"(?:[^"]|"")*"|(?:\([^()]*\)|\S)+', line):
        if cell[0] in "([" and is_unit(cell[1:-1]) and cells and cells[-1][:1].isalpha():
            cells[-1] += f" {cell}"
        else:
            cells.append(cell[1:-1].replace('""', '"') if cell[0] == cell[-1] == '"' else cell)
    return cells


def _delimiter(lines: list[str]) -> str:
    """The one that turns the most of the last lines into numbers. Titles and headers stand at the top."""
    text = "\n".join(lines)
    if '"' in text:  # the separators within a quoted name say nothing
        text = _QUOTED.sub(lambda cell: cell[0] if re.fullmatch(r'"[-+.,\w]*"', cell[0]) else '"name"', text)
    sample = [line[:2000] for line in text.split("\n") if line.strip() and not _COMMENT.match(line)]
    sample = sample[-_SAMPLE_LINES:]

    def score(delimiter: str) -> float:
        total = 0.0
        for line in sample:
            cells = [cell for cell in _split(line, delimiter) if cell]
            if len(cells) > 1 or (cells and delimiter in line.strip(" ")):
                numbers = [len(cell) for cell in cells if is_number(with_decimal_point(cell))]
                # "0,6 0,8" and "H, 1, 0" split both ways; the right way leaves the least unread.
                total += 0.01 + (sum(numbers) + len(cells) - 1) / len(line.strip()) * bool(numbers)
        return total

    present = [mark for mark in "\t;," if sample and sum(mark in line for line in sample) > len(sample) / 2]
    if present and present[0] != "," and score(present[0]) >= 0.5 * score(","):
        return present[0]
    if present and not any(re.search(r"\d,\d+[ij]?\s+[-+−]?\d|\d\s+[-+−]?\d+,\d", line) for line in sample):
        return ","
    return max(",;\t |", key=score)


def workbook_rows(path: FilePath) -> list[Row]:
    """The rows of the one sheet that holds a table of numbers."""
    from openpyxl import load_workbook

    if (suffix := Path(path).suffix.lower()) not in WORKBOOK_SUFFIXES:
        raise InputError(f"we cannot read {suffix} files", remedies=["save it as .xlsx or CSV"])
    with decoding("Excel workbook"), warnings.catch_warnings(action="ignore"):
        check_archive_size(path)
        is_computed = _is_computed(path)
        values, formulas = (load_workbook(path, read_only=True, data_only=flag) for flag in (True, False))
        with closing(values), closing(formulas):
            sheets = {one.title: _sheet_rows(one, formulas[one.title], is_computed) for one in values.worksheets}
    tables = [name for name, rows in sheets.items() if any(sum(map(is_number, row.cells)) > 1 for row in rows)]
    if len(tables) > 1:
        raise InputError(f"the sheets {quoted(tables)} all hold numbers; keep one, or save the right one as CSV")
    return sheets[tables[0]] if tables else next(iter(sheets.values()), [])


def _is_computed(path: FilePath) -> bool:
    """A library that writes formulas saves 0 for each, and asks the spreadsheet to compute them when it opens."""
    with zipfile.ZipFile(path) as archive:
        books = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
    return not any(re.search(rb"""fullCalcOnLoad=["'](?:1|true)""", book) for book in books)


def _sheet_rows(values: Any, formulas: Any, is_computed: bool) -> list[Row]:
    rows, count = [], 0
    values.reset_dimensions()  # the recorded size is often wrong
    formulas.reset_dimensions()
    pairs = zip(values.iter_rows(values_only=True), formulas.iter_rows(values_only=True), strict=True)
    for line, (saved, typed) in enumerate(pairs, 1):
        count += len(saved)
        check_limit("the number of cells", count, 2 * MAX_ENTRIES)
        cells = [_cell_text(value, formula, is_computed) for value, formula in zip(saved, typed, strict=True)]
        if any(cells):
            rows.append(Row(line, cells, "# " if cells[0].startswith("# ") else ""))
    return rows


def _cell_text(value: object, typed: object, is_computed: bool) -> str:
    if typed is not None and typed != value and value in (None, 0):  # a formula, which may never have been computed
        worked_out = formula_value(typed.removeprefix("=")) if isinstance(typed, str) else None
        if worked_out is not None:
            return repr(worked_out).removesuffix(".0")
        if value is None or not is_computed:
            return UNCOMPUTED
    if value is None:
        return ""
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return f"the date {value}"  # what Excel makes of a typed 1/2
    text = str(value)
    return text.strip() if unprotected(text) == text else text
