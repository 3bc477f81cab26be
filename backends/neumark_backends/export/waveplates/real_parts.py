"""Real parts: their flaws, the light that they give at the detectors, and new angles for measured retardances."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from neumark import Program
from neumark.for_backends import Complex, Mask, Matrix, Real, by_verdict, nearest_isometry, squared, verdict_columns
from neumark_backends.export.waveplates.train import ANGLE, NEGLIGIBLE, PHASE, RETARDANCE, H, Mode, Train, displaced
from neumark_backends.progress import progress
from neumark_backends.records import Number, Record, Share, record

_DRAWS_OF_THE_MEAN, _BATCHES = 200, 20
# Where a beam should be dark for some of the kets, their light makes wrong verdicts. So its amplitude weighs more.
_DARK, _WEIGHT_OF_DARK = 1e-5, 5
# The cost of a change of 1 rad, as an amplitude. It picks the smallest of several changes that do equally well.
_RIDGE = 1e-2
_DECIMALS = 6


@record
class Errors(Record):
    """The flaws of real parts. `Optics.with_errors` explains them."""

    angle_deg: Annotated[Number, Field(ge=0, le=10, description="the angle error, a standard deviation")] = 0.0
    retardance_waves: Annotated[Number, Field(ge=0, le=0.03, description="the retardance error: λ/300 is 0.0033")] = 0.0
    extinction: Annotated[Number, Field(ge=0, le=0.5, description="the share that leaks: 1000:1 is 0.001")] = 0.0
    visibility: Annotated[Share, Field(description="of an interferometer: 99.8% is 0.998")] = 1.0


class RealOptics:
    """Any preparing elements and the measurement as one train, with a variant for each ket of the program's states.

    Errors of angle and retardance are fixed but unknown. The interferometers count as trimmed.
    """

    def __init__(self, program: Program, measuring: Train, preparations: list[Train], errors: Errors) -> None:
        self._program, self._preparations, self._errors = program, preparations, errors
        self._measuring = self._train = measuring.with_all_phases()
        self._entering, self._settings = program.ensemble.kets[:, :, None], self._train.settings[None]
        if preparations:
            self._train = Train.from_source(preparations[0].elements + self._measuring.elements, measuring.detectors)
            self._entering = np.linalg.norm(self._entering, axis=1, keepdims=True)
            self._settings = np.array([np.hstack([one.settings, self._measuring.settings]) for one in preparations])
        self._deviations = np.outer([errors.angle_deg, errors.retardance_waves, 0], self._train.is_plate)
        self._interferometers = [
            (stage + len(self._train.shifts) - len(measuring.shifts), self._train.paths.index(path))
            for stage, path in measuring.interferometers
        ]
        self.outcomes = tuple(detector.verdict for detector in measuring.detectors)
        self.transmissions = np.ones(len(self.outcomes))
        self.noisy_phases = len(self._interferometers)

    @cached_property
    def deviation(self) -> float:
        """The largest difference from the program's probabilities, before any errors."""
        count, powers = len(self._program.labels), self._coherent_powers(self._train.stages(self._settings))
        found = self._program.ensemble.by_state(by_verdict(powers.T, verdict_columns(self.outcomes, count), count))
        return float(np.abs(found - self._program.probabilities).max())

    @cached_property
    def expected_powers(self) -> Real:
        possible = self.possible_powers(_DRAWS_OF_THE_MEAN)
        return self._powers(self._settings) if possible is None else possible.mean(axis=0)

    def possible_powers(self, draws: int) -> Real | None:
        """The draws are opposite pairs, uncorrelated and of the exact variance, so that no seed moves their mean."""
        varies = self._deviations > 0
        if not varies.any():
            return None
        half = nearest_isometry(np.random.default_rng(0).normal(size=((draws + 1) // 2, varies.sum())))
        errors = np.zeros((2 * len(half), 1, *varies.shape))
        errors[:, 0, varies] = np.vstack([half, -half]) * self._deviations[varies] / np.sqrt((half**2).mean(axis=0))
        batches = progress.each("errors of the plates: batch", np.array_split(errors, _BATCHES))
        return np.vstack([self._powers(self._settings + batch) for batch in batches])[:draws]

    def shaken_powers(self, errors: Real) -> Real:
        stages = self._train.stages(np.broadcast_to(self._settings, (len(errors), *self._settings.shape)))
        for (stage, place), phases in zip(self._interferometers, errors.T, strict=True):
            stages[stage][:, :, place, :, H] *= np.exp(1j * phases)[:, None, None]
        return self._coherent_powers(stages)

    def random_build(self, rng: np.random.Generator) -> list[Real]:
        """The powers of one build: with the angles as they are, and with angles that allow for its retardances."""
        errors = rng.normal(0, self._deviations)
        refitted = self._settings.copy()
        if self._errors.retardance_waves:
            kets, first = self._program.ensemble.kets, len(self._train.elements) - len(self._measuring.elements)
            refitted[:, RETARDANCE] += errors[RETARDANCE]
            refitted[:, :, first:] = refit_measurement(self._measuring, refitted[0, :, first:], kets.T)
            for preparation, own, ket in zip(self._preparations, refitted[:, :, :first], kets, strict=False):
                own[:] = refit_preparation(preparation, own, self._measuring.inputs, ket)
        refitted[:, ANGLE] += errors[ANGLE]
        return [self._powers(self._settings + errors), self._powers(refitted)]

    def _powers(self, settings: Real) -> Real:
        return np.asarray((self._coherent_powers(self._train.stages(settings)) + self._incoherent_change).clip(0))

    def _coherent_powers(self, stages: list[Matrix]) -> Real:
        return self._train.powers(self._entering, stages)[..., 0].swapaxes(-1, -2)

    @cached_property
    def _incoherent_change(self) -> Real | float:
        """What extinction and visibility do to the powers, from the density matrix of each ket."""
        train, leak, visibility = self._train, self._errors.extinction, self._errors.visibility
        if (leak, visibility) == (0, 1):
            return 0.0
        stages, modes = train.stages(self._settings), 2 * len(train.paths)
        identity = np.eye(modes).reshape(-1, 2, modes)
        light = train.mask(train.inputs).reshape(modes, -1) @ self._entering
        densities = light @ light.conj().mT
        for stage, (shift, matrices) in enumerate(zip(train.shifts, stages, strict=True)):
            # Leaked light goes the way of the other polarisation, and interferes with nothing else.
            right = displaced(identity, shift).reshape(modes, modes)
            wrong = displaced(identity[:, ::-1], shift)[:, ::-1].reshape(modes, modes)
            densities = (1 - leak) * right @ densities @ right.T + leak * wrong @ densities @ wrong.T
            contrast = np.ones((len(train.paths), 2))
            contrast[[place for closes, place in self._interferometers if closes == stage], H] = visibility
            densities *= np.where(np.eye(modes), 1, np.outer(contrast, contrast))
            plates = (matrices @ identity).reshape(-1, modes, modes)
            densities = plates @ densities @ plates.conj().mT
        powers = np.einsum("kmm->mk", densities).real.reshape(len(train.paths), 2, -1)
        detected = np.tensordot(train.watched, (1 - leak) * powers + leak * powers[:, ::-1])
        return np.asarray(detected - self._coherent_powers(stages))


def refit_measurement(meant: Train, settings: Real, kets: Complex) -> Real:
    """New angles and phases for the true retardances in `settings`, which keep the kets' light as it is `meant`."""
    target = meant.follow(kets)[-1]
    is_dark = squared(target) < _DARK
    weights = np.where(is_dark & ~is_dark.all(axis=-1, keepdims=True), _WEIGHT_OF_DARK, 1)

    def residuals(trial: Real) -> Complex:
        return np.asarray(weights * _difference(meant.follow(kets, meant.stages(trial))[-1], target))

    # A plate that only exchanges H and V stays at 45°, where it makes no new interferometer.
    exchanges = np.array([element.kind == "half_wave" for element in meant.elements]) & (settings[ANGLE] == 45)
    return _fitted(meant, settings, residuals, meant.is_plate & ~exchanges)


def refit_preparation(train: Train, settings: Real, inputs: Sequence[Mode], ket: Complex) -> Real:
    target = ket / np.linalg.norm(ket)
    return _fitted(train, settings, lambda trial: _difference(train.delivered(inputs, trial), target), train.is_plate)


def _difference(light: Complex, target: Complex) -> Complex:
    """Without a phase that is common to the last axis, since no detector sees that."""
    overlaps = (light * target.conj()).sum(axis=-1, keepdims=True)
    return np.asarray(light * np.exp(-1j * np.angle(overlaps + NEGLIGIBLE)) - target)


def _fitted(train: Train, settings: Real, residuals: Callable[[Real], Complex], may_turn: Mask) -> Real:
    from scipy.optimize import least_squares

    is_free = np.zeros(settings.shape, dtype=bool)
    is_free[ANGLE], is_free[PHASE] = may_turn, [element.kind == "phase" for element in train.elements]
    if not is_free.any():
        return settings

    def changed(changes_rad: Real) -> Real:
        changes = np.zeros(settings.shape)
        changes[is_free] = changes_rad
        changes[ANGLE] = np.degrees(changes[ANGLE])
        return settings + changes

    def real_residuals(changes_rad: Real) -> Real:
        return np.append(residuals(changed(changes_rad)).ravel().view(float), _RIDGE * changes_rad)

    best = least_squares(real_residuals, np.zeros(is_free.sum()), method="lm", x_scale=1.0)
    return changed(best.x.round(_DECIMALS))
