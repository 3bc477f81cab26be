"""Learn a chip from its readings, and say honestly how well that went."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from neumark.errors import CheckError, InputError
from neumark.for_backends import Mask
from neumark_backends.chip.model.chip import Chip
from neumark_backends.lab.data.readings import Readings
from neumark_backends.lab.data.readings_file import ReadingsSource, read_readings
from neumark_backends.lab.learning.assessment import assess, repeated_noise
from neumark_backends.lab.learning.detectors import dead_detectors, saturated_detectors, values_at_the_top
from neumark_backends.lab.learning.mix_ups import mix_up
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.plan import FEWEST_READINGS, check_learnable, usual_readings
from neumark_backends.lab.learning.refinement import Fit, descend, refine
from neumark_backends.lab.learning.result import Learning, failed, readings_to_reach_aim, succeeded
from neumark_backends.lab.learning.series import Series
from neumark_backends.lab.learning.start import Start, find_start
from neumark_backends.lab.learning.terms import SINCE_LEARNT, UNKNOWN_CHIP

_HELD_BACK_SHARE, _FEWEST_HELD_BACK, _MOST_HELD_BACK = 0.1, 4, 200
# With fewer readings a heater than this, any design can be made to fit them, and a learnt chip is only refreshed.
_ENOUGH_FOR_A_WHOLE_FIT = 4
# `trim` can finish from a chip that is off by this infidelity. Readings that are noisier than this are no readings.
_WORST_INFIDELITY = 0.02
_REFRESH_PACE = 0.5


def learn(
    path: ReadingsSource,
    design: Chip,
    *,
    unit: str | None = None,
    encoding: str | None = None,
    inputs: int | Sequence[int] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Learning:
    """Fit a model of a whole chip to the light that left its ports at random settings of the heaters.

    The fit finds each heater's response, the couplers' ratios, the losses and the crosstalk, and any other effect in
    docs/learning.md that the readings support. It holds a tenth of the readings back, from 4 to 200, and tests itself
    on them. The phases between the input ports stay unknown, and so do heaters that the light never reached.

    Parameters
    ----------
    path : str, Path, dict or list
        The readings, as `measure_plan` writes them: a plan with the columns ``out0``, ``out1``, … added. Or else a
        dictionary with the arrays "inputs", "drives" and "light", each with a row a reading. A list holds several runs.
    design : Chip
        The chip's layout, channels and limits, with rough values for the heaters. Values from sweeps serve as a start.
        A chip that was learnt before needs only about one reading for each heater.
    unit : {"linear", "dbm"}, optional
        The unit of the light, if the header does not give it. Whole numbers are taken as photon counts.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1252".
    inputs : int or list of int, optional
        The lit port of the files that have no column for it: one for all, or one for each.
    columns : dict, optional
        What a column means, by its heading, as docs/lab_files.md describes.

    Returns
    -------
    Learning
        The result, with these attributes.

        - `chip` is the learnt chip.
        - `infidelity` says how far the predicted distribution of light over the outputs is expected to be from the true
          one, at a new setting. 0 is perfect.
        - `held_back` is the infidelity on the readings that the fit had not seen, which includes their noise.
        - `findings` has a phrase for each effect that the readings clearly show, such as "a shared ground of 1.5 Ω".
        - `outliers` is the number of readings in which a value was left out as an outlier.
        - `more_readings` is how many more would reach an infidelity of 3e-5, or 0 if none are needed or would help.
        - `dead_heaters` has the names of heaters that had no effect, which the chip now marks as stuck.
        - `dead_detectors` and `saturated_detectors` have the numbers of those output ports.

    Raises
    ------
    InputError
        If the file cannot be used with this design, or has fewer than 8 readings.
    CheckError
        If the model misses the readings by an infidelity of 0.02 or more, or another design explains them clearly
        better. The message says what may be wrong, and what would help.

    Examples
    --------
    This learns a single MZI in an emulated lab.

    >>> import dataclasses
    >>> import neumark_backends as backends
    >>> blank = backends.blank_chip(2)
    >>> heaters = [dataclasses.replace(heater, max_drive=1.45) for heater in blank.heaters]
    >>> design = dataclasses.replace(blank, heaters=heaters)
    >>> backends.plan_readings(design, "plan.csv", readings=80, inputs=[0])
    80
    >>> with backends.EmulatedLab(design) as lab:
    ...     measured = backends.measure_plan("plan.csv", design, lab.bench, "readings.csv")
    >>> learning = backends.learn("readings.csv", design)
    >>> learning.infidelity < 1e-4, learning.chip.learnt.inputs
    (True, (0,))
    """
    learning = try_to_learn(read_readings(path, design, unit, encoding, inputs=inputs, columns=columns), design)
    if learning.problem:
        raise CheckError(learning.problem)
    return learning


def try_to_learn(readings: Readings, design: Chip) -> Learning:
    """Like `learn`, but a failure comes back with its `problem`, so that it can be drawn."""
    check_learnable(design)
    if len(readings) < FEWEST_READINGS:
        raise InputError(f"learning needs at least {FEWEST_READINGS} readings; see `neumark plan`")
    rng = np.random.default_rng(0)
    is_dead = dead_detectors(design, readings, rng)
    series = Series.following(design, readings.without((is_dead | ~design.watched)[:, None]))
    if not series.watched.any():
        raise InputError("the light changes at no output; check the laser, the detectors and the sources")
    with threadpool_limits(1):  # the threads of NumPy and of SciPy would only get in each other's way
        return _learn(series, design, _ports(is_dead), rng)


def _learn(series: Series, design: Chip, dead: tuple[int, ...], rng: np.random.Generator) -> Learning:
    has_enough = len(series) >= _ENOUGH_FOR_A_WHOLE_FIT * len(design.heaters)
    earlier = None if has_enough else design.learnt  # what is known of a chip that is only refreshed
    missing = max(usual_readings(design) - len(series), 0)
    is_held_back, at_the_top = _held_back(series, rng), values_at_the_top(series)
    used = series.without(at_the_top).select(~is_held_back)

    start = Start.in_file(Model(design, used, SINCE_LEARNT if earlier else UNKNOWN_CHIP), used, _noise(series), rng)
    if not start.is_good:
        start = start.or_else(start.searched(start.x, _REFRESH_PACE)) if earlier else find_start(start)
    series = series.with_drives(start.model.chip, series.drives)
    fit = Fit.at(start.model, start.x, start.series)
    fit = refine(fit, start.series) if start.is_near else fit

    is_saturated = saturated_detectors(at_the_top, fit.compare(series.without(at_the_top))) & start.is_near
    series = series.without(at_the_top & is_saturated[:, None])
    result = Learning(design, start.distance, fit.compare(series), is_held_back, dead, _ports(is_saturated))
    # Two heaters that seem dead may only be on each other's channels.
    as_designed = start.unmended or start
    is_doubtful = has_enough and (not start.is_good or as_designed.odd_heaters.sum() > 1)
    if is_doubtful and (cause := mix_up(as_designed, fit if start.is_near else None)):
        return failed(result, cause, more=0)
    changed = "more than its static phases has changed since the chip was learnt" if earlier else None
    if not start.is_near:
        return failed(result, changed, missing)

    assessment = assess(fit, series, is_held_back, rng)
    if not assessment.infidelity < _WORST_INFIDELITY:
        result = replace(result, held_back=max(assessment.held_back, assessment.infidelity))
        if assessment.unexplained > assessment.uncertainty:
            return failed(result, changed, missing)
        more = missing or readings_to_reach_aim(len(series), assessment.uncertainty)
        return failed(result, "the readings are too few or too noisy to decide the chip", more)
    # Now that the fit is judged, the readings that were held back may improve it too.
    fit = descend(fit, series, result.comparison.weights)
    return succeeded(replace(result, held_back=assessment.held_back), fit, assessment, earlier, rng)


def _ports(chosen: Mask) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())


def _noise(series: Series) -> float:
    """The infidelity that noise gives a reading, as far as it is known before any fit."""
    repeated = repeated_noise(series, np.zeros_like(series.light)) if series.watched.sum() > 1 else None
    counting = series.watched.sum() * series.one_count / 4
    return float(min(max(repeated or 0.0, counting), _WORST_INFIDELITY))


def _held_back(readings: Readings, rng: np.random.Generator) -> Mask:
    """Random readings, but none whose setting was read twice: the fit would have seen it."""
    settings = readings.settings()
    single = np.flatnonzero(np.bincount(settings)[settings] == 1)
    count = int(np.clip(math.ceil(_HELD_BACK_SHARE * len(readings)), _FEWEST_HELD_BACK, _MOST_HELD_BACK))
    if len(single) >= 2 * count:
        return np.isin(np.arange(len(readings)), rng.choice(single, count, replace=False))
    # Every setting was read several times, so hold back whole settings.
    chosen = rng.choice(settings.max() + 1, math.ceil(_HELD_BACK_SHARE * (settings.max() + 1)), replace=False)
    if settings.max() + 1 < FEWEST_READINGS:
        raise InputError("the readings repeat a few settings; learning needs many different ones, from `neumark plan`")
    return np.isin(settings, chosen)
