"""A table of cells under an optional header, with titles, comments and empty rows set aside."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from neumark.errors import InputError, notify
from neumark.files.reading.delimited import Row, split_rows, with_decimal_point
from neumark.files.reading.instrument_headers import with_one_header_row
from neumark.files.reading.numbers import is_number, looks_numeric, parse_number, parse_real
from neumark.files.reading.text import read_text
from neumark.files.storage import FORMULA_STARTS, FilePath
from neumark.limits import MAX_ENTRIES, check_limit

_BLANKS = ("", "-", "na", "n/a", "nan", "null", "none", "#n/a")


@dataclass(frozen=True)
class Grid:
    """Every row has `width` cells, and so has the header if there is one."""

    header: list[str] | None
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    @cached_property
    def names(self) -> list[str]:
        return [plain_name(cell) for cell in self.header or [""] * self.width]

    def column_name(self, column: int) -> str:
        return f"column {self.header[column]!r}" if self.header and self.header[column] else f"column {column + 1}"

    def error(self, row: Row, column: int, problem: object) -> InputError:
        return InputError(f"line {row.line}, {self.column_name(column)}: {problem}")

    def text(self, row: Row, column: int) -> str:
        """A name, without the apostrophe that keeps a spreadsheet from running it."""
        cell = row.cells[column]
        return cell[1:] if cell[:1] == "'" and cell[1:].startswith(FORMULA_STARTS) else cell

    def is_blank(self, row: Row, column: int) -> bool:
        return row.cells[column].lower() in _BLANKS

    def number(self, row: Row, column: int, *, percent: bool = False) -> complex:
        return self._parsed(parse_number, row, column, percent)

    def real(self, row: Row, column: int, *, percent: bool = False) -> float:
        return self._parsed(parse_real, row, column, percent).real

    def whole(self, row: Row, column: int) -> int:
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", row.cells[column]):
            raise self.error(row, column, f"{row.cells[column]!r} may hold a thousands mark; write digits only")
        value = self.real(row, column)
        if not 0 <= value < 2**53 or value % 1:
            raise self.error(row, column, f"expected a whole number, 0 or more, not {row.cells[column]!r}")
        return int(value)

    def _parsed(self, parse: Callable[..., complex], row: Row, column: int, percent: bool) -> complex:
        if not row.cells[column]:
            raise self.error(row, column, "the cell is empty; give every row the same number of entries")
        try:
            return parse(with_decimal_point(row.cells[column]).removeprefix("'"), percent=percent)
        except InputError as error:
            raise self.error(row, column, error) from None


def plain_name(cell: str) -> str:
    """'Optical power (µW)' as 'optical_power_uw'."""
    cell = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", cell).replace("µ", "u").replace("μ", "u")
    return "_".join(re.findall(r"[^\W_]+", cell.lower()))


def read_grid(
    path: FilePath, encoding: str | None, is_header: Callable[[list[str]], bool], most_rows: int = MAX_ENTRIES
) -> Grid:
    """`is_header` recognises the reader's own column names, as `plain_name` gives them."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"we cannot read {suffix} files; save it as .xlsx or CSV")
    if suffix in (".xlsx", ".xlsm"):
        from neumark.files.reading.workbook import workbook_rows

        source = iter(workbook_rows(path))
    else:
        text = read_text(path, encoding)
        check_limit("the number of lines", text.count("\n"), 300 * most_rows)
        check_limit("the number of cells", max(map(text.count, ",;\t")), 2 * MAX_ENTRIES + most_rows)
        source = split_rows(text)
    rows, count = [], 0
    for row in source:
        if any(row.cells):
            rows.append(row)
            count += not row.comment
            if count > most_rows + 100:
                raise InputError(f"the table is longer than the limit of {most_rows:,} rows; use a smaller problem")
    header, body = _split_header(with_one_header_row(rows), is_header)
    grid = _squared_up(header, [row for row in body if not row.comment])
    _check_comments(grid, body)
    _check_decimal_marks(grid)
    return grid


def _split_header(rows: list[Row], is_header: Callable[[list[str]], bool]) -> tuple[Row | None, list[Row]]:
    def is_data(row: Row) -> bool:
        numeric = [looks_numeric(with_decimal_point(cell)) for cell in row.cells[:50] if cell]
        return not row.comment and 2 * sum(numeric) >= len(numeric) - 1 and any(numeric)

    def known(row: Row) -> bool:
        return is_header([plain_name(cell) for cell in row.cells])

    for index, row in enumerate(rows[:100]):
        if not row.comment and known(row) and sum(map(bool, row.cells)) > 1:
            if any(
                is_data(above) and len(above.cells) == len(row.cells) and all(above.cells) for above in rows[:index]
            ):
                break
            return row, [below for below in rows[index + 1 :] if below.cells != row.cells]
    start = next((index for index, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise InputError("found no rows of numbers")
    titles = [row for row in rows[:start] if not row.comment]
    width = _filled(rows[start].cells)
    for row in reversed(rows[:start]):
        # NumPy's savetxt writes its header as a comment.
        if _filled(row.cells) == width > 1 and (known(row) if row.comment else row is titles[-1]):
            misprinted = not row.comment and any(looks_numeric(cell) for cell in row.cells)
            return (None, rows[rows.index(row) :]) if misprinted else (row, rows[rows.index(row) + 1 :])
    if titles and width > 1 and sum(map(bool, titles[-1].cells)) > 1 and all(" " not in c for c in titles[-1].cells):
        notify(f"took line {titles[-1].line} for a title, since it does not have the {width} entries of a header")
    return None, [row for row in rows[:start] if row.comment] + rows[start:]


def _filled(cells: list[str]) -> int:
    return next((len(cells) - index for index, cell in enumerate(reversed(cells)) if cell), 0)


def _squared_up(header: Row | None, rows: list[Row]) -> Grid:
    if not rows:
        raise InputError("found a header but no rows under it")
    first = header or rows[0]
    width = _filled(first.cells)
    for row in rows:
        if _filled(row.cells) > width or (len(row.cells) < width and header is None):
            raise InputError(
                f"line {row.line} has {_filled(row.cells)} entries, but line {first.line} has {width}; give every "
                "row the same length, and with decimal commas separate the entries by semicolons"
            )
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
    everything = [first, *rows]
    used = [column for column in range(width) if any(row.cells[column] for row in everything)]
    if len(used) < width:
        rows = [Row(row.line, [row.cells[column] for column in used]) for row in rows]
    return Grid([header.cells[column] for column in used] if header else None, rows)


def _check_comments(grid: Grid, rows: list[Row]) -> None:
    """'#1,0.6,0.8' among labelled rows may be a comment, or the row with the label '#1'."""
    if any(not is_number(row.cells[0]) for row in grid.rows):
        for row in rows:
            tight = row.comment and not row.comment.endswith(" ")
            if tight and len(row.cells) == grid.width and any(map(is_number, row.cells[1:])):
                raise InputError(
                    f"line {row.line} could be a comment or a name that starts with {row.comment}; put a space "
                    "after the mark for a comment, or quote the name"
                )


def _check_decimal_marks(grid: Grid) -> None:
    """Beside decimal points, the comma in 1,234 is a thousands mark, and the other way round."""
    joined = [" ".join(row.cells) for row in grid.rows]
    if not any("," in line for line in joined):
        return
    numbers = [(row, column, cell) for row in grid.rows for column, cell in enumerate(row.cells) if cell]
    marks = {mark for _, _, cell in numbers for mark in ".," if mark in cell and is_number(with_decimal_point(cell))}
    for row, column, cell in numbers if len(marks) == 2 else ():
        if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
            raise grid.error(row, column, f"{cell!r} is ambiguous among decimal points and commas; use only one kind")
