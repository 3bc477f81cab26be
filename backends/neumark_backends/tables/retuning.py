"""Re-tune a placed measurement for a measured chip, within what its heaters can do."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from neumark.frontend.measurement import Measurement
from neumark.numerics.arrays import Mask, Real, squared
from neumark_backends.chip.chip import Chip
from neumark_backends.tables.goals import Goal, Light, goals
from neumark_backends.tables.phases import mesh_phases
from neumark_backends.tables.placement import Placement
from neumark_backends.tables.powers import lowest_powers, out_of_reach
from neumark_backends.tables.tuning import MET, Trial, satisfy, tune

_MOST_STARTS = 16
_STARTS_ONCE_MET = 8
_MOST_ROUNDS = 25


@dataclass(frozen=True)
class Tuned:
    placement: Placement
    powers: Real
    input_phases: Real  # for each port
    trial: Trial

    @property
    def met(self) -> bool:
        return self.trial.violation < 100 * MET and self.trial.goal.promise(squared(self.trial.light.amplitudes))

    @property
    def rank(self) -> tuple[bool, float]:
        return self.met, self.trial.value if self.met else -self.trial.violation


def retune(measurement: Measurement, chip: Chip, placements: Iterator[Placement]) -> Tuned:
    """The first of the strategy's goals that some start meets, or else the nearest that we came to the last."""
    effort = int(np.clip(1500 // (len(chip.mzis) + 1), 3, _MOST_STARTS))
    distinct = _distinct(placements)
    for goal in goals(measurement, chip.ports):
        # A result is good enough once it loses no more than a path through every column does.
        ideal = squared(measurement.rows @ goal.kets.T) * chip.optics.full_depth_transmission
        enough = np.log((goal.gain[: len(ideal)] * ideal).sum())
        distinct, available = itertools.tee(distinct)
        results: list[Tuned] = []
        for start in itertools.islice(_starts(available, chip), effort):
            results.append(_tuned(chip, goal, *start))
            best = max(results, key=lambda result: result.rank)
            if best.met and (best.trial.value >= enough or not goal.ascend or len(results) >= _STARTS_ONCE_MET):
                break
        if best.met:
            break
    return best


def _distinct(placements: Iterator[Placement]) -> Iterator[Placement]:
    """Two that differ for each choice of ports."""
    seen: dict[bytes, list[Real]] = {}
    for placement in placements:
        known, sizes = seen.setdefault(placement.inputs.tobytes(), []), np.abs(placement.blocks)
        if len(known) < 2 and not any(np.allclose(sizes, other) for other in known):
            known.append(sizes)
            yield placement


def _starts(placements: Iterator[Placement], chip: Chip) -> Iterator[tuple[Placement, Mask, Real]]:
    """A placement, the heaters to drive, and a nudge to its phases: plain ones first, then more and more nudged.

    At bar and cross an MZI responds only in second order, so a search can get stuck there.
    """
    rng, tried = np.random.default_rng(0), []
    for placement in placements:
        tried.append(placement)
        yield placement, chip.working & placement.lit[chip.slots], np.zeros(len(placement.lit))
        yield placement, chip.working, rng.normal(0, 0.05, len(placement.lit))
    for number, placement in enumerate(itertools.cycle(tried)):
        yield placement, chip.working, rng.normal(0, 0.1 * (1 + number), len(placement.lit))


def _tuned(chip: Chip, goal: Goal, placement: Placement, driven: Mask, nudge: Real) -> Tuned:
    start = mesh_phases(placement, chip, correct=True)
    slots = len(start.slots)
    light = np.zeros((chip.ports, len(goal.kets)), dtype=complex)
    light[placement.inputs] = goal.kets.T
    outputs = np.concatenate([placement.detectors, np.setdiff1d(np.arange(chip.ports), placement.detectors)])
    # A source that must add phases anyway may as well add the best ones.
    sources = slots + placement.inputs[1:] if start.inputs.any() else placement.inputs[:0]
    phases = np.concatenate([start.slots, start.inputs])
    phases[chip.slots[driven]] += nudge[chip.slots[driven]]

    def problem(driven: Mask) -> tuple[Mask, Callable[[Real], Trial]]:
        free = np.isin(np.arange(len(phases)), np.concatenate([chip.slots[driven], sources]))

        def at(x: Real) -> Trial:
            moved = phases.copy()
            moved[free] = x
            amplitudes, after, before = chip.optics.linearise(
                moved[:slots], light * np.exp(1j * moved[slots:, None]), outputs
            )
            return Trial(x, Light(amplitudes, after[:, free], before[:, free]), goal)

        return free, at

    # Crosstalk moves the phases that we do not drive, and some may be out of reach. So alternate until all agrees.
    powers, afresh, last = np.zeros(len(chip.heaters)), True, np.inf
    for _ in range(_MOST_ROUNDS):
        free, at = problem(driven)
        phases[free] = (tune(at, phases[free]) if afresh else satisfy(at, at(phases[free]))).x
        powers, afresh = lowest_powers(chip, phases, driven, powers), False
        while (short := out_of_reach(chip, powers)).any():
            own = np.array([heater.rad_per_mw for heater in chip.heaters])
            nearer_to_full = own * (powers - chip.max_powers) < 2 * np.pi - own * powers
            driven, afresh = driven & ~short, True
            powers = lowest_powers(chip, phases, driven, np.where(short, chip.max_powers * nearer_to_full, powers))
        phases[:slots] = chip.phases(powers)
        free, at = problem(driven)
        trial = at(phases[free])
        if trial.violation < MET or (not afresh and trial.violation > 0.9 * last):
            break
        last = np.inf if afresh else trial.violation
    return Tuned(placement, powers, phases[slots:], trial)
