"""Verdicts that are each as likely to be right as any can be (Croke et al., Phys. Rev. Lett. 96, 070401).

Verdict i must lie along ρ^(−1/2) times the top eigenspace of ρ^(−1/2) ρ_i ρ^(−1/2), where ρ is the average state.
That leaves its weight free, and we choose the weights for the fewest inconclusive results.
"""

import numpy as np
from scipy.linalg import qr

from neumark.frontend.solver.solve import solve
from neumark.frontend.strategies.answer import Answer
from neumark.frontend.strategies.task import NO_SUPPORT, Task
from neumark.frontend.strategies.unambiguous import weighted_rows
from neumark.numerics.arrays import adjoint, squared
from neumark.numerics.linear_algebra import thin_svd

# Directions whose confidences agree to this share tie for the highest.
_TIED = 1e-9


def max_confidence(task: Task, solver: str) -> Answer:
    weighted = task.weighted
    left, values, right = thin_svd(weighted)
    support = values > NO_SUPPORT
    inverse_root, whitened = left[:, support] / values[support], right[support]
    subspaces = []
    for own in task.right_kets:
        directions, roots, _ = thin_svd(whitened[:, own])
        best = (roots > roots[0] * (1 - _TIED)) & weighted[:, own].any()
        subspaces.append(qr(inverse_root @ directions[:, best], mode="economic")[0])
    if any(subspace.shape[1] > 1 for subspace in subspaces):
        from neumark.frontend.strategies.general import most_answers

        return most_answers(task, subspaces, solver)
    # With one direction a verdict, this is the SDP of unambiguous discrimination with other weights.
    columns = np.column_stack([subspace.sum(axis=1) for subspace in subspaces])
    solution = solve(columns, squared(adjoint(columns) @ weighted).sum(axis=1), solver)
    return weighted_rows(columns, solution.x, solution.bound)
