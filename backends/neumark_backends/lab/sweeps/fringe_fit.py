"""The fit of a fringe, with an uncertainty that covers every model that the data do not rule out."""

import numpy as np

from neumark.for_backends import Real, wrap
from neumark_backends.lab.sweeps.fringe_models import FringeModel, choose_model, fit_plain, fit_regularised
from neumark_backends.lab.sweeps.fringe_points import FringePoints, check_opposite, check_points
from neumark_backends.lab.sweeps.least_squares import BadFit, rms

WORST_RESIDUAL = 0.25  # of the fringe's amplitude
WORST_PHASE_ERROR = 0.15  # radians, one standard deviation, anywhere in the sweep
_WORST_MODEL_ERROR = 0.3  # radians; this is a largest difference, so it compares with two standard deviations
_LEAST_FRINGES = 0.5
_LENGTH_ALLOWANCE = 0.02  # in fringes: noise must not fail a sweep of just half a fringe
_LEAST_CONTRAST = 0.003
# A stray reading is this many robust standard deviations off, and this share of the fringe's range.
_STRAY_DEVIATIONS, _LEAST_STRAY = 6.0, 0.1
_POINTS_PER_STRAY = 16
_MEDIAN_TO_DEVIATION = 1.48  # for normal noise
# The weights of the offset, turn and curvature in the phase, from no power to the end of the sweep.
_ALONG_SWEEP = np.vander(np.linspace(0, 1, 9), 3, increasing=True)


class FringeFit:
    """phase = offset + rate · P + curvature · P², with a positive rate. Errors cover the `rivals` too.

    `levels` has the mean and the amplitude for each port's sign, and `residual` is a share of the amplitude.
    """

    def __init__(self, chosen: FringeModel, rivals: list[FringeModel], plain: FringeModel) -> None:
        regularised = fit_regularised(chosen)

        def uncertainty(weights: Real) -> Real:
            """The noise's share, and the largest departure of any model that the data allow."""
            departures = [weights @ (other.phase_terms - chosen.phase_terms) for other in (*rivals, regularised)]
            by_noise = chosen.noise * regularised.sensitivities(weights)
            return np.asarray(np.hypot(by_noise, np.abs(departures).max(axis=0)))

        self._chosen, self.points = chosen, chosen.points
        self.model, self.residual = chosen.name, chosen.relative_residual
        means, amplitudes = (chosen.levels * self.points.gains).tolist()
        self.levels = {port: (means[k], amplitudes[k]) for k, port in enumerate(self.points.ports.tolist())}

        scales = self.points.power.max() ** -np.arange(3.0)
        offset, self.rate, self.curvature = (scales * chosen.phase_terms).tolist()
        self.offset = float(wrap(offset))
        # Without a curvature, the rate stands for the mean slope over the sweep.
        stated = np.eye(3) if "curvature" in chosen.terms else np.array([[1.0, 0, 0], [0, 1, 1], [0, 0, 0]])
        self.offset_error, self.rate_error, self.curvature_error = (scales * uncertainty(stated)).tolist()

        # How far the phases of other models lie from ours, in radians.
        furthest = max(rivals, key=chosen.distance)
        self.rival, self.model_error = furthest.name, chosen.distance(furthest)
        self.drift_error = max((chosen.distance(rival) for rival in rivals if "drift" in rival.effects), default=0.0)
        self.correction = chosen.distance(plain)
        self.phase_error = max(float(uncertainty(_ALONG_SWEEP).max()), self.model_error)  # the largest in the sweep

    def phase(self, power: Real) -> Real:
        return np.asarray(self.offset + power * (self.rate + self.curvature * power))

    def light(self, phase: Real, sign: Real) -> Real:
        """A port that was not swept is taken to have the other's levels."""
        default = next(iter(self.levels.values()))
        mean, amplitude = np.array([self.levels.get(one, default) for one in sign.tolist()]).T
        wave = sign * np.cos(phase)
        return np.asarray(mean + amplitude * (wave + self._chosen.terms.get("compression", 0) * wave**2))

    def curve(self, power: Real, port: float) -> Real:
        """The fitted light at one port, with the brightness that the sweep had."""
        points, model = self.points, self._chosen
        brightness = 1 + model.terms.get("drift", 0) * points.drift_time
        if (pairs := points.pairs) is not None:
            brightness[pairs] *= points.balanced[pairs].sum(axis=0) / model.light[pairs].sum(axis=0)
        rows = np.flatnonzero(points.sign == port)
        rows = rows[np.argsort(points.power[rows])]
        steady = self.light(self.phase(power), np.full(len(power), port))
        return np.asarray(np.interp(power, points.power[rows], brightness[rows]) * steady)


def fit_fringe(power: Real, light: Real, sign: Real) -> FringeFit:
    """It needs no starting values. Stray readings, and those at the end of a detector's range, are left out."""
    points = FringePoints(power, light, sign).unclipped()
    check_points(points)
    plain = _without_strays(fit_plain(points))
    if len(points.ports) > 1:
        check_opposite(plain.points, plain.relative_residual)
    _check_fringe_is_seen(plain)
    chosen, rivals = choose_model(plain)
    fringe = FringeFit(chosen, rivals, plain)
    _check_quality(chosen, fringe)
    return fringe


def _without_strays(plain: FringeModel) -> FringeModel:
    """A stray reading is far from the fit, while its neighbours are not."""
    for _ in range(len(plain.residuals) // _POINTS_PER_STRAY):
        points, sizes = plain.points, np.abs(plain.residuals)
        worst = int(sizes.argmax())
        jump = sizes[worst] - max(sizes[k] for k in (worst - 1, worst + 1) if 0 <= k < len(sizes))
        far = _STRAY_DEVIATIONS * _MEDIAN_TO_DEVIATION * np.median(sizes)
        if sizes[worst] < max(far, _LEAST_STRAY * np.ptp(plain.light)) or jump < sizes[worst] / 2:
            break
        stray = worst if points.pairs is None else points.pairs[:, worst]
        rest = points.only(~np.isin(np.arange(len(points.sign)), stray))
        check_points(rest)
        plain = fit_plain(rest)
    return plain


def _check_fringe_is_seen(plain: FringeModel) -> None:
    points = plain.points
    changes = points.observed(points.balanced) - points.observed(points.means[points.port_index])
    contrast = 1 / (2 * np.abs(points.balanced).max())
    if rms(plain.residuals) ** 2 > 0.5 * np.var(changes) or contrast < _LEAST_CONTRAST:
        raise BadFit("dead: no fringe stands out from the noise")


def _check_quality(model: FringeModel, fringe: FringeFit) -> None:
    fringes = np.ptp(model.phase) / (2 * np.pi)
    if fringes < _LEAST_FRINGES - _LENGTH_ALLOWANCE:
        raise BadFit(f"poor fit: the sweep covers {fringes:.2f} of a fringe, and needs half; the heater may be dead")
    if not model.is_physical:
        raise BadFit("poor fit: the two ports do not show opposite fringes; check their labels and detectors")
    if fringe.residual > WORST_RESIDUAL:
        raise BadFit(f"poor fit: the residuals are {fringe.residual:.0%} of the fringe; look for drift or a wrong port")
    if not (error := model.noise * model.sensitivities(_ALONG_SWEEP).max()) < WORST_PHASE_ERROR:
        raise BadFit(
            f"poor fit: the phase is uncertain by {error:.2f} rad; sweep further, take more points, or steady the light"
        )
    if fringe.model_error > _WORST_MODEL_ERROR:
        raise BadFit(
            f"poor fit: two models of the fringe ({fringe.model}; {fringe.rival}) disagree by "
            f"{fringe.model_error:.2f} rad; sweep further, or record both ports"
        )
