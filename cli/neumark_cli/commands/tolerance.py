"""`neumark tolerance`."""

from contextlib import nullcontext
from pathlib import Path

import click

import neumark
import neumark_backends as backends
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import interval, print_json, print_rows, wrote


@click.command()
@options.program
@click.option(
    "--chip", "chip_path", type=options.FILE, help="The design to vary. [default: the smallest Clements mesh]"
)
@options.prepare
@click.option("--inputs", type=options.PORTS, metavar="PORT", help="The lit port, with --prepare.")
@click.option("--table", "folder", type=options.FOLDER, help="Prepared tables, whose experiment is made on each chip.")
@click.option("--chips", type=options.Count(1), default=100, help="How many chips to draw.")
@click.option("--coupler-spread", "coupler_rad", default=0.02, help="σ of the coupler errors, in radians.")
@click.option("--loss", "loss_db", default=0.2, help="The mean loss of an MZI, in dB.")
@click.option("--loss-spread", "loss_spread_db", default=0.05, help="σ of that loss, in dB.")
@click.option("--crosstalk", default=0.02, help="Between neighbours, as a share of a heater's own effect.")
@click.option("--offset-error", "offset_error_rad", default=0.0, help="Calibration: σ of a phase offset, in radians.")
@click.option("--efficiency-error", default=0.0, help="Calibration: relative σ of rad_per_mw.")
@click.option("--coupler-error", "coupler_error_rad", default=0.0, help="Calibration: σ of a measured coupler error.")
@click.option("--max-wrong", type=float, help="The most wrong verdicts to pass, as a share. [default: ideal + 0.001]")
@click.option("--min-success", default=0.0, help="The least success to pass, for each photon sent.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="The same seed gives the same numbers, however it runs."
)
@click.option("--jobs", type=click.IntRange(-1), help="Worker processes; -1 for one a core. [default: 1]")
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
@options.plot("the distributions")
@options.as_json
def tolerance(
    program_path: Path,
    chip_path: Path | None,
    prepare: bool,
    inputs: list[int] | None,
    folder: Path | None,
    chips: int,
    max_wrong: float | None,
    min_success: float,
    seed: int,
    jobs: int | None,
    dask: str | None,
    plot: Path | None,
    as_json: bool,
    **spreads: float,
) -> None:
    """Find the yield over many imperfect chips.

    It reports quantiles and the yield, with and without re-tuning.

    \b
    Example:
      neumark tolerance bb84.json --chips 20 --offset-error 0.002 --jobs 2
    """
    from neumark_backends.experiment.dask_cluster import on_dask
    from neumark_backends.experiment.tolerance import QUANTILES
    from neumark_backends.tables.runs import in_order

    if inputs and not prepare:
        raise click.UsageError("--inputs needs --prepare")
    check_outputs([program_path, chip_path], (plot, "picture"))
    program, design = neumark.load_program(program_path), backends.load_chip(chip_path) if chip_path else None
    if folder:
        prepare, inputs = True, list(in_order(program, backends.load_tables(folder))[0].inputs)
    with on_dask(dask) if dask else nullcontext():
        study = backends.study_tolerance(
            program,
            design,
            backends.Spreads(**spreads),
            chips=chips,
            seed=seed,
            jobs=jobs or (-1 if dask else None),
            max_wrong=max_wrong,
            min_success=min_success,
            prepare=prepare,
            port=options.one_port(inputs),
        )
    if plot:
        backends.draw_tolerance(study).save(plot)
    if as_json:
        print_json("tolerance", {"chips": chips, "seed": seed, "quantile_levels": QUANTILES} | vars(study))
        return
    click.echo(
        f"{chips} chips, with the 5%, 50% and 95% quantiles. A chip passes with at most {study.max_wrong:.4g} wrong."
    )
    rows = (
        [
            name,
            *(
                "  ".join(f"{q:{form}}" for q in group.quantiles[key])
                for key, form in (("wrong_share", ".1e"), ("success", ".4g"))
            ),
            interval(group.passed),
        ]
        for name, group in (("ideal phases", study.untuned), ("re-tuned", study.retuned))
    )
    print_rows(["", "share of wrong verdicts", "success", "yield [95% interval]"], rows)
    wrote(plot)
