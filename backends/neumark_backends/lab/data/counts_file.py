"""The counts file: a row a prepared state, a column a detector. Or a row for each state, detector and count."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np

from neumark import Program
from neumark.errors import InputError, notify, quoted
from neumark.for_backends import (
    FilePath,
    Grid,
    Index,
    Option,
    Remedy,
    Row,
    can_hold,
    is_number,
    naming,
    read_grid,
    write_csv,
)
from neumark_backends.lab.data.headings import COUNTS_RULES, UNKNOWN, roles_of
from neumark_backends.lab.data.sheet import Column, Meanings, Sheet, check_meanings, number_outputs

_INCONCLUSIVE = ("inconclusive", "inc", "fail", "?")
# A count may be 999, so only these were not read: no digits, an error such as #DIV/0!, -1, -999, an overload.
UNREAD_COUNT = re.compile(r"\D*|#.*|-(1|9+)|[-+]?9\.9\d*e\+?37|4294967295", re.IGNORECASE)
_WEIGHT_ROUNDING = 1e-3
_USUAL = ("", "total", "time_s")


@dataclass(frozen=True, eq=False)
class Counts:
    """Single clicks: a row a state, and a column for each group of ports, with a name to report it by.

    `shots` is how often each state was sent, if the file tells.
    """

    clicks: Index
    ports: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    shots: Index | None = None


def save_counts(program: Program, events: Index, path: FilePath, watched: Sequence[int] | None = None) -> None:
    """`events` has every port, then the lost and the multiple clicks. Without labels, rows go by their order."""
    ports = list(range(events.shape[1] - 2) if watched is None else watched)
    rows = [[*(f"port {port}" for port in ports), "lost", "multiple"], *events[:, [*ports, -2, -1]].tolist()]
    if all(can_hold(path, label) for label in program.ensemble.labels):
        rows = [[name, *row] for name, row in zip(["state", *program.ensemble.labels], rows, strict=True)]
    write_csv(path, rows)


def read_counts(
    path: FilePath,
    program: Program,
    outcomes: Sequence[int | None],
    encoding: str | None = None,
    *,
    watched: Sequence[int] | None = None,
    columns: Meanings = None,
) -> Counts:
    """`watched` are the ports that have a detector, if not all do."""
    labels = program.ensemble.labels
    with naming(path):
        sheet = counts_sheet(path, encoding, columns, labels)
        check_meanings([sheet], columns)
        if sheet.grid.header is None:
            sheet = Sheet(path, _with_header(sheet, len(outcomes), watched), COUNTS_RULES)
        elif sheet.having("detector"):
            sheet = Sheet(path, _with_a_column_a_detector(sheet, labels), COUNTS_RULES, columns)
        detectors = _detectors(sheet, program.labels, outcomes)
        if strangers := sheet.strangers():
            raise sheet.unplaced(f"the column {strangers[0]} is no port or verdict", "port 0")
        has_all_events = _drop_unread(sheet, detectors, outcomes) and sheet.having("lost")
        detectors = {column: ports for column, ports in detectors.items() if column.role != "ignored"}
        tallies = [*detectors, *sheet.having("lost", "multiple"), *sheet.having("shots")[:1]]
        totals = _by_state(sheet, tallies, labels)
        clicks = totals[:, : len(detectors)]
        if not clicks.any():
            raise InputError("it holds no clicks", remedies=["check the detectors"])
        shots = totals[:, -1] if sheet.having("shots") else totals.sum(axis=1) if has_all_events else None
        if shots is not None and (shots < clicks.sum(axis=1)).any():
            raise sheet.unplaced(f"column {tallies[-1]} gives a state fewer shots than it has clicks", "ignore")
        unused = sheet.having("index", "time", "condition", "monitor", UNKNOWN)
        if ignored := [column.heading for column in unused if column.heading.lower() not in _USUAL]:
            notify(f"{path}: ignored column {quoted(ignored)}")
        return Counts(clicks, tuple(detectors.values()), tuple(column.heading for column in detectors), shots)


def counts_sheet(path: FilePath, encoding: str | None, meanings: Meanings = None, labels: Sequence[str] = ()) -> Sheet:
    """Without a column 'state', the first one has the states if it holds names or has no heading."""
    sheet = Sheet(path, read_grid(path, encoding, is_header_of_counts, labels=labels), COUNTS_RULES, meanings)
    first = sheet.columns[0]
    # Digits are counts, and so are other numbers, such as 6.088e+03, unless they are labels.
    has_names = any(not cell.isdigit() and (cell in labels or not is_number(cell)) for cell in sheet.texts(first))
    is_unnamed = sheet.grid.header and not first.heading
    if not sheet.having("state") and first.role not in ("detector", "time") and (has_names or is_unnamed):
        first.role = "state"
    return sheet


def is_header_of_counts(names: list[str]) -> bool:
    roles = roles_of([name for name in names if name[:1].isalpha()], COUNTS_RULES)
    as_pandas_writes = names[0] == "" and len(names) > 2 and names[1:] == list(map(str, range(len(names) - 1)))
    names_detectors = roles.count("light") > 1 or "inconclusive" in names or ("detector" in roles and len(roles) > 2)
    return "state" in roles or "counts" in roles or names_detectors or as_pandas_writes


def _with_header(sheet: Sheet, ports: int, watched: Sequence[int] | None) -> Grid:
    names = ["state"] * len(sheet.having("state"))
    for columns in (range(ports), watched or ()):
        if len(names) + len(columns) == sheet.grid.width:
            return Grid([*names, *map(str, columns)], sheet.grid.rows)
    raise InputError(f"without a header it needs a column for each of {ports} ports", remedies=["add one: state,0,1,…"])


def _with_a_column_a_detector(sheet: Sheet, labels: tuple[str, ...]) -> Grid:
    """From a row for each detector, with a column for each state; or from a row for each state and detector."""
    detector, state, counts = sheet.having("detector")[0], sheet.only("state"), sheet.only("counts")
    named = [column for column in sheet.columns if column.meaning in labels]
    if not (state and counts) and not named:
        raise sheet.unplaced(f"beside column {detector}, it needs the columns 'state' and 'counts'", "counts")
    grid = sheet.grid
    names = list(dict.fromkeys(row.cells[detector.place] for row in grid.rows))
    lines: dict[str, int] = {}
    cells: dict[tuple[str, str], int] = {}
    for row in grid.rows:
        name = row.cells[detector.place]
        for column in [counts] if state and counts else named:
            label = row.cells[state.place] if state and counts else column.meaning
            if (label, name) in cells:
                raise grid.error(row, column.place, f"state {label!r} has two counts for {name!r}; add them up")
            lines.setdefault(label, row.line)
            cells[label, name] = grid.whole(row, column.place)
    rows = [Row(line, [label, *(str(cells.get((label, name), 0)) for name in names)]) for label, line in lines.items()]
    return Grid(["state", *names], rows)


def _detectors(
    sheet: Sheet, verdicts: tuple[str, ...], outcomes: Sequence[int | None]
) -> dict[Column, tuple[int, ...]]:
    """The ports of each column, in their order. Columns are ports, or else verdicts, which pool their ports."""
    numbers: dict[str, int | None] = {label: number for number, label in enumerate(verdicts)}
    state = sheet.having("state")[:1]
    others = [column for column in sheet.columns if column not in state]
    named = [column for column in others if column.meaning in numbers or column.meaning.lower() in _INCONCLUSIVE]
    conclusive = [port for port, outcome in enumerate(outcomes) if outcome is not None]
    if set(sheet.having("light")) < set(named):
        groups = {c: tuple(port for port, end in enumerate(outcomes) if end == numbers.get(c.meaning)) for c in named}
        for column in named:
            column.role = "verdict"
    else:
        groups = _numbered_ports(sheet, len(outcomes), conclusive)
    listed = [port for group in groups.values() for port in group]
    if len(set(listed)) < len(listed):
        raise sheet.unplaced("a verdict has two columns", "ignore")
    if missing := [port for port in conclusive if port not in listed]:
        raise sheet.unplaced(f"there are no counts for the conclusive port {quoted(missing)}", f"port {missing[0]}")
    return dict(sorted(groups.items(), key=lambda item: item[1]))


def _numbered_ports(sheet: Sheet, ports: int, conclusive: list[int]) -> dict[Column, tuple[int, ...]]:
    try:
        outputs = number_outputs(sheet, ports, conclusive)
    except InputError as error:
        on_a_chip = Remedy("on a chip, give its table with {}", Option("table"))
        raise InputError(error.cause, remedies=[*error.remedies, on_a_chip]) from None
    for port, column in outputs.items():
        if column.unit.quantity not in ("", "counts", "arbitrary") or column.unit.factor != 1:
            what = "rounded numbers" if column.unit.quantity == "counts" else f"a {column.unit.quantity}"
            raise InputError(f"column {column} holds {what}; the statistics need numbers of clicks")
        if str(port) not in column.name.split("_") and port == min(outputs):
            notify(f"{sheet.path}: its ports count from 1, so we read {sheet.understood(list(outputs.values()))}")
    return {column: (port,) for port, column in outputs.items() if not sheet.is_empty(column)}


def _drop_unread(sheet: Sheet, detectors: dict[Column, tuple[int, ...]], outcomes: Sequence[int | None]) -> bool:
    """Whether all counts were read. We do without a column in which one was not, unless it gives verdicts."""
    are_all_read = True
    for column in [*detectors, *sheet.having("lost", "multiple", "shots")]:
        for row in [row for row in sheet.grid.rows if UNREAD_COUNT.fullmatch(row.cells[column.place])][:1]:
            cell = repr(row.cells[column.place]) if row.cells[column.place] else "an empty cell"
            unread = sheet.grid.error(row, column.place, f"{cell} is a count that was not read")
            if any(outcomes[port] is not None for port in detectors.get(column, ())):
                remedies = ["write 0 if it is 0", "count that state again"]
                raise InputError(f"{unread}, and may hide wrong verdicts", remedies=remedies)
            notify(f"{sheet.path}: {unread}, so we left out that column")
            column.role, are_all_read = "ignored", False
    return are_all_read


def _by_state(sheet: Sheet, columns: list[Column], labels: tuple[str, ...]) -> Index:
    """The counts in these columns, with a row a state.

    `measure` counts the kets of a mixed state equally long. Each click is kept with a chance in proportion to its ket's
    weight, which leaves the counts of the mixture itself.
    """
    grid, weight, states = sheet.grid, sheet.only("weight"), np.array(_states(sheet, labels))
    counts = np.array([[grid.whole(row, column.place) for column in columns] for row in grid.rows], dtype=np.intp)
    totals, rng = np.zeros((len(labels), len(columns)), dtype=np.intp), np.random.default_rng(0)
    for state in dict.fromkeys(states.tolist()):
        own = np.flatnonzero(states == state)
        if weight and sheet.having("ket"):
            weights = np.array([grid.real(grid.rows[row], weight.place) for row in own])
            if weights.min() < 0 or abs(weights.sum() - 1) > _WEIGHT_ROUNDING:
                problem = f"the weights of state {labels[state]!r} must add up to 1; measure all of its tables"
                raise grid.error(grid.rows[own[0]], weight.place, problem)
            counts[own] = rng.binomial(counts[own], (weights / weights.max())[:, None])
        elif len(own) > 1:
            raise InputError(f"line {sheet.lines[own[1]]}: state {labels[state]!r} has two counts; add them up")
        totals[state] = counts[own].sum(axis=0)
    if missing := [label for state, label in enumerate(labels) if state not in states]:
        raise InputError(f"state {quoted(missing)} has no counts; every state needs a row")
    return totals


def _states(sheet: Sheet, labels: tuple[str, ...]) -> list[int]:
    """By label or, if no cell is a label, by number. Without a column, the rows go by their order."""
    grid, column = sheet.grid, next(iter(sheet.having("state")), None)
    if column is None:
        if len(grid.rows) != len(labels):
            raise InputError(f"it has {len(grid.rows)} rows for {len(labels)} states; add a first column 'state'")
        return list(range(len(labels)))
    cells, known = sheet.texts(column), list(labels)
    if not set(cells) <= set(labels):  # an editor may have trimmed them, or stored their accents apart
        cells = [normalize("NFC", cell) for cell in cells]
        known = [normalize("NFC", label.strip()) for label in labels]
    if set(cells).isdisjoint(known):
        pairs = zip(grid.rows, cells, strict=True)
        cells = [str(grid.whole(row, column.place)) if is_number(cell) else cell for row, cell in pairs]
        known = list(map(str, range(len(labels))))
    for row, cell in zip(grid.rows, cells, strict=True):
        if cell not in known:
            problem = f"there is no state {cell!r}; the states are {quoted(labels)}, or numbers from 0"
            raise grid.error(row, column.place, problem)
    return [known.index(cell) for cell in cells]
