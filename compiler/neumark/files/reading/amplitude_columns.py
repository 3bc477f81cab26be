"""The columns of a table of states, and complex amplitudes from pairs of them: parts, or magnitudes and phases."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from neumark.errors import InputError, notify
from neumark.numerics.arrays import Complex, squared

# Amplitudes that were typed with two decimals leave a squared norm this far from 1.
TYPED_NORM = 0.015

_WORD = r"(?P<part>real|imaginary|imag|re|im)"
# These mean a part even when they stand alone. The loose ones do only beside their partner.
_PLAIN_PARTS = (rf"{_WORD}(?![a-z]{{2}})_?(?P<stem>.*)", rf"(?P<stem>.*?)_?(?<![a-z]{{2}}){_WORD}")
_LOOSE_PARTS = (
    *(rf"{word}(?P<stem>.+)" for word in (_WORD, "(?P<part>re|im)")),
    rf"(?P<stem>.+?){_WORD}",
    r"(?P<stem>.+?)_?(?P<part>[ri])",
    r"(?P<part>[ri])_?(?P<stem>\d+)",
)
_PARTS = {"re": "real part", "im": "imaginary part"}

_PHASE = re.compile(r"(?:.*_)?(?:phase|arg|angle)(?![a-z]).*")
# These may also name basis states, so they are angles only with a unit, or if the numbers say so.
_GREEK = re.compile(r"(?P<letter>theta|phi|θ|φ|ϕ)(?:_?\d+|_[a-z])?(?P<unit>_(?:in_)?(?:deg|rad)[a-z]*)?")
_RADIANS_IN = {"degrees": np.pi / 180, "radians": 1.0, "units of π": np.pi}
_UNITS = {"degrees": r"°|(?<![a-z])deg(?:rees?)?(?![a-z])", "radians": r"(?<![a-z])rad(?:ians?)?(?![a-z])"}
_UNITS["units of π"] = r"(?:[(\[/]|of )\s*(?:pi|π)(?![a-z])"
_PART_WORDS = re.compile(r"amp|ampl|amplitude|abs|mag|magnitude|mod|modulus|phase|arg|angle|theta|phi|[θφϕ]|of|in")
_FULL_TURN = 6.3  # 2π, rounded up


@dataclass(eq=False)
class StateColumn:
    """`name` is its `title` as `plain_name` gives it, and `mention` is what a message calls it."""

    place: int
    title: str
    name: str
    mention: str
    role: str = "amplitude"
    values: Complex = field(default_factory=lambda: np.zeros(0, dtype=complex))


def matrix_of(columns: list[StateColumn]) -> Complex:
    return np.column_stack([column.values for column in columns])


def have_unit_norms(rows: Complex) -> bool:
    with np.errstate(over="ignore"):
        return bool((np.abs(squared(rows).sum(axis=1) - 1) < TYPED_NORM).all())


def is_phase(name: str) -> bool:
    return bool(_PHASE.fullmatch(name) or _GREEK.fullmatch(name))


def turned_by_phases(columns: list[StateColumn], *, as_it_stands: bool) -> list[StateColumn]:
    """Those that hold no angles, each turned by its own column of angles."""
    phases = _phase_columns(columns, as_it_stands)
    sizes = [column for column in columns if column not in phases]
    for phase, size in zip(phases, _partners(phases, sizes), strict=True):
        unit = _unit(phase)
        if phase.values.imag.any():
            raise InputError(f"{phase.mention} holds angles, which cannot be complex")
        if not unit and np.abs(phase.values).max() > _FULL_TURN:
            raise InputError(f"{phase.mention} has no unit", remedies=["add (deg) or (rad) to its name"])
        if not unit and phase.values.any():
            notify(f"read {phase.mention} in radians; add (deg) or (rad) to its name")
        size.values = size.values * np.exp(1j * phase.values.real * _RADIANS_IN[unit or "radians"])
        phase.role = f"phase of {size.title!r}, in {unit or 'radians'}"
    return sizes


def _phase_columns(columns: list[StateColumn], as_it_stands: bool) -> list[StateColumn]:
    greek = {column: match for column in columns if (match := _GREEK.fullmatch(column.name))}

    def is_certain(column: StateColumn) -> bool:
        has_unit = _unit(column) and (column in greek or re.search(r"[(\[]\D+[)\]]$", column.title))
        return bool(has_unit or _PHASE.fullmatch(column.name))

    are_basis_states = any(column.name.startswith(("psi", "ψ")) or column.values.imag.any() for column in columns)
    if greek and not (as_it_stands or are_basis_states or have_unit_norms(matrix_of(columns))):
        angles = [column for column in columns if column in greek or is_certain(column)]
        others = [column for column in columns if column not in angles]
        are_paired = len(others) > 1 and (len(others) == len(angles) or have_unit_norms(matrix_of(others)))
        if are_paired or len({match["letter"] for match in greek.values()}) > 1:
            return angles
    return list(filter(is_certain, columns))


def _partners(phases: list[StateColumn], sizes: list[StateColumn]) -> list[StateColumn]:
    """The magnitude that belongs to each phase: by their names, or else by their order."""
    by_stem, stems = {_stem(size): size for size in sizes}, list(map(_stem, phases))
    strays = [phase for phase, stem in zip(phases, stems, strict=True) if stem not in by_stem]
    if not phases or (not strays and len(by_stem) == len(sizes) and len(set(stems)) == len(stems)):
        return [by_stem[stem] for stem in stems]
    if len(sizes) != len(phases):
        raise InputError(
            f"{(strays[0] if strays else phases[-1]).mention} holds angles, but belongs to no amplitude; give each "
            "amplitude its own phase, as in amp0, phase0 (deg), amp1, phase1 (deg)"
        )
    return sizes


def _unit(column: StateColumn) -> str | None:
    return next((unit for unit, signs in _UNITS.items() if re.search(signs, column.title.lower())), None)


def _stem(column: StateColumn) -> str:
    """What 'amp0' and 'phase 0 (deg)' share, or '|H|' and 'arg(H)'."""
    name = re.sub(r"_(?:deg|rad|pi|π)[a-z]*$", "", column.name)
    words = [word for word in name.split("_") if not _PART_WORDS.fullmatch(word)]
    return "".join(re.findall(r"\d", name)) or "_".join(words)


def complex_parts(names: list[str]) -> list[tuple[str, str] | None]:
    """For each name such as re0, Im(H) or a_r: "re" or "im", and the name of the amplitude."""

    def readings(name: str, patterns: tuple[str, ...]) -> list[tuple[str, str]]:
        name = re.sub(r"(?<=[a-z])_part\b|(?<=[a-z])_part(?=_)", "", name)
        matches = (re.fullmatch(pattern, name) for pattern in patterns) if not re.match(r"\d+_\d", name) else ()
        return [("re" if match["part"][0] == "r" else "im", match["stem"]) for match in matches if match]

    options = [readings(name, _PLAIN_PARTS + _LOOSE_PARTS) for name in names]
    every = {reading for found in options for reading in found}
    paired = [[(part, stem) for part, stem in found if {("re", stem), ("im", stem)} <= every] for found in options]
    return [next(iter(found + readings(name, _PLAIN_PARTS)), None) for name, found in zip(names, paired, strict=True)]


def with_parts_joined(columns: list[StateColumn]) -> list[StateColumn]:
    """Columns such as re0 and im0 become one, whose title is what their names share."""
    joined: list[StateColumn] = []
    for column, found in zip(columns, complex_parts([column.name for column in columns]), strict=True):
        if found is None:
            joined.append(column)
            continue
        part, stem = found
        if column.values.imag.any():
            raise InputError(f"{column.mention} is a real or imaginary part, but holds complex numbers")
        column.role, values = _PARTS[part], column.values if part == "re" else 1j * column.values
        partners = [one for one in joined if one.title == stem and one.role not in ("amplitude", column.role)]
        if partners:
            partners[0].role, partners[0].values = "amplitude", partners[0].values + values
        else:
            joined.append(replace(column, title=stem, values=values))
    if lone := [column for column in joined if column.role != "amplitude"]:
        raise InputError(f"{lone[0].mention} has no partner", remedies=["name pairs re0, im0, …"])
    return joined
