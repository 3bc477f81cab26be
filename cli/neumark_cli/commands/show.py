"""`neumark show` and `neumark draw`, which present a file as text and as a picture."""

from __future__ import annotations

from pathlib import Path

import click

import neumark
import neumark_backends as backends
from neumark.display import Rows, Words
from neumark_cli import options
from neumark_cli.commands.compile import program_in_words, program_summary
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_json, print_result, print_words

_KINDS = ("states", "program", "chip", "table", "sweeps", "plan", "readings", "counts", "bench", "optics")
# Enough for 16 states in a terminal, and for 128 in a file.
_MOST_POVM_ENTRIES, _MOST_POVM_ENTRIES_IN_JSON = 17 * 16**2, 129 * 128**2


@click.command()
@click.argument("file", type=options.FILE)
@click.option(
    "--as", "kind", type=click.Choice(_KINDS), help="Read the file as this kind. [default: tell from its contents]"
)
@options.states_in
@options.encoding
@options.as_json
def show(file: Path, kind: str | None, states_in: str | None, encoding: str | None, as_json: bool) -> None:
    """Show how Neumark reads one of your files.

    FILE is any file that another command reads, or - for standard input. For a file with columns, the output says what
    each column was taken for, and which lines were skipped. Use this on every new kind of file that you bring. For a
    program, it gives the POVM and the angles of the circuit.

    \b
    Example:
      neumark show examples/bb84.csv
    """
    from neumark_backends.show.file_kinds import kind_of

    kind = kind or (None if states_in else kind_of(file, encoding)) or "states"
    if kind == "program":
        _show_program(neumark.load_program(file), as_json)
    elif kind == "optics":
        _show_optics(backends.load_optics(file, encoding=encoding), as_json)
    else:
        from neumark_backends.show.describe import describe

        found = describe(file, kind, states_in, encoding)
        print_result(as_json, "description", {"kind": found.kind} | found.facts | found.tables, found.in_words())


@click.command()
@options.program
@options.chip
@options.table
@options.output(type=options.PICTURE, help="Write the picture to this SVG, PNG or PDF file.")
@options.as_json
def draw(program_path: Path, chip_path: Path | None, table_path: Path | None, output: Path, as_json: bool) -> None:
    """Draw a program's circuit, a chip, or a set-up of wave plates.

    PROGRAM is a file from `neumark compile`. With --chip, the picture shows the chip, coloured by the power in each
    heater. For prepared tables, it also shades the part of the chip that makes the state. In place of
    PROGRAM, a file from `neumark emit --to waveplates` gives the optical table from above.

    \b
    Example:
      neumark draw bb84.json -o bb84.svg
    """
    from neumark_backends.show.file_kinds import kind_of

    if table_path and not chip_path:
        raise click.UsageError("--table needs the --chip that it was made for")
    check_outputs([program_path, chip_path, table_path], (output, "picture"))
    if optics_path := next((path for path in (chip_path, program_path) if path and kind_of(path) == "optics"), None):
        picture = backends.draw_optics(backends.load_optics(optics_path))
    else:
        program = neumark.load_program(program_path)
        chip, table = options.load_chip_and_table(chip_path, table_path)
        picture = backends.draw_chip(program, chip, table) if chip else backends.draw_circuit(program)
    picture.save(output)
    print_result(as_json, "picture", {"output": output}, [], output)


def _show_program(program: neumark.Program, as_json: bool) -> None:
    from neumark_backends.show.circuit_view import CONVENTION, circuit_elements, circuit_rows

    entries = (len(program.labels) + 1) * program.ensemble.dimension**2
    if as_json:
        povm = program.measurement.povm if entries <= _MOST_POVM_ENTRIES_IN_JSON else None
        listings = {"povm": povm, "elements": circuit_elements(program.circuit)}
        print_json("description", {"kind": "program"} | program_summary(program) | listings)
    else:
        print_words(["Read as: program", *program_in_words(program), *_povm_in_words(program, entries)])
        print_words(["", *CONVENTION, circuit_rows(program.circuit)])


def _povm_in_words(program: neumark.Program, entries: int) -> Words:
    if entries > _MOST_POVM_ENTRIES:
        where = "--json" if entries <= _MOST_POVM_ENTRIES_IN_JSON else "`program.measurement.povm` in Python"
        yield from ("", f"The POVM has {entries:,} entries; {where} gives them.")
        return
    for verdict, matrix in zip([*program.labels, "inconclusive"], program.measurement.povm, strict=True):
        first, *others = matrix.astype(complex).tolist()  # a matrix has no header, so its first row stands there
        yield from ("", f"POVM element for {verdict}:", Rows(first, others))


def _show_optics(optics: backends.Optics, as_json: bool) -> None:
    from neumark_backends.show.optics_view import optics_in_words, optics_summary

    words = ["Read as: optics", *optics_in_words(optics)]
    print_result(as_json, "description", {"kind": "optics"} | optics_summary(optics), words)
