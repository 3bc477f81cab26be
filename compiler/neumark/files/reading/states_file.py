"""What a user wants compiled, from a file of any supported kind."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neumark.advice import Remedy
from neumark.choices import check_choice
from neumark.errors import InputError, notify, quoted
from neumark.files.reading.document import as_array, checked_keys, load_document, whole_number
from neumark.files.reading.grid import Grid
from neumark.files.reading.named_arrays import OCTAVE_START, PROGRAM_HEADER, octave_arrays, read_arrays
from neumark.files.reading.not_kets import IN_COLUMNS, IN_ROWS
from neumark.files.reading.state_table import read_state_table
from neumark.files.reading.text import first_bytes, naming, read_text
from neumark.files.storage import FilePath
from neumark.numerics.arrays import Complex, as_complex, squared
from neumark.states.ensemble import Ensemble
from neumark.states.forms import FORMS, is_density_matrix, is_gram_matrix

_STATES = ("states", "density_matrices", *FORMS)
_MATRICES = (*_STATES, "povm", "unitary")
_KEYS = (*_MATRICES, "priors", "labels", "groups", "inconclusive_element")
_NORM_TOLERANCE = 5e-3
# Without these bytes, ASCII text looks the same in UTF-8, 16 and 32, with or without a byte-order mark.
_UNICODE_PADDING = b"\x00\xff\xfe\xef\xbb\xbf"


@dataclass(frozen=True)
class Contents:
    """States, a POVM with or without states, or a unitary. `labels` are a POVM's, when it has no states.

    A table also gives its `grid`, and the `roles` of its columns.
    """

    ensemble: Ensemble | None = None
    povm: Complex | None = None
    unitary: Complex | None = None
    labels: list[str] | None = None
    inconclusive_element: int | None = None
    may_be_transposed: bool = False
    grid: Grid | None = None
    roles: tuple[str, ...] = ()


def read_states(path: FilePath, *, states_in: str | None = None, encoding: str | None = None) -> Ensemble:
    """Read states from a file, ready for `compile`.

    Parameters
    ----------
    path : str or path-like
        A CSV, text, JSON, TOML, .npy, .npz, .mat or .xlsx file. It may also give priors, labels and groups.
    states_in : {"rows", "columns"}, optional
        Whether each state is a row or a column of the file. If you leave this out, the states are rows, and a file
        that looks transposed is an error.
    encoding : str, optional
        The encoding of a text file, such as "cp1252". By default Neumark works it out.

    Returns
    -------
    Ensemble
        The states, normalised, with their priors and labels.

    Raises
    ------
    InputError
        If the file cannot be read or holds no valid states.

    Examples
    --------
    >>> import neumark
    >>> states = neumark.read_states("examples/two_states.json")
    >>> states.labels, states.dimension
    (('H', 'tilted'), 2)
    """
    ensemble = read_contents(path, states_in, encoding).ensemble
    if ensemble is None:
        raise InputError(f"{path}: it holds no states")
    return ensemble


def read_unitary(path: FilePath, encoding: str | None = None) -> Complex:
    with naming(path):
        found = _contents(path, "rows", encoding)
        if "unitary" not in found and "states" not in found:
            raise InputError("found no matrix", remedies=["store it under the key 'unitary'"])
        return as_complex(found.get("unitary", found.get("states")), "row")


def read_contents(path: FilePath, states_in: str | None, encoding: str | None) -> Contents:
    if states_in is not None:
        check_choice("orientation", states_in, ("rows", "columns"))
    with naming(path):
        found = _contents(path, states_in, encoding)
        _turn_weights_into_priors(found)
        given = [key for key in _MATRICES if key in found]
        if not given or (len(given) > 1 and (given[0] not in _STATES or given[1:] != ["povm"])):
            raise InputError(f"give one of {quoted(_MATRICES)}, not {quoted(given) or 'none'}")
        for key in ("priors", "groups"):
            if key in found and given[0] not in _STATES:
                raise InputError(f"it has {key} but no states", remedies=["add the states", f"remove the {key}"])
        if "inconclusive_element" in found and "povm" not in given:
            raise InputError("it has an 'inconclusive_element' but no 'povm'; add the POVM, or remove the key")
        if given[0] in _STATES:
            labels, priors, groups = (found.pop(key, None) for key in ("labels", "priors", "groups"))
            count = next((len(one) for one in (labels, priors, groups) if one is not None), 0)
            states, found["may_be_transposed"] = _states(given[0], found.pop(given[0]), states_in, count)
            found["ensemble"] = Ensemble.from_states(states, priors, labels, groups=groups)
        return Contents(**found)


def _states(key: str, values: object, states_in: str | None, count: int) -> tuple[object, bool]:
    """As `Ensemble.from_states` takes them, and whether their orientation is in doubt."""
    states = as_complex(values, "state")
    if key == "states":
        return _kets(states, states_in, count)
    if key in FORMS:
        return {key: states.T if states_in == "columns" and key != "overlaps" else states}, False
    if states.ndim != 3:
        raise InputError(f"'density_matrices' must be a list of square matrices, not of shape {states.shape}")
    return states, False


def _turn_weights_into_priors(found: dict[str, Any]) -> None:
    """Priors that are whole numbers are weights too. Others that miss 1 are more likely a slip, and are refused."""
    is_weighted = "weights" in found
    if is_weighted and "priors" in found:
        raise InputError("it has both 'priors' and 'weights'", remedies=["keep one"])
    if is_weighted:
        found["priors"] = found.pop("weights")
    values = as_complex(found.get("priors", [1]), "prior")
    total = values.real.sum()
    is_weighted = is_weighted or bool((values == values.round()).all())
    if is_weighted and (values.real >= 0).all() and total > 0 and abs(total - 1) > _NORM_TOLERANCE:
        notify(f"read the priors as weights, and divided them by their sum, {total:.6g}")
        found["priors"] = values / total


def _contents(path: FilePath, states_in: str | None, encoding: str | None) -> dict[str, Any]:
    """Under the keys of a JSON file."""
    suffix = Path(path).suffix.lower()
    head = first_bytes(path).translate(None, _UNICODE_PADDING)
    is_ascii_mat = suffix == ".mat" and re.fullmatch(rb"[-+.\deE\s]+", head)  # from save -ascii
    if OCTAVE_START.match(head):
        return _from_arrays(octave_arrays(read_text(path, encoding)))
    if suffix in (".npy", ".npz", ".mat") and not is_ascii_mat:
        return _from_arrays(read_arrays(path))
    if suffix in (".json", ".toml") or re.match(rb'\s*\{\s*"', head):
        return _from_document(load_document(path, encoding))
    return read_state_table(path, encoding, states_in)


def _from_document(document: object) -> dict[str, Any]:
    if isinstance(document, dict) and document.get("format") in ("neumark-program", "neumark-chip", "neumark-table"):
        raise InputError(f"it is a {document['format']} file", remedies=["give a file of states"])
    keys = (*_KEYS, "weights", "format", "version", "name")
    found: dict[str, Any] = {}
    for key, value in checked_keys({"states": document} if isinstance(document, list) else document, keys).items():
        if key in _MATRICES:
            found[key] = as_array(value, key)
        elif key in ("priors", "weights"):
            found[key] = np.atleast_1d(as_array(value, key, percent=True))
        elif key == "inconclusive_element":
            found[key] = whole_number(value, key)
        elif key in ("labels", "groups"):
            if not (isinstance(value, list) and set(map(type, value)) <= {str, int, float}):
                raise InputError(f"{key!r} must be a list of names, not {value!r:.40}")
            found[key] = value
    return found


def _from_arrays(arrays: dict[str, Any]) -> dict[str, Any]:
    """Those under our keys, and the only matrix that there is if no key has one."""
    if PROGRAM_HEADER in arrays:
        raise InputError("it is a neumark-program file", remedies=["give a file of states"])
    keys = {name: key for name in arrays for key in _KEYS if name.lower() in (key, key[:-1])}
    others = [name for name in arrays if name not in keys]
    if set(keys.values()).isdisjoint(_MATRICES):
        matrices = others if len(others) == 1 else [name for name in others if _is_matrix(arrays[name])]
        if len(matrices) != 1:
            names = quoted(matrices or others) or "no arrays"
            raise InputError(f"cannot tell which of {names} holds the states", remedies=["name it 'states'"])
        shape = np.shape(arrays[matrices[0]])
        keys[matrices[0]] = "density_matrices" if len(shape) == 3 and shape[1] == shape[2] > 1 else "states"
        others.remove(matrices[0])
        if others:
            notify(f"took the only matrix, {matrices[0]!r}, for the states")
    found = {}
    for name, key in keys.items():
        if isinstance(arrays[name], InputError):
            raise arrays[name]
        found[key] = arrays[name] if key in _MATRICES else np.ravel(arrays[name]).tolist()
        if key in ("labels", "groups"):
            found[key] = [text.decode(errors="replace") if isinstance(text, bytes) else text for text in found[key]]
        elif key == "inconclusive_element":
            found[key] = whole_number(found[key][0] if len(found[key]) == 1 else found[key], key)
    if others:
        notify(f"ignored the array {quoted(others)}; the names that count are {quoted(_KEYS, len(_KEYS))}")
    return found


def _is_matrix(array: object) -> bool:
    """Numbers, lists, texts and structs are a workspace's other variables."""
    return isinstance(array, np.ndarray) and array.dtype.kind in "iufc" and sum(size > 1 for size in array.shape) > 1


def _kets(states: Complex, states_in: str | None, count: int) -> tuple[Complex, bool]:
    """A state a row, and whether that is in doubt. `count`, the number of labels or priors, tells the orientation."""
    if states.ndim == 3 and 1 in states.shape[1:]:
        return states, False
    if states.ndim != 2:
        raise InputError(
            f"'states' must be a list of kets, not of shape {states.shape}; write complex numbers as strings such "
            "as \"0.6+0.8j\", and matrices under 'density_matrices'"
        )
    if states_in is not None:
        return (states.T if states_in == "columns" else states)[:, None], False  # as row vectors, beyond doubt
    with np.errstate(over="ignore"):
        rows, columns = (np.abs(np.sqrt(squared(states).sum(axis=axis)) - 1) < _NORM_TOLERANCE for axis in (1, 0))
    if is_density_matrix(states):
        raise InputError(
            "it looks like one density matrix, not like kets",
            remedies=["list all of them under 'density_matrices'", Remedy("give {} to read its rows as kets", IN_ROWS)],
        )
    if is_gram_matrix(states):
        notify(
            "it looks like a matrix of overlaps (a Gram matrix), but we read its rows as kets",
            remedies=[
                "for overlaps, use the key 'overlaps', or label its rows and its columns alike",
                Remedy("give {} for kets", IN_ROWS),
            ],
        )
    advice = [Remedy("if each state is a column, give {}, and otherwise {}", IN_COLUMNS, IN_ROWS)]
    if columns.all() and not rows.all() and count in (0, len(columns)):
        raise InputError("the columns have norm 1 and the rows do not, so the file looks transposed", remedies=advice)
    if count == len(columns) != len(rows):
        raise InputError(f"there are {count} labels or priors for {len(rows)} rows of {count} entries", remedies=advice)
    if doubtful := len(rows) > len(columns) and not rows.all() and not count:
        notify(f"read {len(rows)} states of dimension {len(columns)}, but the file may be transposed", remedies=advice)
    return states, doubtful
