"""How a simulated chip and its bench differ from the design."""

import math
import statistics
from dataclasses import dataclass, fields
from typing import Self

from neumark_backends.chip.model.chip import Chip

_GROUND_SHARE = 1e-3  # of a heater's resistance


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """How a simulated chip and its bench differ from the design.

    A spread is a standard deviation, and a value without a unit is a share. Each flaw vanishes at 0. The defaults are
    those of a well-made chip on a perfect bench, and `realistic` adds what a real bench does to it.

    Parameters
    ----------
    static_phase_rad : float
        Every stretch of waveguide adds a phase within plus or minus this.
    coupler_bias_rad, coupler_spread_rad : float
        The mean and the spread of the errors in the couplers' angles.
    mzi_loss_db, facet_loss_db, arm_loss_db : float
        The mean loss of an MZI's two couplers, of a facet, and of a stretch of waveguide between couplers.
    crosstalk, crosstalk_spread : float
        The share of a heater's phase on the next waveguide, and its spread.
    heater_spread : float
        The spread of the heaters' resistance, nonlinearity and rad/mW.
    heater_nonlinearity, phase_curvature : float
        By how much the resistance and the phase exceed the design's, at the highest drive.
    gain_spread, meter_noise, noise_floor, flicker : float
        The spread of the detectors' gains, their relative noise, their noise in the dark as a share of the laser's
        power, and the laser's noise.
    coupler_heating : float
        Radians of coupler error for each radian of heat on the waveguides that enter it.
    compression : float
        The share that a detector would miss of the laser's whole power.
    ground_ohm : float
        The resistance of the heaters' common return path, which matters to those driven by voltage.
    tilt_rad : float
        The mean phase between neighbouring waveguides, on every stretch, when all heaters are at their highest drive.
    lingering_heat : float
        The share of the previous reading's heat that remains.
    drift_rad : float
        The step of every static phase's random walk, at each reading.
    coupling_drift_db : float
        How far the loss of each facet swings, over some hundreds of readings.
    other_polarisation : float
        The share of the light that has the other polarisation, which sees other phases and couplers.
    stray_light, detector_leakage : float
        What each detector sees of the laser's power, and of the light at each neighbouring output.
    photon_width_nm, photon_detuning_nm : float
        The full width at half maximum of the photons, and their distance from the laser. Only counters see photons.
    counter_loss : float
        Each counter misses between 0.4 and 1.6 times this share of its photons.
    """

    static_phase_rad: float = math.pi
    coupler_bias_rad: float = 0.01
    coupler_spread_rad: float = 0.02
    mzi_loss_db: float = 0.2
    facet_loss_db: float = 2.0
    arm_loss_db: float = 0.0
    crosstalk: float = 0.03
    crosstalk_spread: float = 0.1
    heater_spread: float = 0.05
    heater_nonlinearity: float = 0.01
    phase_curvature: float = 0.01
    gain_spread: float = 0.05
    meter_noise: float = 0.005
    noise_floor: float = 1e-6
    flicker: float = 0.01
    coupler_heating: float = 0.0
    compression: float = 0.0
    ground_ohm: float = 0.0
    tilt_rad: float = 0.0
    lingering_heat: float = 0.0
    drift_rad: float = 0.0
    coupling_drift_db: float = 0.0
    other_polarisation: float = 0.0
    stray_light: float = 0.0
    detector_leakage: float = 0.0
    photon_width_nm: float = 0.0
    photon_detuning_nm: float = 0.0
    counter_loss: float = 0.0

    @classmethod
    def none(cls, **but: float) -> Self:
        """The design itself, but for the flaws that are named."""
        return cls(**{field.name: 0.0 for field in fields(cls)} | but)

    @classmethod
    def realistic(cls, design: Chip) -> Self:
        """The effects of a real bench, all at once. Their sizes are estimates, and not measurements.

        Parameters
        ----------
        design : Chip
            The chip as it was designed. The shared ground gets a thousandth of its heaters' resistance.

        Returns
        -------
        Flaws
            The defaults, with those effects added.
        """
        resistances = [heater.resistance_ohm for heater in design.heaters]
        return cls(
            arm_loss_db=0.02,
            ground_ohm=_GROUND_SHARE * statistics.median(resistances or [0.0]),
            tilt_rad=0.02,
            lingering_heat=0.005,
            drift_rad=1e-4,
            coupling_drift_db=0.2,
            other_polarisation=0.003,
            stray_light=1e-4,
            detector_leakage=1e-3,
            photon_width_nm=2.0,
            photon_detuning_nm=2.0,
            counter_loss=0.25,
        )
