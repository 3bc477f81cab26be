"""Sweeps as labs keep them: in one file or many, a row a measured point."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import UNITS, FilePath, Mask, Option, Real, Remedy, naming
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.lab.data.headings import READ_BACK, SWEEPS_RULES, UNKNOWN
from neumark_backends.lab.data.sheet import Column, Meanings, Sheet, check_meanings, mapping_remedy
from neumark_backends.lab.data.suspect_values import beyond_limit
from neumark_backends.progress import progress

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".lvm", ".xlsx")
# A file without a heater column is named after its heater, and perhaps after what it holds: A1_theta_cross.csv.
_FILE_NAME = re.compile(r"(?P<heater>.+?)(?:[-_ .](?:(?P<port>cross|bar)|iv|fringe|sweep))*", re.IGNORECASE)
_CHANNEL = re.compile(r"(?:ch|chan|channel)?[-_ ]?(\d+)(?:[.,]0*)?", re.IGNORECASE)
_SIGNS = {"cross": 1.0, "bar": -1.0}
_SAME_VALUE = 0.02  # of the largest value: it allows for rounding, and for set against measured values
_DRIVES = ("current", "voltage", "heater power")
# The roles of the columns that a `Sweep` has, in its order.
ELECTRICAL = (*_DRIVES, "watched current", "watched voltage", "resistance")


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points of one driven heater, in mA, V, mW and Ω, with NaN for what was not measured.

    `sign` is +1 where the light was taken at the cross port and −1 at the bar port. If another heater's MZI was
    `watched`, that heater may have been held at a bias.
    """

    heater: str
    channel: int | None
    watched: str
    current: Real
    voltage: Real
    power: Real
    watched_current: Real
    watched_voltage: Real
    resistance: Real
    light: Real
    sign: Real

    def current_and_voltage(self, known: Resistor | None) -> tuple[Real, Real]:
        """The heater's power gives either from the other, or alone gives the current through a `known` resistor."""
        current, voltage, power = self.current, self.voltage, self.power
        by_resistor = known.current_for_power(power) if known else np.nan
        its_current = np.where(np.isnan(voltage), by_resistor, power / np.where(voltage == 0, np.nan, voltage))
        its_voltage = power / np.where(current == 0, np.nan, current)
        return np.where(np.isnan(current), its_current, current), np.where(np.isnan(voltage), its_voltage, voltage)


def sweep_files(paths: Sequence[FilePath]) -> list[FilePath]:
    """A folder stands for the tables in it."""
    files: list[FilePath] = []
    for path in paths:
        if not Path(path).is_dir():
            files.append(path)
            continue
        with naming(path):
            tables = [f for f in Path(path).iterdir() if f.suffix.lower() in _SUFFIXES and f.name[0] not in ".~"]
            if not tables:
                raise InputError(f"the folder holds no file that ends in {' or '.join(_SUFFIXES)}")
        files += sorted(tables)
    if not files:
        raise InputError("give at least one file of sweeps")
    return list({Path(file).absolute(): file for file in files}.values())


def read_sweeps(
    paths: Sequence[FilePath], encoding: str | None, port: str | None, meanings: Meanings, chip: Chip | None = None
) -> list[Sweep]:
    """`port` is for light whose file names none. The `chip` names the heaters that are given by their channels."""
    sheets = []
    for path in progress.each("reading file", sweep_files(paths)):
        with naming(path):
            sheets.append(Sheet.read(path, encoding, SWEEPS_RULES, meanings))
    check_meanings(sheets, meanings)
    points: dict[tuple[str, str], list[list[float]]] = {}
    channels: dict[str, int] = {}
    ignored: list[str] = []
    for sheet in sheets:
        with naming(sheet.path):
            for pair, point in _points(sheet, port, chip, channels, is_alone=len(sheets) == 1):
                points.setdefault(pair, []).append(point)
        if names := [c.heading for c in sheet.having(UNKNOWN, "condition", "monitor") if c.heading not in ignored]:
            hint = "; a watched heater's bias belongs in 'watched_current_ma'" * any(a != b for a, b in points)
            remedy = mapping_remedy(names[0], "MEANING")
            notify(f"{sheet.path}: ignored column {quoted(names)}{hint}", remedies=[remedy])
            ignored += names
    tables = {pair: _within_the_source(pair[0], np.array(rows).T) for pair, rows in points.items()}
    return [Sweep(name, channels.get(name), watched, *table) for (name, watched), table in tables.items()]


def sweep_values(sheet: Sheet) -> tuple[Real, dict[str, Real]]:
    """A row for each `ELECTRICAL` quantity, and the light by its port, or under "" if the header names none."""
    for column in sheet.having("unitless drive"):
        role, name = ("current", "current_ma") if "current" in column.name else ("voltage", "voltage_v")
        if "watched" in column.name or not sheet.having(role):
            remedy = mapping_remedy(column.heading, "watched_" * ("watched" in column.name) + name)
            raise InputError(f"column {column} has no unit that we know", remedies=[remedy])
        column.role = UNKNOWN
    if not sheet.having(*_DRIVES):  # where the names do not tell, the units do
        for column in sheet.having(UNKNOWN):
            column.role = column.unit.quantity if column.unit.quantity in ("current", "voltage", "power") else UNKNOWN
    if not sheet.having(*_DRIVES) and sheet.having("light", *_SIGNS):
        for column in sheet.having("power"):
            column.role = "heater power" if column.unit.is_multiple_of(UNITS["mw"]) else column.role
    electrical = np.array([_quantity(sheet, role) for role in ELECTRICAL])
    lights = _light_columns(sheet, electrical[0] * electrical[1])
    for column in sheet.having("light", "power", *_SIGNS):
        column.role = column.role if column in lights.values() else UNKNOWN
    sheet.find_losses(lights.values())
    return electrical, {port: sheet.values(column, may_be_blank=True) for port, column in lights.items()}


def _quantity(sheet: Sheet, role: str) -> Real:
    """As it was set, or else as it was read back. That also counts where the source fell short."""
    read_backs = [column for column in sheet.having(role) if re.search(READ_BACK, column.name)]
    read_backs = read_backs if len(read_backs) < len(sheet.having(role)) else []
    for column in read_backs:
        column.role = "read-back"
    if (chosen := sheet.only(role)) is None:
        return np.full(len(sheet.lines), np.nan)
    values = sheet.values(chosen, may_be_blank=True)
    for column in read_backs:
        given = sheet.values(column, may_be_blank=True)
        if (is_short := np.abs(values) - np.abs(given) > _SAME_VALUE * np.abs(np.nan_to_num(values)).max()).any():
            lines = quoted(sheet.lines[is_short].tolist())
            notify(f"{sheet.path}: the source was at its limit in line {lines}, so we took column {column} there")
            values = np.where(is_short, given, values)
    return values


def _light_columns(sheet: Sheet, electrical_power: Real) -> dict[str, Column]:
    """A column a port, or else the one that is named for light, or else a 'power' that is not the heater's own."""
    by_port = {port: column for port in _SIGNS if (column := sheet.only(port))}
    if by_port:
        return {port: column for port, column in by_port.items() if column.is_mapped} or by_port
    for column in () if sheet.having("light") else sheet.having("power"):
        differences = np.abs(sheet.numbers(column) * column.unit.factor - electrical_power)
        both = ~np.isnan(differences)
        if not (both.any() and differences[both].max() < _SAME_VALUE * electrical_power[both].max()):
            column.role = "light"
    light = sheet.only("light", Remedy("name the right one with {} or {}", Option("cross"), Option("bar")))
    return {"": light} if light else {}


def _complete_rows(sheet: Sheet, electrical: Real, lights: dict[str, Real], *, is_alone: bool) -> Mask:
    has_drive = ~np.isnan(electrical[: len(_DRIVES)])
    if not has_drive.any():
        cause = "found no current or voltage, as in heater,channel,current_ma,voltage_v,optical_power_mw,port"
        raise sheet.unplaced(cause, "current_ma")
    if not lights and (is_alone or has_drive.any(axis=1).sum() == 1):
        raise sheet.unplaced("found no column of light (a power that equals V·I is the electrical one)", "light")
    is_incomplete = has_drive.sum(axis=0) + ~np.isnan(list(lights.values())).all(axis=0) < 2
    if is_incomplete.all():
        raise InputError("no row has two of current, voltage and light", remedies=["complete them"])
    sheet.report_unread()
    sheet.report_skipped(is_incomplete, "a value is missing: a point needs two of current, voltage and light")
    return np.asarray(~is_incomplete)


def _points(
    sheet: Sheet, port: str | None, chip: Chip | None, channels: dict[str, int], *, is_alone: bool
) -> Iterator[tuple[tuple[str, str], list[float]]]:
    """Each point, with its driven and its watched heater. The channels go into `channels`."""
    electrical, lights = sweep_values(sheet)
    is_complete = _complete_rows(sheet, electrical, lights, is_alone=is_alone)
    named = _FILE_NAME.fullmatch(Path(sheet.path).stem)
    heater, own_port = named.group("heater", "port") if named else (Path(sheet.path).stem, None)
    heaters, watched, ports = _driven_heaters(sheet, heater, chip), _texts(sheet, "watched"), _texts(sheet, "port")
    for row in np.flatnonzero(is_complete):
        (driven, channel), line = heaters[row], sheet.lines[row]
        if not driven:
            raise InputError(f"line {line} names no heater", remedies=["repeat the name on every row"])
        if channel is not None and channels.setdefault(driven, channel) != channel:
            raise InputError(f"line {line}: {driven!r} is on channel {channel}, but earlier on {channels[driven]}")
        seen = {key: light[row] for key, light in lights.items() if not np.isnan(light[row])}
        optical = [(light, _sign(line, key, ports[row], own_port or port)) for key, light in seen.items()]
        for light in optical or [(np.nan, np.nan)]:
            yield (driven, _name_on(chip, watched[row]) or driven), [*electrical[:, row], *light]


def _texts(sheet: Sheet, role: str) -> list[str]:
    if (column := sheet.only(role)) is None:
        return [""] * len(sheet.lines)
    grid = sheet.grid
    return ["" if grid.is_blank(row, column.place) else grid.text(row, column.place) for row in grid.rows]


def _name_on(chip: Chip | None, name: str) -> str:
    """The name in the chip file, for a heater that is given by its channel, as in 'ch3'."""
    if chip is None or name in chip.heater_index or name[:1].isdigit() or not (match := _CHANNEL.fullmatch(name)):
        return name
    return next((heater.name for heater in chip.heaters if heater.channel == int(match[1])), name)


def _driven_heaters(sheet: Sheet, file_heater: str, chip: Chip | None) -> list[tuple[str, int | None]]:
    """The name and the channel in each row. Without a name, it goes by the file's name or by its channel."""
    channels: list[int | None] = []
    for line, text in zip(sheet.lines, _texts(sheet, "channel"), strict=True):
        if not (match := _CHANNEL.fullmatch(text)) and text:
            raise InputError(f"line {line}: the channel must be a whole number, not {text!r}")
        channels.append(int(match[1]) if match else None)
    is_of_one_heater = len({*channels} - {None}) < 2 and (chip is None or file_heater in chip.heater_index)
    names = [file_heater if is_of_one_heater or channel is None else f"ch{channel}" for channel in channels]
    if column := sheet.only("heater"):
        names = sheet.texts(column)
    return [(_name_on(chip, name), channel) for name, channel in zip(names, channels, strict=True)]


def _sign(line: int, port_of_column: str, written: str, port_of_file: str | None) -> float:
    if port_of_column and written.lower() in _SIGNS.keys() - {port_of_column}:
        raise InputError(
            f"line {line}: its light is in the column of the {port_of_column} port, but its 'port' says otherwise; "
            "remove the column 'port', or call the light's column 'light'"
        )
    if not (port := port_of_column or written or port_of_file):
        remedy = Remedy("say 'cross' or 'bar' with {} or in a column 'port', since they differ by π", Option("port"))
        raise InputError(f"line {line}: the port is not given", remedies=[remedy])
    if port.lower() not in _SIGNS:
        raise InputError(f"line {line}: the port must be 'cross' or 'bar', not {port!r}; they differ by π")
    return _SIGNS[port.lower()]


def _within_the_source(heater: str, table: Real) -> Real:
    """Without the points at which the source could not give the current or the voltage that the file says."""
    current, voltage = table[:2]
    for drive, response, unit in ((current, voltage, "V"), (voltage, current, "mA")):
        if (is_limited := beyond_limit(drive, response)).any():
            notify(
                f"the source of heater {heater!r} was at its limit (compliance) of {np.nanmax(np.abs(response)):.3g} "
                f"{unit}, so we left out {is_limited.sum()} points; raise that limit to use the heater's whole range"
            )
            return np.asarray(table[:, ~is_limited])
    return table
