"""The optics file, the parts list as a table, and the table of measured plates."""

from pathlib import Path
from typing import Any

import numpy as np

from neumark.errors import InputError, notify, quoted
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
from neumark_backends.export.waveplates.optics import Optics
from neumark_backends.export.waveplates.parts_list import parts, settings, trim_steps
from neumark_backends.export.waveplates.train import NOMINAL_WAVES, Plate
from neumark_backends.records import from_document, to_document

LATEST_VERSION = 1
_SUFFIXES = (".json", ".csv", ".xlsx")
# For each column of measured values: the attribute of a plate, and the column's unit in that attribute's.
_MEASURED = {
    "zero_deg": ("zero_deg", 1),
    "retardance_waves": ("retardance_waves", 1),
    "retardance_deg": ("retardance_waves", 1 / 360),
}
# A plate that is further from its nominal retardance is for another wavelength, or was typed in another unit.
_LARGEST_ERROR_WAVES = 0.1


def load_optics(path: FilePath, *, encoding: str | None = None) -> Optics:
    """Read a set-up of wave plates and beam displacers.

    Parameters
    ----------
    path : str or Path
        A JSON or TOML file, from `save_optics` or written by hand, as docs/waveplates.md describes.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1252".

    Returns
    -------
    Optics
        The set-up, whose attributes are the keys of the file.

    Raises
    ------
    InputError
        If the file cannot be read, or a value is missing or impossible. The message names it.
    """
    with naming(path):
        if Path(path).suffix.lower() in _SUFFIXES[1:]:
            raise InputError("a parts list is for reading at the table; give the JSON file of the set-up")
        optics = from_document(Optics, load_document(path, encoding), "optics", LATEST_VERSION)[0]
    if missed := optics.unwatched_share(np.eye(len(optics.inputs))):
        notify(f"{path}: {missed:.1%} of the light of one input reaches no detector")
    return optics


def save_optics(optics: Optics, path: FilePath) -> None:
    """Write a set-up as JSON, or its parts list as a table.

    Parameters
    ----------
    optics : Optics
        The set-up to save.
    path : str or Path
        The file to write. If its name ends in ``.json``, it holds the whole set-up. If it ends in ``.csv`` or
        ``.xlsx``, it lists the parts, the dials for each state, and the steps of trimming.

    Raises
    ------
    InputError
        If the name has another ending, or the file cannot be written.
    """
    check_choice("kind of file for wave plates", Path(path).suffix.lower(), _SUFFIXES)
    if Path(path).suffix.lower() != ".json":
        write_csv(path, _table(optics))
        return
    document = {"inputs": [], "elements": []} | to_document(optics)
    for detector in document["detectors"]:
        detector.setdefault("verdict", None)
    if steps := trim_steps(optics):
        document["notes"] = steps
    write_json(path, envelope("optics", LATEST_VERSION) | document)


def _table(optics: Optics) -> list[list[Any]]:
    records = parts(optics)
    for dials in settings(optics):
        light, weight = dials.pop("light"), dials.pop("weight")
        note = f"to make {light}" + (f", for a share {weight} of its state's shots" if weight < 1 else "")
        records += [{"part": name, "kind": "setting", "dial_deg": dial, "note": note} for name, dial in dials.items()]
    for step in trim_steps(optics):
        note = "send {send}, and tilt {tilt} until {until}".format_map(step)
        note += f"; meanwhile block all beams but {step['block_all_but']}" if "block_all_but" in step else ""
        records.append({"part": f"trim {step['trim']}", "kind": "trim", "note": note})
    return [list(records[0]), *([record.get(key) for key in records[0]] for record in records)]


def read_plates(path: FilePath, plates: dict[str, Plate]) -> dict[str, dict[str, Any]]:
    """The measured attributes of some of the named plates. A parts list with these filled in will do."""
    with naming(path):
        grid = read_grid(path, None, lambda names: bool({"part", "plate"} & set(names)))
        columns = [column for column, name in enumerate(grid.names) if name.startswith(("zero", "retard"))]
        key = next((column for column, name in enumerate(grid.names) if name in ("part", "plate")), None)
        if key is None or not columns or any(grid.names[column] not in _MEASURED for column in columns):
            raise InputError(f"it needs a column 'part', and any of {quoted(_MEASURED)}, named with their units")
        spellings = {name.lower(): name for name in plates}
        measured: dict[str, dict[str, float]] = {}
        for row, column in ((row, column) for row in grid.rows for column in columns if not grid.is_blank(row, column)):
            if (name := spellings.get(grid.text(row, key).lower().replace(" ", ""))) is None:
                raise grid.error(row, key, f"there is no plate {row.cells[key]!r}; the plates are {quoted(plates)}")
            attribute, unit = _MEASURED[grid.names[column]]
            value, nominal = grid.real(row, column) * unit, NOMINAL_WAVES[plates[name].kind]
            if attribute == "retardance_waves" and abs(value - nominal) > _LARGEST_ERROR_WAVES:
                raise grid.error(row, column, f"{name} should be near {nominal / unit:g}; check the unit and the plate")
            if measured.setdefault(name, {}).setdefault(attribute, value) != value:
                raise grid.error(row, column, f"{name} has another value already; keep one")
        return measured
