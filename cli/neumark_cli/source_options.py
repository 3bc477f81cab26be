"""The arguments that say which source drives the chip."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

import neumark_backends as backends
from neumark_cli import options

_Command = TypeVar("_Command", bound=Callable[..., Any])

chip = click.option("--chip", "chip_path", type=options.FILE, required=True, help="The chip file, with its limits.")
allow_stale = click.option("--allow-stale", is_flag=True, help="Use a table that was made for another calibration.")


def source(command: _Command) -> _Command:
    for option in (
        click.option("--timeout", type=options.Seconds(0.05, 60), default=1.0, help="Seconds to wait for each reply."),
        click.option("--visa-library", default="", help="PyVISA's backend, such as @py."),
        click.option("--commands", help="That source's template: one of ours, such as keithley-2400, or a file."),
        click.option("--resource", help="The VISA address of a SCPI source."),
        click.option("--port", help="The serial port of Qontrol modules, such as /dev/ttyUSB0 or COM3."),
        click.option("--bench", type=options.FILE, help="A bench file, which names the sources and their time-outs."),
    ):
        command = option(command)
    return command


def source_or_bench(
    bench: Path | None,
    port: str | None,
    resource: str | None,
    commands: str | None,
    visa_library: str,
    timeout: float,
    *,
    needed: bool = True,
) -> backends.QontrolSource | backends.ScpiSource | Path:
    """The source that the flags name, or else the bench file."""
    given = sum(map(bool, (bench, port, resource)))
    if given > 1 or (needed and not given) or bool(resource) != bool(commands):
        raise click.UsageError(
            "give one of --port for Qontrol modules, --resource and --commands for a SCPI source, and --bench"
        )
    if resource and commands:
        return backends.ScpiSource(resource, commands, visa_library=visa_library, timeout=timeout)
    return bench or backends.QontrolSource(port or "", timeout=timeout)
