"""Writing files so that a failure loses nothing, and the envelope that all our JSON files share."""

import filecmp
import itertools
import json
import os
import secrets
import shutil
import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from neumark.errors import InputError, notify

FilePath = str | os.PathLike[str]

_deserves_copy: ContextVar[Callable[[Path], bool] | None] = ContextVar("deserves_copy", default=None)
_temporaries: set[Path] = set()
_FATAL_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def keeping_copies(deserves_copy: Callable[[Path], bool]) -> Iterator[None]:
    """In this block, each such file is backed up before other contents replace it."""
    token = _deserves_copy.set(deserves_copy)
    try:
        yield
    finally:
        _deserves_copy.reset(token)


@contextmanager
def atomic_file(path: FilePath, *, is_update: bool = False) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it is complete. An update loses nothing, so it needs no copy."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
            with target.open("wb") as stream:
                yield stream
            return
        target = target.resolve()
        with _temporary_beside(target) as temporary:
            with temporary.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode)
                deserves_copy = None if is_update else _deserves_copy.get()
                if deserves_copy and not _are_equal(target, temporary) and deserves_copy(Path(path)):
                    back_up(path)
            temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}", remedies=["choose another place"]) from None


@contextmanager
def _temporary_beside(target: Path) -> Iterator[Path]:
    """A name whose file is gone afterwards, even if a signal ends the process."""
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    is_main = threading.current_thread() is threading.main_thread()  # only it may handle signals
    unhandled = [number for number in _FATAL_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    _temporaries.add(temporary)
    try:
        for number in unhandled:
            signal.signal(number, _tidy_up_and_die)
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)
        _temporaries.discard(temporary)
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


def _tidy_up_and_die(number: int, _: object) -> None:
    for temporary in tuple(_temporaries):
        temporary.unlink(missing_ok=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def back_up(path: FilePath) -> None:
    """Copy a file to the first free name of NAME.bak, NAME.bak1, …, unless one of those holds it already."""
    if not Path(path).is_file():
        return
    names = (Path(f"{path}.bak{number or ''}") for number in itertools.count())
    try:
        copy = next(name for name in names if not os.path.lexists(name) or _are_equal(name, Path(path)))
        if copy.exists():
            return
        with Path(path).open("rb") as old, atomic_file(copy) as stream:
            shutil.copyfileobj(old, stream)
        shutil.copymode(path, copy)
    except OSError as error:
        raise InputError(f"cannot keep a copy of {path}: {error.strerror}", remedies=["choose another name"]) from None
    notify(f"kept the old {path} as {copy}")


def _are_equal(one: Path, other: Path) -> bool:
    """Two files, not two names of one, with the same bytes."""
    filecmp.clear_cache()  # it goes by times, which are too coarse for a script's quick writes
    return one.is_file() and not one.samefile(other) and filecmp.cmp(one, other, shallow=False)


def write_text(path: FilePath, pieces: Iterable[str], *, is_update: bool = False) -> None:
    with atomic_file(path, is_update=is_update) as stream:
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


def envelope(kind: str, version: int = 1) -> dict[str, Any]:
    return {"format": f"neumark-{kind}", "version": version}


def file_stems(states: Sequence[int]) -> list[str]:
    """A name for each ket, from the number of its state."""
    kets, seen, stems = Counter(states), Counter[int](), []
    for state in states:
        stems.append(f"state-{state}" if kets[state] == 1 else f"state-{state}-{seen[state]}")
        seen[state] += 1
    return stems


def make_folder(folder: FilePath) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}; choose another name") from None
