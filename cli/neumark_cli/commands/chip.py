"""`neumark chip`."""

from pathlib import Path

import click

import neumark_backends as backends
from neumark_backends.choices import CELLS, MESHES, SCREENS
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_json, wrote


@click.command()
@click.option("--ports", type=int, required=True, help="Give the chip this many waveguides.")
@click.option(
    "--mesh",
    type=click.Choice(MESHES),
    default="clements",
    help="Choose how the MZIs are arranged: clements is a rectangle, reck is a triangle, and compact is the part of "
    "that triangle which states on the first half of the ports need.",
)
@click.option(
    "--cell",
    type=click.Choice(CELLS),
    default="phi-first",
    help="Choose where each MZI has its two heaters. One is inside it, and the other before it (phi-first) or after "
    "it (phi-last), on the upper arm or the lower. A symmetric cell has one in each arm.",
)
@click.option(
    "--screens",
    type=click.Choice(SCREENS),
    default="none",
    help="Add a heater at every input port, at every output port, or at both.",
)
@click.option(
    "--detectors",
    type=options.PORTS,
    help="Name the output ports that have a detector, such as 0,1,2,3, if not all do.",
)
@options.output(help="Write the chip to this JSON file.")
@options.as_json
def chip(
    ports: int, mesh: str, cell: str, screens: str, detectors: list[int] | None, output: Path, as_json: bool
) -> None:
    """Write a design file for a standard mesh, for you to fill in.

    The file describes a mesh of Mach-Zehnder interferometers (MZIs) and the heaters that set their phases. Its values
    are placeholders. Set each heater's channel, drive and max_drive yourself, because a wrong max_drive can burn the
    chip. `neumark learn` later turns the design file into a chip file with measured values.

    \b
    Example:
      neumark chip --ports 8 --mesh clements -o design.json
    """
    from neumark_backends.chip.model.chip_file import chip_document

    check_outputs([], (output, "chip"))
    blank = backends.blank_chip(ports, mesh, cell=cell, screens=screens, detectors=detectors)
    backends.save_chip(blank, output)
    if as_json:
        print_json("chip", chip_document(blank))
        return
    click.echo(f"A {mesh} mesh: {ports} ports, {len(blank.interferometers)} MZIs, {len(blank.heaters)} heaters.")
    click.echo("Its values are placeholders. Set each heater's channel, drive and max_drive, remove those that your")
    click.echo("chip lacks, and let `neumark plan` and `neumark learn` fill in the rest.")
    wrote(output)
