"""Try every heater at other rates and offsets, and on other heaters' drives, where small steps would never get.

An output's amplitude is a + b·e^{iδ} in the phase δ of one waveguide. So the cost of any δ follows from two sums over
the readings, and needs no further pass through the chip.
"""

from dataclasses import dataclass

import numpy as np

from neumark.for_backends import Index, Mask, Real, squared
from neumark_backends.chip.model.optics import phase_factors
from neumark_backends.lab.learning.basin import shares, totals
from neumark_backends.lab.learning.dephased import DephasedLight, DephasedOptics
from neumark_backends.lab.learning.evaluation import Evaluation
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.series import Series
from neumark_backends.progress import progress

# Multiples of the rad/mW in the chip file: dead, reversed, and all between.
FACTORS = np.arange(-15, 21) / 10
_OFFSETS = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_MOST_READINGS = 500
# A fringe is plain if it is this much stronger than chance on each of some random chips, and absent below this share.
_RANDOM_CHIPS, _PLAIN_FRINGE, _NO_FRINGE = 4, 4.0, 0.3
_DIM = 1e-3  # keeps the weight of a dark output finite, as a share of the light


@dataclass(frozen=True, eq=False)
class Scan:
    """For each heater (a row) and each of the `FACTORS` on its rate: the best shift of its phase, and what that gains.

    Gains are shares of the whole cost, which is a sum over this many `values`. `affinities[h, k]` says how much better
    the waveguide of heater h follows the drive of heater k than that of a random one, in standard deviations.
    """

    shifts: Real
    gains: Real
    values: int
    affinities: Real

    def applied(self, model: Model, x: Real, heaters: Mask, factors: Real) -> Real:
        """x, with these heaters at the nearest of the scanned factors."""
        x, nearest = x.copy(), nearest_factors(factors)
        x[model.slices["rate"]][heaters] = FACTORS[nearest[heaters]] - 1
        np.add.at(x[model.slices["static"]], model.heater_segments[heaters], self.shifts[heaters, nearest[heaters]])
        return x


def nearest_factors(factors: Real | float) -> Index:
    return np.asarray(np.abs(np.subtract.outer(factors, FACTORS)).argmin(axis=-1))


def scan_heaters(model: Model, x: Real, series: Series) -> Scan:
    progress.step("scanning the rate of every heater")
    series = series.sample(_MOST_READINGS)
    evaluation = Evaluation(model, x, series)
    predicted = evaluation.coherent
    total = totals(model, series, series.trusted * predicted)
    measured = shares(model, series, series.light) * total
    weights = series.trusted / (predicted + measured + _DIM * total)
    weights, measured, heat = weights.astype(np.float32), measured.astype(np.float32), evaluation.heating.heat

    through = evaluation.light_through_heaters()
    around = evaluation.trace.output * np.sqrt(evaluation.gains) - through
    beat, steady = around.conj() * through, squared(around) + squared(through)
    first, second = 4 * (weights * (steady - measured) * beat).sum(axis=1), 2 * (weights * beat**2).sum(axis=1)
    now, cost = (first + second).real.sum(axis=1), (weights * (predicted - measured) ** 2).sum()
    # Take each heater's own phase out, so that another can go in.
    undone = phase_factors(-(1 + x[model.slices["rate"], None].astype(np.float32)) * heat)
    first, second = first * undone, second * undone**2

    own = phase_factors(FACTORS.astype(np.float32)[:, None, None] * heat)
    once, twice = np.einsum("hr,fhr->hf", first, own), np.einsum("hr,fhr->hf", second, own * own)
    costs = (once[..., None] * np.exp(1j * _OFFSETS) + twice[..., None] * np.exp(2j * _OFFSETS)).real

    # Only the first sum follows a fringe. Unrelated drives leave it a random walk of this length.
    chance = np.linalg.norm(first, axis=1, keepdims=True).clip(_DIM)
    affinities = np.abs((first - first.mean(axis=1, keepdims=True)) @ phase_factors(heat).T) / chance
    np.fill_diagonal(affinities, 0)
    gains = (now[:, None] - costs.min(axis=2)) / (cost + np.finfo(float).tiny)
    return Scan(_OFFSETS[costs.argmin(axis=2)], gains, int(series.trusted.sum()), affinities)


def fringe_affinities(model: Model, series: Series) -> Real:
    """Like the `affinities` of a scan, but for heaters inside MZIs alone, and without any fit.

    Averaged over the other phases, every other MZI splits evenly, and each leaves a pattern of its own at the outputs.
    """
    half_open = np.full((len(model.heater_segments), len(series)), np.pi / 2)
    phases = model.on_sites(model.heaters_to_segments @ half_open)
    light = DephasedLight(DephasedOptics.of(model.chip), phases, series.inputs, inside=1, between=0)
    usual = shares(model, series, series.usual)
    changes = (shares(model, series, series.light) - usual) / (usual + _DIM)
    patterns = light.by_site_phase(changes)[model.segment_sites[model.heater_segments]]
    chance = np.linalg.norm(patterns, axis=1, keepdims=True).clip(_DIM)
    return np.asarray(np.abs(patterns @ phase_factors(model.heat(series.powers)).T) / chance)


def silent_heaters(model: Model, series: Series, rng: np.random.Generator) -> Mask:
    """Those that should make a plain fringe at the outputs, whatever the other phases are, but make none.

    A dead heater near a lit port leads the whole search astray, so it must be found without any fit.
    """
    turns = phase_factors(model.heat(series.powers))

    def fringe_strengths(light: Real) -> Real:
        """Near 1 by chance."""
        light = shares(model, series, light)
        found, chance = np.zeros(len(turns)), 0.0
        for lit in series.inputs == np.unique(series.inputs)[:, None]:
            changes = light[:, lit] - light[:, lit].mean(axis=1, keepdims=True)
            found += squared(turns[:, lit] @ changes.T).sum(axis=1)
            chance += (changes**2).sum()
        return found / max(chance, _DIM)

    expected = []
    for _ in progress.each("looking for dead heaters: random chip", range(_RANDOM_CHIPS)):
        x = np.zeros(model.size)
        x[model.slices["static"]] = rng.uniform(0, 2 * np.pi, len(model.segments))
        expected.append(fringe_strengths(Evaluation(model, x, series).powers))
    least = np.min(expected, axis=0)
    is_silent = (least > _PLAIN_FRINGE) & (fringe_strengths(series.light) < _NO_FRINGE * least)
    return np.asarray(is_silent & model.chip.working)
