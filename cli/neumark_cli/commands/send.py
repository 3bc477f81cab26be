"""`neumark send`, `off` and `measure`, which drive the heaters."""

from __future__ import annotations

import functools
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import neumark_backends as backends
from neumark.display import Rows, Words, counted, spans
from neumark.errors import CheckError, InputError, notify
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_result

if TYPE_CHECKING:
    from neumark_backends.lab.instruments.source import Command, Source

_chip = options.chip_file(help="Take the heaters' channels and limits from this chip file.")
_allow_stale = click.option(
    "--allow-stale", is_flag=True, help="Accept a table even if it was made for another calibration of the chip."
)
_source = options.together(
    click.option("--bench", type=options.FILE, help="Use the sources and time-outs that this bench file names."),
    click.option("--port", help="Connect to Qontrol modules on this serial port, such as /dev/ttyUSB0 or COM3."),
    click.option("--resource", help="Connect to the SCPI source at this VISA address. It needs --commands too."),
    click.option("--commands", help="Take its commands from a built-in template, such as keithley-2400, or a file."),
    click.option("--visa-library", default="", help="Use this backend of PyVISA, such as @py."),
    click.option("--timeout", type=options.Seconds(0.05, 60), default=1.0, help="Give each reply this many seconds."),
)


def tells_chip_state(command: Callable[..., None]) -> Callable[..., None]:
    """However the command fails, the user learns whether the heaters are on."""

    @functools.wraps(command)
    def telling(*arguments: Any, **keywords: Any) -> None:
        from neumark_backends.lab.instruments.guard import UNTOUCHED, chip_state, handling_signals

        chip_state.set(UNTOUCHED)
        try:
            with handling_signals(signal.default_int_handler):  # so that the command can have its last word
                command(*arguments, **keywords)
        except (InputError, CheckError) as error:
            if chip_state.get() in str(error):
                raise
            raise type(error)(f"{error}; {chip_state.get()}") from error
        except BaseException:
            with suppress(OSError):
                click.echo(f"Notice: {chip_state.get()}", err=True)
            raise

    return telling


@click.command()
@click.argument("table", type=options.FILE)
@_chip
@_source
@_allow_stale
@click.option("--dry-run", is_flag=True, help="Check the table and list what would be set, without connecting.")
@options.encoding
@options.as_json
@tells_chip_state
def send(
    table: Path, chip_path: Path, allow_stale: bool, dry_run: bool, encoding: str | None, as_json: bool, **flags: Any
) -> None:
    """Set a chip's heaters from a table, and leave them on.

    TABLE is a file from `neumark table`. Each drive (a current or a voltage) is checked against its heater's limit
    before it is sent, and is read back afterwards. The heaters stay on until you run `neumark off`.

    Neumark never searches for devices, so name the source with --port, --resource or --bench. After any error, time-out
    or Ctrl-C, it sets every channel of the chip to zero, and names any that it cannot reach.

    \b
    Example:
      neumark send table.json --chip chip.json --port /dev/ttyUSB0 --dry-run
    """
    from neumark_backends.chip.table.table_file import load_table_or_settings
    from neumark_backends.lab.bench.from_bench_file import load_wirings
    from neumark_backends.lab.instruments.send import sending, table_drives

    named = _named_source(flags, is_needed=not dry_run)
    settings, chip = load_table_or_settings(table, encoding), backends.load_chip(chip_path, encoding=encoding)
    source = load_wirings(named, chip) if isinstance(named, Path) else named
    if not source:
        raise InputError(f"{named} has no [[sources]] for this chip, and `send` must read its heaters back; add them")
    with sending(table_drives(settings, chip, allow_stale=allow_stale), chip, source, dry_run=dry_run) as done:
        try:
            print_result(as_json, "send", {"sent": not dry_run, "channels": done}, _sent_in_words(done, dry_run))
        except OSError as error:
            raise CheckError(f"cannot print what was set: {error.strerror}") from None
        if sys.stdout is None and not dry_run:  # it was closed, so all of that went nowhere
            notify("the heaters stay on until `neumark off`")


def _sent_in_words(commands: Sequence[Command], dry_run: bool) -> Words:
    from neumark_backends.chip.model.heater import UNITS

    header = ["channel", "heater", "drive", "limit"]
    rows = [[c.channel, c.heater, f"{c.value:g} {UNITS[c.quantity]}", f"{c.limits[c.quantity]:g}"] for c in commands]
    if dry_run:
        return [Rows(header, rows, most=None), "Dry run: the table is within the limits, and nothing was sent."]
    rows = [[*row, command.reading] for row, command in zip(rows, commands, strict=True)]
    table = Rows([*header, "read back"], rows, most=None)
    return [table, "The heaters stay on until `neumark off`.", f"Set {len(commands)} channels."]


@click.command()
@_chip
@_source
@options.encoding
@options.as_json
@tells_chip_state
def off(chip_path: Path, encoding: str | None, as_json: bool, **flags: Any) -> None:
    """Switch off all of a chip's heaters.

    Each of the chip's channels is set to zero and read back. The chip need not be calibrated, and the source's other
    channels are left alone. Name the source with --port, --resource or --bench. Any other command that is using it is
    stopped first.

    \b
    Example:
      neumark off --chip chip.json --port /dev/ttyUSB0
    """
    from neumark_backends.lab.bench.bench import switch_bench_off

    named, chip = _named_source(flags), backends.load_chip(chip_path, encoding=encoding)
    channels = switch_bench_off(named, chip) if isinstance(named, Path) else backends.switch_off(chip, named)
    words = [f"Zeroed {counted(len(channels), 'channel')}: {spans(channels)}."]
    print_result(as_json, "off", {"channels": channels}, words)


def _named_source(flags: Mapping[str, Any], *, is_needed: bool = True) -> Source | Path:
    """The source that the flags name, or else the bench file."""
    bench, port, resource, commands = flags["bench"], flags["port"], flags["resource"], flags["commands"]
    given = sum(map(bool, (bench, port, resource)))
    if given > 1 or (is_needed and not given) or bool(resource) != bool(commands):
        raise click.UsageError(
            "give one of --port for Qontrol modules, --resource and --commands for a SCPI source, and --bench"
        )
    if resource:
        return backends.ScpiSource(resource, commands, visa_library=flags["visa_library"], timeout=flags["timeout"])
    return Path(bench) if bench else backends.QontrolSource(port or "", timeout=flags["timeout"])


@click.command()
@click.argument("inputs", metavar="PLAN|TABLES...", type=options.FILE, nargs=-1, required=True)
@_chip
@options.bench
@options.output(help="Write the readings or photon counts to this CSV file.")
@click.option("--restart", is_flag=True, help="Measure everything again, and keep the old output as a backup.")
@_allow_stale
@options.columns
@options.encoding
@options.as_json
@tells_chip_state
def measure(
    inputs: tuple[Path, ...],
    chip_path: Path,
    bench: Path,
    output: Path,
    restart: bool,
    allow_stale: bool,
    columns: dict[str, str],
    encoding: str | None,
    as_json: bool,
) -> None:
    """Run a plan or tables on the chip, and record the light.

    Give a CSV plan from `neumark plan`, JSON tables with one input port each, or a folder of prepared tables
    (state-0.json, state-1.json, …). Each row is saved as soon as it is measured, so the same command carries on after a
    crash. The heaters are guarded as in `neumark send`, and are switched off at the end.

    \b
    Example:
      neumark measure plan.csv --chip design.json --bench bench.toml -o readings.csv
    """
    from neumark_backends.lab.bench.measure import measure_tables

    are_tables = all(path.is_dir() or path.suffix.lower() == ".json" for path in inputs)
    if not are_tables and len(inputs) > 1:
        raise click.UsageError("give one CSV plan, or JSON tables and folders of them")
    if output.suffix.lower() == ".json":
        raise click.UsageError(f"the output is CSV text; name {output} with .csv")
    check_outputs([*inputs, chip_path, bench], (output, None))  # it resumes or refuses any file, unless it restarts
    chip = backends.load_chip(chip_path, encoding=encoding)
    if are_tables:
        done = measure_tables(inputs, chip, bench, output, restart=restart, allow_stale=allow_stale)
    else:
        done = backends.measure_plan(
            inputs[0], chip, bench, output, restart=restart, encoding=encoding, columns=columns
        )
    earlier = f", after {done.resumed} from an earlier run" if done.resumed else ""
    kind = "photon counts" if done.counts else "power"
    words = [f"Took {counted(done.rows - done.resumed, 'reading')} of {kind}{earlier}. The chip is off."]
    print_result(as_json, "measure", {"output": output, **vars(done)}, words, output)
