"""How light crosses a mesh of imperfect MZIs, and how that changes with its phases."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neumark.ir.circuit import Circuit
from neumark.numerics.arrays import Complex, Index, Real


def couplers(errors: Real) -> Complex:
    """B(ε) = [[cos(π/4 + ε), i sin(π/4 + ε)], [i sin(π/4 + ε), cos(π/4 + ε)]] for each error, on two new last axes."""
    angles = np.pi / 4 + errors[..., None, None]
    return np.asarray(np.cos(angles) * np.eye(2) + 1j * np.sin(angles) * np.eye(2)[::-1])


def mzi_matrices(theta: Real, phi: Real, first: Complex, second: Complex) -> Complex:
    """B(β) · diag(e^{iθ}, 1) · B(α) · diag(e^{iφ}, 1), for the couplers B(α) and B(β). θ = 0 is cross, θ = π is bar."""
    arms = second[..., :, :, None] * first[..., None, :, :]
    matrices = arms[..., 0, :] * np.exp(1j * theta)[..., None, None] + arms[..., 1, :]
    matrices[..., 0] *= np.exp(1j * phi)[..., None]
    return np.asarray(matrices)


@dataclass(frozen=True, eq=False)
class Optics:
    """MZI z joins the modes upper[z] and upper[z] + 1. Transmissions are amplitudes. Phases are a chip's slots."""

    upper: Index
    coupler_errors: Real
    transmission: Real
    input_transmission: Real
    output_transmission: Real

    @property
    def ports(self) -> int:
        return len(self.input_transmission)

    @property
    def is_ideal(self) -> bool:
        gains = (self.transmission, self.input_transmission, self.output_transmission)
        return not self.coupler_errors.any() and all((gain == 1).all() for gain in gains)

    @property
    def full_depth_transmission(self) -> float:
        """The share of power that passes an average input, an average MZI in every column, and an average output."""
        mesh = np.log(self.transmission).sum() / max(len(self.upper), 1) * (self.columns.max(initial=-1) + 1)
        return float(np.exp(2 * (mesh + np.log(self.input_transmission * self.output_transmission).mean())))

    @cached_property
    def pairs(self) -> Index:
        return np.column_stack([self.upper, self.upper + 1])

    @cached_property
    def columns(self) -> Index:
        """The column of each MZI, as early as it can stand."""
        return Circuit(self.ports, self.pairs, np.ones(len(self.upper)), np.zeros(len(self.upper))).columns

    @cached_property
    def _layers(self) -> list[tuple[Index, Index]]:
        layers = [np.flatnonzero(self.columns == column) for column in range(self.columns.max(initial=-1) + 1)]
        return [(layer, self.pairs[layer]) for layer in layers]

    @cached_property
    def _couplers(self) -> tuple[Complex, Complex]:
        return couplers(self.coupler_errors[:, 0]), couplers(self.coupler_errors[:, 1]) * self.transmission[
            :, None, None
        ]

    def propagate(self, phases: Real, light: Complex) -> Complex:
        """The output amplitudes for `light`, which has a row a port."""
        return self._forward(mzi_matrices(phases[0::2], phases[1::2], *self._couplers), light)[0]

    def linearise(self, phases: Real, light: Complex, outputs: Index) -> tuple[Complex, Complex, Complex]:
        """The amplitudes A at `outputs`, and their derivatives in factors: ∂A[r, s]/∂x_k = after[r, k]·before[s, k].

        x is the slots, followed by a phase at each input port.
        """
        first, second = self._couplers
        theta, phi = phases[0::2], phases[1::2]
        matrices = mzi_matrices(theta, phi, first, second)
        result, entering = self._forward(matrices, light)
        view = np.diag(self.output_transmission).astype(complex)[:, outputs]
        leaving = np.empty((len(matrices), 2, len(outputs)), dtype=complex)
        for layer, pairs in reversed(self._layers):
            leaving[layer] = seen = view[pairs]
            view[pairs] = matrices[layer].transpose(0, 2, 1) @ seen

        entering[:, 0] *= np.exp(1j * phi)[:, None]
        in_arm = (first[:, :1] @ entering)[:, 0] * np.exp(1j * theta)[:, None]
        before = np.stack([in_arm, entering[:, 0] * np.exp(-1j * phi)[:, None]], axis=1)
        after = np.stack([second[:, :, 0], matrices[:, :, 0]], axis=1) @ leaving
        return (
            result[outputs],
            1j * np.vstack([after.reshape(-1, len(outputs)), view]).T,
            np.vstack([before.reshape(-1, light.shape[1]), light * self.input_transmission[:, None]]).T,
        )

    def _forward(self, matrices: Complex, light: Complex) -> tuple[Complex, Complex]:
        light = light * self.input_transmission[:, None]
        entering = np.empty((len(matrices), 2, light.shape[1]), dtype=complex)
        for layer, pairs in self._layers:
            entering[layer] = arriving = light[pairs]
            light[pairs] = matrices[layer] @ arriving
        return light * self.output_transmission[:, None], entering
