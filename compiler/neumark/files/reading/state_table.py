"""States from a table: a state a row, with optional label, prior and group columns, and re/im pairs."""

import re
from typing import Any

import numpy as np

from neumark.errors import InputError
from neumark.files.reading.document import REMARKS, plain_numbers
from neumark.files.reading.grid import Grid, plain_name, read_grid
from neumark.files.reading.numbers import looks_numeric
from neumark.files.reading.state_header import GROUPS, LABELS, PRIOR, complex_parts, is_header, numbered_order
from neumark.files.storage import FilePath
from neumark.limits import MAX_DIMENSION, check_limit
from neumark.numerics.arrays import Complex, Real, squared

_INDICES = ("index", "id", "no", "nr", "number", "row", "unnamed_0", "mode", "component", "basis", "path", "port")
_NO_AMPLITUDE = re.compile(r"(?:.*_)?(?:phase|arg|angle|norm)(?![a-z]).*")


def read_state_table(path: FilePath, encoding: str | None, states_in: str | None) -> dict[str, Any]:
    """`states`, as the table stands, with `labels` and `priors` for its rows or, if so asked, its columns."""
    grid = read_grid(path, encoding, is_header, most_rows=MAX_DIMENSION)
    check_limit("the number of columns", grid.width, 2 * MAX_DIMENSION + 3)
    label, prior, group, columns = _roles(grid)
    found: dict[str, Any] = {}
    rows = grid.rows
    if states_in == "columns":
        if prior is not None:
            raise InputError("with --states-in columns, give the priors as a row that starts with 'prior'")
        if group is not None:
            raise InputError("with --states-in columns, give the groups as a row that starts with 'group'")
        for row in grid.rows if label is not None else ():
            if plain_name(row.cells[label or 0]) in GROUPS:
                found["groups"] = [grid.text(row, column) for column in columns]
                rows = [other for other in rows if other is not row]
            if PRIOR.fullmatch(plain_name(row.cells[label or 0])):
                found["priors"] = [grid.real(row, column, percent=True) for column in columns if row.cells[column]]
                rows = [other for other in rows if other is not row]
    else:
        if label is not None:
            found["labels"] = [grid.text(row, label) for row in rows]
            for row, name in zip(rows, map(plain_name, found["labels"]), strict=True):
                if name in ("total", "totals"):
                    raise InputError(f"line {row.line} looks like a sum, not a state; remove or rename it")
                if name in ("prior", "priors"):
                    raise InputError(f"line {row.line} holds priors; make them a column, or give --states-in columns")
        if group is not None and any(row.cells[group] for row in rows):
            found["groups"] = [grid.text(row, group) for row in rows]
        if prior is not None and any(row.cells[prior] for row in rows):
            found["priors"] = _priors(grid, prior)

    values = np.empty((len(rows), len(columns)), dtype=complex)
    for index, row in enumerate(rows):
        plain = plain_numbers([row.cells[column] for column in columns])
        values[index] = [grid.number(row, column) for column in columns] if plain is None else plain
    if states_in is None:
        _check_for_strays(grid, columns, values, has_priors="priors" in found)
    elif states_in == "columns" and label is None and _counts_beside_unit_vectors(values.T):
        raise InputError(f"{grid.column_name(columns[0])} looks like row numbers; head it 'index', or remove it")
    found["states"], names = _paired(grid, columns, values)
    if states_in == "columns" and grid.header and len(set(names)) == len(names):
        found["labels"] = names
    if states_in != "columns":
        found["states"] = found["states"][:, numbered_order(names)]
    return found


def _roles(grid: Grid) -> tuple[int | None, int | None, int | None, list[int]]:
    """The label column, the prior column, the group column, and the columns of amplitudes."""
    names = grid.names
    labels = [column for column, name in enumerate(names) if name in LABELS]
    priors = [column for column, name in enumerate(names) if PRIOR.fullmatch(name)]
    groups = [column for column, name in enumerate(names) if name in GROUPS]
    for kind, found in (("label", labels), ("prior", priors), ("group", groups)):
        if len(found) > 1:
            raise InputError(f"both {' and '.join(map(grid.column_name, found))} could be the {kind}; keep one")
    skipped = [column for column, name in enumerate(names) if name in _INDICES + REMARKS]
    if grid.header and grid.header[0] in ("", "#"):
        skipped.append(0)
    for column in (0, grid.width - 1):
        words = not any(looks_numeric(row.cells[column]) or not row.cells[column] for row in grid.rows)
        if not labels and words and column not in priors + groups and names[column] not in REMARKS:
            labels = [column]
    amplitudes = [column for column in range(grid.width) if column not in labels + priors + groups + skipped]
    if odd := [column for column in amplitudes if _NO_AMPLITUDE.fullmatch(names[column])]:
        raise InputError(
            f"{grid.column_name(odd[0])} is no amplitude; remove it, and write a phase into its amplitude, as in "
            "0.6*exp(0.3i)"
        )
    if not amplitudes:
        raise InputError("found no columns of amplitudes")
    return next(iter(labels), None), next(iter(priors), None), next(iter(groups), None), amplitudes


def _priors(grid: Grid, column: int) -> Real:
    title = (grid.header or [])[column].lower()
    in_percent = any(sign in title for sign in ("%", "percent", "pct"))
    scales = [100 if in_percent and "%" not in row.cells[column] else 1 for row in grid.rows]
    return np.divide([grid.real(row, column, percent=True) for row in grid.rows], scales, dtype=float)


def _paired(grid: Grid, columns: list[int], values: Complex) -> tuple[Complex, list[str]]:
    """Join columns such as re0 and im0. Returns the amplitudes, and a name for each of their columns."""
    found = complex_parts([grid.names[column] for column in columns])
    merged: list[tuple[str, dict[str, int]]] = []
    for position, (column, match) in enumerate(zip(columns, found, strict=True)):
        if match is None:
            merged.append((grid.header[column] if grid.header else "", {"whole": position}))
            continue
        part, stem = match
        if values[:, position].imag.any():
            raise InputError(f"{grid.column_name(column)} is a real or imaginary part, but holds complex numbers")
        partner = next((parts for name, parts in merged if name == stem and not {part, "whole"} & set(parts)), None)
        if partner is None:
            merged.append((stem, {part: position}))
        else:
            partner[part] = position
    for _, parts in merged:
        if set(parts) in ({"re"}, {"im"}):
            raise InputError(f"{grid.column_name(columns[min(parts.values())])} has no partner; name pairs re0, im0, …")
    joined = [
        values[:, p["whole"]] if "whole" in p else values[:, p["re"]] + 1j * values[:, p["im"]] for _, p in merged
    ]
    return np.column_stack(joined), [name for name, _ in merged]


def _counts_beside_unit_vectors(rows: Complex) -> bool:
    """Whether the first row is 0, 1, 2, … or 1, 2, 3, …, while all the others have norm 1."""
    counting = len(rows) > 1 and rows.shape[1] > 2 and rows[0, 0] in (0, 1) and (np.diff(rows[0]) == 1).all()
    return bool(counting and np.allclose(squared(rows[1:]).sum(axis=1), 1, atol=1e-3))


def _check_for_strays(grid: Grid, columns: list[int], values: Complex, has_priors: bool) -> None:
    """Stop at numbers that are plainly no amplitudes, which normalising would otherwise hide."""
    override = "or give --states-in rows to read it as it stands"
    if grid.header is None and _counts_beside_unit_vectors(values):
        raise InputError(f"line {grid.rows[0].line} looks like column numbers, not a state; remove it, {override}")
    powers = squared(values)
    if len(columns) < 3 or len(values) < 2 or (np.abs(powers.sum(axis=1) - 1) < 1e-3).all():
        return
    for position in np.flatnonzero((np.abs(powers.sum(axis=1)[:, None] - powers - 1) < 1e-3).all(axis=0)):
        cells, name = values[:, position], grid.names[columns[position]]
        priors = not has_priors and (cells.real > 0).all() and min(abs(cells.sum() - t) / t for t in (1, 100)) < 0.011
        counter = position == 0 and (np.diff(cells) == 1).all() and (len(cells) > 2 or cells[0] == 1)
        if (priors or counter) and not re.search(r"\d", name):
            raise InputError(
                f"the states have norm 1 without {grid.column_name(columns[position])}, which looks like "
                f"{'priors' if priors else 'row numbers'}; head it {'prior' if priors else 'label'!r}, {override}"
            )
