"""The one model of how light crosses a chip: forward, backward, and the derivatives that follow from the two.

Couplers stand in stages, each as early as it can. Layer g is the stretch of all waveguides before stage g, and the
last layer is after the last stage. Phases and losses act in the layers; one waveguide in one layer is a site. Arrays of
light have a row a port, and any further axes are a batch: of settings, of states, or of both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from neumark.for_backends import Complex, Index, Mask, Matrix, Real
from neumark_backends.chip.model.elements import Coupler, Element, Loss, Phase, error_of_ratio
from neumark_backends.progress import progress

# The logarithm of an amplitude falls by this for each dB.
NEPERS_PER_DB = float(np.log(10) / 20)


@dataclass(frozen=True, eq=False)
class ChipOptics:
    """Coupler c joins the modes upper[c] and upper[c] + 1 in `stages[c]`, with the angle π/4 + errors[c].

    Shifter k, the chip's k-th phase element, lies at the site `shifter_sites[k]`. Sites count layer by layer.
    """

    upper: Index
    stages: Index
    errors: Real
    coupler_loss_db: Real
    site_loss_db: Real  # a row a layer, a column a port
    shifter_sites: Index

    @classmethod
    def of(cls, ports: int, elements: Sequence[Element]) -> ChipOptics:
        couplers = [element for element in elements if isinstance(element, Coupler)]
        stages, layers = _schedule(ports, elements)
        loss_db = np.zeros((max(stages, default=-1) + 2, ports))
        for number, element in enumerate(elements):
            if isinstance(element, Loss):
                loss_db[layers[number], element.mode] += element.loss_db
        return cls(
            np.array([coupler.modes[0] for coupler in couplers], dtype=np.intp),
            np.array(stages, dtype=np.intp),
            np.array([error_of_ratio(coupler.ratio) for coupler in couplers], dtype=float),
            np.array([coupler.loss_db for coupler in couplers], dtype=float),
            loss_db,
            np.array(
                [layers[n] * ports + e.mode for n, e in enumerate(elements) if isinstance(e, Phase)], dtype=np.intp
            ),
        )

    @property
    def layers(self) -> int:
        return len(self.site_loss_db)

    @property
    def ports(self) -> int:
        return int(self.site_loss_db.shape[1])

    @property
    def entrances(self) -> Index:
        """The sites that enter each coupler: a row for the upper ones, and a row for the lower ones."""
        return self.stages * self.ports + self.upper + np.arange(2)[:, None]

    @property
    def is_ideal(self) -> bool:
        return not (self.errors.any() or self.coupler_loss_db.any() or self.site_loss_db.any())

    @property
    def full_depth_transmission(self) -> float:
        """The share of power that passes an average waveguide in every layer and an average coupler in every stage."""
        in_couplers = self.coupler_loss_db.sum() / max(len(self.upper), 1) * (self.layers - 1)
        return float(10 ** (-(in_couplers + self.site_loss_db.mean(axis=1).sum()) / 10))

    @cached_property
    def is_past_couplers(self) -> Mask:
        """For each site, whether no coupler follows, so that its phase cannot change any power."""
        last_stage = np.full(self.ports, -1)
        for mode in (self.upper, self.upper + 1):
            np.maximum.at(last_stage, mode, self.stages)
        return np.ravel(np.arange(self.layers)[:, None] > last_stage)

    def site_phases(self, phases: Real) -> Real:
        """From a row a shifter to a row a site."""
        at_sites = self._shifters_to_sites @ phases.reshape(len(phases), int(np.prod(phases.shape[1:])))
        return np.asarray(at_sites).reshape(-1, *phases.shape[1:])

    def propagate(self, phases: Real, light: Complex) -> Complex:
        """The output amplitudes. `phases` has a row a shifter, and perhaps the batch axes of `light`."""
        return self.trace(self.site_phases(phases), light).output

    def trace(self, site_phases: Matrix, light: Matrix) -> Trace:
        """The light at every site. Phases in single precision give light in single precision, which is quicker."""
        batch = site_phases.shape[1:] + (1,) * (light.ndim - site_phases.ndim)
        factors = phase_factors(site_phases.reshape(self.layers, self.ports, *batch))
        if self.site_loss_db.any():
            factors *= _like(np.exp(-NEPERS_PER_DB * self.site_loss_db), factors)
        leaving: Complex = np.empty(np.broadcast_shapes(factors.shape, light.shape), dtype=factors.dtype)
        leaving[0] = factors[0] * light
        stays, crosses, partners = self._stages(factors)
        if _is_one_setting(factors):
            _sweep(leaving, stays * factors[1:], crosses * factors[1:], partners)
        else:
            for stage, partner in enumerate(partners):
                coupled = stays[stage] * leaving[stage] + crosses[stage] * leaving[stage][partner]
                np.multiply(coupled, factors[stage + 1], out=leaving[stage + 1])
        return Trace(self, factors, leaving)

    def _stages(self, factors: Complex) -> tuple[Complex, Complex, Index]:
        """For each stage and mode: the amplitude that stays, the amplitude that arrives, and the mode that it left."""
        stays, crosses, partners = self._coupling
        return _like(stays, factors), _like(crosses, factors), partners

    @cached_property
    def _coupling(self) -> tuple[Real, Complex, Index]:
        shape = (self.layers - 1, self.ports)
        stays, crosses, partners = np.ones(shape), np.zeros(shape, dtype=complex), np.indices(shape)[1]
        angles, kept = np.pi / 4 + self.errors, np.exp(-NEPERS_PER_DB * self.coupler_loss_db)
        for mode, partner in ((self.upper, self.upper + 1), (self.upper + 1, self.upper)):
            stays[self.stages, mode] = kept * np.cos(angles)
            crosses[self.stages, mode] = 1j * kept * np.sin(angles)
            partners[self.stages, mode] = partner
        return stays, crosses, partners

    @cached_property
    def _shifters_to_sites(self) -> sparse.csr_array:
        shifters = np.arange(len(self.shifter_sites))
        return sparse.csr_array(
            (np.ones(len(shifters)), (self.shifter_sites, shifters)), (self.site_loss_db.size, len(shifters))
        )


@dataclass(frozen=True, eq=False)
class Trace:
    """`leaving[g, m]` is the amplitude that leaves waveguide m of layer g, and `factors[g, m]` that site's factor."""

    optics: ChipOptics
    factors: Complex
    leaving: Complex

    @property
    def output(self) -> Complex:
        return np.asarray(self.leaving[-1])

    def adjoint(self, view: Matrix) -> Derivatives:
        """The derivatives of Σ view[m] · output[m], by one pass backwards. `view` has as many axes as the light."""
        seen = np.empty(np.broadcast_shapes(self.factors.shape, view.shape), dtype=self.factors.dtype)
        seen[-1] = view
        # A coupler's matrix is symmetric, so the way back applies the same one.
        (stays, crosses, partners), factors = self.optics._stages(self.factors), self.factors[1:]
        if _is_one_setting(self.factors):
            of_partners = factors[np.arange(len(factors))[:, None], partners]
            _sweep(seen[::-1], (stays * factors)[::-1], (crosses * of_partners)[::-1], partners[::-1])
        else:
            for stage in reversed(range(len(partners))):
                arriving = seen[stage + 1] * factors[stage]
                np.add(stays[stage] * arriving, crosses[stage] * arriving[partners[stage]], out=seen[stage])
        return Derivatives(
            self.optics, seen.reshape(-1, *seen.shape[2:]), self.leaving.reshape(-1, *self.output.shape[1:])
        )


@dataclass(frozen=True, eq=False)
class Derivatives:
    """A row a site: how much of its light is seen at the outputs (`after`), and what light it has (`before`).

    The derivative by a site's phase is i times their product. A caller with many outputs and states keeps them apart.
    """

    optics: ChipOptics
    after: Complex
    before: Complex

    def by_coupler_error(self) -> Complex:
        upper, lower = self.optics.entrances
        return np.asarray(1j * (self.after[upper] * self.before[lower] + self.after[lower] * self.before[upper]))


def phase_factors(phases: Matrix) -> Complex:
    """e^{iφ}, in the precision of the phases. In single precision, this is many times quicker than `np.exp`."""
    factors: Complex = np.empty(phases.shape, dtype=np.result_type(phases, np.complex64))
    factors.real, factors.imag = np.cos(phases), np.sin(phases)
    return factors


def _is_one_setting(factors: Complex) -> bool:
    """Then the factors are best folded into the couplers beforehand. For a batch of settings, that is slower."""
    return bool(factors[0].size == factors.shape[1])


def _sweep(light: Complex, stays: Complex, crosses: Complex, partners: Index) -> None:
    """Fill in the light at each layer from that at the one before, in as few calls as can be."""
    for earlier, later, stay, cross, partner in zip(light[:-1], light[1:], stays, crosses, partners, strict=True):
        crossing = earlier.take(partner, 0)
        crossing *= cross
        np.multiply(earlier, stay, later)
        later += crossing


def _like(values: Matrix, factors: Complex) -> Complex:
    """Values for each layer or stage and port, in the precision of the factors and ready for their batch axes."""
    return values.astype(factors.dtype).reshape(*values.shape, *(1,) * (factors.ndim - 2))


def _schedule(ports: int, elements: Sequence[Element]) -> tuple[list[int], dict[int, int]]:
    """The stage of each coupler, and the layer of every other element by its place in the list.

    Where a waveguide idles for some stages, an element goes beside the coupler or the port that is nearer in the list.
    That makes no difference to the light, but it is where a heater lies, for pictures and for the spread of its heat.
    """
    stages: list[int] = []
    layers: dict[int, int] = {}
    first_free, last_coupler = [0] * ports, [-1] * ports
    waiting: list[list[int]] = [[] for _ in range(ports)]
    for number, element in enumerate(progress.each("laying out element", elements)):
        if not isinstance(element, Coupler):
            layers[number] = first_free[element.mode]
            waiting[element.mode].append(number)
            continue
        stages.append(max(first_free[mode] for mode in element.modes))
        for mode in element.modes:
            layers.update((n, stages[-1]) for n in waiting[mode] if number - n <= n - last_coupler[mode])
            first_free[mode], last_coupler[mode], waiting[mode] = stages[-1] + 1, number, []
    for mode, rest in enumerate(waiting):
        layers.update((n, max(first_free)) for n in rest if len(elements) - n < n - last_coupler[mode])
    return stages, layers
