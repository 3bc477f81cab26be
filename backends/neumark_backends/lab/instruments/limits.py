"""What a chip's heaters may be given, and what each must then read back."""

import math
import time
from collections.abc import Mapping

from neumark.errors import CheckError, InputError
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import UNITS, Heater
from neumark_backends.lab.instruments.source import OTHER, READ_BACK_SHARE, Command, Source

# Drives are sent with this many decimals, so a smaller excess over a limit is only rounding.
_DECIMALS = 6
_ROUNDING = 0.5 * 10**-_DECIMALS
# A measured resistance holds to well within this factor, however warm the heater's neighbours are.
MEASURED_FACTOR = 1.2
# A data sheet's resistance may be 30% off either way, and 1 / 0.7 = 1.43.
_ROUGH_FACTOR = 1.5
# The device's limit on the quantity that is not driven leaves this factor, and an amount for the meter's offset.
_MEASURED_HEADROOM, _OFFSETS = 1.1, {"current": 0.03, "voltage": 0.25}
# A reading that should be this many times its tolerance stays above it, even with a rough resistance.
_CLEARLY_ABOVE_TOLERANCE = 2
# The first reading may predate the write.
_READ_TRIES = 3
# Which of an output's `quantities` to read back.
DRIVEN, NOT_DRIVEN, BOTH = slice(0, 1), slice(1, 2), slice(0, 2)

Drives = Mapping[int, float]  # {channel: mA or V}
ReadBack = Mapping[str, float]  # by quantity, in mA and V


def checked_drives(chip: Chip, drives: Drives) -> dict[int, float]:
    """A drive for every channel of the chip, within each heater's limit and the total. Those left out are 0."""
    if unknown := drives.keys() - {heater.channel for heater in chip.heaters}:
        raise InputError(f"the chip has no heater on channel {next(iter(unknown))!r}; drives are {{channel: mA or V}}")
    full_scale = chip.dac.full_scale if chip.dac else math.inf
    checked = {}
    for heater in chip.heaters:
        drive = float(drives.get(heater.channel, 0.0))
        limit = min(heater.max_drive, full_scale) if heater.stuck_phase_rad is None else 0.0
        if not 0 <= drive <= limit + _ROUNDING:
            raise InputError(
                f"heater {heater.name!r} would get {drive:.7g} {heater.unit}, outside its limits of 0 to {limit:g} "
                f"{heater.unit}; lower the drive, or check the chip file"
            )
        checked[heater.channel] = min(abs(drive), limit)
    if chip.max_total_power_mw is not None:
        chip.check_total_power(chip.powers(checked.values()))
    return checked


class Output:
    """The output `number` of a source, with the heater that is wired to it.

    `drive` is what it was last given, and None if we cannot know. `read_back` has the latest value of each quantity
    that has passed `check` since then. `late_at` is the last time that it passed only after a wait.
    """

    def __init__(self, heater: Heater, source: Source, number: int) -> None:
        self.heater, self.source, self.number = heater, source, number
        self.driven, self.other = heater.drive, OTHER[heater.drive]
        self.quantities = self.driven, self.other
        self.tolerances = {quantity: source.tolerance(quantity) for quantity in UNITS}
        # A fit of the light alone leaves the designer's guess of the resistance.
        is_measured = "resistance_error_ohm" in (heater.fit or {}) and not heater.flag
        self._factor, headroom = (MEASURED_FACTOR, _MEASURED_HEADROOM) if is_measured else (_ROUGH_FACTOR,) * 2
        most_drive = math.floor(heater.max_drive * 10**_DECIMALS + 1e-6) / 10**_DECIMALS
        most_response = round(self._response(heater.max_drive) * headroom + _OFFSETS[self.other], 3)
        self.limits = {quantity: most_drive if quantity == self.driven else most_response for quantity in UNITS}
        self.drive: float | None = None
        self.read_back: dict[str, float] = {}
        self.highest_checked = self.late_at = -math.inf

    def rounded(self, drive: float) -> float:
        return min(round(drive, _DECIMALS), self.limits[self.driven])

    def command(self, drive: float, channel: int) -> Command:
        value, reading = self.rounded(drive), self.read_back.get(self.driven)
        return Command(self.heater.name, channel, self.driven, value, self.limits, self._response(value), reading)

    def write(self, drive: float) -> None:
        self.drive, self.read_back = None, {}  # a write may take effect even though it fails
        self.source.write(self.number, self.driven, drive)
        self.drive = drive

    def read(self, which: slice) -> ReadBack:
        return {quantity: self.source.read(self.number, quantity) for quantity in self.quantities[which]}

    def check(self, readings: ReadBack) -> None:
        """Raise CheckError if they are past a limit, or are wrong and stay so."""
        for attempt in range(_READ_TRIES):
            if attempt:
                self.source.settle()
                readings, self.late_at = self.read(BOTH), time.monotonic()
            if problem := self._past_limit(readings):
                break
            if not (problem := self._off_target(readings) or self.misfit(readings, self._factor)):
                self.read_back |= readings
                return
        raise CheckError(
            f"channel {self.heater.channel} ({self.heater.name!r}) {problem}; look for a short or an open circuit, a "
            "wrong channel, or a wrong 'resistance_ohm'"
        )

    def check_zero(self) -> None:
        if problem := self._off_target(self.read(DRIVEN)):
            raise CheckError(f"channel {self.heater.channel} {problem}")

    def disable(self) -> None:
        self.drive = None  # so that the next drive, even 0, enables it again
        if hasattr(self.source, "disable"):
            self.source.disable(self.number)

    def misfit(self, readings: ReadBack, factor: float) -> str | None:
        """How the readings rule out a resistance within `factor` of the heater's, if they do."""
        drive, tolerance = self.drive or 0.0, self.tolerances[self.other]
        readings = {self.driven: drive, self.other: math.nan, **readings}
        # An offset may be the output's or the meter's, so the true drive lies between the setting and the reading.
        least, most = map(self._response, sorted((drive, min(readings[self.driven], self.heater.max_drive))))
        response = readings[self.other]
        # At a low drive, the factor and the tolerance together would let a short or an open circuit through.
        is_nothing = response <= tolerance < least / _CLEARLY_ABOVE_TOLERANCE
        if not (is_nothing or response < least / factor - tolerance or response > most * factor + tolerance):
            return None
        return (
            f"reads {readings['voltage']:g} V at {readings['current']:g} mA, which does not fit its resistance of "
            f"{self.heater.resistance_ohm:g} Ω"
        )

    def _past_limit(self, readings: ReadBack) -> str | None:
        for quantity, reading in readings.items():
            limit, unit = self.limits[quantity], UNITS[quantity]
            if abs(reading) > limit * (1 + READ_BACK_SHARE) + self.tolerances[quantity]:
                return f"reads {reading:g} {unit}, PAST ITS LIMIT of {limit:g} {unit}"
        return None

    def _off_target(self, readings: ReadBack) -> str | None:
        drive, unit = self.drive or 0.0, self.heater.unit
        if abs(readings.get(self.driven, drive) - drive) <= self.tolerances[self.driven] + READ_BACK_SHARE * drive:
            return None
        return f"reads {readings[self.driven]:g} {unit}, not {drive:g} {unit}"

    def _response(self, drive: float) -> float:
        """The voltage for a current, or the current for a voltage."""
        resistor = self.heater.resistor
        return float(resistor.voltage(drive) if self.driven == "current" else resistor.current(drive))
