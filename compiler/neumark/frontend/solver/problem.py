"""The problem in the coordinates that the solver works in, and the proof of optimality, which trusts no solver."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from neumark.numerics.arrays import Matrix, Real, squared
from neumark.numerics.linear_algebra import add_to_diagonal, invert_positive, product, single_precision

# The Gram form loses as many digits as its largest entry has.
_LARGEST_GRAM_ENTRY = 100.0


class Point(NamedTuple):
    """A primal x, with a dual Z and the slack z of its constraints."""

    x: Real
    z: Real
    dual: Matrix
    relative_gap: float


class Candidate(NamedTuple):
    """An x that may be optimal, and the V whose Z = V V† may prove that, in the coordinates of R."""

    x: Real
    factor: Matrix


@dataclass(frozen=True)
class Problem:
    """Maximise c·x with S(x) = F − A diag(x) A† ⪰ 0, in one of two equivalent forms.

    F = I and A = R is accurate for any states. The Gram form, F = (R†R)⁻¹ and A = I (held as None), halves the
    cost of a step, and serves when the states are far from dependent.
    """

    reciprocal: Matrix  # R
    weights: Real  # c
    offset: Matrix  # F
    columns: Matrix | None  # A

    @classmethod
    def of(cls, reciprocal: Matrix, weights: Real, overlaps: Matrix) -> Problem:
        """The cheaper form that is accurate. The `overlaps` are R†R."""
        with suppress(np.linalg.LinAlgError):
            offset = invert_positive(overlaps)
            if offset.diagonal().real.max() < _LARGEST_GRAM_ENTRY:
                return cls(reciprocal, weights, offset, None)
        return cls.plain(reciprocal, weights)

    @classmethod
    def plain(cls, reciprocal: Matrix, weights: Real) -> Problem:
        return cls(reciprocal, weights, np.eye(len(reciprocal), dtype=reciprocal.dtype, order="F"), reciprocal)

    def in_single_precision(self) -> Problem:
        columns = None if self.columns is None else single_precision(self.columns)
        return replace(self, offset=single_precision(self.offset), columns=columns)

    def slack(self, x: Real) -> Matrix:
        if self.columns is None:
            return add_to_diagonal(self.offset.copy(order="F"), -x)
        return np.asarray(self.offset - product(self.columns * self.like(x), self.columns, "AB†"))

    def like(self, values: Real) -> Matrix:
        """Real values in this problem's precision."""
        return values.astype(self.offset.real.dtype)

    def times_columns(self, matrix: Matrix) -> Matrix:
        """M A."""
        return matrix if self.columns is None else product(matrix, self.columns)

    def overlaps(self, matrix: Matrix) -> Matrix:
        """A† M."""
        return matrix if self.columns is None else product(self.columns, matrix, "A†B")

    def candidate(self, x: Real, factor: Matrix) -> Candidate:
        """From a V in this form's coordinates."""
        return Candidate(x, product(self.reciprocal, product(self.offset, factor)) if self.columns is None else factor)


def upper_bound(reciprocal: Matrix, weights: Real, factor: Matrix) -> float:
    """A bound on c·x over all feasible x, from any matrix V whatever.

    Z = V V† is positive by construction. Where ⟨r_i|Z|r_i⟩ falls short of c_i, adding the shortfall times |r_i⟩⟨r_i|
    makes Z dual feasible, and then c·x ≤ Tr Z by weak duality.
    """
    seen = squared(product(reciprocal, factor, "A†B")).sum(axis=1)
    return float(squared(factor).sum() + np.maximum(weights - seen, 0).sum())
