"""A table of cells under an optional header, with titles, comments and empty rows set aside."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from neumark.errors import InputError, notify
from neumark.files.reading.header import filled, holds_numbers, split_header, with_one_header_row
from neumark.files.reading.numbers import is_number, parse_number, parse_real
from neumark.files.reading.rows import Row, split_rows, with_decimal_point, workbook_rows
from neumark.files.reading.text import read_text
from neumark.files.reading.units import plain_name
from neumark.files.spreadsheets import SPREADSHEET_SUFFIXES, unprotected
from neumark.files.storage import FilePath
from neumark.limits import MAX_ENTRIES, check_limit

_BLANKS = ("", "-", "na", "n/a", "nan", "null", "none", "#n/a")
_TOTALS = ("total", "totals", "sum", "mean", "average")
_THOUSANDS = r"[1-9]\d{0,2}[.,]\d{3}"
_FEWEST_TO_COMPARE = 8  # a number is seldom shorter than so many others by chance


@dataclass(frozen=True)
class Grid:
    """Every row has `width` cells, and so has the header if there is one.

    `skipped` are the other lines of the file: titles, comments, rows of units, and what an instrument adds.
    `cut_column` is where the last row seems to have been cut short.
    """

    header: list[str] | None
    rows: list[Row]
    skipped: tuple[Row, ...] = ()
    cut_column: int | None = None

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    @cached_property
    def names(self) -> list[str]:
        return [plain_name(cell) for cell in self.header or [""] * self.width]

    def title(self, column: int) -> str:
        return unprotected(self.header[column]) if self.header else ""

    def column_name(self, column: int) -> str:
        return f"column {self.title(column)!r}" if self.title(column) else f"column {column + 1}"

    def error(self, row: Row, column: int, problem: object) -> InputError:
        return InputError(f"line {row.line}, {self.column_name(column)}: {problem}")

    def text(self, row: Row, column: int) -> str:
        """A name, without the apostrophe that keeps a spreadsheet from running it."""
        return unprotected(row.cells[column])

    def is_blank(self, row: Row, column: int) -> bool:
        return row.cells[column].lower() in _BLANKS

    def number(self, row: Row, column: int) -> complex:
        return self._parsed(parse_number, row, column, percent=False)

    def real(self, row: Row, column: int, *, percent: bool = False) -> float:
        return self._parsed(parse_real, row, column, percent).real

    def whole(self, row: Row, column: int) -> int:
        if re.fullmatch(_THOUSANDS, row.cells[column]):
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


def read_grid(
    path: FilePath,
    encoding: str | None,
    is_header: Callable[[list[str]], bool],
    most_rows: int = MAX_ENTRIES,
    labels: Collection[str] = (),
    *,
    skips_total: bool = True,
) -> Grid:
    """`is_header` recognises the reader's own column names, as `plain_name` gives them. `labels` may start a row."""
    is_workbook = Path(path).suffix.lower() in SPREADSHEET_SUFFIXES
    text = "" if is_workbook else read_text(path, encoding, keep_returns=True)
    check_limit("the number of lines", max(map(text.count, "\r\n")), 300 * most_rows)
    check_limit("the number of cells", max(map(text.count, ",;\t")), 2 * MAX_ENTRIES + most_rows)
    rows = _filled_rows(workbook_rows(path) if is_workbook else split_rows(text, labels), most_rows)
    table = with_one_header_row(rows)
    header, body, is_guessed = split_header(table, is_header)
    grid = _squared_up(header, [row for row in body if not row.comment])
    _check_comments(grid, body)
    _check_decimal_marks(grid)
    if header and is_guessed and holds_numbers(header):
        notify(f"{path}: took line {header.line} for the header, since we cannot read it as numbers: {header}")
    used = {row.line for row in [*grid.rows, *filter(None, [header])]}
    if doubtful := [row for row in table if row.line not in used and holds_numbers(row) and not _repeats(row, header)]:
        more = f", and {len(doubtful) - 1} more up to line {doubtful[-1].line}" * (len(doubtful) > 1)
        kind = "comment" if doubtful[0].comment else "title"
        notify(f"{path}: skipped line {doubtful[0].line} as a {kind}, though it holds numbers: {doubtful[0]}{more}")
    if skips_total and len(grid.rows) > 1 and _is_total(last := grid.rows[-1], labels):
        notify(f"{path}: skipped line {last.line}, which sums up the others: {last}")
        grid, used = replace(grid, rows=grid.rows[:-1]), used - {last.line}
    skipped = tuple(row for row in rows if row.line not in used)
    return replace(grid, skipped=skipped, cut_column=_cut_column(path, grid, text))


def _filled_rows(source: Iterable[Row], most_rows: int) -> list[Row]:
    rows, count = [], 0
    for row in source:
        if any(row.cells):
            rows.append(row)
            count += not row.comment
        if count > most_rows + 100:
            raise InputError(f"the table is longer than the limit of {most_rows:,} rows; use a smaller problem")
    return rows


def _cut_column(path: FilePath, grid: Grid, text: str) -> int | None:
    """A file that broke off lacks its last line end, and ends in a number that is shorter than all those above it."""
    column = filled(grid.rows[-1].cells) - 1
    *above, last = [row.cells[column] for row in grid.rows if row.cells[column]]
    is_short = len(above) >= _FEWEST_TO_COMPARE and len(last) < min(map(len, above))
    if not (is_short and text.endswith(last) and is_number(with_decimal_point(last))):
        return None
    place = f"the number {last} in line {grid.rows[-1].line}"
    notify(f"{path}: it seems to be cut short within {place}", remedies=["if that is whole, end its line"])
    return column


def _is_total(row: Row, labels: Collection[str]) -> bool:
    """A spreadsheet's last row may be numbers after one such word."""
    first, *others = filter(None, row.cells)
    return first not in labels and plain_name(first) in _TOTALS and not any(map(str.isalpha, others))


def _repeats(row: Row, header: Row | None) -> bool:
    return header is not None and row.cells[: len(header.cells)] == header.cells


def _squared_up(header: Row | None, rows: list[Row]) -> Grid:
    if not rows:
        raise InputError("found a header but no rows under it")
    first = header or rows[0]
    width = filled(first.cells)
    for row in rows:
        if filled(row.cells) > width or (len(row.cells) < width and header is None):
            raise InputError(
                f"line {row.line} has {filled(row.cells)} entries, but line {first.line} has {width}; give every "
                "row the same length, and with decimal commas separate the entries by semicolons"
            )
        row.cells[width:] = [""] * (width - len(row.cells))
    everything = [first, *rows]
    used = [column for column in range(width) if any(row.cells[column] for row in everything)]
    if len(used) < width:
        rows = [Row(row.line, [row.cells[column] for column in used]) for row in rows]
    return Grid([header.cells[column] for column in used] if header else None, rows)


def _check_comments(grid: Grid, rows: list[Row]) -> None:
    """'#1,0.6,0.8' among labelled rows may be a comment, or the row with the label '#1'."""
    tight = [row for row in rows if row.comment and not row.comment.endswith(" ") and len(row.cells) == grid.width]
    doubtful = [row for row in tight if any(map(is_number, row.cells[1:]))]
    if doubtful and not all(is_number(row.cells[0]) for row in grid.rows):
        raise InputError(
            f"line {doubtful[0].line} could be a comment or a name that starts with {doubtful[0].comment}",
            remedies=["put a space after the mark for a comment", "quote the name"],
        )


def _check_decimal_marks(grid: Grid) -> None:
    """Beside decimal points, the comma in 1,234 is a thousands mark, and the other way round."""

    def is_decimal_mark(mark: str) -> bool:
        cells = (cell for row in grid.rows if mark in "".join(row.cells) for cell in row.cells)
        return any(mark in cell and is_number(with_decimal_point(cell)) for cell in cells)

    for row in grid.rows if is_decimal_mark(",") and is_decimal_mark(".") else ():
        for column, cell in enumerate(row.cells):
            if re.fullmatch(rf"[-+]?{_THOUSANDS}", cell):
                problem = f"{cell!r} is ambiguous among decimal points and commas; use only one kind"
                raise grid.error(row, column, problem)
