"""The options that describe an experiment, which `simulate`, `check` and `report` share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import neumark
import neumark_backends as backends
from neumark_cli import options
from neumark_cli.optics_options import optics_options

if TYPE_CHECKING:
    from neumark_backends.chip.prediction.simulation import Experiment

efficiency_option = click.option(
    "--efficiency",
    type=options.NUMBERS,
    default="1",
    help="Give the detectors this efficiency, above 0 and up to 1: one value for all, or one for each port, such as "
    "0.6,0.7,0.9.",
)
experiment_options = options.together(
    options.chip,
    options.table,
    optics_options,
    efficiency_option,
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


def input_files(*outputs: str) -> list[Path]:
    """All that the running command was given, but for these parameters. A folder stands for its tables."""
    given = click.get_current_context().params
    paths = [value for name, value in given.items() if isinstance(value, Path) and name not in outputs]
    tables = [table for path in paths for names in ("state-*.json", "overlaps/*.json") for table in path.glob(names)]
    return sorted(path for path in paths + tables if path.is_file())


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
