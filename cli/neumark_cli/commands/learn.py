"""`neumark learn`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import neumark_backends as backends
from neumark.display import probability, spans
from neumark.errors import CheckError, printable, quoted
from neumark_backends.choices import LIGHT_UNITS
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_json, wrote

if TYPE_CHECKING:
    from neumark_backends.lab.learning.result import Learning

_REPORTED = (
    *("problem", "held_back", "noise", "infidelity", "more_readings", "outliers"),
    *("dead_heaters", "dead_detectors", "saturated_detectors", "findings"),
)


@click.command()
@click.argument("readings", type=options.FILE, nargs=-1, required=True)
@click.option(
    "--chip",
    "chip_path",
    type=options.FILE,
    required=True,
    help="Start from this chip file, which is the design or an earlier fit.",
)
@click.option("-o", "--output", type=options.OUTPUT, required=True, help="Write the learnt chip to this file.")
@click.option("--sweeps", type=options.FILE, help="Also start from these sweeps of single heaters.")
@click.option(
    "--unit",
    type=click.Choice(LIGHT_UNITS, case_sensitive=False),
    help="Say whether the light is in a linear unit or in dBm, if the header does not.",
)
@click.option(
    "--inputs",
    type=options.PORTS,
    help="Name the lit port of files that have no input column: one for all files, or one for each, such as 0,3.",
)
@options.columns
@options.encoding
@options.plot("the quality of the fit and the chip's flaws")
@options.as_json
def learn(
    readings: tuple[Path, ...],
    chip_path: Path,
    output: Path,
    sweeps: Path | None,
    unit: str | None,
    inputs: list[int] | None,
    columns: dict[str, str],
    encoding: str | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Fit a model of the whole chip to the readings.

    The model has each heater's phase offset and phase per milliwatt, the thermal crosstalk, the couplers and the
    losses. Where the readings show them, it also has a shared ground, a tilt from the total heat, background light and
    drift.

    READINGS are files from `neumark measure`, or plans to which you have added the columns out0, out1, … with the
    light at each output port. They hold optical powers, or photon counts. If the model misses the readings
    by an infidelity of 0.02 or more, or the design is wrong, no chip file is written, and the exit status is 1.

    \b
    Example:
      neumark learn readings.csv --chip design.json -o chip.json --plot fit.png
    """
    from neumark_backends.chip.model.chip_file import check_chip_path
    from neumark_backends.lab.data.readings_file import read_readings
    from neumark_backends.lab.learning.learn import try_to_learn
    from neumark_backends.lab.sweeps.update_chip import started_from_sweeps

    check_outputs([*readings, sweeps], (output, "chip"), (plot, "picture"))
    check_chip_path(output)
    design = backends.load_chip(chip_path, encoding=encoding)
    if sweeps:
        design = started_from_sweeps(design, sweeps, encoding)
    learning = try_to_learn(read_readings(readings, design, unit, encoding, inputs=inputs, columns=columns), design)
    if not learning.problem:
        backends.save_chip(learning.chip, output)
    if plot:
        backends.draw_learning(learning).save(plot)
    if as_json:
        report: dict[str, Any] = {key: getattr(learning, key) for key in _REPORTED}
        print_json("learning", report | {"learnt": None if learning.problem else learning.chip.learnt})
    else:
        _print_summary(learning)
        wrote(None if learning.problem else output, plot)
    if learning.problem:
        raise CheckError(learning.problem)


def _print_summary(learning: Learning) -> None:
    chip, learnt = learning.chip, learning.chip.learnt
    if learning.problem or learnt is None:
        return
    ratios = [100 * part.ratio for part in chip.parts if part.kind == "coupler"]
    click.echo(
        f"Learnt {len(chip.heaters)} heaters from {learnt.readings} readings, lit at input {spans(learnt.inputs)}"
    )
    click.echo(
        f"Infidelity on {learning.is_held_back.sum()} readings held back: {probability(learning.held_back, '.1e')}, "
        f"of which noise explains {probability(min(learning.noise or 0, learning.held_back), '.1e')}"
    )
    click.echo(f"Expected infidelity at a new setting: {probability(learnt.infidelity, '.1e')}")
    in_waveguides = chip.optics.site_loss_db[1:-1].mean(axis=1).sum()
    in_couplers = chip.optics.coupler_loss_db.mean() * (chip.optics.layers - 1)
    click.echo(
        f"Couplers send {min(ratios):.1f}% to {max(ratios):.1f}% across. A path through every column loses "
        f"{in_couplers + in_waveguides:z.1f} dB, apart from the ports."
    )
    for finding in learning.findings:
        click.echo(printable(f"Found {finding}."))
    if learnt.unseen_heaters:
        click.echo(printable(f"Not seen from these inputs: heater {quoted(learnt.unseen_heaters)}"))
