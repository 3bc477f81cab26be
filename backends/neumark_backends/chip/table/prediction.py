"""From a chip's phases to the light that it is expected to give, and from that to the verdicts."""

from collections.abc import Sequence

import numpy as np

from neumark import Program
from neumark.for_backends import NO_LIGHT, Complex, Mask, Real, by_verdict, squared, verdict_columns
from neumark_backends.chip.model.chip import Chip
from neumark_backends.progress import progress
from neumark_backends.records import Number, Record, record

# A heater matters to a table if turning it by one radian moves this share of the light.
_MATTERS = 1e-4
_DRAWS_A_BATCH = 20  # which keeps the light at every site of a large chip within memory


@record
class Budget(Record):
    """The parts of a share of wrong verdicts, which add up to it.

    `settings` is what exact phases on an exact model would leave: errors that the strategy allows, or that the heaters
    cannot null. `dark_counts` is 0 unless they were measured or given, and any others count as `incoherent`.
    """

    settings: Number
    resolution: Number
    fit: Number
    incoherent: Number
    dark_counts: Number

    def rows(self) -> list[tuple[str, float, str]]:
        """Each cause in words, with its share and what lowers it."""
        return [
            ("the fit of the chip", self.fit, "more readings, in `learn` or `trim`"),
            ("incoherent light", self.incoherent, "only the set-up (a polariser, shielding, or narrower photons)"),
            ("the source's resolution (the DAC's steps)", self.resolution, "only the set-up (a finer source)"),
            ("dark counts", self.dark_counts, "only the set-up (more light, or shorter gates)"),
            ("the settings themselves", self.settings, "a stricter strategy, spare ports, or stronger heaters"),
        ]


@record
class Prediction(Record):
    """For one photon sent in: a row a state, a column a verdict, inconclusive last. What a row lacks of 1 is lost.

    `success` and `wrong_share`, the share of verdicts that are wrong, are None if the verdicts name no states.
    `deviation` is the largest difference from the program's own probabilities, among the photons that arrive.
    Where the light is uncertain, `wrong_share` has a 95% interval, and a `budget` of its causes.
    """

    probabilities: list[list[Number]]
    success: Number | None = None
    wrong_share: Number | None = None
    deviation: Number = 0.0
    wrong_share_interval: tuple[Number, Number] | None = None
    budget: Budget | None = None


def prediction(program: Program, outcomes: Sequence[int | None], powers: Real) -> Prediction:
    """`powers` has a row a port and a column a ket."""
    count = len(program.labels)
    probabilities = by_verdict(program.ensemble.by_state(powers.T), verdict_columns(outcomes, count), count)
    arrived = probabilities / probabilities.sum(axis=1, keepdims=True).clip(NO_LIGHT)
    deviation = float(np.abs(arrived - program.measurement.probabilities).max())
    if not program.names_states:
        return Prediction(probabilities.tolist(), None, None, deviation)
    of_wrong, of_conclusive = verdict_weights(program, outcomes)
    right, wrong = ((of_conclusive - of_wrong) * powers).sum(), (of_wrong * powers).sum()
    return Prediction(probabilities.tolist(), float(right), float(wrong / max(right + wrong, NO_LIGHT)), deviation)


def verdict_weights(program: Program, outcomes: Sequence[int | None]) -> tuple[Real, Real]:
    """What the power at each port (a row) for each ket adds to the chance of a wrong verdict, and of any verdict."""
    count, owners = len(program.labels), program.ensemble.owners
    columns = verdict_columns(outcomes, count)
    is_wrong = np.pad(~program.right_verdicts, ((0, 0), (0, 1)))[owners][:, columns].T
    conclusive = np.outer(columns < count, program.ensemble.priors[owners])
    return conclusive * is_wrong, conclusive


def expected_powers(chip: Chip, phases: Real, light: Complex) -> Real:
    """With the background and a learnt chip's uncertainty: a row a port, a column a ket, as `phases` may have too."""
    return chip.detected(mean_coherent_powers(chip, phases, light), squared(light))


def mean_coherent_powers(chip: Chip, phases: Real, light: Complex) -> Real:
    """The same without the background.

    An error δ in a heater's phase turns the part b of an amplitude A that passed it. On average, that adds
    δ² · (|b|² − Re A*·b) to the power, so a dark port is never quite dark.
    """
    if not chip.phase_errors.any():
        return squared(chip.optics.propagate(phases, light))
    amplitudes, parts = through_each_heater(chip, phases, light)
    changes = squared(parts) - (amplitudes.conj() * parts).real
    return np.asarray((squared(amplitudes) + np.tensordot(chip.phase_errors**2, changes, axes=1)).clip(0))


def with_phase_errors(chip: Chip, phases: Real, light: Complex, errors: Real) -> Real:
    """The coherent powers for each row of errors in the heaters' phases, along a first axis."""
    powers = np.empty((len(errors), *light.shape))
    for start in progress.each("phase errors: batch", range(0, len(errors), _DRAWS_A_BATCH)):
        batch = slice(start, start + _DRAWS_A_BATCH)
        moved = np.repeat(phases[:, None], len(errors[batch]), axis=1)
        moved[chip.heater_shifters] += errors[batch].T[:, :, None]
        powers[batch] = squared(chip.optics.propagate(moved, light[:, None])).swapaxes(0, 1)
    return powers


def heaters_that_matter(chip: Chip, phases: Real, light: Complex) -> Mask:
    """Those whose phase changes the powers at the detectors."""
    amplitudes, parts = through_each_heater(chip, phases, light)
    changes = np.abs(squared(amplitudes + (np.exp(1j) - 1) * parts) - squared(amplitudes))
    return np.asarray(changes[:, chip.watched].sum(axis=(1, 2)) > _MATTERS * squared(amplitudes).sum())


def through_each_heater(chip: Chip, phases: Real, light: Complex) -> tuple[Complex, Complex]:
    """The output amplitudes, and for each heater the part of them that passed it."""
    optics = chip.optics
    trace = optics.trace(optics.site_phases(phases.reshape(len(phases), 1, -1)), light[:, None, :])
    derivatives = trace.adjoint(np.eye(chip.ports, dtype=complex)[:, :, None])
    sites = optics.shifter_sites[chip.heater_shifters]
    return trace.output[:, 0], derivatives.after[sites] * derivatives.before[sites]
