"""Simulate an experiment: a program, on some apparatus, before real detectors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from neumark import Program
from neumark.errors import InputError, notify
from neumark.for_backends import Index, Mask, Option, Real, Remedy, by_verdict, probability, squared, verdict_columns
from neumark_backends.chip.prediction.apparatus import Apparatus, BulkOptics, IdealCircuit, Setup, with_phase_noise
from neumark_backends.chip.prediction.intervals import Rate, rate

if TYPE_CHECKING:  # the chip's modules take long to load, and an ideal circuit needs none
    from neumark_backends.chip.model.chip import Chip
    from neumark_backends.chip.table.runs import Run, Tables

_UNCERTAINTY_DRAWS = 500


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """What `simulate_experiment` gives."""

    program: Program
    hardware: Chip | BulkOptics | None
    apparatus: Apparatus
    setup: Setup
    shots: int | None
    seed: int | None

    @property
    def run(self) -> Run | None:
        """If the apparatus is a chip."""
        return getattr(self.apparatus, "run", None)

    @property
    def outcomes(self) -> tuple[int | None, ...]:
        return self.apparatus.outcomes

    @property
    def watched(self) -> Mask:
        """Which ports have a detector."""
        return self.apparatus.transmissions > 0

    @property
    def detectors(self) -> list[int]:
        return np.flatnonzero(self.watched).tolist()

    @property
    def efficiencies(self) -> Real:
        return self.setup.efficiencies(self.watched)

    @cached_property
    def events(self) -> Real:
        """A row a state, and the columns: one click at each port, no click (lost), several clicks."""
        noise = self.setup.phase_noise
        each_shot = with_phase_noise(self.apparatus, noise) if noise else [self.apparatus.expected_powers]
        return np.asarray(np.mean([self._events_of(powers) for powers in each_shot], axis=0))

    @property
    def may_count_detectors_twice(self) -> bool:
        """Whether unequal efficiencies are given, although the light was measured with photon counters."""
        run = self.run
        is_counted = run and (run.is_counted or (run.chip.learnt and run.chip.learnt.counts))
        return bool(is_counted and np.ptp(self.efficiencies[self.watched]))

    @property
    def probabilities(self) -> Real:
        """The single clicks by verdict, inconclusive last."""
        return verdict_table(self.program, self.outcomes, self.events[:, :-2])

    @property
    def rates(self) -> dict[str, float]:
        """Each kind of event, weighted by the priors."""
        priors = self.program.ensemble.priors
        return {kind: float(priors @ values) for kind, values in self._by_kind(self.events).items()}

    @cached_property
    def counts(self) -> Index | None:
        """Drawn at random, in the shape of the `events`."""
        chances = self.events / self.events.sum(axis=1, keepdims=True)
        return None if self.shots is None else np.random.default_rng(self.seed).multinomial(self.shots, chances)

    @property
    def measured(self) -> dict[str, Rate] | None:
        """The `rates` in those counts."""
        if self.counts is None:
            return None
        shots, priors = self.counts.sum(axis=1), self.program.ensemble.priors
        return {kind: rate(hits, shots, priors) for kind, hits in self._by_kind(self.counts).items()}

    @cached_property
    def possible_events(self) -> Real | None:
        """The `events` for many draws of what is uncertain about the apparatus, if anything is."""
        possible = self.apparatus.possible_powers(_UNCERTAINTY_DRAWS)
        if possible is None:
            return None
        each = np.array([self._events_of(powers) for powers in possible])
        return np.asarray((self.events + each - each.mean(axis=0)).clip(0))

    def __repr__(self) -> str:
        return f"<Experiment: {', '.join(f'{kind} {probability(value)}' for kind, value in self.rates.items())}>"

    def _events_of(self, powers: Real) -> Real:
        """A mixed state sends one of its kets in each shot."""
        weights = squared(self.program.ensemble.kets).sum(axis=1, keepdims=True)
        return self.program.ensemble.by_state(weights * self.setup.events(powers.T / weights, self.watched))

    def _by_kind(self, events: Real | Index) -> dict[str, Real | Index]:
        kinds = kinds_of_click(self.program, self.outcomes)
        clicks = {kind: (events[:, :-2] * chosen).sum(axis=1) for kind, chosen in kinds.items()}
        return clicks | {"lost": events[:, -2], "multiple": events[:, -1]}


def simulate_experiment(
    program: Program,
    chip: Chip | BulkOptics | None = None,
    table: Tables | None = None,
    setup: Setup | None = None,
    *,
    shots: int | None = None,
    seed: int | None = None,
) -> Experiment:
    """Predict what the detectors of a real experiment give, and draw simulated counts if you wish.

    Parameters
    ----------
    program : Program
        The states and their measurement.
    chip : Chip or Optics, optional
        The chip, with its couplers, losses, crosstalk and detectors, or else a set-up of wave plates. By default the
        light passes through the ideal circuit.
    table : Table or sequence of Table, optional
        The settings of the heaters. The tables from `prepare_tables` count together as one experiment. A chip without a
        table gets that of `make_table`. A table with drives needs its chip.
    setup : Setup, optional
        The light source, the detectors and the phase noise. By default they are ideal.
    shots : int, optional
        The number of times that each state is sent. Without it, no counts are drawn.
    seed : int, optional
        The same seed gives the same counts. By default they differ from call to call.

    Returns
    -------
    Experiment
        The prediction, which `check_counts` takes. It has these attributes.

        - `probabilities` has a row for each state and a column for each verdict, with the inconclusive result last. It
          covers the shots in which exactly one detector clicks.
        - `rates` is a dictionary with the probabilities of "right", "wrong", "inconclusive", "lost" (no click) and
          "multiple" (several clicks), weighted by the priors. If the verdicts name no states, "conclusive" replaces
          the first two.
        - With `shots`, `counts` has a row for each state, and a column for a single click at each port, then one for no
          click, and one for several clicks. Light at a port without a detector is lost. `measured` has the `rates` in
          them, each with its `value` and the ends `low` and `high` of its 95% interval. Otherwise both are None.

    Raises
    ------
    InputError
        If the table does not suit the program or the chip, or `shots` is below 1.

    Examples
    --------
    Detectors that see 60% of the photons lower the success from 0.4 to 0.24.

    >>> import neumark
    >>> import neumark_backends as backends
    >>> program = neumark.compile([[1, 0], [0.6, 0.8]])
    >>> setup = backends.Setup(efficiency=0.6)
    >>> experiment = backends.simulate_experiment(program, setup=setup, shots=1000, seed=1)
    >>> {kind: round(rate, 6) for kind, rate in experiment.rates.items()}
    {'right': 0.24, 'wrong': 0.0, 'inconclusive': 0.36, 'lost': 0.4, 'multiple': 0.0}
    >>> experiment.counts.sum(axis=1).tolist()
    [1000, 1000]
    """
    if shots is not None and not 0 < shots < 2**53:
        raise InputError(f"{Option('shots')} must be at least 1 and below 2^53, not {shots}")
    setup = setup or Setup()
    experiment = Experiment(program, chip, _apparatus(program, chip, table, setup), setup, shots, seed)
    _ = experiment.counts  # does the work, so that bad input is refused here
    if experiment.may_count_detectors_twice:
        cause = "the chip's light was measured with photon counters, so it includes their differences already"
        notify(cause, remedies=[Remedy("if these are the same counters, give just one {}", Option("efficiency"))])
    return experiment


def _apparatus(program: Program, hardware: Chip | BulkOptics | None, tables: Tables | None, setup: Setup) -> Apparatus:
    if isinstance(hardware, BulkOptics):
        if tables is not None:
            raise InputError("wave plates have no heaters", remedies=[Remedy("leave out {}", Option("table"))])
        return hardware.apparatus(program)
    if hardware is None and tables is None:
        return IdealCircuit(program)
    from neumark_backends.chip.prediction.chip_with_tables import ChipWithTables

    return ChipWithTables(program, hardware, tables, setup)


def verdict_table(program: Program, outcomes: tuple[int | None, ...], clicks: Real) -> Real:
    """From a column for each of the `outcomes` to a column a verdict, inconclusive last."""
    return by_verdict(clicks, verdict_columns(outcomes, len(program.labels)), len(program.labels))


def kinds_of_click(program: Program, outcomes: tuple[int | None, ...]) -> dict[str, Mask]:
    """For each kind, which of the `outcomes` (columns) are of that kind for each state (rows).

    Verdicts that name no states are neither right nor wrong.
    """
    conclusive = np.tile([outcome is not None for outcome in outcomes], (len(program.ensemble), 1))
    if not program.names_states:
        return {"conclusive": conclusive, "inconclusive": ~conclusive}
    right = conclusive & program.right_verdicts[:, [outcome or 0 for outcome in outcomes]]
    return {"right": right, "wrong": conclusive & ~right, "inconclusive": ~conclusive}
