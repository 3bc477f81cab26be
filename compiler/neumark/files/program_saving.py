"""Writing a program file: the circuit, its meaning, and its states.

JSON is written a line at a time, so that a million elements stay practical. A NumPy archive has the same keys: its long
lists are arrays, and the array `PROGRAM_HEADER` holds the others as JSON text.
"""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from neumark.files.reading.named_arrays import PROGRAM_HEADER
from neumark.files.reading.text import first_bytes
from neumark.files.storage import FilePath, atomic_file, envelope, json_pieces, write_json
from neumark.ir.circuit import Circuit
from neumark.ir.program import Program
from neumark.numerics.arrays import Complex
from neumark.progress import progress

# Version 2 adds probes, groups, a limit on the modes, and two strategies. Other programs are written as version 1.
LATEST_VERSION = 2
# The arrays of an archive, with the NumPy kinds of number that each may hold.
KET_ARRAYS = {"states": "iufc", "kets": "iufc", "probes": "iufc"}
ELEMENT_ARRAYS = {"element_kinds": "iu", "element_modes": "iu", "element_theta": "iuf", "element_phi": "iuf"}
ELEMENTS_A_REPORT = 10_000


def save_program(program: Program, path: FilePath) -> None:
    """Write a program to a file, which `load_program` and the commands can read.

    Parameters
    ----------
    program : Program
        The program. The file holds its states, its circuit and the meaning of each detector.
    path : str or path-like
        The name of the file. If it ends in .npz, the file is a binary NumPy archive, which is smaller and quicker for
        a large program. Otherwise it is JSON. An existing file is replaced.

    Examples
    --------
    >>> import neumark
    >>> program = neumark.compile([[1, 0], [0.6, 0.8]])
    >>> neumark.save_program(program, "program.json")
    >>> neumark.load_program("program.json").circuit == program.circuit
    True
    """
    ensemble, probes = program.ensemble, program.measurement.probes
    kets = ensemble.kets
    added: dict[str, Any] = {}
    if ensemble.groups:
        added["groups"] = ensemble.groups
    if program.strategy.modes:
        added["max_modes"] = program.strategy.modes
    if len(probes):
        added |= {"probes": probes, "probe_probabilities": program.measurement.probabilities_of(probes)}
    document = envelope("program", LATEST_VERSION if added else program.strategy.promise.file_version) | {
        "modes": program.circuit.modes,
        "inputs": program.inputs,
        "outcomes": program.outcomes,
        "success": program.measurement.success,
        "bound": program.bound,
        "layout": program.layout,
        "strategy": program.strategy.name,
        **program.strategy.options,
        "labels": ensemble.labels,
        "priors": ensemble.priors,
        **({"verdicts": program.labels} if program.labels != ensemble.labels else {}),
        **({"states": kets} if ensemble.is_pure else {"kets": kets, "owners": ensemble.owners}),
        **added,
    }
    write = _write_archive if Path(path).suffix.lower() == ".npz" else _write_json
    write(path, document, program.circuit)


def is_archive(path: FilePath) -> bool:
    return Path(path).is_file() and first_bytes(path).startswith(b"PK")


def is_program_archive(path: FilePath) -> bool:
    return is_archive(path) and f"{PROGRAM_HEADER}.npy".encode() in first_bytes(path)


def _write_archive(path: FilePath, document: dict[str, Any], circuit: Circuit) -> None:
    header = "".join(json_pieces({key: value for key, value in document.items() if key not in KET_ARRAYS}))
    elements = (circuit.kinds.astype(np.int8), circuit.pairs.astype(np.int16), circuit.theta, circuit.phi)
    arrays = {
        PROGRAM_HEADER: np.array(header.encode("utf-8", "backslashreplace").decode()),
        **{key: document[key] for key in KET_ARRAYS if key in document},
        **dict(zip(ELEMENT_ARRAYS, elements, strict=True)),
    }
    with atomic_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            # A bare ZipInfo has a fixed date, so equal programs give equal files.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _write_json(path: FilePath, document: dict[str, Any], circuit: Circuit) -> None:
    kets = {key: _encoded_kets(document[key]) for key in KET_ARRAYS if key in document}
    write_json(path, document | kets | {"elements": _encoded_elements(circuit)})


def _encoded_kets(kets: Complex) -> Iterator[str]:
    for number, ket in enumerate(kets):
        progress.step("writing the program: %d of %d states", number, len(kets))
        yield json.dumps([repr(value).strip("()") if value.imag else value.real for value in ket.tolist()])


def _encoded_elements(circuit: Circuit) -> Iterator[str]:
    for number, (splits, a, b, theta, phi) in enumerate(circuit.records()):
        if not number % ELEMENTS_A_REPORT:
            progress.step("writing the program: %d of %d elements; a name in .npz is quicker", number, len(circuit))
        if not splits:
            yield f'{{"kind": "phase_shifter", "mode": {a}, "phi": {phi!r}}}'
        else:
            yield f'{{"kind": "beam_splitter", "modes": [{a}, {b}], "theta": {theta!r}, "phi": {phi!r}}}'
