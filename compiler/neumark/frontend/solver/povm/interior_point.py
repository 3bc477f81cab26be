"""A primal-dual interior-point method: Mehrotra's predictor and corrector, in the Nesterov-Todd direction.

The dual has n² unknowns however many outcomes there are, so a step costs one Cholesky factorisation of that size.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, lapack

from neumark.frontend.solver.povm.problem import Blocks, Estimate, PovmProblem, schur_matrix
from neumark.limits import ACCURACY
from neumark.numerics.arrays import Index, Matrix, Real, adjoint
from neumark.numerics.linear_algebra import add_to_diagonal, hermitian_part
from neumark.progress import progress

_MAX_STEPS = 100
_LARGE_FACTOR_BYTES = 2**26
# Estimates are worth cleaning from this relative gap on. Below the second, the steps are only rounding.
_NEAR, _EXHAUSTED = 2e-5, 1e-15
# Near the optimum, this many steps that fail to halve the gap mean that rounding has ended the progress.
_MOST_SLOW_STEPS = 6
# The method is quickest from a slack that exceeds the optimal one, which is of order 1 to 10.
_FIRST_SLACK = 10.0
# The Schur matrix becomes singular at the optimum. We add these shares of its diagonal in turn, until it factors.
_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-8)
# Conjugate gradients undo that shift. They stop at this error in the constraints, whose terms are of order 1.
_MOST_REFINEMENTS, _REFINED = 8, 1e-13


def interior_points(problem: PovmProblem) -> Iterator[Estimate]:
    """Ever better estimates for a normalised problem, until rounding ends the progress."""
    cones = _starting_cones(problem)
    y, slow_steps, last_gap = np.zeros(len(problem.targets)), 0, np.inf
    try:
        for number in range(_MAX_STEPS):
            step = _Step(cones, y, problem.targets)
            gap = step.gap / max(abs(float(problem.targets @ y)), _NEAR)
            progress.step("solving: step %d, gap %.0e", number, gap)
            if gap < _NEAR:
                if step.factor.nbytes > _LARGE_FACTOR_BYTES:  # the finish needs as much, and this point may be the last
                    del step.factor
                yield step.estimate(problem, gap > ACCURACY)
                slow_steps += gap > last_gap / 2
            if gap < _EXHAUSTED or slow_steps > _MOST_SLOW_STEPS:
                return
            cones, y = step.taken()
            last_gap = gap
            del step  # its factor may fill much of the memory
    except LinAlgError:
        return


@dataclass(frozen=True)
class _Cones(Blocks):
    """The primal is X = G Λ G†, and its dual slack S has G† S G = Λ, for the `frame` G and the diagonal `centre` Λ.

    The data are held in that frame too, where X and S are equal and well conditioned. Neither is ever formed, so
    their small eigenvalues keep their relative accuracy.
    """

    outcomes: Index  # empty for the slack variables of the limits
    frame: Matrix
    centre: Real

    @cached_property
    def point(self) -> Matrix:
        """Λ as matrices."""
        return np.asarray(self.centre[:, :, None] * np.eye(self.centre.shape[1]))

    def relative(self, change: Matrix) -> Real:
        """The eigenvalues of Λ^(−1/2) · change · Λ^(−1/2). A step leaves the cone where one of them passes −1."""
        scale = 1 / np.sqrt(self.centre[:, :, None] * self.centre[:, None, :])
        return np.asarray(np.linalg.eigvalsh(change * scale), dtype=float)

    def target(self, change: Matrix) -> Matrix:
        """The dX + dS that changes the Hermitian part of XS by so much, to first order."""
        return np.asarray(change * (2 / (self.centre[:, :, None] + self.centre[:, None, :])))

    def moved(self, d_primal: Matrix, d_slack: Matrix) -> _Cones:
        root = np.linalg.cholesky(self.point + d_primal)
        squares, turn = np.linalg.eigh(adjoint(root) @ (self.point + d_slack) @ root)
        if not squares.min() > 0:
            raise LinAlgError("the step left the cone")
        step = root @ turn * squares[:, None, :] ** -0.25
        rewards, costs = (hermitian_part(adjoint(step) @ matrices @ step) for matrices in (self.rewards, self.costs))
        return _Cones(self.bases @ step, rewards, costs, self.outcomes, self.frame @ step, np.sqrt(squares))


def _starting_cones(problem: PovmProblem) -> list[_Cones]:
    """Multiples of I in units of reach, for the outcomes of each size and for the limits that are inequalities."""
    cones, scaled = [], problem.in_units_of_reach
    for size in np.unique(problem.sizes[problem.sizes > 0]).tolist():
        own = np.flatnonzero(problem.sizes == size)
        data = scaled.bases[own, :, :size], scaled.rewards[own, :size, :size], scaled.costs[:, own, :size, :size]
        cones.append(_Cones(*data, own, np.eye(size), np.ones((len(own), size))))
    if count := np.count_nonzero(~problem.exact):
        bases, rewards = np.zeros((count, problem.dimension, 1)), np.zeros((count, 1, 1))
        costs = np.eye(len(problem.limits))[:, ~problem.exact, None, None]
        cones.append(_Cones(bases, rewards, costs, np.arange(0), np.eye(1), np.ones((count, 1))))
    return [cone.moved(0 * cone.point, (_FIRST_SLACK - 1) * cone.point) for cone in cones]


class _Step:
    """Newton's equations at one point, and their solution straight towards the optimum: the predictor."""

    def __init__(self, cones: list[_Cones], y: Real, targets: Real) -> None:
        self.cones, self.y = cones, y
        self.gap = sum(float((cone.centre**2).sum()) for cone in cones)
        self.primal_residual = targets - self._constraints([cone.point for cone in cones])
        self.dual_residuals = [cone.slacks(y) - cone.point for cone in cones]
        self.dy, self.d_primal, self.d_slack = self._direction([-cone.point for cone in cones])
        self.changes = list(map(_Cones.relative, cones, self.d_primal))

    @cached_property
    def factor(self) -> Real:
        """Cholesky's factor of the shifted Schur matrix."""
        weights = np.concatenate([cone.bases @ adjoint(cone.bases) for cone in self.cones])
        costs_by_limit = zip(*(cone.costs for cone in self.cones), strict=True)
        of_limits = [self._constraints(list(costs)) for costs in costs_by_limit]
        for shift in _SHIFTS:
            schur = schur_matrix(weights, weights, of_limits)
            add_to_diagonal(schur, shift * schur.diagonal())
            factor, failed = lapack.dpotrf(schur.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return np.asarray(factor)
        raise LinAlgError("the Schur matrix is singular")

    def estimate(self, problem: PovmProblem, is_rough: bool) -> Estimate:
        """The predictor leaves alone what the optimum has, and takes all the rest away (Tapia's indicator).

        Unlike the size of an eigenvalue, this does not depend on the scale of the priors or of the limits.
        """
        factors, indicators = np.zeros_like(problem.bases), np.ones(problem.reach.shape)
        for cone, d_primal, changes in zip(self.cones, self.d_primal, self.changes, strict=True):
            if len(cone.outcomes):
                size = changes.shape[1]
                weights, vectors = np.linalg.eigh(cone.frame @ (cone.point + d_primal) @ adjoint(cone.frame))
                factors[cone.outcomes, :size, :size] = vectors * np.sqrt(weights.clip(0))[:, None, :]
                indicators[cone.outcomes, :size] = -changes  # both spectra ascend
        factors *= problem.reach[:, :, None]
        return Estimate(factors, indicators, [self.y, self.y + self.dy], is_rough)

    def taken(self) -> tuple[list[_Cones], Real]:
        """The next point, by the corrector."""
        # The predictor's relative changes of X and S add up to −I, so one spectrum gives the largest step of both.
        changes = np.concatenate([values.ravel() for values in self.changes])
        primal_step, dual_step = 1 / max(-changes.min(), 1), 1 / max(1 + changes.max(), 1)
        predicted = sum(
            np.vdot(cone.point + primal_step * dx, cone.point + dual_step * ds).real
            for cone, dx, ds in zip(self.cones, self.d_primal, self.d_slack, strict=True)
        )
        shortest = min(primal_step, dual_step)
        centring = np.clip(predicted / self.gap, 0, 1) ** max(1, 3 * shortest**2) * self.gap / len(changes)
        targets = [
            cone.target(centring * np.eye(dx.shape[1]) - hermitian_part(dx @ ds)) - cone.point
            for cone, dx, ds in zip(self.cones, self.d_primal, self.d_slack, strict=True)
        ]
        dy, d_primal, d_slack = self._direction(targets)
        primal_step, dual_step = (self._length(change, 0.9 + 0.08 * shortest) for change in (d_primal, d_slack))
        moves = zip(self.cones, d_primal, d_slack, strict=True)
        return [cone.moved(primal_step * dx, dual_step * ds) for cone, dx, ds in moves], self.y + dual_step * dy

    def _length(self, changes: list[Matrix], fraction: float) -> float:
        """A full step, or this fraction of the way to the edge of the cones."""
        lowest = min(values.min() for values in map(_Cones.relative, self.cones, changes))
        return fraction / max(-float(lowest), fraction)

    def _constraints(self, primal: list[Matrix]) -> Real:
        return np.asarray(sum(map(_Cones.constraints, self.cones, primal)))

    def _direction(self, targets: list[Matrix]) -> tuple[Real, list[Matrix], list[Matrix]]:
        """The changes of y, X and S that mend both residuals, with dX + dS = target."""
        free = list(map(np.subtract, targets, self.dual_residuals))
        dy, charges = self._solved(self._constraints(free) - self.primal_residual)
        d_slack = list(map(np.add, charges, self.dual_residuals))
        return dy, list(map(np.subtract, targets, d_slack)), d_slack

    def _solved(self, residual: Real) -> tuple[Real, list[Matrix]]:
        """dy and its charges, by conjugate gradients on the Schur equations. The shifted factor preconditions them.

        Near a singular matrix the iterates may diverge, so we keep the best. SciPy's `cg` would give the last.
        """
        dy = direction = best = np.zeros(len(residual))
        least = last_size = np.inf
        for number in range(_MOST_REFINEMENTS):
            smoothed = lapack.dpotrs(self.factor, residual, lower=True)[0]
            size = residual @ smoothed
            direction = smoothed + size / last_size * direction
            charges = [cone.charges(direction) for cone in self.cones]
            image = self._constraints(charges)
            if not (curvature := direction @ image) > 0:
                break
            length, last_size = size / curvature, size
            dy, residual = dy + length * direction, residual - length * image
            if (error := np.abs(residual).max()) < least:
                best, least = dy, error
            if error < _REFINED:
                if number == 0:  # mostly so, and then we have the charges already
                    return dy, [length * charge for charge in charges]
                break
        return best, [cone.charges(best) for cone in self.cones]
