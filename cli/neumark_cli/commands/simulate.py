"""`neumark simulate`, and the options that describe an experiment, which `check` and `report` take too."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import neumark
import neumark_backends as backends
from neumark.display import Rows, Words, probability
from neumark_backends.choices import BACKENDS
from neumark_cli import options
from neumark_cli.optics_options import optics_options
from neumark_cli.outputs import check_outputs, input_files
from neumark_cli.printing import print_result, verdict_rows

if TYPE_CHECKING:
    from neumark_backends.chip.prediction.simulation import Experiment

experiment_options = options.together(
    options.chip,
    options.table,
    optics_options,
    options.efficiency,
    click.option(
        "--dark-counts",
        default=0.0,
        help="Give each detector this probability of a dark click in one shot (the dark rate times the gate time).",
    ),
    click.option(
        "--phase-noise",
        default=0.0,
        help="Let each heater's phase vary from shot to shot with this standard deviation, in radians.",
    ),
    click.option(
        "--mean-photons",
        type=float,
        help="Send weak laser pulses with this mean photon number, in place of single photons.",
    ),
)


@click.command()
@options.program
@click.option(
    "--backend",
    type=click.Choice(BACKENDS),
    default="matrix",
    help="Choose the simulator. The backends fock and gaussian are those of Strawberry Fields, and run only the "
    "ideal circuit.",
)
@experiment_options
@click.option("--shots", type=options.Count(1), help="Also draw random counts, for this many shots of each state.")
@options.seed(default=None, help="Seed the random counts, to make them repeatable.")
@click.option(
    "--counts",
    type=options.OUTPUT,
    help="Write the counts from --shots to this CSV or .xlsx file, which `neumark check` reads.",
)
@options.plot("the probability of each verdict for each state")
@options.as_json
def simulate(backend: str, counts: Path | None, plot: Path | None, as_json: bool, **experiment: Any) -> None:
    """Predict the statistics, ideally or with a real lab's flaws.

    PROGRAM is a file from `neumark compile`. The result is the probability of each verdict (the measurement's answer)
    for each state that is sent. The options add a chip or wave plates, imperfect detectors, noise and finite shots.

    \b
    Example:
      neumark simulate bb84.json --efficiency 0.8 --dark-counts 1e-5 --shots 10000 --seed 1
    """
    check_outputs(input_files("counts", "plot"), (counts, "counts"), (plot, "picture"))
    if counts and experiment["shots"] is None:
        raise click.UsageError("--counts needs --shots")
    result = simulated(**experiment)
    program, labels = result.program, result.program.labels
    is_ideal = not (result.hardware or result.run or result.shots) and result.setup == backends.Setup()
    if backend != "matrix" and not is_ideal:
        raise click.UsageError(f"--backend {backend} runs the ideal program alone; leave it out for an experiment")
    probabilities = backends.simulate(program, backend) if is_ideal else result.probabilities
    if counts and result.counts is not None:
        from neumark_backends.lab.data.counts_file import save_counts

        save_counts(program, result.counts, counts, result.detectors)
    if plot:
        backends.draw_verdicts(program, probabilities).save(plot)
    document = {"backend": backend, "states": program.ensemble.labels, "verdicts": [*labels, "inconclusive"]}
    document |= {key: getattr(result, key) for key in ("outcomes", "events", "rates", "counts", "measured")}
    words = [verdict_rows(program.ensemble.labels, labels, probabilities), *([] if is_ideal else _events(result))]
    print_result(as_json, "simulation", document | {"probabilities": probabilities}, words, counts, plot)


def simulated(
    program_path: Path,
    chip_path: Path | None,
    table_path: Path | None,
    optics: backends.Optics | None,
    shots: int | None = None,
    seed: int | None = None,
    **detection: Any,
) -> Experiment:
    setup, program = backends.Setup(**detection), neumark.load_program(program_path)
    chip, table = options.load_chip_and_table(chip_path, table_path)
    return backends.simulate_experiment(program, optics or chip, table, setup, shots=shots, seed=seed)


def _events(result: Experiment) -> Words:
    columns: dict[str, Any] = {"event": result.rates, "probability": map(probability, result.rates.values())}
    if measured := result.measured:
        columns[f"in {result.shots} shots a state [95% interval]"] = measured.values()
    return "", Rows(list(columns), zip(*columns.values(), strict=True))
