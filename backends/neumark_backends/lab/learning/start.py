"""From a design and readings to a model that lies in the right basin, with its dead and misstated heaters mended."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from neumark.for_backends import Mask, Real
from neumark_backends.chip.model.heater import Heater
from neumark_backends.lab.learning import basin
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.scans import FACTORS, nearest_factors, scan_heaters, silent_heaters
from neumark_backends.lab.learning.series import Series
from neumark_backends.progress import progress


class _Restart(NamedTuple):
    rate_factor: float = 1.0  # a search copes with rates that are all off by a fifth
    assume_dead: bool = False  # of the heaters that make no fringe


_RESTARTS = (_Restart(), _Restart(assume_dead=True), *map(_Restart, (0.78, 1.28, 1.0, 0.6, 1.65, 1.0)))
# A small chip has false minima that two attempts may agree on, and its attempts are cheap.
_SMALL_CHIP = 5  # ports
_MOST_PORTS_WITHOUT_DEPHASING = 8
_MOST_REPAIRS = 4
_STILL_GROWING = 0.7  # a search that leaves less than this share of the distance has not finished
_GENTLE_PACE, _PACE_AFTER_DEPHASING = 0.25, 0.5
# In the right basin, the scatter of the crosstalk leaves about a tenth of this infidelity for each layer of couplers.
_GOOD_DISTANCE_A_LAYER = 2e-4
_NEAR_DISTANCE = 0.03  # false minima lie further off than this
_SAME_DISTANCE = 0.9  # two attempts that end this close have found the same basin, or as good a one
# An attempt must do this much better for each heater that it mends: in the last MZIs, a reversed one fits as well.
_PLAINER = 2.0
# A heater is moved if that alone gains this share of the cost, and at least this share of what the best move gains.
_WORTH_A_REPAIR, _NEAR_THE_BEST = 0.02, 0.3
# A heater is dead if less than this share of its rate is left, and odd if its rate is off by this share.
_DEAD, _ODD = 0.12, 0.4
# It is believed only if its usual rate would add this much to χ² or, in a poor fit, this many times the whole cost.
_CONVINCING_SQUARES, _CONVINCING_COSTS = 100, 2


@dataclass(frozen=True, eq=False)
class Start:
    """A model at x, beside readings whose own noise gives the infidelity `noise`."""

    model: Model
    series: Series
    noise: float
    rng: np.random.Generator
    x: Real
    distance: float
    unmended: Start | None = None  # the same, before odd heaters were written into its chip
    mended: tuple[int, ...] = ()  # the numbers of those that matter to the fit

    @classmethod
    def in_file(cls, model: Model, series: Series, noise: float, rng: np.random.Generator) -> Start:
        x = np.zeros(model.size)
        return cls(model, series, noise, rng, x, basin.distance(model, x, series))

    def searched(self, x: Real, pace: float = 1.0) -> Start:
        x = basin.search(self.model, x, self.series, self.rng, pace)
        return replace(self, x=x, distance=basin.distance(self.model, x, self.series))

    def searched_afresh(self, x: Real) -> Start:
        """From phases that may all be wrong. Only random settings make the speckle that dephasing averages over."""
        if self.model.chip.ports > _MOST_PORTS_WITHOUT_DEPHASING and not self.series.is_sweep:
            return self.searched(basin.dephased_search(self.model, x, self.series, self.rng), _PACE_AFTER_DEPHASING)
        return self.searched(x)

    def or_else(self, other: Start) -> Start:
        return self if self.distance <= other.distance else other

    @property
    def is_good(self) -> bool:
        return self.distance < _GOOD_DISTANCE_A_LAYER * self.model.chip.optics.layers + 2 * self.noise

    @property
    def is_near(self) -> bool:
        return self.distance < _NEAR_DISTANCE + 2 * self.noise

    @property
    def factors(self) -> Real:
        """Each heater's rate, as a multiple of the file's."""
        return 1 + self.x[self.model.slices["rate"]]

    @property
    def usual_factor(self) -> float:
        tried = [restart.rate_factor for restart in _RESTARTS]
        return float(np.clip(np.median(self.factors), min(tried), max(tried)))

    @property
    def odd_heaters(self) -> Mask:
        """Those that are dead, or whose rate is far from the file's."""
        return np.asarray((np.abs(self.factors / self.usual_factor - 1) > _ODD) & self.model.chip.working)


def find_start(first: Start) -> Start:
    """First from the phases in the chip file, and then from random ones, until one ends well or two agree."""
    best, model, rng = first, first.model, first.rng
    for number, restart in enumerate(_RESTARTS):
        x = np.zeros(model.size)
        x[model.slices["rate"]] = restart.rate_factor - 1
        if restart.assume_dead:
            x[model.slices["rate"]][silent_heaters(model, first.series, rng)] = -1
        if number:
            x[model.slices["static"]] = rng.uniform(0, 2 * np.pi, len(model.segments))
        with progress.stage(f"attempt {number + 1} of at most {len(_RESTARTS)}"):
            found = _with_odd_heaters_in_chip(with_heaters_moved(_searched_on(first.searched_afresh(x))))
        progress.step("attempt %d ended at an infidelity of %.1e", number + 1, found.distance)
        is_repeat = _SAME_DISTANCE < found.distance / best.distance < 1 / _SAME_DISTANCE
        # In a dim corner, a false minimum can look like a dead or reversed heater. So that must be found twice.
        is_confirmed = found.mended == best.mended
        best = min(best, found, key=lambda start: start.distance * _PLAINER ** len(start.mended))
        has_ended = best.is_good or (is_repeat and best.is_near and model.chip.ports > _SMALL_CHIP)
        if has_ended and (is_confirmed or not best.mended):
            break
    return best


def _searched_on(start: Start) -> Start:
    """Search again from where the last search ended, while that gains much. Far from a basin, a small gain will do."""
    while not start.is_good:
        pace, enough = (_GENTLE_PACE, _STILL_GROWING) if start.is_near else (1.0, _SAME_DISTANCE)
        found = start.searched(start.x, pace)
        if found.distance > enough * start.distance:
            return start.or_else(found)
        start = found
    return start


def with_heaters_moved(start: Start) -> Start:
    """Move the heaters that would do far better at another rate or offset, and let the others follow."""
    for _ in range(_MOST_REPAIRS):
        scan = scan_heaters(start.model, start.x, start.series)
        gains = scan.gains.max(axis=1) * start.model.chip.working
        moved = gains > max(_WORTH_A_REPAIR, _NEAR_THE_BEST * gains.max())
        if not moved.any():
            break
        # Each keeps the usual rate if that gains nearly as much.
        is_plain = scan.gains[:, nearest_factors(start.usual_factor)] > _NEAR_THE_BEST * gains
        factors = np.where(is_plain, start.usual_factor, FACTORS[scan.gains.argmax(axis=1)])
        tried = start.searched(scan.applied(start.model, start.x, moved, factors), _GENTLE_PACE)
        # An MZI that is half a turn off, with neighbours that make up for it, looks like one with a reversed heater.
        if (is_reversed := moved & (factors < 0)).any():
            turned = scan.applied(start.model, start.x, moved & ~is_reversed, factors)
            turned[start.model.slices["static"]] += start.model.heaters_to_segments @ (np.pi * is_reversed)
            tried = tried.or_else(start.searched(turned, _GENTLE_PACE))
        if tried.distance > _SAME_DISTANCE * start.distance:
            return start.or_else(tried)
        start = tried
    return start


def _with_odd_heaters_in_chip(start: Start) -> Start:
    """Write dead heaters, and rates far from the file's, into the chip, so that their crosstalk follows suit.

    A heater that the light hardly feels may have wandered anywhere, and is put back.
    """
    if not (start.is_near and start.odd_heaters.any()):
        return start
    old, scan = start.model, scan_heaters(start.model, start.x, start.series)
    needed = _CONVINCING_SQUARES / scan.values if start.is_good else _CONVINCING_COSTS
    is_clear = start.odd_heaters & (-scan.gains[:, nearest_factors(start.usual_factor)] > needed)
    x = scan.applied(old, start.x, start.odd_heaters & ~is_clear, np.full(len(is_clear), start.usual_factor))
    x[old.slices["rate"]][is_clear] = 0

    factors = np.where(is_clear, start.factors, 1)
    heaters = tuple(map(_with_rate, old.chip.heaters, factors.tolist(), old.mean_powers.tolist()))
    chip = replace(old.chip, heaters=heaters)
    series = start.series.with_drives(chip, start.series.drives)
    model = Model(chip, series)
    carried = np.zeros(model.size)
    for name in model.terms:
        carried[model.slices[name]] = x[old.slices[name]]
    settled = replace(start, model=model, series=series, unmended=start).searched(carried, _GENTLE_PACE)
    matter = start.odd_heaters if _SAME_DISTANCE * settled.distance > start.distance else is_clear
    return replace(settled, mended=tuple(np.flatnonzero(matter).tolist()))


def _with_rate(heater: Heater, factor: float, mean_power: float) -> Heater:
    """It keeps its phase at its mean power."""
    at_mean = heater.phase_offset_rad + heater.own_phase(mean_power)
    if abs(factor) < _DEAD:
        return replace(heater, stuck_phase_rad=at_mean)
    heater = replace(heater, rad_per_mw=factor * heater.rad_per_mw, rad_per_mw2=factor * heater.rad_per_mw2)
    return replace(heater, phase_offset_rad=at_mean - heater.own_phase(mean_power))
