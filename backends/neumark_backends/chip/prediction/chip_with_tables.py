"""A chip under its tables, as the apparatus of an experiment."""

from dataclasses import replace

import numpy as np

from neumark import Program
from neumark.errors import InputError, notify
from neumark.for_backends import Option, Real, Remedy
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.meshes import blank_chip
from neumark_backends.chip.prediction.apparatus import Setup
from neumark_backends.chip.table.prediction import Prediction, prediction, with_phase_errors
from neumark_backends.chip.table.runs import Run, Tables, in_order
from neumark_backends.chip.table.table import why_any_stale
from neumark_backends.chip.tuning.make_table import make_table

# A table's recorded probabilities are still those of this chip if they agree this well.
_SAME_PREDICTION = 1e-3
# Learning cannot see the loss that all ports share, which sets how bright the light is beside the dark counts. We take
# the user's estimate of it to have this standard deviation in its logarithm, about 2 dB.
_UNSEEN_LOSS = 0.45


class ChipWithTables:
    """A chip alone gets the table of `make_table`, and a table alone an ideal chip. Noise acts on each heater."""

    def __init__(self, program: Program, chip: Chip | None, tables: Tables | None, setup: Setup) -> None:
        tables = in_order(program, tables or make_table(program, chip))
        if chip is None and any(setting.drive is not None for setting in tables[0].settings):
            remedy = Remedy("give the chip that it was made for, with {}", Option("chip"))
            raise InputError("this table holds drive values", remedies=[remedy])
        chip = chip or blank_chip(len(tables[0].outcomes))
        run = Run.of(program, chip, tables)
        if reason := why_any_stale(tables, chip):
            notify(reason, remedies=["if the calibration has changed, make the table again"])
        if tables[0].predicted and not _agree(tables[0].predicted, prediction(program, run.outcomes, run.expected)):
            notify("the table's own prediction is not what it gives here; it was made for another program or chip file")

        self.run = replace(run, dark_counts=setup.dark_as_light(chip.watched))
        self.outcomes = run.outcomes
        self.transmissions = chip.watched * run.gains * 10 ** (-np.array(chip.output_loss_db or 0.0) / 10)
        self.expected_powers = self.run.expected
        self.noisy_phases = len(chip.heaters)

    def possible_powers(self, draws: int) -> Real | None:
        if not self.run.is_uncertain:
            return None
        deviation = _UNSEEN_LOSS if self.run.chip.learnt else 0.0
        brightness = np.random.default_rng(1).lognormal(0, deviation, (draws, 1, 1))
        return np.asarray(self.run.possible(draws) * brightness / brightness.mean())

    def shaken_powers(self, errors: Real) -> Real:
        return with_phase_errors(self.run.chip, self.run.phases, self.run.light, errors)


def _agree(recorded: Prediction, found: Prediction) -> bool:
    return (
        np.shape(recorded.probabilities) == np.shape(found.probabilities)
        and np.allclose(recorded.probabilities, found.probabilities, atol=_SAME_PREDICTION)
        and abs(recorded.deviation - found.deviation) < _SAME_PREDICTION
    )
