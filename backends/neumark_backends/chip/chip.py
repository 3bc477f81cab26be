"""A chip: a mesh of MZIs, the heaters that set their phases, and the source that drives those."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from neumark.errors import InputError, quoted
from neumark.limits import check_limit
from neumark.numerics.arrays import Index, Mask, Real
from neumark_backends.chip.heater import ROLES, Heater
from neumark_backends.chip.optics import Optics

MAX_PORTS = 512


@dataclass(frozen=True)
class Mzi:
    name: str
    modes: tuple[int, int]
    coupler_errors: tuple[float, float] = (0.0, 0.0)
    loss_db: float = 0.0

    def __post_init__(self) -> None:
        for broken, rule in (
            (len(self.modes) != 2 or self.modes[1] != self.modes[0] + 1, "'modes' must be neighbours, such as [0, 1]"),
            (
                len(self.coupler_errors) != 2 or not all(abs(error) < math.pi / 4 for error in self.coupler_errors),
                "'coupler_errors' must be two angles in radians, each smaller than π/4",
            ),
            (not 0 <= self.loss_db <= 100, "'loss_db' must lie between 0 and 100; a loss is positive"),
        ):
            if broken:
                raise InputError(f"MZI {self.name!r}: {rule}")


@dataclass(frozen=True)
class Crosstalk:
    """The power of the heater `source` adds to the phase of the heater `target`."""

    source: str
    target: str
    rad_per_mw: float


@dataclass(frozen=True)
class Dac:
    """Codes 0 to 2^bits − 1 span 0 to `full_scale`, in each heater's own unit."""

    bits: int
    full_scale: float

    def __post_init__(self) -> None:
        if not (1 <= self.bits <= 48 and 0 < self.full_scale < math.inf):
            raise InputError("dac: 'bits' must lie between 1 and 48, and 'full_scale' above 0")

    @property
    def step(self) -> float:
        return float(self.full_scale / (2**self.bits - 1))


@dataclass(frozen=True, repr=False)
class Chip:
    """`mzis` are in the order that light meets them. Names and channels are unique, and a phase has at most one heater.

    The chip's phases form one vector of slots: θ of MZI z is slot 2z, and its φ is slot 2z + 1. A slot with no heater
    is 0. Port losses are in dB, one for each port or none at all.
    """

    ports: int
    mzis: tuple[Mzi, ...]
    heaters: tuple[Heater, ...]
    crosstalk: tuple[Crosstalk, ...] = ()
    dac: Dac | None = None
    input_loss_db: tuple[float, ...] = ()
    output_loss_db: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.ports < 1:
            raise InputError("'ports' must be at least 1")
        check_limit("the number of ports", self.ports, MAX_PORTS)
        for key in ("input_loss_db", "output_loss_db"):
            losses = getattr(self, key)
            if len(losses) not in (0, self.ports) or not all(0 <= loss <= 100 for loss in losses):
                raise InputError(f"{key!r} must give each of the {self.ports} ports a loss between 0 and 100 dB")
        _check_unique("MZIs", "name", ((mzi.name, mzi.name) for mzi in self.mzis))
        _check_unique("heaters", "name", ((heater.name, heater.name) for heater in self.heaters))
        _check_unique("heaters", "channel", ((heater.channel, heater.name) for heater in self.heaters))
        _check_unique("heaters", "MZI and role", (((h.mzi, h.role), h.name) for h in self.heaters))
        pairs = (((entry.source, entry.target), f"crosstalk[{n}]") for n, entry in enumerate(self.crosstalk))
        _check_unique("entries", "source and target", pairs)
        for mzi in self.mzis:
            if not 0 <= mzi.modes[0] < self.ports - 1:
                raise InputError(f"MZI {mzi.name!r}: the modes of {self.ports} ports run from 0 to {self.ports - 1}")
        mzis = {mzi.name for mzi in self.mzis}
        for heater in self.heaters:
            if heater.mzi not in mzis:
                raise InputError(f"heater {heater.name!r}: there is no MZI {heater.mzi!r}; name one from 'mzis'")
        for number, entry in enumerate(self.crosstalk):
            if unknown := [name for name in (entry.source, entry.target) if name not in self.heater_index]:
                raise InputError(f"crosstalk[{number}]: there is no heater {quoted(unknown)}; name one from 'heaters'")
            own = self.heaters[self.heater_index[entry.target]].rad_per_mw
            if entry.source == entry.target or not abs(entry.rad_per_mw) < own:
                raise InputError(
                    f"crosstalk[{number}] from {entry.source!r} to {entry.target!r}: it must join two different "
                    f"heaters, and be weaker than the target's own {own:g} rad/mW"
                )

    @cached_property
    def heater_index(self) -> dict[str, int]:
        return {heater.name: number for number, heater in enumerate(self.heaters)}

    @cached_property
    def optics(self) -> Optics:
        def amplitudes(losses_db: Iterable[float]) -> Real:
            return np.asarray(10 ** (-np.array(list(losses_db), dtype=float) / 20))

        return Optics(
            np.array([mzi.modes[0] for mzi in self.mzis], dtype=np.intp),
            np.array([mzi.coupler_errors for mzi in self.mzis], dtype=float).reshape(-1, 2),
            amplitudes(mzi.loss_db for mzi in self.mzis),
            amplitudes(self.input_loss_db or [0.0] * self.ports),
            amplitudes(self.output_loss_db or [0.0] * self.ports),
        )

    @cached_property
    def slots(self) -> Index:
        """The slot of each heater."""
        number = {mzi.name: z for z, mzi in enumerate(self.mzis)}
        return np.array([2 * number[h.mzi] + ROLES.index(h.role) for h in self.heaters], dtype=np.intp)

    @cached_property
    def working(self) -> Mask:
        return np.array([heater.stuck_phase_rad is None for heater in self.heaters], dtype=bool)

    @cached_property
    def cold_phases(self) -> Real:
        """Every slot's phase with all heaters off."""
        phases = np.zeros(2 * len(self.mzis))
        phases[self.slots] = [
            h.phase_offset_rad if h.stuck_phase_rad is None else h.stuck_phase_rad for h in self.heaters
        ]
        return phases

    @cached_property
    def response(self) -> sparse.csr_array:
        """Radians per mW: a row a slot, a column a heater."""
        index = self.heater_index
        sources = [*range(len(self.heaters)), *(index[entry.source] for entry in self.crosstalk)]
        targets = [*range(len(self.heaters)), *(index[entry.target] for entry in self.crosstalk)]
        strengths = [item.rad_per_mw for group in (self.heaters, self.crosstalk) for item in group]
        shape = (2 * len(self.mzis), len(self.heaters))
        return sparse.csr_array((np.array(strengths) * self.working[sources], (self.slots[targets], sources)), shape)

    def phases(self, powers: Real) -> Real:
        """Every slot's phase, for each heater's power in mW."""
        return np.asarray(self.cold_phases + self.response @ powers)

    def powers(self, drives: Iterable[float]) -> Real:
        return np.array([heater.power(drive) for heater, drive in zip(self.heaters, drives, strict=True)])

    @cached_property
    def max_drives(self) -> Real:
        """The most that each heater may get and the DAC can give."""
        limits = np.array([heater.max_drive for heater in self.heaters]) * self.working
        if self.dac is None:
            return np.asarray(limits)
        steps = np.floor(np.minimum(limits, self.dac.full_scale) / self.dac.step + 1e-9)
        return np.asarray(np.minimum(steps * self.dac.step, np.minimum(limits, self.dac.full_scale)))

    @cached_property
    def max_powers(self) -> Real:
        return self.powers(self.max_drives)

    def check_calibrated(self) -> None:
        if flagged := [heater for heater in self.heaters if heater.flag and heater.stuck_phase_rad is None]:
            raise InputError(
                f"heater {quoted(heater.name for heater in flagged)} failed its calibration ({flagged[0].flag}); "
                "calibrate it again or, if it is dead, give it a 'stuck_phase_rad' in the chip file"
            )

    def __repr__(self) -> str:
        return f"<Chip: {self.ports} ports, {len(self.mzis)} MZIs, {len(self.heaters)} heaters>"


def _check_unique(things: str, what: str, keyed: Iterable[tuple[Hashable, str]]) -> None:
    seen: dict[Hashable, str] = {}
    for key, name in keyed:
        if key in seen:
            raise InputError(f"the {things} {seen[key]!r} and {name!r} have a duplicate {what}, {key!r}; change one")
        seen[key] = name
