"""Find the basin of the true chip from no knowledge of its phases, by noisy descent (Adam: Kingma and Ba, 2015).

Both searches compare shares of the light, so the laser's power does not matter. Each output counts relative to its own
mean, because the dim ones, far from the lit port, are reached by few paths. Small batches of readings shake a search
out of shallow minima.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from neumark.for_backends import Real
from neumark_backends.lab.learning.dephased import DephasedLight, DephasedOptics
from neumark_backends.lab.learning.evaluation import LOG_POWER_PER_DB, Evaluation, Heating
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.series import Series
from neumark_backends.progress import progress

# A small chip has deep false minima, and needs hard shaking: small batches and long steps. On a large chip each phase
# makes little difference until the others are right, and the same shaking would melt what has been found.
_BATCH_A_SQUARED_PORT, _SMALLEST_BATCH = 0.8, 24
_STEPS_A_LAYER, _FEWEST_STEPS, _MOST_STEPS = 20, 150, 360
_PORTS_AT_LONGEST, _PHASE_STEP_FALL = 12, 1.25
# The longest step of each term, as a share of its expected size. Those of the phases shrink on a large chip.
_PHASE_LENGTHS = {"static": 0.25, "rate": 0.12}
_OTHER_LENGTHS = {
    "output loss": 0.014,
    "coupler error": 0.03,
    "mean coupler loss": 0.01,
    "profile": 0.03,
    "ground": 0.02,
    "tilt": 0.03,
    "lingering heat": 0.03,
}
# They wait for this share of the steps. Their gradient costs as much as all else, so only some steps take it.
_STATIC_ALONE, _OTHERS_EVERY = 0.15, 3

_DEPHASED_STEPS_A_PORT, _DEPHASED_BATCH_A_PORT = 10, 12
_DEPHASED_LENGTHS = {"static": 0.18, "output loss": 0.02, "rate": 0.015, "profile": 0.09, "ground": 0.06}
# The visibilities of the dephased light, by the share of the steps that is done. While its phases are wrong,
# interference only adds noise, so the MZIs come first and the loops between them later.
_VISIBILITY_INSIDE, _VISIBILITY_BETWEEN = {0.0: 0.3, 0.35: 0.98}, {0.0: 0.05, 1.0: 0.6}
# Speckle scatters by as much as its mean, but by at least this share of the output's usual light. Its flashes are cut.
_LEAST_SPECKLE, _BRIGHTEST_SPECKLE = 0.1, 10

# An output dimmer than this share of the light counts no more than one at this share.
_DIMMEST = 2e-5
_KEPT_SHARE = 0.9
_MOMENTUM, _MEMORY = 0.9, 0.99
_NO_SLOPE = 1e-6  # the rounding in the gradient of a parameter that no reading shows
_TINY = 1e-12

# From x, some readings, the terms to move, and the share of the steps that is done.
_Gradient = Callable[[Real, Series, list[str], float], Real]


def search(model: Model, x: Real, series: Series, rng: np.random.Generator, pace: float = 1.0) -> Real:
    """With coherent light, and with fewer and shorter steps at a lower `pace`."""
    ports = model.chip.ports
    steps = np.clip(_STEPS_A_LAYER * model.chip.optics.layers, _FEWEST_STEPS, _MOST_STEPS) * math.sqrt(pace)
    batch_size = max(round(_BATCH_A_SQUARED_PORT * ports**2), _SMALLEST_BATCH)
    shaking = min(_PORTS_AT_LONGEST / ports, 1) ** _PHASE_STEP_FALL
    longest = {name: pace * shaking * step for name, step in _PHASE_LENGTHS.items()}
    longest |= {name: pace * step for name, step in _OTHER_LENGTHS.items()}
    gradient = partial(_coherent_gradient, model, _floor(series))
    return _adam(model, x, series, rng, gradient, longest, round(steps), batch_size)


def dephased_search(model: Model, x: Real, series: Series, rng: np.random.Generator) -> Real:
    """With dephased light, which brings most phases of a large chip near enough for the other search."""
    x = x.copy()
    x[model.slices["stray light"]] = _background(model, series)  # or the search would steer light to the dim outputs
    steps, batch_size = _DEPHASED_STEPS_A_PORT * model.chip.ports, _DEPHASED_BATCH_A_PORT * model.chip.ports
    gradient = partial(_dephased_gradient, model, DephasedOptics.of(model.chip), _floor(series))
    return _adam(model, x, series, rng, gradient, _DEPHASED_LENGTHS, steps, batch_size)


def distance(model: Model, x: Real, series: Series) -> float:
    """Nearly the mean infidelity of the predicted shares, without the worst readings, which may be outliers.

    Each source loses its own worst, because a wrong corner of a large chip shows in only a few of them.
    """
    predicted = shares(model, series, Evaluation(model, x, series).powers)
    measured = shares(model, series, series.light)
    each = ((np.sqrt(predicted) - np.sqrt(measured)) ** 2).sum(axis=0)
    by_source = (np.sort(each[series.sources == source]) for source in np.unique(series.sources))
    return float(np.concatenate([own[: max(int(_KEPT_SHARE * len(own)), 1)] for own in by_source]).mean())


def shares(model: Model, series: Series, light: Real) -> Real:
    light = series.trusted * light.clip(0)
    return np.asarray(light / totals(model, series, light))


def totals(model: Model, series: Series, light: Real) -> Real:
    """Of each reading. With half or more of the outputs unwatched, that says little, so we assume a steady laser."""
    sums = light.sum(axis=0)
    if 2 * model.watched.sum() <= model.chip.ports:
        same_source = series.sources
        sums = series.monitor * np.bincount(same_source, sums)[same_source]
        sums /= np.bincount(same_source, series.monitor)[same_source]
    return np.asarray(sums + _TINY)


def _adam(
    model: Model,
    x: Real,
    series: Series,
    rng: np.random.Generator,
    gradient: _Gradient,
    longest: Mapping[str, float],
    steps: int,
    batch_size: int,
) -> Real:
    """The steps of the terms start at the `longest`, and shrink to nothing in the end."""
    terms, lengths = [name for name in longest if name in model.terms], np.zeros(model.size)
    for name in terms:
        lengths[model.slices[name]] = longest[name] * model.sigmas[model.slices[name]]

    momentum, mean_square = np.zeros(model.size), np.zeros(model.size)
    for step in range(1, steps + 1):
        progress.step("searching for the chip's phases: step %d of %d", step, steps)
        batch = series.select(rng.choice(len(series), min(batch_size, len(series)), replace=False))
        moves_all = step > _STATIC_ALONE * steps and step % _OTHERS_EVERY == 0
        slopes = gradient(x, batch, terms if moves_all else ["static"], step / steps)
        momentum += (1 - _MOMENTUM) * (slopes - momentum)
        mean_square += (1 - _MEMORY) * (slopes**2 - mean_square)
        direction = momentum / (1 - _MOMENTUM**step) / (np.sqrt(mean_square / (1 - _MEMORY**step)) + _NO_SLOPE)
        x = x - np.cos(np.pi / 2 * step / steps) ** 2 * lengths * direction
    return x


def _coherent_gradient(model: Model, floor: float, x: Real, series: Series, terms: list[str], _: float) -> Real:
    """Of the distance between the square roots of the shares."""
    evaluation = Evaluation(model, x, series)
    by_powers = _by_powers(model, series, floor, evaluation.powers, lambda ours, theirs: 1 - np.sqrt(theirs / ours))
    return evaluation.gradient(by_powers, np.zeros_like(by_powers), terms)


def _dephased_gradient(
    model: Model, optics: DephasedOptics, floor: float, x: Real, series: Series, terms: list[str], done: float
) -> Real:
    """Of the likelihood of speckle, whose power has an exponential distribution about that of the dephased light."""
    quantities = model.quantities(x)
    heating = Heating(model, quantities, series)
    inside, between = (
        float(np.interp(done, list(course), list(course.values())))
        for course in (_VISIBILITY_INSIDE, _VISIBILITY_BETWEEN)
    )
    light = DephasedLight(optics, model.on_sites(heating.phases), series.inputs, inside, between)
    loss_db = quantities["output loss"] @ series.trends + model.chip.optics.site_loss_db[-1, :, None]
    gains = np.exp(LOG_POWER_PER_DB * loss_db) * series.monitor

    def slope(ours: Real, theirs: Real) -> Real:
        spread = ours + _LEAST_SPECKLE
        return np.asarray(np.maximum((ours - theirs) / spread, -_BRIGHTEST_SPECKLE) / spread)

    coherent = gains * light.powers
    powers = coherent + quantities["stray"][:, series.sources] * coherent.sum(axis=0)
    by_light = gains * _by_powers(model, series, floor, powers, slope)
    by_phase = light.by_site_phase(by_light)[model.segment_sites, None]

    def by(quantity: str) -> tuple[Real, Real]:
        if quantity == "output loss":
            return LOG_POWER_PER_DB * (by_light * light.powers)[:, None], series.trends
        return heating.by(quantity, by_phase)

    return model.gradient(by, terms)


def _by_powers(model: Model, series: Series, floor: float, powers: Real, slope: Callable[[Real, Real], Real]) -> Real:
    """The derivatives of a cost, from its `slope` in a predicted share, given the measured one.

    Both are in units of their output's mean share, plus the `floor`.
    """
    weights = 1 / (series.usual / (series.usual.sum(axis=0) + _TINY) + floor)
    total = totals(model, series, series.trusted * powers)
    predicted, measured = series.trusted * powers.clip(0) / total + _TINY, shares(model, series, series.light)
    by_share = series.trusted * weights * slope(weights * predicted, weights * measured)
    return np.asarray(series.trusted * (by_share - totals(model, series, by_share * predicted)) / total)


def _background(model: Model, series: Series) -> float:
    """The steady share of the light at the dimmest output. Speckle would vary there by as much as its mean."""
    output, reading = np.unravel_index(np.where(series.trusted, series.usual, np.inf).argmin(), series.usual.shape)
    is_alike = series.trusted[output] & (series.sources == series.sources[reading])
    dimmest = shares(model, series, series.light)[output, is_alike]
    return max(float(dimmest.mean() - dimmest.std()), 0.0)


def _floor(series: Series) -> float:
    """The share of the light below which an output shows mostly noise."""
    return _DIMMEST + 3 * (series.one_count - min(float(np.quantile(series.light * series.trusted, 0.01)), 0))
