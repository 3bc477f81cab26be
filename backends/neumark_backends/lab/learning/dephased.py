"""The light in a chip whose phases are mostly unknown, which keeps only the coherence between neighbouring waveguides.

The true light is a speckle that depends on all phases at once, so one right phase hardly shows while the others are
wrong. Here two paths interfere only if they run side by side: in the arms of an MZI, or round the smallest loop of
MZIs. The rest of the speckle counts as noise, and each small loop can be fitted nearly by itself.

Of the density matrix, that keeps the powers ρ[m, m] and the coherences ρ[m, m + 1]. Arrays have a column a reading.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from neumark.for_backends import Complex, Index, Mask, Matrix, Real
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.optics import phase_factors


class _Stage(NamedTuple):
    """Its couplers, with the cosine and the sine of twice their angles."""

    upper: Index
    cosines: Real
    sines: Real

    def couple(self, powers: Matrix, coherences: Complex) -> None:
        """A rotation of each pair's Bloch vector, in place. The derivatives go backwards by the same one."""
        upper, lower = self.upper, self.upper + 1
        imbalance, quadrature = (powers[upper] - powers[lower]) / 2, coherences.imag[upper]
        gained = (self.cosines - 1) * imbalance + self.sines * quadrature
        powers[upper] += gained
        powers[lower] -= gained
        coherences.imag[upper] = self.cosines * quadrature - self.sines * imbalance


@dataclass(frozen=True, eq=False)
class DephasedOptics:
    """A chip's couplers, without its losses. A link is a pair of neighbouring waveguides in one layer.

    From the sites' phase factors, `to_upper` and `to_lower` give those of the light that stays on each side of a link.
    """

    stages: list[_Stage]
    to_upper: sparse.csr_array
    to_lower: sparse.csr_array
    are_arms: Mask  # the links inside an MZI
    are_exits: Mask  # the other links that have just left a coupler together

    @classmethod
    def of(cls, chip: Chip) -> DephasedOptics:
        optics, sites = chip.optics, chip.optics.site_loss_db.size
        angles, exits = np.pi / 4 + optics.errors, optics.entrances[0] + chip.ports
        first, second = np.array([mzi.couplers for mzi in chip.interferometers], dtype=np.intp).reshape(-1, 2).T

        # Light stays on its waveguide through an MZI by either arm. Both ways count in the layer of the arms.
        stays = np.cos(angles)
        stays[first], stays[second] = stays[first] * stays[second], 1
        staying = sparse.eye_array(sites, format="lil")
        for own, other in ((exits, exits + 1), (exits + 1, exits)):
            staying[own, own] = stays
            staying[own[first], other[first]] = -np.sin(angles[first]) * np.sin(angles[second])

        # A link that has left one coupler together gets its phases alone, since `couple` has done the rest.
        links = np.arange(sites).reshape(optics.layers, -1)[:, :-1].ravel()
        are_coupled, are_arms = np.isin(links, exits), np.isin(links, exits[first])
        either = sparse.vstack([staying, sparse.eye_array(sites)], format="csr", dtype=np.float32)
        rows = links + sites * are_coupled

        cosines, sines = (turn(2 * angles)[:, None].astype(np.float32) for turn in (np.cos, np.sin))
        in_stage = optics.stages == np.arange(optics.layers - 1)[:, None]
        stages = [_Stage(optics.upper[chosen], cosines[chosen], sines[chosen]) for chosen in in_stage]
        return cls(stages, either[rows], either[rows + 1], are_arms, are_coupled & ~are_arms)


class DephasedLight:
    """The `powers` at the outputs. The visibilities weaken the interference in the MZIs, and between them."""

    def __init__(self, optics: DephasedOptics, site_phases: Real, inputs: Index, inside: float, between: float) -> None:
        self._optics, self._sites = optics, phase_factors(site_phases.astype(np.float32, copy=False))
        self._visibilities = np.select([optics.are_arms, optics.are_exits], [inside, between], 1).astype(np.float32)
        self._upper, self._lower = _times(optics.to_upper, self._sites), _times(optics.to_lower, self._sites).conj()
        links = self._upper * self._lower * self._visibilities[:, None]
        self._links = links.reshape(len(optics.stages) + 1, -1, len(inputs))

        self._arriving = np.zeros_like(self._links)  # the coherences that enter each layer
        self.powers: Matrix = np.eye(self._links.shape[1] + 1, dtype=np.float32)[:, inputs]
        for layer, stage in enumerate(optics.stages):
            np.multiply(self._arriving[layer], self._links[layer], out=self._arriving[layer + 1])
            stage.couple(self.powers, self._arriving[layer + 1])

    def by_site_phase(self, by_powers: Real) -> Real:
        """The derivatives of a sum by the phases, from those by the `powers`."""
        optics, by_powers = self._optics, by_powers.astype(np.float32)
        by_links, by_coherences = np.zeros_like(self._links), np.zeros_like(self._links[0])
        for layer, stage in reversed(list(enumerate(optics.stages))):
            stage.couple(by_powers, by_coherences)
            np.multiply(by_coherences, self._arriving[layer], out=by_links[layer])
            by_coherences *= self._links[layer]
        # Each coherence stands twice in the density matrix.
        by_links = by_links.reshape(self._upper.shape) * (2 * self._visibilities[:, None])
        by_sites = _times(optics.to_upper.T, by_links * self._lower)
        by_sites += _times(optics.to_lower.T, by_links * self._upper).conj()
        return np.asarray(-(by_sites * self._sites).imag)


def _times(matrix: sparse.sparray, values: Complex) -> Complex:
    """SciPy would make the real matrix complex, which is slower."""
    return np.asarray(matrix @ values.view(np.float32)).view(np.complex64)
