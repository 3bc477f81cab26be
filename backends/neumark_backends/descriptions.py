"""How a file is understood, as far as that can be told without other files."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neumark.errors import InputError
from neumark.for_backends import REMARKS, FilePath, Grid, Real, naming, read_contents, read_grid
from neumark_backends.bench.bench_file import load_bench_file
from neumark_backends.bench.plan_file import read_plan_grid
from neumark_backends.calibration.sweep_columns import find_columns, is_header
from neumark_backends.chip.chip_file import load_chip
from neumark_backends.chip.meshes import placeholders, recognise_mesh
from neumark_backends.experiment.counts_file import column_roles, read_counts_grid
from neumark_backends.records import to_document
from neumark_backends.tables.table import Table
from neumark_backends.tables.table_file import load_table_or_settings

_UNIT = re.compile(r"[(\[]([^()\[\]]+)[)\]]$|_([mµμunp]?[avw]|dbm?|ohms?|deg|rad)$", re.IGNORECASE)
_UNITLESS = ("amplitude", "real part", "imaginary part")  # the brackets of Re(H) hold no unit
_UNNEEDED = (*REMARKS, "time", "time_s", "timestamp", "index", "step", "point")
_SWEPT_UNITS = {"current": "mA", "voltage": "V", "resistance": "Ω"}


@dataclass(frozen=True)
class Description:
    """`facts` are about the whole file, and `records` about each of its states, heaters or instruments.

    A table also has its `grid`, and a role for each column.
    """

    kind: str
    facts: dict[str, Any]
    records: list[dict[str, Any]] = field(default_factory=list)
    grid: Grid | None = None
    roles: tuple[str, ...] = ()

    @property
    def columns(self) -> list[dict[str, Any]]:
        if self.grid is None:
            return []
        titles = self.grid.header or [str(column + 1) for column in range(self.grid.width)]
        return [
            {"column": title, "read_as": role, "unit": _unit(title) if role not in _UNITLESS else None}
            for title, role in zip(titles, self.roles, strict=True)
        ]

    @property
    def skipped(self) -> list[dict[str, Any]]:
        return [{"skipped_line": row.line, "text": str(row)} for row in (self.grid.skipped if self.grid else ())]


def _unit(title: str) -> str | None:
    return (match[1] or match[2]) if (match := _UNIT.search(title)) else None


def describe_states(path: FilePath, states_in: str | None, encoding: str | None) -> Description:
    """Or the POVM or the unitary that stands in their place."""
    contents = read_contents(path, states_in, encoding)
    ensemble = contents.ensemble
    facts: dict[str, Any] = {}
    if contents.unitary is not None:
        return Description("unitary", {"shape": contents.unitary.shape})
    if contents.povm is not None:
        facts = {"povm_shape": contents.povm.shape, "inconclusive_element": contents.inconclusive_element}
    if ensemble is None:
        return Description("povm", facts | {"labels": contents.labels})
    records = []
    for state, label in enumerate(ensemble.labels):
        kets = ensemble.kets[ensemble.owners == state]
        group = {"group": ensemble.groups[state]} if ensemble.groups else {}
        value = {"amplitudes": kets[0]} if ensemble.is_pure else {"rank": len(kets), "matrix": kets.T @ kets.conj()}
        records.append({"state": label, "prior": float(ensemble.priors[state]), **group, **value})
    facts = {"states": len(ensemble), "dimension": ensemble.dimension} | facts
    return Description("states", facts, records, contents.grid, contents.roles)


def describe(path: FilePath, kind: str, encoding: str | None) -> Description:
    """For a `kind` as `kind_of` names it, other than states and programs."""
    if kind not in _DESCRIBERS:
        raise InputError(f"{path} is one of our results ({kind}), which no command reads; open it in another program")
    return _DESCRIBERS[kind](path, encoding)


def _chip(path: FilePath, encoding: str | None) -> Description:
    chip = load_chip(path, encoding=encoding)
    facts = {
        "ports": chip.ports,
        "mesh": recognise_mesh(chip),
        "mzis": len(chip.interferometers),
        "heaters": len(chip.heaters),
        "crosstalk_entries": len(chip.crosstalk),
        "placeholders": placeholders(chip),
        "flagged": [heater.name for heater in chip.heaters if heater.flag],
        "stuck": [heater.name for heater in chip.heaters if heater.stuck_phase_rad is not None],
        **{key: to_document(getattr(chip, key)) for key in ("dac", "max_total_power_mw", "learnt")},
    }
    keys = ("name", "channel", "max_drive", "unit", "resistance_ohm", "rad_per_mw", "phase_offset_rad")
    return Description("chip", facts, [{key: getattr(heater, key) for key in keys} for heater in chip.heaters])


def _table(path: FilePath, encoding: str | None) -> Description:
    table = load_table_or_settings(path, encoding)
    settings = table.settings if isinstance(table, Table) else table
    facts: dict[str, Any] = {"heaters": len(settings), "power_mw": sum(s.power_mw or 0 for s in settings) or None}
    if isinstance(table, Table):
        facts |= {key: getattr(table, key) for key in ("inputs", "input_phases_rad", "outcomes")}
        facts |= {"prepares": table.prepared and table.prepared.label}
        facts |= {f"predicted_{key}": getattr(table.predicted, key, None) for key in ("success", "wrong_share")}
    keys = ("heater", "channel", "phase_rad", "power_mw", "drive", "unit")
    return Description("table", facts, [{key: getattr(setting, key) for key in keys} for setting in settings])


def _bench(path: FilePath, _: str | None) -> Description:
    facts = to_document(load_bench_file(path))
    records = [
        {"instrument": key.removesuffix("s"), "settings": entry}
        for key in ("sources", "meters", "switch", "function")
        for entry in np.atleast_1d(facts.pop(key, [])).tolist()
    ]
    return Description("bench", facts, records)


def _sweeps(path: FilePath, encoding: str | None) -> Description:
    with naming(path):
        grid = read_grid(path, encoding, is_header)
        found = find_columns(grid, {})
    roles = ["ignored" if k in found.ignored or name in _UNNEEDED else "values" for k, name in enumerate(grid.names)]
    for key, column in found.texts.items():
        roles[column] = key
    records = [
        {"quantity": key.replace("_", " "), "unit": _SWEPT_UNITS[key.removeprefix("watched_")], **_extent(values)}
        for key, values in found.values.items()
    ]
    records += [
        {"quantity": f"{port} light".strip(), "unit": "linear", **_extent(values)}
        for port, values in found.lights.items()
    ]
    heaters = _distinct(grid, found.texts["heater"]) if "heater" in found.texts else "named by the file"
    facts = {"points": len(grid.rows), "heaters": heaters}
    measured = [record for record in records if record["values"]]
    return Description("sweeps", facts, measured, grid, tuple(roles))


def _plan_or_readings(path: FilePath, encoding: str | None) -> Description:
    with naming(path):
        grid = read_plan_grid(path, encoding)
        roles = tuple(_role_in_plan(name) for name in grid.names)
        records = _extents(grid, roles, ("drive", "light"))
        facts: dict[str, Any] = {"readings": len(grid.rows), "heaters": roles.count("drive")}
        if "lit input" in roles:
            facts["inputs"] = sorted({grid.whole(row, roles.index("lit input")) for row in grid.rows})
    return Description("readings" if "light" in roles else "plan", facts, records, grid, roles)


def _role_in_plan(name: str) -> str:
    if name in ("state", "ket", "weight"):
        return name
    if name in ("", *REMARKS):
        return "ignored"
    return "lit input" if name == "input" else "light" if re.fullmatch(r"out_?\d+(?:_?[a-z]+)?", name) else "drive"


def _counts(path: FilePath, encoding: str | None) -> Description:
    with naming(path):
        grid = read_counts_grid(path, encoding)
        roles = column_roles(grid)
        columns = [column for column, role in enumerate(roles) if role == "counts"]
        clicks = sum(grid.whole(row, column) for row in grid.rows for column in columns)
        states = _distinct(grid, roles.index("state")) if "state" in roles else "a row each, in order"
        return Description(
            "counts", {"states": states, "clicks": clicks}, _extents(grid, roles, ("counts",)), grid, roles
        )


def _distinct(grid: Grid, column: int) -> list[str]:
    return list(dict.fromkeys(grid.text(row, column) for row in grid.rows))


def _extents(grid: Grid, roles: tuple[str, ...], wanted: tuple[str, ...]) -> list[dict[str, Any]]:
    return [
        {
            "column": grid.header[column] if grid.header else column + 1,
            **_extent(np.array([grid.real(row, column) for row in grid.rows if not grid.is_blank(row, column)])),
        }
        for column, role in enumerate(roles)
        if role in wanted
    ]


def _extent(values: Real) -> dict[str, Any]:
    known = values[~np.isnan(values)].tolist()
    return {"values": len(known), "lowest": min(known, default=None), "highest": max(known, default=None)}


_DESCRIBERS: dict[str, Callable[[FilePath, str | None], Description]] = {
    "chip": _chip,
    "table": _table,
    "bench": _bench,
    "emulated bench": _bench,
    "sweeps": _sweeps,
    "plan": _plan_or_readings,
    "readings": _plan_or_readings,
    "counts": _counts,
}
