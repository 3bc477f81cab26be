"""The chip file: read as JSON or TOML, and written as JSON in the oldest version that can hold the chip."""

from pathlib import Path
from typing import Any

from neumark.errors import InputError, quoted
from neumark.for_backends import FilePath, envelope, load_document, naming, write_json
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.shorthand import as_mzis
from neumark_backends.progress import progress
from neumark_backends.records import from_document, to_document

LATEST_VERSION = 3
_VERSION_1_KEYS = {"ports", "mzis", "heaters", "crosstalk", "dac", "input_loss_db", "output_loss_db"}
_VERSION_2_KEYS = _VERSION_1_KEYS | {"elements", "max_total_power_mw", "learnt"}


def load_chip(path: FilePath, *, encoding: str | None = None) -> Chip:
    """Read a design file or a chip file.

    Parameters
    ----------
    path : str or Path
        A JSON or TOML file of any version, as docs/formats.md describes.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1252".

    Returns
    -------
    Chip
        The chip, whose attributes are the keys of the file.

    Raises
    ------
    InputError
        If the file cannot be read, or a value is missing or impossible. The message names it.
    """
    with naming(path), progress.stage(f"reading {path}"):
        chip, version = from_document(Chip, load_document(path, encoding), "chip", LATEST_VERSION)
        if chip.ports > 1 and not chip.parts:
            raise InputError("'mzis' or 'elements' is missing", remedies=["list one of them"])
        if version == 1 and (negative := [heater.name for heater in chip.heaters if heater.rad_per_mw < 0]):
            raise InputError(
                f"heater {quoted(negative)}: 'rad_per_mw' must be above 0 in version 1",
                remedies=["if its phase does fall with power, set 'version' to 2"],
            )
        return chip


def save_chip(chip: Chip, path: FilePath) -> None:
    """Write a chip file, as JSON.

    The file has the oldest version of the format that can hold the chip.

    Parameters
    ----------
    chip : Chip
        The chip to save.
    path : str or Path
        The file to write.

    Raises
    ------
    InputError
        If the file cannot be written, or its name ends in ``.toml``. Neumark reads TOML, but does not write it.
    """
    check_chip_path(path)
    with progress.stage(f"writing {path}"):
        write_json(path, chip_document(chip))


def check_chip_path(path: FilePath) -> None:
    if Path(path).suffix.lower() == ".toml":
        raise InputError("we read chips from TOML but write them as JSON", remedies=[f"name {path} with .json"])


def chip_document(chip: Chip) -> dict[str, Any]:
    document: dict[str, Any] = to_document(as_mzis(chip))
    for heater in document.get("heaters", ()):
        if not heater["rad_per_mw2"]:
            del heater["rad_per_mw2"]
    lists: dict[str, Any] = {
        key: [] for key in ("elements" if "elements" in document else "mzis", "heaters", "crosstalk")
    }
    return envelope("chip", _oldest_version(chip, set(document))) | {"ports": chip.ports} | lists | document


def _oldest_version(chip: Chip, keys: set[str]) -> int:
    if keys <= _VERSION_1_KEYS and (chip.rates > 0).all() and not chip.curvatures.any():
        return 1
    return 2 if keys <= _VERSION_2_KEYS and not (chip.learnt and chip.learnt.counts) else 3
