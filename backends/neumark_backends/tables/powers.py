"""From phases to heater powers, through the crosstalk, and from powers to drive values."""

import numpy as np
from scipy.sparse.linalg import splu

from neumark.errors import InputError, quoted
from neumark.numerics.arrays import Mask, Real
from neumark_backends.chip.chip import Chip

_ROUNDING = 1e-9  # radians


def lowest_powers(chip: Chip, phases: Real, driven: Mask, fixed: Real | None = None) -> Real:
    """Powers ≥ 0 that give the `driven` heaters their phases, each on its lowest 2π branch.

    The others keep their `fixed` power, or stay off. Raising one heater by 2π warms its neighbours, which may then
    need raising too, so we repeat until none moves.
    """
    powers = np.zeros(len(chip.heaters)) if fixed is None else fixed * ~driven
    if not driven.any():
        return powers
    slots = chip.slots[driven]
    response = chip.response[slots][:, driven]
    own, most = response.diagonal(), chip.max_powers[driven]
    try:
        solver = splu(response.tocsc())
    except RuntimeError:
        raise InputError("the crosstalk is so strong that the phases cannot be set apart; check its values") from None
    heat = np.mod(phases[slots] - chip.phases(powers)[slots] + _ROUNDING, 2 * np.pi) - _ROUNDING
    for attempt in range(200):
        solved = solver.solve(heat)
        turns = np.floor((own * solved + _ROUNDING) / (2 * np.pi))
        # Neighbours can push each other to and fro. So at length we only lower what is out of range, then only raise.
        if attempt >= 10:
            turns = np.where((solved > most) & (attempt < 100), turns, turns.clip(max=0))
        if not turns.any():
            powers[driven] = solved.clip(0)
            return powers
        heat -= 2 * np.pi * turns
    raise InputError("the crosstalk is so strong that we found no powers of 0 or more; check its values")


def out_of_reach(chip: Chip, powers: Real) -> Mask:
    return np.asarray(powers > chip.max_powers * (1 + 1e-12))


def reach_error(chip: Chip, powers: Real) -> InputError:
    short = np.flatnonzero(out_of_reach(chip, powers))
    worst = max(short, key=lambda number: powers[number] / chip.heaters[number].power(chip.heaters[number].max_drive))
    heater, limit = chip.heaters[worst], chip.max_drives[worst]
    needed = heater.drive_for_power(powers[worst])
    as_drive = f", which is {needed:.4g} {heater.unit}," if needed > 0 else ""
    return InputError(
        f"a phase is out of reach for heater {quoted(chip.heaters[number].name for number in short)}: {heater.name!r} "
        f"needs {powers[worst]:.4g} mW{as_drive} but its limit is "
        f"{limit:.4g} {heater.unit}, which turns {heater.rad_per_mw * heater.power(limit) / np.pi:.2f}π; raise "
        f"{'the full_scale of the dac' if limit < 0.99 * heater.max_drive else 'max_drive'} if the chip can take it, "
        "or choose other --inputs"
    )


def drive_values(chip: Chip, powers: Real) -> Real:
    """The nearest values that the DAC can give, and never above a limit."""
    drives = np.array([heater.drive_for_power(power) for heater, power in zip(chip.heaters, powers, strict=True)])
    if chip.dac:
        drives = np.round(drives / chip.dac.step) * chip.dac.step
    return np.asarray(np.minimum(drives, chip.max_drives))
