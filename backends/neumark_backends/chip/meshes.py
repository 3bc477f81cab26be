"""The standard meshes: how to build one, and how to recognise one from its MZIs."""

import itertools
from collections.abc import Iterable

from neumark.choices import check_choice
from neumark.errors import InputError
from neumark.limits import check_limit
from neumark_backends.chip.chip import MAX_PORTS, Chip, Mzi
from neumark_backends.chip.heater import ROLES, Heater
from neumark_backends.choices import MESHES

# Typical of a silicon heater: 3.4 mW at most, for 2.7π. The limit is odd so that no real one is taken for it.
PLACEHOLDER = {"max_drive": 1.499, "resistance_ohm": 1500.0, "rad_per_mw": 2.5, "phase_offset_rad": 0.0}


def mesh_columns(ports: int, mesh: str) -> list[list[int]]:
    """For each column, the upper mode of each MZI.

    The compact mesh is the part of Reck's triangle that N = ⌈ports/2⌉ states on the first N ports need.
    """
    if mesh == "clements":
        return [uppers for column in range(ports) if (uppers := list(range(column % 2, ports - 1, 2)))]
    reach = ports - 1 if mesh == "reck" else (ports + 1) // 2
    columns: dict[int, list[int]] = {}
    for row in range(reach):
        for upper in range(row, min(row + reach, ports - 1)):
            columns.setdefault(reach - 1 + 2 * row - upper, []).append(upper)
    return [sorted(columns[column]) for column in sorted(columns)]


def blank_chip(ports: int, mesh: str = "clements") -> Chip:
    """An ideal chip with both heaters on every MZI, whose electrical values are placeholders to fill in."""
    check_choice("mesh", mesh, MESHES)
    if ports < 1:
        raise InputError(f"a chip needs at least 1 port, not {ports}")
    check_limit("the number of ports", ports, MAX_PORTS)
    mzis = tuple(
        Mzi(f"{_letters(column)}{row}", (upper, upper + 1))
        for column, uppers in enumerate(mesh_columns(ports, mesh))
        for row, upper in enumerate(uppers, 1)
    )
    heaters = tuple(
        Heater(f"{mzi.name}_{role}", mzi.name, role, channel, "current", **PLACEHOLDER)  # type: ignore[arg-type]
        for channel, (mzi, role) in enumerate(itertools.product(mzis, ROLES))
    )
    return Chip(ports, mzis, heaters)


def placeholders(chip: Chip) -> list[str]:
    """The heaters whose calibration is still that of `blank_chip`."""
    keys = PLACEHOLDER.keys() - {"max_drive"}
    return [h.name for h in chip.heaters if all(getattr(h, key) == PLACEHOLDER[key] for key in keys)]


def recognise_mesh(chip: Chip) -> str:
    """Name the mesh "clements", "reck" or "compact", in any orientation and valid order of MZIs, or else "custom"."""
    found = _wires(chip.ports, (mzi.modes[0] for mzi in chip.mzis))
    for mesh in MESHES:
        uppers = [upper for column in mesh_columns(chip.ports, mesh) for upper in column]
        for order in (uppers, uppers[::-1]):
            if found in (_wires(chip.ports, order), _wires(chip.ports, (chip.ports - 2 - upper for upper in order))):
                return mesh
    return "custom"


def _wires(ports: int, uppers: Iterable[int]) -> list[list[int]]:
    """The MZIs that each mode meets in turn, which fix the mesh."""
    wires: list[list[int]] = [[] for _ in range(ports)]
    for upper in uppers:
        wires[upper].append(upper)
        wires[upper + 1].append(upper)
    return wires


def _letters(column: int) -> str:
    """A to Z, then AA, as in a spreadsheet."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
