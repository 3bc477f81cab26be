"""The chip file: read as JSON or TOML, written as JSON."""

import itertools
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from neumark.errors import InputError, notify
from neumark.files.reading.document import Entry, load_document
from neumark.files.reading.text import naming
from neumark.files.storage import FilePath, atomic_file, envelope, write_json
from neumark_backends.chip.chip import Chip, Crosstalk, Dac, Mzi
from neumark_backends.chip.heater import Heater


def load_chip(path: FilePath, *, encoding: str | None = None) -> Chip:
    with naming(path):
        top = Entry.of_format(load_document(path, encoding), "chip", _keys(Chip))
        mzis = [
            Mzi(
                mzi.text("name"), mzi.wholes("modes"), mzi.reals("coupler_errors", (0.0, 0.0)), mzi.real("loss_db", 0.0)
            )
            for mzi in top.entries("mzis", _keys(Mzi))
        ]
        crosstalk = [
            Crosstalk(entry.text("source"), entry.text("target"), entry.real("rad_per_mw"))
            for entry in top.entries("crosstalk", _keys(Crosstalk), [])
        ]
        dac = Entry(top.get("dac"), _keys(Dac), "dac") if "dac" in top else None
        return Chip(
            top.whole("ports"),
            tuple(mzis),
            tuple(map(_heater, top.entries("heaters", _keys(Heater)))),
            tuple(crosstalk),
            Dac(dac.whole("bits"), dac.real("full_scale")) if dac else None,
            top.reals("input_loss_db", ()),
            top.reals("output_loss_db", ()),
        )


def save_chip(chip: Chip, path: FilePath) -> None:
    if Path(path).suffix.lower() == ".toml":
        raise InputError(f"we read chips from TOML but write them as JSON; name {path} with .json")
    write_json(path, chip_document(chip))


def back_up(path: FilePath) -> None:
    """Before a blank chip replaces a file, keep a copy: that may be a week of calibration."""
    if Path(path).is_file():
        names = (Path(f"{path}.bak{number or ''}") for number in itertools.count())
        with naming(path):
            content = Path(path).read_bytes()
            copy = next(name for name in names if not name.exists() or name.read_bytes() == content)
        with atomic_file(copy) as stream:
            stream.write(content)
        notify(f"kept the old {path} as {copy}")


def chip_document(chip: Chip) -> dict[str, Any]:
    document = asdict(chip, dict_factory=lambda items: {key: value for key, value in items if value not in (None, ())})
    lists = {key: list(document.get(key, ())) for key in ("mzis", "heaters", "crosstalk")}
    return envelope("chip") | {"ports": chip.ports} | lists | {k: v for k, v in document.items() if k not in lists}


def _heater(entry: Entry) -> Heater:
    if not isinstance(entry.get("fit", {}), dict):
        raise entry.error("'fit' is written by `neumark calibrate`; remove it")
    return Heater(
        name=entry.text("name"),
        mzi=entry.text("mzi"),
        role=entry.text("role").strip().lower(),
        channel=entry.whole("channel"),
        drive=entry.text("drive").strip().lower(),
        max_drive=entry.real("max_drive"),
        resistance_ohm=entry.real("resistance_ohm"),
        rad_per_mw=entry.real("rad_per_mw"),
        phase_offset_rad=entry.real("phase_offset_rad"),
        nonlinearity_per_ma2=entry.real("nonlinearity_per_ma2", 0.0),
        stuck_phase_rad=entry.real("stuck_phase_rad", None),
        flag=entry.text("flag", None),
        fit=entry.get("fit", None),
    )


def _keys(kind: type) -> list[str]:
    """The file's keys are the fields of the classes."""
    return [field.name for field in fields(kind)]
