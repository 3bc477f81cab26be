"""`neumark plan`."""

from pathlib import Path

import click

import neumark_backends as backends
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_json, wrote

_WORTH_SAVING_S = 300


@click.command()
@click.option(
    "--chip",
    "chip_path",
    type=options.FILE,
    required=True,
    help="Take the mesh and the heaters' limits from this design file, which need not be calibrated.",
)
@click.option(
    "--readings", type=options.Count(1), help="Plan this many readings in all. [default: ten for each heater]"
)
@click.option(
    "--inputs", type=options.PORTS, help="Light only these input ports, such as 0 or 0,2. One is enough. [default: all]"
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="Seed the random drives. Another seed gives new readings."
)
@click.option("-o", "--output", type=options.OUTPUT, required=True, help="Write the plan to this CSV file.")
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
    """List the readings to take, in order to learn an unknown chip.

    In each reading, one input port is lit and every heater gets a random drive (a current or a voltage) within its
    limits. Take the readings with `neumark measure`, and fit them with `neumark learn`.

    \b
    Example:
      neumark plan --chip design.json --inputs 0 -o plan.csv
    """
    from neumark_backends.lab.bench.measure import duration, lab_seconds
    from neumark_backends.lab.learning.plan import QUICK_SHARE

    check_outputs([chip_path], (output, "plan"))
    design = backends.load_chip(chip_path, encoding=encoding)
    count = backends.plan_readings(design, output, readings=readings, inputs=inputs, seed=seed)
    seconds, fewer = lab_seconds(design, count), round(QUICK_SHARE * count)
    if as_json:
        print_json("plan", {"readings": count, "output": output, "seconds": seconds})
        return
    click.echo(f"{count} readings for {len(design.heaters)} heaters. Take them with `neumark measure`.")
    click.echo(f"With a Qontrol source and 50 ms to settle, that takes about {duration(seconds)}.")
    if readings is None and seconds > _WORTH_SAVING_S:
        click.echo(f"`--readings {fewer}` takes {duration(lab_seconds(design, fewer))}, and often suffices.")
    wrote(output)
