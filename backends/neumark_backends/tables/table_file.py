"""The table file. JSON holds all of it; CSV holds the settings alone, a heater a row."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from neumark.choices import check_choice
from neumark.errors import InputError
from neumark.files.reading.document import Entry, load_document
from neumark.files.reading.grid import read_grid
from neumark.files.reading.text import naming
from neumark.files.storage import FilePath, envelope, write_csv, write_json
from neumark_backends.choices import TABLE_SUFFIXES
from neumark_backends.tables.table import Prediction, Setting, Table

_COLUMNS = [field.name for field in fields(Setting)]


def table_document(table: Table) -> dict[str, Any]:
    document = asdict(table, dict_factory=lambda items: {key: value for key, value in items if value is not None})
    settings = list(document.pop("settings"))
    return envelope("table") | document | {"settings": settings}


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
        top = Entry.of_format(load_document(path), "table", [field.name for field in fields(Table)])
        return Table(
            top.wholes("inputs"),
            top.reals("input_phases_rad"),
            top.wholes("outcomes", nulls=True),
            tuple(map(_setting, top.entries("settings", _COLUMNS, name="heater"))),
            _prediction(top, "predicted"),
            _prediction(top, "untuned"),
            top.reals("output_phases_rad", None),
        )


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


def _setting(entry: Entry) -> Setting:
    return Setting(
        entry.text("heater"),
        entry.whole("channel"),
        entry.real("phase_rad"),
        entry.real("power_mw", None),
        entry.real("drive", None),
        entry.text("unit", None),
        entry.text("mzi", None),
        entry.wholes("modes", None),
        entry.text("role", None),
    )


def _prediction(top: Entry, key: str) -> Prediction | None:
    if key not in top:
        return None
    entry = Entry(top.get(key), [field.name for field in fields(Prediction)], key)
    probabilities = entry.array("probabilities").real.tolist()
    return Prediction(
        probabilities, entry.real("success", None), entry.real("wrong_share", None), entry.real("deviation")
    )
