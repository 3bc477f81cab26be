"""Which row of a table is its header, among titles, rows of units as Origin writes them, and LabVIEW's blocks."""

import re
from collections.abc import Callable
from itertools import zip_longest

from neumark.errors import InputError, notify
from neumark.files.reading.numbers import is_number, looks_numeric
from neumark.files.reading.rows import Row, with_decimal_point
from neumark.files.reading.units import is_unit, plain_name

_NUMBER_START = re.compile(r"""[-+−(\[{.~≈±$='"]*\d""")
_MOST_TITLES = 100
_LABVIEW_END = "***End_of_Header***"
_NO_UNIT = re.compile(r"|-+|a\.? ?u\.?|arb\.?(?: ?u(?:nits?)?\.?)?", re.IGNORECASE)
_SIGNED_DIGIT = re.compile(r"[-+−(.]*\d(?!/s)")


def split_header(rows: list[Row], is_header: Callable[[list[str]], bool]) -> tuple[Row | None, list[Row], bool]:
    """The header, the rows under it, and whether only its place tells that it is the header."""

    def is_known(row: Row) -> bool:
        return is_header([plain_name(cell) for cell in row.cells])

    top = rows[:_MOST_TITLES]
    for index, row in enumerate(top):
        if row.comment or sum(map(bool, row.cells)) < 2 or not is_known(row):
            continue
        if any(filled(below.cells) > filled(row.cells) and is_known(below) for below in top[index + 1 :]):
            continue  # a title such as 'Input,0'
        if any(_is_data(above) and len(above.cells) == len(row.cells) and all(above.cells) for above in top[:index]):
            break  # the table began further up
        return row, [below for below in rows[index + 1 :] if below.cells != row.cells], False
    start = next((index for index, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise InputError("found no rows of numbers")
    titles = [row for row in rows[:start] if not row.comment]
    width = filled(rows[start].cells)
    for row in reversed(rows[:start]):
        # NumPy's savetxt writes its header as a comment.
        if filled(row.cells) == width > 1 and (is_known(row) if row.comment else row is titles[-1]):
            if not row.comment and any(map(_is_no_name, row.cells)):  # a misprinted first row
                return None, rows[rows.index(row) :], False
            return row, rows[rows.index(row) + 1 :], not row.comment
    words = [cell for title in titles[-1:] if not holds_numbers(title) for cell in title.cells if cell]
    if width > 1 and len(words) > 1 and not any(" " in word for word in words):
        notify(f"took line {titles[-1].line} for a title, since it does not have the {width} entries of a header")
    return None, [row for row in rows[:start] if row.comment] + rows[start:], False


def _is_data(row: Row) -> bool:
    """At least half of its cells look like numbers, apart from a label."""
    numeric = [looks_numeric(with_decimal_point(cell)) for cell in row.cells[:50] if cell]
    return not row.comment and any(numeric) and 2 * sum(numeric) >= len(numeric) - 1


def _is_no_name(cell: str) -> bool:
    """Basis states may be called 0H, 45° or 1550 nm, but not 1@0 or 1x."""
    is_basis_state = re.fullmatch(r"[-+−]?(?:\d+[ _]?(?:[HVDARLhv°>⟩]|deg|[np][ms]|st|nd|rd|th))+", cell)
    return looks_numeric(cell) or bool(_NUMBER_START.match(cell) and not is_basis_state)


def filled(cells: list[str]) -> int:
    """Their number, without the empty ones at the end."""
    return next((len(cells) - index for index, cell in enumerate(reversed(cells)) if cell), 0)


def holds_numbers(row: Row) -> bool:
    """One is enough. The user marked a comment as such, so it counts only if half its words are numbers."""
    words = re.findall(r"[^\s,;]+", " ".join(row.cells[:50]))
    numbers = sum(bool(_NUMBER_START.match(word)) for word in words)
    return numbers >= max(2, len(words) / 2) if row.comment else numbers > 0


def with_one_header_row(rows: list[Row]) -> list[Row]:
    """The rows, with each unit in its column's name as in 'Current (mA)', and without the instrument's remarks."""
    if rows and rows[0].cells[0].startswith("LabVIEW Measurement"):
        return _without_labview_blocks(rows)
    kept: list[Row] = []
    is_under_units = False
    for row in rows:
        if kept and not is_under_units and _holds_units_of(row, kept[-1]):
            kept[-1] = _with_units(kept[-1], row.cells)
            is_under_units = True
        elif not is_under_units or _has_numbers(row):  # Origin's comments stand between the units and the numbers
            kept.append(row)
            is_under_units = False
    return kept


def _has_numbers(row: Row) -> bool:
    """Or what may be meant as numbers, which must never be passed over."""
    return any(_SIGNED_DIGIT.match(cell) or looks_numeric(cell) for cell in row.cells if cell)


def _holds_units_of(row: Row, header: Row) -> bool:
    """It has nothing but units, or at least two that we know and fewer other words."""
    if any(_SIGNED_DIGIT.match(cell) for cell in row.cells):
        return False
    cells = [cell for cell in map(_bare, row.cells) if not _NO_UNIT.fullmatch(cell)]
    units = sum(map(is_unit, cells))
    if units < len(cells) and (units <= len(cells) / 2 or _has_numbers(row)):
        return False
    is_named = all(name for name, cell in zip_longest(header.cells, row.cells, fillvalue="") if is_unit(_bare(cell)))
    numbers = [cell for cell in header.cells if not cell.isalpha() and is_number(with_decimal_point(cell))]  # I is none
    has_names = sum(map(bool, header.cells)) > 1 and not numbers
    return is_named and has_names and bool(row.comment) >= bool(header.comment)


def _bare(unit: str) -> str:
    return unit.strip("()[]{}<> ")


def _with_units(header: Row, units: list[str]) -> Row:
    names = list(header.cells)
    for column, unit in enumerate(map(_bare, units[: len(names)])):
        is_stated = re.search(rf"[\W_]{re.escape(unit)}\W*$", names[column], re.IGNORECASE)
        # Brackets hold a unit already, except in a name such as arg(H).
        has_brackets = re.search(r"[(\[]", names[column]) and not re.match(r"deg|rad|°$", unit, re.IGNORECASE)
        if is_unit(unit) and not (is_stated or has_brackets):
            names[column] += f" ({unit})"
    return Row(header.line, names, header.comment)


def _without_labview_blocks(rows: list[Row]) -> list[Row]:
    """A block opens the file, and another may open each segment. The columns 'X_Value' only count the time."""
    kept: list[Row] = []
    units: list[str] = []
    clocks: list[int] = []
    is_in_block = True
    for row in rows:
        if is_in_block or row.cells[0] in ("Channels", "Notes", "Test_Name"):
            is_in_block = row.cells[0] != _LABVIEW_END
            units = ["", *row.cells[1:]] if row.cells[0] == "Y_Unit_Label" else units
            continue
        if row.cells[0] == "X_Value":
            clocks = [column for column, name in enumerate(row.cells) if name == "X_Value"]
            row = _with_units(row, units)
        kept.append(Row(row.line, [cell for column, cell in enumerate(row.cells) if column not in clocks], row.comment))
    return [row for row in kept if any(row.cells)]
