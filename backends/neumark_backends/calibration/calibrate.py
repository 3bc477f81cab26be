"""Fit every heater of a sweeps file, and the crosstalk between them."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import FilePath, Real
from neumark_backends.calibration.fits import BadFit, FringeFit, ResistorFit, fit_crosstalk, fit_fringe, fit_resistor
from neumark_backends.calibration.sweeps_file import Sweep, read_sweeps
from neumark_backends.chip.heater import Resistor

_log = logging.getLogger(__name__)

_NOTABLE_DRIFT_RAD = 0.05


@dataclass(frozen=True, eq=False)
class HeaterFit:
    """One heater's fits with the fringe that they came from, or a `flag` that says why there are none."""

    name: str
    channel: int | None
    drive: str
    swept_to: float  # in the drive's unit
    points: tuple[Real, Real, Real]  # drive, light, sign
    electrical: ResistorFit | None = None
    fringe: FringeFit | None = None
    flag: str | None = None

    def values(self) -> dict[str, Any]:
        """Under the keys of a chip file. Errors are standard errors."""
        if self.electrical is None or self.fringe is None:
            return {"flag": self.flag}
        rate_error, offset_error = np.sqrt(self.fringe.covariance.diagonal()).tolist()
        mean, amplitude = next(iter(self.fringe.levels.values()))
        return {
            "resistance_ohm": self.electrical.resistor.ohm,
            "nonlinearity_per_ma2": self.electrical.resistor.nonlinearity,
            "rad_per_mw": self.fringe.rate,
            "phase_offset_rad": self.fringe.offset,
            "fit": {
                "resistance_error_ohm": self.electrical.ohm_error,
                "nonlinearity_error_per_ma2": self.electrical.nonlinearity_error,
                "rad_per_mw_error": rate_error,
                "phase_offset_error_rad": offset_error,
                "drift_error_rad": self.fringe.drift_error,
                "voltage_residual_v": self.electrical.residual_v,
                "fringe_residual": self.fringe.residual,
                "contrast": amplitude / max(mean, amplitude),
                "swept_to": self.swept_to,
            },
        }

    def power(self, drive: Real) -> Real:
        if self.electrical is None:
            return drive * np.nan
        resistor = self.electrical.resistor
        return resistor.power(drive if self.drive == "current" else resistor.current(drive))


@dataclass(frozen=True)
class CrosstalkFit:
    source: str
    target: str
    rad_per_mw: float | None = None
    error: float | None = None
    flag: str | None = None


@dataclass(frozen=True, eq=False)
class Calibration:
    heaters: tuple[HeaterFit, ...]
    crosstalk: tuple[CrosstalkFit, ...]

    @property
    def flagged(self) -> dict[str, str]:
        """What failed, and why."""
        heaters = {fit.name: fit.flag for fit in self.heaters if fit.flag}
        return heaters | {f"{fit.source} → {fit.target}": fit.flag for fit in self.crosstalk if fit.flag}


def calibrate(path: FilePath, *, encoding: str | None = None) -> Calibration:
    """Fit the sweeps in a file. Dead heaters and poor fits get a flag in place of numbers."""
    sweeps = read_sweeps(path, encoding)
    fits = {}
    for sweep in sweeps:
        if sweep.watched == sweep.heater:
            _log.info("fitting %s", sweep.heater)
            fits[sweep.heater] = _fit_heater(sweep)
    if sparse := [fit.name for fit in fits.values() if _may_be_aliased(fit)]:
        notify(
            f"the few, evenly spaced powers of heater {quoted(sparse)} would fit a much faster fringe just as well; "
            "we took the slowest, so unless you know that it is right, sweep with 30 points or more"
        )
    if drifting := [fit.name for fit in fits.values() if fit.fringe and fit.fringe.drift_error > _NOTABLE_DRIFT_RAD]:
        notify(f"the light drifted while heater {quoted(drifting)} was swept; 'drift_error_rad' gives the effect")
    crosstalk = [sweep for sweep in sweeps if sweep.watched != sweep.heater]
    for name in (name for sweep in crosstalk for name in (sweep.heater, sweep.watched) if name not in fits):
        raise InputError(f"{path}: heater {name!r} appears in a crosstalk sweep, so add its own I-V and fringe sweeps")
    return Calibration(tuple(fits.values()), tuple(_fit_pair(s, fits[s.heater], fits[s.watched]) for s in crosstalk))


def _fit_heater(sweep: Sweep) -> HeaterFit:
    electrical, optical = ~np.isnan(sweep.current + sweep.voltage), ~np.isnan(sweep.optical_power)
    drive = _drive(sweep.current[optical], sweep.voltage[optical])
    values = getattr(sweep, drive)
    optical &= ~np.isnan(values)
    points = values[optical], sweep.optical_power[optical], sweep.sign[optical]
    fit = HeaterFit(sweep.heater, sweep.channel, drive, float(np.nanmax(np.abs(values), initial=0.0)), points)
    try:
        fit = replace(fit, electrical=fit_resistor(sweep.current[electrical], sweep.voltage[electrical]))
        power = fit.power(points[0])
        if not np.isfinite(power).all():
            raise BadFit("poor fit: the fringe goes far beyond the I-V sweep")
        return replace(fit, fringe=fit_fringe(power, *points[1:]))
    except BadFit as problem:
        return replace(fit, flag=str(problem))


def _may_be_aliased(fit: HeaterFit) -> bool:
    """On n even steps, f fringes look like n − f, and we promise to find up to ten."""
    if fit.fringe is None:
        return False
    steps = np.diff(np.unique(fit.power(fit.points[0])))
    return bool(
        np.std(steps) < 0.05 * np.mean(steps) and len(steps) - fit.fringe.rate * steps.sum() / (2 * np.pi) <= 10
    )


def _drive(current: Real, voltage: Real) -> str:
    """The quantity that the fringe's rows hold or, if they hold both, the one that was set: its steps are even."""
    if np.isnan(current).any() or np.isnan(voltage).any() or len(current) < 4:
        return "voltage" if np.isnan(current).sum() > np.isnan(voltage).sum() else "current"

    def roughness(values: Real) -> float:
        steps = (np.diff(np.unique(values) ** power) for power in (1, 2))
        return min(float(np.std(step) / np.mean(step)) if len(step) else np.inf for step in steps)

    return "voltage" if roughness(voltage) < roughness(current) / 10 else "current"


def _fit_pair(sweep: Sweep, source: HeaterFit, target: HeaterFit) -> CrosstalkFit:
    fit = CrosstalkFit(source.name, target.name)
    if source.electrical is None or target.electrical is None or target.fringe is None:
        return replace(fit, flag="poor fit: one of the two heaters is flagged")
    power = _measured_power(source.electrical.resistor, sweep.current, sweep.voltage)
    bias = np.nan_to_num(_measured_power(target.electrical.resistor, sweep.watched_current, sweep.watched_voltage))
    rows = ~np.isnan(power + sweep.optical_power)
    try:
        rate, error = fit_crosstalk(power[rows], sweep.optical_power[rows], sweep.sign[rows], target.fringe, bias[rows])
    except BadFit as problem:
        return replace(fit, flag=str(problem))
    if rate < -5 * error:
        notify(f"the crosstalk from {fit.source!r} to {fit.target!r} is negative; check the port and the watched bias")
    return replace(fit, rad_per_mw=rate, error=error)


def _measured_power(resistor: Resistor, current: Real, voltage: Real) -> Real:
    return resistor.power(np.where(np.isnan(current), resistor.current(voltage), current))
