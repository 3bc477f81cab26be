"""The sweeps file: a row a measured point, in any of the usual units."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neumark.errors import InputError, notify
from neumark.for_backends import REMARKS, FilePath, Grid, Real, Row, naming, plain_name, read_grid

_TEXTS = {
    "heater": ("heater", "heater_name", "name", "source", "driven"),
    "channel": ("channel", "ch", "chan"),
    "port": ("port", "output", "output_port"),
    "watched": ("watched", "watched_heater", "target", "observed", "monitored"),
}
# Factors to mA, V and mW.
_CURRENT = {"a": 1e3, "ma": 1.0, "ua": 1e-3}
_VOLTAGE = {"v": 1.0, "mv": 1e-3}
_QUANTITIES = {
    "current": ("current|i", _CURRENT),
    "voltage": ("voltage|v|u", _VOLTAGE),
    "optical_power": (
        "optical_?power|optical|power|p_?opt|p",
        {"w": 1e3, "mw": 1.0, "uw": 1e-3, "nw": 1e-6, "dbm": 1.0},
    ),
    "watched_current": ("watched_?current|bias(?:_?current)?", _CURRENT),
    "watched_voltage": ("watched_?voltage|bias(?:_?voltage)?", _VOLTAGE),
}
_SIGNS = {"cross": 1.0, "bar": -1.0}


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points of one driven heater, with NaN for what was not measured. Units are mA, V and mW.

    `sign` is +1 where the light was taken at the cross port and −1 at the bar port. If another heater's MZI was
    `watched`, that heater may have been held at a bias.
    """

    heater: str
    channel: int | None
    watched: str
    current: Real
    voltage: Real
    optical_power: Real
    watched_current: Real
    watched_voltage: Real
    sign: Real


def read_sweeps(path: FilePath, encoding: str | None = None) -> list[Sweep]:
    with naming(path):
        grid = _with_units_in_header(read_grid(path, encoding, _is_header))
        texts = {key: _column(grid, key, names.__contains__) for key, names in _TEXTS.items()}
        readers = {key: _quantity(grid, key, *spelling) for key, spelling in _QUANTITIES.items()}
        for key in ("heater", "port", "optical_power"):
            if texts.get(key, readers.get(key)) is None:
                raise InputError(
                    f"found no column {key!r}; the header is heater,channel,current_ma,voltage_v,optical_power_mw,port"
                )

        used = {*texts.values(), *(reader[0] for reader in readers.values() if reader)}
        if others := [
            grid.column_name(k) for k, name in enumerate(grid.names) if k not in used and name not in REMARKS
        ]:
            notify(f"{path}: ignored {', '.join(others)}; a watched heater's bias belongs in 'watched_current_ma'")

        def text(row: Row, key: str) -> str:
            column = texts[key]
            return "" if column is None or (key != "heater" and grid.is_blank(row, column)) else grid.text(row, column)

        points: dict[tuple[str, str], list[list[float]]] = {}
        channels: dict[str, int] = {}
        for row in grid.rows:
            heater, port = text(row, "heater"), text(row, "port").lower()
            current, voltage, light, *bias = (reader[1](row) if reader else np.nan for reader in readers.values())
            if not heater:
                raise InputError(f"line {row.line} names no heater; repeat the name on every row")
            if np.isnan([current, voltage, light]).sum() > 1:
                raise InputError(
                    f"line {row.line} needs two of current, voltage and optical power; complete or remove it"
                )
            if not np.isnan(light) and port not in _SIGNS:
                raise InputError(f"line {row.line}: the port must be 'cross' or 'bar', not {port!r}; they differ by π")
            if text(row, "channel"):
                channel = grid.whole(row, texts["channel"] or 0)
                if channels.setdefault(heater, channel) != channel:
                    raise InputError(
                        f"line {row.line}: {heater!r} is on channel {channel}, but earlier on {channels[heater]}"
                    )
            pair = heater, text(row, "watched") or heater
            points.setdefault(pair, []).append([current, voltage, light, *bias, _SIGNS.get(port, np.nan)])
    return [Sweep(name, channels.get(name), watched, *np.array(rows).T) for (name, watched), rows in points.items()]


def _is_header(names: list[str]) -> bool:
    return sum(name in aliases for name in names for aliases in _TEXTS.values()) > 1


def _with_units_in_header(grid: Grid) -> Grid:
    """Some instruments put the units in a row of their own."""
    units = {"", *(unit for _, known in _QUANTITIES.values() for unit in known)}
    if grid.header and len(grid.rows) > 1 and {plain_name(cell) for cell in grid.rows[0].cells} <= units:
        pairs = zip(grid.names, map(plain_name, grid.rows[0].cells), strict=True)
        return Grid([f"{name.removesuffix(f'_{unit}')} {unit}" for name, unit in pairs], grid.rows[1:])
    return grid


def _column(grid: Grid, key: str, matches: Callable[[str], object]) -> int | None:
    found = [column for column, name in enumerate(grid.names) if matches(name)]
    if len(found) > 1:
        raise InputError(f"both {' and '.join(map(grid.column_name, found[:2]))} could be the {key}; keep one")
    return found[0] if found else None


def _quantity(
    grid: Grid, key: str, spelling: str, units: dict[str, float]
) -> tuple[int, Callable[[Row], float]] | None:
    """The column of a quantity, and how to read it in our units."""
    pattern = re.compile(rf"(?:{spelling})_?(?:in_)?({'|'.join(units)})")
    column = _column(grid, key, pattern.fullmatch)
    if column is None:
        if (bare := _column(grid, key, lambda name: name == key or name.startswith(f"{key}_"))) is not None:
            raise InputError(f"{grid.column_name(bare)} has no unit that we know; name it {key}_{' or _'.join(units)}")
        return None
    unit = next(match[1] for match in map(pattern.fullmatch, grid.names) if match)

    def read(row: Row) -> float:
        if grid.is_blank(row, column):
            return np.nan
        value = grid.real(row, column)
        if abs(value) > (100 if unit == "dbm" and value > 0 else 1e12):
            raise grid.error(row, column, f"{value:g} is far out of range; check the unit, or remove the point")
        return float(10 ** (value / 10)) if unit == "dbm" else value * units[unit]

    return column, read
