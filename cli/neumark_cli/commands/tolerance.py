"""`neumark tolerance`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

import neumark
import neumark_backends as backends
from neumark.display import Rows, probability
from neumark.errors import notify
from neumark_cli import options
from neumark_cli.optics_options import optics_options
from neumark_cli.outputs import check_outputs, input_files
from neumark_cli.printing import print_result

_TYPICAL = {"angle_deg": 0.1, "retardance_waves": 0.0033, "extinction": 1e-4, "visibility": 0.999}


@click.command()
@options.program
@options.chip_file(required=False, help="Draw the chips around this design. [default: the smallest Clements mesh]")
@optics_options
@options.prepare
@options.inputs(metavar="PORT", help="With --prepare, light this input port.")
@click.option(
    "--table",
    "folder",
    type=options.FOLDER,
    help="Make the states on each chip, from the same lit port as the prepared tables in this folder.",
)
@click.option("--chips", type=options.Count(1), default=100, help="Draw this many chips.")
@click.option(
    "--coupler-spread",
    "coupler_rad",
    default=0.02,
    help="Set the standard deviation of the couplers' errors, in radians.",
)
@click.option("--loss", "loss_db", default=0.2, help="Set the mean loss of a Mach-Zehnder interferometer, in dB.")
@click.option("--loss-spread", "loss_spread_db", default=0.05, help="Set the standard deviation of that loss, in dB.")
@click.option(
    "--crosstalk", default=0.02, help="Let each heater shift its neighbours' phases by this share of its own."
)
@click.option(
    "--offset-error",
    "offset_error_rad",
    default=0.0,
    help="Let the calibration miss each phase offset with this standard deviation, in radians.",
)
@click.option(
    "--efficiency-error",
    default=0.0,
    help="Let the calibration miss each heater's phase per milliwatt with this relative standard deviation.",
)
@click.option(
    "--coupler-error",
    "coupler_error_rad",
    default=0.0,
    help="Let the calibration miss each coupler's error with this standard deviation, in radians.",
)
@click.option(
    "--max-wrong",
    type=float,
    help="Pass a chip only if at most this share of its verdicts is wrong. [default: the ideal share + 0.001]",
)
@click.option(
    "--min-success", default=0.0, help="Pass a chip only if its success, for each photon sent, is at least this."
)
@options.seed(help="Seed the random chips. The same seed gives the same numbers with any --jobs or --dask.")
@click.option(
    "--jobs", type=click.IntRange(-1), help="Use this many worker processes, or -1 for one on each core. [default: 1]"
)
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
@options.plot("how the success and the wrong verdicts vary over the chips")
@options.as_json
def tolerance(
    program_path: Path,
    chip_path: Path | None,
    optics: "backends.Optics | None",
    prepare: bool,
    inputs: list[int] | None,
    folder: Path | None,
    jobs: int | None,
    dask: str | None,
    plot: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Estimate what share of imperfect chips would work.

    PROGRAM is a file from `neumark compile`. The command draws chips with random fabrication and calibration errors,
    and simulates the program on each. It reports quantiles of the success and of the wrong verdicts, and the yield,
    which is the share of chips that pass. It does so both with the ideal phases and with phases that are re-tuned for
    each chip. With --optics it draws builds of a set-up of wave plates, and re-tunes for their measured retardances.

    \b
    Example:
      neumark tolerance bb84.json --chips 20 --offset-error 0.002 --jobs 2
    """
    from neumark_backends.chip.prediction.tolerance import QUANTILES, on_dask
    from neumark_backends.chip.table.runs import in_order

    if inputs and not prepare:
        raise click.UsageError("--inputs needs --prepare")
    check_outputs(input_files("plot"), (plot, "picture"))
    program = neumark.load_program(program_path)
    design = optics or (backends.load_chip(chip_path) if chip_path else None)
    if optics and optics.errors is None:
        typical = ", ".join(f"{name} {value:g}" for name, value in _TYPICAL.items())
        notify(f"no errors were given, so the study takes those of good parts: {typical}")
        design = optics.with_errors(**_TYPICAL)
    if folder:
        prepare, inputs = True, list(in_order(program, backends.load_tables(folder))[0].inputs)
    spreads = backends.Spreads(**{name: given.pop(name) for name in vars(backends.Spreads())})
    port, jobs = options.one_port(inputs), jobs or (-1 if dask else None)
    with on_dask(dask) if dask else nullcontext():
        study = backends.study_tolerance(program, design, spreads, jobs=jobs, prepare=prepare, port=port, **given)
    if plot:
        backends.draw_tolerance(study).save(plot)

    rows = []
    for name, group in study.populations.items():
        wrong = "  ".join(probability(share, ".1e") for share in group.quantiles["wrong_share"])
        success = "  ".join(probability(share, ".4g") for share in group.quantiles["success"])
        rows.append([name, wrong, success, group.passed])
    heading = f"{given['chips']} {study.noun}s, with the 5%, 50% and 95% quantiles."
    limit = f"A {study.noun} passes with at most {study.max_wrong:.4g} wrong."
    table = Rows(["", "share of wrong verdicts", "success", "yield [95% interval]"], rows)
    document = {"chips": given["chips"], "seed": given["seed"], "quantile_levels": QUANTILES} | vars(study)
    print_result(as_json, "tolerance", document, [f"{heading} {limit}", table], plot)
