"""The table file. JSON holds all of it; CSV holds the settings alone, a heater a row."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from neumark.errors import InputError
from neumark.for_backends import (
    FilePath,
    check_choice,
    envelope,
    load_document,
    naming,
    read_grid,
    write_csv,
    write_json,
)
from neumark_backends.choices import TABLE_SUFFIXES
from neumark_backends.records import from_document, to_document
from neumark_backends.tables.table import Setting, Table

LATEST_VERSION = 2
_COLUMNS = [field.name for field in fields(Setting)]


def table_document(table: Table) -> dict[str, Any]:
    """Version 2 adds what only a table for a chip has."""
    document: dict[str, Any] = to_document(table)
    settings = document.pop("settings", [])
    return envelope("table", LATEST_VERSION if table.fingerprint else 1) | document | {"settings": settings}


def save_table(table: Table, path: FilePath) -> None:
    """As JSON or CSV, by the name's ending."""
    check_choice("kind of table", Path(path).suffix.lower(), TABLE_SUFFIXES)
    if Path(path).suffix.lower() == ".json":
        write_json(path, table_document(table))
        return
    columns = [
        name for name in _COLUMNS if name != "modes" and all(getattr(s, name) is not None for s in table.settings)
    ]
    rows = ([*(getattr(s, name) for name in columns), *(s.modes or ("", ""))] for s in table.settings)
    write_csv(path, [[*columns, "upper_mode", "lower_mode"], *rows])


def load_table(path: FilePath) -> Table:
    with naming(path):
        if Path(path).suffix.lower() == ".csv":
            raise InputError("a CSV table has the settings but not the ports; give the JSON table")
        return from_document(Table, load_document(path), "table", LATEST_VERSION)[0]


def load_settings(path: FilePath, encoding: str | None = None) -> tuple[Setting, ...]:
    """The settings of a JSON or CSV table."""
    if Path(path).suffix.lower() == ".json":
        table = load_table(path)
        table.warn_of_input_phases()
        return table.settings
    with naming(path):
        grid = read_grid(path, encoding, lambda names: "heater" in names)
        needed = ("heater", "channel", "phase_rad", "power_mw", "drive", "unit")
        if missing := [name for name in needed if grid.names.count(name) != 1]:
            raise InputError(f"a table needs one column {missing[0]!r}; make it with `neumark table --chip`")
        heater, channel, phase, power, drive, unit = map(grid.names.index, needed)
        return tuple(
            Setting(
                grid.text(row, heater),
                grid.whole(row, channel),
                grid.real(row, phase),
                grid.real(row, power),
                grid.real(row, drive),
                row.cells[unit],
            )
            for row in grid.rows
        )
