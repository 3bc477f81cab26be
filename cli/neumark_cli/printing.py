"""Results on stdout, as aligned text or as JSON."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from neumark.display import Rows, Words, without_noise, worded
from neumark.errors import printable

_MOST_VERDICTS = 12  # more columns would not fit a terminal


def print_result(as_json: bool, kind: str, document: Mapping[str, Any], words: Words, *written: object) -> None:
    """The `document`, or else the `words` and the names of the files that were written."""
    if as_json:
        print_json(kind, document)
    else:
        print_words(words)
        wrote(*written)


def print_words(words: Words) -> None:
    for part in words:
        if isinstance(part, Rows):
            _print_rows(*part)
        else:
            click.echo(printable(part))


def print_json(kind: str, document: Mapping[str, Any]) -> None:
    from neumark.files.storage import envelope

    click.echo(json.dumps(envelope(kind) | dict(document), default=_plain))


def _plain(value: Any) -> Any:
    if isinstance(value, complex):  # as in a file of states
        return repr(complex(value)).strip("()") if value.imag else value.real
    if hasattr(value, "tolist"):
        return value.tolist()
    return vars(value) if hasattr(value, "__dataclass_fields__") else str(value)


def _print_rows(header: Sequence[str], rows: Iterable[Iterable[object]], most: int | None) -> None:
    cells = [list(map(worded, row)) for row in [header, *rows]]
    shown = cells if most is None else cells[: most + 1]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    for row in shown:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    if len(shown) < len(cells):
        click.echo(f"... and {len(cells) - len(shown)} more; --json lists all")


def verdict_rows(states: Sequence[str], verdicts: Sequence[str], chances: Iterable[Iterable[float]]) -> str | Rows:
    if len(verdicts) > _MOST_VERDICTS:
        return f"There are {len(verdicts)} verdicts; --json or --plot shows them all."
    rows = ([state, *map(without_noise, row)] for state, row in zip(states, chances, strict=True))
    return Rows(["state \\ verdict", *verdicts, "inconclusive"], rows)


def wrote(*paths: object) -> None:
    for path in filter(None, paths):
        click.echo(f"Wrote {printable(str(path))}")
