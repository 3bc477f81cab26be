"""The light at a chip's outputs as a function of its free phases, and quantities made from it, with their slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neumark.for_backends import Complex, Index, Real, squared
from neumark_backends.chip.optics import Optics

# Keeps roots and logarithms finite where there is no light at all.
_TINY = 1e-300


@dataclass(frozen=True)
class Sloped:
    """Some real values, and the gradient of each as a row."""

    values: Real
    gradients: Real

    @classmethod
    def joined(cls, parts: Sequence[Sloped], variables: int) -> Sloped:
        values, gradients = [part.values for part in parts], [part.gradients for part in parts]
        return cls(np.concatenate([np.empty(0), *values]), np.vstack([np.empty((0, variables)), *gradients]))

    @classmethod
    def real_and_imaginary(cls, values: Complex, gradients: Complex) -> Sloped:
        return cls(np.concatenate([values.real, values.imag]), np.vstack([gradients.real, gradients.imag]))

    def root(self) -> Sloped:
        roots = np.sqrt(self.values + _TINY)
        return Sloped(roots, self.gradients / (2 * roots[:, None]))

    def logarithm(self) -> Sloped:
        return Sloped(np.log(self.values + _TINY), self.gradients / (self.values[:, None] + _TINY))

    def minus(self, other: Sloped | float, times: float = 1.0) -> Sloped:
        if isinstance(other, Sloped):
            return Sloped(self.values - times * other.values, self.gradients - times * other.gradients)
        return Sloped(self.values - times * other, self.gradients)

    def over(self, divisor: Sloped | float) -> Sloped:
        """Divided by a single value."""
        if not isinstance(divisor, Sloped):
            return Sloped(self.values / divisor, self.gradients / divisor)
        quotients = self.values / divisor.values
        return Sloped(quotients, (self.gradients - quotients[:, None] * divisor.gradients) / divisor.values)


@dataclass(frozen=True)
class Light:
    """Amplitudes A with a row an output and a column a ket, and ∂A[r, s]/∂x_k = after[r, k] · before[s, k]."""

    amplitudes: Complex
    after: Complex
    before: Complex

    @classmethod
    def through(cls, optics: Optics, site_phases: Real, entering: Complex, outputs: Index, sites: Index) -> Light:
        """The light at the `outputs`, where x is the phases at the `sites`. `entering` has a column a ket.

        The phases may have a column a ket too, if they differ only before those sites.
        """
        trace = optics.trace(site_phases, entering)
        derivatives = replace(trace, factors=trace.factors[..., :1]).adjoint(
            np.eye(optics.ports, dtype=complex)[:, outputs]
        )
        return cls(trace.output[outputs], 1j * derivatives.after[sites].T, derivatives.before[sites].T)

    def power(self, weights: Real) -> Sloped:
        """Σ weights · |A|²."""
        gradient = 2 * (((weights * self.amplitudes.conj()) @ self.before) * self.after).real.sum(axis=0)
        return Sloped(np.array([(weights * squared(self.amplitudes)).sum()]), gradient[None])

    def entries(self, outputs: Index, kets: Index) -> Sloped:
        return Sloped.real_and_imaginary(self.amplitudes[outputs, kets], self.after[outputs] * self.before[kets])

    def beside(self, directions: Complex) -> Sloped:
        """What each of the first rows of A has apart from its multiple of the same row of unit `directions`."""
        rows = self.amplitudes[: len(directions)]
        rest = rows - directions * (directions.conj() * rows).sum(axis=1, keepdims=True)
        before_rest = self.before - directions[:, :, None] * (directions.conj() @ self.before)[:, None]
        gradients = self.after[: len(directions), None] * before_rest
        return Sloped.real_and_imaginary(rest.ravel(), gradients.reshape(rest.size, self.after.shape[1]))
