"""What a user wants compiled, from a file of any supported kind."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neumark.choices import check_choice
from neumark.errors import InputError, notify, quoted
from neumark.files.reading.document import Entry, load_document
from neumark.files.reading.text import naming
from neumark.files.storage import FilePath
from neumark.numerics.arrays import Complex, as_complex, squared
from neumark.states.ensemble import Ensemble

_MATRICES = ("states", "density_matrices", "povm", "unitary")
_KEYS = (*_MATRICES, "priors", "labels", "groups", "inconclusive_element")
_NORM_TOLERANCE = 5e-3


@dataclass(frozen=True)
class Contents:
    """States, a POVM with or without states, or a unitary. `labels` are a POVM's, when it has no states."""

    ensemble: Ensemble | None = None
    povm: Complex | None = None
    unitary: Complex | None = None
    labels: list[str] | None = None
    inconclusive_element: int | None = None
    may_be_transposed: bool = False


def read_states(path: FilePath, *, states_in: str | None = None, encoding: str | None = None) -> Ensemble:
    """The states of a CSV, text, JSON, TOML, .npy, .npz, .mat or .xlsx file, ready for `compile`.

    `states_in` is "rows" or "columns". Left out, it means rows, unless the file looks transposed, which is an error.
    """
    ensemble = read_contents(path, states_in, encoding).ensemble
    if ensemble is None:
        raise InputError(f"{path}: it holds no states")
    return ensemble


def read_unitary(path: FilePath, encoding: str | None = None) -> Complex:
    with naming(path):
        found = _contents(path, "rows", encoding)
        if "unitary" not in found and "states" not in found:
            raise InputError("found no matrix; store it under the key 'unitary'")
        return as_complex(found.get("unitary", found.get("states")), "row")


def read_contents(path: FilePath, states_in: str | None, encoding: str | None) -> Contents:
    if states_in is not None:
        check_choice("orientation", states_in, ("rows", "columns"))
    with naming(path):
        found = _contents(path, states_in, encoding)
        given = [key for key in _MATRICES if key in found]
        if not given or (len(given) > 1 and given not in (["states", "povm"], ["density_matrices", "povm"])):
            raise InputError(f"give one of {quoted(_MATRICES)}, not {quoted(given) or 'none'}")
        for key in ("priors", "groups"):
            if key in found and given in (["povm"], ["unitary"]):
                raise InputError(f"it has {key} but no states; add the states, or remove the {key}")
        inconclusive = found.get("inconclusive_element")
        if inconclusive is not None and "povm" not in given:
            raise InputError("it has an 'inconclusive_element' but no 'povm'; add the POVM, or remove the key")
        if given == ["unitary"]:
            return Contents(unitary=found["unitary"])
        if given == ["povm"]:
            return Contents(povm=found["povm"], labels=found.get("labels"), inconclusive_element=inconclusive)
        states, doubtful = as_complex(found[given[0]], "state"), False
        if given[0] == "states":
            counted = next((len(found[key]) for key in ("labels", "priors", "groups") if key in found), 0)
            states, doubtful = _kets(states, states_in, counted)
        elif states.ndim != 3:
            raise InputError(f"'density_matrices' must be a list of square matrices, not of shape {states.shape}")
        ensemble = Ensemble.from_states(states, found.get("priors"), found.get("labels"), groups=found.get("groups"))
        return Contents(ensemble, found.get("povm"), inconclusive_element=inconclusive, may_be_transposed=doubtful)


def _contents(path: FilePath, states_in: str | None, encoding: str | None) -> dict[str, Any]:
    suffix = Path(path).suffix.lower()
    if suffix in (".npy", ".npz", ".mat"):
        from neumark.files.reading.binary import read_arrays

        return _named_arrays(read_arrays(path))
    if suffix not in (".json", ".toml"):
        from neumark.files.reading.state_table import read_state_table

        return read_state_table(path, encoding, states_in)
    document = load_document(path, encoding)
    if isinstance(document, dict) and document.get("format") in ("neumark-program", "neumark-chip", "neumark-table"):
        raise InputError(f"it is a {document['format']} file; give a file of states")
    entry = Entry(
        {"states": document} if isinstance(document, list) else document, (*_KEYS, "format", "version", "name")
    )
    found = {key: entry.array(key, percent=key == "priors") for key in (*_MATRICES, "priors") if key in entry}
    if "priors" in found:
        found["priors"] = np.atleast_1d(found["priors"])
    if "inconclusive_element" in entry:
        found["inconclusive_element"] = entry.whole("inconclusive_element")
    return found | {key: list(entry.texts(key)) for key in ("labels", "groups") if key in entry}


def _named_arrays(arrays: dict[str, Any]) -> dict[str, Any]:
    """Arrays under our keys, or else the only matrix that there is."""
    names = {name: next((key for key in _KEYS if name.lower() in (key, key[:-1])), None) for name in arrays}
    found = {key: arrays[name] for name, key in names.items() if key}
    others = [name for name, key in names.items() if not key]
    if not found.keys() & set(_MATRICES):
        if len(others) != 1:
            raise InputError(f"cannot tell which of {quoted(arrays) or 'no arrays'} holds the states; name it 'states'")
        array = arrays[others.pop()]
        found["density_matrices" if array.ndim == 3 and array.shape[1] == array.shape[2] > 1 else "states"] = array
    if others:
        notify(f"ignored the array {quoted(others)}; the names that count are {quoted(_KEYS)}")
    for key in found.keys() & {"labels", "groups"}:
        texts = np.ravel(found[key]).tolist()
        found[key] = [text.decode(errors="replace") if isinstance(text, bytes) else text for text in texts]
    if "inconclusive_element" in found:
        numbers = np.ravel(found["inconclusive_element"]).tolist()
        entry = Entry({"inconclusive_element": numbers[0] if len(numbers) == 1 else numbers}, _KEYS)
        found["inconclusive_element"] = entry.whole("inconclusive_element")
    if "priors" in found:
        found["priors"] = np.ravel(found["priors"])
    return found


def _kets(states: Complex, states_in: str | None, counted: int) -> tuple[Complex, bool]:
    """A state a row, and whether that is in doubt. `counted`, the number of labels or priors, tells the orientation."""
    if states.ndim == 3 and 1 in states.shape[1:]:
        return states, False
    if states.ndim != 2:
        raise InputError(
            f"'states' must be a list of kets, not of shape {states.shape}; write complex numbers as strings such "
            "as \"0.6+0.8j\", and matrices under 'density_matrices'"
        )
    if states_in is not None:
        return states.T if states_in == "columns" else states, False
    with np.errstate(over="ignore"):
        rows, columns = (np.abs(np.sqrt(squared(states).sum(axis=axis)) - 1) < _NORM_TOLERANCE for axis in (1, 0))
    advice = "if each state is a column, give --states-in columns, and otherwise --states-in rows"
    if columns.all() and not rows.all() and counted in (0, len(columns)):
        raise InputError(f"the columns have norm 1 and the rows do not, so the file looks transposed; {advice}")
    if counted == len(columns) != len(rows):
        raise InputError(f"there are {counted} labels or priors for {len(rows)} rows of {counted} entries; {advice}")
    if doubtful := len(rows) > len(columns) and not rows.all() and not counted:
        notify(f"read {len(rows)} states of dimension {len(columns)}, but the file may be transposed: {advice}")
    return states, doubtful
