"""A checked experiment as one HTML page, with its figures, its numbers and its input files inside."""

import base64
import hashlib
import platform
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from neumark.errors import InputError
from neumark.for_backends import FilePath, make_folder, probability, worded, write_text
from neumark_backends.choices import PICTURE_SUFFIXES
from neumark_backends.export.waveplates.optics import Optics
from neumark_backends.lab.checking.check import CountsCheck
from neumark_backends.lab.checking.rivals import least_error_curve
from neumark_backends.show.circuit_view import CONVENTION, circuit_elements, circuit_rows
from neumark_backends.show.optics_view import optics_tables
from neumark_backends.show.pictures.charts import draw_tradeoff, draw_verdicts
from neumark_backends.show.pictures.circuit_picture import draw_circuit
from neumark_backends.show.pictures.optics_picture import draw_optics
from neumark_backends.show.pictures.picture import Picture
from neumark_backends.show.report import findings

# Nobody reads the matrices or the circuit of more modes than this from a page.
_MOST_MODES = 32
_MOST_ENCLOSED_BYTES = 5_000_000
_PAGES = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
_PAGES.filters.update(worded=worded, probability=probability, base64=lambda data: base64.b64encode(data).decode())
_PAGES.globals.update(findings=findings, convention=CONVENTION, circuit_rows=circuit_rows)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `make_report` gives. `inputs` has the name and the contents of each file."""

    check: CountsCheck
    inputs: dict[str, bytes]
    command: str | None

    @property
    def _optics(self) -> Optics | None:
        hardware = self.check.expected.hardware
        return hardware if isinstance(hardware, Optics) else None

    @cached_property
    def numbers(self) -> dict[str, Any]:
        check, program, counts = self.check, self.check.program, self.check.counts
        kets, is_small = program.ensemble.kets, program.circuit.modes <= _MOST_MODES
        return findings.results(check) | {
            "states": program.ensemble.labels,
            "verdicts": [*program.labels, "inconclusive"],
            "matrix": check.matrix,
            "curve": least_error_curve(program) if program.names_states else [],
            "designed_overlaps": np.abs(kets.conj() @ kets.T) if program.ensemble.is_pure else None,
            "budget": findings.budget(check) if program.names_states else [],
            "povm": program.measurement.povm if is_small else None,
            "circuit": circuit_elements(program.circuit) if is_small else None,
            "counts": {"detectors": counts.names, "clicks": counts.clicks, "shots": counts.shots},
            "setup": vars(check.expected.setup) | {"coupling_drift": check.coupling_drift_db, "seed": check.seed},
            "optics_errors": self._optics and self._optics.errors and vars(self._optics.errors),
            "command": self.command,
            "inputs": {name: hashlib.sha256(contents).hexdigest() for name, contents in self.inputs.items()},
            "versions": {name: version(name) for name in ("neumark", "numpy", "scipy", "matplotlib")}
            | {"python": platform.python_version()},
        }

    @cached_property
    def figures(self) -> dict[str, Picture]:
        program, numbers = self.check.program, self.numbers
        figures = {"verdicts": draw_verdicts(program, numbers["matrix"]["value"])}
        if numbers["curve"]:
            figures["tradeoff"] = draw_tradeoff(self.check, numbers["curve"])
        if self._optics:
            figures["optics"] = draw_optics(self._optics)
        if numbers["circuit"]:
            figures["circuit"] = draw_circuit(program)
        return figures

    def save(self, path: FilePath) -> None:
        template = _PAGES.from_string(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
        page = template.generate(
            self.numbers,
            check=self.check,
            figures=self.figures,
            optics_tables=list(optics_tables(self._optics)) if self._optics else [],
            enclosed={name: data for name, data in self.inputs.items() if len(data) <= _MOST_ENCLOSED_BYTES},
        )
        write_text(path, page)

    def save_figures(self, folder: FilePath) -> None:
        make_folder(folder)
        for name, figure in self.figures.items():
            for suffix in PICTURE_SUFFIXES:
                figure.save(Path(folder, name + suffix))


def make_report(check: CountsCheck, inputs: Iterable[FilePath] = (), *, command: str | None = None) -> Report:
    r"""Set out a checked experiment as a referee would ask for it.

    Parameters
    ----------
    check : CountsCheck
        The result of `check_counts`.
    inputs : iterable of str or Path, optional
        The files that reproduce it, such as the program, the chip and the tables. The page encloses them, with their
        checksums, and always the counts.
    command : str, optional
        The command or the script that made the report, to be quoted in it.

    Returns
    -------
    Report
        Its ``save(path)`` writes one HTML file that needs no network. `figures` is a dictionary of its matplotlib
        figures, which ``save_figures(folder)`` writes as SVG, PNG and PDF. `numbers` is a dictionary of its results.

    Raises
    ------
    InputError
        If one of the files cannot be read.

    Examples
    --------
    >>> import pathlib
    >>> import neumark
    >>> import neumark_backends as backends
    >>> program = neumark.compile([[1, 0], [0.6, 0.8]])
    >>> _ = pathlib.Path("counts.csv").write_text("state,port 0,port 1,port 2\n0,409,591,0\n1,0,612,388")
    >>> report = backends.make_report(backends.check_counts(program, "counts.csv"))
    >>> report.save("report.html")
    >>> list(report.figures), report.numbers["beats_projective"]
    (['verdicts', 'tradeoff', 'circuit'], True)
    """
    try:
        return Report(check, {str(path): Path(path).read_bytes() for path in (*inputs, check.path)}, command)
    except OSError as error:
        raise InputError(f"cannot enclose {error.filename} in the report: {error.strerror}") from None
