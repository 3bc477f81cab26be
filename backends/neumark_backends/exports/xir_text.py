"""The circuit in XIR."""

from collections.abc import Iterator

from neumark import Program
from neumark_backends.exports.header import comment_lines, decimals
from neumark_backends.strawberry.gates import gates


def xir_text(program: Program) -> Iterator[str]:
    yield from comment_lines(program, "//")
    yield "gate Rgate(phi)[0];\ngate BSgate(theta, phi)[0, 1];\n\n"
    for name, parameters, modes in gates(program.circuit):
        yield f"{name}({decimals(parameters)}) | {list(modes)};\n"
