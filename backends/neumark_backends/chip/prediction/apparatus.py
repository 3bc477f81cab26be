"""What an experiment is made of: an apparatus that brings light to a row of ports, and a set-up that makes clicks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from neumark import Program
from neumark.errors import InputError
from neumark.for_backends import Mask, Option, Real, Remedy, check_limit, squared
from neumark_backends.progress import progress

# Below this, the probability of several clicks is what rounding leaves of a subtraction.
_ROUNDING = 1e-15
_NOISE_DRAWS, _BATCHES = 1000, 50
_MOST_NOISY_PHASES = 300_000


@dataclass(frozen=True)
class Setup:
    """The light source, the detectors and the noise of an experiment, for `simulate_experiment`.

    Each detector clicks, but cannot count photons. The defaults describe an ideal experiment.

    Attributes
    ----------
    efficiency : float or sequence of float, default 1.0
        The probability that a detector sees a photon that reaches it, which must be above 0. Give one value for all
        detectors, or one for each port, or one for each port that has a detector. For a learnt chip, include the loss
        of the best input and output port, which learning cannot see. Leave out differences between the detectors that
        the chip was learnt with, since its file has those already.
    dark_counts : float, default 0.0
        Each detector's probability of a dark click in one shot. This is its dark rate times the gate time.
    phase_noise : float, default 0.0
        The standard deviation of each heater's phase from shot to shot, in radians, up to π. Without a chip, it applies
        to the phases of the circuit.
    mean_photons : float or None, default None
        The mean photon number of a weak laser pulse, up to 100. With None, the source sends exactly one photon.

    Raises
    ------
    InputError
        If a value is out of its range.
    """

    efficiency: float | Sequence[float] = 1.0
    dark_counts: float = 0.0
    phase_noise: float = 0.0
    mean_photons: float | None = None

    def __post_init__(self) -> None:
        efficiencies = np.ravel(self.efficiency).tolist()
        object.__setattr__(self, "efficiency", efficiencies[0] if len(efficiencies) == 1 else tuple(efficiencies))
        for valid, name, rule in (
            (all(0 < value <= 1 for value in efficiencies), "efficiency", "must lie above 0 and at most at 1"),
            (0 <= self.dark_counts < 1, "dark_counts", "is a probability a shot, from 0 to below 1: rate × gate time"),
            (0 <= self.phase_noise <= np.pi, "phase_noise", "must lie between 0 and π radians"),
            (self.mean_photons is None or 0 < self.mean_photons <= 100, "mean_photons", "must lie above 0, up to 100"),
        ):
            if not valid:
                raise InputError(f"{Option(name)} {rule}")

    def efficiencies(self, watched: Mask) -> Real:
        """For each port, given which have a detector. The others get 0."""
        given, efficiencies = np.ravel(self.efficiency), np.zeros(len(watched))
        if len(given) not in (1, watched.sum(), len(watched)):
            detectors = "" if watched.all() else f", or for each of the {watched.sum()} detectors"
            raise InputError(
                f"{Option('efficiency')} has {len(given)} values; give one for all, or one for each of the "
                f"{len(watched)} ports{detectors}"
            )
        efficiencies[watched] = given[watched] if len(given) == len(watched) else given
        return efficiencies

    def dark_as_light(self, watched: Mask) -> Real:
        """For each port, the share of the light sent that would click as often as the dark counts do."""
        clicks_a_shot = self.efficiencies(watched) * (self.mean_photons or 1.0)
        return np.divide(self.dark_counts, clicks_a_shot, out=np.zeros(len(watched)), where=watched)

    def events(self, arriving: Real, watched: Mask | None = None) -> Real:
        """From a column a port, the probability that a photon arrives there, to the probabilities of events.

        The columns are: one click, at each port in turn; no click; several clicks. Only `watched` ports can click.
        """
        watched = np.ones(arriving.shape[1], dtype=bool) if watched is None else watched
        seen, dark = self.efficiencies(watched) * arriving, self.dark_counts * watched
        log_quiet = np.log1p(-dark)
        if self.mean_photons is None:
            missed = (1 - seen.sum(axis=1, keepdims=True)).clip(0)
            others_quiet = np.exp(log_quiet.sum() - log_quiet)
            single = (seen + dark * missed) * others_quiet
            none = missed * np.exp(log_quiet.sum())
        else:  # coherent light makes the detectors independent
            log_silent = log_quiet - self.mean_photons * seen
            none = np.exp(log_silent.sum(axis=1, keepdims=True))
            single = none * np.expm1(-log_silent)
        several = 1 - none - single.sum(axis=1, keepdims=True)
        return np.hstack([single, none, np.where(several > _ROUNDING, several, 0.0)])


class Apparatus(Protocol):
    """Powers are for one photon sent. They have a row a port, and a column for each ket of the program's states."""

    @property
    def outcomes(self) -> tuple[int | None, ...]:
        """The verdict of each port."""

    @property
    def transmissions(self) -> Real:
        """From the measurement to each port's detector, as the powers include it. It is 0 without a detector."""

    @property
    def expected_powers(self) -> Real:
        """The mean over all that is uncertain."""

    def possible_powers(self, draws: int) -> Real | None:
        """So many draws of what the true powers may be, the same at each call. None if nothing is uncertain."""

    @property
    def noisy_phases(self) -> int:
        """The number of phases that can vary from shot to shot."""

    def shaken_powers(self, errors: Real) -> Real:
        """The powers for each row of errors in those phases. Only their change from no errors is used."""


class Buildable(Apparatus, Protocol):
    def random_build(self, rng: np.random.Generator) -> list[Real]:
        """The powers of one build with random errors, without re-tuning and with it."""


@runtime_checkable
class BulkOptics(Protocol):
    """Hardware that needs no table of settings."""

    def apparatus(self, program: Program) -> Buildable: ...


class IdealCircuit:
    """Noise acts as if each beam splitter were an MZI with its two heaters, whose θ is twice the beam splitter's."""

    def __init__(self, program: Program) -> None:
        self.circuit, self.light = program.circuit, program.input_amplitudes
        self.outcomes = program.outcomes
        self.transmissions = np.ones(len(self.outcomes))
        self.expected_powers = squared(self.circuit.apply(self.light))
        self.noisy_phases = 2 * len(self.circuit)

    def possible_powers(self, draws: int) -> None:
        return None

    def shaken_powers(self, errors: Real) -> Real:
        circuit = self.circuit
        shaken = (
            replace(circuit, theta=circuit.theta + circuit.is_splitter * of_theta / 2, phi=circuit.phi + of_phi)
            for of_theta, of_phi in errors.reshape(len(errors), 2, len(circuit))
        )
        return np.array([squared(one.apply(self.light)) for one in shaken])


def with_phase_noise(apparatus: Apparatus, noise_rad: float) -> Iterator[Real]:
    """The powers for fixed draws of the noise, in opposite pairs at exactly their variance, so that no seed matters."""
    phases = apparatus.noisy_phases
    check_limit("the number of noisy phases", phases, _MOST_NOISY_PHASES, Remedy("leave out {}", Option("phase_noise")))
    half = np.random.default_rng(0).normal(size=(_NOISE_DRAWS // 2, phases))
    half *= noise_rad / np.sqrt((half**2).mean(axis=0))
    unshaken = apparatus.shaken_powers(np.zeros((1, phases)))
    background = apparatus.expected_powers - unshaken
    for errors in progress.each("phase noise: batch", np.array_split(np.vstack([half, -half]), _BATCHES)):
        yield from (apparatus.shaken_powers(errors) + background).clip(0)
