"""Chips drawn from given spreads, and what an imperfect calibration makes of them."""

from dataclasses import dataclass, fields, replace

import numpy as np

from neumark.errors import InputError
from neumark_backends.chip.chip import Chip, Crosstalk


@dataclass(frozen=True)
class Spreads:
    """Standard deviations, except `loss_db`, the mean loss of an MZI, and `crosstalk`, a share of a heater's effect.

    The last three are errors of calibration: how far the chip file is from the chip.
    """

    coupler_rad: float = 0.02
    loss_db: float = 0.2
    loss_spread_db: float = 0.05
    crosstalk: float = 0.02
    offset_error_rad: float = 0.0
    efficiency_error: float = 0.0
    coupler_error_rad: float = 0.0

    def __post_init__(self) -> None:
        most = {"loss_db": 10.0, "loss_spread_db": 10.0, "offset_error_rad": 1.0}
        for field in fields(self):
            if not 0 <= getattr(self, field.name) <= most.get(field.name, 0.15):
                raise InputError(f"the spread {field.name} must lie between 0 and {most.get(field.name, 0.15):g}")


def random_chip(design: Chip, spreads: Spreads, rng: np.random.Generator) -> Chip:
    """The design's mesh and heaters, with random couplers, losses and static phases.

    Crosstalk joins the two heaters of an MZI, and those of the same role in the next MZI of its column, unless the
    design lists its own.
    """
    count = len(design.mzis)
    errors = rng.normal(0, spreads.coupler_rad, (count, 2)).clip(-0.7, 0.7).tolist()
    losses = rng.normal(spreads.loss_db, spreads.loss_spread_db, count).clip(0).tolist()
    offsets = rng.uniform(0, 2 * np.pi, len(design.heaters)).tolist()
    places = {
        (design.optics.columns[slot // 2], design.optics.upper[slot // 2], slot % 2): heater
        for heater, slot in zip(design.heaters, design.slots, strict=True)
    }
    neighbours = tuple(
        Crosstalk(places[near].name, heater.name, spreads.crosstalk * heater.rad_per_mw)
        for (column, upper, role), heater in places.items()
        for near in ((column, upper, 1 - role), (column, upper - 2, role), (column, upper + 2, role))
        if near in places and spreads.crosstalk
    )
    return replace(
        design,
        mzis=tuple(
            replace(m, coupler_errors=tuple(e), loss_db=x) for m, e, x in zip(design.mzis, errors, losses, strict=True)
        ),
        heaters=tuple(replace(h, phase_offset_rad=offset) for h, offset in zip(design.heaters, offsets, strict=True)),
        crosstalk=design.crosstalk or neighbours,
    )


def miscalibrated(chip: Chip, spreads: Spreads, rng: np.random.Generator) -> Chip:
    """The chip as its file would describe it."""

    def blurred(errors: tuple[float, float]) -> tuple[float, float]:
        first, second = rng.normal(errors, spreads.coupler_error_rad).clip(-0.7, 0.7).tolist()
        return first, second

    mzis = tuple(replace(mzi, coupler_errors=blurred(mzi.coupler_errors)) for mzi in chip.mzis)
    heaters = tuple(
        replace(
            heater,
            phase_offset_rad=rng.normal(heater.phase_offset_rad, spreads.offset_error_rad),
            rad_per_mw=heater.rad_per_mw * rng.lognormal(0, spreads.efficiency_error),
        )
        for heater in chip.heaters
    )
    return replace(chip, mzis=mzis, heaters=heaters)
