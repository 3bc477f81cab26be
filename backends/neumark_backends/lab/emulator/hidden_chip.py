"""The simulated truth behind an emulated lab. It checks our fits, so it shares no optics or geometry with them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from neumark.errors import InputError
from neumark.for_backends import Complex, Real
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.elements import Coupler, Loss, Phase
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.lab.emulator.flaws import Flaws

# In waveguide spacings: the length of a stretch between couplers, and that over which heat falls by a factor e.
_STRETCH_LENGTH, _HEAT_RANGE = 2.5, 0.7
_COUPLER_LOSS_SPREAD = 0.2
# Newton's method, from the heaters' cold resistance, reaches rounding in these steps for a rise of up to about 50%.
_CURRENT_STEPS = 6
_WAVELENGTH_NM = 1550.0
# A coupler's angle grows with the wavelength, and the lengths of neighbouring waveguides differ a little.
_COUPLING_PER_NM, _DISPERSION_RAD_PER_NM = 0.004, 0.011
# The other polarisation is guided less tightly, so it couples more, and heat acts on it a little less.
_OTHER_COUPLING, _OTHER_HEATING = 1.15, 0.95
_WIDTHS_A_SPREAD = 2.355
# Gauss-Hermite nodes and weights for the mean over a normal distribution.
_NORMAL_QUADRATURE = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))
_TILT_UNEVENNESS = 0.5  # in waveguide spacings
_SWING_PERIOD_READINGS = (400, 1600)


class _Wave(NamedTuple):
    """Light of one wavelength and polarisation: what it adds to the phases, and factors on heat and couplers."""

    phases: Real | float = 0.0
    heating: float = 1.0
    coupling: float = 1.0


class HiddenChip:
    """A chip as the foundry might deliver `design`, with a laser of power 1 and a detector at each output.

    It takes the design's parts and heaters, but not its crosstalk, port losses or DAC. Drives are {channel: mA or V},
    and a channel that is left out is at 0. The same `seed` gives the same chip, whichever flaws are switched on.
    """

    def __init__(self, design: Chip, flaws: Flaws = Flaws(), seed: int = 0) -> None:  # noqa: B008
        self.design, self.flaws = design, flaws
        columns, placed = _floor_plan(design)
        self._shape = len(columns) + 1, design.ports  # stretches, and waveguides
        making, self._noise, self._wander, bench = np.random.default_rng(seed).spawn(4)
        self._make_heaters(making)
        self._make_waveguides(placed, making)
        self._make_couplers(columns, making)
        self._facet_loss_db = flaws.facet_loss_db * making.uniform(0.5, 1.5, (2, design.ports))
        self._facets = _amplitude(self._facet_loss_db)
        self.gains: Real = np.exp(flaws.gain_spread * making.normal(size=design.ports))
        self.efficiencies: Real = 1 - flaws.counter_loss * bench.uniform(0.4, 1.6, design.ports)
        self._dispersion = _DISPERSION_RAD_PER_NM * bench.normal(size=self._shape)
        self._other_polarisation = _Wave(bench.uniform(-np.pi, np.pi, self._shape), _OTHER_HEATING, _OTHER_COUPLING)
        self._swing_phases = bench.uniform(-np.pi, np.pi, self._facets.shape)
        self._swing_steps = 2 * np.pi / bench.uniform(*_SWING_PERIOD_READINGS, self._facets.shape)
        unevenness = _TILT_UNEVENNESS * bench.normal(size=self._shape)
        self._tilt = flaws.tilt_rad * (np.arange(design.ports) + unevenness)
        self._previous_mw: Real = np.zeros(len(design.heaters))

    def transfer(self, drives: Mapping[int, float], *, facets: bool = True) -> Complex:
        """The true matrix, out = U · in, without the detectors' gains and, if asked, without the facets' losses."""
        matrix = self._cross(np.eye(self.design.ports, dtype=complex), self._powers_mw(drives), _Wave())
        return np.asarray(self._facets[1][:, None] * matrix * self._facets[0]) if facets else matrix

    def measure(self, port: int, drives: Mapping[int, float]) -> Real:
        """What the power meters read with the input `port` lit. Their noise can take a dark port below 0."""
        powers = self._read(port, drives, photons=False)
        relative, absolute = self._noise.normal(size=(2, len(powers)))
        return np.asarray(powers * (1 + self.flaws.meter_noise * relative) + self.flaws.noise_floor * absolute)

    def count(self, port: int, drives: Mapping[int, float], photons: float = 1e5, dark_counts: float = 10.0) -> Real:
        """The clicks at each output, for a mean of `photons` sent in and of `dark_counts` at each counter."""
        means = photons * self._read(port, drives, photons=True) + dark_counts
        return np.asarray(self._noise.poisson(means), dtype=float)

    def expected(self, port: int, drives: Mapping[int, float], *, photons: bool = False) -> Real:
        """The truth behind `measure`, or with `photons` behind `count`: no noise, settled heat, and no time passes."""
        return self._response(self._arriving(port, self._powers_mw(drives), photons), photons)

    def incoherent(self, port: int, drives: Mapping[int, float], *, photons: bool = False) -> Real:
        """The part of `expected` that no setting of the heaters can null. It sets the floor of wrong verdicts."""
        centre = self._at_wavelength(self.flaws.photon_detuning_nm * photons)
        coherent = (1 - self.flaws.other_polarisation) * self._output_powers(port, self._powers_mw(drives), centre)
        return self.expected(port, drives, photons=photons) - self._response(coherent, photons)

    def drift(self, sigma_rad: float) -> None:
        """Shift the static phase of every stretch of waveguide, each by its own Gaussian amount."""
        self._static += sigma_rad * self._wander.normal(size=self._static.shape)

    @property
    def loads(self) -> dict[int, Resistor]:
        """The true electrical load on each channel."""
        values = zip(self._numbers, self._kilohms.tolist(), self._nonlinearities.tolist(), strict=True)
        return {channel: Resistor(1000 * kilohms, nonlinearity) for channel, kilohms, nonlinearity in values}

    def _make_heaters(self, random: np.random.Generator) -> None:
        heaters, flaws = self.design.heaters, self.flaws
        self._numbers = {heater.channel: number for number, heater in enumerate(heaters)}
        self._by_voltage = np.array([heater.drive == "voltage" for heater in heaters], dtype=bool)
        designed = [(h.resistance_ohm / 1000, h.nonlinearity_per_ma2, h.rad_per_mw, h.rad_per_mw2) for h in heaters]
        kilohms, nonlinearities, rates, curvatures = np.array(designed).reshape(-1, 4).T
        most = np.array([heater.max_drive for heater in heaters]) / np.where(self._by_voltage, kilohms, 1)
        self._most_mw = float(kilohms @ most**2) or 1.0
        factors = np.exp(flaws.heater_spread * random.normal(size=(3, len(heaters))))
        alive = np.array([heater.stuck_phase_rad is None for heater in heaters], dtype=bool)
        self._kilohms = kilohms * factors[0]
        self._nonlinearities = (nonlinearities + flaws.heater_nonlinearity / most**2) * factors[1]
        self._rates = alive * rates * factors[2]
        added_curvatures = flaws.phase_curvature * random.uniform(0.5, 1.5, len(heaters)) / (kilohms * most**2)
        self._curvatures = alive * curvatures + added_curvatures * self._rates

    def _make_waveguides(self, placed: list[tuple[int, Phase | Loss]], random: np.random.Generator) -> None:
        flaws, shape = self.flaws, self._shape
        self._static: Real = flaws.static_phase_rad * random.uniform(-1, 1, shape)
        loss_db = flaws.arm_loss_db * random.uniform(0, 2, shape)
        loss_db[[0, -1]] = 0  # these stretches belong to the facets
        heaters = {heater.name: heater for heater in self.design.heaters}
        self._heat = np.zeros((*shape, len(heaters)))  # the share of each heater's phase on each stretch
        along, across = np.indices(shape)
        for stretch, part in placed:
            if isinstance(part, Loss):
                loss_db[stretch, part.mode] += part.loss_db
            elif part.heater is None:
                self._static[stretch, part.mode] += part.phase_rad
            else:
                heater = heaters[part.heater]
                stuck = heater.stuck_phase_rad
                self._static[stretch, part.mode] += heater.phase_offset_rad if stuck is None else stuck
                distances = np.hypot(_STRETCH_LENGTH * (along - stretch), across - part.mode)
                shares = flaws.crosstalk * np.exp((1 - distances) / _HEAT_RANGE)
                shares *= 1 + flaws.crosstalk_spread * random.normal(size=shape)
                shares[stretch, part.mode] = 1
                self._heat[..., self._numbers[heater.channel]] = shares
        self._kept = _amplitude(loss_db)

    def _make_couplers(self, columns: list[list[Coupler]], random: np.random.Generator) -> None:
        flaws = self.flaws
        self._columns = []
        for couplers in columns:
            errors, losses = random.normal(size=(2, len(couplers)))
            angles = np.arcsin(np.sqrt([coupler.ratio for coupler in couplers]))
            angles += flaws.coupler_bias_rad + flaws.coupler_spread_rad * errors
            loss_db = flaws.mzi_loss_db / 2 * np.abs(1 + _COUPLER_LOSS_SPREAD * losses)
            loss_db += [coupler.loss_db for coupler in couplers]
            self._columns.append((np.array([coupler.modes[0] for coupler in couplers]), angles, _amplitude(loss_db)))

    def _powers_mw(self, drives: Mapping[int, float]) -> Real:
        """The shared ground adds a term of rank one to the Jacobian, so the Sherman–Morrison formula inverts it."""
        if unknown := drives.keys() - self._numbers.keys():
            raise InputError(f"the chip has no heater on channel {next(iter(unknown))!r}; check the drives")
        given = np.array([drives.get(channel, 0.0) for channel in self._numbers], dtype=float)
        by_voltage, ground = self._by_voltage, self.flaws.ground_ohm / 1000
        currents = np.where(by_voltage, 0.0, given)
        for _ in range(_CURRENT_STEPS * bool(by_voltage.any())):
            rise = self._nonlinearities * currents**2
            missing = given - self._kilohms * currents * (1 + rise) - ground * currents.sum()
            conductances = by_voltage / (self._kilohms * (1 + 3 * rise))
            ground_step = ground * (conductances @ missing) / (1 + ground * conductances.sum())
            currents += conductances * (missing - ground_step)
        return np.asarray(self._kilohms * currents**2 * (1 + self._nonlinearities * currents**2))

    def _cross(self, light: Complex, powers_mw: Real, wave: _Wave) -> Complex:
        """From just inside the input facets to just inside the output facets. `light` has a row a waveguide."""
        warmth = self._heat @ (self._rates * powers_mw + self._curvatures * powers_mw**2)
        warmth += self._tilt * powers_mw.sum() / self._most_mw
        stretches = (self._kept * np.exp(1j * (self._static + wave.phases + wave.heating * warmth)))[..., None]
        for column, (upper, cold_angles, kept) in enumerate(self._columns):
            light = stretches[column] * light
            heating = self.flaws.coupler_heating * (warmth[column, upper] + warmth[column, upper + 1])
            angles = wave.coupling * cold_angles + heating
            bar, cross = (kept * np.cos(angles))[:, None], (1j * kept * np.sin(angles))[:, None]
            above, below = light[upper], light[upper + 1]
            light[upper], light[upper + 1] = bar * above + cross * below, cross * above + bar * below
        return np.asarray(stretches[-1] * light)

    def _at_wavelength(self, detuning_nm: float) -> _Wave:
        coupling = 1 + _COUPLING_PER_NM * detuning_nm
        return _Wave(detuning_nm * self._dispersion, 1 - detuning_nm / _WAVELENGTH_NM, coupling)

    def _output_powers(self, port: int, powers_mw: Real, wave: _Wave) -> Real:
        ports = self.design.ports
        if not 0 <= port < ports:
            raise InputError(f"the chip's inputs run from 0 to {ports - 1}, so there is no port {port}")
        light = np.zeros((ports, 1), dtype=complex)
        light[port] = self._facets[0, port]
        return np.asarray(np.abs(self._facets[1] * self._cross(light, powers_mw, wave)[:, 0]) ** 2)

    def _arriving(self, port: int, powers_mw: Real, photons: bool) -> Real:
        """All the light at each detector: every wavelength and both polarisations, with leakage and stray light."""
        flaws = self.flaws
        centre = flaws.photon_detuning_nm * photons
        spread = flaws.photon_width_nm * photons / _WIDTHS_A_SPREAD
        spectrum = _NORMAL_QUADRATURE if spread else ((0.0, 1.0),)
        waves = [(self._at_wavelength(centre + spread * node), weight) for node, weight in spectrum]
        powers = sum(weight * self._output_powers(port, powers_mw, wave) for wave, weight in waves)
        if share := flaws.other_polarisation:
            powers = (1 - share) * powers + share * self._output_powers(port, powers_mw, self._other_polarisation)
        padded = np.pad(powers, 1)
        return np.asarray(powers + flaws.detector_leakage * (padded[:-2] + padded[2:]) + flaws.stray_light)

    def _response(self, powers: Real, photons: bool) -> Real:
        saturation = self.flaws.compression / (1 - self.flaws.compression)
        return np.asarray(self.gains * (self.efficiencies if photons else 1) * powers / (1 + saturation * powers))

    def _read(self, port: int, drives: Mapping[int, float], photons: bool) -> Real:
        """One reading, before the detectors' own noise. Each moves the slow changes on by a step."""
        flaws, powers_mw = self.flaws, self._powers_mw(drives)
        if flaws.drift_rad:
            self.drift(flaws.drift_rad)
        self._swing_phases += self._swing_steps
        self._facets = _amplitude(self._facet_loss_db + flaws.coupling_drift_db * np.sin(self._swing_phases))
        heat_mw = powers_mw + flaws.lingering_heat * (self._previous_mw - powers_mw)
        self._previous_mw = powers_mw
        laser = max(1 + flaws.flicker * self._noise.normal(), 0.0)
        return self._response(laser * self._arriving(port, heat_mw, photons), photons)


def _floor_plan(design: Chip) -> tuple[list[list[Coupler]], list[tuple[int, Phase | Loss]]]:
    """The columns of couplers, and each other part with its stretch. Column k lies between stretches k and k + 1.

    Couplers are packed towards the inputs. Any other part lies against the coupler or facet listed nearest to it.
    """
    parts = design.parts
    columns: list[list[Coupler]] = []
    # For each waveguide: the place in the list and the column of its input facet, its couplers and its output facet.
    landmarks = [[(-1, -1)] for _ in range(design.ports)]
    for place, part in enumerate(parts):
        if isinstance(part, Coupler):
            column = 1 + max(landmarks[mode][-1][1] for mode in part.modes)
            if column == len(columns):
                columns.append([])
            columns[column].append(part)
            for mode in part.modes:
                landmarks[mode].append((place, column))
    for waveguide in landmarks:
        waveguide.append((len(parts), len(columns)))

    placed = []
    for place, part in enumerate(parts):
        if not isinstance(part, Coupler):
            nearest, column = min(landmarks[part.mode], key=lambda mark: (abs(mark[0] - place), -mark[0]))
            placed.append((column if nearest > place else column + 1, part))
    return columns, placed


def _amplitude(loss_db: Real) -> Real:
    return np.asarray(10 ** (-loss_db / 20))
