"""What is no ket in a table of states, which normalising would hide: other forms, and foreign rows and columns."""

import re

import numpy as np

from neumark.advice import Option, Remedy
from neumark.errors import InputError, notify, quoted
from neumark.files.reading.amplitude_columns import TYPED_NORM, StateColumn, have_unit_norms, matrix_of
from neumark.files.reading.grid import Grid
from neumark.files.reading.units import plain_name
from neumark.numerics.arrays import Complex, adjoint
from neumark.states.spectra import TYPED

STOKES = re.compile(r"(?:norm[a-z]*_)?(?:stokes_?s?|s)_?(\d+)(?:_s0)?(?:_[a-z_]+)?")
_NORMALISED = re.compile(r"[Nn]orm|/ ?S0|^s")
_BLOCH = re.compile(r"(?:bloch|sigma|σ|[rsn])_?([xyz])")
# The number of the Stokes parameter that each letter stands for.
_ON_BLOCH_SPHERE = {"z": 1, "x": 2, "y": 3}
_IN_ASTRONOMY = "iquv"
ALPHA = re.compile(r"(?:abs_)?(?:alpha|α|coherent)(_?\d+)?")

_ROUNDED_SUM = 0.011
# A column that is this many times larger than all others in every row would make all the states alike.
_DWARFING = 10
_NO_AMPLITUDE = re.compile(r"(?:.*_)?(?:power|intensity|prob|probability|population|counts?)(?![a-z]).*")
IN_ROWS, IN_COLUMNS = Option("states_in", "rows"), Option("states_in", "columns")
_OVERRIDE = Remedy("give {} to read it as it stands", IN_ROWS)


def stokes_places(titles: list[str]) -> list[int] | None:
    """Where S1, S2 and S3 are, after S0 unless they are divided by it. A polarimeter's other columns do not matter."""
    names = list(map(plain_name, titles))
    numbers = {place: int(match[1]) for place, name in enumerate(names) if (match := STOKES.fullmatch(name))}
    numbers |= {place: _ON_BLOCH_SPHERE[m[1]] for place, name in enumerate(names) if (m := _BLOCH.fullmatch(name))}
    if sorted(names) == list(_IN_ASTRONOMY):
        numbers = {place: _IN_ASTRONOMY.index(name) for place, name in enumerate(names)}
    normalised = {place: number for place, number in numbers.items() if _NORMALISED.search(titles[place])}
    for found in (normalised, numbers):
        if sorted(found.values()) in ([1, 2, 3], [0, 1, 2, 3]):
            if others := [title for place, title in enumerate(titles) if place not in found]:
                notify(f"ignored {quoted(others)} beside the Stokes parameters")
            return sorted(found, key=found.__getitem__)
    return None


def as_overlaps(values: Complex, titles: list[str], labels: list[str] | None) -> Complex | None:
    """In the order of the rows, if the columns have their labels, perhaps as bras and kets, and 1 where they meet."""
    rows, columns = ([name.strip("<>⟨⟩|") for name in names] for names in (labels or (), titles))
    if sorted(rows) != sorted(columns) or have_unit_norms(values):
        return None
    overlaps = values[:, [columns.index(row) for row in rows]]
    if np.abs(overlaps.diagonal() - 1).max() > TYPED:
        return None
    is_hermitian = np.abs(overlaps - adjoint(overlaps)).max() < TYPED
    reading = "so we read the overlaps of the states" if is_hermitian else "but overlaps are Hermitian, so we read kets"
    notify(f"the rows and the columns have the same labels, {reading}")
    return overlaps if is_hermitian else None


def check_for_other_forms(grid: Grid, values: Complex, titles: list[str]) -> None:
    """Say so if what we read as kets may well be something else."""
    names = list(map(plain_name, titles))
    letters = sorted(name[-1:] for name in names)
    is_announced = re.search("stokes|bloch|poincar", " ".join([*titles, *map(str, grid.skipped)]), re.IGNORECASE)
    is_named_so = letters in (list("xyz"), list("quv")) or {*names} < {"s0", "s1", "s2", "s3"}
    if not values.imag.any() and (is_named_so or (is_announced and len(names) in (3, 4))):
        form, remedy = "a Stokes or Bloch vector", "head the columns S1, S2 and S3, or sx, sy and sz"
    elif all(map(ALPHA.fullmatch, names)):
        form, remedy = "a coherent state", "list the rows under the key 'coherent' of a JSON file"
    else:
        return
    notify(
        f"each row could be {form}, but we read it as the amplitudes in {len(names)} modes",
        remedies=[f"if it is one, {remedy}", Remedy("confirm the modes with {}", IN_ROWS)],
    )


def _counts_up(values: Complex) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …."""
    return bool(len(values) > 1 and values[0] in (0, 1) and (np.diff(values) == 1).all())


def counts_beside_unit_vectors(rows: Complex) -> bool:
    """Whether the first row counts up, too far for a ket, while all the others have norm 1."""
    return rows.shape[1] > 2 and _counts_up(rows[0]) and have_unit_norms(rows[1:])


def check_first_row(grid: Grid, values: Complex) -> None:
    """pandas heads its columns 0, 1, 2, …, which is a fair ket too."""
    first = grid.rows[0]
    if grid.header or len(values) < 2 or not _counts_up(values[0]):
        return
    problem = f"line {first.line} looks like column numbers"
    if counts_beside_unit_vectors(values):
        raise InputError(f"{problem}, not a state", remedies=["remove it", _OVERRIDE])
    if len(values) > 2 and all(map(str.isdigit, first.cells)):
        notify(
            f"{problem}, but we read it as a state",
            remedies=[Remedy("if it is a header remove it, and if not give {}", IN_ROWS)],
        )


def check_columns(columns: list[StateColumn], *, has_priors: bool) -> None:
    values = matrix_of(columns)
    if have_unit_norms(values):
        return
    for column in columns:
        if _NO_AMPLITUDE.fullmatch(column.name) or re.search(r"\|\w+\|\^?[2²]", column.title):
            raise InputError(f"{column.mention} holds no amplitudes", remedies=["remove it, take its root", _OVERRIDE])
    for suspects in _suspects(values) if len(columns) > 2 and len(values) > 1 else ():
        rest = np.delete(values, suspects, axis=1)
        for position in suspects:
            if found := _foreign_kind(columns[position], columns, rest, has_priors):
                kind, remedy = found
                without = " and ".join(columns[suspect].mention for suspect in suspects[:4])
                sign = "have norm 1 without" if have_unit_norms(rest) else "are dwarfed by"
                raise InputError(f"the states {sign} {without}, which looks {kind}", remedies=[remedy, _OVERRIDE])


def _suspects(values: Complex) -> list[list[int]]:
    """Sets of real columns without which all states have norm 1, or that dwarf the others."""
    sizes = np.abs(values)
    with np.errstate(over="ignore", invalid="ignore"):
        powers = sizes**2
        singles = (np.abs(powers.sum(axis=1)[:, None] - powers - 1) < TYPED_NORM).all(axis=0)
    found = [[position] for position in np.flatnonzero(singles).tolist()]
    large = sizes.max(axis=0) > 1 + TYPED_NORM
    if 1 < large.sum() < len(large) - 1 and have_unit_norms(values[:, ~large]):
        found.append(np.flatnonzero(large).tolist())
    largest = int(sizes.min(axis=0).argmax())
    if sizes[:, largest].min() / _DWARFING > np.delete(sizes, largest, axis=1).max() >= 1:
        found.append([largest])
    return [suspects for suspects in found if not values[:, suspects].imag.any()]


def _foreign_kind(
    column: StateColumn, columns: list[StateColumn], rest: Complex, has_priors: bool
) -> tuple[str, str] | None:
    """What the column looks like, and the remedy. None if it may hold amplitudes of states that were not normalised."""
    name, cells, are_positive = column.name, column.values, (column.values.real > 0).all()
    if not re.search(r"\d", name) and have_unit_norms(rest):
        if are_positive and not has_priors and min(abs(cells.sum() / total - 1) for total in (1, 100)) < _ROUNDED_SUM:
            return "like priors", "head it 'prior'"
        if column is columns[0] and (np.diff(cells) == 1).all() and (len(cells) > 2 or cells[0] == 1):
            return "like row numbers", "head it 'label'"
    is_odd = name in ("w", "p") or all(_style(other.name) != _style(name) for other in columns if other is not column)
    is_large = np.abs(cells).max() > 1 + TYPED_NORM
    # Nobody works out the decimals of a unit vector, and then adds an amplitude above 1.
    was_normalised = have_unit_norms(rest) and (rest != rest.round()).any()
    if (is_odd and (is_large or (are_positive and (cells != 1).any()))) or (is_large and was_normalised):
        return "foreign", "head it 'weight' if it weights the priors, or 'comment' to pass over it"
    return None


def _style(name: str) -> str:
    """The components of a state are named alike: a0, a1; H, V; or up, down."""
    return "numbered" if re.search(r"\d$", name) else "letter" if len(name) <= 1 else "word"
