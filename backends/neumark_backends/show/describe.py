"""What `neumark show` tells of each kind of file, by the rules that its reader goes by."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neumark.errors import InputError
from neumark.for_backends import FilePath, Grid, Real, Rows, Words, load_document, naming, read_contents, worded
from neumark_backends.chip.model.chip_file import load_chip
from neumark_backends.chip.model.meshes import placeholders, recognise_mesh
from neumark_backends.chip.table.table import Table
from neumark_backends.chip.table.table_file import load_table_or_settings
from neumark_backends.lab.data.counts_file import UNREAD_COUNT, counts_sheet
from neumark_backends.lab.data.headings import PLAN_RULES, SWEEPS_RULES, UNKNOWN, Rule
from neumark_backends.lab.data.light_columns import place_without_a_chip
from neumark_backends.lab.data.sheet import Column, Sheet
from neumark_backends.lab.data.sweeps_file import ELECTRICAL, sweep_values
from neumark_backends.records import to_document

_SWEPT_UNITS = {"current": "mA", "voltage": "V", "power": "mW", "resistance": "Ω"}
_UNUSED = (UNKNOWN, "comment", "index", "condition")
_OF_TABLES = tuple(Rule(word, word) for word in ("state", "ket", "weight"))  # which `measure` writes for tables
_UNIT = re.compile(r"[(\[]([^()\[\]]+)[)\]]$|_([mµμunp]?[avw]|dbm?|ohms?|deg|rad)$", re.IGNORECASE)
_UNITLESS = ("amplitude", "real part", "imaginary part")  # the brackets of Re(H) hold no unit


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
    def tables(self) -> dict[str, list[dict[str, Any]]]:
        titles = (self.grid.header or [str(column + 1) for column in range(self.grid.width)]) if self.grid else ()
        columns = [
            {"column": title, "read_as": role, "unit": _unit(title) if role not in _UNITLESS else None}
            for title, role in zip(titles, self.roles, strict=True)
        ]
        skipped = [{"skipped_line": row.line, "text": str(row)} for row in (self.grid.skipped if self.grid else ())]
        return {"records": self.records, "columns": columns, "skipped": skipped}

    def in_words(self) -> Words:
        yield f"Read as: {self.kind}"
        yield from (f"{name}: {worded(value)}" for name, value in self.facts.items() if value not in (None, "", []))
        for records in filter(None, self.tables.values()):
            yield from ("", Rows(list(records[0]), [record.values() for record in records]))


def describe(path: FilePath, kind: str, states_in: str | None, encoding: str | None) -> Description:
    """For a `kind` as `kind_of` names it, other than programs and optics."""
    match kind:
        case "states":
            return _states(path, states_in, encoding)
        case "chip":
            return _chip(path, encoding)
        case "table":
            return _table(path, encoding)
        case "bench" | "emulated bench":
            return _bench(path)
        case "commands":
            with naming(path):
                return Description(kind, load_document(path, encoding))
        case "sweeps":
            return _sweeps(path, encoding)
        case "plan" | "readings":
            return _plan_or_readings(path, encoding)
        case "counts":
            return _counts(path, encoding)
    raise InputError(f"{path} is one of our results ({kind}), which no command reads; open it in another program")


def _unit(title: str) -> str | None:
    if not (match := _UNIT.search(title)):
        return None
    return match[1] or re.sub(r"[avw]$|b", lambda symbol: symbol[0].upper(), match[2].lower())  # 'ma' is mA


def _states(path: FilePath, states_in: str | None, encoding: str | None) -> Description:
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


def _bench(path: FilePath) -> Description:
    from neumark_backends.lab.bench.bench_file import load_bench_file  # which brings all the instruments

    facts = to_document(load_bench_file(path))
    records = [
        {"instrument": key.removesuffix("s"), "settings": entry}
        for key in ("sources", "meters", "switch", "function")
        for entry in np.atleast_1d(facts.pop(key, [])).tolist()
    ]
    return Description("bench", facts, records)


def _sweeps(path: FilePath, encoding: str | None) -> Description:
    with naming(path):
        sheet = Sheet.read(path, encoding, SWEEPS_RULES, None)
        electrical, lights = sweep_values(sheet)
    records = [
        {"quantity": role, "unit": _SWEPT_UNITS[role.split()[-1]], **_extent(values)}
        for role, values in zip(ELECTRICAL, electrical, strict=True)
    ]
    records += [{"quantity": f"{port} light".strip(), "unit": "linear", **_extent(lights[port])} for port in lights]
    heaters = _distinct(sheet, "heater") or "named by the file"
    roles = dict.fromkeys((*ELECTRICAL, "light", "cross", "bar"), "values")
    roles |= dict.fromkeys(("time", "monitor", "read-back"), "ignored")
    facts = {"points": len(sheet.lines), "heaters": heaters}
    return _description("sweeps", facts, [record for record in records if record["values"]], sheet, roles)


def _plan_or_readings(path: FilePath, encoding: str | None) -> Description:
    with naming(path):
        sheet = Sheet.read(path, encoding, (*PLAN_RULES, *_OF_TABLES), None)
        place_without_a_chip(sheet)
        records = [_record(column, sheet.numbers(column)) for column in sheet.having("drive", "light")]
        facts: dict[str, Any] = {"readings": len(sheet.lines), "heaters": len(sheet.having("drive"))}
        if lit := sheet.only("lit input"):
            inputs = sheet.numbers(lit)
            facts["inputs"] = np.unique(inputs[np.isfinite(inputs)]).astype(int).tolist()
    return _description("readings" if sheet.having("light") else "plan", facts, records, sheet, {})


def _counts(path: FilePath, encoding: str | None) -> Description:
    """Without the program, any column that we cannot place may be a verdict's."""
    with naming(path):
        sheet = counts_sheet(path, encoding)
        columns = [column for column in sheet.having("light", "counts", UNKNOWN) if not sheet.holds_words(column)]
        counts = []
        for column in columns:
            rows = [row for row in sheet.grid.rows if not UNREAD_COUNT.fullmatch(row.cells[column.place])]
            counts.append(np.array([sheet.grid.whole(row, column.place) for row in rows], dtype=int))
    for column in columns:
        column.role = "counts"
    facts = {
        "states": _distinct(sheet, "state") or f"a {'column' if sheet.having('detector') else 'row'} each, in order",
        "clicks": int(sum(map(np.sum, counts))),
    }
    roles = dict.fromkeys(("time", "monitor", "lost", "multiple"), "ignored")
    return _description("counts", facts, list(map(_record, columns, counts)), sheet, roles)


def _description(
    kind: str, facts: dict[str, Any], records: list[dict[str, Any]], sheet: Sheet, words: dict[str, str]
) -> Description:
    """`words` replace the names of some roles."""
    words = dict.fromkeys(_UNUSED, "ignored") | words
    return Description(kind, facts, records, sheet.grid, tuple(words.get(c.role, c.role) for c in sheet.columns))


def _distinct(sheet: Sheet, role: str) -> list[str]:
    return [text for column in sheet.having(role)[:1] for text in dict.fromkeys(sheet.texts(column))]


def _record(column: Column, values: Real) -> dict[str, Any]:
    return {"column": column.heading or column.place + 1, **_extent(values)}


def _extent(values: Real) -> dict[str, Any]:
    known = values[np.isfinite(values)].tolist()
    return {"values": len(known), "lowest": min(known, default=None), "highest": max(known, default=None)}
