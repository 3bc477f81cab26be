"""Write a program for another tool."""

from pathlib import Path

import numpy as np

from neumark import Circuit, Program
from neumark.for_backends import (
    FilePath,
    atomic_file,
    check_choice,
    envelope,
    file_stems,
    make_folder,
    write_json,
    write_text,
)
from neumark_backends.choices import TARGETS
from neumark_backends.export.jobs import Job, jobs
from neumark_backends.export.perceval_circuit import perceval_script
from neumark_backends.export.strawberry_files import blackbird_text, strawberryfields_script, xir_text
from neumark_backends.progress import progress

_TEXTS = {
    "strawberryfields": strawberryfields_script,
    "blackbird": blackbird_text,
    "xir": xir_text,
    "perceval": perceval_script,
}
_JOB_SUFFIXES = {"blackbird": (".xbb",), "xir": (".xir",), "unitary": (".npy", ".csv")}


def emit(program: Program, to: str, path: FilePath, *, prepare: bool = False) -> None:
    """Write a program's circuit to a file for other software.

    Parameters
    ----------
    program : Program
        The compiled measurement.
    to : {"strawberryfields", "perceval", "blackbird", "xir", "unitary", "waveplates"}
        The kind of file. The first two are Python scripts that run as they are, without Neumark. The next two are the
        circuit in those languages. "unitary" is the plain matrix, in a file whose name ends in ``.npy`` or ``.csv``.
        "waveplates" is short for `save_optics` of `compile_optics`, and writes one file even with `prepare`.
    path : str or Path
        The file to write or, with `prepare`, the folder.
    prepare : bool, default False
        Whether to write a job for each state, or for each ket of a mixed state. A job starts from one photon in one
        mode, makes the state, and measures it. The file ``jobs.json`` lists the jobs.

    Raises
    ------
    InputError
        If the kind of file is unknown, or the file cannot be written.
    """
    check_choice("target", to, TARGETS)
    if to == "waveplates":
        from neumark_backends.export.waveplates.compile_optics import compile_optics
        from neumark_backends.export.waveplates.optics_file import save_optics

        save_optics(compile_optics(program, prepare=prepare), path)
    elif prepare:
        _write_jobs(program, to, path)
    else:
        _write(program, to, path)


def _write_jobs(program: Program, to: str, folder: FilePath) -> None:
    make_folder(folder)
    listed: list[dict[str, object]] = []
    stems = file_stems(program.ensemble.owners.tolist())
    for job, stem in zip(jobs(program), stems, strict=True):
        files = [stem + suffix for suffix in _JOB_SUFFIXES.get(to, (".py",))]
        with progress.stage(f"job {len(listed) + 1} of {len(stems)}"):
            for name in files:
                _write(job, to, Path(folder, name))
        listed.append({"files": files, "state": job.state, "label": job.label, "weight": job.weight, "input": job.mode})
    meaning = {"to": to, "outcomes": program.outcomes, "verdicts": program.labels}
    write_json(Path(folder, "jobs.json"), envelope("jobs") | meaning | {"jobs": listed})


def _write(subject: Program | Job, to: str, path: FilePath) -> None:
    with progress.stage(f"writing {path}"):
        if to == "unitary":
            _write_unitary(subject.circuit, path)
        else:
            write_text(path, _TEXTS[to](subject))


def _write_unitary(circuit: Circuit, path: FilePath) -> None:
    """out = U · in. The CSV form has a row an output, and numbers such as 0.6-0.8j, with every digit."""
    suffix = Path(path).suffix.lower()
    check_choice("kind of file for a unitary", suffix, _JOB_SUFFIXES["unitary"])
    unitary = circuit.unitary()
    if suffix == ".npy":
        with atomic_file(path) as stream:
            np.save(stream, unitary, allow_pickle=False)
    else:
        rows = progress.each("row", unitary.tolist())
        write_text(path, (",".join(f"{z.real!r}{z.imag:+}j" for z in row) + "\n" for row in rows))
