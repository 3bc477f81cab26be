"""A primal-dual interior-point method at O(N³) a step: Mehrotra's predictor and corrector.

The direction is that of Helmberg, Kojima and Monteiro, and the length of a step comes from Lanczos's method, as in
Toh. There are only N unknowns, and the Schur matrix of a step is Re(A†ZA ∘ (A†S⁻¹A)ᵀ) + diag(z/x).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import LinAlgError, get_blas_funcs, lapack

from neumark.frontend.solver.problem import Point, Problem
from neumark.numerics.arrays import Matrix, Real, without_pattern
from neumark.numerics.linear_algebra import (
    add_adjoint,
    add_to_diagonal,
    cholesky,
    gram,
    invert_lower,
    lower_gram,
    product,
)

_MAX_STEPS = 80
_LANCZOS_STEPS = 8
# Lanczos has found an invariant subspace once its next vector is this short, relatively.
_LANCZOS_DONE = 1e-4
# The share of its diagonal that makes a singular Schur matrix regular, without moving the step.
_SCHUR_SHIFT = 1e-12


def interior_points(problem: Problem) -> Iterator[Point]:
    """Ever better feasible points, until rounding ends the progress."""
    try:
        path = _Path(problem)
        for _ in range(_MAX_STEPS):
            yield Point(path.x, path.z, path.dual, path.gap / float(problem.weights @ path.x))
            path.step()
    except LinAlgError:
        return


class _Path:
    """The current point, with the Cholesky factors of S and Z that prove it interior."""

    def __init__(self, problem: Problem) -> None:
        self.problem, weights = problem, problem.weights
        self.x = np.zeros(len(weights))
        self.slack_factor = cholesky(problem.offset)
        uniform = np.ones(len(weights))
        self._move_primal(uniform, 0.8 * self._largest_primal_step(uniform))
        # A multiple of S⁻¹ lies on the central path.
        inverse = lower_gram(invert_lower(self.slack_factor))
        diagonal = problem.overlaps(problem.times_columns(inverse)).diagonal().real
        scale = 1.2 * float((weights / diagonal).max())
        self.dual, self.z = scale * inverse, scale * diagonal.astype(float) - weights
        self.dual_factor = cholesky(self.dual)

    @property
    def gap(self) -> float:
        return _inner(self.slack, self.dual) + float(self.x @ self.z)

    def step(self) -> None:
        problem, x, z, dual, gap = self.problem, self.x, self.z, self.dual, self.gap
        inverse_factor = invert_lower(self.slack_factor)
        inverse = seen_inverse = kernel = lower_gram(inverse_factor)  # S⁻¹, A†S⁻¹ and A†S⁻¹A
        if problem.columns is not None:
            seen_inverse, kernel = problem.overlaps(inverse), gram(product(inverse_factor, problem.columns))
        dual_columns = problem.times_columns(dual)
        seen_dual = problem.overlaps(dual_columns)
        schur = _factor_schur(add_to_diagonal(_real_products(seen_dual, kernel), z / x))

        def dual_direction(left: Matrix, centring: float) -> Matrix:
            change = add_adjoint(product(left, seen_inverse))
            change -= dual
            return change + centring * inverse if centring else change

        dx = lapack.dpotrs(schur, problem.weights, lower=True)[0]
        dz = -z - z * dx / x
        d_dual = dual_direction(dual_columns * problem.like(dx / 2), 0.0)
        d_columns = problem.times_columns(d_dual)
        d_seen = problem.overlaps(d_columns)
        primal_step = min(1.0, self._largest_primal_step(dx))
        dual_step = min(1.0, self._largest_dual_step(d_dual, dz))
        predicted_gap = (
            gap
            + dual_step * (_inner(self.slack, d_dual) + x @ dz)
            + primal_step * dx @ (z + dual_step * dz - (seen_dual.diagonal() + dual_step * d_seen.diagonal()).real)
        )
        centring = float(np.clip(predicted_gap / gap, 0, 1) ** 2 * gap / (len(x) + len(dual)))

        second_order = np.einsum("ij,j->i", _real_products(d_seen, kernel), dx) + dz * dx / x
        target = problem.weights - centring * (kernel.diagonal().real - 1 / x) - second_order
        full_dx = lapack.dpotrs(schur, target, lower=True)[0]
        full_dz = centring / x - z - (z * full_dx + dz * dx) / x
        left = dual_columns * problem.like(full_dx / 2)
        left += d_columns * problem.like(dx / 2)
        d_dual = dual_direction(left, centring)

        fraction = 0.9 + 0.08 * min(primal_step, dual_step)
        self._move_primal(full_dx, min(1.0, fraction * self._largest_primal_step(full_dx)))
        self._move_dual(d_dual, full_dz, min(1.0, fraction * self._largest_dual_step(d_dual, full_dz)))

    def _largest_primal_step(self, dx: Real) -> float:
        columns, shrink = self.problem.columns, self.problem.like(-dx)
        if columns is None:
            return _largest_step(self.slack_factor, lambda vector: shrink * vector, self.x, dx)
        gemv = get_blas_funcs("gemv", (columns,))
        return _largest_step(
            self.slack_factor, lambda v: gemv(1, columns, shrink * gemv(1, columns, v, trans=2)), self.x, dx
        )

    def _largest_dual_step(self, d_dual: Matrix, dz: Real) -> float:
        gemv = get_blas_funcs("gemv", (d_dual,))
        return _largest_step(self.dual_factor, lambda vector: gemv(1, d_dual, vector), self.z, dz)

    def _move_primal(self, dx: Real, step: float) -> None:
        step, self.slack, self.slack_factor = _back_off(lambda t: self.problem.slack(self.x + t * dx), step)
        self.x = self.x + step * dx

    def _move_dual(self, d_dual: Matrix, dz: Real, step: float) -> None:
        step, self.dual, self.dual_factor = _back_off(lambda t: self.dual + t * d_dual, step)
        self.z = self.z + step * dz


def _back_off(matrix_at: Callable[[float], Matrix], step: float) -> tuple[float, Matrix, Matrix]:
    """Shorten an estimated step until a Cholesky factor proves that it stays inside the cone."""
    for _ in range(8):
        matrix = matrix_at(step)
        try:
            return step, matrix, cholesky(matrix)
        except LinAlgError:
            step *= 0.7
    raise LinAlgError("no step stays positive definite")


def _largest_step(factor: Matrix, change: Callable[[Matrix], Matrix], values: Real, d_values: Real) -> float:
    """About the longest t with LL† + t·change ⪰ 0 and values + t·d_values ≥ 0, by Lanczos on L⁻¹·change·L⁻†."""
    trsv, gemv, norm = get_blas_funcs(("trsv", "gemv", "nrm2"), (factor,))
    size = len(factor)
    basis = np.zeros((size, min(size, _LANCZOS_STEPS)), dtype=factor.dtype, order="F")
    vector = without_pattern(size).astype(factor.dtype)
    diagonal, off_diagonal = [], []
    for step in range(basis.shape[1]):
        basis[:, step] = vector
        vector = trsv(factor, change(trsv(factor, vector, lower=True, trans=2)), lower=True)
        overlaps = gemv(1, basis, vector, trans=2)
        vector = gemv(-1, basis, overlaps, 1, vector)
        diagonal.append(overlaps[step].real)
        off_diagonal.append(norm(vector))
        if not off_diagonal[-1] > _LANCZOS_DONE * max(map(abs, diagonal)):
            break
        vector /= off_diagonal[-1]
    ritz, vectors, _ = lapack.dstev(diagonal, off_diagonal[:-1] or [0.0])
    lowest = ritz[0] - 0.1 * abs(off_diagonal[-1] * vectors[-1, 0])  # Ritz values lie above; lean on the residual
    falling = d_values < 0
    lowest = min(lowest, (d_values[falling] / values[falling]).min(initial=0.0))
    if not np.isfinite(lowest):
        raise LinAlgError("the direction is not finite")
    return 1 / max(-float(lowest), 0.5)


def _factor_schur(schur: Real) -> Matrix:
    try:
        return cholesky(schur)
    except LinAlgError:  # singular where the optimum is not unique
        return cholesky(add_to_diagonal(schur, _SCHUR_SHIFT * schur.diagonal()))


def _real_products(left: Matrix, right: Matrix) -> Real:
    """Re(left ∘ rightᵀ) for a Hermitian right."""
    return np.asarray((left * right.conj()).real, dtype=float, order="F")


def _inner(left: Matrix, right: Matrix) -> float:
    return float(get_blas_funcs("dotc", (left,))(left.ravel("F"), right.ravel("F")).real)
