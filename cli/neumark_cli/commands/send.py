"""`neumark send`."""

from pathlib import Path

import click

import neumark_backends as backends
from neumark_cli import options
from neumark_cli.printing import print_json, print_rows


@click.command()
@click.argument("table", type=options.FILE)
@click.option("--chip", "chip_path", type=options.FILE, required=True, help="The chip file, whose limits are checked.")
@click.option("--port", help="The serial port of Qontrol modules, such as /dev/ttyUSB0 or COM3.")
@click.option("--resource", help="The VISA address of a SCPI source.")
@click.option("--commands", type=options.FILE, help="That source's command templates; see examples/lab/scpi.toml.")
@click.option("--visa-library", default="", help="PyVISA's backend, such as @py.")
@click.option("--timeout", type=options.Seconds(0.05, 60), default=1.0, help="Seconds to wait for each reply.")
@click.option("--dry-run", is_flag=True, help="Check the table and list what would be set, without connecting.")
@options.encoding
@options.as_json
def send(
    table: Path,
    chip_path: Path,
    port: str | None,
    resource: str | None,
    commands: Path | None,
    visa_library: str,
    timeout: float,
    dry_run: bool,
    encoding: str | None,
    as_json: bool,
) -> None:
    """Set a controller's outputs from a table, and read them back.

    It never looks for a device: give --port or --resource. On any error, time-out or Ctrl-C it zeroes what it set.

    \b
    Example:
      neumark send table.json --chip chip.json --port /dev/ttyUSB0 --dry-run
    """
    from neumark_backends.chip.heater import UNITS
    from neumark_backends.controllers.send import Source, plan
    from neumark_backends.tables.table_file import load_settings

    if (port and resource) or not (port or resource or dry_run) or bool(resource) != bool(commands):
        raise click.UsageError("give either --port for Qontrol modules, or --resource and --commands for a SCPI source")
    settings, chip = load_settings(table, encoding), backends.load_chip(chip_path, encoding=encoding)
    source: Source = (
        backends.ScpiSource(resource, commands, visa_library=visa_library, timeout=timeout)
        if resource and commands
        else backends.QontrolSource(port or "", timeout=timeout)
    )
    done = plan(settings, chip, source) if dry_run else backends.send(settings, chip, source)
    if as_json:
        print_json("send", {"sent": not dry_run, "channels": done})
        return
    rows = (
        [
            c.channel,
            c.heater,
            f"{c.value:g} {UNITS[c.quantity]}",
            f"{c.limits[c.quantity]:g}",
            "" if dry_run else c.reading,
        ]
        for c in done
    )
    print_rows(["channel", "heater", "drive", "limit", "" if dry_run else "read back"], rows, most=None)
    click.echo(
        "Dry run: the table is within the limits, and nothing was sent." if dry_run else f"Set {len(done)} channels."
    )
