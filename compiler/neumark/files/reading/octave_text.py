"""Named arrays from the text that Octave's `save` writes by default."""

import re
from typing import Any

import numpy as np

from neumark.errors import InputError
from neumark.files.reading.numbers import parse_real

OCTAVE_START = re.compile(rb"(?:#[^\r\n]*[\r\n]+)?# name: \w+[\r\n]+# type: ")
_VARIABLE = re.compile(r"^# name: (\w+)\n# type: (.*)\n", re.MULTILINE)


def octave_arrays(text: str) -> dict[str, Any]:
    """A variable that we cannot read is there as its InputError."""
    parts = _VARIABLE.split(text)[1:]
    arrays: dict[str, Any] = {}
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        try:
            arrays[name] = _array(kind, body)
        except InputError as error:
            arrays[name] = InputError(f"the variable {name!r}: {error}")
    return arrays


def _array(kind: str, body: str) -> Any:
    sizes = {key: int(size) for key, size in re.findall(r"^# (rows|columns): (\d{1,9})$", body, re.MULTILINE)}
    if kind == "cell" and (texts := re.findall(r"^# length: \d+\n(.*)", body, re.MULTILINE)):
        return np.array(texts)
    is_matrix = re.fullmatch(r"(?:float )?(?:complex )?matrix", kind) and len(sizes) == 2
    if not (is_matrix or kind == "scalar"):
        raise InputError(f"we cannot read this {kind} as text; save it with save('-v7', 'states.mat')")
    words = re.sub(r"(?m)^#.*", "", body).split()
    shape = sizes.get("rows", 1), sizes.get("columns", 1)
    if len(words) != shape[0] * shape[1]:
        raise InputError(f"it has {len(words)} numbers, not {shape[0]} × {shape[1]}; save it again")
    values = np.array([complex(*map(parse_real, word.strip("()").split(",", 1))) for word in words]).reshape(shape)
    return values if "complex" in kind else values.real
