"""A Python script that needs only Strawberry Fields, and prints the program's statistics."""

import inspect
from collections.abc import Iterator

from neumark import Program
from neumark_backends.exports.header import PYTHON_MAIN, comment_lines, decimals, python_constants
from neumark_backends.strawberry.gates import gates
from neumark_backends.strawberry.importing import import_strawberryfields

_SIMULATION = '''

program = sf.Program(MODES)
with program.context as q:
    apply_circuit(q)


def clicks(ket, mean_photons=0.1):
    """The share of a weak pulse that reaches each mode, which is also where a single photon would click."""
    run = sf.Program(MODES)
    with run.context as q:
        for mode, amplitude in zip(INPUTS, ket):
            sf.ops.Coherent(mean_photons**0.5 * abs(amplitude), cmath.phase(amplitude)) | q[mode]
        apply_circuit(q)
    state = sf.Engine("gaussian").run(run).state
    return [max(state.mean_photon(mode)[0], 0.0) / mean_photons for mode in range(MODES)]
'''


def strawberryfields_script(program: Program) -> Iterator[str]:
    yield from comment_lines(program, "#")
    yield "import cmath\nimport json\nfrom typing import Any\n\n"
    yield from python_constants(program)
    yield f"\n\n{inspect.getsource(import_strawberryfields)}\n\nsf = import_strawberryfields()\n\n\n"
    yield "def apply_circuit(q):\n"
    for name, parameters, modes in gates(program.circuit):
        yield f"    sf.ops.{name}({decimals(parameters)}) | ({', '.join(f'q[{mode}]' for mode in modes)})\n"
    yield _SIMULATION + PYTHON_MAIN
