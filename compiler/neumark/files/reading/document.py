"""JSON and TOML documents, and their keys and numbers, with errors that name the place."""

import difflib
import json
import re
import sys
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from neumark.errors import InputError, quoted
from neumark.files.reading.numbers import parse_number, parse_real, plain_numbers
from neumark.files.reading.text import naming, read_text
from neumark.files.storage import FilePath
from neumark.limits import MAX_FILE_BYTES
from neumark.numerics.arrays import Complex, as_complex

# Users may annotate any entry or row under these names.
REMARKS = ("comment", "comments", "description", "note", "notes", "remark", "remarks")


def load_document(
    path: FilePath,
    encoding: str | None = None,
    limit: int = MAX_FILE_BYTES,
    compress: Callable[[dict[str, Any]], Any] | None = None,
) -> Any:
    """`compress` replaces each JSON object as it is read, so that a million of them need not stay in memory."""
    text = read_text(path, encoding, limit)
    is_json = Path(path).suffix.lower() == ".json" or bool(re.match(r"\s*\{", text))
    return parse_document(text, is_json=is_json, compress=compress)


def parse_document(text: str, *, is_json: bool, compress: Callable[[dict[str, Any]], Any] | None = None) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> Any:
        entries = dict(pairs)
        if len(entries) < len(pairs):
            keys = [key for key, _ in pairs]
            raise InputError(f"the key {next(k for k in keys if keys.count(k) > 1)!r} appears twice; keep one")
        return compress(entries) if compress else entries

    try:
        return json.loads(text, object_pairs_hook=unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid {'JSON' if is_json else 'TOML'}: {error}; mend or restore it") from None


def checked_keys(values: object, keys: Collection[str]) -> dict[str, Any]:
    """One object of a document, without its remarks. A key set to null counts as left out."""
    if not isinstance(values, dict):
        raise InputError(f"expected an object with the keys {quoted(keys, 20)}")
    found: dict[str, Any] = {}
    for written, value in values.items():
        key = written.strip().lower()
        if key not in keys and key not in (*REMARKS, "title", "$schema"):
            close = difflib.get_close_matches(key, list(keys), 1)
            advice = f"did you mean {close[0]!r}?" if close else f"the keys are {quoted(keys, 20)}"
            raise InputError(f"unknown key {written!r}; {advice}")
        if key in found:
            raise InputError(f"the key {key!r} appears twice", remedies=["keep one"])
        if value is not None and key in keys:
            found[key] = value
    return found


def _real(value: Any) -> float:
    if isinstance(value, str):
        return parse_real(value)
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        raise InputError(f"expected a finite number, not {value!r:.40}")
    return float(value)


def whole_number(value: object, key: str) -> int:
    if value is None:
        raise InputError(f"{key!r} is missing", remedies=["fill it in"])
    with naming(repr(key)):
        if (number := _real(value)) % 1 or not 0 <= number < 2**53:
            raise InputError(f"expected a whole number, 0 or more, not {value!r:.40}")
    return int(number)


def as_array(value: Any, place: str, *, percent: bool = False, depth: int = 0) -> Complex:
    """From nested lists of numbers, where a complex one is a string or {"re": …, "im": …}."""
    if isinstance(value, np.ndarray):
        return as_complex(value, f"{place!r}: row")
    if isinstance(value, list) and depth < 4:
        if set(map(type, value)) <= {str, int, float} and (plain := plain_numbers(value)) is not None:
            return plain
        parts = [as_array(item, f"{place}[{k}]", percent=percent, depth=depth + 1) for k, item in enumerate(value)]
        for number, part in enumerate(parts):
            if part.shape != parts[0].shape:
                raise InputError(
                    f"{place}[{number}] has {part.size} entries, but {place}[0] has {parts[0].size}; "
                    "give all the same length"
                )
        return np.array(parts, dtype=complex)
    with naming(place):
        if isinstance(value, dict) and sorted(value) in (["im", "re"], ["imag", "real"]):
            imaginary, real = (_real(value[key]) for key in sorted(value))
            return np.array(complex(real, imaginary))
        return np.array(parse_number(value, percent=percent) if isinstance(value, str) else _real(value), dtype=complex)
