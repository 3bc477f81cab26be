"""How far readings scatter about a model, and the weights that follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from neumark.for_backends import Mask, Real
from neumark_backends.lab.data.readings import infidelity
from neumark_backends.lab.learning.evaluation import Evaluation, Weights
from neumark_backends.lab.learning.series import Series

# Beyond this many standard deviations a value loses weight, and beyond this many it is an outlier.
SUSPECT, OUTLIER = 3.0, 6.0
_NOTABLE = 0.05  # of its output's usual light. Speckle has long tails, so less than that is no outlier.
# No meter is trusted beyond these: a share of its reading, and of the total light. Single precision needs that too.
_LEAST_RELATIVE, _LEAST_FLOOR = 3e-5, 1e-7
# Nor is a laser taken for steadier than this, unless there is only one detector, which cannot tell.
_LEAST_FLICKER, _STEADY = 1e-3, 1e-6
# A fit would pass exactly through the values far below their output's usual light, and so hide its own small errors.
# So those count as at least this share of the meters' relative variance.
_LEAST_MISFIT = 0.05
_MEDIAN_OF_SQUARED_NORMAL = 0.455
# A fit to few readings can leave almost nothing over. So we assume a usual meter and a usual error of the model,
# until this many values say otherwise.
_USUAL_RELATIVE, _USUAL_SHOT, _CONVINCING_VALUES, _LEAST_FREE_SHARE = 0.005, 4e-6, 60, 0.05
_ROUNDS = 6
_TYPICAL_LIGHT = np.array(0.1)


@dataclass(frozen=True)
class Noise:
    """The variance of a value y is relative · y² + shot · (y + dark) + floor + speckle · u² + misfit · u · y.

    u is the usual light of its output. The first three are the meter's. Speckle is light that interferes in a way of
    its own, such as the other polarisation. The misfit is an error in the model's amplitudes. As it shrinks, dim values
    count more and more. `flicker` is the laser's relative standard deviation. The defaults suit a rough fit.
    """

    relative: float = 0.0
    shot: float = 1e-2
    floor: float = 1e-5
    speckle: float = 0.0
    misfit: float = 0.0
    flicker: float = 0.1

    @property
    def typical(self) -> float:
        return float(self.variance(_TYPICAL_LIGHT, usual=_TYPICAL_LIGHT))

    def variance(self, light: Real, dark: Real | float = 0.0, usual: Real | float = 0.0) -> Real:
        of_meter = (self.relative + _LEAST_RELATIVE**2) * light**2 + self.floor + _LEAST_FLOOR**2
        return np.asarray(
            of_meter + self.shot * (light + np.maximum(dark, 0)) + usual * (self.speckle * usual + self.misfit * light)
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """A model beside its readings: a row an output, a column a reading."""

    series: Series
    measured: Real  # as by ideal detectors
    predicted: Real
    brightness: Real
    deviations: Real  # the residuals in standard deviations
    weights: Weights

    @classmethod
    def of(cls, evaluation: Evaluation, noise: Noise) -> Comparison:
        """Huber-like weights and the laser's brightness, each improved by the other in turn."""
        series, measured, powers = evaluation.series, evaluation.corrected, evaluation.powers
        flicker = noise.flicker if evaluation.model.watched.sum() > 1 else _STEADY
        variance = noise.variance(np.maximum(powers, measured).clip(0), series.dark, series.usual)
        weights = Weights(series.trusted / variance, np.full(len(series), flicker**-2))
        for _ in range(_ROUNDS):
            brightness = evaluation.brightness(weights)
            predicted = brightness * powers
            # At a dark output, the fit's own error may add light, and is no outlier.
            levels = np.array([_level(predicted, measured), (predicted.clip(0) + measured.clip(0)) / 2])
            variance, of_residual = noise.variance(levels, series.dark, series.usual)
            deviations = (predicted - measured) / np.sqrt(of_residual)
            laser = _weakened((brightness - 1) / flicker) / flicker**2
            weights = Weights(series.trusted * _weakened(deviations) / variance, laser)
        return cls(series, measured, predicted, brightness, deviations, weights)

    @property
    def outliers(self) -> Mask:
        is_notable = np.abs(self.predicted - self.measured) > _NOTABLE * self.series.usual
        return np.asarray(self.series.trusted & is_notable & (np.abs(self.deviations) > OUTLIER))

    @property
    def redundancy(self) -> float:
        """How many successive readings count as one, since their residuals are alike, as along a sweep."""
        deviations = self.deviations.clip(-SUSPECT, SUSPECT) * self.series.trusted
        correlation = np.sum(deviations[:, 1:] * deviations[:, :-1]) / (np.sum(deviations**2) + 1)
        return float(max((1 + correlation) / (1 - correlation), 1))

    def infidelities(self, light: Real) -> Real:
        """For each reading, between the prediction and this light."""
        return watched_infidelity(self.predicted, light, self.series.trusted)

    def noise(self, fitted: float) -> Noise:
        """The likeliest noise, apart from outliers, if that many parameters have taken up some of it."""
        trusted, weights = self.series.trusted, self.weights
        # The share of each brightness that the readings decide, and not the laser's steadiness.
        decided = (weights.values * self.predicted**2).sum(axis=0)
        decided /= decided + weights.laser * self.brightness**2 + _LEAST_FLOOR
        spread = np.abs(self.brightness - 1)
        spread = np.minimum(spread, SUSPECT * np.quantile(spread, 0.9))
        flicker = float(np.sqrt((spread @ spread + Noise.flicker**2) / (decided.sum() + 1)))

        level, dark, usual = (
            a[trusted] for a in (_level(self.predicted, self.measured), self.series.dark, self.series.usual)
        )
        squares = (self.predicted - self.measured)[trusted] ** 2
        terms = np.column_stack([level**2, level + dark.clip(0), np.ones(len(level)), usual**2, usual * level])
        variance = Noise().variance(level)
        variance *= np.median(squares / variance) / _MEDIAN_OF_SQUARED_NORMAL + _LEAST_FLOOR**2
        for _ in range(_ROUNDS):
            is_usual = squares < (OUTLIER - 1) ** 2 * variance
            design = terms[is_usual] / variance[is_usual, None]
            sizes = np.linalg.norm(design, axis=0) + _LEAST_FLOOR
            coefficients = nnls(design / sizes, (squares / variance)[is_usual])[0] / sizes
            variance = Noise(*coefficients).variance(level, dark, usual)

        spare = len(level) - fitted - decided.sum()
        relative, shot, floor, speckle, misfit = (coefficients / max(spare / len(level), _LEAST_FREE_SHARE)).tolist()
        prior_weight = np.exp(-max(spare, 0) / _CONVINCING_VALUES)
        relative, shot = max(relative, prior_weight * _USUAL_RELATIVE**2), max(shot, prior_weight * _USUAL_SHOT)
        return Noise(
            relative, shot, floor, speckle, max(misfit, _LEAST_MISFIT * relative), max(flicker, _LEAST_FLICKER)
        )


def watched_infidelity(predicted: Real, other: Real, trusted: Mask) -> Real:
    """Among the watched outputs. A single one is set against all the rest of the light, for a steady laser."""
    watched = trusted.any(axis=1)
    if watched.sum() != 1:
        return infidelity(trusted * predicted, trusted * other)
    total, ours = predicted.sum(axis=0), predicted[watched][0]
    theirs = np.where(trusted, other, predicted)[watched][0]
    return infidelity(np.array([ours, total - ours]), np.array([theirs, total - theirs]))


def _weakened(deviations: Real) -> Real:
    return np.asarray(1 / np.maximum((deviations / SUSPECT) ** 2, 1))


def _level(predicted: Real, measured: Real) -> Real:
    """The prediction, which noise does not bias. But one that is wrongly near 0 must not earn a huge weight."""
    return np.asarray(np.maximum(predicted, measured / 3).clip(0))
