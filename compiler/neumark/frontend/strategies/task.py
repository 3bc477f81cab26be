"""What a measurement is for: the states on their span, and which verdicts are right for each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neumark.frontend.solver.povm.problem import PovmProblem
from neumark.numerics.arrays import Index, Mask, Matrix, adjoint, squared
from neumark.numerics.linear_algebra import orthogonal_complement, thin_svd
from neumark.states.ensemble import DEPENDENT, Ensemble

# The average state has no support where its amplitude is below this.
NO_SUPPORT = 1e-12


@dataclass(frozen=True)
class Task:
    ensemble: Ensemble
    right_verdicts: Mask  # state × verdict

    @property
    def verdicts(self) -> int:
        return int(self.right_verdicts.shape[1])

    @property
    def dimension(self) -> int:
        return len(self.ladder)

    @property
    def ladder(self) -> Matrix:
        """The kets as columns, in a basis of their span."""
        return self.ensemble.span[1]

    @property
    def owners(self) -> Index:
        return self.ensemble.owners

    @cached_property
    def weighted(self) -> Matrix:
        """The same, times the roots of their priors."""
        return np.asarray(self.ladder * np.sqrt(self.ensemble.priors[self.owners]))

    @cached_property
    def right_kets(self) -> Mask:
        """Verdict × ket."""
        return self.right_verdicts[self.owners].T

    @cached_property
    def safe_subspaces(self) -> list[Matrix]:
        """For each verdict, orthonormal columns for the directions in which it is never wrong."""
        subspaces = []
        for right in self.right_kets:
            left, values, _ = thin_svd(self.ladder * ~right)
            subspaces.append(orthogonal_complement(left[:, values > DEPENDENT]))
        return subspaces

    @cached_property
    def identifiable(self) -> Mask:
        """The states that can get a right verdict from a measurement that is never wrong."""
        pairs = zip(self.safe_subspaces, self.right_kets, strict=True)
        seen = sum(squared(adjoint(subspace) @ self.ladder).sum(axis=0) * right for subspace, right in pairs)
        return np.bincount(self.owners, seen) > DEPENDENT**2

    @property
    def unambiguous_problem(self) -> PovmProblem:
        return self.problem([*self.safe_subspaces, np.eye(self.dimension)])

    def problem(self, subspaces: list[Matrix]) -> PovmProblem:
        """The most success with no limits, given a subspace for each verdict and one for the inconclusive outcome."""
        size = self.dimension
        bases, reach = np.zeros((len(subspaces), size, size), self.ladder.dtype), np.zeros((len(subspaces), size))
        for outcome, subspace in enumerate(subspaces):
            bases[outcome, :, : subspace.shape[1]], reach[outcome, : subspace.shape[1]] = subspace, 1
        no_costs = np.zeros((0, *bases.shape))
        return PovmProblem(bases, reach, self.gains(bases, self.weighted), no_costs, np.zeros(0), np.zeros(0, bool))

    def gains(self, bases: Matrix, columns: Matrix) -> Matrix:
        """For each outcome, in its basis, the sum of |k⟩⟨k| over those of the `columns` for which it is right."""
        gains, present = np.zeros_like(bases), columns.any(axis=0)
        for verdict, right in enumerate(self.right_kets):
            seen = adjoint(bases[verdict]) @ columns[:, right & present]
            gains[verdict] = seen @ adjoint(seen)
        return gains
