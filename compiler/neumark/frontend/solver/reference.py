"""The same problem through cvxpy, as a reference for our own solver."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from neumark.errors import CheckError
from neumark.frontend.solver.problem import Point
from neumark.numerics.arrays import Matrix, Real, adjoint, squared

# Clarabel is the more accurate, but its steps cost the sixth power of the dimension. Near this size a short
# run of SCS goes first.
_LARGEST_FOR_CLARABEL = 16
# The tightest tolerances that each solver still meets, and the gap below which we do not believe either.
_CLARABEL_TOLERANCE, _SCS_TOLERANCE, _LEAST_GAP = 1e-11, 1e-9, 1e-10


def reference_point(reciprocal: Matrix, weights: Real) -> Point:
    x = cp.Variable(len(weights), nonneg=True)
    constraint = positive(np.eye(len(reciprocal)) - reciprocal @ cp.diag(x) @ adjoint(reciprocal))
    solve_with_cvxpy(cp.Problem(cp.Maximize(weights @ x), [constraint]), len(reciprocal))
    values, vectors = np.linalg.eigh(dual_of(constraint, len(reciprocal)))
    factor = vectors * np.sqrt(values.clip(0))
    z = squared(adjoint(reciprocal) @ factor).sum(axis=1) - weights
    gap = abs(squared(factor).sum() / (weights @ x.value) - 1)
    return Point(x.value.clip(0), z, factor @ adjoint(factor), max(gap, _LEAST_GAP))


def positive(matrix: Any) -> Any:
    """The constraint matrix ⪰ 0. We make it real ourselves, because cvxpy returns only half of a complex dual."""
    if matrix.is_complex():
        matrix = cp.bmat([[cp.real(matrix), -cp.imag(matrix)], [cp.imag(matrix), cp.real(matrix)]])
    return matrix >> 0


def dual_of(constraint: Any, size: int) -> Matrix:
    """The Hermitian dual of a solved `positive` constraint."""
    dual = np.atleast_2d(constraint.dual_value)
    if len(dual) > size:
        dual = dual[:size, :size] + dual[size:, size:] + 1j * (dual[size:, :size] - dual[:size, size:])
    return np.asarray((dual + adjoint(dual)) / 2)


def solve_with_cvxpy(problem: Any, dimension: int) -> None:
    """Solve tightly. Callers check the answer themselves, so one that is merely inaccurate passes here."""
    clarabel = {"solver": "CLARABEL", **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _CLARABEL_TOLERANCE)}
    scs = {"solver": "SCS", "eps": _SCS_TOLERANCE, "max_iters": 20_000}
    attempts = [scs]
    if dimension <= _LARGEST_FOR_CLARABEL:
        attempts = [clarabel, scs] if dimension <= _LARGEST_FOR_CLARABEL // 2 else [scs | {"max_iters": 2500}, clarabel]
    status = ""
    for settings in attempts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(**settings)
            status = problem.status
        except cp.SolverError as error:
            status = str(error)
        if status == cp.OPTIMAL or (status == cp.OPTIMAL_INACCURATE and settings in (clarabel, scs)):
            return
    raise CheckError(f"cvxpy found no optimum ({status})", remedies=["try a slightly different target"])
