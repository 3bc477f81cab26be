"""Correct a calibrated chip from a few readings near its working points."""

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from neumark.for_backends import Real, squared
from neumark_backends.chip.model.chip import Chip
from neumark_backends.lab.data.readings import Readings
from neumark_backends.lab.learning.evaluation import Evaluation
from neumark_backends.lab.learning.fitted_chip import fitted_chip
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.refinement import Fit, refine
from neumark_backends.lab.learning.series import Series
from neumark_backends.lab.learning.terms import NEAR_IF_LEARNT, NEAR_IF_NEW

_DRAWS = 20


@dataclass(frozen=True, eq=False)
class Refit:
    """The corrected `chip`, and how well it is known. The readings have a run for each working point."""

    chip: Chip
    _fit: Fit
    _series: Series

    @classmethod
    def of(cls, chip: Chip, readings: Readings) -> "Refit":
        series = Series.following(chip, readings)
        model = Model(chip, series, NEAR_IF_LEARNT if chip.learnt else NEAR_IF_NEW)
        with threadpool_limits(1):  # the matrices are small
            fit = refine(Fit.at(model, np.zeros(model.size), series), series)
        return cls(fitted_chip(fit, series), fit, series)

    def variance(self, light: Real) -> Real:
        """Of a reading about the fit. Both are shares of the light."""
        noise = replace(self._fit.noise, shot=max(self._fit.noise.shot, self._series.one_count))
        return noise.variance(light, self._series.dark.mean())

    def added_powers(self, drives: Real) -> Real:
        """For a row of drives for each run, the mean power that the fit's own errors add at each port (a row)."""
        fit, rng = self._fit, np.random.default_rng(0)
        firsts = self._series.select(np.unique(self._series.run, return_index=True)[1])
        settings = firsts.with_drives(fit.model.chip, drives.T).at_the_end()
        steps = [fit.sample(rng) - fit.x for _ in range(_DRAWS)]
        points = [fit.x, *(fit.x + sign * step for step in steps for sign in (1, -1))]
        best, *others = (squared(Evaluation(fit.model, x, settings).trace.output) for x in points)
        return np.asarray(np.mean(others, axis=0) - best)
