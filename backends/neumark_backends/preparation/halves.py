"""A chip cut in two: the MZIs that make a state, and the rest, which measure it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from neumark.for_backends import Index, Mask
from neumark_backends.chip.chip import Chip
from neumark_backends.chip.elements import Coupler, Phase


@dataclass(frozen=True, eq=False)
class Half:
    """A part of a chip as a chip of its own, with the numbers that its things have in the whole one."""

    chip: Chip
    slots: Index
    heaters: Index
    couplers: Index
    mzis: Index


def couplers_up_to(chip: Chip, mzis: Index) -> Mask:
    """The couplers of these MZIs, and all that light may pass before them."""
    is_early = np.zeros(len(chip.optics.upper), dtype=bool)
    is_early[[chip.interferometers[z].couplers[1] for z in mzis]] = True
    leads_on = np.zeros(chip.ports, dtype=bool)
    for coupler, upper in reversed(list(enumerate(chip.optics.upper.tolist()))):
        is_early[coupler] |= leads_on[upper : upper + 2].any()
        leads_on[upper : upper + 2] |= is_early[coupler]
    return is_early


def cut_after(chip: Chip, mzis: Index) -> tuple[Half, Half]:
    """The first half ends just before the next couplers, so the heaters on the way there still shape the state."""
    is_early_coupler = iter(couplers_up_to(chip, mzis).tolist())
    is_early_mode, is_early = [True] * chip.ports, []
    for part in chip.parts:
        if isinstance(part, Coupler):
            is_early_mode[part.modes[0]] = is_early_mode[part.modes[1]] = next(is_early_coupler)
        is_early.append(is_early_mode[part.modes[0]])
    first, second = _half(chip, np.array(is_early, dtype=bool)), _half(chip, ~np.array(is_early, dtype=bool))
    return replace(first, chip=replace(first.chip, input_loss_db=chip.input_loss_db)), second


def _half(chip: Chip, keep: Mask) -> Half:
    slots, couplers = (
        np.flatnonzero(keep[[isinstance(part, kind) for part in chip.parts]]) for kind in (Phase, Coupler)
    )
    heaters = np.flatnonzero(np.isin(chip.slots, slots))
    mzis = np.flatnonzero(np.isin([mzi.couplers[0] for mzi in chip.interferometers], couplers))
    part = Chip(
        chip.ports,
        heaters=tuple(replace(chip.heaters[number], mzi=None, role=None) for number in heaters),
        elements=tuple(chip.parts[number] for number in np.flatnonzero(keep)),
    )
    return Half(part, slots, heaters, couplers, mzis)
