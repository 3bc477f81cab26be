"""Put a calibration into a chip, or into a file of its own."""

from dataclasses import asdict, replace
from typing import Any

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import envelope
from neumark_backends.calibration.calibrate import Calibration, HeaterFit
from neumark_backends.chip.chip import Chip, Crosstalk
from neumark_backends.chip.heater import UNITS, Heater
from neumark_backends.chip.meshes import PLACEHOLDER, placeholders


def calibrated_chip(chip: Chip, calibration: Calibration) -> Chip:
    """The chip with the fitted values. A heater whose fit or incoming crosstalk failed gets a flag.

    A heater that is still a placeholder also takes its channel from the sweeps, and so does a placeholder limit.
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
    for key, source in (("channel", "the sweeps"), ("max_drive", "the most that the sweeps applied")):
        if moved := [old.name for old in chip.heaters if getattr(old, key) != getattr(heaters[old.name], key)]:
            notify(f"took the {key} of heater {quoted(moved, 3)} from {source}, in place of the placeholder")
    if alive := [name for name, fit in fits.items() if not fit.flag and heaters[name].stuck_phase_rad is not None]:
        notify(f"heater {quoted(alive)} fits well, but is marked as stuck; remove its 'stuck_phase_rad' to use it")

    crosstalk = {(entry.source, entry.target): entry for entry in chip.crosstalk}
    for fit in calibration.crosstalk:
        if fit.rad_per_mw is not None:
            crosstalk[fit.source, fit.target] = Crosstalk(fit.source, fit.target, fit.rad_per_mw)
        elif not heaters[fit.source].flag and not heaters[fit.target].flag:
            heaters[fit.target] = replace(heaters[fit.target], flag=f"crosstalk from {fit.source}: {fit.flag}")
    return replace(chip, heaters=tuple(heaters.values()), crosstalk=tuple(crosstalk.values()))


def _updated(heater: Heater, fit: HeaterFit, blank: bool) -> Heater:
    channel = heater.channel if fit.channel is None else fit.channel
    if channel != heater.channel and not blank:
        raise InputError(
            f"heater {heater.name!r} is on channel {channel} in the sweeps, but on {heater.channel} in the chip file; "
            "correct one of them"
        )
    changes: dict[str, Any] = {"channel": channel, "flag": None, "fit": None, **fit.values()}
    if heater.max_drive == PLACEHOLDER["max_drive"] and not fit.flag:
        changes |= {"drive": fit.drive, "max_drive": fit.swept_to}
    elif blank and (heater.drive, fit.drive) == ("current", "voltage"):
        raise InputError(
            f"heater {heater.name!r} was swept in voltage, but its 'drive' is still 'current', which makes its "
            f"'max_drive' {heater.max_drive:g} mA; if you meant volts, set 'drive' to 'voltage'"
        )
    return replace(heater, **changes)


def calibration_document(calibration: Calibration) -> dict[str, Any]:
    """`heaters` and `crosstalk` hold the good fits alone."""
    heaters = [
        {"name": fit.name, "channel": fit.channel, "drive": fit.drive, "unit": UNITS[fit.drive], **fit.values()}
        for fit in calibration.heaters
        if not fit.flag
    ]
    crosstalk = [{k: v for k, v in asdict(fit).items() if k != "flag"} for fit in calibration.crosstalk if not fit.flag]
    flagged = [{"name": name, "flag": flag} for name, flag in calibration.flagged.items()]
    return envelope("calibration") | {"heaters": heaters, "crosstalk": crosstalk, "flagged": flagged}
