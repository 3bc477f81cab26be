"""Fit every heater in some sweeps, and the crosstalk between them."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import FilePath, check_choice
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.chip.model.meshes import placeholders
from neumark_backends.lab.data.sweeps_file import Sweep, read_sweeps
from neumark_backends.lab.sweeps.crosstalk_fit import CrosstalkFit, fit_crosstalk
from neumark_backends.lab.sweeps.heater_fit import HeaterFit, fit_heater
from neumark_backends.progress import progress

_SLOWEST, _FASTEST = 1e-4, 3e3  # in rad/mW; a slip of 1000 in the drive is one of a million in the power
_NOTABLE_RAD = 0.05  # an MZI that is off by this much leaks 6e-4 of its light


@dataclass(frozen=True, eq=False)
class Calibration:
    heaters: tuple[HeaterFit, ...]
    crosstalk: tuple[CrosstalkFit, ...]

    @property
    def flagged(self) -> dict[str, str]:
        """What failed, and why."""
        heaters = {fit.name: fit.flag for fit in self.heaters if fit.flag}
        return heaters | {f"{fit.source} → {fit.target}": fit.flag for fit in self.crosstalk if fit.flag}


def calibrate(
    path: FilePath | Iterable[FilePath],
    *,
    encoding: str | None = None,
    port: str | None = None,
    cross: str | None = None,
    bar: str | None = None,
    inverted: bool = False,
    resistance_ohm: float | None = None,
    chip: Chip | None = None,
    columns: Mapping[str, str] | None = None,
) -> Calibration:
    """Fit heaters and their crosstalk from sweeps of one heater at a time.

    A sweep of the current and the voltage gives a heater's resistance. A sweep of the light gives its fringe, and from
    that its phase for each mW. docs/sweeps.md describes the files. `calibrated_chip` puts the fits into a chip.

    Parameters
    ----------
    path : str, Path or list
        A file or a folder of sweeps, or several of them.
    encoding : str, optional
        The code page of text that is not Unicode, such as "cp1252".
    port : {"cross", "bar"}, optional
        The output of the MZI at which the light was measured, for files that do not say.
    cross, bar : str, optional
        The header of the column with that port's light, if its name does not show it.
    inverted : bool, default False
        Whether more light gives a lower reading.
    resistance_ohm : float, optional
        The resistance, in Ω, of heaters that have no sweep of current and voltage.
    chip : Chip, optional
        A chip in which to look up such a resistance, if neither the file nor `resistance_ohm` gives it. It also
        names the heaters that the files give by their channels.
    columns : dict, optional
        What columns with unusual headings hold, such as ``{"Strom": "current (mA)", "T2": "ignore"}``.

    Returns
    -------
    Calibration
        The fits. A dead heater or a poor fit raises no exception, but gets a flag in place of numbers. So look at
        `flagged`, which is a dictionary from the name of each fit that failed to the reason.

    Raises
    ------
    InputError
        If a file cannot be read or understood, or a heater in a crosstalk sweep has no sweeps of its own.
    """
    if port is not None:
        check_choice("port", port, ("cross", "bar"))
    if resistance_ohm is not None and not 0 < resistance_ohm < math.inf:
        raise InputError(f"the resistance must be a positive number of ohms, not {resistance_ohm}")
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    meanings = {heading: key for key, heading in (("cross", cross), ("bar", bar)) if heading is not None}
    sweeps = read_sweeps(paths, encoding, port, meanings | dict(columns or {}), chip)
    sweeps = [replace(sweep, light=-sweep.light) if inverted else sweep for sweep in sweeps]

    blank = set(placeholders(chip)) if chip else set()
    on_file = {heater.name: heater.resistor for heater in (chip.heaters if chip else ()) if heater.name not in blank}
    return fit_sweeps(sweeps, resistance_ohm, on_file)


def fit_sweeps(sweeps: list[Sweep], resistance_ohm: float | None, on_file: dict[str, Resistor]) -> Calibration:
    own = progress.each("fitting heater", [sweep for sweep in sweeps if sweep.watched == sweep.heater])
    fits = {sweep.heater: fit_heater(sweep, resistance_ohm, on_file.get(sweep.heater)) for sweep in own}
    _notify_of_doubts(list(fits.values()))
    crosstalk = [sweep for sweep in sweeps if sweep.watched != sweep.heater]
    if missing := sorted({name for sweep in crosstalk for name in (sweep.heater, sweep.watched)} - fits.keys()):
        raise InputError(f"heater {quoted(missing)} appears in a crosstalk sweep, so add its own I-V and fringe sweeps")
    pairs = progress.each("fitting crosstalk: pair", crosstalk)
    crosstalk_fits = tuple(fit_crosstalk(pair, fits[pair.heater], fits[pair.watched]) for pair in pairs)
    return Calibration(tuple(fits.values()), crosstalk_fits)


def _notify_of_doubts(fits: Sequence[HeaterFit]) -> None:
    fringes = {fit.name: fit.fringe for fit in fits if fit.fringe}
    if sparse := [fit.name for fit in fits if _may_be_aliased(fit)]:
        notify(
            f"the few, evenly spaced powers of heater {quoted(sparse)} would fit a much faster fringe just as well; "
            "we took the slowest, so unless you know that it is right, sweep with 30 points or more"
        )
    if odd := [name for name, fringe in fringes.items() if not _SLOWEST < fringe.rate < _FASTEST]:
        notify(
            f"heater {quoted(odd)} turns by {fringes[odd[0]].rate:.2g} rad/mW, as if its drives were a thousand times "
            "off; check their unit in the header"
        )
    if cut := [fit.name for fit in fits if fit.fringe and len(fit.fringe.points.sign) < len(fit.points[0])]:
        notify(f"we left out stray readings of heater {quoted(cut)}, or ones at which the detector was saturated")
    for model in sorted({fringe.model for fringe in fringes.values()} - {"plain"}):
        moved = {name: fringe.correction for name, fringe in fringes.items() if fringe.model == model}
        notify(
            f"the fringe of heater {quoted(moved)} is not a plain cosine, so we fitted {model} too; that moved the "
            f"phase by up to {max(moved.values()):.2g} rad"
        )
    if disputed := {name: fringe for name, fringe in fringes.items() if fringe.model_error > _NOTABLE_RAD}:
        worst = max(disputed.values(), key=lambda fringe: fringe.model_error)
        notify(
            f"models of the fringe of heater {quoted(disputed)} disagree by up to {worst.model_error:.2g} rad "
            f"({worst.model}, against {worst.rival}); the stated uncertainty covers that, and a longer sweep or both "
            "ports would settle it"
        )
    noisy = {name: f.phase_error for name, f in fringes.items() if f.phase_error > _NOTABLE_RAD >= f.model_error}
    if noisy:
        notify(
            f"the phase of heater {quoted(noisy)} is uncertain by up to {max(noisy.values()):.2g} rad; a longer "
            "sweep would lower that, and so would steadier light"
        )


def _may_be_aliased(fit: HeaterFit) -> bool:
    """On n even steps, f fringes look like n − f, and we promise to find up to ten."""
    if fit.fringe is None:
        return False
    drive, _, sign = fit.points
    steps = np.diff(np.unique(fit.power(drive[sign == sign[0]])))
    fringes = fit.fringe.rate * steps.sum() / (2 * np.pi)
    return bool(np.std(steps) < 0.05 * np.mean(steps) and len(steps) - fringes <= 10)
