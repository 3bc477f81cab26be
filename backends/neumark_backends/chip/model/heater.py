"""A thermal phase shifter with its electrical model V = R·I·(1 + n·I²), P = V·I, and the circuit of all of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from neumark.errors import InputError
from neumark.for_backends import Mask, Real
from neumark_backends.records import ANY_CASE, Name, Number, Positive, Record, Whole, record

UNITS = {"current": "mA", "voltage": "V"}
# Typical of a silicon heater: 3.4 mW at most, for 2.7π. The limit is odd so that no real one is taken for it.
PLACEHOLDER: dict[str, Any] = {"max_drive": 1.499, "resistance_ohm": 1500.0, "rad_per_mw": 2.5, "phase_offset_rad": 0.0}
# Marks a field that must be given, although it follows optional ones in the released order.
_REQUIRED: Any = Field()
# Each round for the shared ground gains about the share by which the resistances rise, so this reaches rounding.
_GROUND_ROUNDS = 12


@dataclass(frozen=True)
class Resistor:
    """Currents are in mA, voltages in V and powers in mW. With arrays for values, it is many resistors."""

    ohm: float | Real
    nonlinearity: float | Real = 0.0

    def voltage(self, current: ArrayLike) -> Real:
        current = np.asarray(current, dtype=float)
        return np.asarray(self.ohm * current * (1 + self.nonlinearity * current**2) / 1000)

    def current(self, voltage: ArrayLike) -> Real:
        """The root of the cubic that passes through 0. NaN beyond the highest voltage of a negative nonlinearity."""
        linear = 1000 * np.asarray(voltage, dtype=float) / self.ohm
        scale = np.sqrt(3 * np.abs(self.nonlinearity))
        if not np.any(scale):
            return np.asarray(linear)
        with np.errstate(invalid="ignore", divide="ignore"):
            rising = 2 / scale * np.sinh(np.arcsinh(1.5 * scale * linear) / 3)
            falling = 2 / scale * np.sin(np.arcsin(1.5 * scale * linear) / 3)
        return np.where(scale == 0, linear, np.where(self.nonlinearity > 0, rising, falling))

    def power(self, current: ArrayLike) -> Real:
        return np.asarray(self.voltage(current) * np.asarray(current))

    def current_for_power(self, power: ArrayLike) -> Real:
        linear = 1000 * np.asarray(power, dtype=float) / self.ohm
        with np.errstate(invalid="ignore"):
            return np.asarray(np.sqrt(2 * linear / (1 + np.sqrt(1 + 4 * self.nonlinearity * linear))))


@record
class Heater(Record):
    """Sets one phase to phase_offset_rad + rad_per_mw · P + rad_per_mw2 · P², plus crosstalk.

    That is the phase `role` of an `mzi`, or the element that names this heater. A heater with a `stuck_phase_rad` is
    never driven, and keeps that phase. One with a `flag` failed its calibration, and no table uses the chip until that
    is settled.
    """

    name: Name
    mzi: Name | None = None
    role: Annotated[Literal["theta", "phi"], ANY_CASE] | None = None
    channel: Whole = _REQUIRED
    drive: Annotated[Literal["current", "voltage"], ANY_CASE] = _REQUIRED
    max_drive: Annotated[Positive, Field(description="in mA or V, as 'drive' says")] = _REQUIRED
    resistance_ohm: Positive = _REQUIRED
    rad_per_mw: Number = _REQUIRED
    phase_offset_rad: Number = _REQUIRED
    nonlinearity_per_ma2: Number = 0.0
    rad_per_mw2: Number = 0.0
    stuck_phase_rad: Number | None = None
    flag: Name | None = None
    fit: Annotated[dict[str, Any] | None, Field(description="written by a fit")] = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not 0 < 1 + 3 * self.nonlinearity_per_ma2 * self.current(self.max_drive) ** 2 < math.inf:
            raise InputError(
                f"with 'nonlinearity_per_ma2' {self.nonlinearity_per_ma2}, the voltage would fall before the current "
                "reaches 'max_drive'; check both"
            )
        if type((self.fit or {}).get("uncertainty_rad", 0.0)) not in (int, float):
            raise InputError("the 'uncertainty_rad' of its 'fit' must be a number")
        if not self.rad_per_mw:
            raise InputError("'rad_per_mw' must not be 0", remedies=["give a dead heater a 'stuck_phase_rad' instead"])
        if self.rad_per_mw2 and not 1 + 2 * self.rad_per_mw2 / self.rad_per_mw * self.power(self.max_drive) > 0:
            raise InputError(
                f"with 'rad_per_mw2' {self.rad_per_mw2}, the phase would turn back before 'max_drive'; check both"
            )

    @property
    def unit(self) -> str:
        return UNITS[self.drive]

    @property
    def is_placeholder(self) -> bool:
        """Whether its calibration is still that of `blank_chip`, whatever its limit."""
        return all(getattr(self, key) == value for key, value in PLACEHOLDER.items() if key != "max_drive")

    @property
    def resistor(self) -> Resistor:
        return Resistor(self.resistance_ohm, self.nonlinearity_per_ma2)

    def current(self, drive: float) -> float:
        return drive if self.drive == "current" else float(self.resistor.current(drive))

    def power(self, drive: float) -> float:
        return float(self.resistor.power(self.current(drive)))

    def own_phase(self, power: float) -> float:
        """What the heater adds to its offset."""
        return power * (self.rad_per_mw + self.rad_per_mw2 * power)

    def drive_for_power(self, power: float) -> float:
        return float(self.drives_for(power))

    def drives_for(self, powers: ArrayLike) -> Real:
        current = self.resistor.current_for_power(powers)
        return current if self.drive == "current" else self.resistor.voltage(current)


@record
class Crosstalk(Record):
    """The power of the heater `source` adds to the phase of `target`: another heater, or a named fixed phase."""

    source: Name
    target: Name
    rad_per_mw: Number


@record
class Tilt(Record):
    """The power of all heaters together adds to the phase of `target`: a heater, or a named fixed phase."""

    target: Name
    rad_per_mw: Number


@dataclass(frozen=True, eq=False)
class HeaterCircuit:
    """All the heaters' currents return through a shared ground wire, and lift it by `ground_ohm` times their sum.

    A voltage-driven heater gets so much less than its drive, and a current-driven one does not notice. A stuck heater
    is taken to draw nothing. Drives, powers and currents have a row a setting, or are those of one setting.
    """

    resistors: Resistor
    by_voltage: Mask
    working: Mask
    ground_ohm: float

    @classmethod
    def of(cls, heaters: Sequence[Heater], working: Mask, ground_ohm: float) -> Self:
        ohms = np.array([heater.resistance_ohm for heater in heaters])
        resistors = Resistor(ohms, np.array([heater.nonlinearity_per_ma2 for heater in heaters]))
        return cls(resistors, np.array([h.drive == "voltage" for h in heaters], dtype=bool), working, ground_ohm)

    def currents(self, drives: Real) -> Real:
        """Kirchhoff's law for the ground, solved by the chord method with the cold resistances."""
        currents = self._currents_above(0.0, drives)
        slope = 1 + self.ground_ohm * np.sum(self.feels_ground / self.resistors.ohm)
        ground = np.zeros((*drives.shape[:-1], 1))
        for _ in range(_GROUND_ROUNDS if slope > 1 else 0):
            ground += (self._ground_voltage(currents) - ground) / slope
            currents = self._currents_above(ground, drives)
        return currents

    def powers(self, drives: Real) -> Real:
        return self.resistors.power(self.currents(drives))

    def drives(self, powers: Real) -> Real:
        currents = self.resistors.current_for_power(powers)
        voltages = self.resistors.voltage(currents) + self.feels_ground * self._ground_voltage(currents)
        return np.where(self.by_voltage, voltages, currents)

    def powers_beside(self, drives: Real, powers: Real | None = None) -> Real:
        """What these drives would give if the ground stayed where those `powers` put it, or else at 0 V."""
        ground = 0.0 if powers is None else self._ground_voltage(self.resistors.current_for_power(powers.clip(0)))
        return self.resistors.power(self._currents_above(ground, drives).clip(0))

    @property
    def feels_ground(self) -> Mask:
        return self.by_voltage & self.working

    def _ground_voltage(self, currents: Real) -> Real:
        return np.asarray(self.ground_ohm * (currents * self.working).sum(axis=-1, keepdims=True) / 1000)

    def _currents_above(self, ground: Real | float, drives: Real) -> Real:
        voltages = self.by_voltage * drives - self.feels_ground * ground
        return np.where(self.by_voltage, self.resistors.current(voltages), drives)
