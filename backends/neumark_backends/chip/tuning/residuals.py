"""What re-tuning must bring to 0, and how that changes with the amplitudes A at the outputs and with the free phases.

The gradient of a real quantity Q with respect to A is a table like A: dQ = Re Σ gradient* · dA.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from neumark.errors import CheckError
from neumark.for_backends import NO_LIGHT, Complex, Index, Mask, Real
from neumark_backends.chip.model.optics import Trace

# So many phases at a time keep the matrix products at full speed, and their tables small.
_BLOCK = 128
# If rounding has spoilt a Gram matrix, its damping grows by this factor, at most so many times.
_MORE_DAMPING, _MOST_ATTEMPTS = 30, 12


@dataclass(frozen=True)
class Quantity:
    """A real function of A, with its gradient."""

    value: float
    gradient: Complex

    @classmethod
    def power(cls, amplitudes: Complex, weights: Real) -> Quantity:
        """Σ weights · |A|². The weights may have more rows than A, if those are 0."""
        weighted = weights[: len(amplitudes)] * amplitudes
        return cls(float(np.vdot(amplitudes, weighted).real), 2 * weighted)

    def root(self) -> Quantity:
        root = float(np.sqrt(self.value + NO_LIGHT))
        return Quantity(root, self.gradient / (2 * root))

    def logarithm(self) -> Quantity:
        return Quantity(float(np.log(self.value + NO_LIGHT)), self.gradient / (self.value + NO_LIGHT))


@dataclass(frozen=True)
class Dark:
    """These amplitudes of the first rows of A must vanish."""

    where: Mask

    @property
    def rows(self) -> int:
        return len(self.where)

    @cached_property
    def _entries(self) -> Index:
        return np.flatnonzero(self.where)

    def unwanted(self, rows: Complex) -> Complex:
        return rows.reshape(*rows.shape[:-2], self.where.size).take(self._entries, axis=-1)

    def in_place(self, unwanted: Complex) -> Complex:
        rows = np.zeros(self.where.shape, dtype=complex)
        rows[self.where] = unwanted
        return rows

    def allowed(self, left: Complex, right: Complex) -> Complex:
        outputs, kets = np.nonzero(~self.where)
        return left[:, outputs] * right[:, kets]


@dataclass(frozen=True)
class Parallel:
    """Each of the first rows of A must be a multiple of the same row of `directions`, whose length is 1 or 0."""

    directions: Complex

    @property
    def rows(self) -> int:
        return len(self.directions)

    def unwanted(self, rows: Complex) -> Complex:
        rest = rows - self.directions * (self.directions.conj() * rows).sum(axis=-1, keepdims=True)
        return np.asarray(rest.reshape(*rows.shape[:-2], self.directions.size))

    def in_place(self, unwanted: Complex) -> Complex:
        return self.unwanted(unwanted.reshape(self.directions.shape)).reshape(self.directions.shape)

    def allowed(self, left: Complex, right: Complex) -> Complex:
        return left[:, : self.rows] * (right @ self.directions.conj().T)


# A pattern splits its rows of A into an unwanted and an allowed part, at right angles. `in_place` is the transpose of
# `unwanted`. `allowed` gives that part of the outer product of each row of `left` with the same row of `right`.
Pattern = Dark | Parallel


class Residuals:
    """Those of the `rates`, then the real and imaginary parts of the unwanted light, all over the `scale`."""

    def __init__(self, amplitudes: Complex, rates: Sequence[Quantity], pattern: Pattern, scale: Quantity) -> None:
        self.pattern, self.scale, self.rates = pattern, scale.value, len(rates)
        unwanted = _as_real(pattern.unwanted(amplitudes[: pattern.rows]))
        self.values: Real = np.concatenate([[rate.value for rate in rates], unwanted]) / scale.value
        self.gradients = np.array([part.gradient for part in (*rates, scale)])
        self._scale_varies = scale.gradient.any()

    def change(self, of_amplitudes: Complex) -> Real:
        """For a small change of A, or a row for each of several."""
        change = _as_real(self.pattern.unwanted(of_amplitudes[..., : self.pattern.rows, :]))
        if self.rates or self._scale_varies:
            flat = _as_real(of_amplitudes.reshape(*of_amplitudes.shape[:-2], self.gradients[0].size))
            of_quantities = flat @ _as_real(self.gradients.reshape(len(self.gradients), -1)).T.astype(flat.dtype)
            of_rates, of_scale = of_quantities[..., :-1], of_quantities[..., -1:]
            change = np.concatenate([of_rates, change], axis=-1)
            change -= of_scale * self.values
        change /= self.scale
        return change

    def gradient(self, weights: Real) -> Complex:
        """Of Σ weights · residuals."""
        shares = np.append(weights[: self.rates], -weights @ self.values)
        gradient = (shares @ self.gradients.reshape(len(shares), -1)).reshape(self.gradients.shape[1:])
        of_unwanted = np.ascontiguousarray(weights[self.rates :]).view(complex)
        gradient[: self.pattern.rows] += self.pattern.in_place(of_unwanted)
        return np.asarray(gradient / self.scale)


@dataclass(frozen=True)
class Factors:
    """∂A[r, s]/∂x_k = after[k, r] · before[k, s]: what phase k sends to output r, times what ket s brings to it."""

    after: Complex
    before: Complex

    @classmethod
    def of(cls, trace: Trace, outputs: Index, sites: Index) -> Factors:
        """For x the phases at the `sites`. If each ket has phases of its own, the first ket's count after the sites."""
        view = 1j * np.eye(trace.optics.ports)[:, outputs]
        derivatives = replace(trace, factors=trace.factors[..., :1]).adjoint(view)
        return cls(derivatives.after.take(sites, axis=0), derivatives.before.take(sites, axis=0))

    def change(self, step: Real) -> Complex:
        """How A changes for a step of x."""
        return (self.after * step[:, None]).T @ self.before

    def gradient(self, by_amplitudes: Complex) -> Real:
        """From a gradient with respect to A to that with respect to x."""
        return np.asarray(np.einsum("kr,kr->k", self.after, self.before @ by_amplitudes.conj().T).real)

    def written_out(self, phases: slice) -> Complex:
        """A table like A for each of these phases."""
        return self.after[phases, :, None] * self.before[phases, None, :]

    def in_single_precision(self) -> Factors:
        return Factors(self.after.astype(np.complex64), self.before.astype(np.complex64))


class Jacobian:
    """J has a row a residual and a column a free phase, and is never stored: J·v and Jᵀ·v follow from the `factors`."""

    def __init__(self, residuals: Residuals, factors: Factors) -> None:
        self.residuals, self.factors = residuals, factors
        self.shape = len(residuals.values), len(factors.after)
        self.is_wide = self.shape[0] <= self.shape[1]

    def times(self, step: Real) -> Real:
        return self.residuals.change(self.factors.change(step))

    def transposed_times(self, weights: Real) -> Real:
        return self.factors.gradient(self.residuals.gradient(weights))

    @cached_property
    def exact_gram(self) -> Real:
        return self.gram(self.factors)

    def gram(self, factors: Factors) -> Real:
        """The lower triangle of J·Jᵀ or of Jᵀ·J, whichever is smaller, in the precision of these factors."""
        residuals, after, before = self.residuals, factors.after, factors.before
        gram = np.zeros((min(self.shape),) * 2, dtype=after.real.dtype, order="F")
        blocks = [slice(first, first + _BLOCK) for first in range(0, self.shape[1], _BLOCK)]
        if self.is_wide:
            for block in blocks:
                _add_squares(gram, residuals.change(factors.written_out(block)).T)
            return gram

        # For all the light in the pattern's rows, Jᵀ·J is the entry-by-entry product of the factors' own Gram matrices.
        in_pattern = after[:, : residuals.pattern.rows]
        for block in blocks:
            below = slice(block.start, None)
            of_outputs = in_pattern[below] @ in_pattern[block].conj().T
            gram[below, block] = (of_outputs * (before[below] @ before[block].conj().T)).real
        # From that we take the allowed part. The rates add a row of J each.
        _add_squares(gram, _as_real(residuals.pattern.allowed(after, before)), -1.0)
        *of_rates, of_scale = map(factors.gradient, residuals.gradients)
        _add_squares(gram, np.transpose(of_rates))
        # The division by the scale takes values · of_scaleᵀ from J, so Jᵀ·J loses u · of_scaleᵀ and its transpose.
        values = residuals.values
        u = residuals.scale * self.transposed_times(values) + of_scale * (values @ values) / 2
        get_blas_funcs("syr2", [gram])(-1.0, u, of_scale, a=gram, lower=True, overwrite_a=True)
        gram /= residuals.scale**2
        return gram


class DampedInverse:
    """Solves with J·Jᵀ + damping, by Cholesky's factors of a `Jacobian.gram`."""

    def __init__(self, jacobian: Jacobian, gram: Real, damping: float) -> None:
        self._jacobian, self._triangular_solve = jacobian, get_blas_funcs("trsv", [gram])
        for _ in range(_MOST_ATTEMPTS):
            damped = gram.copy(order="F")
            np.fill_diagonal(damped, gram.diagonal() + damping)
            self._factor, failed = get_lapack_funcs("potrf", [gram])(damped, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return
            damping *= _MORE_DAMPING
        raise CheckError("re-tuning met numbers that are not finite", remedies=["check the chip's losses"])

    def step(self, change: Real) -> Real:
        """The shortest step of x that gives this change of the residuals."""
        if self._jacobian.is_wide:
            return self._jacobian.transposed_times(self._solved(change))
        return self._solved(self._jacobian.transposed_times(change))

    def weights(self, gradient: Real) -> Real:
        """Those of the residuals whose weighted sum has the gradient nearest to this one."""
        if self._jacobian.is_wide:
            return self._solved(self._jacobian.times(gradient))
        return self._jacobian.times(self._solved(gradient))

    def _solved(self, vector: Real) -> Real:
        if not len(vector):
            return vector
        half = self._triangular_solve(self._factor, vector, lower=True)
        return np.asarray(self._triangular_solve(self._factor, half, lower=True, trans=True), dtype=float)


def _add_squares(gram: Real, columns: Real, sign: float = 1.0) -> None:
    if columns.size:
        get_blas_funcs("syrk", [gram])(sign, columns, 1.0, gram, lower=True, overwrite_c=True)


def _as_real(values: Complex) -> Real:
    """Each real part followed by its imaginary part, in the same precision."""
    return np.ascontiguousarray(values).view(values.real.dtype)
