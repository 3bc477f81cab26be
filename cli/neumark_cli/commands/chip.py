"""`neumark chip`."""

from pathlib import Path

import click

import neumark_backends as backends
from neumark_backends.choices import CELLS, MESHES, SCREENS
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_json, wrote


@click.command()
@click.option("--ports", type=int, required=True, help="The number of waveguides.")
@click.option("--mesh", type=click.Choice(MESHES), default="clements", help="How the MZIs are arranged.")
@click.option("--cell", type=click.Choice(CELLS), default="phi-first", help="Where each MZI has its two heaters.")
@click.option("--screens", type=click.Choice(SCREENS), default="none", help="Add a heater at each of these ports.")
@click.option("-o", "--output", type=options.OUTPUT, required=True, help="The JSON file to write.")
@options.as_json
def chip(ports: int, mesh: str, cell: str, screens: str, output: Path, as_json: bool) -> None:
    """Write a chip file to fill in.

    \b
    Example:
      neumark chip --ports 8 --mesh clements -o chip.json
    """
    from neumark_backends.chip.chip_file import chip_document

    check_outputs([], (output, "chip"))
    blank = backends.blank_chip(ports, mesh, cell=cell, screens=screens)
    backends.save_chip(blank, output)
    if as_json:
        print_json("chip", chip_document(blank))
        return
    click.echo(f"A {mesh} mesh: {ports} ports, {len(blank.interferometers)} MZIs, {len(blank.heaters)} heaters.")
    click.echo("Its values are placeholders. Set each heater's channel, drive and max_drive, remove those that your")
    click.echo("chip lacks, and let `neumark plan` and `neumark learn` fill in the rest.")
    wrote(output)
