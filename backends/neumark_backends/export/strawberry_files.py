"""A circuit as Strawberry Fields gates: in a Python script that needs nothing else, in Blackbird, and in XIR.

Only `Rgate` and `BSgate` on ascending pairs, without `.H`, are right on all its backends and survive all its formats.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from neumark import BeamSplitter, Circuit, Program
from neumark_backends.export.jobs import Job, comment_lines, script_constants, script_ending
from neumark_backends.progress import progress

_CLICKS = '''

def clicks(ket=(1,), mean_photons=0.1):
    """The share of a weak pulse that reaches each mode, which is also where a single photon would click."""
    run = sf.Program(MODES)
    with run.context as q:
        for mode, amplitude in zip(INPUTS, ket):
            sf.ops.Coherent(mean_photons**0.5 * abs(amplitude), cmath.phase(amplitude)) | q[mode]
        apply_circuit(q)
    state = sf.Engine("gaussian").run(run).state
    return [max(state.mean_photon(mode)[0], 0.0) / mean_photons for mode in range(MODES)]
'''


def gates(circuit: Circuit) -> Iterator[tuple[str, tuple[float, ...], tuple[int, ...]]]:
    """Each gate's name, parameters and modes. Blackbird and XIR forget unused modes, so those get an Rgate(0)."""
    for mode in np.setdiff1d(np.arange(circuit.modes), circuit.pairs).tolist():
        yield "Rgate", (0.0,), (mode,)
    for element in progress.each("gate", circuit):
        if isinstance(element, BeamSplitter):
            yield "BSgate", (element.theta, element.phi), element.modes
        else:
            yield "Rgate", (element.phi,), element.modes


def strawberryfields_script(subject: Program | Job) -> Iterator[str]:
    yield from comment_lines(subject, "#")
    yield "import cmath\nimport json\nfrom typing import Any\n\n"
    yield from script_constants(subject)
    yield f"\n\n{inspect.getsource(import_strawberryfields)}\n\nsf = import_strawberryfields()\n\n\n"
    yield "def apply_circuit(q):\n"
    for name, parameters, modes in gates(subject.circuit):
        yield f"    sf.ops.{name}({_decimals(parameters)}) | ({', '.join(f'q[{mode}]' for mode in modes)})\n"
    yield "\n\nprogram = sf.Program(MODES)\nwith program.context as q:\n"
    if isinstance(subject, Job):
        yield "    sf.ops.Fock(1) | q[LIT_MODE]\n"
    yield "    apply_circuit(q)\n"
    yield _CLICKS + script_ending(subject)


def blackbird_text(subject: Program | Job) -> Iterator[str]:
    yield "name neumark\nversion 1.0\n\n"
    yield from comment_lines(subject, "#")
    if isinstance(subject, Job):
        yield f"Fock(1) | {subject.mode}\n"
    for name, parameters, modes in gates(subject.circuit):
        yield f"{name}({_decimals(parameters)}) | {list(modes)}\n"
    if isinstance(subject, Job):
        yield f"MeasureFock() | {list(range(subject.circuit.modes))}\n"


def xir_text(subject: Program | Job) -> Iterator[str]:
    yield from comment_lines(subject, "//")
    yield "gate Rgate(phi)[0];\ngate BSgate(theta, phi)[0, 1];\n"
    if isinstance(subject, Job):
        yield f"gate Fock(n)[0];\nout MeasureFock{list(range(subject.circuit.modes))};\n\nFock(1) | [{subject.mode}];"
    yield "\n"
    for name, parameters, modes in gates(subject.circuit):
        yield f"{name}({_decimals(parameters)}) | {list(modes)};\n"
    if isinstance(subject, Job):
        yield f"MeasureFock | {list(range(subject.circuit.modes))};\n"


def _decimals(values: tuple[float, ...]) -> str:
    """Exact, and without exponents."""
    return ", ".join(np.format_float_positional(value, trim="0") for value in values)


def import_strawberryfields() -> Any:
    """Strawberry Fields 0.23 is frozen, and needs two names that no longer exist. Lend them during the import."""
    # Emitted scripts carry a copy of this function, so it has its own imports.
    import importlib.util
    import pathlib
    import sys
    import types
    import warnings

    import scipy.integrate

    def resource_filename(package: str, name: str) -> str:
        spec = importlib.util.find_spec(package)
        return str(pathlib.Path(str(spec and spec.origin)).parent / name)

    stand_in = types.ModuleType("pkg_resources")
    vars(stand_in)["resource_filename"] = resource_filename
    loans = [(sys.modules, "pkg_resources", stand_in), (vars(scipy.integrate), "simps", scipy.integrate.simpson)]
    loans = [(owner, name, value) for owner, name, value in loans if name not in owner]
    for owner, name, value in loans:
        owner[name] = value
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return importlib.import_module("strawberryfields")
    finally:
        for owner, name, _ in loans:
            del owner[name]
