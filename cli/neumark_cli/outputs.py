"""The one rule for what an output may replace.

An input, another output, or a file that we know to be of another kind is refused before the work starts. Any other
file is backed up as it is replaced, unless a command can make it again.
"""

from collections.abc import Iterable
from pathlib import Path

import click

from neumark.errors import InputError

_MADE_AGAIN = ("program", "table", "export", "jobs", "picture", "report", "emulated bench")
# Beside its own kind, an output may replace what it is the next step from.
_SUCCEEDS = {"chip": "calibration", "bench": "emulated bench"}


def deserves_copy(path: Path) -> bool:
    from neumark_backends.show.file_kinds import kind_of

    return path.stat().st_size > 0 and kind_of(path) not in _MADE_AGAIN


def check_outputs(inputs: Iterable[Path | None], *outputs: tuple[Path | None, str | None]) -> None:
    """Each output comes with its kind, or with None if it may replace any."""
    sources = [path for path in inputs if path and path.is_file()]
    taken: list[Path] = []
    for path, kind in outputs:
        if path is None or (path.exists() and not path.is_file() and not path.is_dir()):  # a device loses nothing
            continue
        if any(_are_one(path, source) for source in sources):
            raise click.UsageError(f"{path} is also an input, and would be lost; choose another name")
        if any(_are_one(path, other) for other in taken):
            raise click.UsageError(f"two outputs would both go to {path}; give each its own name")
        taken.append(path)
        if kind and path.is_file():
            _check_kind(path, kind)


def input_files(*outputs: str) -> list[Path]:
    """All that the running command was given, but for these parameters. A folder stands for its tables."""
    given = click.get_current_context().params
    paths = [value for name, value in given.items() if isinstance(value, Path) and name not in outputs]
    tables = [table for path in paths for names in ("state-*.json", "overlaps/*.json") for table in path.glob(names)]
    return sorted(path for path in paths + tables if path.is_file())


def tables_in(folder: Path) -> list[tuple[Path, str]]:
    """The outputs that prepared tables would replace there."""
    return [(path, "table") for path in folder.glob("state-[0-9]*.json")]


def _are_one(path: Path, other: Path) -> bool:
    return path.samefile(other) if path.exists() and other.exists() else path.resolve() == other.resolve()


def _check_kind(path: Path, kind: str) -> None:
    from neumark_backends.show.file_kinds import kind_of

    found = kind_of(path)
    if found not in (None, kind, _SUCCEEDS.get(kind)):
        remedy = "give --chip to update that chip, or " if (found, kind) == ("chip", "calibration") else ""
        raise InputError(
            f"{path} is of another kind ({found}, not {kind}), and would be lost; {remedy}choose another name, or "
            "remove it first"
        )
