"""`neumark draw`."""

from pathlib import Path

import click

import neumark
import neumark_backends as backends
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_result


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
