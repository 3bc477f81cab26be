"""`neumark emit`."""

from pathlib import Path

import click

import neumark
import neumark_backends as backends
from neumark_backends.choices import TARGETS
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_result

# Smaller differences come from the rounding of the angles, and vary from computer to computer.
_ROUNDING = 1e-9


@click.command()
@options.program
@click.option(
    "--to",
    type=click.Choice(TARGETS),
    required=True,
    help="Choose the tool or language. With unitary, the output is the plain matrix, as a .npy or CSV file. With "
    "waveplates, it is a set-up for an optical table as JSON, or its parts list as CSV.",
)
@click.option(
    "--prepare",
    is_flag=True,
    help="Write a job for each state, which makes that state from one photon in one mode and then measures it. "
    "With waveplates, add the plates that make each state from H light.",
)
@click.option(
    "--plates",
    type=options.FILE,
    help="With waveplates, allow for the mounts' zeros and the plates' measured retardances in this table.",
)
@options.output(type=options.FILE, help="Write to this file, or write the jobs into this folder.")
@options.as_json
def emit(program_path: Path, to: str, prepare: bool, plates: Path | None, output: Path, as_json: bool) -> None:
    """Export to Perceval or another tool, or to wave plates on a table.

    PROGRAM is a file from `neumark compile`.

    \b
    Example:
      neumark emit bb84.json --to strawberryfields -o bb84_sf.py
      neumark emit trine.json --to waveplates --prepare -o optics.json
    """
    if to == "waveplates":
        _emit_optics(program_path, prepare, plates, output, as_json)
        return
    if plates:
        raise click.UsageError("--plates needs --to waveplates")
    (options.FOLDER if prepare else options.OUTPUT).convert(str(output), None, None)
    check_outputs([program_path], (output / "jobs.json", "jobs") if prepare else (output, "export"))
    backends.emit(neumark.load_program(program_path), to, output, prepare=prepare)
    print_result(as_json, "export", {"to": to, "output": output}, [], output)


def _emit_optics(program_path: Path, prepare: bool, plates: Path | None, output: Path, as_json: bool) -> None:
    from neumark_backends.show.optics_view import optics_in_words, optics_summary

    options.OUTPUT.convert(str(output), None, None)
    check_outputs([program_path, plates], (output, "optics"))
    program = neumark.load_program(program_path)
    optics = backends.compile_optics(program, prepare=prepare, plates=plates)
    difference = optics.apparatus(program).deviation
    backends.save_optics(optics, output)
    document = {"to": "waveplates", "output": output, "deviation": difference} | optics_summary(optics)
    agreement = f"Jones calculus gives the program's probabilities within {max(difference, _ROUNDING):.1g}."
    print_result(as_json, "export", document, [*optics_in_words(optics), "", agreement], output)
