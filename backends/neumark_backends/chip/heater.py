"""A thermal phase shifter, and its electrical model V = R·I·(1 + n·I²), P = V·I."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neumark.errors import InputError
from neumark.numerics.arrays import Real

UNITS = {"current": "mA", "voltage": "V"}
ROLES = ("theta", "phi")


@dataclass(frozen=True)
class Resistor:
    """Currents are in mA, voltages in V and powers in mW."""

    ohm: float
    nonlinearity: float = 0.0

    def voltage(self, current: ArrayLike) -> Real:
        current = np.asarray(current, dtype=float)
        return np.asarray(self.ohm * current * (1 + self.nonlinearity * current**2) / 1000)

    def current(self, voltage: ArrayLike) -> Real:
        """The root of the cubic that passes through 0. NaN beyond the highest voltage of a negative nonlinearity."""
        linear = 1000 * np.asarray(voltage, dtype=float) / self.ohm
        scale = math.sqrt(3 * abs(self.nonlinearity))
        if not scale:
            return linear
        outer, inner = (np.sinh, np.arcsinh) if self.nonlinearity > 0 else (np.sin, np.arcsin)
        with np.errstate(invalid="ignore"):
            return np.asarray(2 / scale * outer(inner(1.5 * scale * linear) / 3))

    def power(self, current: ArrayLike) -> Real:
        return np.asarray(self.voltage(current) * np.asarray(current))

    def current_for_power(self, power: ArrayLike) -> Real:
        linear = 1000 * np.asarray(power, dtype=float) / self.ohm
        with np.errstate(invalid="ignore"):
            return np.asarray(np.sqrt(2 * linear / (1 + np.sqrt(1 + 4 * self.nonlinearity * linear))))


@dataclass(frozen=True)
class Heater:
    """Sets the phase `role` of an MZI to phase_offset_rad + rad_per_mw · P, plus crosstalk.

    `max_drive` is in mA or V, as `drive` says. A heater with a `stuck_phase_rad` is never driven, and keeps that
    phase. One with a `flag` failed its calibration, and no table uses the chip until that is settled.
    """

    name: str
    mzi: str
    role: str
    channel: int
    drive: str
    max_drive: float
    resistance_ohm: float
    rad_per_mw: float
    phase_offset_rad: float
    nonlinearity_per_ma2: float = 0.0
    stuck_phase_rad: float | None = None
    flag: str | None = None
    fit: Mapping[str, Any] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.role not in ROLES:
            raise InputError(f"heater {self.name!r}: 'role' must be 'theta' or 'phi', not {self.role!r}")
        if self.drive not in UNITS:
            raise InputError(f"heater {self.name!r}: 'drive' must be 'current' or 'voltage', not {self.drive!r}")
        for key in ("max_drive", "resistance_ohm", "rad_per_mw"):
            if not 0 < getattr(self, key) < 1e9:
                raise InputError(f"heater {self.name!r}: {key!r} must be above 0 and finite, not {getattr(self, key)}")
        if not math.isfinite(self.phase_offset_rad + (self.stuck_phase_rad or 0.0)) or self.channel < 0:
            raise InputError(f"heater {self.name!r}: its phases must be finite, and its channel 0 or more")
        if not 0 < 1 + 3 * self.nonlinearity_per_ma2 * self.current(self.max_drive) ** 2 < math.inf:
            raise InputError(
                f"heater {self.name!r}: with 'nonlinearity_per_ma2' {self.nonlinearity_per_ma2}, the voltage would "
                "fall before the current reaches 'max_drive'; check both"
            )

    @property
    def unit(self) -> str:
        return UNITS[self.drive]

    @property
    def resistor(self) -> Resistor:
        return Resistor(self.resistance_ohm, self.nonlinearity_per_ma2)

    def current(self, drive: float) -> float:
        return drive if self.drive == "current" else float(self.resistor.current(drive))

    def power(self, drive: float) -> float:
        return float(self.resistor.power(self.current(drive)))

    def drive_for_power(self, power: float) -> float:
        current = self.resistor.current_for_power(power)
        return float(current if self.drive == "current" else self.resistor.voltage(current))
