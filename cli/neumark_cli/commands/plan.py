"""`neumark plan`."""

from pathlib import Path

import click

import neumark_backends as backends
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_json, wrote


@click.command()
@click.option("--chip", "chip_path", type=options.FILE, required=True, help="The design: geometry, channels, limits.")
@click.option("--readings", type=options.Count(1), help="How many in all. [default: ten for each heater]")
@click.option("--inputs", type=options.PORTS, help="The ports that can be lit; one is enough. [default: all]")
@click.option("--seed", type=click.IntRange(0), default=0, help="Another seed gives other settings.")
@click.option("-o", "--output", type=options.OUTPUT, required=True, help="The CSV file to write.")
@options.encoding
@options.as_json
def plan(
    chip_path: Path,
    readings: int | None,
    inputs: list[int] | None,
    seed: int,
    output: Path,
    encoding: str | None,
    as_json: bool,
) -> None:
    """Write what to measure, to learn a chip.

    Each row lights one input and gives every heater a random drive within its limits.

    \b
    Example:
      neumark plan --chip design.json --inputs 0 -o plan.csv
    """
    check_outputs([chip_path], (output, "plan"))
    design = backends.load_chip(chip_path, encoding=encoding)
    count = backends.plan_readings(design, output, readings=readings, inputs=inputs, seed=seed)
    if as_json:
        print_json("plan", {"readings": count, "output": output})
        return
    click.echo(f"{count} readings for {len(design.heaters)} heaters. Take them with `neumark measure`.")
    wrote(output)
