"""Put a calibration into a chip, or into a file of its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import FilePath, envelope, wrap
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.elements import Interferometer
from neumark_backends.chip.model.heater import PLACEHOLDER, UNITS, Crosstalk, Heater
from neumark_backends.chip.model.meshes import placeholders
from neumark_backends.lab.data.sweeps_file import read_sweeps
from neumark_backends.lab.sweeps.calibrate import Calibration, fit_sweeps
from neumark_backends.lab.sweeps.heater_fit import HeaterFit, ResistorFit

_FAILED_CROSSTALK = "crosstalk from"
_UNKNOWN_COMMON_PHASE = (
    "incomplete: a fringe shows the difference of its MZI's arms, but not their common phase; use `neumark learn`"
)
# The fringes of one MZI's heaters start from the same θ. Beyond this they have a wrong port, or a heater was left on.
_WORST_MISMATCH_RAD = 0.3
_LEAST_ERROR_RAD = 1e-6


def calibrated_chip(chip: Chip, calibration: Calibration) -> Chip:
    """Put the fits from `calibrate` into a chip.

    A heater gets a `flag` if its own fit failed, or that of the crosstalk that reaches it. No table is made for the
    chip until you calibrate that heater again, or mark it as stuck. A heater without sweeps keeps its values, with a
    notice.

    A heater that is still a placeholder also takes its channel from the sweeps. If its `max_drive` is still the
    placeholder and its fit is good, **that limit becomes the most that the sweeps applied**. Both come with a notice. A
    limit that you entered is kept.

    Parameters
    ----------
    chip : Chip
        The design, or an earlier calibration. Its heaters must have the same names as in the sweeps.
    calibration : Calibration
        The result of `calibrate`.

    Returns
    -------
    Chip
        A new chip with the fitted values.

    Raises
    ------
    InputError
        If the sweeps have a heater that the chip lacks, or contradict its channels.
    """
    fits, blank = {fit.name: fit for fit in calibration.heaters}, set(placeholders(chip))
    if unknown := [name for name in fits if name not in chip.heater_index]:
        raise InputError(f"the chip has no heater {quoted(unknown)}; use the same names in the sweeps and the chip")
    unswept, taken = [h for h in chip.heaters if h.name not in fits], {fit.channel for fit in fits.values()}
    if clashing := [heater.name for heater in unswept if heater.channel in taken]:
        raise InputError(
            f"heater {quoted(clashing)} has no sweeps, and the sweeps use its channel for another; remove the "
            "heaters that the chip lacks from its file, or correct their channels"
        )
    if unswept:
        notify(
            f"heater {quoted(h.name for h in unswept)} has no sweeps, and keeps its values; remove any that it lacks"
        )
    heaters = {h.name: _updated(h, fits[h.name], h.name in blank) if h.name in fits else h for h in chip.heaters}
    _refer_to_arms(chip, heaters, {name for name in fits if not heaters[name].flag})
    for key, source in (("channel", "the sweeps"), ("max_drive", "the most that the sweeps applied")):
        if moved := [old.name for old in chip.heaters if getattr(old, key) != getattr(heaters[old.name], key)]:
            notify(f"took the {key} of heater {quoted(moved, 3)} from {source}, in place of the placeholder")
    if alive := [name for name, fit in fits.items() if not fit.flag and heaters[name].stuck_phase_rad is not None]:
        notify(f"heater {quoted(alive)} fits well, but is marked as stuck; remove its 'stuck_phase_rad' to use it")

    crosstalk = {(entry.source, entry.target): entry for entry in chip.crosstalk}
    for fit in calibration.crosstalk:
        shifters = {int(chip.heater_shifters[chip.heater_index[name]]) for name in (fit.source, fit.target)}
        if any(shifters <= {*mzi.arms[0], *mzi.arms[1]} for mzi in chip.interferometers):
            raise InputError(
                f"heaters {fit.source!r} and {fit.target!r} lie in one MZI, whose fringe cannot tell their crosstalk "
                "from their own phases; remove that sweep"
            )
        if fit.rad_per_mw is not None:
            rate = _direction(heaters[fit.target]) * fit.rad_per_mw
            crosstalk[fit.source, fit.target] = Crosstalk(fit.source, fit.target, rate)
        elif not heaters[fit.source].flag and not heaters[fit.target].flag:
            heaters[fit.target] = replace(heaters[fit.target], flag=f"{_FAILED_CROSSTALK} {fit.source}: {fit.flag}")
    return replace(chip, heaters=tuple(heaters.values()), crosstalk=tuple(crosstalk.values()))


def started_from_sweeps(design: Chip, path: FilePath, encoding: str | None) -> Chip:
    """The design with its sweeps' values. `learn` needs no true resistance, so even a placeholder will do."""
    resistors = {heater.name: heater.resistor for heater in design.heaters}
    calibration = fit_sweeps(read_sweeps([path], encoding, None, None, design), None, resistors)
    chip = calibrated_chip(design, calibration)
    if flagged := [heater for heater in chip.heaters if heater.flag and heater.name in calibration.flagged]:
        names = quoted(heater.name for heater in flagged)
        notify(f"the sweeps of heater {names} were not used ({flagged[0].flag}), so the fit starts from the design")
    # The safety checks take a heater's `fit` to mean that its resistance was measured.
    assumed = {fit.name for fit in calibration.heaters if fit.electrical == ResistorFit(resistors[fit.name])}
    assumed &= set(placeholders(design))
    return replace(chip, heaters=tuple(replace(h, fit=None) if h.name in assumed else h for h in chip.heaters))


def _updated(heater: Heater, fit: HeaterFit, blank: bool) -> Heater:
    channel = heater.channel if fit.channel is None else fit.channel
    if channel != heater.channel and not blank:
        raise InputError(
            f"heater {heater.name!r} is on channel {channel} in the sweeps, but on {heater.channel} in the chip file; "
            "correct one of them"
        )
    changes: dict[str, Any] = {"channel": channel, "flag": None, "fit": None, **fit.values()}
    if fit.fringe:
        # A cosine is even, so it cannot show which way the phase turns. The chip file says that.
        direction = _direction(heater)
        changes["rad_per_mw"] = direction * fit.fringe.rate
        changes["rad_per_mw2"] = direction * fit.fringe.curvature or 0.0
        changes["phase_offset_rad"] = float(wrap(direction * fit.fringe.offset))
    if heater.max_drive == PLACEHOLDER["max_drive"] and not fit.flag:
        changes |= {"drive": fit.drive, "max_drive": fit.driven_to}
    elif blank and (heater.drive, fit.drive) == ("current", "voltage"):
        raise InputError(
            f"heater {heater.name!r} was swept in voltage, but its 'drive' is still 'current', which makes its "
            f"'max_drive' {heater.max_drive:g} mA; if you meant volts, set 'drive' to 'voltage'"
        )
    try:
        return replace(heater, **changes)
    except InputError:
        flag = "poor fit: its curve would turn back before 'max_drive'; sweep that far, or lower the limit"
        return replace(heater, channel=channel, flag=flag, fit=None)


def _direction(heater: Heater) -> int:
    return 1 if heater.rad_per_mw > 0 else -1


def _refer_to_arms(chip: Chip, heaters: dict[str, Heater], fitted: set[str]) -> None:
    """Give the `fitted` heaters their own phases, in place of those of their whole fringes.

    A fringe shows θ, the phase of the upper arm less that of the lower one. For a heater that is alone in its MZI, on
    either arm, that is its own phase up to a sign, which the cosine hides. Whatever else the arms hold is taken off.
    """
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


def calibration_document(calibration: Calibration, chip: Chip | None = None) -> dict[str, Any]:
    """`heaters` and `crosstalk` hold the good fits alone. With the calibrated `chip`, they have its signs and flags."""
    placed = {heater.name: heater for heater in chip.heaters} if chip else {}
    flags, heaters = calibration.flagged, []
    for fit in calibration.heaters:
        values = fit.values()
        if fit.name in placed and not fit.flag:
            values = {key: getattr(placed[fit.name], key) for key in values}
            if (flag := placed[fit.name].flag) and not flag.startswith(_FAILED_CROSSTALK):
                flags[fit.name] = flag
        if fit.name not in flags:
            wiring = {"channel": fit.channel, "drive": fit.drive, "unit": UNITS[fit.drive]}
            heaters.append({"name": fit.name} | wiring | values)
    rates = {(entry.source, entry.target): entry.rad_per_mw for entry in chip.crosstalk} if chip else {}
    crosstalk = []
    for pair in calibration.crosstalk:
        if not pair.flag:
            rate = rates.get((pair.source, pair.target), pair.rad_per_mw)
            crosstalk.append({"source": pair.source, "target": pair.target, "rad_per_mw": rate, "error": pair.error})
    flagged = [{"name": name, "flag": flag} for name, flag in flags.items()]
    version = 2 if any("rad_per_mw2" in heater for heater in heaters) else 1
    return envelope("calibration", version) | {"heaters": heaters, "crosstalk": crosstalk, "flagged": flagged}
