"""The data of the program, and its certificate. The certificate trusts nothing that a solver says."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neumark.numerics.arrays import Index, Mask, Matrix, Real, adjoint
from neumark.numerics.linear_algebra import hermitian_of, hermitian_part, real_form
from neumark.numerics.ties import TIED


@dataclass(frozen=True)
class Blocks:
    """The data for a stack of positive unknowns X_k of one size. Element k is Q_k X_k Q_k†, with Q_k = `bases[k]`."""

    bases: Matrix  # outcome × n × size
    rewards: Matrix  # A, as outcome × size × size
    costs: Matrix  # B, as limit × outcome × size × size

    @property
    def dimension(self) -> int:
        return int(self.bases.shape[1])

    @cached_property
    def _inward(self) -> Matrix:
        """The adjoints of the bases, one below the other."""
        return np.ascontiguousarray(adjoint(side_by_side(self.bases)))

    def constraints(self, primal: Matrix) -> Real:
        """The sum of the elements, and what they cost. This is the adjoint of `charges`."""
        total = side_by_side(self.bases @ primal) @ self._inward
        spent = self.costs.reshape(-1, primal.size) @ primal.conj().ravel()
        return np.append(real_form(total), spent.real)

    def charges(self, y: Real) -> Matrix:
        """Q† Y Q + Σ λ B. Less the rewards, these are the slacks that a dual must keep positive."""
        dual, multipliers = self.unpacked(y)
        charges = (self._inward @ dual).reshape(len(self.bases), -1, self.dimension) @ self.bases
        return hermitian_part(charges + np.tensordot(multipliers, self.costs, 1) if len(multipliers) else charges)

    def slacks(self, y: Real) -> Matrix:
        return np.asarray(self.charges(y) - self.rewards)

    def unpacked(self, y: Real) -> tuple[Matrix, Real]:
        """Y, which is real if the bases are, and λ."""
        size = self.dimension
        dual = hermitian_of(y[: size**2].reshape(size, size))
        return dual if np.iscomplexobj(self.bases) else dual.real, y[size**2 :]


@dataclass(frozen=True)
class PovmProblem(Blocks):
    """The whole program. Its bases have orthonormal columns, and A and B are given in them.

    Every basis is padded to n columns with zeros. A POVM is held as `factors` F with X_k = F_k F_k†, padded likewise;
    each column that is not zero takes a mode.

    A tight limit keeps an element small in some directions. `reach` gives that size as an amplitude for each column,
    such that X_k ⪯ 2 diag(reach)² for every feasible POVM, and is 0 for the padding. Solvers measure X in these
    units, and so a limit of 1e-9 is as easy as one of 0.1.
    """

    reach: Real  # outcome × n
    limits: Real  # b
    exact: Mask  # which limits are equalities

    @cached_property
    def sizes(self) -> Index:
        """The dimension of each outcome's subspace."""
        return np.asarray(np.count_nonzero(self.reach, axis=1))

    @cached_property
    def targets(self) -> Real:
        """What the `constraints` should be. The dual objective is their product with y."""
        return np.append(np.eye(self.dimension), self.limits)

    @cached_property
    def in_units_of_reach(self) -> Blocks:
        rows, columns = self.reach[:, :, None], self.reach[:, None, :]
        return Blocks(self.bases * columns, self.rewards * (rows * columns), self.costs * (rows * columns))

    def normalised(self) -> tuple[PovmProblem, float]:
        """The same problem with rewards and costs of order 1 in units of reach, and the unit of its objective."""
        unit = float(np.linalg.eigvalsh(self.in_units_of_reach.rewards).max()) or 1.0
        largest_costs = np.abs(np.linalg.eigvalsh(self.in_units_of_reach.costs)).max(axis=(1, 2))
        sizes = np.maximum(largest_costs, np.abs(self.limits))
        costs = self.costs / sizes[:, None, None, None]
        return replace(self, rewards=self.rewards / unit, costs=costs, limits=self.limits / sizes), unit

    def value(self, factors: Matrix) -> float:
        return float(np.vdot(factors, self.rewards @ factors).real)

    def excess(self, factors: Matrix) -> Real:
        """By how much the POVM exceeds each limit."""
        return np.array([np.vdot(factors, cost @ factors).real for cost in self.costs]) - self.limits

    def binding(self, factors: Matrix) -> Mask:
        """The limits that the POVM must meet exactly, has used up, or exceeds."""
        return np.asarray(self.exact | (self.excess(factors) > -TIED * np.abs(self.limits)))

    def upper_bound(self, y: Real) -> float:
        """A proven bound from any dual. A negative slack can gain at most twice its size."""
        may_be_negative = np.append(np.ones(self.dimension**2, dtype=bool), self.exact)
        y = np.where(may_be_negative, y, y.clip(0))
        shortfall = -np.linalg.eigvalsh(self.in_units_of_reach.slacks(y)).clip(max=0).sum()
        return float(self.targets @ y + 2 * shortfall)


@dataclass(frozen=True)
class Estimate:
    """What a solver has so far: the POVM's factors, with `indicators` for each column, and some duals to try.

    An indicator runs from 0 for a column that the optimum has, to 1 for one that is only the solver's noise.
    """

    factors: Matrix
    indicators: Real
    duals: list[Real]
    is_rough: bool = False  # then only Newton's method can make an answer of it


def used_columns(factors: Matrix) -> Mask:
    """Outcome × column."""
    return np.asarray(factors.any(axis=1))


def packed(factors: Matrix, keep: Mask) -> Matrix:
    """Only the columns to `keep`, moved to the front, with the least padding."""
    order = np.argsort(~keep, axis=1, kind="stable")[:, : keep.sum(axis=1).max(initial=1)]
    return np.take_along_axis(factors * keep[:, None, :], order[:, None, :], axis=2)


def side_by_side(stack: Matrix) -> Matrix:
    """The columns of all the matrices in a stack, as one matrix."""
    return stack.transpose(1, 0, 2).reshape(stack.shape[1], -1)


def schur_matrix(left: Matrix, right: Matrix, of_limits: list[Real]) -> Real:
    """The upper triangle of the symmetric map Y → Σ_k L_k Y R_k, followed by a given column for each limit."""
    size = left.shape[1]
    schur = np.zeros((size**2 + len(of_limits), size**2 + len(of_limits)))
    # Entry (ij, ab) is Re(L_ia R*_jb) + Im(L_ib R*_ja), summed over k.
    parts, turned = np.concatenate([right.real, right.imag]), np.concatenate([left.imag, -left.real])
    left_parts = np.concatenate([left.real, left.imag])
    by_column = np.ascontiguousarray(parts.T)
    for i in range(size):
        straight = (left_parts[:, i, i:].T @ parts.reshape(len(parts), -1)).reshape(-1, size, size)  # a ≥ i, j, b
        crossed = (by_column[i:].reshape(-1, len(parts)) @ turned[:, i]).reshape(-1, size, size)  # likewise
        straight += crossed
        schur[i * size : (i + 1) * size, i * size : size**2] = straight.transpose(1, 0, 2).reshape(size, -1)
    for limit, column in enumerate(of_limits):
        schur[:, size**2 + limit] = column
    return schur
