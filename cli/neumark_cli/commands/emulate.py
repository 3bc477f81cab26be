"""`neumark emulate`."""

import contextlib
import time
from pathlib import Path

import click

import neumark_backends as backends
from neumark_backends.controllers.faults import FAULTS
from neumark_cli import options
from neumark_cli.printing import print_json


@click.command()
@options.chip
@click.option("--modules", type=click.IntRange(1), help="Modules of 8 channels. [default: as many as the chip needs]")
@click.option(
    "--fault", type=(int, click.Choice(FAULTS)), multiple=True, help="Make this channel fail when it is driven."
)
@click.option("--seconds", type=options.Seconds(0, 1e6), default=3600.0, help="Stop after this long, or at Ctrl-C.")
@options.as_json
def emulate(
    chip_path: Path | None, modules: int | None, fault: tuple[tuple[int, str], ...], seconds: float, as_json: bool
) -> None:
    """Run emulated Qontrol modules, to rehearse `neumark send`.

    It prints the port to send to from another terminal.

    \b
    Example:
      neumark emulate --chip chip.json --fault 3 late-error
    """
    chip = backends.load_chip(chip_path) if chip_path else None
    with backends.QontrolEmulator(chip, modules=modules, faults=dict(fault)) as emulator:
        if as_json:
            print_json("emulator", {"port": emulator.port, "channels": len(emulator.channels)})
        else:
            click.echo(
                f"Emulating {len(emulator.channels)} channels. Send with --port {emulator.port}, and stop with Ctrl-C."
            )
        with contextlib.suppress(KeyboardInterrupt):
            time.sleep(seconds)
