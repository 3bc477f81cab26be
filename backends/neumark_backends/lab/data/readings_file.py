"""Readings from files or arrays: a plan, with a column of light for each output that has a detector."""

import os
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import FilePath, Grid, Mask, Matrix, Option, Real, Remedy, Row, check_choice, naming
from neumark_backends.chip.model.chip import Chip
from neumark_backends.choices import LIGHT_UNITS
from neumark_backends.lab.data.headings import PLAN_RULES, spellings
from neumark_backends.lab.data.light_columns import THOUSANDFOLD, check_balance, read_light
from neumark_backends.lab.data.plan_file import checked_inputs, drives_from, place_heaters, usual_headings
from neumark_backends.lab.data.readings import Readings
from neumark_backends.lab.data.sheet import Meanings, Sheet, check_meanings, column_option
from neumark_backends.lab.data.suspect_values import beyond_limit
from neumark_backends.progress import progress

_Source = FilePath | Mapping[str, Any]
ReadingsSource = _Source | Sequence[_Source]

# A drive that was read back may lie this share of its range beyond either end. More is a wrong unit or a wrong chip.
_READ_BACK_ALLOWANCE = 0.05
# A source seems to be at its limit if its highest drive comes this many times as often as any other.
_PILE_UP = 4
_DRIVES = {"drives": "", "currents": " current", "voltages": " voltage"}  # the keys of matrices, as headings


def read_readings(
    source: ReadingsSource,
    chip: Chip,
    unit: str | None = None,
    encoding: str | None = None,
    *,
    inputs: int | Sequence[int] | None = None,
    columns: Meanings = None,
) -> Readings:
    """From a file, a dictionary of arrays, or a list of those.

    `unit` is "linear" or "dbm", where the header does not say. `inputs` is the lit port of the files that have no
    column for it: one for all, or one for each.
    """
    if unit is not None:
        check_choice("unit", unit, LIGHT_UNITS)
    sheets = [_sheet(one, chip, encoding, columns) for one in _sources(source)]
    check_meanings(sheets, columns)
    runs: list[dict[str, Matrix]] = []
    quantities = set()
    for sheet, port in zip(sheets, _lit_ports(sheets, inputs, chip), strict=True):
        with naming(sheet.path):
            run, quantity = _run(sheet, chip, unit, port)
        runs.append(run | {"run": np.full(len(run["inputs"]), len(runs))})
        quantities.add(quantity)
    totals = np.array([np.median(np.nansum(run["light"], axis=1)) for run in runs])
    is_comparable = len(quantities) == 1 and totals.max() < THOUSANDFOLD * totals.min()
    if not is_comparable and quantities != {"counts"} and totals.min() > 0:
        notify(
            f"the light in {quoted(str(sheet.path) for sheet in sheets)} is not in one unit, so we scaled each file to "
            "its own typical total; the losses of inputs from different files cannot be compared"
        )
        for run, total in zip(runs, totals, strict=True):
            run["light"], run["dark"] = run["light"] / total, run["dark"] / total
    joined = {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}
    return Readings.of(chip, **joined, counts=quantities == {"counts"})


def _sources(source: Any) -> list[_Source]:
    def is_source(one: Any) -> bool:
        return isinstance(one, str | os.PathLike) or bool(_names_in(one))

    sources = list(source) if hasattr(source, "__iter__") and not is_source(source) else [source]
    if not sources or not all(map(is_source, sources)):
        raise InputError("give the readings as files, or as a dictionary of the arrays 'inputs', 'drives' and 'light'")
    paths = [os.path.realpath(one) for one in sources if isinstance(one, str | os.PathLike)]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"{twice[0]} is given twice, which would hide the noise of its readings; give it once")
    return sources


def _sheet(source: _Source, chip: Chip, encoding: str | None, meanings: Meanings) -> Sheet:
    if not isinstance(source, str | os.PathLike):
        return Sheet("the arrays", _grid_of_arrays(source, chip), PLAN_RULES, meanings)
    progress.step("reading %s", source)
    with naming(source):
        return Sheet.read(source, encoding, PLAN_RULES, meanings, chip.heater_index)


def _names_in(table: Any) -> list[str]:
    """Those in a dictionary, a pandas table, an HDF5 group or a structured array. A plain array has none."""
    keys = table.keys() if hasattr(table, "keys") else getattr(getattr(table, "dtype", None), "names", None) or ()
    return [key for key in keys if isinstance(key, str) and not key.startswith("__")]


def _grid_of_arrays(arrays: Any, chip: Chip) -> Grid:
    named = list(_array_columns(arrays, chip))
    lengths = {len(column): heading for heading, column in named if column.ndim}
    if len(lengths) != 1 or 0 in lengths:
        found = ", ".join(f"{heading!r} has {length}" for length, heading in lengths.items()) or "there is none"
        raise InputError(f"every array needs one row for each reading, but {found}")
    headings, columns = zip(*named, strict=True)
    cells = [column.tolist() for column in np.broadcast_arrays(*columns)]
    return Grid(list(headings), [Row(number, list(row)) for number, row in enumerate(zip(*cells, strict=True))])


def _array_columns(arrays: Any, chip: Chip) -> Iterator[tuple[str, Matrix]]:
    """A matrix has the drives of all heaters, or else the light at all detectors, unless it names its columns."""
    for key in _names_in(arrays):
        name = spellings(key)[0][0]
        unit, value = key[len(name) :], arrays[key]
        if _names_in(value):
            for heading, column in _array_columns(value, chip):
                yield heading + _DRIVES.get(name, "") + unit, column
            continue
        try:
            array = np.squeeze(np.ma.filled(np.ma.asarray(value).astype(str), "nan"))
        except ValueError:
            raise InputError(f"the rows of {key!r} differ in length; give NaN for a value that was not read") from None
        if array.ndim < 2 and name not in (*_DRIVES, "light"):
            yield "input" if key == "inputs" else key, array
            continue
        array = array if array.ndim > 1 else array.reshape(-1, 1)
        ports = range(chip.ports) if array.shape[1] == chip.ports else np.flatnonzero(chip.watched)
        headings = [f"out{port}" for port in ports]
        if name in _DRIVES:
            headings = [heater.name + _DRIVES[name] for heater in chip.heaters]
        if array.shape[1:] != (len(headings),):
            raise InputError(
                f"{key!r} has the shape {array.shape}; give one matrix 'drives' with a column for each of "
                f"{len(chip.heaters)} heaters, and one 'light' with a column for each detector, and a row a reading"
            )
        yield from zip((heading + unit for heading in headings), array.T, strict=True)


def _lit_ports(sheets: list[Sheet], inputs: int | Sequence[int] | None, chip: Chip) -> list[int | None]:
    """For each file, or None if it has its own column."""
    lacking = [sheet for sheet in sheets if not sheet.having("lit input")]
    ports = [] if inputs is None else np.ravel(inputs).tolist()
    if not set(ports) <= set(range(chip.ports)):
        raise InputError(f"{Option('inputs')} must name inputs of the chip, from 0 to {chip.ports - 1}")
    if ports and not lacking:
        notify(f"the readings name their own inputs, so {Option('inputs')} has no effect")
    elif len(ports) not in (0, 1, len(lacking)):
        raise InputError(
            f"{Option('inputs')} needs one port for all, or one for each of the {len(lacking)} files with no 'input'"
        )
    given = dict(zip(lacking, ports * len(lacking) if len(ports) == 1 else ports, strict=False))
    return [given.get(sheet) for sheet in sheets]


def _run(sheet: Sheet, chip: Chip, unit: str | None, port: int | None) -> tuple[dict[str, Matrix], str]:
    """One file's arrays for `Readings.of`, and the quantity of its light, which is empty if nothing tells it."""
    heaters = place_heaters(sheet, chip, needs_light=True)
    light, dark, quantity = read_light(sheet, chip, unit)
    inputs = _inputs(sheet, chip) if port is None else np.full(len(light), port)
    values = {column: sheet.values(column) for column in progress.each("reading the drives of heater", heaters)}
    drives = _within_limits(sheet, chip, drives_from(sheet, chip, values))
    monitor = _monitor(sheet)
    sheet.report(usual_headings(sheet, chip))

    is_limited = np.zeros(len(light), dtype=bool)
    for column in sheet.having("read-back"):
        is_limited |= beyond_limit(drives[:, column.number], sheet.numbers(column))
    sheet.report_skipped(is_limited, "a source was at its limit, so that its read-back fell short of the drive")
    is_incomplete = np.isnan(inputs + drives.sum(axis=1))
    sheet.report_skipped(is_incomplete, "the input or a drive was not read")
    kept = ~(is_limited | is_incomplete)
    if not kept.any():
        raise InputError("no row has its input and all of its drives", remedies=["fill them in"])
    _check_pile_ups(sheet, chip, drives[kept])
    inputs = inputs[kept].astype(np.intp)
    check_balance(sheet, chip, inputs, light[kept])
    others = {"drives": drives, "light": light, "dark": dark, "monitor": monitor, "time": _seconds(sheet)}
    return {"inputs": inputs} | {key: array[kept] for key, array in others.items()}, quantity


def _inputs(sheet: Sheet, chip: Chip) -> Real:
    """A file counts all its ports in one way. So inputs count from 1 if the outputs do, unless one of them is 0."""
    if (column := sheet.only("lit input")) is None:
        error = sheet.unplaced("it has no column 'input'", "input")
        raise InputError(error.cause, remedies=[Remedy("give the lit port with {}", Option("inputs")), *error.remedies])
    inputs = sheet.numbers(column)
    outputs_from_1 = any(str(light.number) not in light.name.split("_") for light in sheet.having("light"))
    if (outputs_from_1 or chip.ports in inputs) and 0 not in inputs and not column.is_mapped:
        inputs -= 1
        notify(
            f"{sheet.path}: its ports seem to count from 1, so we read input 1 as the chip's input 0",
            remedies=[Remedy("if the inputs count from 0, give {}", column_option(column.heading, "input"))],
        )
    return checked_inputs(sheet, chip, column, inputs)


def _within_limits(sheet: Sheet, chip: Chip, drives: Real) -> Real:
    limits = np.array([heater.max_drive for heater in chip.heaters])
    is_outside: Mask = (drives < -_READ_BACK_ALLOWANCE * limits) | (drives > (1 + _READ_BACK_ALLOWANCE) * limits)
    for row, heater in np.argwhere(is_outside)[:1]:
        raise InputError(
            f"line {sheet.lines[row]} gives heater {chip.heaters[heater].name!r} {drives[row, heater]:g}, outside its "
            f"limits of 0 to {limits[heater]:g} {chip.heaters[heater].unit}; check the unit and the chip file"
        )
    return drives.clip(0)


def _check_pile_ups(sheet: Sheet, chip: Chip, drives: Real) -> None:
    """Drives that were read back stop at the source's limit. They are true, but tables will ask for more."""
    tops = {}
    for heater, column in zip(chip.heaters, drives.T, strict=True):
        if (top := column.max()) < (1 - _READ_BACK_ALLOWANCE) * heater.max_drive:
            times = np.unique(column[column > 0], return_counts=True)[1]
            if len(times) > 1 and times[-1] > _PILE_UP * times[:-1].max():
                tops[heater.name] = f"{top:g} {heater.unit}"
    if tops:
        notify(
            f"{sheet.path}: the drives of heater {quoted(tops)} pile up at {next(iter(tops.values()))}, as if the "
            "source were at its limit; raise that limit, or lower 'max_drive' to it"
        )


def _monitor(sheet: Sheet) -> Real:
    """The first such column that holds numbers, and not the laser's make."""
    columns = [column for column in sheet.having("monitor") if not sheet.holds_words(column)][:1]
    for column in set(sheet.having("monitor")) - set(columns):
        column.role = "ignored"
    powers = sheet.values(columns[0]) if columns else np.zeros(len(sheet.lines))
    return np.where(powers > 0, powers, np.nan)


def _seconds(sheet: Sheet) -> Real:
    """From the earliest reading. Dates that are not written as 2026-03-01 10:00:00 are ambiguous, and give NaN."""
    for column in sheet.having("time"):
        try:
            seconds = sheet.numbers(column) * column.unit.factor
        except InputError:
            try:
                dates = [datetime.fromisoformat(text.removeprefix("the date ")) for text in sheet.texts(column)]
                seconds = np.array([(date - dates[0]).total_seconds() for date in dates])
            except (ValueError, TypeError):
                continue
        if np.isfinite(seconds).all() and np.ptp(seconds) > 0:
            return np.asarray(seconds - seconds.min())
    return np.full(len(sheet.lines), np.nan)
