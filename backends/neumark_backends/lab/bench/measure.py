"""Taking the readings of a plan or of tables: their order, their time, and what an earlier run has left to do."""

import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neumark.errors import InputError, notify
from neumark.for_backends import FilePath, counted, naming
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.table.table import Table
from neumark_backends.chip.table.table_file import checked_table_paths, load_table
from neumark_backends.lab.bench.bench import Ask, Bench, ask_at_terminal
from neumark_backends.lab.bench.from_bench_file import Instruments, MeasureFunction, load_instruments
from neumark_backends.lab.bench.journal import RESTART, Cells, Journal, light_cells, readings_cells, readings_header
from neumark_backends.lab.data.plan_file import read_plan
from neumark_backends.lab.instruments.qontrol_source import VECTOR_CHANNELS, QontrolSource
from neumark_backends.lab.instruments.send import table_drives
from neumark_backends.progress import progress

_WHOLE = 1 - 1e-9  # a weight of 1, but for rounding
# The time left comes from the median of this many readings, which a wait for the user does not move.
_RECENT_READINGS = 15
# A USB adapter hands over each reply on the tick of its latency timer, and 115,200 baud carry a value in a millisecond.
_REPLY_S, _VALUE_S = 0.016, 0.001
_WRITE_S = 0.02  # with the bytes of the command


@dataclass(frozen=True)
class _Request:
    """One reading. Its row in the file starts with the cells `key`."""

    key: Cells
    port: int
    drives: dict[int, float]


_Results = Callable[[Bench, _Request], Sequence[float]]  # takes one reading, and gives the rest of its row


@dataclass(frozen=True)
class Measured:
    """The file has `rows` rows, of which `resumed` were there before. They hold photon `counts`, or else powers."""

    rows: int
    resumed: int
    counts: bool


def measure_plan(
    plan: FilePath,
    chip: Chip,
    bench: FilePath | MeasureFunction,
    output: FilePath,
    *,
    counts: bool = False,
    restart: bool = False,
    ask: Ask = ask_at_terminal,
    encoding: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Measured:
    """Take every reading of a plan, and save each as it comes.

    **This drives the heaters**, under the safety rules of `open_bench`, and switches them off at the end. After a
    crash, call it again to take the missing readings. The example of `learn` uses it.

    Parameters
    ----------
    plan : str or Path
        A CSV file such as `plan_readings` writes, with the lit port and each heater's drive for every reading.
    chip : Chip
        The chip. It need not be calibrated, but each `max_drive` must be right.
    bench : str, Path or callable
        A bench file, or your own function ``measure(port, drives)``, as in `open_bench`.
    output : str or Path
        The CSV file of readings. It is a copy of the plan, with the light at each output added, less the dark level,
        and then the time and that level. If it already holds some of this plan's readings, only the others are taken.
    counts : bool, default False
        Whether your own function gives photon counts. A bench file says this itself.
    restart : bool, default False
        Whether to take all the readings again, and keep the old file as a backup.
    ask : callable, optional
        Called with a request, such as to move the fibre, as in `open_bench`.
    encoding : str, optional
        The code page of a plan that is not Unicode, such as "cp1252".
    columns : dict, optional
        What columns with unusual headings hold, such as ``{"Fibre": "input", "T2": "ignore"}``.

    Returns
    -------
    Measured
        The `rows` in the file, how many of them were `resumed` from an earlier run, and whether they are `counts`.

    Raises
    ------
    InputError
        If the plan exceeds the chip's limits, or `output` holds something other than this plan's readings. Both are
        found before anything connects, so heaters that were on stay on. Also if the meters or the wiring have changed
        since those readings, and as in `open_bench`.
    CheckError
        If an instrument fails, as in `open_bench`. The readings so far are saved.
    """
    read, instruments = read_plan(plan, chip, encoding, columns), load_instruments(bench, chip, counts)
    if Path(output).exists() and Path(output).samefile(plan):
        raise InputError(f"{output} is also the plan, which would be lost", remedies=["choose another name"])
    rows = enumerate(zip(read.ports.tolist(), read.drives.tolist(), strict=True))
    requests = [_Request([port, *drives], port, read.by_channel(number, chip)) for number, (port, drives) in rows]

    def results(bench: Bench, request: _Request) -> list[float]:
        return readings_cells(chip, bench(request.port, request.drives), np.asarray(bench.dark))

    journal = Journal(
        output, readings_header(chip, instruments.unit), [request.key for request in requests], restart=restart
    )
    return _run(requests, results, journal, instruments, ask)


def measure_tables(
    tables: Sequence[FilePath],
    chip: Chip,
    bench: FilePath | MeasureFunction,
    output: FilePath,
    *,
    counts: bool = False,
    restart: bool = False,
    allow_stale: bool = False,
) -> Measured:
    """A row for each table. Counts keep their dark counts, because `neumark check` allows for those itself."""
    files = (checked_table_paths(path) if path.is_dir() else [path] for path in map(Path, tables))
    loaded = {path: load_table(path) for paths in files for path in paths}
    is_weighted = any(table.prepared and table.prepared.weight < _WHOLE for table in loaded.values())
    requests, instruments = (
        _table_requests(loaded, chip, is_weighted, allow_stale),
        load_instruments(bench, chip, counts),
    )
    keys = ["state", "ket", "weight"] if is_weighted else ["state"]
    ports = [f"port {port}" if instruments.counts else f"out{port}" for port in np.flatnonzero(chip.watched)]

    def results(bench: Bench, request: _Request) -> list[float]:
        return light_cells(chip, (bench.with_dark if bench.counts else bench)(request.port, request.drives))

    # Unfinished runs on disk have the digest of this very text.
    text = ", ".join(f"Job(key={one.key!r}, port={one.port}, drives={one.drives!r})" for one in requests)
    journal = Journal(output, [*keys, *ports], [one.key for one in requests], restart=restart, unlisted=f"[{text}]")
    return _run(requests, results, journal, instruments, ask_at_terminal)


def _table_requests(tables: dict[Path, Table], chip: Chip, is_weighted: bool, allow_stale: bool) -> list[_Request]:
    """A row goes by the label of its prepared state, or else by the file's name. A mixed state has several."""
    requests: list[_Request] = []
    for path, table in tables.items():
        with naming(path):
            if len(table.inputs) != 1:
                raise InputError(
                    f"it needs light at {len(table.inputs)} inputs, but a bench lights one",
                    remedies=["make tables with `neumark table --prepare`"],
                )
            made = table.prepared
            key: Cells = [made.label if made else path.stem.removeprefix("state-")]
            if is_weighted:
                key = [*key, made.ket if made else 0, made.weight if made else 1.0]
            if key in (request.key for request in requests):
                raise InputError(f"a second table would have the row {key[0]!r}; rename it, or measure it apart")
            requests.append(_Request(key, table.inputs[0], table_drives(table, chip, allow_stale=allow_stale)))
    return requests


def _run(
    requests: Sequence[_Request], results: _Results, journal: Journal, instruments: Instruments, ask: Ask
) -> Measured:
    """Take those that the journal lacks."""
    ports = list(dict.fromkeys(request.port for request in requests))
    for port in ports:
        instruments.check_input(port)
    order = [number for number in range(len(requests)) if number not in journal.rows]
    if not instruments.switch:  # so that the fibre visits each input once
        order.sort(key=lambda number: ports.index(requests[number].port))
    durations: list[float] = []
    with Bench(instruments, ask, journal).opened() as bench:
        if not order:
            notify(f"{journal.path} has all {len(requests)} readings already, so none was taken", remedies=RESTART)
        elif journal.resumed:
            notify(f"{journal.path} has {journal.resumed} of the {len(requests)} readings, so we carry on from there")
        if order and instruments.wirings:
            progress.announce(f"Lab time for {counted(len(order), 'reading')}: {_estimate(instruments, len(order))}.")
        for done, number in enumerate(order):
            stage = f"reading {journal.resumed + done + 1} of {len(requests)}"
            if durations:
                left = statistics.median(durations[-_RECENT_READINGS:]) * (len(order) - done)
                stage += f", about {duration(left)} left"
            start = time.monotonic()
            with progress.stage(stage):
                journal.add(number, requests[number].key, results(bench, requests[number]))
            durations.append(time.monotonic() - start)
    return Measured(len(requests), journal.resumed, instruments.counts)


def lab_seconds(chip: Chip, readings: int, *, settle_s: float = 0.05, integration_s: float = 0.02) -> float:
    """On Qontrol modules. `integration_s` is for all outputs. The chip settles during the first read-back."""
    heaters = len(chip.heaters)
    read_back = _REPLY_S + heaters * _VALUE_S
    if heaters > VECTOR_CHANNELS:
        writing, before_light = math.ceil(heaters / VECTOR_CHANNELS) * _WRITE_S, read_back
    else:
        writing, before_light = heaters * _WRITE_S, 2 * read_back
    limiting = 2 * heaters * _WRITE_S
    return limiting + readings * (writing + max(before_light, settle_s) + integration_s + read_back)


def _estimate(instruments: Instruments, readings: int) -> str:
    """We know neither the speed of other sources nor that of the user's function."""
    settle_s, integration_s = instruments.settle_s, sum(meter.seconds for meter in instruments.meters)
    if not all(isinstance(wiring.source, QontrolSource) for wiring in instruments.wirings):
        return f"at least {duration(readings * (settle_s + integration_s))}"
    seconds = lab_seconds(instruments.chip, readings, settle_s=settle_s, integration_s=integration_s)
    return f"{'about' if instruments.meters else 'at least'} {duration(seconds)} with Qontrol modules on USB"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
