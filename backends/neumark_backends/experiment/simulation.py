"""Simulate an experiment: a program, perhaps on a chip, before real detectors."""

from dataclasses import dataclass

import numpy as np

from neumark import Program
from neumark.errors import InputError, notify
from neumark.for_backends import Complex, Index, Real, by_verdict, right_and_wrong, squared, verdict_columns
from neumark_backends.chip.chip import Chip
from neumark_backends.chip.meshes import blank_chip
from neumark_backends.experiment.detection import Setup
from neumark_backends.experiment.intervals import Rate, rate
from neumark_backends.tables.make_table import make_table
from neumark_backends.tables.staleness import why_stale
from neumark_backends.tables.table import Table, slot_phases

CONFIDENCE = 0.95
_NOISE_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Experiment:
    """`events` has a row a state, and the columns: one click at each port, no click (lost), several clicks.

    `probabilities` sums the single clicks by verdict, inconclusive last. `rates` weights right, wrong, inconclusive,
    lost and multiple by the priors. With shots, `counts` is like `events`, and `measured` has 95% intervals.
    """

    outcomes: tuple[int | None, ...]
    events: Real
    probabilities: Real
    rates: dict[str, float]
    counts: Index | None = None
    measured: dict[str, Rate] | None = None


def simulate_experiment(
    program: Program,
    chip: Chip | None = None,
    table: Table | None = None,
    setup: Setup | None = None,
    *,
    shots: int | None = None,
    seed: int | None = None,
) -> Experiment:
    """What the detectors give, in expectation and for `shots` of each state. A chip alone gets its default table."""
    if shots is not None and not 0 < shots < 2**53:
        raise InputError(f"--shots must be at least 1 and below 2^53, not {shots}")
    outcomes, events = _events(program, chip, table, setup or Setup())
    priors = program.ensemble.priors
    rates = {kind: float(priors @ values) for kind, values in kinds(program, outcomes, events).items()}
    counts = measured = None
    if shots is not None:
        counts = np.random.default_rng(seed).multinomial(shots, events / events.sum(axis=1, keepdims=True))
        found = kinds(program, outcomes, counts.astype(float))
        measured = {
            kind: rate(hits.astype(int), counts.sum(axis=1), priors, CONFIDENCE) for kind, hits in found.items()
        }
    return Experiment(outcomes, events, _verdicts(program, outcomes, events), rates, counts, measured)


def kinds(program: Program, outcomes: tuple[int | None, ...], events: Real) -> dict[str, Real]:
    """For each state, the events by kind. Verdicts that name no states are neither right nor wrong."""
    table = _verdicts(program, outcomes, events)
    answers = {"conclusive": table[:, :-1].sum(axis=1)}
    if program.names_states:
        answers = dict(zip(("right", "wrong"), right_and_wrong(table, program.right_verdicts), strict=True))
    return answers | {"inconclusive": table[:, -1], "lost": events[:, -2], "multiple": events[:, -1]}


def _verdicts(program: Program, outcomes: tuple[int | None, ...], events: Real) -> Real:
    return by_verdict(events[:, :-2], verdict_columns(outcomes, len(program.labels)), len(program.labels))


def _events(
    program: Program, chip: Chip | None, table: Table | None, setup: Setup
) -> tuple[tuple[int | None, ...], Real]:
    ensemble = program.ensemble
    weights = squared(ensemble.kets).sum(axis=1, keepdims=True)

    def detected(amplitudes: Complex) -> Real:  # a mixed state sends one of its kets in each shot
        return ensemble.by_state(weights * setup.events(squared(amplitudes.T) / weights))

    if chip is None and table is None and not setup.phase_noise:
        return program.outcomes, detected(program.circuit.apply(program.entering(ensemble.kets)))
    table = table or make_table(program, chip)
    if chip is None:
        if any(setting.drive is not None for setting in table.settings):
            raise InputError("this table holds drive values, so give the --chip that it was made for")
        chip = blank_chip(len(table.outcomes))
    light, phases = table.light(program, chip), slot_phases(table.settings, chip)
    if reason := why_stale(table.settings, chip, table):
        notify(f"{reason}; if the calibration has changed, make the table again")
    recorded, found = (
        table.predicted and table.predicted.probabilities,
        table.predict(program, chip, phases).probabilities,
    )
    if recorded and (np.shape(recorded) != np.shape(found) or not np.allclose(recorded, found, atol=1e-3)):
        notify("the table's own prediction is not what it gives here; it was made for another program or chip file")
    if not setup.phase_noise:
        return table.outcomes, detected(chip.optics.propagate(phases, light))
    # Fixed draws in opposite pairs, at exactly the right variance: the expectation does not depend on the seed.
    draws = np.random.default_rng(0).normal(size=(_NOISE_DRAWS // 2, len(chip.slots)))
    noise = np.zeros((len(draws), len(phases)))
    noise[:, chip.slots] = setup.phase_noise * draws / np.sqrt((draws**2).mean(axis=0))
    total = sum(detected(chip.optics.propagate(phases + sign * shift, light)) for shift in noise for sign in (1, -1))
    return table.outcomes, np.asarray(total) / _NOISE_DRAWS
