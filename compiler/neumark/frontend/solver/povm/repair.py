"""From nearly a POVM to an exact one with the same ranks, within its subspaces and its limits."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from neumark.frontend.solver.povm.problem import PovmProblem, side_by_side, used_columns
from neumark.numerics.arrays import Mask, Matrix, Real, adjoint
from neumark.numerics.linear_algebra import real_form

_MAX_STEPS = 40
# Steps that fail to cut the error by a tenth. A start that leads nowhere is given up after so many.
_MOST_SLOW_STEPS = 3
# We stop at the first error, which is rounding. We accept the second, whose square is all that a verdict feels.
_ROUNDING, _ACCEPTABLE = 2e-15, 1e-11
# No step changes a column by more than this, since the equations are linear only nearby.
_LONGEST_STEP = 0.5
# Each linear solve gains at least this factor, if so many iterations allow.
_LINEAR_ACCURACY, _MOST_LINEAR_STEPS = 1e-6, 100
# Levenberg and Marquardt's damping, as a share of the error. It keeps nearly singular steps from magnifying rounding.
_DAMPING = 0.3


def repaired(problem: PovmProblem, factors: Matrix) -> Matrix | None:
    """The nearest exact POVM, or None if we reach none. The problem must be normalised."""
    if used_columns(factors).sum() < problem.dimension:
        return None
    factors, error = approached(problem, factors)
    return factors if error < _ACCEPTABLE else None


def approached(problem: PovmProblem, factors: Matrix) -> tuple[Matrix, float]:
    """As near to an exact POVM as Levenberg-Marquardt steps come, and the error that is left."""
    held, best, least, slow_steps = problem.exact, factors, np.inf, 0
    for _ in range(_MAX_STEPS):
        vectors, excess = side_by_side(problem.bases @ factors), problem.excess(factors)
        held = held | problem.binding(factors)
        surplus = real_form(vectors @ adjoint(vectors)) - np.eye(problem.dimension)
        error = max(np.abs(surplus).max(), np.abs(excess[held]).max(initial=0.0))
        slow_steps += not error < 0.9 * least
        if error < least:
            best, least = factors, error
        if error < _ROUNDING or slow_steps > (_MOST_SLOW_STEPS if least > _ACCEPTABLE else 0):
            break
        step = _shortest_step(problem, factors, held, surplus, excess)
        factors = factors - step / max(1.0, np.linalg.norm(step, axis=1).max() / _LONGEST_STEP)
    return best, least


def _shortest_step(problem: PovmProblem, factors: Matrix, held: Mask, surplus: Real, excess: Real) -> Matrix:
    """The least change of the factors that adds `surplus` to the elements' sum, and `excess` to the held costs."""
    vectors, inward = problem.bases @ factors, adjoint(problem.bases)
    outward = adjoint(side_by_side(vectors))
    gradients = (problem.costs[held] @ factors).reshape(-1, factors.size).view(float)
    lengths = np.linalg.norm(gradients, axis=1)
    lengths[lengths == 0] = 1
    gradients = gradients / lengths[:, None]

    def as_factors(flat: Real) -> Matrix:
        return np.ascontiguousarray(flat).view(factors.dtype).reshape(factors.shape)

    def forward(flat: Real) -> Real:
        change = side_by_side(problem.bases @ as_factors(flat)) @ outward
        return np.append(real_form(change + adjoint(change)), 2 * gradients @ flat)

    def backward(weights: Real) -> Real:
        change_of_sum, multipliers = problem.unpacked(weights)
        change = inward @ (change_of_sum @ vectors)
        return np.asarray(2 * (change.ravel().view(float) + multipliers @ gradients))

    wanted = np.append(surplus, excess[held] / lengths)
    jacobian = LinearOperator((len(wanted), gradients.shape[1]), forward, backward, dtype=float)
    scale = np.abs(wanted).max()
    accuracy = min(_LINEAR_ACCURACY, _ROUNDING / scale)  # what a step leaves undone would differ between computers
    solution = lsqr(jacobian, wanted / scale, _DAMPING * scale, accuracy, accuracy, iter_lim=_MOST_LINEAR_STEPS)[0]
    return as_factors(solution * scale)
