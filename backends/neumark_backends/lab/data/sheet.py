"""A lab's table with a role for each column, and its numbers in our units."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, groupby

import numpy as np
from pydantic import TypeAdapter

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import (
    NO_UNIT,
    UNITS,
    FilePath,
    Grid,
    Mask,
    Option,
    Real,
    Remedy,
    Row,
    Unit,
    counted,
    plain_name,
    read_grid,
)
from neumark_backends.lab.data.headings import OF_LIGHT, UNKNOWN, Rule, meaning_of, plain_words, roles_of, spellings
from neumark_backends.lab.data.suspect_values import sentinels, skewness, wild_values, without_extremes

Meanings = Mapping[str, str] | None  # the user's: from a heading to the one that it stands for, or to "ignore"

_PASSED_OVER = ("comment", "index", "condition", "ignored")
_HIGHEST_DBM = 100
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d_]+)")
_MOST_NAMED = 3
# A column may have this share of misprints, or one. More of them are a notation that we do not know.
_MOST_MISPRINTS = 0.05
_SAMPLE_ROWS = 9
_CLEAR_RANGE_DB = 6  # over less, the skewness does not tell light from loss
_FLOATS = TypeAdapter(list[float])  # it parses text in half the time of `float` or `np.loadtxt`


@dataclass(eq=False)
class Column:
    """It is read as if its heading were `meaning`. `number` is that of its heater or its output, if it has one."""

    place: int
    heading: str
    meaning: str
    spellings: list[tuple[str, Unit]]
    mapped_as: str | None  # the user's name for it
    role: str
    name: str
    unit: Unit
    number: int | None = None
    subject: str = ""  # the same in words
    is_loss: bool = False

    @property
    def is_mapped(self) -> bool:
        return self.mapped_as is not None

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"column {self.place + 1}"


class Sheet:
    """The `rules` place what they can. A reader then places the rest, by the chip or the program."""

    def __init__(self, path: FilePath, grid: Grid, rules: Sequence[Rule], meanings: Meanings = None) -> None:
        self.path, self.grid = path, grid
        self.lines = np.array([row.line for row in grid.rows])
        self.columns = [self._column(place, rules, meanings or {}) for place in range(grid.width)]
        self._unread: list[tuple[int, Column]] = []

    @classmethod
    def read(
        cls,
        path: FilePath,
        encoding: str | None,
        rules: Sequence[Rule],
        meanings: Meanings,
        names: Collection[str] = (),
    ) -> "Sheet":
        """`names` are those of heaters, which also tell the header from a title."""
        known = {plain_name(name) for name in (*names, *(meanings or ()))} - {""}

        def is_header(cells: list[str]) -> bool:
            roles = roles_of([cell for cell in cells if cell[:1].isalpha() and cell not in known], rules)
            placed = len(roles) - roles.count(UNKNOWN) + sum(cell in known for cell in cells)
            return "lit input" in roles or placed > max(1, sum(map(bool, cells)) / 4)

        return cls(path, read_grid(path, encoding, is_header), rules, meanings)

    def _column(self, place: int, rules: Sequence[Rule], meanings: Mapping[str, str]) -> Column:
        """A heading without a unit takes that of its cells. What the user says it means keeps that unit too."""
        heading = self.grid.title(place)
        found = spellings(heading)
        units = [unit for row in self.grid.rows[:_SAMPLE_ROWS] if (unit := _unit_of(row.cells[place])) != NO_UNIT]
        if found[0][1] == NO_UNIT and len(units) > min(len(self.lines), _SAMPLE_ROWS) / 2:
            found.insert(0, (plain_words(heading), units[0]))
        alike = [key for key in meanings if plain_words(key) in (plain_words(heading), found[0][0])]
        key = heading if heading in meanings else next(iter(alike), None)
        meaning = heading if key is None else meanings[key]
        if key is not None:
            own = NO_UNIT if heading.endswith((" A", "_A")) else found[0][1]  # 'Meter A' is not in amperes
            found = [(name, own if unit == NO_UNIT else unit) for name, unit in spellings(meaning)]
        return Column(place, heading, meaning, found, key, *meaning_of(found, rules if self.grid.header else ()))

    def having(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    def only(self, role: str, remedy: str | Remedy = "keep one") -> Column | None:
        """A column that the user mapped goes before those that are only named so."""
        found = [column for column in self.having(role) if column.is_mapped] or self.having(role)
        if len(found) > 1:
            raise InputError(f"both column {found[0]} and column {found[1]} could be the {role}", remedies=[remedy])
        for column in self.having(role):
            column.role = role if column in found else "ignored"
        return next(iter(found), None)

    def texts(self, column: Column) -> list[str]:
        return [self.grid.text(row, column.place) for row in self.grid.rows]

    def numbers(self, column: Column) -> Real:
        """In the column's own unit. NaN stands for an empty cell, a word such as OVLD, a misprint or a sentinel."""
        values, misprints = self._plain_numbers[:, column.place].copy(), []
        for index in np.flatnonzero(np.isnan(values)):
            try:
                values[index] = self._number(self.grid.rows[index], column)
            except InputError as error:
                misprints.append(error)
        if len(misprints) > max(1, _MOST_MISPRINTS * len(values)) or len(misprints) == len(values):
            raise misprints[0]
        return np.where(sentinels(values), np.nan, values)

    @cached_property
    def _plain_numbers(self) -> Real:
        """The quick way through the columns whose first cell is a plain number, which leaves NaN for all else."""
        table = np.full((len(self.lines), self.grid.width), np.nan)
        is_plain = [bool(re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", cell)) for cell in self.grid.rows[0].cells]
        places = np.flatnonzero(is_plain)
        for values, row in zip(table, self.grid.rows, strict=True):
            with suppress(ValueError):
                values[places] = np.fromiter(_FLOATS.validate_python(list(compress(row.cells, is_plain))), float)
        return table

    def _number(self, row: Row, column: Column) -> float:
        cell = row.cells[column.place].replace("−", "-")
        if column.role == "lit input":
            cell = re.sub(r"(?i)^(in(put)?|port|ch(an|annel)?)[-_ ]?(?=\d)", "", cell)
        with suppress(ValueError):
            return float(cell)
        if re.fullmatch(r"-(inf|∞|1\.#inf0*)( ?dbm?)?", cell, re.IGNORECASE):
            return -np.inf
        if "#" in cell or not re.search(r"\d", cell):
            return np.nan
        if (unit := _unit_of(cell)) != NO_UNIT and unit.is_multiple_of(column.unit):
            bare = Row(row.line, [_WITH_UNIT.sub(r"\1", cell)] * self.grid.width)
            return self.grid.real(bare, column.place) * unit.factor / column.unit.factor
        return self.grid.real(row, column.place, percent=column.role == "light")

    def values(self, column: Column, *, may_be_blank: bool = False) -> Real:
        """Linear and in our units, with NaN for what was not read. `report` names those cells."""
        values = self.numbers(column)
        if column.unit.is_logarithmic:
            if (highest := np.nanmedian(np.append(values, 0))) > _HIGHEST_DBM:
                raise InputError(f"column {column} holds {highest:g} dBm, which is far out of range; check the unit")
            values = 10 ** (np.where(values > _HIGHEST_DBM, np.nan, values) / (-10 if column.is_loss else 10))
        if column.place == self.grid.cut_column:
            values[-1] = np.nan
        values = np.where(wild_values(values), np.nan, values * column.unit.factor)
        for index in np.flatnonzero(np.isnan(values)).tolist():
            if not (may_be_blank and self.grid.is_blank(self.grid.rows[index], column.place)):
                self._unread.append((index, column))
        return values

    def find_losses(self, light: Collection[Column]) -> None:
        """A chip has no gain. So positive dB are losses, unless they are light beside some weak reference."""
        ratios = [column for column in light if column.unit.is_ratio]
        values = np.concatenate([[], *(without_extremes(self.numbers(column)) for column in ratios)])
        if len(values) and np.median(values) > 0:
            are_losses = np.ptp(values) > _CLEAR_RANGE_DB and skewness(values) > 0
            for column in ratios:
                column.is_loss = are_losses
            reading = "losses; if they are light, write dBm" if are_losses else "light; if they are losses, negate them"
            notify(f"{self.path}: read the positive dB in column {quoted(c.heading for c in ratios)} as {reading}")

    def is_empty(self, column: Column) -> bool:
        return all(self.grid.is_blank(row, column.place) for row in self.grid.rows)

    def holds_words(self, column: Column) -> bool:
        return not any(re.match(r"'?[-+−.]*\d", row.cells[column.place]) for row in self.grid.rows)

    def strangers(self) -> list[Column]:
        """The columns of numbers that nothing has placed."""
        return [column for column in self.having(UNKNOWN) if not self.holds_words(column)]

    def understood(self, columns: Sequence[Column] | None = None) -> str:
        """Such as "'t (s)' as the time, 'PD1' to 'PD5' as output 0 to output 4"."""
        parts = []
        placed = [column for column in self.columns if column.role != UNKNOWN] if columns is None else columns
        for role, group in groupby(placed, lambda column: column.role):
            first, *rest = group
            ends = [first, *rest[-1:]]
            link = " to " if len(rest) > 1 else " and "
            what = "nothing that we need" if role in _PASSED_OVER else f"the {role}"
            subjects = link.join(column.subject for column in ends if column.subject)
            parts.append(f"{link.join(map(str, ends))} as {subjects or what}")
        return ", ".join(parts)

    def unplaced(self, cause: str, example: str) -> InputError:
        """An error that lists what was understood, and what was not. `example` is a meaning that is lacking."""
        if not self.grid.header:
            return InputError(f"{cause}, and it needs a header", remedies=["add a first line that names the columns"])
        unknown = [column.heading for column in self.having(UNKNOWN)]
        cause += f"; we read {self.understood() or 'no column'}"
        if unknown:
            cause += f", but cannot place {quoted(unknown)}"
        return InputError(cause, remedies=[mapping_remedy(next(iter(unknown), "HEADING"), example)])

    def report(self, usual: Collection[str] = ()) -> None:
        """Tell the user how the columns were read whose headings are not the `usual` ones, and what was not read."""
        placed = [column for column in self.columns if column.role not in (UNKNOWN, "comment")]
        if news := [column for column in placed if not column.is_mapped and column.heading not in usual]:
            notify(f"{self.path}: read {self.understood(news)}")
        if unknown := [column.heading for column in self.having(UNKNOWN)]:
            notify(
                f"{self.path}: ignored column {quoted(unknown)}, and read {self.understood()}",
                remedies=[mapping_remedy(unknown[0], "MEANING")],
            )
        self.report_unread()

    def report_unread(self) -> None:
        cells = []
        for index, column in sorted(self._unread, key=lambda cell: cell[0])[:_MOST_NAMED]:
            text = self.grid.rows[index].cells[column.place] or "an empty cell"
            cells.append(f"{text} in line {self.lines[index]}, column {column}")
        if cells:
            more = f"; and {len(self._unread) - len(cells)} more" * (len(self._unread) > len(cells))
            notify(f"{self.path}: left out {counted(len(self._unread), 'value')} as not read: {'; '.join(cells)}{more}")

    def report_skipped(self, rows: Mask, reason: str) -> None:
        if rows.any():
            notify(f"{self.path}: skipped line {quoted(self.lines[rows].tolist())}, where {reason}")


def _unit_of(cell: str) -> Unit:
    match = cell[-1:].isalpha() and _WITH_UNIT.fullmatch(cell)
    return UNITS.get(plain_name(match[2]), NO_UNIT) if match else NO_UNIT


def column_option(heading: str, meaning: str) -> Option:
    return Option("column", f'"{heading}={meaning}"', python=f"columns={ {heading: meaning}!r}")


def mapping_remedy(heading: str, meaning: str) -> Remedy:
    words = "rename a column, or say what it holds, as in {} ('ignore' passes over it)"
    return Remedy(words, column_option(heading, meaning))


def check_meanings(sheets: Sequence[Sheet], meanings: Meanings) -> None:
    columns = [column for sheet in sheets for column in sheet.columns]
    if absent := set(meanings or ()) - {column.mapped_as for column in columns}:
        headings = dict.fromkeys(column.heading for column in columns)
        raise InputError(f"found no column {quoted(sorted(absent))} among {quoted(headings, 20)}")


def numbered_families(columns: Sequence[Column]) -> dict[tuple[str, str], dict[int, Column]]:
    """Columns such as ch0, ch1, …, by the words around their last numbers and by their quantity."""
    families: dict[tuple[str, str], dict[int, Column]] = {}
    for column in columns:
        if match := re.fullmatch(r"(.*_|)(\d+)_?(\D*)", column.name):
            families.setdefault(((match[1] + match[3]).strip("_"), column.unit.quantity), {})[int(match[2])] = column
    return families


def number_outputs(sheet: Sheet, ports: int, needed: Collection[int]) -> dict[int, Column]:
    """The column of each output. They count from 0, unless only counting from 1 gives the `needed` ports.

    Without the usual names, they are the only row of numbered columns that is left and has one for each detector.
    """
    families = [
        list(family.values())
        for (_, quantity), family in numbered_families(sheet.having(UNKNOWN)).items()
        if quantity in OF_LIGHT and len(family) in (len(needed), ports)
    ]
    columns = sheet.having("light") or (families[0] if len(families) == 1 else [])
    written = {column: int(re.findall(r"\d+", column.name)[-1]) for column in columns}

    def counting_from(first: int) -> list[int]:
        return [number - (0 if column.is_mapped else first) for column, number in written.items()]

    possible = [first for first in (0, 1) if set(counting_from(first)) <= set(range(ports))]
    complete = [first for first in possible if set(needed) <= set(counting_from(first))]
    if not possible:
        raise sheet.unplaced(f"the outputs must be out0 to out{ports - 1}, or else count from 1", "out0")
    is_ours = all(column.is_mapped or re.fullmatch(r"(out|port)_\d+", column.name) for column in columns)
    if len(possible) > 1 and not (complete or is_ours):
        cause = f"some outputs have no column, so we cannot tell whether {columns[0]} counts from 0 or from 1"
        raise InputError(cause, remedies=[mapping_remedy(columns[0].heading, f"out{written[columns[0]] - 1}")])
    outputs: dict[int, Column] = {}
    for column, port in zip(columns, counting_from((complete or possible)[0]), strict=True):
        if outputs.setdefault(port, column) is not column:
            raise sheet.unplaced(f"output {port} has two columns, {outputs[port]} and {column}", "ignore")
        column.role, column.number, column.subject = "light", port, f"output {port}"
    return outputs
