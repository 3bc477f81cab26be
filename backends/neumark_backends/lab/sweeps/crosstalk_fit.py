"""The fit of one heater's heat at another."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from neumark.errors import notify
from neumark.for_backends import Real
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.lab.data.sweeps_file import Sweep
from neumark_backends.lab.sweeps.fringe_fit import WORST_PHASE_ERROR, WORST_RESIDUAL, FringeFit
from neumark_backends.lab.sweeps.heater_fit import HeaterFit
from neumark_backends.lab.sweeps.least_squares import BadFit, noise_of, rms, sensitivities

_DEVIATIONS_FOR_COOLING = 4  # a negative crosstalk must fit better by this many standard deviations


@dataclass(frozen=True)
class CrosstalkFit:
    source: str
    target: str
    rad_per_mw: float | None = None
    error: float | None = None
    flag: str | None = None


def fit_crosstalk(sweep: Sweep, source: HeaterFit, target: HeaterFit) -> CrosstalkFit:
    if source.electrical is None or target.electrical is None or target.fringe is None:
        return CrosstalkFit(source.name, target.name, flag="poor fit: one of the two heaters is flagged")
    power = _power(source.electrical.resistor, *sweep.current_and_voltage(source.electrical.resistor))
    bias = np.nan_to_num(_power(target.electrical.resistor, sweep.watched_current, sweep.watched_voltage))
    rows = ~np.isnan(power + sweep.light)
    try:
        rate, error = _fit_rate(power[rows], sweep.light[rows], sweep.sign[rows], target.fringe, bias[rows])
    except BadFit as problem:
        return CrosstalkFit(source.name, target.name, flag=str(problem))
    if rate < -5 * error:
        pair = f"from {source.name!r} to {target.name!r}"
        notify(f"the crosstalk {pair} is negative", remedies=["check the port and the watched bias"])
    return CrosstalkFit(source.name, target.name, rate, error)


def _power(resistor: Resistor, current: Real, voltage: Real) -> Real:
    return resistor.power(np.where(np.isnan(current), resistor.current(voltage), current))


def _fit_rate(power: Real, light: Real, sign: Real, target: FringeFit, bias: Real) -> tuple[float, float]:
    """Radians per mW of the driven heater at the watched one, with the standard error.

    The watched heater's own fringe gives the shape of the response and, through its `bias` power, the point on it.
    The brightness is fitted afresh. At the top or bottom of a fringe both signs fit, and heat means the positive one.
    """
    if len(np.unique(power)) < 5:
        raise BadFit("poor fit: the crosstalk sweep needs at least 5 different points")
    phase, reach = target.phase(bias), np.abs(power).max()
    slack = max(target.phase_error, 1e-9)

    def residuals(rate: float, shift: float) -> Real:
        shape = target.light(phase + shift + rate * power, sign)
        return np.asarray(shape * (shape @ light) / (shape @ shape + 1e-300) - light)

    def in_deviations(values: Real, noise: float) -> Real:
        """The last one holds the shift of the fringe to what its own fit allows."""
        return np.append(residuals(*values) / noise, values[1] / slack)

    def fitted(direction: int, handicap: float) -> tuple[float, float, float, float]:
        """The sum of squares times the `handicap`, the rate, its error, and the root mean square residual."""
        rates = direction * np.linspace(0, target.rate, int(20 * target.rate * reach) + 50)
        values = [min(rates, key=lambda rate: rms(residuals(rate, 0.0))), 0.0]
        for _ in range(2):  # the second round knows the noise, and so how far to trust the offset
            noise = rms(residuals(*values)) + 1e-9 * np.abs(light).max() + 1e-300
            fit = least_squares(in_deviations, values, x_scale=[1 / reach, slack], args=(noise,))
            values = fit.x.tolist()
        error = noise_of(fit.fun, 2) * float(sensitivities(np.eye(1, 2), fit.jac)[0])
        return handicap * 2 * fit.cost * noise**2, values[0], error, rms(residuals(*values))

    _, rate, error, residual = min(fitted(1, 1.0), fitted(-1, 1 + _DEVIATIONS_FOR_COOLING**2 / len(power)))
    amplitude = max(size for _, size in target.levels.values())
    if not (error * reach < WORST_PHASE_ERROR and residual < WORST_RESIDUAL * amplitude and abs(rate) < target.rate):
        raise BadFit("poor fit: the crosstalk sweep is unclear; bias the watched heater to the middle of its fringe")
    return rate, error
