"""The fits of one heater: its I-V curve, and then its fringe."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neumark.for_backends import Option, Real
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.lab.data.sweeps_file import Sweep
from neumark_backends.lab.sweeps.fringe_fit import FringeFit, fit_fringe
from neumark_backends.lab.sweeps.least_squares import BadFit, linear_fit, noise_of, rms, sensitivities

_LEAST_IV_POINTS = 4
_MOST_ROWS = 0.8  # so that no single cell decides how a heater is driven
_WORST_VOLTAGE_RESIDUAL = 0.03  # of the voltage range
_RESISTANCE = Option("resistance", python="`resistance_ohm`")
# A slip of 1000 in a unit takes any heater of 40 Ω to 5 kΩ out of this range.
_USUAL_OHM = (5.0, 4e4)
# A measured resistance within this factor of the one that the user gave shows that the units are right.
_SAME_RESISTANCE = 2.0


@dataclass(frozen=True)
class ResistorFit:
    """The errors are 0 for a resistance that was given, not measured."""

    resistor: Resistor
    ohm_error: float = 0.0
    nonlinearity_error: float = 0.0
    residual_v: float = 0.0


@dataclass(frozen=True, eq=False)
class HeaterFit:
    """One heater's fits with the fringe that they came from, or a `flag` that says why there are none."""

    name: str
    channel: int | None
    drive: str
    swept_to: float  # the end of the fringe, in the drive's unit
    driven_to: float  # the most that the fringe or the I-V sweep applied
    points: tuple[Real, Real, Real]  # drive, light, sign
    electrical: ResistorFit | None = None
    fringe: FringeFit | None = None
    flag: str | None = None

    def values(self) -> dict[str, Any]:
        """Under the keys of a chip file, for a phase that rises with the power and is 0 at the cross state."""
        fringe = self.fringe
        if self.electrical is None or fringe is None:
            return {"flag": self.flag}
        mean, amplitude = next(iter(fringe.levels.values()))
        return {
            "resistance_ohm": self.electrical.resistor.ohm,
            "nonlinearity_per_ma2": self.electrical.resistor.nonlinearity,
            "rad_per_mw": fringe.rate,
            **({"rad_per_mw2": fringe.curvature} if fringe.curvature else {}),
            "phase_offset_rad": fringe.offset,
            "fit": {
                "resistance_error_ohm": self.electrical.ohm_error,
                "nonlinearity_error_per_ma2": self.electrical.nonlinearity_error,
                "rad_per_mw_error": fringe.rate_error,
                **({"rad_per_mw2_error": fringe.curvature_error} if fringe.curvature else {}),
                "phase_offset_error_rad": fringe.offset_error,
                "phase_error_rad": fringe.phase_error,
                "model": fringe.model,
                "model_error_rad": fringe.model_error,
                "drift_error_rad": fringe.drift_error,
                "voltage_residual_v": self.electrical.residual_v,
                "fringe_residual": fringe.residual,
                "contrast": amplitude / max(mean, amplitude),
                "swept_to": self.swept_to,
            },
        }

    def power(self, drive: Real) -> Real:
        if self.electrical is None:
            return drive * np.nan
        resistor = self.electrical.resistor
        return resistor.power(drive if self.drive == "current" else resistor.current(drive))


def fit_heater(sweep: Sweep, given_ohm: float | None, on_file: Resistor | None) -> HeaterFit:
    """Without an I-V sweep, the resistance is the one in its file, or else the given one, or else the chip's."""
    listed = sweep.resistance[sweep.resistance > 0]
    ohm = float(np.median(listed)) if len(listed) else given_ohm
    known = Resistor(ohm) if ohm else on_file
    current, voltage = sweep.current_and_voltage(known)
    is_lit = ~np.isnan(sweep.light)
    drive = _drive(current[is_lit], voltage[is_lit])
    values = current if drive == "current" else voltage
    is_lit &= ~np.isnan(values)
    points = values[is_lit], sweep.light[is_lit], sweep.sign[is_lit]
    swept_to, driven_to = (float(np.nanmax(np.abs(drives), initial=0.0)) for drives in (points[0], values))
    fit = HeaterFit(sweep.heater, sweep.channel, drive, swept_to, driven_to, points)
    # A row with both ports is still one point of the I-V curve.
    curve = np.unique(np.column_stack([current, voltage])[~np.isnan(current + voltage)], axis=0)
    try:
        if known is not None and len(curve) < _LEAST_IV_POINTS:
            fit = replace(fit, electrical=ResistorFit(known))
        else:
            # An instrument's own column of V/I has the same slip of units, and confirms nothing.
            expected = known if np.isnan(sweep.resistance).all() else None
            fit = replace(fit, electrical=_fit_resistor(curve[:, 0], curve[:, 1], expected))
        if not np.isfinite(power := fit.power(points[0])).all():
            raise BadFit("poor fit: the fringe goes far beyond the I-V sweep")
        return replace(fit, fringe=fit_fringe(power, *points[1:]))
    except BadFit as problem:
        return replace(fit, flag=str(problem))


def _drive(current: Real, voltage: Real) -> str:
    """The quantity that the fringe's rows hold or, if they hold both, the one that was set: its steps are even."""
    both = ~np.isnan(current + voltage)
    if both.sum() < max(_LEAST_IV_POINTS, _MOST_ROWS * len(both)):
        return "voltage" if np.isnan(current).sum() > np.isnan(voltage).sum() else "current"

    def roughness(values: Real) -> float:
        """Of most steps, in the drive or in its square. A missing point makes one step twice as long."""
        steps = [step for power in (1, 2) if len(step := np.diff(np.unique(values[both]) ** power))]
        return min((float(np.quantile(np.abs(s / np.median(s) - 1), _MOST_ROWS)) for s in steps), default=np.inf)

    return "voltage" if roughness(voltage) < roughness(current) / 10 else "current"


def _fit_resistor(current: Real, voltage: Real, expected: Resistor | None) -> ResistorFit:
    """V = R·I·(1 + n·I²) + V₀, which is linear in R, R·n and V₀. V₀ is the meter's, and is left out of the power."""
    if len(np.unique(voltage)) > 3 and np.ptp(current) == 0:
        raise BadFit("dead: no current flows")
    if len(np.unique(current)) < _LEAST_IV_POINTS:
        raise BadFit(f"poor fit: the I-V sweep needs {_LEAST_IV_POINTS} different points; or give {_RESISTANCE}")
    scale = np.abs(current).max()
    design = np.column_stack([current / scale, (current / scale) ** 3, np.ones(len(current))])
    (linear, cubic, _), residuals = linear_fit(design, voltage)
    ohm, residual, noise = float(1000 * linear / scale), rms(residuals), noise_of(residuals, 3)
    linear_error = noise * float(sensitivities(np.eye(1, 3), design)[0])
    if not 0.1 < ohm < 1e7 or linear < 10 * linear_error:
        raise BadFit(f"dead: the I-V sweep shows no resistance ({ohm:.3g} Ω), as for an open or a short circuit")
    if residual > _WORST_VOLTAGE_RESIDUAL * np.ptp(voltage) or not -0.25 < cubic / linear < 5:
        raise BadFit("poor fit: the I-V sweep is not that of a resistor; look for a source at its limit")
    # Amperes under a header that says mA fit perfectly, and give drives that are wrong by a factor of 1000.
    is_expected = expected is not None and 1 / _SAME_RESISTANCE < ohm / expected.ohm < _SAME_RESISTANCE
    if not is_expected and not _USUAL_OHM[0] < ohm < _USUAL_OHM[1]:
        slip = "in A, or the voltages in mV" if ohm > _USUAL_OHM[0] else "in mA or µA, or the voltages in V"
        raise BadFit(
            f"poor fit: {ohm:.3g} Ω is unlike a heater; check the units in the header (are the currents {slip}?), "
            f"or confirm it with {_RESISTANCE}"
        )
    gradient = np.array([[-cubic / linear, 1.0, 0.0]]) / linear / scale**2  # of the nonlinearity
    errors = float(1000 * linear_error / scale), noise * float(sensitivities(gradient, design)[0])
    return ResistorFit(Resistor(ohm, float(cubic / linear / scale**2)), *errors, residual)
