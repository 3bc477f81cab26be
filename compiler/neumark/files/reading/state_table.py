"""States from a table: a state a row, with optional label, prior and group columns."""

import re
from typing import Any

import numpy as np

from neumark.advice import Remedy
from neumark.errors import InputError, notify
from neumark.files.reading import not_kets
from neumark.files.reading.amplitude_columns import (
    StateColumn,
    complex_parts,
    is_phase,
    matrix_of,
    turned_by_phases,
    with_parts_joined,
)
from neumark.files.reading.document import REMARKS
from neumark.files.reading.grid import Grid, read_grid
from neumark.files.reading.not_kets import IN_COLUMNS
from neumark.files.reading.numbers import looks_numeric, plain_numbers
from neumark.files.reading.rows import Row
from neumark.files.reading.units import plain_name
from neumark.files.storage import FilePath
from neumark.limits import MAX_DIMENSION, check_limit
from neumark.states.forms import is_gram_matrix

_KEYWORDS = {
    "label": r"labels?|name|state(_label|_name)?",
    "prior": r"(priors?|prob|probability|probabilities|weights?)(_(prob|probability|percent|pct))?",
    "group": r"groups?",
}
_INDICES = ("index", "id", "no", "nr", "number", "row", "unnamed_0", "mode", "component", "basis", "path", "port")
_ANGLE = re.compile(r"(0|[-+−\d.,]+(?=\s*[°ºd]))\s*([°º]|deg)?")


def read_state_table(path: FilePath, encoding: str | None, states_in: str | None) -> dict[str, Any]:
    """Under the keys that a JSON file would use, with the `grid` and the `roles` of its columns."""
    grid = read_grid(path, encoding, _is_header, most_rows=MAX_DIMENSION, skips_total=False)
    check_limit("the number of columns", grid.width, 2 * MAX_DIMENSION + 3)
    _move_degrees_to_header(grid)
    columns = _columns(grid)
    keywords = {column.role: column.place for column in columns if column.role in _KEYWORDS}
    amplitudes = [column for column in columns if column.role == "amplitude"]
    if not amplitudes:
        raise InputError("found no columns of amplitudes")
    if states_in == "columns":
        found = _in_columns(grid, keywords, amplitudes)
    else:
        found = _about_rows(grid, keywords)
        found |= _in_rows(grid, amplitudes, found.get("labels"), states_in is not None, "prior" in keywords)
    return found | {"grid": grid, "roles": tuple(column.role for column in columns)}


def _keyword(name: str) -> str | None:
    return next((keyword for keyword, pattern in _KEYWORDS.items() if re.fullmatch(pattern, name)), None)


def _is_header(names: list[str]) -> bool:
    first, *others = names
    count_from_0 = len(others) > 1 and others == list(map(str, range(len(others))))
    if _keyword(first) == "prior":  # with states in columns, this may be a row of priors
        is_first_known = count_from_0 or not all(re.fullmatch(r"[\d_]*", name) for name in others)
    else:
        is_first_known = bool(_keyword(first)) or (not first and count_from_0)
    are_bit_strings = len(names) > 2 and names == [f"{k:0{len(first)}b}" for k in range(len(names))]
    has_parts = sum(part is not None for part in complex_parts(names[:100])) > 1
    has_stokes = sum(bool(not_kets.STOKES.fullmatch(name)) for name in names) > 2
    return is_first_known or any(map(_keyword, others)) or are_bit_strings or has_parts or has_stokes


def _move_degrees_to_header(grid: Grid) -> None:
    """A column of cells such as 90° is one of numbers, with that unit."""
    for place in [place for place, name in enumerate(grid.names) if is_phase(name)]:
        angles = [_ANGLE.fullmatch(row.cells[place]) for row in grid.rows]
        if grid.header and all(angles) and any(angle and angle[2] for angle in angles):
            grid.header[place] += " (deg)" * ("deg" not in grid.names[place])
            for row in grid.rows:
                row.cells[place] = _ANGLE.sub(r"\1", row.cells[place])


def _columns(grid: Grid) -> list[StateColumn]:
    """Each holds the label, the prior, the group or an amplitude, or is ignored."""
    titles = map(grid.title, range(grid.width))
    columns = [
        StateColumn(place, title, plain_name(title), grid.column_name(place)) for place, title in enumerate(titles)
    ]
    for column in columns:
        is_index = column.name in _INDICES or (column.place == 0 and grid.header and column.title in ("", "#"))
        column.role = _keyword(column.name) or ("ignored" if is_index or column.name in REMARKS else "amplitude")
    for keyword in _KEYWORDS:
        if len(rivals := [column.mention for column in columns if column.role == keyword]) > 1:
            raise InputError(f"both {' and '.join(rivals)} could be the {keyword}", remedies=["keep one"])
    for end in (columns[0], columns[-1]):
        is_free = end.role not in _KEYWORDS and end.name not in REMARKS and all(c.role != "label" for c in columns)
        if is_free and _are_labels([row.cells[end.place] for row in grid.rows]):
            end.role = "label"
    return columns


def _are_labels(cells: list[str]) -> bool:
    """Words, among which letters such as E and +i are no numbers, and nor are 0 and 1 beside a +."""
    numeric = [cell for cell in cells if looks_numeric(cell)]
    spelling = r"[-+−]?[eij]|[01]" if "+" in cells else r"[-+−]?[eij]"
    is_word = all(re.fullmatch(spelling, cell, re.IGNORECASE) for cell in numeric)
    return all(cells) and len(numeric) < len(cells) and is_word and len(set(numeric)) == len(numeric)


def _about_rows(grid: Grid, keywords: dict[str, int]) -> dict[str, Any]:
    """The labels, priors and groups of states in rows."""
    found: dict[str, Any] = {}
    if (place := keywords.get("label")) is not None:
        found["labels"] = [grid.text(row, place) for row in grid.rows]
        for row, name in zip(grid.rows, map(plain_name, found["labels"]), strict=True):
            if name in ("total", "totals"):
                raise InputError(f"line {row.line} looks like a sum, not a state", remedies=["remove or rename it"])
            if name in ("prior", "priors"):
                remedies: list[str | Remedy] = ["make them a column", Remedy("give {}", IN_COLUMNS)]
                raise InputError(f"line {row.line} holds priors", remedies=remedies)
    if (place := keywords.get("group")) is not None and any(row.cells[place] for row in grid.rows):
        found["groups"] = [grid.text(row, place) for row in grid.rows]
    if (place := keywords.get("prior")) is not None and any(row.cells[place] for row in grid.rows):
        in_percent = re.search("%|percent|pct", grid.title(place).lower())
        scales = [100 if in_percent and "%" not in row.cells[place] else 1 for row in grid.rows]
        priors = [grid.real(row, place, percent=True) for row in grid.rows]
        found[_prior_key(grid.names[place])] = np.divide(priors, scales)
    return found


def _in_rows(
    grid: Grid, columns: list[StateColumn], labels: list[str] | None, as_it_stands: bool, has_priors: bool
) -> dict[str, Any]:
    """The states, in one of their forms."""
    if places := not_kets.stokes_places([column.title for column in columns]):
        roles = {place: f"S{number}" for number, place in enumerate(places, 4 - len(places))}
        for place, column in enumerate(columns):
            column.role = roles.get(place, "ignored")
        return {"stokes": [[grid.real(row, columns[k].place, percent=True) for k in places] for row in grid.rows]}
    columns = _amplitudes(grid, grid.rows, columns, as_it_stands)
    joined = with_parts_joined(columns)
    kets, titles = matrix_of(joined), [column.title for column in joined]
    if not as_it_stands:
        if (overlaps := not_kets.as_overlaps(kets, titles, labels)) is not None:
            for column in columns:
                column.role = "overlap"
            return {"overlaps": overlaps}
        if len(titles) == 1 and not_kets.ALPHA.fullmatch(plain_name(titles[0])):
            return {"coherent": kets}
        if not is_gram_matrix(values := matrix_of(columns)):
            not_kets.check_first_row(grid, values)
            not_kets.check_columns(columns, has_priors=has_priors)
        not_kets.check_for_other_forms(grid, kets, titles)
    return {"states": kets[:, _numbered_order(titles)]}


def _in_columns(grid: Grid, keywords: dict[str, int], columns: list[StateColumn]) -> dict[str, Any]:
    """States in columns, whose labels are the header, and whose priors and groups are rows."""
    for keyword in ("prior", "group"):
        if keyword in keywords:
            raise InputError(f"with {IN_COLUMNS}, give the {keyword}s as a row that starts with {keyword!r}")
    found: dict[str, Any] = {}
    label, places, rows = keywords.get("label"), [column.place for column in columns], []
    for row in grid.rows:
        name = "" if label is None else plain_name(row.cells[label])
        if _keyword(name) == "group":
            found["groups"] = [grid.text(row, place) for place in places]
        elif _keyword(name) == "prior":
            found[_prior_key(name)] = [grid.real(row, place, percent=True) for place in places if row.cells[place]]
        else:
            rows.append(row)
    joined = with_parts_joined(_amplitudes(grid, rows, columns, as_it_stands=True))
    values, titles = matrix_of(joined), [column.title for column in joined]
    if label is None and len(joined) > 1 and not_kets.counts_beside_unit_vectors(values.T):
        raise InputError(f"{joined[0].mention} looks like row numbers", remedies=["head it 'index'", "remove it"])
    if grid.header and len(set(titles)) == len(titles):
        found["labels"] = titles
    stokes = None if label is None else not_kets.stokes_places([grid.text(row, label) for row in rows])
    return found | ({"stokes": values[stokes]} if stokes else {"states": values})


def _amplitudes(grid: Grid, rows: list[Row], columns: list[StateColumn], as_it_stands: bool) -> list[StateColumn]:
    """The columns with their values, which any columns of phases have turned."""
    values = np.empty((len(rows), len(columns)), dtype=complex)
    for index, row in enumerate(rows):
        plain = plain_numbers([row.cells[column.place] for column in columns])
        values[index] = [grid.number(row, column.place) for column in columns] if plain is None else plain
    for column, own in zip(columns, values.T, strict=True):
        column.values = own
    return turned_by_phases(columns, as_it_stands=as_it_stands)


def _numbered_order(titles: list[str]) -> list[int]:
    """Columns that count from 0 or 1, such as a2, a0, a1, go by their numbers, and any others by their places."""
    places = list(range(len(titles)))
    matches = [match for title in titles if (match := re.fullmatch(r"([^\W\d]*)\s?(\d{1,6})", title))]
    numbers = [int(match[2]) for match in matches]
    if len({match[1] for match in matches}) != 1 or sorted(numbers) not in (places, [place + 1 for place in places]):
        return places
    if numbers != sorted(numbers):
        notify("the columns of amplitudes are not in the order of their numbers; we went by the numbers")
    return sorted(places, key=numbers.__getitem__)


def _prior_key(name: str) -> str:
    return "weights" if name.startswith("weight") else "priors"
