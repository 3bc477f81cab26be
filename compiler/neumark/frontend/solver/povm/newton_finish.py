"""Newton's method on the optimality conditions S_k X_k = 0 and Σ_k Π_k = I, once the rank of each X_k is known.

An interior point gives the POVM to about eight digits, and rounding decides the rest. This gives all of them.

A change dS of a slack turns the support of X by −(T dS X + X dS T), where T inverts S outside that support. Within the
support S must vanish, which a stiff penalty enforces (the method of multipliers).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from neumark.frontend.solver.povm.problem import PovmProblem, packed, schur_matrix, used_columns
from neumark.numerics.arrays import Index, Matrix, Real, adjoint, squared
from neumark.numerics.linear_algebra import add_to_diagonal, hermitian_part

# The matrix is factored anew when a step cuts the residual by less than the first. We give up if it has grown by the
# second.
_MOST_FACTORISATIONS, _FAST, _SETBACK = 6, 3, 10
# From further than this, success is unlikely. Above this dimension, it is not worth a factorisation.
_NEAR, _LARGEST_TO_TRY_FROM_AFAR = 1e-3, 16
_PENALTY = 1e8
# These keep the equations solvable: where the dual is not unique, and where a slack vanishes outside the support.
_DAMPING, _LEAST_SLACK = 1e-6, 1e-7
_NO_WEIGHT = 3e-14  # a column with less is on its way to 0
# We stop at the first residual, which is rounding, or when it stops falling. We accept the second for each dimension.
_ROUNDING, _ACCEPTABLE = 3e-15, 1e-14


def newton_finish(problem: PovmProblem, factors: Matrix, y: Real) -> tuple[Matrix, Real] | None:
    """The factors and the dual to machine precision, or None if they are not near enough, or the ranks are wrong."""
    binding = problem.exact | (problem.unpacked(y)[1] > -problem.excess(factors))
    is_free = np.append(np.ones(problem.dimension**2, dtype=bool), binding)  # the other multipliers are 0
    held = replace(problem, costs=problem.costs[binding], limits=problem.limits[binding])
    reach, ranks = problem.reach[:, :, None], used_columns(factors).sum(axis=1)
    scaled = factors / np.where(reach > 0, reach, 1)
    best = point = _NewtonPoint(held, ranks, scaled @ adjoint(scaled), y[is_free])
    if point.residual > _NEAR and problem.dimension > _LARGEST_TO_TRY_FROM_AFAR:
        return None
    for _ in range(_MOST_FACTORISATIONS):
        step, start = point.newton_step(), point
        while True:
            last, point = point, step(point)
            best = min(best, point, key=lambda iterate: iterate.residual)
            if not _ROUNDING < point.residual < last.residual / _FAST:
                break
        del step  # its factor may fill much of the memory
        if best.residual < _ACCEPTABLE * problem.dimension or not point.residual < _SETBACK * start.residual:
            break
    factors = packed(reach * best.factors, squared(best.factors).sum(axis=1) > _NO_WEIGHT)
    if not best.residual < _ACCEPTABLE * problem.dimension or (problem.excess(factors)[~binding] > 0).any():
        return None
    y = np.zeros(len(y))
    y[is_free] = best.y
    return factors, y


class _NewtonPoint:
    """The nearest elements of the given ranks, in units of reach, with a dual y and the residuals of both."""

    def __init__(self, problem: PovmProblem, ranks: Index, elements: Matrix, y: Real) -> None:
        self.problem, self.ranks, self.y = problem, ranks, y
        weights, vectors = np.linalg.eigh(elements)
        supports = vectors[:, :, ::-1] * (np.arange(problem.dimension) < ranks[:, None])[:, None, :]
        self.factors = supports * np.sqrt(weights[:, None, ::-1].clip(0))
        self.elements, self.projectors = self.factors @ adjoint(self.factors), supports @ adjoint(supports)
        self.slacks = problem.in_units_of_reach.slacks(y)
        self.surplus = problem.in_units_of_reach.constraints(self.elements) - problem.targets
        self.residual = max(np.abs(self.slacks @ self.projectors).max(), np.abs(self.surplus).max())

    def newton_step(self) -> Callable[[_NewtonPoint], _NewtonPoint]:
        """The step with the equations as they are here. It serves for nearby iterates too (the chord method)."""
        data, projectors = self.problem.in_units_of_reach, self.projectors
        inverse = _inverse_outside(self.slacks, projectors)

        def response(turning: Matrix, within: Matrix) -> Matrix:
            return hermitian_part(2 * inverse @ turning @ self.elements + _PENALTY * projectors @ within @ projectors)

        left, right = (
            np.concatenate([data.bases @ part @ adjoint(data.bases) for part in parts])
            for parts in ((inverse, self.elements, projectors), (self.elements, inverse, _PENALTY * projectors))
        )
        schur = schur_matrix(left, right, [data.constraints(response(cost, cost)) for cost in data.costs])
        add_to_diagonal(schur, _DAMPING)
        factor, pivots, _ = lapack.dsytrf(schur.T, lower=True, lwork=64 * len(schur), overwrite_a=True)

        def step(point: _NewtonPoint) -> _NewtonPoint:
            turning = point.slacks @ point.projectors
            # Turning the support also lowers the slack there, to second order, which the penalty would magnify.
            within = point.projectors @ turning - adjoint(turning) @ inverse @ turning
            wanted = point.surplus - data.constraints(response(turning, within))
            dy = lapack.dsytrs(factor, pivots, wanted, lower=True)[0]
            d_slacks = data.charges(dy)
            elements = point.elements - response(turning + d_slacks, within + d_slacks)
            return _NewtonPoint(self.problem, self.ranks, elements, point.y + dy)

        return step


def _inverse_outside(slacks: Matrix, projectors: Matrix) -> Matrix:
    outside = np.eye(slacks.shape[1]) - projectors
    values, vectors = np.linalg.eigh(outside @ slacks @ outside + projectors)
    values = np.where(np.abs(values) > _LEAST_SLACK, values, _LEAST_SLACK)
    return np.asarray(outside @ (vectors / values[:, None, :]) @ adjoint(vectors) @ outside)
