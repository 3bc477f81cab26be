"""The circuit in Blackbird, which cannot hold the states."""

from collections.abc import Iterator

from neumark import Program
from neumark_backends.exports.header import comment_lines, decimals
from neumark_backends.strawberry.gates import gates


def blackbird_text(program: Program) -> Iterator[str]:
    yield "name neumark\nversion 1.0\n\n"
    yield from comment_lines(program, "#")
    for name, parameters, modes in gates(program.circuit):
        yield f"{name}({decimals(parameters)}) | {list(modes)}\n"
