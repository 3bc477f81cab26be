"""Measurements that always answer, and need no search over whole POVMs."""

import numpy as np
from scipy.linalg import eigh

from neumark.frontend.solver.least_error import least_error
from neumark.frontend.strategies.answer import Answer
from neumark.frontend.strategies.task import Task
from neumark.numerics.arrays import adjoint
from neumark.numerics.linear_algebra import gram, product, thin_svd

# Directions in which the average state has less than this amplitude are rounding, and stay inconclusive.
_UNSEEN = 1e-14


def weighted_square_root(task: Task) -> Answer:
    """The least error for kets that each have their own verdict."""
    return Answer(*least_error(task.weighted))


def helstrom(task: Task) -> Answer:
    """The least error for two verdicts: the first gets the directions in which it is more often right."""
    first, second = (gram(task.weighted * right, "AA†") for right in task.right_kets)
    advantages, directions = eigh(second - first, driver="evd")
    bound = first.trace().real + advantages.clip(0).sum()
    return Answer(adjoint(directions), (advantages > 0).astype(np.intp), float(bound))


def square_root(task: Task) -> Answer:
    """The pretty good measurement ρ^(−1/2) μ_i ρ_i ρ^(−1/2) (Hausladen and Wootters). It promises no optimum."""
    left, values, right = thin_svd(task.weighted)
    rows = adjoint(product(left[:, values > _UNSEEN], right[values > _UNSEEN]))
    sent = task.weighted.any(axis=0)
    verdicts = task.right_kets.argmax(axis=0)[sent]
    order = np.argsort(verdicts, kind="stable")
    return Answer(rows[sent][order], verdicts[order], None)
