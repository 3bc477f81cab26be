"""Judge a fit by readings that it has not seen, and say how uncertain it is."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from neumark.for_backends import Mask, Real
from neumark_backends.lab.learning.evaluation import Evaluation
from neumark_backends.lab.learning.noise import Comparison, Noise, watched_infidelity
from neumark_backends.lab.learning.refinement import Fit
from neumark_backends.lab.learning.series import Series
from neumark_backends.progress import progress

_SAMPLES, _SETTINGS = 12, 150
_SLACK = 2.0  # by which a sample may move the fitted readings further than the Gaussian says
_BUSY_SHARE = 0.4  # of the heaters, in a typical table
_FEWEST_REPEATS = 4
# Without repeated readings we cannot tell noise from a misfit, and grant a meter at most this relative noise.
_MOST_METER_NOISE = 0.02
_COUNTING_ALLOWANCE = 1.3  # over pure Poisson noise
# An outlier may be the meter's fault or the model's, so it counts as at most this many usual readings. If more than
# this share of the readings have one, or they come in runs, they count in full. So they do in a source that has this
# share: it may be the only one that lights a part of the chip which the fit has wrong.
_OUTLIER_WEIGHT, _MOST_OUTLIERS, _MOST_IN_A_SOURCE = 30, 0.2, 0.4
# A heater was not seen if its rate could change by this share, about 0.1 rad over its range, and no reading would tell.
_UNSEEN_RATE = 0.03
_PROBE_RAD = 0.01


@dataclass(frozen=True)
class Assessment:
    """All are mean infidelities of the output powers."""

    held_back: float  # between the model and the readings that were held back
    noise: float  # the part of that which the meters' noise explains
    uncertainty: float  # of the model against the true chip, from the covariance of the fit
    unexplained: float  # what the chip surely does that the model does not

    @property
    def infidelity(self) -> float:
        return self.uncertainty + self.unexplained


def assess(fit: Fit, series: Series, is_held_back: Mask, rng: np.random.Generator) -> Assessment:
    comparison = fit.compare(series)
    each, has_outlier = comparison.infidelities(comparison.measured), comparison.outliers.any(axis=0)
    if has_outlier.mean() * comparison.redundancy < _MOST_OUTLIERS:
        in_source = np.bincount(series.sources, has_outlier) / (np.bincount(series.sources) + 1 / _MOST_IN_A_SOURCE)
        is_excused = has_outlier & (in_source < _MOST_IN_A_SOURCE)[series.sources]
        each = np.where(is_excused, np.minimum(each, _OUTLIER_WEIGHT * each[~has_outlier].mean()), each)
    counts = series.trusted.any(axis=0)
    held_back = each[is_held_back & counts] if (is_held_back & counts).any() else each[is_held_back]
    noise = _noise_infidelity(fit.noise, comparison, rng)

    uncertainty = _uncertainty(fit, series.select(~is_held_back), rng)

    # The few readings that were held back give only a rough figure. The others give a steadier one, but a lower one.
    beyond_noise = max(_surely(held_back) - uncertainty, _surely(each[counts & ~is_held_back])) - noise
    # An error below the noise still shows in how the residuals grow with the light.
    misfit = min(infidelity_of(Noise(0, 0, 0, misfit=fit.noise.misfit), comparison, rng), float(each[counts].mean()))
    unexplained = max(beyond_noise, misfit)
    return Assessment(float(held_back.mean()), noise, uncertainty, unexplained)


def _uncertainty(fit: Fit, used: Series, rng: np.random.Generator) -> float:
    """The mean infidelity, at new settings, of other chips that the readings allow.

    The Gaussian misses what the readings show only to second order, such as the depth of a null. So a sample that they
    rule out counts for less, as if it had been shortened until they allow it.
    """
    settings, known = new_settings(fit, used, rng), used.sample(_SETTINGS)
    powers, fitted = Evaluation(fit.model, fit.x, settings).powers, fit.compare(known)
    allowed = _SLACK * fit.posterior.determined.sum() * len(known) / len(used)
    each = []
    for _ in progress.each("judging the fit: draw", range(_SAMPLES)):
        x = fit.sample(rng)
        other = Evaluation(fit.model, x, known)
        moved = other.brightness(fitted.weights) * other.powers - other.corrected - fitted.predicted + fitted.measured
        share = allowed / max(allowed, (fitted.weights.values * moved**2).sum())
        each.append(share * watched_infidelity(powers, Evaluation(fit.model, x, settings).powers, settings.trusted))
    return float(np.mean(each))


def _surely(values: Real) -> float:
    """Their mean, less two standard errors."""
    return float(values.mean() - 2 * values.std() / np.sqrt(len(values))) if len(values) else 0.0


def repeated_noise(series: Series, predicted: Real) -> float | None:
    """The infidelity that noise alone gives a reading, from those that were taken twice. None if there are too few.

    What is `predicted` to change between the two does not count.
    """
    settings = series.settings()
    order = np.argsort(settings, kind="stable")
    is_repeat = settings[order[1:]] == settings[order[:-1]]
    first, second = order[:-1][is_repeat], order[1:][is_repeat]
    if len(first) < _FEWEST_REPEATS:
        return None
    light, trusted = (
        np.where(series.trusted, series.light, predicted),
        series.trusted[:, first] & series.trusted[:, second],
    )
    each = (
        watched_infidelity(light[:, first], light[:, second] + predicted[:, first] - predicted[:, second], trusted) / 2
    )
    # An outlier is cut down to size, and we allow for the chance that so few pairs came out small.
    return float(np.minimum(each, 10 * np.median(each)).mean() * (1 + 1.5 / np.sqrt(len(each))))


def new_settings(fit: Fit, series: Series, rng: np.random.Generator) -> Series:
    """Random settings within the range that was read, with no light measured. Half are as cool as a table."""
    chip, shape = fit.model.chip, (_SETTINGS, len(series.drives))
    lowest, highest = series.drives.min(axis=1), series.drives.max(axis=1)
    drives = np.sqrt(rng.uniform(lowest**2, highest**2, shape)) * chip.working
    drives[::2] = np.where(rng.random(drives[::2].shape) < _BUSY_SHARE, drives[::2], lowest * chip.working)
    drawn = series.at_the_end().select(rng.integers(len(series), size=_SETTINGS))
    trusted = np.repeat(series.watched[:, None], _SETTINGS, axis=1)
    return replace(drawn, trusted=trusted).with_drives(chip, drives.T).at_the_end()


def unseen_heaters(fit: Fit) -> Mask:
    """Those that no light reaches, or whose phase changes no watched power, or that it reaches too dimly."""
    parameters, matrix = fit.normal[0]
    information = np.bincount(parameters, matrix.diagonal(), fit.model.size)[fit.model.slices["rate"]]
    return np.asarray(information < _UNSEEN_RATE**-2)


def phase_errors(fit: Fit, settings: Series, seen: Mask, total: float, rng: np.random.Generator) -> Real:
    """Independent errors of the heaters' phases that would give the `total` infidelity. Dim heaters get more."""
    model = fit.model
    shape = np.sqrt(fit.posterior.variances[model.slices["rate"]]) * seen
    if not shape.any():
        return np.asarray(shape)
    shape *= _PROBE_RAD / np.median(shape[shape > 0])
    powers, costs = Evaluation(model, fit.x, settings).powers, []
    for _ in progress.each("estimating the phase errors: draw", range(_SAMPLES)):
        x = fit.x.copy()
        x[model.slices["static"]] += model.heaters_to_segments @ (shape * rng.normal(size=len(shape)))
        costs.append(watched_infidelity(powers, Evaluation(model, x, settings).powers, settings.trusted))
    return np.asarray(shape * np.sqrt(total / np.mean(costs)))


def infidelity_of(noise: Noise, comparison: Comparison, rng: np.random.Generator) -> float:
    """What this noise alone would give the readings."""
    series, light = comparison.series, comparison.predicted.clip(0)
    spread = np.sqrt(noise.variance(light, series.dark, series.usual))
    draws = math.ceil(_SAMPLES * _SETTINGS / len(series))
    return float(np.mean([comparison.infidelities(rng.normal(light, spread)) for _ in range(draws)]))


def _noise_infidelity(noise: Noise, comparison: Comparison, rng: np.random.Generator) -> float:
    """The fitted noise, but near what the repeated readings show or, without any, no more than meters can explain."""
    one_count, repeats = comparison.series.one_count, repeated_noise(comparison.series, comparison.predicted)
    if repeats is None:
        shot = min(noise.shot, _COUNTING_ALLOWANCE * one_count)
        return infidelity_of(Noise(min(noise.relative, _MOST_METER_NOISE**2), shot, noise.floor), comparison, rng)
    counting = infidelity_of(Noise(shot=one_count, floor=0.0), comparison, rng)
    most = max(repeats, counting)
    return float(np.clip(infidelity_of(replace(noise, misfit=0.0), comparison, rng), most / 2, most))
