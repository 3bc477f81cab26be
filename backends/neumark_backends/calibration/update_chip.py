"""Put a calibration into a chip, or into a file of its own."""

from dataclasses import asdict, replace
from typing import Any

from neumark.errors import InputError, notify, quoted
from neumark.storage import envelope
from neumark_backends.calibration.calibrate import Calibration, HeaterFit
from neumark_backends.chip.chip import Chip, Crosstalk
from neumark_backends.chip.heater import UNITS, Heater
from neumark_backends.chip.meshes import PLACEHOLDER, placeholders


def calibrated_chip(chip: Chip, calibration: Calibration) -> Chip:
    """The chip with the fitted values. A flagged heater keeps its old ones, and gets the flag.

    A heater that is still a placeholder also takes its channel and its kind of drive from the sweeps.
    """
    fits, blank = {fit.name: fit for fit in calibration.heaters}, set(placeholders(chip))
    if unknown := [name for name in fits if name not in chip.heater_index]:
        raise InputError(
            f"the chip has no heater {quoted(unknown)}; use the same names in the sweeps and the chip file"
        )
    if unswept := [heater.name for heater in chip.heaters if heater.name not in fits]:
        notify(f"heater {quoted(unswept)} has no sweeps, and keeps its values; remove any that the chip lacks")
    heaters = [_updated(h, fits[h.name], h.name in blank) if h.name in fits else h for h in chip.heaters]
    for key, advice in (("channel", "the sweeps"), ("max_drive", "the most that the sweeps applied")):
        if moved := [
            new.name for old, new in zip(chip.heaters, heaters, strict=True) if getattr(old, key) != getattr(new, key)
        ]:
            notify(f"took the {key} of heater {quoted(moved, 3)} from {advice}, in place of the placeholder")
    crosstalk = {(entry.source, entry.target): entry for entry in chip.crosstalk}
    for fit in calibration.crosstalk:
        if fit.rad_per_mw is not None:
            crosstalk[fit.source, fit.target] = Crosstalk(fit.source, fit.target, fit.rad_per_mw)
    return replace(chip, heaters=tuple(heaters), crosstalk=tuple(crosstalk.values()))


def _updated(heater: Heater, fit: HeaterFit, blank: bool) -> Heater:
    channel = heater.channel if fit.channel is None else fit.channel
    changes: dict[str, Any] = {"flag": None, "fit": None, **fit.values()}
    if blank:
        changes["channel"] = channel
        if heater.max_drive == PLACEHOLDER["max_drive"] and heater.drive == "current" and not fit.flag:
            changes["drive"] = fit.drive
            changes["max_drive"] = fit.swept_to if fit.drive != "current" else max(fit.swept_to, heater.max_drive)
    elif channel != heater.channel:
        raise InputError(
            f"heater {heater.name!r} is on channel {channel} in the sweeps, but on {heater.channel} in the chip file; "
            "correct one of them"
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
