"""The general SDP over POVMs, and its certificate.

    maximise Σ_k Tr(A_k Π_k)  with  Σ_k Π_k = I,  Π_k ⪰ 0 within a subspace,  and Σ_k Tr(B_jk Π_k) ≤ b_j or = b_j.

The dual minimises Tr Y + λ·b with Y + Σ_j λ_j B_jk − A_k ⪰ 0 on each subspace. The last outcome is inconclusive.
"""

from dataclasses import dataclass

import numpy as np

from neumark.numerics.arrays import Index, Mask, Matrix, Real, adjoint


@dataclass(frozen=True)
class PovmProblem:
    subspaces: list[Matrix]  # orthonormal columns for each outcome; none if it is forbidden
    rewards: Matrix  # A, as outcome × n × n
    costs: Matrix  # B, as limit × outcome × n × n
    limits: Real  # b
    exact: Mask  # which limits are equalities

    def value(self, vectors: Matrix, outcomes: Index) -> float:
        """The objective of the POVM whose elements are sums of |v⟩⟨v| over the rows v of `vectors`."""
        return float(np.einsum("ri,rij,rj->", vectors.conj(), self.rewards[outcomes], vectors).real)

    def excess(self, vectors: Matrix, outcomes: Index) -> Real:
        spent = np.einsum("ri,lrij,rj->l", vectors.conj(), self.costs[:, outcomes], vectors).real
        return np.asarray(spent - self.limits)

    def slacks(self, dual: Matrix, multipliers: Real) -> Matrix:
        return np.asarray(dual + np.tensordot(multipliers, self.costs, 1) - self.rewards)

    def upper_bound(self, dual: Matrix, multipliers: Real) -> float:
        """A proven bound from any Hermitian Y and any λ: Y is raised until it is feasible."""
        multipliers = np.where(self.exact, multipliers, multipliers.clip(0))
        lowest = min(
            np.linalg.eigvalsh(adjoint(subspace) @ slack @ subspace).min(initial=0.0)
            for subspace, slack in zip(self.subspaces, self.slacks(dual, multipliers), strict=True)
        )
        return float(dual.trace().real - len(dual) * lowest + multipliers @ self.limits)
