"""The same problem through cvxpy, as a reference for our own solver."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from neumark.frontend.solver.povm.problem import Estimate, PovmProblem
from neumark.frontend.solver.reference import dual_of, positive, solve_with_cvxpy
from neumark.numerics.arrays import adjoint
from neumark.numerics.linear_algebra import real_form


def reference_points(problem: PovmProblem) -> Iterator[Estimate]:
    """The dual is the smaller problem for cvxpy, and its multipliers are the POVM."""
    dimension = problem.dimension
    is_complex = np.iscomplexobj(problem.bases) and dimension > 1
    dual = cp.Variable((dimension, dimension), **{"hermitian" if is_complex else "symmetric": True})
    multipliers = [cp.Variable(nonneg=not exact) for exact in problem.exact]
    scaled, cones = problem.in_units_of_reach, {}
    for outcome in np.flatnonzero(problem.sizes).tolist():
        size = problem.sizes[outcome]
        basis, costs = scaled.bases[outcome, :, :size], scaled.costs[:, outcome, :size, :size]
        charges = sum(multiplier * cost for multiplier, cost in zip(multipliers, costs, strict=True) if cost.any())
        cones[outcome] = positive(adjoint(basis) @ dual @ basis + charges - scaled.rewards[outcome, :size, :size])
    trace = cp.real(cp.trace(dual)) if is_complex else cp.trace(dual)
    objective = trace + sum(multiplier * limit for multiplier, limit in zip(multipliers, problem.limits, strict=True))
    solve_with_cvxpy(cp.Problem(cp.Minimize(objective), list(cones.values())), dimension)

    y = np.append(real_form(dual.value), [multiplier.value for multiplier in multipliers])
    elements = np.zeros_like(problem.bases)
    for outcome, cone in cones.items():
        size = problem.sizes[outcome]
        elements[outcome, :size, :size] = dual_of(cone, size)
    weights, vectors = np.linalg.eigh(elements)
    weights = weights.clip(0)
    # At the optimum either an eigenvalue or its slack is 0. The smaller of the two is the solver's noise.
    slacks = np.abs((vectors.conj() * (scaled.slacks(y) @ vectors)).sum(axis=1))
    indicators = np.divide(slacks, slacks + weights, out=np.ones(weights.shape), where=weights > 0)
    factors = problem.reach[:, :, None] * vectors * np.sqrt(weights)[:, None, :]
    yield Estimate(factors, indicators, [y])
