"""Readings: for each, the lit port, every heater's drive, and the light at every output."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from neumark.errors import InputError
from neumark.for_backends import Index, Mask, Real
from neumark_backends.chip.model.chip import Chip

# Most inputs may be dim or dead, so the typical total is taken high up. A reading far below it had no light.
_TYPICAL_QUANTILE, _LASER_OFF = 0.75, 1e-4


@dataclass(frozen=True, eq=False)
class Readings:
    """Arrays have a column a reading, and a row a heater or an output.

    The `light` is in units of a typical total, which is `unit` in the detectors' own, and so is the `dark` level that
    was subtracted from it. `trusted` marks the values that a fit may use: not those that were never read, which are 0.
    `monitor` is the laser's power, as a share of its usual one, and `time` is in seconds from the start of its file.
    Both are NaN where they are unknown. `run` numbers the files that the readings came from.
    """

    inputs: Index
    drives: Real
    powers: Real
    light: Real
    trusted: Mask
    dark: Real
    monitor: Real
    time: Real
    run: Index
    unit: float
    counts: bool

    @classmethod
    def of(
        cls,
        chip: Chip,
        inputs: Index,
        drives: Real,
        light: Real,
        *,
        counts: bool = False,
        dark: ArrayLike = 0.0,
        monitor: ArrayLike = np.nan,
        time: ArrayLike = np.nan,
        run: ArrayLike = 0,
    ) -> Readings:
        """From arrays with a row a reading. The light is less the `dark` level, and NaN where it was not read."""
        totals = np.nansum(light, axis=1)
        unit = float(np.quantile(totals, _TYPICAL_QUANTILE))
        if not unit > 0:
            raise InputError("the readings hold no light", remedies=["check the laser, the fibres and the unit"])
        # Where some outputs are not watched, the light may all have left by those.
        has_light = (totals > _LASER_OFF * unit) | np.isnan(light).all(axis=0).any()
        laser = np.full(len(inputs), monitor, dtype=float)
        return cls(
            inputs=inputs,
            drives=drives.T,
            powers=chip.powers(drives).T,
            light=np.nan_to_num(light.T / unit),
            trusted=np.isfinite(light).T & has_light,
            dark=np.nan_to_num(np.full(light.shape, dark).T / unit),
            monitor=laser / np.nanmedian(laser) if np.isfinite(laser).any() else laser,
            time=np.full(len(inputs), time, dtype=float),
            run=np.full(len(inputs), run, dtype=np.intp),
            unit=unit,
            counts=counts,
        )

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def one_count(self) -> float:
        """The light of one photon, or 0 for power meters. Counts have the variance one_count · (light + dark)."""
        return self.counts / self.unit

    def select(self, chosen: Index | Mask | slice) -> Self:
        arrays: dict[str, Any] = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: array[..., chosen] for name, array in arrays.items()})

    def without(self, values: Mask) -> Self:
        return replace(self, trusted=self.trusted & ~values)

    def settings(self) -> Index:
        """A number for each reading, which those with the same port and drives share."""
        return np.unique(np.vstack([self.inputs, self.powers]), axis=1, return_inverse=True)[1].ravel()


def infidelity(one: Real, other: Real) -> Real:
    """1 − (Σ √(p·q))² between the shares p and q of the light at the outputs, for each column."""
    p, q = (np.sqrt(light / light.sum(axis=0).clip(np.finfo(float).tiny)) for light in (one.clip(0), other.clip(0)))
    half_distance = ((p - q) ** 2).sum(axis=0) / 2  # this is 1 − Σ √(p·q), without the subtraction
    return np.asarray(half_distance * (2 - half_distance))
