"""Writing files so that a failure loses nothing, and the envelope that all our JSON files share."""

import csv
import io
import json
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from neumark.errors import InputError

FilePath = str | os.PathLike[str]

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic_file(path: FilePath) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it is complete."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
            with target.open("wb") as stream:
                yield stream
            return
        target = target.resolve()
        temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            with temporary.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None


def write_text(path: FilePath, pieces: Iterable[str]) -> None:
    with atomic_file(path) as stream:
        for piece in pieces:
            stream.write(piece.encode("utf-8", "backslashreplace"))


def write_json(path: FilePath, document: Mapping[str, Any]) -> None:
    write_text(path, json_pieces(document))


def json_pieces(document: Mapping[str, Any]) -> Iterator[str]:
    """JSON with a line for each key, and for each record of a list. An iterator supplies records already encoded."""
    for number, (key, value) in enumerate(document.items()):
        yield f'{"," if number else "{"}\n "{key}": '
        if isinstance(value, list) and value and isinstance(value[0], dict | list):
            value = map(_encode, value)
        if isinstance(value, Iterator):
            yield "["
            yield from (f"{',' if count else ''}\n  {record}" for count, record in enumerate(value))
            yield "]"
        else:
            yield _encode(value)
    yield "\n}\n"


def _encode(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, default=lambda array: array.tolist())


def write_csv(path: FilePath, rows: Iterable[Sequence[object]]) -> None:
    write_text(path, [csv_text(rows)])


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell for cell in row]
        for row in rows
    )
    return buffer.getvalue()


def envelope(kind: str, version: int = 1) -> dict[str, Any]:
    return {"format": f"neumark-{kind}", "version": version}
