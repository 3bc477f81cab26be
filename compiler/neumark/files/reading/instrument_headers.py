"""What instruments and their programs put around a header: LabVIEW's blocks, and rows of units as Origin writes."""

import re

from neumark.files.reading.delimited import Row, with_decimal_point
from neumark.files.reading.numbers import is_number, looks_numeric

_LABVIEW_END = "***End_of_Header***"
_NO_UNIT = re.compile(r"|-+|a\.? ?u\.?|arb\.?(?: ?u(?:nits?)?\.?)?", re.IGNORECASE)
_UNIT = re.compile(
    r"[kmµμunp]?(?:[avws]|hz|ohms?|Ω)|dbm?|volts?|amp(?:ere)?s?|watts?|counts?(?:/s)?|cps|1/s|rad|deg(?:rees)?|°c?|%|nm",
    re.IGNORECASE,
)
_NUMBER_START = re.compile(r"[-+−(.]*\d(?!/s)")
_SYMBOLS = {"volt": "V", "amp": "A", "ampere": "A", "watt": "W"}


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
    return any(_NUMBER_START.match(cell) or looks_numeric(cell) for cell in row.cells if cell)


def _holds_units_of(row: Row, header: Row) -> bool:
    """It has nothing but units, or at least two that we know and fewer other words."""
    if any(_NUMBER_START.match(cell) for cell in row.cells):
        return False
    cells = [cell for cell in map(_bare, row.cells) if not _NO_UNIT.fullmatch(cell)]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    if units < len(cells) and (units <= len(cells) / 2 or _has_numbers(row)):
        return False
    is_named = all(column < len(header.cells) and header.cells[column] for column, c in enumerate(row.cells) if c)
    has_names = sum(map(bool, header.cells)) > 1 and not any(is_number(with_decimal_point(c)) for c in header.cells)
    return is_named and has_names and bool(row.comment) >= bool(header.comment)


def _bare(unit: str) -> str:
    return unit.strip("()[] ")


def _with_units(header: Row, units: list[str]) -> Row:
    names = list(header.cells)
    for column, unit in enumerate(map(_bare, units[: len(names)])):
        symbol = _SYMBOLS.get(unit.lower().removesuffix("s"), unit)
        is_stated = re.search(rf"[\W_]{re.escape(symbol)}\W*$", names[column], re.IGNORECASE)
        # Brackets hold a unit already, except in a name such as arg(H).
        has_brackets = re.search(r"[(\[]", names[column]) and not re.match(r"deg|rad|°$", symbol, re.IGNORECASE)
        if _UNIT.fullmatch(symbol) and not (is_stated or has_brackets):
            names[column] += f" ({symbol})"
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
