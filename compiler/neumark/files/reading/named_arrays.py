"""Named arrays from NumPy, MATLAB and Octave files. Shapes are checked before allocating, and nothing is unpickled."""

import math
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from neumark.errors import InputError
from neumark.files.reading.numbers import parse_real
from neumark.files.reading.text import check_archive_size, check_file_size, decoding, naming
from neumark.files.storage import FilePath
from neumark.limits import MAX_ENTRIES, MAX_FILE_BYTES, check_limit

# This array comes first in the archive of a program, so the top of the file says what it is.
PROGRAM_HEADER = "neumark-program"
_MOST_ENTRIES = 2 * MAX_ENTRIES
OCTAVE_START = re.compile(rb"(?:#[^\r\n]*[\r\n]+)?# name: \w+[\r\n]+# type: ")
_OCTAVE_VARIABLE = re.compile(r"^# name: (\w+)\n# type: (.*)\n", re.MULTILINE)


def read_arrays(path: FilePath) -> dict[str, Any]:
    """One that we cannot use is there as its InputError, since it may have nothing to do with us."""
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        return read_archive(path)
    check_file_size(path)
    with decoding(f"{suffix} file"), Path(path).open("rb") as stream:
        return _matlab_arrays(stream) if suffix == ".mat" else {"array": _npy(stream, _MOST_ENTRIES)}


def read_archive(path: FilePath, limit: int = MAX_FILE_BYTES, most_entries: int = _MOST_ENTRIES) -> dict[str, Any]:
    """The same, for a NumPy archive of any name."""

    def member(name: str) -> Any:
        with archive.open(name) as stream:
            return _npy(stream, most_entries)

    with decoding(".npz file"):
        check_archive_size(path, limit)
        with zipfile.ZipFile(path) as archive:
            return {name.removesuffix(".npy"): _or_error(member, name) for name in archive.namelist()}


def _or_error(read: Callable[..., Any], *arguments: object) -> Any:
    try:
        with decoding("array"):
            return read(*arguments)
    except InputError as error:
        return error


def _npy(stream: IO[bytes], most_entries: int) -> Any:
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which we never load; save a plain array of numbers")
    check_limit("the number of entries", math.prod(shape) * max(1, dtype.itemsize // 16), most_entries)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _matlab_arrays(stream: IO[bytes]) -> dict[str, Any]:
    from scipy.io import loadmat, matlab, whosmat

    def variable(name: str) -> Any:
        check_limit("the number of entries", math.prod(shapes[name]), _MOST_ENTRIES)
        return _from_matlab(loadmat(stream, variable_names=[name])[name])

    if matlab.matfile_version(stream)[0] == 2:
        raise InputError("it is a MATLAB 7.3 file", remedies=["save it with save('states.mat', 'states', '-v7')"])
    try:
        shapes = {name: shape for name, shape, _ in whosmat(stream)}
    except TypeError:  # SciPy cannot list a file that holds an object, such as a table, but it can load one
        shapes = {name: np.shape(value) for name, value in loadmat(stream).items()}
    return {name: _or_error(variable, name) for name in shapes if not name.startswith("__")}


def _from_matlab(value: Any) -> Any:
    if hasattr(value, "toarray"):
        return value.toarray()
    if value.dtype.kind == "U":  # the rows of a character matrix are padded with spaces
        return np.char.rstrip(value)
    if value.dtype == object:  # a cell array
        cells = [_from_matlab(cell) for cell in value.ravel(order="F")]
        return np.array(["".join(cell) if cell.dtype.kind == "U" else cell for cell in cells])
    if value.dtype.names:
        raise InputError("it holds a struct; save its fields as variables, with save(file, '-struct', name)")
    if value.ndim == 3 and 1 in value.shape[:2] and value.shape[2] > 1:  # kets, as cat(3, …) stacks them
        return np.moveaxis(value, 2, 0)
    if value.ndim == 3 and value.shape[0] == value.shape[1] > 1:
        # MATLAB stacks matrices along the last axis, and Python along the first.
        pages = np.moveaxis(value, 2, 0)
        if value.shape[2] != value.shape[0] or not _hermitian(value):
            return pages
        if _hermitian(pages) and not np.allclose(pages, value):
            raise InputError("cannot tell along which axis the matrices are stacked; save them as a cell array")
    return value


def _hermitian(stack: Any) -> bool:
    return bool(np.allclose(stack, stack.conj().transpose(0, 2, 1), atol=1e-3))


def octave_arrays(text: str) -> dict[str, Any]:
    """As `read_arrays`, for the text that Octave saves."""
    parts = _OCTAVE_VARIABLE.split(text)[1:]
    variables = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    return {name: _or_error(_from_octave, name, kind, body) for name, kind, body in variables}


def _from_octave(name: str, kind: str, body: str) -> Any:
    if kind == "cell" and (texts := re.findall(r"^# length: \d+\n(.*)", body, re.MULTILINE)):
        return np.array(texts)
    sizes = {key: int(size) for key, size in re.findall(r"^# (rows|columns): (\d{1,9})$", body, re.MULTILINE)}
    shape, words = (sizes.get("rows", 1), sizes.get("columns", 1)), re.sub(r"(?m)^#.*", "", body).split()
    with naming(f"the variable {name!r}"):
        if kind != "scalar" and not (re.fullmatch(r"(?:float )?(?:complex )?matrix", kind) and len(sizes) == 2):
            raise InputError(f"we cannot read this {kind} as text", remedies=["save it with save('-v7', 'states.mat')"])
        if len(words) != math.prod(shape):
            raise InputError(f"it has {len(words)} numbers, not {shape[0]} × {shape[1]}", remedies=["save it again"])
        values = np.reshape([complex(*map(parse_real, word.strip("()").split(",", 1))) for word in words], shape)
    return values if "complex" in kind else values.real
