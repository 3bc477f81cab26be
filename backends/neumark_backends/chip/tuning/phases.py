"""From what each MZI should do to the phase of every heater, for any cell.

Light on the chip may differ from light in the circuit by a phase on each waveguide. We carry those phases through the
chip as sums of the chip's own. Each MZI then gives two equations: its arms must differ by its θ and, if it mixes, its
two inputs must be in step. An equation goes to a heater if it can, and to the source only if it must.
"""

import cmath
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from neumark.for_backends import NOISE, Complex, Index, Mask, Real, ascending_order, squared
from neumark_backends.chip.model.elements import Coupler, Phase, mzi_matrices
from neumark_backends.chip.tuning.phase_equations import PhaseEquations, PhaseSum
from neumark_backends.chip.tuning.placement import Section
from neumark_backends.chip.tuning.powers import ROUNDING_RAD, is_short, lowest_powers, overreach
from neumark_backends.progress import progress

# A phase that no heater can set is right if it is this close, in radians.
_ALREADY_RIGHT = 1e-9
# The search for the signs solves the mesh again for each try, and stops after this many MZIs: about a second.
_MOST_MZIS_SOLVED = 24_000
_SWEEPS = 2
# With no spare port, re-tuning cannot make up for a heater that falls short. So that search starts again this often.
_RESTARTS = 4
# Signs are chosen to keep a short heater this far from the ends of its range, since re-tuning will still move it.
_SIGN_MARGIN_RAD = 0.1
# Costs that agree to so many decimals tie, and the earlier choice stays.
_COST_DECIMALS = 6


@dataclass(frozen=True)
class MeshPhases:
    """The phase of each of the chip's `shifters`, and what the source adds at each of its `inputs`.

    The heaters that are not `needed` rest. If crosstalk moves them, or a fixed phase, then the shifters and the inputs
    must move by `follows` times as much. `exact` is False if a missing or stuck heater or a lone coupler is in the way.
    """

    shifters: Real
    inputs: Real
    follows: sparse.csr_array | None  # a row for each shifter and then for each input, and a column a shifter
    needed: Mask  # for each heater
    lit: Mask  # for each heater
    exact: bool

    @property
    def needs_the_source(self) -> bool:
        return bool(np.abs(np.sin(self.inputs / 2)).max() > _ALREADY_RIGHT)


class _Cost(NamedTuple):
    """Of a choice of signs, with the gravest part first."""

    is_inexact: bool
    needs_the_source: bool
    overreach: float
    power: float


class _ArmSetting(NamedTuple):
    """θ and −θ split the light alike, and with a heater in each arm, either arm may make the difference."""

    sign: int
    arm: int


class MeshEquations:
    """For the phases with which each MZI of a section acts as its block, on light from the `inputs`.

    Phases that no equation needs stay at `resting`, or cold. Heaters that are free to do so also give the light the
    `output_phases` at those ports. If those are `relative`, only their differences count, and the result is not exact
    without them. With `correct`, each MZI makes up for its own coupler errors (Bandyopadhyay et al., Optica 8, 1247).
    Here z counts the section's own MZIs.
    """

    def __init__(
        self,
        section: Section,
        inputs: Index,
        blocks: Complex,
        output_phases: Mapping[int, float],
        *,
        correct: bool,
        resting: Real | None = None,
        relative: bool = False,
    ) -> None:
        chip, blocks = section.chip, blocks[section.mzis]
        resting = chip.cold_phases if resting is None else resting
        self.chip, self.section, self.output_phases, self.relative = chip, section, output_phases, relative
        self.inputs: list[int] = inputs.tolist()
        self.mzis, self.count = [chip.interferometers[z] for z in section.mzis], len(resting)
        self.resting, self.short = np.concatenate([resting, np.zeros(chip.ports)]), is_short(chip) & section.heaters
        heated = chip.heater_shifters[chip.working].tolist()
        self.rates: dict[int, float] = dict(zip(heated, chip.rates[chip.working].tolist(), strict=True))
        self.in_arms = {shifter for mzi in self.mzis for arm in mzi.arms for shifter in arm}
        self.differences = [
            PhaseSum(dict.fromkeys(mzi.arms[0], 1.0) | dict.fromkeys(mzi.arms[1], -1.0)) for mzi in self.mzis
        ]

        errors = chip.optics.errors[np.array([mzi.couplers for mzi in self.mzis], dtype=np.intp).reshape(-1, 2)]
        errors = errors * correct
        wanted = _splitting_angles(blocks, errors)
        cold = np.array([difference.value(self.resting) for difference in self.differences])
        is_settable = np.array([not self.rates.keys().isdisjoint(d.weights) for d in self.differences], dtype=bool)
        splits_otherwise = np.abs(np.abs(np.sin(cold / 2)) - np.sin(wanted / 2)) > _ALREADY_RIGHT
        self.is_wrong = (splits_otherwise & ~is_settable).tolist()
        theta = np.where(is_settable, wanted, cold)
        self.theta: list[float] = theta.tolist()
        # Each entry's phase is that of the MZI less that of its block. Entries that the block lacks are 0.
        present = np.where(np.abs(blocks) > NOISE, blocks, 0)
        self.shifts = {sign: (mzi_matrices(sign * theta, errors) * present.conj()).tolist() for sign in (1, -1)}
        self.sizes = np.abs(present).tolist()
        self.options = [self._options(z) for z in range(len(self.mzis))]
        self.cheapest = [options[0] for options in self.options]

    def any_solution(self) -> MeshPhases:
        return self._solve(self.cheapest)

    def best_solution(self) -> MeshPhases:
        """With the signs that keep the heaters within reach, and then with those that take the least power."""
        cost, best = self._local_search(self.cheapest)
        rng = np.random.default_rng(0)
        for _ in range(_RESTARTS if len(self.inputs) == self.chip.ports else 0):
            if cost.overreach <= _SIGN_MARGIN_RAD**2:  # so every heater is within reach
                break
            again = self._local_search([options[rng.integers(len(options))] for options in self.options])
            cost, best = min((cost, best), again, key=lambda found: found[0])
        return best

    def _local_search(self, choices: list[_ArmSetting]) -> tuple[_Cost, MeshPhases]:
        """Coordinate descent: a sign changes the phases of the next columns too, so we try one change at a time."""
        best = self._solve(choices)
        lit = set(self.chip.heater_shifters[best.lit].tolist())
        changes = [
            (z, choice)
            for z, mzi in enumerate(self.mzis)
            for choice in self.options[z]
            if len(self.options[z]) > 1 and not lit.isdisjoint(mzi.arms[0] + mzi.arms[1])
            if choice.arm == choices[z].arm or self.short.any()
        ]
        cost, last_gain = self._cost(best), -1
        most_tries = min(_SWEEPS * len(changes), _MOST_MZIS_SOLVED // max(len(self.mzis), 1))
        for number, (z, choice) in zip(range(most_tries), itertools.cycle(changes)):
            if number > last_gain + len(changes):
                break
            if choice != choices[z] and (cost.overreach or all(self._arm_heaters(z))):
                changed = [*choices[:z], choice, *choices[z + 1 :]]
                tried = self._solve(changed)
                if (its_cost := self._cost(tried)) < cost:
                    best, choices, cost, last_gain = tried, changed, its_cost, number
        return cost, best

    def _arm_heaters(self, z: int) -> list[list[int]]:
        return [[shifter for shifter in arm if shifter in self.rates] for arm in self.mzis[z].arms]

    def _options(self, z: int) -> list[_ArmSetting]:
        """The ways to set an MZI, by the power that they take in the MZI itself. One heater keeps θ ≥ 0 if it can."""
        heaters = self._arm_heaters(z)
        if not all(heaters):
            signs = (1, -1) if any(heaters) and self.short.any() else (1,)
            return [_ArmSetting(sign, 0 if heaters[0] else 1) for sign in signs]

        def power(choice: _ArmSetting) -> float:
            rate = self.rates[heaters[choice.arm][-1]] * (1 - 2 * choice.arm)
            change = choice.sign * self.theta[z] - self.differences[z].value(self.resting)
            return (math.copysign(1, rate) * change + ROUNDING_RAD) % math.tau / abs(rate)

        choices = [_ArmSetting(sign, arm) for sign in (1, -1) for arm in (0, 1)]
        return [choices[number] for number in ascending_order(list(map(power, choices)))]

    def _cost(self, phases: MeshPhases) -> _Cost:
        chip, beyond = self.chip, 0.0
        if self.short.any():
            is_warm = chip.working & (self.resting[: self.count] != chip.cold_phases)[chip.heater_shifters]
            powers = lowest_powers(chip, phases.shifters[:, None], phases.needed | is_warm, phases.follows)
            beyond = squared(overreach(chip, powers, _SIGN_MARGIN_RAD)[self.short & phases.needed]).sum()
        turns = np.sign(chip.rates) * (phases.shifters - chip.cold_phases)[chip.heater_shifters]
        power = (np.mod(turns + ROUNDING_RAD, 2 * np.pi) / np.abs(chip.rates)).sum()
        return _Cost(not phases.exact, phases.needs_the_source, *np.round([beyond, power], _COST_DECIMALS))

    def _solve(self, choices: list[_ArmSetting]) -> MeshPhases:
        chip, equations, exact = self.chip, PhaseEquations(), True
        # The phase of each waveguide so far. One with no light has none.
        carried: dict[int, PhaseSum] = {port: PhaseSum({self.count + port: 1.0}) for port in self.inputs}
        lit = np.zeros(self.count, dtype=bool)
        first_couplers = {mzi.couplers[0]: z for z, mzi in enumerate(self.mzis)}
        skipped = {mzi.couplers[1] for mzi in self.mzis} | set(np.flatnonzero(~self.section.couplers).tolist())
        shifter = coupler = -1
        for element in progress.each("working out the phases: element", chip.parts):
            if isinstance(element, Phase):
                shifter += 1
                if element.mode in carried and shifter not in self.in_arms and self.section.shifters[shifter]:
                    carried[element.mode], lit[shifter] = carried[element.mode].plus(PhaseSum({shifter: 1.0})), True
            elif isinstance(element, Coupler):
                coupler += 1
                if coupler in skipped or carried.keys().isdisjoint(element.modes):
                    continue
                if (z := first_couplers.get(coupler)) is None:  # a lone coupler lights both waveguides
                    exact = False
                    carried.update({mode: carried.get(mode, PhaseSum()) for mode in element.modes})
                else:
                    lit[[*self.mzis[z].arms[0], *self.mzis[z].arms[1]]] = True
                    exact &= self._pass_mzi(z, choices[z], carried, equations)
        exact &= self._set_outputs(carried, equations)

        values, fixed, follows = equations.solution(self.resting)
        shifters, inputs = np.split(values, [self.count])
        needed = np.isin(chip.heater_shifters, fixed)
        return MeshPhases(shifters, inputs, follows[:, : self.count], needed, lit[chip.heater_shifters], exact)

    def _pass_mzi(self, z: int, choice: _ArmSetting, carried: dict[int, PhaseSum], equations: PhaseEquations) -> bool:
        """Add the MZI's equations, and move the waveguides' phases past it. False if one cannot be met."""
        mzi, shifts, sizes = self.mzis[z], self.shifts[choice.sign][z], self.sizes[z]
        equations.require_zero(
            self.differences[z].shifted(-choice.sign * self.theta[z]),
            lambda shifter: shifter if shifter in self.rates and shifter in mzi.arms[choice.arm] else None,
        )
        met = not self.is_wrong[z]
        entering = {side: carried.pop(mzi.upper + side) for side in (0, 1) if mzi.upper + side in carried}
        if len(entering) == 2 and min(sizes[0]) > 0:
            lead = cmath.phase(sum(lower * upper.conjugate() for upper, lower in shifts))
            left = equations.require_zero(entering[0].plus(entering[1], -1).shifted(-lead), self._preference)
            met &= self._is_met(left)
        common = PhaseSum(dict.fromkeys(mzi.arms[1], 1.0))
        for side in (0, 1):
            source = max(entering, key=sizes[side].__getitem__)
            if sizes[side][source]:
                leaving = entering[source].plus(common).shifted(cmath.phase(shifts[side][source]))
                carried[mzi.upper + side] = equations.reduced(leaving)
        return met

    def _set_outputs(self, carried: dict[int, PhaseSum], equations: PhaseEquations) -> bool:
        """Add the equations of the output phases. False if `relative` ones cannot be met."""
        errors = [carried[port].shifted(-phase) for port, phase in self.output_phases.items() if port in carried]
        if self.relative:
            errors = [later.plus(errors[0], -1) for later in errors[1:]]
        left_over = [equations.require_zero(error, self._heater_preference) for error in errors]
        return not self.relative or all(map(self._is_met, left_over))

    def _is_met(self, left_over: PhaseSum | None) -> bool:
        return left_over is None or abs(math.remainder(left_over.value(self.resting), math.tau)) < _ALREADY_RIGHT

    def _heater_preference(self, shifter: int) -> float | None:
        """The latest heater outside the MZIs comes first, so that a second heater inside one may stay off."""
        if shifter not in self.rates:
            return None
        return shifter if shifter in self.in_arms else self.count + shifter

    def _preference(self, phase: int) -> float | None:
        """Any heater comes before the source, which leaves the first component as it is."""
        if phase < self.count:
            return self._heater_preference(phase)
        return self.inputs.index(phase - self.count) - len(self.inputs)


def _splitting_angles(blocks: Complex, errors: Real) -> Real:
    """The θ from 0 to π that splits as each block does, or comes nearest: coupler errors leave light in each output."""
    bar = squared(blocks[:, 0, 0]) - np.sin(errors[:, 0] + errors[:, 1]) ** 2
    cross = squared(blocks[:, 0, 1]) - np.sin(errors[:, 0] - errors[:, 1]) ** 2
    return np.asarray(2 * np.arctan2(np.sqrt(bar.clip(0)), np.sqrt(cross.clip(0))))
