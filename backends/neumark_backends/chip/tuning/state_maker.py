"""Set the first section of a chip so that one lit port gives a wanted state.

Phases have a row for each phase shifter of the whole chip, and amplitudes a row a port.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neumark.for_backends import Complex, FanOut, Index, Mask, Real, squared, superpositions
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.optics import ChipOptics, Trace
from neumark_backends.chip.tuning.goals import Goal
from neumark_backends.chip.tuning.optimisers import Iterate, levenberg_marquardt
from neumark_backends.chip.tuning.phases import MeshEquations, MeshPhases
from neumark_backends.chip.tuning.placement import Section, blocks_of, final_phases
from neumark_backends.chip.tuning.residuals import Factors, Parallel


@dataclass(frozen=True, eq=False)
class StateMaker:
    """The `mzis` carry the fan-out. The `spacers` after them stay at bar, and only lend their phase heaters.

    Where a spacer's leak is the same linear map for every state, it belongs to the measurement, and does not count
    against the states.
    """

    chip: Chip
    fan_out: FanOut
    mzis: Index
    spacers: Index

    @cached_property
    def section(self) -> Section:
        return Section.up_to(self.chip, np.concatenate([self.mzis, self.spacers]))

    @cached_property
    def for_any_state(self) -> MeshPhases:
        """The phases for a state with nothing special about it, which show the heaters that states need."""
        return self._equations(superpositions(self.chip.ports)[1]).any_solution()

    @cached_property
    def heaters(self) -> Mask:
        """Those whose phases may differ from state to state."""
        return np.asarray(self._directions[self.chip.heater_shifters].any(axis=1))

    def exact_phases(self, amplitudes: Complex, resting: Real) -> Real:
        """Exact for the couplers, as far as they can reach. The losses are left to `corrected`."""
        return self._equations(amplitudes, resting).best_solution().shifters

    def _equations(self, amplitudes: Complex, resting: Real | None = None) -> MeshEquations:
        circuit, lit, port = self.fan_out.circuit(amplitudes), self.fan_out.modes, np.array([self.fan_out.port])
        wanted = dict(zip(lit, final_phases(circuit)[lit].tolist(), strict=True))
        blocks = blocks_of(circuit, self.mzis, self.chip)
        return MeshEquations(self.section, port, blocks, wanted, correct=True, resting=resting, relative=True)

    def trace(self, phases: Real) -> Trace:
        """Its output is what leaves the section, for each column of phases."""
        entering = np.eye(self.chip.ports, dtype=complex)[:, [self.fan_out.port]]
        return self._optics.trace(self._optics.site_phases(phases * self.section.shifters[:, None]), entering)

    def fidelities(self, phases: Real, wanted: Complex) -> Real:
        """For a column of phases and a column of amplitudes for each state."""
        light = self.trace(phases).output
        overlaps = squared((wanted.conj() * light).sum(axis=0))
        return np.asarray((overlaps / squared(light).sum(axis=0) / squared(wanted).sum(axis=0)).clip(0, 1))

    def corrected(self, phases: Real, amplitudes: Complex) -> Real:
        """The nearby phases that come nearest to these amplitudes."""
        directions, ports = self._directions, np.arange(self.chip.ports)
        moving = directions.any(axis=1)
        # A goal judges the direction of many states at one output. So one state at many outputs is written as that.
        everywhere = np.ones((1, len(ports)))
        pattern = Parallel(amplitudes[None] / np.linalg.norm(amplitudes))
        goal = Goal(amplitudes[:, None], everywhere, everywhere, None, pattern)

        def evaluate(x: Real) -> Iterate:
            trace = self.trace((phases + directions @ x)[:, None])

            def factors() -> Factors:
                own = Factors.of(trace, ports, self._optics.shifter_sites[moving])
                return Factors(np.ones((len(x), 1), dtype=complex), directions[moving].T @ (own.after * own.before))

            return Iterate(goal, x, trace.output.T, factors)

        nearest = levenberg_marquardt(evaluate, evaluate(np.zeros(directions.shape[1])))
        return np.asarray(phases + directions @ nearest.x)

    @cached_property
    def _optics(self) -> ChipOptics:
        """Without the rest of the chip. A spacer is perfect if it leaks only into vacuum, after the last change."""
        optics, section = self.chip.optics, self.section
        errors = np.where(section.couplers, optics.errors, -np.pi / 4)  # such a coupler lets the light pass
        layers, modes = np.divmod(optics.shifter_sites[self._directions.any(axis=1)], optics.ports)
        for mzi in (self.chip.interferometers[z] for z in self.spacers):
            pair, stage = [mzi.upper, mzi.upper + 1], optics.stages[mzi.couplers[1]]
            if not (set(pair) <= set(self.fan_out.modes) or (np.isin(modes, pair) & (layers > stage)).any()):
                errors[list(mzi.couplers)] = 0
        site_loss_db = optics.site_loss_db * section.sites
        site_loss_db[-1] = 0
        coupler_loss_db = optics.coupler_loss_db * section.couplers
        return replace(optics, errors=errors, coupler_loss_db=coupler_loss_db, site_loss_db=site_loss_db)

    @cached_property
    def _directions(self) -> Real:
        """A column for each way to move the phases that make a state. The other MZIs keep their splitting."""
        chip = self.chip
        working = set(chip.heater_shifters[chip.working].tolist())
        alone, together = set(chip.heater_shifters[self.for_any_state.needed].tolist()), []
        for z in self.section.mzis:
            arms = chip.interferometers[z].arms
            needed = [[shifter for shifter in arm if shifter in alone] for arm in arms]
            if z in self.mzis:
                alone |= working & {*arms[0], *arms[1]}
            else:
                alone -= {*needed[0], *needed[1]}
                together += [[needed[0][0], needed[1][0]]] if all(needed) else []
        groups = [[shifter] for shifter in sorted(alone)] + together
        directions = np.zeros((len(chip.cold_phases), len(groups)))
        for number, group in enumerate(groups):
            directions[group, number] = 1
        return directions
