"""Plans, and the same columns in readings: a row a reading, with the lit `input` and a column for each heater."""

import re
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import NO_UNIT, FilePath, Index, Real, Unit, naming
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import Heater
from neumark_backends.lab.data.headings import OF_DRIVE, PLAN_RULES, READ_BACK, UNKNOWN, plain_words
from neumark_backends.lab.data.sheet import Column, Meanings, Sheet, check_meanings, mapping_remedy, numbered_families
from neumark_backends.lab.instruments.limits import checked_drives
from neumark_backends.progress import progress

_QUANTITIES = {"i": "current", "v": "voltage", "u": "voltage", "p": "power"}
_QUANTITIES |= {quantity: quantity for quantity in _QUANTITIES.values()}
_QUALIFIER = "|".join([OF_DRIVE, *_QUANTITIES, r"(ch|channel)_\d+"])
_CHANNEL = f"(.*_)?(ch|chan|channel|dac|ao|smu|ps|shifter)(_.*)?|((h|{_QUALIFIER})_?)*"  # the words around its number
_USUAL_UNITS = {"current": "mA", "voltage": "V", "power": "mW"}
# Drives are a thousandfold off if that factor would take most of them into this share of the heater's range.
_PLAUSIBLE_SHARES, _MOST_DRIVES, _FEWEST_LEVELS = (0.1, 1.05), 0.9, 5


@dataclass(frozen=True, eq=False)
class Plan:
    """Reading k lights the input `ports[k]` and sets `drives[k]`: mA or V for each heater, in the chip's order."""

    ports: Index
    drives: Real

    def by_channel(self, reading: int, chip: Chip) -> dict[int, float]:
        return dict(zip((heater.channel for heater in chip.heaters), self.drives[reading].tolist(), strict=True))


def read_plan(path: FilePath, chip: Chip, encoding: str | None = None, columns: Meanings = None) -> Plan:
    """A plan whose every row is whole, and within the chip's limits. A column that we cannot place may be a heater."""
    with naming(path):
        progress.step("reading %s", path)
        sheet = Sheet.read(path, encoding, PLAN_RULES, columns, chip.heater_index)
        check_meanings([sheet], columns)
        heaters, grid = place_heaters(sheet, chip, needs_light=False), sheet.grid
        if (lit := sheet.only("lit input")) is None:
            raise sheet.unplaced("it has no column 'input', for the lit port", "input")
        if strangers := sheet.strangers():
            raise sheet.unplaced(f"the column {strangers[0]} is no heater of this chip", "ignore")
        values = {column: sheet.numbers(column) * column.unit.factor for column in [lit, *heaters]}
        for column, numbers in values.items():
            for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
                raise grid.error(grid.rows[index], column.place, "the cell is empty or holds no setting; fill it in")
        ports = checked_inputs(sheet, chip, lit, values.pop(lit)).astype(np.intp)
        plan = Plan(ports, drives_from(sheet, chip, values))
        for reading, row in enumerate(progress.each("checking the plan: row", grid.rows)):
            with naming(f"line {row.line}"):
                checked_drives(chip, plan.by_channel(reading, chip))
        sheet.report(usual_headings(sheet, chip))
        return plan


def checked_inputs(sheet: Sheet, chip: Chip, column: Column, inputs: Real) -> Real:
    for row in np.flatnonzero(~np.isnan(inputs) & ~np.isin(inputs, range(chip.ports)))[:1]:
        raise sheet.grid.error(sheet.grid.rows[row], column.place, f"the chip's inputs run from 0 to {chip.ports - 1}")
    return inputs


def usual_headings(sheet: Sheet, chip: Chip) -> set[str]:
    """Those that we write ourselves, with any unit of light."""
    ours = [column for column in sheet.having("light") if column.name == f"out_{column.number}"]
    return {"input", "time_s", *chip.heater_index, *(column.heading for column in ours + sheet.having("dark level"))}


def place_heaters(sheet: Sheet, chip: Chip, *, needs_light: bool) -> list[Column]:
    """The column of each heater's drive, found by name or else by channel. Any others of a heater are read-backs."""
    loosely: dict[str, list[int]] = {}
    for number, heater in enumerate(chip.heaters):
        loosely.setdefault(plain_words(heater.name).replace("_", ""), []).append(number)
    numbers = {name: found[0] for name, found in loosely.items() if name and len(found) == 1}
    for column in sheet.columns:
        if column.meaning in chip.heater_index:
            unit = next(unit for name, unit in column.spellings if name == plain_words(column.meaning))
            _place(column, chip.heater_index[column.meaning], unit)
        elif column.role not in ("ignored", "lit input"):
            _place_by_name(column, numbers)
    _place_by_channel(sheet, chip, needs_light)
    if missing := _missing(sheet, chip):
        raise sheet.unplaced(f"heater {quoted(heater.name for heater in missing)} has no column", missing[0].name)
    placed = sorted(sheet.having("drive"), key=lambda column: column.number or 0)
    for number, columns in groupby(placed, lambda column: column.number or 0):
        _choose_drive(list(columns), chip.heaters[number])
    return sheet.having("drive")


def _place(column: Column, heater: int, unit: Unit, words: str = "") -> None:
    """Without a unit, words such as 'voltage' beside the heater's name tell the quantity."""
    named = next((_QUANTITIES[word] for word in words.split("_") if word in _QUANTITIES), "")
    unit = Unit(named) if unit == NO_UNIT else unit
    if unit.quantity in ("", *_USUAL_UNITS) and not unit.is_logarithmic:
        column.role, column.number, column.unit, column.name = "drive", heater, unit, words


def _place_by_name(column: Column, numbers: dict[str, int]) -> None:
    """As in 'a1 theta', 'A1_theta (µA)', 'I_A1_theta' or 'A1_theta set voltage'."""
    for name, unit in column.spellings:
        before = re.match(f"(({_QUALIFIER})_)*", name)
        after = re.search(f"(_({_QUALIFIER}))*$", name)
        start, end = before.end() if before else 0, after.start() if after else len(name)
        for first, last in ((0, len(name)), (0, end), (start, len(name)), (start, end)):
            if (heater := numbers.get(name[first:last].replace("_", ""))) is not None:
                _place(column, heater, unit, name[:first] + name[last:])
                return


def _place_by_channel(sheet: Sheet, chip: Chip, needs_light: bool) -> None:
    """Columns such as ch0, ch1, … that cover the heaters which have none yet. They may count from 1."""
    needed = {heater.channel for heater in _missing(sheet, chip)}
    heaters = {heater.channel: number for number, heater in enumerate(chip.heaters)}
    for (words, _), family in numbered_families(sheet.having(UNKNOWN)).items():
        may_be_light = needs_light and not (sheet.having("light") or _missing(sheet, chip))
        first = next((first for first in (0, 1) if needed <= {number - first for number in family}), None)
        if needed and first is not None and not may_be_light and re.fullmatch(_CHANNEL, words):
            for number, column in family.items():
                if number - first in heaters:
                    _place(column, heaters[number - first], column.unit, words)


def _missing(sheet: Sheet, chip: Chip) -> list[Heater]:
    placed = {column.number for column in sheet.having("drive")}
    return [h for number, h in enumerate(chip.heaters) if number not in placed and h.stuck_phase_rad is None]


def _choose_drive(columns: list[Column], heater: Heater) -> None:
    """Tables will set the heater's own quantity, so we take that, as it was set."""

    def rank(column: Column) -> tuple[bool, bool, bool]:
        quantity = column.unit.quantity or heater.drive
        return quantity != heater.drive, quantity == "power", bool(re.search(READ_BACK, column.name))

    drive, *others = sorted(columns, key=rank)
    if others and rank(drive) == rank(others[0]):
        raise InputError(f"heater {heater.name!r} has two columns, {drive} and {others[0]}", remedies=["keep one"])
    drive.subject = f"heater {heater.name!r}"
    for column in others:
        column.role = "read-back"


def drives_from(sheet: Sheet, chip: Chip, values: dict[Column, Real]) -> Real:
    """A row a reading and a column a heater, in its own unit, from its current, voltage or power."""
    drives = np.zeros((len(sheet.lines), len(chip.heaters)), order="F")  # it is filled by columns
    converted = []
    for column, given in values.items():
        number = column.number or 0
        heater = chip.heaters[number]
        drives[:, number] = _own_drive(heater, column.unit.quantity or heater.drive, given)
        if column.unit.quantity not in ("", heater.drive):
            converted.append(heater.name)
        if not (column.is_mapped and column.unit != NO_UNIT):
            _check_scale(column, heater, given)
    if converted:
        notify(
            f"{sheet.path}: heater {quoted(converted, 3)} is given in another quantity than its 'drive', so we "
            "converted it with the chip file's resistance. Every drive is as wrong as that is: measure it with "
            "`neumark calibrate`, or change 'drive' and 'max_drive' to what your source sets"
        )
    return drives


def _own_drive(heater: Heater, quantity: str, values: Real) -> Real:
    if quantity == "power":
        return np.asarray(np.sign(values) * heater.drives_for(np.abs(values)))
    if quantity == heater.drive:
        return values
    return heater.resistor.voltage(values) if quantity == "current" else heater.resistor.current(values)


def _check_scale(column: Column, heater: Heater, values: Real) -> None:
    """Amperes that pass for mA would make a healthy heater look dead."""
    levels, quantity = np.unique(values[np.isfinite(values)]), column.unit.quantity or heater.drive
    if len(levels) < _FEWEST_LEVELS or levels[0] < -_PLAUSIBLE_SHARES[0] * levels[-1]:  # the noise of a read-back
        return
    usual, most = levels[int(_MOST_DRIVES * (len(levels) - 1))], heater.current(heater.max_drive)
    volts = float(heater.resistor.voltage(most))
    limit = {"current": most, "voltage": volts, "power": most * volts}[quantity]
    for factor, fault in ((1e3, "small"), (1e-3, "large")):
        if _PLAUSIBLE_SHARES[0] < factor * usual / limit < _PLAUSIBLE_SHARES[1]:
            unit = _USUAL_UNITS[quantity]
            raise InputError(
                f"the drives in column {column} seem a thousand times too {fault}: they reach {usual:.3g} {unit}, and "
                f"the heater's limit is {limit:.3g} {unit}; check their unit",
                remedies=[mapping_remedy(column.heading, f"{heater.name} (UNIT)")],
            )
