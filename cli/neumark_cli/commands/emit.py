"""`neumark emit`."""

from pathlib import Path

import click

import neumark
import neumark_backends as backends
from neumark_backends.choices import TARGETS
from neumark_cli import options
from neumark_cli.printing import print_json, wrote


@click.command()
@options.program
@click.option("--to", type=click.Choice(TARGETS), required=True, help="The first and last give Python scripts.")
@click.option("-o", "--output", type=options.OUTPUT, required=True, help="The file to write.")
@options.as_json
def emit(program_path: Path, to: str, output: Path, as_json: bool) -> None:
    """Write a program for Strawberry Fields or Perceval.

    \b
    Example:
      neumark emit bb84.json --to strawberryfields -o bb84_sf.py
    """
    options.keep_inputs([program_path], output)
    backends.emit(neumark.load_program(program_path), to, output)
    if as_json:
        print_json("export", {"to": to, "output": output})
    else:
        wrote(output)
