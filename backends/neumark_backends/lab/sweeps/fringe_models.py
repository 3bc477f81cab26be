"""Models of one fringe: the plain cosine, and the cosine with one or two of the effects that distort a real one.

With u the power as a share of its largest value, t the time from −1/2 to 1/2, and c = ±cos(phase) for cross and bar:

    phase = offset + turn · u + curvature · u² + odd · u^(3/2)
    light = (mean + amplitude · (c + compression · c²)) · (1 + drift · t)

Each port has its own mean and amplitude. Where both ports were read, we fit the cross port's share of their sum, in
which the source's brightness cancels. The drift is then that of one port against the other.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.special import fdtrc

from neumark.for_backends import Real
from neumark_backends.lab.sweeps.fringe_points import FringePoints, scan_rate
from neumark_backends.lab.sweeps.least_squares import rms, sensitivities

# A chip file cannot hold the odd term, the cube of the drive. It keeps a drift from being blamed for such a phase.
_EFFECTS = ("drift", "compression", "curvature")
_CHOICES = (*combinations(_EFFECTS, 1), *combinations(_EFFECTS, 2), _EFFECTS, ("curvature", "odd"))
# What a sweep may well have without showing it. The curvature is a share of the turn.
_USUAL_SIZES = {"drift": 0.05, "compression": 0.03, "curvature": 0.03}
_PHASE_TERMS = ("offset", "turn", "curvature")
_LEAST_SPARE_POINTS = 3
_LEAST_RESIDUAL = 1e-6  # of the fringe's range; below it, models differ by rounding alone
_MOST_CORRELATION = 0.9  # of neighbouring residuals; an estimate from tens of points cannot show more

# A gain is the factor by which an effect lowers the variance of the residuals. Real light wanders, so that a first
# effect often gains a little for no good reason, and a second one has still more freedom to follow the wander.
_CHANCE = 1e-3
_LEAST_GAIN_OF_FIRST, _LEAST_GAIN_OF_FURTHER = 1.5, 3.0
# A model replaces a simpler one at any of these gains for each added effect, if it moves the phase by this many
# radians. The less is at stake, the more evidence it takes to leave the plain cosine that labs compare with.
_WORTHWHILE = ((4.0, 0.1), (16.0, 0.05), (100.0, 0.005))
_RIVAL_GAIN = 4.0  # the best model rules out those that it beats by more
_DECISIVE_GAIN = 16.0  # but the plain one only by this much
_CURVATURE_HANDICAP = 2.0  # in a close call, blame the light and not the heater


@dataclass(frozen=True, eq=False)
class FringeModel:
    """A fitted model. `terms` has the offset, the turn and each effect, and `levels` a mean and an amplitude a port."""

    points: FringePoints
    terms: dict[str, float]
    levels: Real
    residuals: Real  # in units of the fringe's range
    jacobian: Real

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(self.terms)[2:]

    @property
    def name(self) -> str:
        return " and ".join(self.effects).replace("odd", "a term in the drive's cube") or "plain"

    @property
    def spare_points(self) -> int:
        return len(self.residuals) - len(self.terms) - self.levels.size + (self.points.pairs is not None)

    @cached_property
    def variance(self) -> float:
        return float(self.residuals @ self.residuals / self.spare_points + _LEAST_RESIDUAL**2)

    @property
    def relative_residual(self) -> float:
        """The root mean square, as a share of the amplitude."""
        return rms(self.residuals) / float(np.abs(self.levels[1]).max())

    @cached_property
    def phase(self) -> Real:
        return _phase(self.points, self.terms)

    @cached_property
    def light(self) -> Real:
        return _light(self.points, self.terms, self.levels)

    @property
    def is_physical(self) -> bool:
        """More power gives more phase, and more light a higher reading."""
        rises = (np.diff(self.phase[np.argsort(self.points.power)]) >= 0).all()
        return bool(rises and abs(self.terms.get("compression", 0)) < 0.5 and self.levels[1].min() > 0)

    @cached_property
    def noise(self) -> float:
        """The white noise that would mislead as much. Light that wanders leaves runs of like residuals."""
        correlation = self.residuals[1:] @ self.residuals[:-1] / (self.residuals @ self.residuals + 1e-300)
        correlation = np.clip(correlation, 0, _MOST_CORRELATION)
        return float(np.sqrt(self.variance * (1 + correlation) / (1 - correlation)))

    def sensitivities(self, weights: Real) -> Real:
        """The `sensitivities` of sums of the offset, turn and curvature."""
        sums = np.zeros((len(weights), self.jacobian.shape[1]))
        places = [list(self.terms).index(key) for key in _PHASE_TERMS if key in self.terms]
        sums[:, places] = weights[:, : len(places)]
        return sensitivities(sums, self.jacobian)

    @property
    def phase_terms(self) -> Real:
        """The offset, turn and curvature. With an odd term, those that come nearest."""
        if "odd" in self.terms:
            return np.polyfit(self.points.share, self.phase, 2)[::-1]
        return np.array([self.terms.get(key, 0.0) for key in _PHASE_TERMS])

    def distance(self, other: "FringeModel") -> float:
        """The largest difference of their phases."""
        return float(np.abs(self.phase - other.phase).max())


def fit_plain(points: FringePoints) -> FringeModel:
    rows = np.arange(len(points.sign)) if points.pairs is None else points.pairs[0]
    light = points.observed(points.balanced) * points.sign[rows]
    rate, (amplitude, *_), _ = scan_rate(points.power[rows], light, np.unique_inverse(points.sign[rows])[1])
    terms = {"offset": float(np.angle(amplitude)), "turn": rate * points.power.max()}
    return _refined(points, terms, np.array([points.means, np.full(len(points.ports), abs(amplitude))]))


def _fit_effects(plain: FringeModel) -> list[FringeModel]:
    """Each model starts from the best of those that it contains."""
    models = [plain]
    for effects in _CHOICES:
        if plain.spare_points - len(effects) >= _LEAST_SPARE_POINTS:
            start = min((m for m in models if set(m.effects) < set(effects)), key=lambda m: rms(m.residuals))
            terms = {key: start.terms.get(key, 0.0) for key in ("offset", "turn", *effects)}
            if (model := _refined(plain.points, terms, start.levels)).is_physical:
                models.append(model)
    return models[1:]


def fit_regularised(model: FringeModel) -> FringeModel:
    """The model with the effects that it lacks, each held to its usual size.

    Over one fringe, a drift or a curvature can move the phase and leave almost no trace. This fit shows by how much.
    """
    usual = _USUAL_SIZES | {"curvature": _USUAL_SIZES["curvature"] * model.terms["turn"]}
    weights = {effect: model.noise / usual[effect] for effect in _EFFECTS if effect not in model.effects}
    terms = {key: model.terms.get(key, 0.0) for key in ("offset", "turn", *_EFFECTS)}
    return _refined(model.points, terms, model.levels, weights)


def _refined(
    points: FringePoints, terms: dict[str, float], levels: Real, weights: dict[str, float] | None = None
) -> FringeModel:
    """Levenberg-Marquardt from these values. `weights` are those of a Tikhonov penalty on their terms."""
    target = points.observed(points.balanced)

    def unpacked(values: Real) -> tuple[dict[str, float], Real]:
        return dict(zip(terms, values.tolist(), strict=False)), values[len(terms) :].reshape(2, -1)

    def residuals(values: Real) -> Real:
        terms_now, levels_now = unpacked(values)
        light = _light(points, terms_now, levels_now)
        penalties = [weight * terms_now[key] for key, weight in (weights or {}).items()]
        if points.pairs is not None:  # a share leaves the scale of the levels free, so we tie it to the mean light
            penalties.append(light[points.pairs].sum(axis=0).mean() - points.mean_total)
        return np.concatenate([points.observed(light) - target, penalties])

    # All values are near 1 in size or smaller, so one absolute step suits all the finite differences.
    jacobian = partial(approx_fprime, f=residuals)
    fit = least_squares(residuals, [*terms.values(), *levels.flat], jacobian, method="lm", x_scale=1.0, max_nfev=100)
    return FringeModel(points, *unpacked(fit.x), fit.fun[: len(target)], fit.jac)


def _phase(points: FringePoints, terms: dict[str, float]) -> Real:
    share = points.share
    slope = terms["turn"] + terms.get("curvature", 0) * share + terms.get("odd", 0) * np.sqrt(share)
    return np.asarray(terms["offset"] + slope * share)


def _light(points: FringePoints, terms: dict[str, float], levels: Real) -> Real:
    mean, amplitude = levels[:, points.port_index]
    wave = points.sign * np.cos(_phase(points, terms))
    steady = mean + amplitude * (wave + terms.get("compression", 0) * wave**2)
    return np.asarray(steady * (1 + terms.get("drift", 0) * points.drift_time))


def choose_model(plain: FringeModel) -> tuple[FringeModel, list[FringeModel]]:
    """The model to use, and its rivals, itself among them."""
    models = _supported([plain, *_fit_effects(plain)])
    chosen = plain
    for count in sorted({len(model.effects) for model in models[1:]}):
        best = min((model for model in models if len(model.effects) <= count), key=_score)
        if _is_worthwhile(best, chosen):
            chosen = best
    if "odd" in chosen.effects:  # the nearest that a chip file can hold
        chosen = next((model for model in models if model.effects == ("curvature",)), plain)
    least = min(model.variance for model in models)
    rivals = [chosen, *(model for model in models if model.variance < _RIVAL_GAIN * least)]
    return chosen, [*rivals, plain] if plain.variance < _DECISIVE_GAIN * chosen.variance else rivals


def _supported(models: list[FringeModel]) -> list[FringeModel]:
    """Those in which every effect does more than chance and wander would, by an F-test and by its gain."""

    def beats(model: FringeModel, simpler: FringeModel) -> bool:
        added, gain = len(model.effects) - len(simpler.effects), simpler.variance / model.variance
        statistic = (gain * simpler.spare_points - model.spare_points) / added
        least_gain = _LEAST_GAIN_OF_FIRST if len(model.effects) == 1 else _LEAST_GAIN_OF_FURTHER
        return bool(gain > least_gain and fdtrc(added, model.spare_points, statistic) < _CHANCE)

    return [m for m in models if all(beats(m, other) for other in models if set(other.effects) < set(m.effects))]


def _score(model: FringeModel) -> float:
    return model.variance * (_CURVATURE_HANDICAP if "curvature" in model.effects else 1)


def _is_worthwhile(model: FringeModel, simpler: FringeModel) -> bool:
    gain = (_score(simpler) / _score(model)) ** (1 / max(len(model.effects) - len(simpler.effects), 1))
    if model.effects == ("compression",) and gain > _DECISIVE_GAIN:  # wandering light does not look like that
        return True
    return any(gain > least and model.distance(simpler) > shift for least, shift in _WORTHWHILE)
