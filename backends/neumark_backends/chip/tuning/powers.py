"""From phases to heater powers, through the crosstalk, and from powers to drive values.

Phases have a row a phase shifter, and powers a row a heater. Both have a column a table.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from neumark.errors import InputError, quoted
from neumark.for_backends import Mask, Option, Real, Remedy
from neumark_backends.chip.model.chip import Chip
from neumark_backends.progress import progress

# A phase this close below a whole turn counts as no heat, not as a whole turn of it.
ROUNDING_RAD = 1e-9
# Neighbours can push each other from branch to branch. So after some rounds we lower only what is out of range, and
# after more we only raise.
_FREE_ROUNDS, _LOWERING_ROUNDS, _MOST_ROUNDS = 10, 100, 200
# Each round gains the product of the crosstalk and the curvature of the phase, both far below 1.
_CURVATURE_ROUNDS = 12


def lowest_powers(
    chip: Chip, phases: Real, driven: Mask, follows: sparse.csr_array | None = None, may_wrap: Mask | None = None
) -> Real:
    """Powers that give the `driven` heaters their phases, each on its lowest 2π branch. The others stay off.

    Where crosstalk moves the other phases, the driven ones move by `follows` times as much. Raising one heater by 2π
    warms its neighbours, which may then need raising too, so we repeat until none moves. A phase that a heater cannot
    reach gets the power that is nearest to its range, which may be negative. Heaters outside `may_wrap` take
    their phases as they stand, whole turns included.
    """
    powers = np.zeros((len(chip.heaters), phases.shape[1]))
    if not driven.any():
        return powers
    own = chip.heater_shifters[driven]
    # A row an equation. Each is turned round so that its own heater raises it.
    equations = sparse.eye_array(len(phases), format="csr")[own]
    if follows is not None:
        equations = equations - follows[own]
    equations = sparse.diags_array(np.sign(chip.rates[driven])) @ equations
    rates, curvatures = np.abs(chip.rates)[driven, None], (chip.curvatures / chip.rates)[driven, None]
    try:
        solver = splu((equations @ chip.response[:, driven]).tocsc())
    except RuntimeError:
        raise InputError("the crosstalk is so strong that the phases cannot be set apart; check its values") from None

    def solve(heat: Real) -> tuple[Real, Real]:
        """The powers, by fixed-point iteration, and the phase that each heater then gives itself."""
        straight = solved = solver.solve(heat)  # the power that a straight line would need for the same own phase
        for _ in range(_CURVATURE_ROUNDS if curvatures.any() else 0):
            excess = straight - solved
            straight = solver.solve(heat - rates * excess) + excess
            solved = 2 * straight / (1 + np.sqrt((1 + 4 * curvatures * straight).clip(0)))
        return solved, rates * straight

    ranges = ranges_rad(chip)[driven, None]
    lowest = -(2 * np.pi - ranges).clip(0) / 2 - ROUNDING_RAD
    wraps = True if may_wrap is None else may_wrap[driven, None]
    heat = equations @ (phases - chip.cold_phases[:, None])
    heat -= 2 * np.pi * wraps * np.floor((heat - lowest) / (2 * np.pi))
    for attempt in range(_MOST_ROUNDS):
        progress.step("allowing for crosstalk: round %d of at most %d", attempt + 1, _MOST_ROUNDS)
        solved, own_phases = solve(heat)
        turns = wraps * np.floor((own_phases - lowest) / (2 * np.pi))
        if attempt >= _FREE_ROUNDS:
            may_lower = (own_phases > ranges) & (attempt < _LOWERING_ROUNDS)
            turns = np.where(may_lower, turns, turns.clip(max=0))
        if not turns.any():
            powers[driven] = np.where(np.abs(own_phases) < ROUNDING_RAD, 0, solved)
            return powers
        heat -= 2 * np.pi * turns
    raise InputError("the crosstalk is so strong that we found no powers of 0 or more", remedies=["check its values"])


def ranges_rad(chip: Chip) -> Real:
    """How far each heater can turn its phase."""
    return np.abs(chip.max_powers * (chip.rates + chip.curvatures * chip.max_powers))


def is_short(chip: Chip) -> Mask:
    """The heaters that turn more than half a turn but not a whole one, at least while all lift a shared ground."""
    ranges = ranges_rad(chip)
    return (ranges > np.pi) & (ranges * chip.reach(chip.max_powers) < 2 * np.pi * chip.max_powers)


def overreach(chip: Chip, powers: Real, margin_rad: float = 0.0) -> Real:
    """About how many radians each heater is above its range, or below it if negative. The margin narrows the range."""
    rates, most = np.abs(chip.rates)[:, None], chip.reach(powers.clip(0).T).T
    above, below = rates * (powers - most) + margin_rad, rates * powers - margin_rad
    return np.asarray(above.clip(min=0) + below.clip(max=0))


def out_of_reach(chip: Chip, powers: Real) -> Mask:
    return np.asarray(np.abs(overreach(chip, powers)) > ROUNDING_RAD)


def reach_error(chip: Chip, powers: Real) -> InputError:
    short = np.flatnonzero(out_of_reach(chip, powers).any(axis=1))
    needed = np.where(powers < 0, powers + 2 * np.pi / np.abs(chip.rates)[:, None], powers).max(axis=1)
    worst = short[np.argmax((needed - chip.max_powers)[short])]
    heater, limit = chip.heaters[worst], chip.max_drives[worst]
    drive = heater.drive_for_power(needed[worst])
    as_drive = f", which is {drive:.4g} {heater.unit}," if drive > 0 else ""
    limiting = "the full_scale of the dac" if limit < 0.99 * heater.max_drive else "max_drive"
    return InputError(
        f"a phase is out of reach for heater {quoted(chip.heaters[number].name for number in short)}: {heater.name!r} "
        f"needs {needed[worst]:.4g} mW{as_drive} but its limit is "
        f"{limit:.4g} {heater.unit}, which turns {ranges_rad(chip)[worst] / np.pi:.2f}π",
        remedies=[f"raise {limiting} if the chip can take it", Remedy("choose other {}", Option("inputs"))],
    )


def drive_values(chip: Chip, powers: Real) -> Real:
    """The nearest values that the DAC can give, and never above a limit. Here a matrix has a row a setting."""
    drives = chip.drives(powers)
    if chip.dac:
        drives = np.round(drives / chip.dac.step) * chip.dac.step
    return np.asarray(np.minimum(drives, chip.max_drives))
