"""States from a table: a state a row, with optional label and prior columns, and re/im pairs."""

import re
from typing import Any

import numpy as np

from neumark.arrays import Complex, Real, squared
from neumark.errors import InputError
from neumark.limits import MAX_DIMENSION, check_limit
from neumark.reading.document import REMARKS, plain_numbers
from neumark.reading.grid import Grid, plain_name, read_grid
from neumark.reading.numbers import looks_numeric
from neumark.storage import FilePath

_LABELS = ("label", "labels", "name", "state", "state_label", "state_name")
_INDICES = ("index", "id", "no", "nr", "number", "row", "unnamed_0")
_PRIOR = re.compile(r"(?:priors?|prob|probability|probabilities|weights?)(?:_(?:prob|probability|percent|pct))?")
_PART = re.compile(r"(real|imag(?:inary)?|re|im)(?![a-z]{2})_?(.*)|(.*?)_?(?<![a-z]{2})(real|imag(?:inary)?|re|im)")


def read_state_table(path: FilePath, encoding: str | None, states_in: str | None) -> dict[str, Any]:
    """`states`, as the table stands, with `labels` and `priors` for its rows or, if so asked, its columns."""
    grid = read_grid(path, encoding, _is_header, most_rows=MAX_DIMENSION)
    check_limit("the number of columns", grid.width, 2 * MAX_DIMENSION + 3)
    label, prior, columns = _roles(grid)
    found: dict[str, Any] = {}
    rows = grid.rows
    if states_in == "columns":
        if prior is not None:
            raise InputError("with --states-in columns, give the priors as a row that starts with 'prior'")
        for row in grid.rows if label is not None else ():
            if _PRIOR.fullmatch(plain_name(row.cells[label or 0])):
                found["priors"] = [grid.real(row, column, percent=True) for column in columns if row.cells[column]]
                rows = [other for other in rows if other is not row]
    else:
        if label is not None:
            found["labels"] = [grid.text(row, label) for row in rows]
            if plain_name(found["labels"][-1]) in ("total", "totals"):
                raise InputError(f"line {rows[-1].line} looks like a sum, not a state; remove or rename it")
        if prior is not None and any(row.cells[prior] for row in rows):
            found["priors"] = _priors(grid, prior)

    values = np.empty((len(rows), len(columns)), dtype=complex)
    for index, row in enumerate(rows):
        plain = plain_numbers([row.cells[column] for column in columns])
        values[index] = [grid.number(row, column) for column in columns] if plain is None else plain
    if states_in is None:
        _check_for_strays(grid, columns, values, has_priors="priors" in found)
    found["states"], names = _paired(grid, columns, values)
    if states_in == "columns" and grid.header and len(set(names)) == len(names):
        found["labels"] = names
    if states_in != "columns":
        found["states"] = found["states"][:, _numbered_order(names)]
    return found


def _numbered_order(names: list[str]) -> list[int]:
    """Columns such as a0, a1, a2 go by their numbers, and any others by their places."""
    matches = [match for name in names if (match := re.fullmatch(r"(\D*?)(\d{1,12})", plain_name(name)))]
    numbers = [int(match[2]) for match in matches]
    numbered = len(set(numbers)) == len(names) and len({match[1] for match in matches}) == 1
    return sorted(range(len(names)), key=numbers.__getitem__) if numbered else list(range(len(names)))


def _is_header(names: list[str]) -> bool:
    if names[0] == "" and names[1:] == list(map(str, range(len(names) - 1))):  # as pandas writes an array
        return len(names) > 2
    keywords = sum(name in _LABELS or bool(_PRIOR.fullmatch(name)) for name in names)
    parts = sum(bool(_PART.fullmatch(name)) for name in names)
    numbers = [name for name in names if re.fullmatch(r"[\d_]+", name)]
    # Columns may be headed 0, 1, 2, or 1, 2, 3, or 00, 01, 10. Other numbers make the row data.
    count, digits = len(numbers), len(numbers[0]) if numbers else 0
    headings = [[f"{k + start:{form}}" for k in range(count)] for start, form in ((0, ""), (1, ""), (0, f"0{digits}b"))]
    return (keywords > 0 or parts > 1) and (count < 2 or numbers in headings)


def _roles(grid: Grid) -> tuple[int | None, int | None, list[int]]:
    """The label column, the prior column, and the columns of amplitudes."""
    names = grid.names
    labels = [column for column, name in enumerate(names) if name in _LABELS]
    priors = [column for column, name in enumerate(names) if _PRIOR.fullmatch(name)]
    for kind, found in (("label", labels), ("prior", priors)):
        if len(found) > 1:
            raise InputError(f"both {' and '.join(map(grid.column_name, found))} could be the {kind}; keep one")
    skipped = [column for column, name in enumerate(names) if name in _INDICES + REMARKS]
    if grid.header and grid.header[0] in ("", "#"):
        skipped.append(0)
    for column in (0, grid.width - 1):
        words = not any(looks_numeric(row.cells[column]) or not row.cells[column] for row in grid.rows)
        if not labels and words and column not in priors and names[column] not in REMARKS:
            labels = [column]
    amplitudes = [column for column in range(grid.width) if column not in labels + priors + skipped]
    if not amplitudes:
        raise InputError("found no columns of amplitudes")
    return next(iter(labels), None), next(iter(priors), None), amplitudes


def _priors(grid: Grid, column: int) -> Real:
    title = (grid.header or [])[column].lower()
    in_percent = any(sign in title for sign in ("%", "percent", "pct"))
    scales = [100 if in_percent and "%" not in row.cells[column] else 1 for row in grid.rows]
    return np.divide([grid.real(row, column, percent=True) for row in grid.rows], scales, dtype=float)


def _paired(grid: Grid, columns: list[int], values: Complex) -> tuple[Complex, list[str]]:
    """Join columns such as re0 and im0. Returns the amplitudes, and a name for each of their columns."""
    names = grid.names
    merged: list[tuple[str, dict[str, int]]] = []
    for position, column in enumerate(columns):
        match = _PART.fullmatch(names[column])
        if match is None:
            merged.append((grid.header[column] if grid.header else "", {"whole": position}))
            continue
        part, stem = (match[1] or match[4])[:2], match[2] or match[3] or ""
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


def _check_for_strays(grid: Grid, columns: list[int], values: Complex, has_priors: bool) -> None:
    """Stop at numbers that are plainly no amplitudes, which normalising would otherwise hide."""
    override = "or give --states-in rows to read it as it stands"
    if grid.header is None and len(columns) > 2 and np.array_equal(values[0], np.arange(len(columns))):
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
