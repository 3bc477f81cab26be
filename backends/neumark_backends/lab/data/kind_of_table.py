"""Which kind of table a file holds, by the rules that its reader would go by."""

import re

import numpy as np

from neumark.errors import InputError
from neumark.for_backends import FilePath, read_grid
from neumark_backends.lab.data.counts_file import is_header_of_counts
from neumark_backends.lab.data.headings import COUNTS_RULES, PLAN_RULES, SWEEPS_RULES, UNKNOWN, roles_of
from neumark_backends.lab.data.light_columns import place_without_a_chip
from neumark_backends.lab.data.sheet import Sheet

# A ket may be typed in small whole numbers under the same header as counts.
_FEWEST_COUNTS, _FEWEST_UNDER_ANY_NAME = 10, 100
_THOUSANDS = re.compile(r"[2-9]\d{0,2}[,\s]\d{3}")  # as in 3,173, which is no amplitude
# Nobody types so many states of so many amplitudes without normalising them.
_MANY_ROWS, _MANY_COLUMNS = 100, 4
_OF_STATES = re.compile(r"label|name|priors?|weight|group|(.*_)?(amp|amplitude|phase|arg|re|im|real|imag)(_.*|\d+)?")


def kind_of_table(path: FilePath, encoding: str | None) -> str | None:
    """One of "table", "optics", "sweeps", "plan", "readings" and "counts", or None for states and anything else."""
    named: list[str] = []

    def is_header(names: list[str]) -> bool:
        if sum(map(bool, names)) < 2 or (sum(map(bool, names)) == 2 and names[1].isdigit()):  # such as 'Input,0'
            return False
        named.extend(filter(None, [_kind_of_header(names)]))
        return bool(named) or is_header_of_counts(names)

    try:
        grid = read_grid(path, encoding, is_header)
    except InputError:  # a damaged table is still of its kind
        return next(iter(named), None)
    if named and named[0] != "plan":
        return named[0]
    if _are_counts(Sheet(path, grid, COUNTS_RULES)):
        return "counts"
    sheet = Sheet(path, grid, PLAN_RULES)
    place_without_a_chip(sheet)
    if named:
        return "readings" if sheet.having("light") else "plan"
    if any(map(_OF_STATES.fullmatch, grid.names)):
        return None
    quantities = [column.unit.quantity for column in sheet.columns if column.heading.endswith((")", "]"))]
    if quantities.count("current") == 1 == quantities.count("voltage"):
        return "sweeps"
    return "readings" if (sheet.having("light") and sheet.having("drive")) or _is_no_list_of_kets(sheet) else None


def _kind_of_header(names: list[str]) -> str | None:
    """A "plan" may yet prove to be readings or counts."""
    # States may have a column 'VV', which is no voltage in volts, and counts a column 'port', which is no input.
    swept = [role for role in roles_of([name for name in names if len(name) > 2], SWEEPS_RULES) if role != UNKNOWN]
    planned = roles_of([name for name in names if name != "port"], PLAN_RULES)
    has_drive = bool({"current", "voltage", "heater power", "unitless drive"} & set(swept))
    if "phase_rad" in names and {"heater", "channel"} & set(names):
        return "table"
    if {"part", "dial_deg"} <= set(names):
        return "optics"
    if "lit input" in planned and not (has_drive and "heater" in swept):
        return "plan"
    if has_drive and len(swept) > max(1, len(names) / 4):
        return "sweeps"
    if names[0] == "state" and "light" in planned and any(name.startswith("out") for name in names):
        return "readings"
    return "counts" if {"inconclusive", "lost", "counts", "clicks"} & set(names) else None


def _are_counts(sheet: Sheet) -> bool:
    if "inconclusive" in sheet.grid.names or sheet.having("counts"):
        return True
    first, strangers = sheet.columns[0], [column for column in sheet.strangers() if column.place]
    if strangers and first.name not in ("state", "detector"):
        return False
    columns = sheet.having("light") + strangers
    if len(columns) < 2:
        return False
    if any(_THOUSANDS.fullmatch(cell) for column in columns for cell in sheet.texts(column)):
        return True
    try:
        numbers = np.array([sheet.numbers(column) for column in columns])
    except InputError:
        return False
    numbers = numbers[~np.isnan(numbers)]
    fewest = _FEWEST_UNDER_ANY_NAME if strangers and first.name == "state" else _FEWEST_COUNTS
    return bool(numbers.max(initial=0) >= fewest and numbers.min() >= 0 and not (numbers % 1).any())


def _is_no_list_of_kets(sheet: Sheet) -> bool:
    if len(sheet.lines) < _MANY_ROWS or len(sheet.columns) < _MANY_COLUMNS:
        return False
    try:
        values = np.array([sheet.numbers(column) for column in sheet.having("drive", "light")])
    except InputError:
        return False
    return not np.allclose(np.nansum(values**2, axis=0), 1, atol=0.1)
