"""From a path to text: size limits, byte-order marks and code pages."""

import codecs
import functools
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from neumark.advice import Option, Remedy
from neumark.errors import InputError, notify
from neumark.files.storage import FilePath
from neumark.limits import MAX_FILE_BYTES, check_limit
from neumark.progress import progress

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_HEAD_BYTES = 4096
_BINARY_KINDS = {
    b"PK\x03\x04": "a workbook or a NumPy archive; give it as a file that ends in .xlsx or .npz",
    b"\x93NUMPY": "a NumPy array; give it as a file that ends in .npy",
    b"MATLAB 5.0": "a MATLAB file; give it as a file that ends in .mat",
    b"\xd0\xcf\x11\xe0": "an old Office file; save it as .xlsx or CSV",
    b"\x1f\x8b": "a gzip archive; unpack it",
    b"%PDF-": "a PDF document; give the data as CSV",
}
_NOT_TEXT = "it is not a text file; save it as CSV, JSON or TOML, or give it its proper extension"
# No code page has text in these bytes. ISO 2022 uses the escape and the two shifts, and DOS ends a file with 1a.
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x10-\x19\x1c-\x1f]")
_WESTERN_SIGNS = "µ°±²³×·–—‘’“”…€½\xa0"
_WESTERN_LETTERS = "àáâãäåçèéêëíîïñóôõöøúûüßÀÁÄÅÇÈÉÑÓÖØÜ"


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before whatever is wrong with it."""
    try:
        yield
    except InputError as error:
        raise error.about(path) from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Libraries raise almost anything for a damaged binary file."""
    try:
        yield
    except (InputError, MemoryError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise InputError(f"it is not a readable {kind} ({reason})", remedies=["save it again"]) from None


def check_file_size(path: FilePath, limit: int = MAX_FILE_BYTES) -> None:
    check_limit("the file's size in bytes", Path(path).stat().st_size, limit, "check that it is the right file")


def check_archive_size(path: FilePath, limit: int = MAX_FILE_BYTES) -> None:
    check_file_size(path, limit)
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_limit("the file's unpacked size in bytes", size, limit, "check that it is the right file")


def first_bytes(path: FilePath) -> bytes:
    """Empty for what is missing, and for a pipe, which can be read only once."""
    if _is_standard_input(path):
        return _all_of(sys.stdin.buffer)[:_HEAD_BYTES]
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as stream:
                return stream.read(_HEAD_BYTES)
    return b""


def read_text(
    path: FilePath, encoding: str | None = None, limit: int = MAX_FILE_BYTES, *, keep_returns: bool = False
) -> str:
    """The path "-" stands for standard input. Lines end in a line feed, unless we `keep_returns`."""
    data = _read_bytes(path, limit)
    for start, kind in _BINARY_KINDS.items():
        if data.startswith(start):
            raise InputError(f"it is not a text file, but {kind}")
    text = _decoded(data, encoding, path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(_NOT_TEXT)
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text if keep_returns else with_line_feeds(text)


def with_line_feeds(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _is_standard_input(path: FilePath) -> bool:
    return str(path) == "-" and sys.stdin is not None and not Path(path).exists()


@functools.lru_cache(maxsize=1)
def _all_of(stream: IO[bytes]) -> bytes:
    """Kept, because we look at a file's kind before we read it."""
    progress.wait_for_user("waiting for standard input")
    data = stream.read(MAX_FILE_BYTES + 1)
    progress.step("reading standard input")
    return data


def _read_bytes(path: FilePath, limit: int) -> bytes:
    if _is_standard_input(path):
        data, limit = _all_of(sys.stdin.buffer), min(limit, MAX_FILE_BYTES)
    else:
        check_file_size(path, limit)
        with Path(path).open("rb") as stream:
            data = stream.read() if Path(path).is_file() else stream.read(limit + 1)  # a pipe has no size to check
    check_limit("the file's size in bytes", len(data), limit)
    return data


def _decoded(data: bytes, encoding: str | None, path: FilePath) -> str:
    marked = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {known!r}; try a name such as cp1252, cp1251 or shift_jis") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if not known and _CONTROL_BYTES.search(data):
        raise InputError(_NOT_TEXT)
    text = data.decode("cp1252", "replace")
    if known or not _looks_western(text):
        remedies: list[str | Remedy] = ["save the file as UTF-8"]
        if not known or known == encoding:
            remedies.append(Remedy("name its encoding, as in {}", Option("encoding", "cp1251")))
        raise InputError(f"line {line} is not {known or 'UTF-8'} text", remedies=remedies)
    notify(
        f"{path}: line {line} is not UTF-8, so we read Windows-1252",
        remedies=["if names look wrong, save the file as UTF-8", Remedy("give {}", Option("encoding"))],
    )
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:2000:2], data[1:2000:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _looks_western(text: str) -> bool:
    """Other scripts, read as Windows-1252, give rare signs, or words of accented letters alone."""
    for word in re.findall(r"[A-Za-z]*[^\x00-\x7f][^\x00-\x40\x5b-\x60\x7b-\x7f]*", text):
        accented = [letter for letter in word if not letter.isascii() and letter not in _WESTERN_SIGNS]
        if any(letter not in _WESTERN_LETTERS for letter in accented):
            return False
        if accented and len(accented) > 2 * sum(letter.isascii() for letter in word):
            return False
    return True
