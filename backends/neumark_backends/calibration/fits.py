"""The three fits, none of which needs a starting guess: an I-V curve, a fringe, and crosstalk."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from neumark.for_backends import Real, wrap
from neumark_backends.chip.heater import Resistor

_MOST_FRINGES = 16
_LEAST_FRINGES = 0.35
_LEAST_CONTRAST = 0.003
_WORST_RESIDUAL = 0.25  # of the fringe's amplitude
_WORST_PHASE_ERROR = 0.15  # radians, one standard deviation, anywhere in the sweep
_WORST_VOLTAGE_RESIDUAL = 0.03  # of the voltage range


class BadFit(Exception):
    """The data do not give a number that may go into a chip file. The message starts with 'dead' or 'poor fit'."""


@dataclass(frozen=True)
class ResistorFit:
    resistor: Resistor
    ohm_error: float
    nonlinearity_error: float
    residual_v: float


@dataclass(frozen=True, eq=False)
class FringeFit:
    """light = mean + sign · amplitude · cos(offset + rate · P), with a mean and an amplitude for each port."""

    rate: float
    offset: float
    covariance: Real  # of the rate and the offset
    levels: dict[float, tuple[float, float]]  # sign → mean, amplitude
    residual: float  # root mean square, as a share of the amplitude
    drift_error: float  # how far the phase would move, in radians, if a drift that the data show were fitted too

    def light(self, phase: Real, sign: Real) -> Real:
        """A port that was not swept is taken to have the other's levels."""
        default = next(iter(self.levels.values()))
        mean, amplitude = np.array([self.levels.get(one, default) for one in sign.tolist()]).T
        return np.asarray(mean + sign * amplitude * np.cos(phase))

    def phase_error(self, power: float) -> float:
        return float(np.sqrt(abs(np.array([power, 1]) @ self.covariance @ np.array([power, 1]))))


def fit_resistor(current: Real, voltage: Real) -> ResistorFit:
    """V = R·I·(1 + n·I²) + V₀, which is linear in R, R·n and V₀. V₀ is the meter's, and is left out of the power."""
    if len(np.unique(voltage)) > 3 and np.ptp(current) == 0:
        raise BadFit("dead: no current flows")
    if len(np.unique(current)) < 4:
        raise BadFit("poor fit: the I-V sweep needs at least 4 different points")
    scale = np.abs(current).max()
    design = np.column_stack([current / scale, (current / scale) ** 3, np.ones(len(current))])
    (linear, cubic, _), residuals = _linear_fit(design, voltage)
    covariance = _covariance(design, residuals)
    ohm, residual = 1000 * linear / scale, float(np.sqrt(np.mean(residuals**2)))
    if not 0.1 < ohm < 1e7 or linear < 10 * np.sqrt(covariance[0, 0]):
        raise BadFit(f"dead: the I-V sweep shows no resistance ({ohm:.3g} Ω), as for an open or a short circuit")
    if residual > _WORST_VOLTAGE_RESIDUAL * np.ptp(voltage) or not -0.25 < cubic / linear < 5:
        raise BadFit("poor fit: the I-V sweep is not that of a resistor; look for a source at its limit")
    slope = np.array([-cubic / linear, 1.0, 0.0]) / linear / scale**2
    ohm_error, nonlinearity_error = np.sqrt(
        [1e6 * covariance[0, 0] / scale**2, abs(slope @ covariance @ slope)]
    ).tolist()
    return ResistorFit(Resistor(float(ohm), float(cubic / linear / scale**2)), ohm_error, nonlinearity_error, residual)


def fit_fringe(power: Real, light: Real, sign: Real) -> FringeFit:
    """For a fixed rate the fit is linear, so we scan the rate for the best start, and then refine all together."""
    distinct, ports = np.unique(power), np.unique(sign)
    if len(distinct) < 8 or len(power) < 8 * len(ports):
        raise BadFit("poor fit: the fringe needs at least 8 different points")
    if np.ptp(light) <= 1e-12 * np.abs(light).max():
        raise BadFit("dead: the light does not change")
    span, scale = np.ptp(power), np.abs(light).max()
    member, light = (sign[:, None] == ports).astype(float), light / scale

    def linear(rate: float) -> tuple[Real, Real]:
        return _linear_fit(np.column_stack([sign * np.cos(rate * power), -sign * np.sin(rate * power), member]), light)

    # Beyond half a turn between points, a fringe cannot be told from a slower one.
    fastest = min(2 * np.pi * _MOST_FRINGES / span, np.pi / np.median(np.diff(distinct)))
    rate = min(np.arange(1.0, max(fastest * span, 2.0), 0.25) / span, key=lambda rate: np.sum(linear(rate)[1] ** 2))
    cosine, sine, *means = linear(rate)[0]

    def residuals(values: Real) -> Real:
        """For the rate, the offset, each port's mean and amplitude, and perhaps a drift of the brightness."""
        mean, amplitude = values[2 : 2 + 2 * len(ports)].reshape(2, -1) @ member.T
        brightness = 1 + values[2 + 2 * len(ports) :].sum() * np.linspace(-0.5, 0.5, len(light))
        return np.asarray(brightness * (mean + sign * amplitude * np.cos(values[1] + values[0] * power)) - light)

    start = [rate, np.arctan2(sine, cosine), *means, *[np.hypot(cosine, sine)] * len(ports)]
    steady, drifting = (
        least_squares(residuals, values, x_scale="jac", xtol=1e-13, ftol=1e-13, gtol=None, max_nfev=200)
        for values in (start, [*start, 0.0])
    )
    drifts = len(light) >= 16 and drifting.cost < steady.cost / 2
    moved = float(np.abs(np.polyval(drifting.x[:2] - steady.x[:2], distinct)).max()) * drifts
    # We keep to the usual model, of a steady brightness, unless that would spoil the fit.
    fit, moved = (drifting, 0.0) if moved > _WORST_PHASE_ERROR else (steady, moved)
    (rate, offset), (means, amplitudes) = fit.x[:2], fit.x[2 : len(start)].reshape(2, -1)
    noise = np.sqrt(np.mean(fit.fun**2))
    levels = {
        port: (scale * mean, scale * size) for port, mean, size in zip(ports.tolist(), means, amplitudes, strict=True)
    }
    fringe = FringeFit(
        float(rate),
        float(wrap(offset)),
        _covariance(fit.jac, fit.fun)[:2, :2],
        levels,
        noise / abs(amplitudes).max(),
        moved,
    )

    fringes, phase_error = rate * span / (2 * np.pi), max(map(fringe.phase_error, (power.min(), power.max())))
    if noise**2 > 0.5 * np.var(light - member @ means) or np.ptp(light) < 2 * _LEAST_CONTRAST:
        raise BadFit("dead: no fringe stands out from the noise")
    if fringes < _LEAST_FRINGES:
        raise BadFit(f"poor fit: the sweep covers {fringes:.2f} of a fringe, and needs half; the heater may be dead")
    if fringe.residual > _WORST_RESIDUAL or amplitudes.min() <= 0:
        raise BadFit(f"poor fit: the residuals are {fringe.residual:.0%} of the fringe; look for drift or a wrong port")
    if not phase_error < _WORST_PHASE_ERROR:
        raise BadFit(f"poor fit: the phase is uncertain by {phase_error:.2f} rad; sweep further, or take more points")
    return fringe


def fit_crosstalk(power: Real, light: Real, sign: Real, target: FringeFit, bias: Real) -> tuple[float, float]:
    """Radians per mW of the driven heater at the watched one, with the standard error.

    The watched heater's own fringe gives the shape of the response and, through its `bias` power, the point on it.
    The brightness is fitted afresh. At the top or bottom of a fringe both signs fit, and heat means the positive one.
    """
    if len(np.unique(power)) < 5:
        raise BadFit("poor fit: the crosstalk sweep needs at least 5 different points")
    phase, reach = target.offset + target.rate * bias, np.abs(power).max()
    slack = max(target.phase_error(float(bias.mean())), 1e-9)

    def misfit(rate: float, shift: float) -> Real:
        shape = target.light(phase + shift + rate * power, sign)
        return np.asarray(shape * (shape @ light) / (shape @ shape + 1e-300) - light)

    def refined(direction: int) -> tuple[float, float, float, Real]:
        rates = direction * np.linspace(0, target.rate, int(20 * target.rate * reach) + 50)
        rate = min(rates, key=lambda rate: np.sum(misfit(rate, 0.0) ** 2))
        shift = 0.0
        for _ in range(2):  # the second round knows the noise, and so how far to trust the offset
            noise = np.sqrt(np.mean(misfit(rate, shift) ** 2)) + 1e-9 * np.abs(light).max() + 1e-300
            fit = least_squares(
                lambda x, s=noise: np.append(misfit(*x) / s, x[1] / slack), [rate, shift], x_scale=[1 / reach, slack]
            )
            rate, shift = fit.x
        return (
            float(np.sum((fit.fun * noise) ** 2)),
            float(rate),
            float(np.sqrt(_covariance(fit.jac, fit.fun)[0, 0])),
            fit.fun[:-1] * noise,
        )

    warming, cooling = refined(1), refined(-1)
    _, rate, error, residuals = cooling if cooling[0] * (1 + 16 / len(power)) < warming[0] else warming
    amplitude = max(size for _, size in target.levels.values())
    if not (
        error * reach < _WORST_PHASE_ERROR
        and np.sqrt(np.mean(residuals**2)) < _WORST_RESIDUAL * amplitude
        and abs(rate) < target.rate
    ):
        raise BadFit("poor fit: the crosstalk sweep is unclear; bias the watched heater to the middle of its fringe")
    return rate, error


def _linear_fit(design: Real, values: Real) -> tuple[Real, Real]:
    coefficients: Real = np.asarray(np.linalg.lstsq(design, values)[0], dtype=float)
    return coefficients, design @ coefficients - values


def _covariance(jacobian: Real, residuals: Real) -> Real:
    _, values, vectors = np.linalg.svd(jacobian, full_matrices=False)
    variance = residuals @ residuals / max(len(residuals) - len(values), 1)
    return np.asarray(vectors.T / np.maximum(values, 1e-100) ** 2 @ vectors * variance)
