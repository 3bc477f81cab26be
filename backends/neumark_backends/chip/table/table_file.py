"""The files of tables. JSON holds all of a table; CSV holds the settings, a heater a row, and any input phases.

A prepared experiment is a folder of JSON tables. Beside them may lie the chip file that `trim` corrected, and a folder
with the tables that measure their overlaps.
"""

import re
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import (
    FilePath,
    Grid,
    back_up,
    check_choice,
    envelope,
    file_stems,
    first_bytes,
    load_document,
    make_folder,
    naming,
    parse_real,
    read_grid,
    write_csv,
    write_json,
)
from neumark_backends.chip.model.chip_file import load_chip
from neumark_backends.chip.table.table import Setting, Table, why_any_stale
from neumark_backends.choices import TABLE_SUFFIXES
from neumark_backends.progress import progress
from neumark_backends.records import from_document, to_document

LATEST_VERSION = 3
_LARGEST_TRIMMED = 2**21  # bytes
_COLUMNS = [field.name for field in fields(Setting)]
# A CSV table has this column only if the source must add phases. Its first cell lists them, with spaces between.
_INPUT_PHASES = "input_phases_rad"
CHIP, OVERLAPS = "chip.json", "overlaps"
_TABLE_NAME = re.compile(r"(?:state|overlap)-(\d+)(?:-(\d+))?\.json")


def table_document(table: Table) -> dict[str, Any]:
    """In the oldest version that can hold it. Version 1 has the fingerprint under `notes`, which it allows."""
    has_budget = any(found and found.budget for found in (table.predicted, table.untuned))
    version = 3 if table.measured or table.projection or has_budget else 2 if table.prepared else 1
    document: dict[str, Any] = to_document(table)
    settings = document.pop("settings", [])
    if table.fingerprint and version == 1:
        document["notes"] = {"fingerprint": document.pop("fingerprint")}
    return envelope("table", version) | document | {"settings": settings}


def save_table(table: Table, path: FilePath) -> None:
    """Write a table as JSON or as CSV.

    Parameters
    ----------
    table : Table
        The table to save.
    path : str or Path
        The file to write. If its name ends in ``.json``, it holds the whole table. If it ends in ``.csv``, it holds
        only the settings and any input phases. That is enough for the command ``neumark send``, but not for
        `load_table`. A trimmed table that it replaces is kept with the ending ``.bak``, with a notice.

    Raises
    ------
    InputError
        If the name has another ending, or the file cannot be written.
    """
    check_choice("kind of table", Path(path).suffix.lower(), TABLE_SUFFIXES)
    with progress.stage(f"writing {path}"):
        if Path(path).suffix.lower() == ".json":
            if (old := _stored_table(path)) and old.measured and old != table:  # it cost time in the lab
                back_up(path)
            write_json(path, table_document(table))
        else:
            write_csv(path, _csv_rows(table))


def _stored_table(path: FilePath) -> Table | None:
    """The table that writing here would replace, if any. One too large to have been trimmed is not worth reading."""
    try:
        return load_table(path) if Path(path).is_file() and Path(path).stat().st_size < _LARGEST_TRIMMED else None
    except InputError:
        return None


def _csv_rows(table: Table) -> list[list[Any]]:
    columns = [
        name for name in _COLUMNS if name != "modes" and all(getattr(s, name) is not None for s in table.settings)
    ]
    header = [*columns, "upper_mode", "lower_mode"]
    rows = [[*(getattr(s, name) for name in columns), *(s.modes or ("", ""))] for s in table.settings]
    if any(table.input_phases_rad):
        header.append(_INPUT_PHASES)
        for number, row in enumerate(rows):
            row.append("" if number else " ".join(f"{phase:.6f}" for phase in table.input_phases_rad))
    return [header, *rows]


def load_table(path: FilePath) -> Table:
    """Read a table from a JSON file.

    Parameters
    ----------
    path : str or Path
        A JSON file from `save_table` or from the command ``neumark table``, of any version.

    Returns
    -------
    Table
        The table, whose attributes are the keys of the file. It is compared with a chip only when you use it.

    Raises
    ------
    InputError
        If the file cannot be read or holds no table. A CSV table is refused, because it lacks the ports.
    """
    with naming(path), progress.stage(f"reading {path}"):
        if Path(path).suffix.lower() == ".csv":
            raise InputError("a CSV table has the settings but not the ports", remedies=["give the JSON table"])
        document = load_document(path)
        if isinstance(document, dict) and isinstance(notes := document.get("notes"), dict) and "fingerprint" in notes:
            document["fingerprint"] = notes["fingerprint"]
        return from_document(Table, document, "table", LATEST_VERSION)[0]


def load_table_or_settings(path: FilePath, encoding: str | None = None) -> Table | tuple[Setting, ...]:
    """As much as the file holds."""
    is_json = Path(path).suffix.lower() == ".json" or first_bytes(path).startswith(b"{")
    return load_table(path) if is_json else load_settings(path, encoding)


def load_settings(path: FilePath, encoding: str | None = None) -> tuple[Setting, ...]:
    """The settings of a CSV table, with a notice if the source must add input phases."""
    with naming(path), progress.stage(f"reading {path}"):
        grid = read_grid(path, encoding, lambda names: "heater" in names)
        needed = ("heater", "channel", "phase_rad", "power_mw", "drive", "unit")
        if twice := [name for name in needed if grid.names.count(name) > 1]:
            raise InputError(f"it has two columns {twice[0]!r}", remedies=["keep one"])
        if missing := [name for name in needed if name not in grid.names]:
            raise InputError(f"a table needs one column {missing[0]!r}; make it with `neumark table --chip`")
        heater, channel, phase, power, drive, unit = map(grid.names.index, needed)
        Table((), _input_phases(grid), (), ()).warn_of_input_phases()
        return tuple(
            Setting(
                grid.text(row, heater),
                grid.whole(row, channel),
                grid.real(row, phase),
                grid.real(row, power),
                grid.real(row, drive),
                row.cells[unit],
            )
            for row in progress.each("row", grid.rows)
        )


def _input_phases(grid: Grid) -> tuple[float, ...]:
    if _INPUT_PHASES not in grid.names:
        return ()
    cells = (grid.text(row, grid.names.index(_INPUT_PHASES)) for row in grid.rows)
    with naming(f"column {_INPUT_PHASES!r}"):
        return tuple(parse_real(word.replace(",", ".")) for word in next(filter(None, cells), "").split())


def save_tables(tables: Sequence[Table], folder: FilePath) -> list[Path]:
    """Write prepared tables into a folder, with one JSON file for each.

    The files are ``state-0.json``, ``state-1.json`` and so on. A mixed state has one for each of its kets, such as
    ``state-0-0.json`` and ``state-0-1.json``. Tables for the overlaps are ``overlap-0-1.json`` and so on.

    Parameters
    ----------
    tables : sequence of Table
        The tables from `prepare_tables`, `trim` or `overlap_tables`.
    folder : str or Path
        The folder, which is made if it does not exist. Trimmed tables in it, their ``chip.json`` if it does not fit the
        new ones, and tables of an earlier experiment that would be left over get the ending ``.bak``, with a notice.

    Returns
    -------
    list of Path
        The files, in the order of the tables.

    Raises
    ------
    InputError
        If a table is not a prepared one, or the folder cannot be written.
    """
    states = [table.prepared.state for table in tables if table.prepared]
    names = file_stems(states) or [table.projection.name for table in tables if table.projection]
    if len(names) < len(tables):
        raise InputError("only prepared tables go into a folder", remedies=["save any other with `save_table`"])
    paths, chip_path = [Path(folder, f"{name}.json") for name in names], Path(folder, CHIP)
    old = {path: _stored_table(path) for path in _table_paths(folder)}
    changed = [path for path, table in zip(paths, tables, strict=True) if old.get(path) != table]
    left_over = [path for path in old if path not in paths] + (_table_paths(Path(folder, OVERLAPS)) if changed else [])
    if old and chip_path.is_file():
        for path in changed:  # in earlier releases, this chip file was the only sign of trimming
            back_up(path)
        if not _belong_to(tables, chip_path):
            notify(f"{chip_path} does not fit the new tables; use them with the chip file that they were made for")
            if any(table and table.measured for table in old.values()):
                left_over.append(chip_path)
    make_folder(folder)
    for path, table in zip(paths, tables, strict=True):
        save_table(table, path)
    for path in left_over:
        back_up(path)
        path.unlink()
    if left_over:
        notify(f"removed {quoted(list(map(str, left_over)))}, which belonged to an earlier experiment")
    return paths


def _belong_to(tables: Sequence[Table], chip_path: Path) -> bool:
    try:
        return not why_any_stale(tables, load_chip(chip_path))
    except InputError:
        return False


def load_tables(folder: FilePath) -> tuple[Table, ...]:
    """Read a folder of prepared tables.

    Parameters
    ----------
    folder : str or Path
        A folder from `save_tables` or from the command ``neumark table --prepare``. Files with other names than it gave
        them are ignored.

    Returns
    -------
    tuple of Table
        The tables, in the order of their states.

    Raises
    ------
    InputError
        If the folder has no tables, or one of them cannot be read.
    """
    return tuple(map(load_table, checked_table_paths(folder)))


def checked_table_paths(folder: FilePath) -> list[Path]:
    if not (paths := _table_paths(folder)):
        if Path(folder).name == OVERLAPS:
            raise InputError(f"{folder} has no tables for the overlaps", remedies=["make them with `neumark overlaps`"])
        raise InputError(f"{folder} has no state-0.json, state-1.json, …; make them with `neumark table --prepare`")
    return paths


def _table_paths(folder: FilePath) -> list[Path]:
    named = {path: match for path in Path(folder).glob("*.json") if (match := _TABLE_NAME.fullmatch(path.name))}
    return sorted(named, key=lambda path: (int(named[path][1]), int(named[path][2] or 0)))
