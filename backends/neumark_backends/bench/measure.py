"""Running a plan or tables on a bench, into a file that survives a crash."""

import re
from collections.abc import Sequence
from pathlib import Path

from neumark.errors import InputError
from neumark.for_backends import FilePath, naming
from neumark_backends.bench.bench import instruments_of
from neumark_backends.bench.instruments import MeasureFunction
from neumark_backends.bench.journal import Journal
from neumark_backends.bench.light import Ask, ask_at_terminal
from neumark_backends.bench.plan_file import read_plan
from neumark_backends.bench.run import Job, Measured, run_jobs
from neumark_backends.chip.chip import Chip
from neumark_backends.controllers.send import table_drives
from neumark_backends.tables.table_file import load_table

_STATE_FILE = re.compile(r"state-(\d+)\.json")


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
) -> Measured:
    """Take every reading of a plan, save each as it comes, and leave the chip off.

    Parameters
    ----------
    plan
        A CSV file with the column `input` and a column for each heater, in the code page `encoding` if not Unicode.
    chip, bench, counts, ask
        As for `open_bench`. `bench` is a bench file, or your own function `measure(port, drives)`.
    output
        The CSV file of readings. If it holds some of this plan's readings, only the others are taken.
    restart
        Take all readings again, and keep the old file as a backup.

    Returns
    -------
    Measured
        The number of `rows`, how many of them were `resumed` from an earlier run, and whether they are `counts`.
    """
    read, instruments = read_plan(plan, chip, encoding), instruments_of(bench, chip, counts)
    if Path(output).exists() and Path(output).samefile(plan):
        raise InputError(f"{output} is also the plan, which would be lost; choose another name")
    rows = enumerate(zip(read.ports.tolist(), read.drives.tolist(), strict=True))
    jobs = [Job([port, *drives], port, read.by_channel(number, chip)) for number, (port, drives) in rows]
    header = ["input", *(heater.name for heater in chip.heaters), *(f"out{port}" for port in range(chip.ports))]
    if len(set(header)) < len(header):
        raise InputError("a heater is named like an output, as 'out0' is; rename it in the chip file and the plan")
    journal = Journal(output, header, [job.key for job in jobs], restart=restart)
    return run_jobs(jobs, journal, chip, instruments, ask)


def measure_tables(
    tables: Sequence[FilePath],
    chip: Chip,
    bench: FilePath | MeasureFunction,
    output: FilePath,
    *,
    counts: bool = False,
    restart: bool = False,
    allow_stale: bool = False,
    ask: Ask = ask_at_terminal,
) -> Measured:
    """A row for each table. Counts keep their dark counts, because `neumark check` allows for those itself."""
    jobs, instruments = table_jobs(tables, chip, allow_stale), instruments_of(bench, chip, counts)
    header = ["state", *(f"port {port}" if instruments.counts else f"out{port}" for port in range(chip.ports))]
    journal = Journal(output, header, [job.key for job in jobs], restart=restart, unlisted=repr(jobs))
    return run_jobs(jobs, journal, chip, instruments, ask, keep_dark=instruments.counts)


def table_jobs(tables: Sequence[FilePath], chip: Chip, allow_stale: bool = False) -> list[Job]:
    """A job for each JSON table, or each `state-N.json` of a folder. Its key is N, or else the file's name."""
    jobs: list[Job] = []
    for path in (path for given in tables for path in _table_files(Path(given))):
        table = load_table(path)
        with naming(path):
            if len(table.inputs) != 1:
                raise InputError(
                    f"it needs light at {len(table.inputs)} inputs, but a bench lights one; make tables with "
                    "`neumark table --prepare`"
                )
            state = int(match[1]) if (match := _STATE_FILE.fullmatch(path.name)) else path.stem
            if [state] in (job.key for job in jobs):
                raise InputError(f"a second table would have the row {state!r}; rename it, or measure it apart")
            jobs.append(Job([state], table.inputs[0], table_drives(table, chip, allow_stale=allow_stale)))
    return jobs


def _table_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    numbered = {int(match[1]): file for file in path.iterdir() if (match := _STATE_FILE.fullmatch(file.name))}
    if not numbered:
        raise InputError(f"{path} has no state-0.json, state-1.json, …; make them with `neumark table --prepare`")
    return [numbered[number] for number in sorted(numbered)]
