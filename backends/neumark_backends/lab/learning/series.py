"""Readings in their order in time, with all that a fit needs to know of each besides its drives."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander

from neumark.for_backends import Index, Mask, Real
from neumark_backends.chip.model.chip import Chip
from neumark_backends.lab.data.readings import Readings

# Slow changes are polynomials in time, of at most this degree.
DEGREE = 14
# The mean square of a heater's steps is twice its variance at random settings, and this share of it in a sweep.
_SWEEP_STEPS, _SWEPT_SHARE = 0.5, 0.4
_PROBE_OHM = 1e-4  # a step in the shared ground, for its derivative


@dataclass(frozen=True, eq=False)
class Series(Readings):
    """Each array has a column a reading, so that a selection of readings keeps its history.

    A source is one lit input in one run: one fibre, as it was placed once.
    """

    sources: Index
    previous: Real  # the powers of the reading before
    trends: Real  # Legendre polynomials of the time with a mean square of 1, and then a step for each later run
    usual: Real  # the mean light of each output from this source
    # For the voltage-driven heaters, the coefficients of u and u² in their power, with u ohms more in the ground.
    ground_terms: Real

    @classmethod
    def following(cls, chip: Chip, readings: Readings) -> Self:
        count = len(readings)
        order = np.lexsort([np.nan_to_num(readings.time), readings.run])
        rank = np.argsort(order)
        before = order[(rank - 1).clip(0)]
        before = np.where(readings.run[before] == readings.run, before, np.arange(count))
        polynomials = legvander(2 * (rank + 1 / 2) / count - 1, DEGREE) * np.sqrt(2 * np.arange(DEGREE + 1) + 1)
        steps = readings.run[:, None] == np.unique(readings.run)[1:]
        trends = np.hstack([polynomials, steps - steps.mean(axis=0)]).T.astype(np.float32)

        sources = np.unique([readings.run, readings.inputs], axis=1, return_inverse=True)[1].ravel()
        members = sources[:, None] == np.arange(sources.max() + 1)
        usual = ((readings.light * readings.trusted) @ members / members.sum(axis=0)).clip(0)[:, sources]
        powers, ground_terms = _heating(chip, readings.drives)
        known = vars(readings) | {"sources": sources, "trends": trends, "usual": usual}
        known["monitor"] = np.nan_to_num(readings.monitor, nan=1.0).astype(np.float32)
        return cls(**known | {"powers": powers, "previous": powers[:, before], "ground_terms": ground_terms})

    @property
    def watched(self) -> Mask:
        return np.asarray(self.trusted.any(axis=1))

    @property
    def is_sweep(self) -> bool:
        """Whether the drives change little between readings. Then drift cannot be told from their effect."""
        steps = np.mean((self.powers - self.previous) ** 2, axis=1)
        return bool((steps < _SWEEP_STEPS * self.powers.var(axis=1)).mean() > _SWEPT_SHARE)

    def sample(self, most: int) -> Self:
        """Readings at even steps through the whole."""
        return self.select(slice(None, None, math.ceil(len(self) / most)))

    def at_the_end(self) -> Self:
        """The same settings, on a chip that has stopped changing and always has time to settle."""
        last = self.trends[:, [self.trends[1].argmax()]]
        return replace(self, previous=self.powers, trends=last.repeat(len(self), axis=1))

    def with_drives(self, chip: Chip, drives: Real) -> Self:
        powers, ground_terms = _heating(chip, drives)
        return replace(self, drives=drives, powers=powers, ground_terms=ground_terms)


def _heating(chip: Chip, drives: Real) -> tuple[Real, Real]:
    """The `powers` and the `ground_terms`. The root of a power is linear in the voltage that is lost."""
    wiring = chip.wiring
    currents = wiring.currents(drives.T)
    powers = wiring.resistors.power(currents)
    probed = replace(wiring, ground_ohm=wiring.ground_ohm + _PROBE_OHM).currents(drives.T)
    roots, probed_roots = np.sign(currents) * np.sqrt(powers), np.sign(probed) * np.sqrt(wiring.resistors.power(probed))
    slopes = (probed_roots - roots) / _PROBE_OHM
    terms = np.array([2 * roots * slopes, slopes**2], dtype=np.float32)[..., wiring.by_voltage]
    return np.asarray(powers.T.astype(np.float32)), np.asarray(terms.swapaxes(1, 2))
