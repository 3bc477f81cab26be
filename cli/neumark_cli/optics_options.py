"""The options that commands share for a set-up of wave plates."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import neumark_backends as backends
from neumark_cli import options

# For each argument of `Optics.with_errors`: its flag, and what it sets.
_ERRORS = {
    "angle_deg": ("--angle-error", "the standard deviation of each plate's angle, in degrees"),
    "retardance_waves": ("--retardance-error", "the standard deviation of each plate's retardance, in waves"),
    "extinction": ("--extinction", "the share of the light that a displacer or splitter sends the wrong way"),
    "visibility": ("--visibility", "the visibility of each interferometer, up to 1"),
}


def optics_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets one argument, `optics`: the set-up with its errors, or None. It may also be given as --chip."""

    @functools.wraps(command)
    def with_optics(*, optics: Path | None, chip_path: Path | None, **arguments: Any) -> None:
        from neumark_backends.show.file_kinds import kind_of

        errors = {name: value for name in _ERRORS if (value := arguments.pop(name)) is not None}
        if optics and chip_path:
            raise click.UsageError("--optics and --chip exclude each other; choose one")
        if chip_path and kind_of(chip_path) == "optics":
            optics, chip_path = chip_path, None
        if errors and not optics:
            flag, _ = _ERRORS[next(iter(errors))]
            raise click.UsageError(f"{flag} needs --optics, with a file from `neumark emit --to waveplates`")
        loaded = backends.load_optics(optics) if optics else None
        command(optics=loaded.with_errors(**errors) if loaded and errors else loaded, chip_path=chip_path, **arguments)

    for name, (flag, meaning) in reversed(_ERRORS.items()):
        click.option(flag, name, type=float, help=f"With --optics, set {meaning}.")(with_optics)
    return click.option("--optics", type=options.FILE, help="Use this set-up of wave plates, not a chip.")(with_optics)
