"""Re-tune a placed measurement for a measured chip, within what its heaters can do."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from neumark import Measurement
from neumark.for_backends import Index, Mask, Real, squared
from neumark_backends.chip.chip import Chip
from neumark_backends.tables.constrained_ascent import MET, Trial, TrialAt, satisfy, satisfy_and_ascend
from neumark_backends.tables.goals import Goal, goals, ideal_statistics
from neumark_backends.tables.light import Light
from neumark_backends.tables.phases import MeshPhases
from neumark_backends.tables.placement import Placement
from neumark_backends.tables.powers import lowest_powers, out_of_reach

# A large chip gets fewer starts: about this many MZIs over all of them.
_MZIS_IN_ALL_STARTS = 1500
_FEWEST_STARTS, _MOST_STARTS = 3, 16
_STARTS_ONCE_MET = 8
_PLACEMENTS_FOR_EACH_CHOICE_OF_PORTS = 2
# At bar and cross an MZI responds only in second order, so later starts are nudged away, each further than the last.
_FIRST_NUDGE_RAD, _NUDGE_STEP_RAD = 0.05, 0.1
# A heater that could stay off starts this warm, so that it can move both ways without a whole turn.
_ROOM_RAD = 1.0
_ROUNDING_SHARE = 1e-8  # of the success
_MOST_ROUNDS = 25
_LEAST_PROGRESS = 0.9  # a round must leave less than this share of the violation


class _HasTrial(Protocol):
    @property
    def trial(self) -> Trial: ...


_AnyStart = TypeVar("_AnyStart")
_AnyResult = TypeVar("_AnyResult", bound=_HasTrial)


@dataclass(frozen=True)
class Retuned:
    placement: Placement
    powers: Real
    input_phases: Real  # for each port
    trial: Trial


@dataclass(frozen=True)
class _Start:
    placement: Placement
    slots: Real
    input_phases: Real
    driven: Mask  # for each heater


def retune(chip: Chip, placements: Iterator[Placement]) -> Retuned:
    return best_result(
        _starts(_distinct(placements), chip),
        lambda start: list(goals(start.placement.measurement, chip.ports)),
        lambda start, goal: _Search(chip, goal, start).run(),
        lambda result: loses_little(result.trial, result.placement.measurement, chip),
    )


def best_result(
    starts: Iterator[_AnyStart],
    ladder_of: Callable[[_AnyStart], list[Goal]],
    search: Callable[[_AnyStart, Goal], _AnyResult],
    is_good_enough: Callable[[_AnyResult], bool],
) -> _AnyResult:
    """The first goal of the ladder that some start meets, or else the nearest that we came to the last."""
    for rung in itertools.count():
        starts, available = itertools.tee(starts)
        results = []
        for start in available:
            ladder = ladder_of(start)
            results.append(search(start, ladder[rung]))
            best = max(results, key=lambda result: result.trial.rank)
            if best.trial.met and (is_good_enough(best) or len(results) >= _STARTS_ONCE_MET):
                break
        if best.trial.met or rung == len(ladder) - 1:
            break
    return best


def loses_little(trial: Trial, measurement: Measurement, chip: Chip) -> bool:
    """Whether it loses no more than a path through every column does."""
    ideal = squared(measurement.rows @ trial.goal.kets.T) * chip.optics.full_depth_transmission
    least = np.log((trial.goal.gain[: len(ideal)] * ideal).sum()) - _ROUNDING_SHARE
    return not trial.goal.ascend or bool(trial.value >= least)


def _distinct(placements: Iterator[Placement]) -> Iterator[Placement]:
    """Without the circuits that split the light as an earlier one does."""
    seen: dict[bytes, list[Real]] = {}
    for placement in placements:
        if placement.blocks is None:
            yield placement
            continue
        known, sizes = seen.setdefault(placement.inputs.tobytes(), []), np.abs(placement.blocks)
        if len(known) < _PLACEMENTS_FOR_EACH_CHOICE_OF_PORTS and not any(np.allclose(sizes, old) for old in known):
            known.append(sizes)
            yield placement


def _starts(placements: Iterator[Placement], chip: Chip) -> Iterator[_Start]:
    """Each circuit plainly and then nudged, then the random placements or, without any, ever larger nudges."""
    rng = np.random.default_rng(0)
    effort = int(np.clip(_MZIS_IN_ALL_STARTS // (len(chip.interferometers) + 1), _FEWEST_STARTS, _MOST_STARTS))

    def nudged(start: _Start, spread: float) -> _Start:
        slots = start.slots.copy()
        slots[chip.slots[chip.working]] += rng.normal(0, spread, chip.working.sum())
        return replace(start, slots=slots, driven=chip.working)

    circuits: list[_Start] = []
    random = 0
    for placement in placements:
        if placement.blocks is None:
            if (random := random + 1) <= 2 * effort:
                yield nudged(_Start(placement, chip.cold_phases, np.zeros(chip.ports), chip.working), np.pi)
        elif 2 * len(circuits) < effort:
            circuits.append(_plain_start(placement, placement.phases(chip, correct=True), chip))
            yield circuits[-1]
            yield nudged(circuits[-1], _FIRST_NUDGE_RAD)
    for number, start in zip(range(effort - 2 * len(circuits)), itertools.cycle(circuits)):
        yield nudged(start, _NUDGE_STEP_RAD * (1 + number))


def _plain_start(placement: Placement, phases: MeshPhases, chip: Chip) -> _Start:
    """The lit heaters are driven, except for those that only add a phase which another can add too."""
    inside = np.isin(chip.slots, [slot for mzi in chip.interferometers for arm in mzi.arms for slot in arm])
    at_outputs = chip.optics.is_past_couplers[chip.optics.slot_sites[chip.slots]]
    spare = chip.working & phases.lit & ~phases.needed & ~inside & ~at_outputs
    room = np.zeros(len(phases.values))
    room[chip.slots[spare]] = _ROOM_RAD * np.sign(chip.rates[spare])
    moved = replace(phases, values=phases.values + room + phases.follows @ room)
    return _Start(placement, moved.slots, moved.inputs, phases.needed | spare)


class _Search:
    """One goal from one start. It moves the phases of the driven heaters, and perhaps those of the source."""

    def __init__(self, chip: Chip, goal: Goal, start: _Start) -> None:
        self.chip, self.goal, self.placement = chip, goal, start.placement
        self.slots, self.input_phases, self.driven = start.slots.copy(), start.input_phases.copy(), start.driven
        self.powers = np.zeros(len(chip.heaters))
        inputs, detectors = self.placement.inputs, self.placement.detectors
        self.entering = np.zeros((chip.ports, len(goal.kets)), dtype=complex)
        self.entering[inputs] = goal.kets.T
        self.outputs = np.concatenate([detectors, np.setdiff1d(np.arange(chip.ports), detectors)])
        # A source that must add phases anyway may as well add the best ones.
        is_random = self.placement.blocks is None
        adds_phases = self.placement.allows_source_phases if is_random else start.input_phases.any()
        self.sources: Index = inputs[1:] if adds_phases else inputs[:0]

    def run(self) -> Retuned:
        """Crosstalk moves the phases that we do not drive, and some are out of reach. So alternate until all agrees."""
        if self.placement.blocks is None or self.chip.lone_couplers:
            # From a poor start, the quickest way to no wrong verdicts is to give none. The ideal statistics forbid it.
            at = self._trial_at(ideal_statistics(self.placement.measurement, self.goal.kets, self.chip.ports))
            self._move_to(satisfy(at, at(self._free_phases())).x)
        must_ascend, last_violation = True, np.inf
        for _ in range(_MOST_ROUNDS):
            at, x = self._trial_at(self.goal), self._free_phases()
            self._move_to((satisfy_and_ascend(at, x) if must_ascend else satisfy(at, at(x))).x)
            must_ascend = self._set_powers()
            trial = self._trial_at(self.goal)(self._free_phases())
            if trial.violation < MET or (not must_ascend and trial.violation > _LEAST_PROGRESS * last_violation):
                break
            last_violation = np.inf if must_ascend else trial.violation
        return Retuned(self.placement, self.powers, self.input_phases, trial)

    def _set_powers(self) -> bool:
        """Hold each heater that cannot reach its phase at the nearer end of its range. True if there was one."""
        chip, driven_before = self.chip, self.driven
        self.powers = lowest_powers(chip, self.slots, self.driven, self.powers)
        while (short := out_of_reach(chip, self.powers)).any():
            rates = np.abs(chip.rates)
            is_nearer_to_full = rates * (self.powers - chip.max_powers) < 2 * np.pi - rates * self.powers
            self.driven = self.driven & ~short
            held = np.where(short, chip.max_powers * is_nearer_to_full, self.powers)
            self.powers = lowest_powers(chip, self.slots, self.driven, held)
        self.slots = chip.phases(self.powers)
        return self.driven is not driven_before

    def _free_phases(self) -> Real:
        return np.concatenate([self.slots[self.chip.slots[self.driven]], self.input_phases[self.sources]])

    def _with_free_phases(self, x: Real) -> tuple[Real, Real]:
        slots, input_phases = self.slots.copy(), self.input_phases.copy()
        slots[self.chip.slots[self.driven]], input_phases[self.sources] = np.split(x, [self.driven.sum()])
        return slots, input_phases

    def _move_to(self, x: Real) -> None:
        self.slots, self.input_phases = self._with_free_phases(x)

    def _trial_at(self, goal: Goal) -> TrialAt:
        optics = self.chip.optics
        # The first sites are the input ports, where the source's phases act.
        sites = np.concatenate([optics.slot_sites[self.chip.slots[self.driven]], self.sources])

        def at(x: Real) -> Trial:
            slots, input_phases = self._with_free_phases(x)
            entering = self.entering * np.exp(1j * input_phases[:, None])
            return Trial(x, Light.through(optics, optics.site_phases(slots), entering, self.outputs, sites), goal)

        return at
