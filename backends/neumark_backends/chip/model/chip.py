"""A chip: its couplers, phases and losses, the heaters that set those phases, and the source that drives them."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import sparse

from neumark.errors import InputError, quoted
from neumark.for_backends import Index, Mask, Real, check_limit
from neumark_backends.chip.model import consistency
from neumark_backends.chip.model.detection import Background, Readout
from neumark_backends.chip.model.elements import (
    Coupler,
    Element,
    Interferometer,
    LossDb,
    Mzi,
    Phase,
    find_interferometers,
    ratio_of_error,
)
from neumark_backends.chip.model.heater import Crosstalk, Heater, HeaterCircuit, Tilt
from neumark_backends.chip.model.learnt import Learnt
from neumark_backends.chip.model.optics import ChipOptics
from neumark_backends.progress import progress
from neumark_backends.records import Number, Positive, Record, Whole, record

MAX_PORTS = 512
# A limit that is a whole number of DAC steps, but for rounding, keeps its last step.
_STEP_ROUNDING = 1e-9


@record
class Dac(Record):
    """Codes 0 to 2^bits − 1 span 0 to `full_scale`, in each heater's own unit."""

    bits: Annotated[Whole, Field(ge=1, le=48)]
    full_scale: Positive

    @property
    def step(self) -> float:
        return float(self.full_scale / (2**self.bits - 1))


@record
class Chip(Record):
    """A photonic chip: its couplers, phases and losses, and the heaters that set those phases.

    A chip lists either its `elements` or, for short, its `mzis`, in the order in which the light meets them. Each
    heater sets one phase, and has a name and a channel that no other has. The losses at the ports are in dB, with one
    for every port or none at all. docs/formats.md explains every key.

    Attributes
    ----------
    ports : int
        The number of waveguides, at most 512. They count from 0, and each has an input and an output port.
    mzis : tuple of Mzi
        The Mach-Zehnder interferometers, each with its `name`, its two `modes`, its `coupler_errors` in radians and its
        `loss_db`. This is empty if the chip lists `elements`.
    heaters : tuple of Heater
        Each has a `name`, a `channel`, a kind of `drive` ("current" or "voltage") and a `max_drive` in mA or V. Its
        calibration is `resistance_ohm`, `rad_per_mw` and `phase_offset_rad`. A heater with a `stuck_phase_rad` is never
        driven. One with a `flag` failed its calibration, and no table is made or sent unless it is also marked as
        stuck.
    crosstalk : tuple of Crosstalk
        The phase that the heater `source` causes at `target`, as `rad_per_mw`.
    dac : Dac or None
        The resolution of your source, as its `bits` and its `full_scale` in mA or V. Drives are rounded to its steps.
    input_loss_db : tuple of float
        The loss at each input port, in dB. This is empty if none is given.
    output_loss_db : tuple of float
        The same for the output ports.
    elements : tuple of Coupler, Phase or Loss
        The single parts of a chip with any cell or layout. This is empty if the chip lists `mzis`.
    max_total_power_mw : float or None
        The most power that all heaters together may get, in mW. With None, only each heater's own limit holds.
    learnt : Learnt or None
        What `learn` saw: the number of `readings`, the lit `inputs`, the expected `infidelity`, the `unseen_heaters`
        and the `dead_detectors`. It is None if the chip was never learnt.
    detectors : tuple of int or None
        The output ports that have a detector. With None, all have one.
    ground_ohm : float or None
        The resistance of a ground wire that all heaters share. It lowers the power of voltage-driven heaters.
    tilt : tuple of Tilt
        The phase that the power of all heaters together causes at `target`, as `rad_per_mw`.
    background : Background or None
        The light that reaches the detectors without interfering: `stray` light, and the `leakage` between them.
    readout : Readout or None
        The `dark` level and the `compression` of each detector, for the `unit` of the readings.

    Notes
    -----
    You get a chip from `blank_chip`, `load_chip`, `learn` or `calibrated_chip`. It cannot be changed, but
    `dataclasses.replace` gives a checked copy with other values.

    A vector of phases has an entry for each phase element, or shifter, in their order.
    """

    ports: Annotated[Whole, Field(ge=1)]
    mzis: tuple[Mzi, ...] = ()
    heaters: tuple[Heater, ...] = ()
    crosstalk: tuple[Crosstalk, ...] = ()
    dac: Dac | None = None
    input_loss_db: tuple[LossDb, ...] = ()
    output_loss_db: tuple[LossDb, ...] = ()
    elements: tuple[Annotated[Element, Field(discriminator="kind")], ...] = ()
    max_total_power_mw: Annotated[Positive | None, Field(description="the most for all heaters together")] = None
    learnt: Learnt | None = None
    detectors: Annotated[tuple[Whole, ...] | None, Field(description="the output ports that have a detector")] = None
    ground_ohm: Annotated[Number, Field(ge=0, lt=1e9)] | None = None
    tilt: tuple[Tilt, ...] = ()
    background: Background | None = None
    readout: Readout | None = None

    def __post_init__(self) -> None:
        check_limit("the number of ports", self.ports, MAX_PORTS)
        for key in ("input_loss_db", "output_loss_db"):
            if len(getattr(self, key)) not in (0, self.ports):
                raise InputError(f"{key!r} must give each of the {self.ports} ports a loss")
        if self.mzis and self.elements:
            raise InputError("give either 'mzis' or 'elements', not both")
        consistency.check_heaters(self.heaters)
        if self.elements:
            consistency.check_elements(self.elements, self.heaters, self.ports)
        else:
            consistency.check_mzis(self.mzis, self.heaters, self.ports)
        consistency.check_heat(self.crosstalk, self.tilt, self.elements, self.heaters)
        background, readout = self.background or Background(), self.readout or Readout()
        consistency.check_detection(self.ports, self.detectors, background, readout)

    @cached_property
    def parts(self) -> tuple[Element, ...]:
        """The `elements`, however the chip was written. The port losses are apart."""
        heaters = {(heater.mzi, heater.role): heater.name for heater in self.heaters}
        mzis = progress.each("laying out MZI", self.mzis)
        cells = (mzi.elements(heaters.get((mzi.name, "phi")), heaters.get((mzi.name, "theta"))) for mzi in mzis)
        return self.elements or tuple(element for cell in cells for element in cell)

    @cached_property
    def plain_heaters(self) -> tuple[Heater, ...]:
        """The heaters as they go with the `parts`: without an MZI or a role."""
        return tuple(dataclasses.replace(h, mzi=None, role=None) if h.mzi else h for h in self.heaters)

    @cached_property
    def optics(self) -> ChipOptics:
        optics = ChipOptics.of(self.ports, self.parts)
        optics.site_loss_db[0] += self.input_loss_db or 0.0
        optics.site_loss_db[-1] += self.output_loss_db or 0.0
        return optics

    @cached_property
    def interferometers(self) -> tuple[Interferometer, ...]:
        return find_interferometers(self.ports, self.parts)

    @property
    def lone_couplers(self) -> int:
        return len(self.optics.upper) - 2 * len(self.interferometers)

    @cached_property
    def heater_index(self) -> dict[str, int]:
        return {heater.name: number for number, heater in enumerate(self.heaters)}

    @cached_property
    def phase_elements(self) -> tuple[Phase, ...]:
        return tuple(element for element in self.parts if isinstance(element, Phase))

    @cached_property
    def heater_shifters(self) -> Index:
        """The shifter of each heater."""
        return np.array([self._shifter_named[heater.name] for heater in self.heaters], dtype=np.intp)

    @property
    def slots(self) -> Index:
        """The released name of `heater_shifters`."""
        return self.heater_shifters

    @cached_property
    def working(self) -> Mask:
        return np.array([heater.stuck_phase_rad is None for heater in self.heaters], dtype=bool)

    @cached_property
    def rates(self) -> Real:
        """Each heater's own radians per mW."""
        return np.array([heater.rad_per_mw for heater in self.heaters], dtype=float)

    @cached_property
    def curvatures(self) -> Real:
        return np.array([heater.rad_per_mw2 for heater in self.heaters], dtype=float)

    @cached_property
    def cold_phases(self) -> Real:
        """Every shifter's phase with all heaters off."""
        phases = np.array([element.phase_rad or 0.0 for element in self.phase_elements], dtype=float)
        phases[self.heater_shifters] = [
            h.phase_offset_rad if h.stuck_phase_rad is None else h.stuck_phase_rad for h in self.heaters
        ]
        return phases

    @cached_property
    def response(self) -> sparse.csr_array:
        """Radians per mW at low power, with the crosstalk and the tilt: a row a shifter, a column a heater."""
        sources = [*range(len(self.heaters)), *(self.heater_index[entry.source] for entry in self.crosstalk)]
        targets = [*self.heater_shifters, *(self._shifter_named[entry.target] for entry in self.crosstalk)]
        strengths = np.concatenate([self.rates, [entry.rad_per_mw for entry in self.crosstalk]])
        shape = (len(self.phase_elements), len(self.heaters))
        response = sparse.csr_array((strengths * self.working[sources], (targets, sources)), shape)
        if not self.tilt:
            return response
        tilt = np.zeros(len(self.phase_elements))
        tilt[[self._shifter_named[entry.target] for entry in self.tilt]] = [entry.rad_per_mw for entry in self.tilt]
        return sparse.csr_array(response + np.outer(tilt, self.working))

    @cached_property
    def phase_errors(self) -> Real:
        """For each heater, the error of its phase that would explain how uncertain a learnt chip is."""
        return np.array([(heater.fit or {}).get("uncertainty_rad", 0.0) for heater in self.heaters], dtype=float)

    def phases(self, powers: Real) -> Real:
        """Every shifter's phase, for each heater's power in mW. A matrix of powers has a column a setting."""
        phases = np.asarray(self.cold_phases + (self.response @ powers).T)
        phases[..., self.heater_shifters] += self.curvatures * self.working * powers.T**2
        return phases.T

    @cached_property
    def wiring(self) -> HeaterCircuit:
        return HeaterCircuit.of(self.heaters, self.working, self.ground_ohm or 0.0)

    def powers(self, drives: Iterable[float] | Real) -> Real:
        """Each heater's power in mW, with the shared ground. A matrix of drives has a row a setting."""
        values = np.array(drives if isinstance(drives, np.ndarray) else list(drives), dtype=float)
        if values.shape[-1] != len(self.heaters):
            raise InputError(f"the chip has {len(self.heaters)} heaters; give each a drive, not {values.shape[-1]}")
        return self.wiring.powers(values)

    def drives(self, powers: Real) -> Real:
        """The inverse of `powers`, before any rounding or limit. With a shared ground, no power is not quite 0 V."""
        return self.wiring.drives(powers)

    def reach(self, powers: Real) -> Real:
        """The most power that each heater can get in the setting with these powers, which lift a shared ground."""
        return self.wiring.powers_beside(self.max_drives, powers)

    @cached_property
    def watched(self) -> Mask:
        """For each output port, whether it has a detector."""
        return np.isin(np.arange(self.ports), self.detectors or range(self.ports))

    def detected(self, powers: Real, entering: Real | None = None) -> Real:
        """The coherent powers at all outputs, plus the background. Both have a row a port, and then any batch axes.

        `entering` is the power at each input, in the same shape and on any scale. Without it, the stray light is the
        mean over the inputs. Ports without a detector keep their light, and dark levels are not added.
        """
        return self.background.added_to(powers, entering) if self.background else powers

    @cached_property
    def max_drives(self) -> Real:
        """The most that each heater may get and the DAC can give."""
        limits = np.array([heater.max_drive for heater in self.heaters]) * self.working
        if self.dac is None:
            return np.asarray(limits)
        limits = np.minimum(limits, self.dac.full_scale)
        return np.asarray(np.minimum(np.floor(limits / self.dac.step + _STEP_ROUNDING) * self.dac.step, limits))

    @cached_property
    def max_powers(self) -> Real:
        """With no drop across a shared ground; `reach` allows for that."""
        return self.wiring.powers_beside(self.max_drives)

    def with_couplers(self, errors: Real, losses_db: Real) -> "Chip":
        """The same chip with these values for its couplers, in their order."""
        if not self.elements:
            values = zip(self.mzis, errors.reshape(-1, 2), losses_db.reshape(-1, 2).sum(axis=1), strict=True)
            mzis = (dataclasses.replace(mzi, coupler_errors=tuple(pair), loss_db=loss) for mzi, pair, loss in values)
            return dataclasses.replace(self, mzis=tuple(mzis))
        couplers = zip(map(ratio_of_error, errors.tolist()), losses_db.tolist(), strict=True)
        elements = (Coupler(e.modes, *next(couplers)) if isinstance(e, Coupler) else e for e in self.elements)
        return dataclasses.replace(self, elements=tuple(elements))

    def check_calibrated(self) -> None:
        if flagged := [heater for heater in self.heaters if heater.flag and heater.stuck_phase_rad is None]:
            raise InputError(
                f"heater {quoted(heater.name for heater in flagged)} failed its calibration ({flagged[0].flag})",
                remedies=["calibrate it again or, if it is dead, give it a 'stuck_phase_rad' in the chip file"],
            )

    def check_total_power(self, powers: Real) -> None:
        if self.max_total_power_mw is not None and powers.sum() > self.max_total_power_mw:
            raise InputError(
                f"the heaters would take {powers.sum():.4g} mW in all, above the chip's 'max_total_power_mw' of "
                f"{self.max_total_power_mw:g}; choose other ports or a smaller program, or raise the limit if the chip "
                "can take it"
            )

    @cached_property
    def _shifter_named(self) -> dict[str | None, int]:
        return {
            element.name if element.heater is None else element.heater: shifter
            for shifter, element in enumerate(self.phase_elements)
        }

    def __repr__(self) -> str:
        return f"<Chip: {self.ports} ports, {len(self.interferometers)} MZIs, {len(self.heaters)} heaters>"

    def _repr_html_(self) -> str:
        from neumark_backends.show.chip_view import chip_html

        return chip_html(self)
