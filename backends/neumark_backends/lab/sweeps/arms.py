"""From an MZI's fringe to the heaters in its arms.

The fringe shows θ, the phase of the upper arm less that of the lower one. For a heater that is alone in its MZI, on
either arm, that is its own phase up to a sign, which the cosine hides. Whatever else the arms hold must be taken off.
"""

from dataclasses import replace

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import wrap
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.elements import Interferometer
from neumark_backends.chip.model.heater import Heater

_UNKNOWN_COMMON_PHASE = (
    "incomplete: a fringe shows the difference of its MZI's arms, but not their common phase; use `neumark learn`"
)
# The fringes of one MZI's heaters start from the same θ. Beyond this they have a wrong port, or a heater was left on.
_WORST_MISMATCH_RAD = 0.3
_LEAST_ERROR_RAD = 1e-6


def referred_to_arms(chip: Chip, heaters: dict[str, Heater], fitted: set[str]) -> dict[str, Heater]:
    """The heaters with their own phases, where those in `fitted` came with the phases of their whole fringes."""
    heaters = dict(heaters)
    kept_common: list[str] = []
    for mzi in chip.interferometers:
        sides = {shifter: side for side, arm in zip((1, -1), mzi.arms, strict=True) for shifter in arm}
        shifters = {name: shifter for shifter in sides if (name := chip.phase_elements[shifter].heater) is not None}
        swept = {name: shifter for name, shifter in shifters.items() if name in fitted}
        if len(sides) < 2 or not swept:
            continue
        theta, mismatch = _cold_theta([heaters[name] for name in swept], [sides[shifter] for shifter in swept.values()])
        missing = _signed(theta - sum(side * chip.cold_phases[shifter] for shifter, side in sides.items()))
        flag = None
        if mismatch > _WORST_MISMATCH_RAD:
            flag = (
                f"poor fit: the fringes of {quoted(swept)} start {mismatch:.2f} rad apart; check their ports, and "
                "sweep each with the other off"
            )
        elif all(set(arm) & set(shifters.values()) for arm in mzi.arms) and _common_phase_matters(chip, mzi):
            old = [chip.heaters[chip.heater_index[name]] for name in shifters]
            if any(h.flag == _UNKNOWN_COMMON_PHASE for h in old) or not any(h.phase_offset_rad for h in old):
                flag = _UNKNOWN_COMMON_PHASE
            else:
                kept_common += swept
        for name, shifter in swept.items():
            # The fringe also saw the heat that the chip file sends from this heater to the rest of the MZI.
            column = chip.heater_index[name]
            spilt = sum(side * chip.response[other, column] for other, side in sides.items() if other != shifter)
            heaters[name] = replace(
                heaters[name],
                rad_per_mw=heaters[name].rad_per_mw - sides[shifter] * float(spilt),
                phase_offset_rad=float(wrap(chip.cold_phases[shifter] + sides[shifter] * missing / len(swept))),
                flag=flag,
            )
    if kept_common:
        notify(
            f"the fringes of heater {quoted(kept_common)} show only the difference of their MZI's arms, so we kept "
            "the arms' common phase from the chip file; `neumark learn` measures it"
        )
    return heaters


def check_crosstalk_is_seen(chip: Chip, source: str, target: str) -> None:
    shifters = {int(chip.heater_shifters[chip.heater_index[name]]) for name in (source, target)}
    if any(shifters <= {*mzi.arms[0], *mzi.arms[1]} for mzi in chip.interferometers):
        raise InputError(
            f"heaters {source!r} and {target!r} lie in one MZI, whose fringe cannot tell their crosstalk from their "
            "own phases; remove that sweep"
        )


def _cold_theta(heaters: list[Heater], sides: list[int]) -> tuple[float, float]:
    """θ with the heaters off, as the weighted mean over their fringes, and how far those lie apart."""
    thetas = np.array([side * heater.phase_offset_rad for heater, side in zip(heaters, sides, strict=True)])
    errors = np.array([(heater.fit or {})["phase_offset_error_rad"] for heater in heaters]) + _LEAST_ERROR_RAD
    departures = [_signed(theta - thetas[0]) for theta in thetas]
    return float(thetas[0] + np.average(departures, weights=errors**-2)), float(np.ptp(departures))


def _common_phase_matters(chip: Chip, mzi: Interferometer) -> bool:
    """Only if the MZI's light can still meet light from a third mode."""
    leaving = (chip.optics.stages[mzi.couplers[1]] + 1) * chip.ports + mzi.upper
    return chip.ports > 2 and not chip.optics.is_past_couplers[leaving : leaving + 2].all()


def _signed(angle: float) -> float:
    return float((angle + np.pi) % (2 * np.pi) - np.pi)
