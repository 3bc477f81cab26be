"""The phases of one experiment on one chip, whether a source sends the states in or the chip makes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from neumark.for_backends import Complex, Index, Mask, Real, squared
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.segments import Segments
from neumark_backends.chip.tuning.goals import Goal
from neumark_backends.chip.tuning.optimisers import Evaluate, Iterate
from neumark_backends.chip.tuning.phases import MeshEquations, MeshPhases
from neumark_backends.chip.tuning.placement import Placement, Section
from neumark_backends.chip.tuning.powers import lowest_powers, out_of_reach, overreach
from neumark_backends.chip.tuning.residuals import Factors
from neumark_backends.chip.tuning.state_maker import StateMaker
from neumark_backends.progress import progress

# A heater at an end of its range is held this far inside it, since its neighbours' heat will still change.
_HOLDING_MARGIN_RAD = 0.02
_MOST_HOLDS = 20
# A heater that could stay off starts this warm, so that it can move both ways without a whole turn.
_BIAS_RAD = 1.0


@dataclass(frozen=True, eq=False)
class WorkingPoint:
    """`phases` has a row a phase shifter and a column a table. With a `maker` there is a table a ket, and else one.

    The `driven` heaters get their phases, and the others stay off. A search moves the `free` ones, alike in all tables.
    Only those that `may_wrap` jump by a whole turn at an end of their range. The source or the maker adds the
    `input_phases`, one for each port, and the measurement takes them back.
    """

    chip: Chip
    placement: Placement
    phases: Real
    input_phases: Real
    driven: Mask
    free: Mask
    may_wrap: Mask
    turns_inputs: bool = False  # whether the input phases are free too
    maker: StateMaker | None = None
    remakes_states: bool = False  # whether the maker follows the search
    follows: sparse.csr_array | None = None  # as in `MeshPhases`, for a point that no search will correct

    @cached_property
    def powers(self) -> Real:
        return lowest_powers(self.chip, self.phases, self.driven, self.follows, self.may_wrap)

    @cached_property
    def actual_phases(self) -> Real:
        """With the crosstalk on the phases that no heater holds."""
        return self.chip.phases(self.powers)

    @property
    def is_within_reach(self) -> bool:
        return not out_of_reach(self.chip, self.powers).any()

    @property
    def lit_ports(self) -> list[int]:
        return [self.maker.fan_out.port] if self.maker else self.placement.inputs.tolist()

    @property
    def states(self) -> Complex:
        """What the measurement expects: a row a port, a column a ket."""
        return self._at_the_inputs(self.placement.measurement.ensemble.kets)

    @cached_property
    def fidelities(self) -> Real:
        return self.maker.fidelities(self.actual_phases, self.states) if self.maker else np.ones(1)

    @property
    def x(self) -> Real:
        """The free phases."""
        return np.concatenate([self.phases[self.chip.heater_shifters[self.free], 0], self.input_phases[self._turned]])

    def moved_to(self, x: Real) -> WorkingPoint:
        phases, input_phases = self.phases.copy(), self.input_phases.copy()
        of_heaters, input_phases[self._turned] = np.split(x, [self.free.sum()])
        phases[self.chip.heater_shifters[self.free]] = of_heaters[:, None]
        return replace(self, phases=phases, input_phases=input_phases)

    def evaluator(self, goal: Goal) -> Evaluate:
        """The goal near this point, as if the crosstalk stayed as it is and the states followed the input phases."""
        optics, detectors, here = self.chip.optics, self.placement.detectors, self.x
        outputs = np.concatenate([detectors, np.setdiff1d(np.arange(optics.ports), detectors)])
        input_sites = self.maker.section.last_sites[self._turned] if self.maker else self._turned
        sites = np.concatenate([optics.shifter_sites[self.chip.heater_shifters[self.free]], input_sites])
        site_phases, entering = optics.site_phases(self.actual_phases), self._entering(goal.kets)

        def evaluate(x: Real) -> Iterate:
            trace = optics.trace(site_phases + np.bincount(sites, x - here, len(site_phases))[:, None], entering)
            return Iterate(goal, x, trace.output[outputs], lambda: Factors.of(trace, outputs[: goal.rows], sites))

        return evaluate

    def settled(self) -> WorkingPoint:
        """With the states made anew, and every heater within reach."""
        point = self._with_states_made(self.maker) if self.maker and self.remakes_states else self
        return point.held(self.driven)

    def held(self, heaters: Mask) -> WorkingPoint:
        """With each of these heaters that cannot reach its phase held just inside its range, and no longer free."""
        point, is_shared = self, ~self.maker.heaters if self.maker else self.driven
        for _ in range(_MOST_HOLDS):
            if not (short := out_of_reach(self.chip, point.powers) & heaters[:, None]).any():
                break
            excess = overreach(self.chip, point.powers, _HOLDING_MARGIN_RAD) * short
            # A heater that has one phase in all tables moves as far as the worst of them needs.
            worst = np.take_along_axis(excess, np.abs(excess).argmax(axis=1, keepdims=True), axis=1)
            moves = np.where(is_shared[:, None], worst, excess)
            phases = point.phases.copy()
            phases[self.chip.heater_shifters] -= np.sign(self.chip.rates)[:, None] * moves
            point = replace(point, phases=phases, free=point.free & ~short.any(axis=1))
        return point

    def _with_states_made(self, maker: StateMaker) -> WorkingPoint:
        """A state that has left the reach of its heaters is made afresh, with other signs."""
        phases, states, driven = self.actual_phases.copy(), self.states, self.chip.heater_shifters[self.driven]
        phases[driven] = self.phases[driven]
        for ket, state in enumerate(progress.each("making state", states.T)):
            phases[:, ket] = maker.corrected(phases[:, ket], state)
        point = replace(self, phases=phases.copy())
        is_short = out_of_reach(self.chip, point.powers)[maker.heaters].any(axis=0)
        for ket in np.flatnonzero(is_short).tolist():
            afresh = maker.exact_phases(states[:, ket], phases[:, ket])
            phases[:, ket] = maker.corrected(afresh, states[:, ket])
        return replace(self, phases=phases) if is_short.any() else point

    @property
    def _turned(self) -> Index:
        """The ports whose input phases are free. The first stays, since a common phase changes nothing."""
        return self.placement.inputs[1:] if self.turns_inputs else self.placement.inputs[:0]

    def _at_the_inputs(self, kets: Complex) -> Complex:
        amplitudes = np.zeros((self.chip.ports, len(kets)), dtype=complex)
        amplitudes[self.placement.inputs] = kets.T
        return np.asarray(amplitudes * np.exp(1j * self.input_phases[:, None]))

    def _entering(self, kets: Complex) -> Complex:
        """With a maker, the light that gives each ket its brightness and its overall phase, less the mean loss."""
        wanted = self._at_the_inputs(kets)
        if not self.maker:
            return wanted
        brightness = np.linalg.norm(kets, axis=1)
        overlaps = (wanted.conj() * self.maker.trace(self.actual_phases).output).sum(axis=0) / brightness
        entering = np.zeros_like(wanted)
        entering[self.maker.fan_out.port] = brightness * np.sqrt(squared(overlaps).mean()) / overlaps
        return entering


def ideal_point(chip: Chip, placement: Placement) -> tuple[WorkingPoint, bool]:
    """The phases of the placement's circuit as if the couplers were perfect, and whether the chip has their heaters."""
    phases = _circuit_phases(Section.whole(chip), placement, chip.cold_phases, correct=False)
    return replace(_at(chip, placement, phases, phases.needed), follows=phases.follows), phases.exact


def start_with_source(chip: Chip, placement: Placement) -> WorkingPoint:
    """The lit heaters are driven, except for those that only add a phase which another can add too."""
    in_arms = [shifter for mzi in chip.interferometers for arm in mzi.arms for shifter in arm]
    is_outer = reached_heaters(chip, placement.inputs.tolist()) & ~np.isin(chip.heater_shifters, in_arms)
    phases = _circuit_phases(Section.whole(chip), placement, _biased(chip, is_outer))
    driven = phases.needed | (is_outer & phases.lit)
    # A source that must add phases anyway may as well add the best ones.
    turns_inputs = placement.allows_source_phases or phases.needs_the_source
    return replace(_at(chip, placement, phases, driven), may_wrap=chip.working, turns_inputs=turns_inputs)


def start_with_maker(maker: StateMaker, placement: Placement) -> WorkingPoint:
    """Every working heater is driven, or the maker's heat, which differs by state, would change the measurement.

    An idle heater holds the phase that its neighbours give it in the table where they are warmest.
    """
    chip, rest, placement = maker.chip, maker.section.rest, replace(placement, output_phases={})
    reached = reached_heaters(chip, [maker.fan_out.port])
    measuring = _circuit_phases(rest, placement, _biased(chip, reached))
    free = measuring.lit & rest.heaters & reached
    is_idle = ~(free | maker.heaters | measuring.needed | (maker.for_any_state.lit & reached))
    resting = measuring.shifters.copy()
    resting[chip.heater_shifters[is_idle]] = chip.cold_phases[chip.heater_shifters[is_idle]]
    point = replace(_at(chip, placement, measuring, chip.working), free=free, may_wrap=~is_idle, maker=maker)
    phases = [maker.exact_phases(state, resting) for state in progress.each("setting state", point.states.T)]
    return replace(point, phases=np.column_stack(phases), turns_inputs=True, remakes_states=True).held(is_idle)


def reached_heaters(chip: Chip, ports: Sequence[int]) -> Mask:
    """The working heaters that light from these ports can reach, and that a coupler follows."""
    segments, sites = Segments.of(chip.optics), chip.optics.shifter_sites[chip.heater_shifters]
    return chip.working & segments.reached_from(ports)[segments.of_site[sites]] & ~chip.optics.is_past_couplers[sites]


def _circuit_phases(section: Section, placement: Placement, resting: Real, *, correct: bool = True) -> MeshPhases:
    """Those of a placement's circuit. Without one, all phases rest."""
    if placement.blocks is None:
        none = np.zeros_like(section.chip.working)
        return MeshPhases(resting, np.zeros(section.chip.ports), follows=None, needed=none, lit=~none, exact=False)
    wanted = placement.inputs, placement.blocks, placement.output_phases
    return MeshEquations(section, *wanted, correct=correct, resting=resting).best_solution()


def _at(chip: Chip, placement: Placement, phases: MeshPhases, heaters: Mask) -> WorkingPoint:
    column = phases.shifters[:, None]
    return WorkingPoint(chip, placement, column, phases.inputs, driven=heaters, free=heaters, may_wrap=heaters)


def _biased(chip: Chip, heaters: Mask) -> Real:
    phases = chip.cold_phases.copy()
    phases[chip.heater_shifters] += _BIAS_RAD * np.sign(chip.rates) * heaters
    return phases
