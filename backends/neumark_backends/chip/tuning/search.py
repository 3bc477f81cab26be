"""Re-tune a measurement for a measured chip: the best result over its goals and its starts."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neumark import Measurement
from neumark.errors import InputError
from neumark.for_backends import Option, Remedy, squared
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.tuning.goals import Goal, goals, ideal_statistics
from neumark_backends.chip.tuning.optimisers import MET, Effort, Iterate, levenberg_marquardt, maximise
from neumark_backends.chip.tuning.powers import out_of_reach, ranges_rad, reach_error
from neumark_backends.chip.tuning.working_point import WorkingPoint, reached_heaters
from neumark_backends.progress import progress

# An unambiguous measurement should keep this share of its ideal success, after the loss of a path through every layer.
SUCCESS_AIM = 0.97
_MOST_ROUNDS = 25
_LEAST_PROGRESS = 0.7  # a round must leave less than this share of the violation
# A large chip gets fewer starts: about this many MZIs over all of them.
_MZIS_IN_ALL_STARTS = 1500
FEWEST_STARTS, _STARTS_ONCE_MET, _MOST_STARTS = 3, 8, 16
# At bar and cross an MZI responds only in second order, so later starts are nudged away, each further than the last.
_FIRST_NUDGE_RAD, _NUDGE_STEP_RAD = 0.05, 0.1
# States that are made this well have the overlaps that were asked for, to a thousandth.
FAITHFUL = 1 - 1e-6
# Rounding moves the end of a search, and must not choose the ports. So a later start wins only by these factors: on the
# gain, on a violation that is left, and on the states' infidelity.
_MORE_GAIN, _LESS_VIOLATION, _LESS_INFIDELITY = 1.002, 1.1, 3.0
# The largest job that was measured, 48 states on 96 ports, has nearly so many operations a step. So many amplitudes
# take 0.6 GB, and a search holds a few times that.
MOST_OPERATIONS, MOST_AMPLITUDES = 2e11, 40_000_000


class TooLargeToRetune(InputError):
    """No other chip of the same design would do better."""


@dataclass(frozen=True, eq=False)
class Tuned:
    """A working point, and how its goal fares there."""

    point: WorkingPoint
    iterate: Iterate

    @classmethod
    def at(cls, point: WorkingPoint, goal: Goal | None = None) -> "Tuned":
        """By default for the strategy's own promise."""
        return cls(point, point.evaluator(goal or next(_all_goals(point)))(point.x))

    @property
    def is_met(self) -> bool:
        return self.iterate.is_met and self.point.is_within_reach

    @property
    def share_of_ideal(self) -> float:
        """Its gain, over that of the ideal circuit with the loss of a path through every layer."""
        goal, transmission = self.iterate.goal, self.point.chip.optics.full_depth_transmission
        ideal = squared(self.point.placement.measurement.rows @ goal.kets.T) * transmission
        return float(np.exp(self.iterate.objective.value) / (goal.gain[: len(ideal)] * ideal).sum())

    @property
    def infidelity(self) -> float:
        return float(1 - min(self.point.fidelities.min(), FAITHFUL))

    @property
    def is_good_enough(self) -> bool:
        """Whether it needs no further start. The larger the job, the less success is worth one."""
        effort = self.iterate.effort
        loses_little = self.share_of_ideal >= (SUCCESS_AIM if effort.is_slow else 1 - effort.negligible_share)
        is_faithful = self.infidelity < _LESS_INFIDELITY * (1 - FAITHFUL)
        return self.is_met and is_faithful and (loses_little or not self.iterate.goal.ascend)

    def beats(self, other: "Tuned") -> bool:
        if self.point.is_within_reach != other.point.is_within_reach:
            return self.point.is_within_reach
        if self.is_met != other.is_met:
            return self.is_met
        if not self.is_met:
            return _LESS_VIOLATION * self.iterate.violation < other.iterate.violation
        if not 1 / _LESS_INFIDELITY < self.infidelity / other.infidelity < _LESS_INFIDELITY:
            return self.infidelity < other.infidelity
        return self.share_of_ideal > _MORE_GAIN * other.share_of_ideal


def best_tuned(starts: Iterator[WorkingPoint]) -> Tuned:
    """The first goal that some start meets, or else the nearest that we came to the last fallback."""
    first = next(starts)
    starts, count = itertools.chain([first], starts), len(_goals_at(first))
    for fallback in range(count):
        starts, these = itertools.tee(starts)
        best = _best_for_goal(these, fallback, f"fallback {fallback} of {count - 1}, " if fallback else "")
        if best.is_met:
            break
    # A heater with less than half a turn cannot switch its MZI. If that spoils the result, its limit needs mending.
    too_short = ranges_rad(first.chip) < np.pi
    if (not best.is_met or best.share_of_ideal < 0.5) and out_of_reach(first.chip, first.powers)[too_short].any():
        raise reach_error(first.chip, first.powers)
    return best


def _best_for_goal(starts: Iterator[WorkingPoint], fallback: int, name: str) -> Tuned:
    best = None
    for number, start in enumerate(starts, 1):
        goal = _goals_at(start)[: fallback + 1][-1]  # this start may have fewer than the first
        with progress.stage(f"re-tuning, {name}start {number}"):
            tuned = _tune(_warmed_up(start, goal), goal)
        if best is None or tuned.beats(best):
            best = tuned
        is_out_of_time = best.iterate.effort.is_slow and number >= FEWEST_STARTS  # each takes up to a minute
        if best.is_good_enough or is_out_of_time or (best.is_met and number >= _STARTS_ONCE_MET):
            break
    assert best is not None
    return best


def _warmed_up(start: WorkingPoint, goal: Goal) -> WorkingPoint:
    """From a poor start, the quickest way to no wrong verdicts is to give none. The ideal statistics forbid that."""
    point = start.settled()
    if point.placement.blocks is not None and not point.chip.lone_couplers:
        return point
    evaluate = point.evaluator(ideal_statistics(point.placement.measurement, goal.kets, point.chip.ports))
    return point.moved_to(levenberg_marquardt(evaluate, evaluate(point.x)).x).settled()


def _tune(point: WorkingPoint, goal: Goal) -> Tuned:
    """One goal from one settled point.

    A search moves the free phases alone. Then crosstalk has moved others, the states must follow, and some phases are
    out of reach. So we alternate until all agrees.
    """
    optimise, last_violation = maximise, np.inf
    for number in range(1, _MOST_ROUNDS + 1):
        evaluate = point.evaluator(goal)
        with progress.stage(f"round {number}"):
            reached = optimise(evaluate, evaluate(point.x))
        tuned = Tuned.at(point.moved_to(reached.x).settled(), goal)
        has_held = (tuned.point.free != point.free).any()  # a heater at an end of its range
        point, violation = tuned.point, tuned.iterate.violation
        has_failed = reached.violation > MET and violation > _LEAST_PROGRESS * reached.violation and not has_held
        is_stuck = violation > _LEAST_PROGRESS * last_violation and not has_held
        if violation < MET or has_failed or (is_stuck and not point.remakes_states):
            break
        if is_stuck:  # a state that is just out of reach never settles, so take the states as they are
            point = replace(point, remakes_states=False, turns_inputs=False)
        # Holding a heater costs success, which another ascent may win back. A slow job can afford only one.
        optimise = maximise if has_held and not reached.effort.is_slow else levenberg_marquardt
        last_violation = np.inf if has_held or is_stuck else violation
    return tuned


def retuned_on(chip: Chip, tuned: Tuned) -> Tuned:
    """The same experiment, corrected as little as can be for a new model of the same chip.

    That model may hold only near the old powers, so no heater jumps by a whole turn unless that is needed.
    """
    old, goal = tuned.point, replace(tuned.iterate.goal, ascend=False)
    phases = chip.phases(old.powers)
    drift = old.actual_phases[old.chip.heater_shifters] - phases[chip.heater_shifters]
    phases[chip.heater_shifters] += np.angle(np.exp(1j * drift))
    maker = old.maker and replace(old.maker, chip=chip)
    driven, free = old.driven & chip.working, old.free & chip.working
    point = replace(old, chip=chip, phases=phases, driven=driven, free=free, maker=maker)
    nearby = _tune(replace(point, may_wrap=maker.heaters if maker else ~chip.working).settled(), goal)
    if nearby.is_met:
        return nearby
    further = _tune(replace(point, may_wrap=free | old.may_wrap).settled(), goal)
    return further if further.is_met else nearby


def in_turn(points: Iterable[WorkingPoint], chip: Chip) -> Iterator[WorkingPoint]:
    """Each circuit plainly and then nudged, then random phases for placements without one, or ever larger nudges."""
    rng = np.random.default_rng(0)
    most = int(np.clip(_MZIS_IN_ALL_STARTS // (len(chip.interferometers) + 1), FEWEST_STARTS, _MOST_STARTS))
    circuits: list[WorkingPoint] = []
    random_starts = 0
    for point in points:
        if point.placement.blocks is None:
            if (random_starts := random_starts + 1) <= 2 * most:
                yield _nudged(point, np.pi, rng)
        elif 2 * len(circuits) < most:
            circuits.append(point)
            yield point
            yield _nudged(point, _FIRST_NUDGE_RAD, rng)
    for number, point in zip(range(most - 2 * len(circuits)), itertools.cycle(circuits)):
        yield _nudged(point, _NUDGE_STEP_RAD * (1 + number), rng)


def _nudged(point: WorkingPoint, sigma_rad: float, rng: np.random.Generator) -> WorkingPoint:
    """With all the measuring heaters that matter set free, and moved at random."""
    free = reached_heaters(point.chip, point.lit_ports)
    if point.maker:
        free &= point.maker.section.rest.heaters
    freed = replace(point, driven=point.driven | free, free=free, may_wrap=point.may_wrap | free)
    nudge = np.zeros(len(freed.x))
    nudge[: free.sum()] = rng.normal(0, sigma_rad, free.sum())
    return freed.moved_to(freed.x + nudge)


def checked_effort(measurement: Measurement, chip: Chip, lit_ports: Sequence[int], is_prepared: bool = False) -> Effort:
    """That of the first goal. Raises InputError if the work is too large."""
    goal, phases = next(goals(measurement, chip.ports, is_prepared)), int(reached_heaters(chip, lit_ports).sum())
    if reason := _why_too_large(goal, chip, phases):
        no_retune = Option("no_retune", python="retune=False")
        untuned = Remedy("take the ideal phases and their wrong verdicts with {}", no_retune)
        raise TooLargeToRetune(
            f"re-tuning this program on {chip.ports} ports is beyond what we have measured: {reason}",
            remedies=["use fewer states or a smaller chip", untuned],
        )
    return Effort(goal.count, phases)


def _why_too_large(goal: Goal, chip: Chip, phases: int) -> str | None:
    if (times := Effort(goal.count, phases).operations / MOST_OPERATIONS) > 1:
        size = f"{goal.count:,} conditions on {phases:,} phases"
        return f"it has {size}, which is {times:.1f} times the work of 48 states on 96 ports"
    amplitudes = chip.optics.site_loss_db.size * (goal.rows + len(goal.kets))  # of one pass through the chip and back
    if amplitudes > MOST_AMPLITUDES:
        return f"its light inside the chip has {amplitudes:,} amplitudes, above the limit of {MOST_AMPLITUDES:,}"
    return None


def _all_goals(point: WorkingPoint) -> Iterator[Goal]:
    return goals(point.placement.measurement, point.chip.ports, is_prepared=point.maker is not None)


def _goals_at(point: WorkingPoint) -> list[Goal]:
    """Without the fallbacks that are too much work."""
    promise, *fallbacks = _all_goals(point)
    return [promise, *(goal for goal in fallbacks if not _why_too_large(goal, point.chip, len(point.x)))]
