"""Solve a `PovmProblem` with cvxpy, then clean the answer to an exact POVM of low rank."""

import logging
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares

from neumark.arrays import Index, Mask, Matrix, Real, adjoint
from neumark.errors import CheckError
from neumark.limits import MAX_POVM_UNKNOWNS, check_limit
from neumark.linear_algebra import nearest_isometry
from neumark.solver.povm_problem import PovmProblem
from neumark.solver.reference import multiplier, positive, solve_with_cvxpy

_log = logging.getLogger(__name__)

_MOST_UNKNOWNS_TO_POLISH = 450


def check_size(outcomes: int, dimension: int) -> None:
    check_limit(
        f"the size of the SDP for {outcomes} outcomes in {dimension} dimensions",
        outcomes * dimension**2,
        MAX_POVM_UNKNOWNS,
        "use fewer states, or for pure ones the strategies optimal, equal or max-confidence",
    )


def solve_povm(problem: PovmProblem) -> tuple[Matrix, Index, float]:
    """The conclusive rows of an optimal POVM, the outcome of each, and a proven bound on the objective."""
    _log.info("solving with cvxpy")
    pairs = zip(problem.subspaces, problem.rewards, strict=True)
    scale = max(np.abs(adjoint(subspace) @ reward @ subspace).max(initial=1e-300) for subspace, reward in pairs)
    problem = replace(problem, rewards=problem.rewards / scale)
    multipliers, bound, reached = np.zeros(len(problem.limits)), np.inf, 0.0
    # A tight limit has a huge multiplier. Each further round is scaled by the multipliers of the one before.
    for _ in range(4 if len(multipliers) else 1):
        elements, dual, multipliers = _solve(problem, np.abs(multipliers))
        vectors, outcomes = _low_rank(problem, elements, problem.slacks(dual, multipliers))
        binding = problem.exact | (multipliers > -problem.excess(vectors, outcomes))
        candidates = [(vectors, dual, multipliers)]
        if 2 * vectors.size + dual.size <= _MOST_UNKNOWNS_TO_POLISH:
            candidates.insert(0, _polished(problem, vectors, outcomes, dual, multipliers, binding))
        bound = min(bound, *(problem.upper_bound(*candidate[1:]) for candidate in candidates))
        for vectors, _, _ in candidates:
            vectors = _within_limits(problem, vectors, outcomes, binding)
            excess, reached = problem.excess(vectors, outcomes), problem.value(vectors, outcomes)
            feasible = (np.where(problem.exact, np.abs(excess), excess) < 1e-13).all()
            if feasible and abs(reached - bound) < 5e-7 * bound + 1e-12:
                conclusive = outcomes < len(problem.subspaces) - 1
                return vectors[conclusive].conj(), outcomes[conclusive], bound * scale
    raise CheckError(
        f"cvxpy's answer reaches {reached * scale:.9g}, which we cannot confirm against the limits and the bound "
        f"{bound * scale:.9g}; try a less extreme target, or states that are further from dependent"
    )


def _solve(problem: PovmProblem, expected: Real) -> tuple[list[Matrix], Matrix, Real]:
    """The dual is the smaller problem for cvxpy, and its multipliers are the POVM. `expected` guesses at |λ|."""
    size = problem.rewards.shape[1]
    complex_data = any(np.iscomplexobj(part) for part in (problem.rewards, problem.costs, *problem.subspaces))
    dual = cp.Variable((size, size), **{"hermitian" if complex_data and size > 1 else "symmetric": True})
    prices = [(1 + guess) * cp.Variable(nonneg=not exact) for guess, exact in zip(expected, problem.exact, strict=True)]
    cones, bases = {}, {}
    for outcome, basis in enumerate(problem.subspaces):
        if basis.size:
            costs = problem.costs[:, outcome]
            slack = dual - problem.rewards[outcome] + sum(p * c for p, c in zip(prices, costs, strict=True) if c.any())
            if expected.any():
                values, vectors = np.linalg.eigh(adjoint(basis) @ np.tensordot(expected, costs, 1) @ basis)
                basis = basis @ vectors / np.sqrt(1 + np.abs(values))
            plain = np.array_equal(basis, np.eye(size))
            cones[outcome], bases[outcome] = positive(slack if plain else adjoint(basis) @ slack @ basis), basis
    trace = cp.real(cp.trace(dual)) if dual.is_complex() else cp.trace(dual)
    objective = trace + sum(price * limit for price, limit in zip(prices, problem.limits, strict=True))
    solve_with_cvxpy(cp.Problem(cp.Minimize(objective), list(cones.values())), size)
    elements = [np.zeros((size, size))] * len(problem.subspaces)
    for outcome, basis in bases.items():
        elements[outcome] = basis @ multiplier(cones[outcome], basis.shape[1]) @ adjoint(basis)
    return elements, dual.value, np.array([float(price.value) for price in prices])


def _low_rank(problem: PovmProblem, elements: list[Matrix], slacks: Matrix) -> tuple[Matrix, Index]:
    """Vectors for the part of each element that matters, made into an exact POVM."""
    found: list[Matrix] = []
    for outcome, (element, reward, slack) in enumerate(zip(elements, problem.rewards, slacks, strict=True)):
        if outcome < len(elements) - 1:
            factor = _factor(element)
            # What the reward cannot see is better left inconclusive, so no element outranks its state.
            gains, directions = np.linalg.eigh(adjoint(factor) @ reward @ factor)
            factor = factor @ directions[:, gains > 1e-12 * gains.max(initial=1e-280)]
            element = factor @ adjoint(factor)
        elif problem.subspaces[-1].size:
            element = np.eye(len(element)) - sum(part @ adjoint(part) for part in found)
        factor = _factor(element)
        # At the optimum either an eigenvalue or its slack is 0. The smaller of the two is the solver's noise.
        weights = np.linalg.norm(factor, axis=0) ** 2
        found.append(factor[:, weights**2 > np.einsum("ir,ij,jr->r", factor.conj(), slack, factor).real])
    outcomes = np.repeat(np.arange(len(found)), [part.shape[1] for part in found])
    return nearest_isometry(np.hstack(found).T.astype(complex)), outcomes


def _factor(element: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(element)
    return np.asarray(vectors[:, values > 1e-7] * np.sqrt(values[values > 1e-7]))


def _polished(
    problem: PovmProblem, vectors: Matrix, outcomes: Index, dual: Matrix, multipliers: Real, binding: Mask
) -> tuple[Matrix, Matrix, Real]:
    """Solve the optimality conditions at this rank. An SDP solver's POVM is right only to the root of its gap."""
    projectors = np.array([subspace @ adjoint(subspace) for subspace in problem.subspaces])[outcomes]
    ends = np.cumsum([2 * vectors.size, dual.size])
    price_scale = 1 + np.abs(multipliers).max(initial=0.0)

    def unpack(unknowns: Real) -> tuple[Matrix, Matrix, Real]:
        flat, stored, prices = np.split(unknowns, ends)
        stored = stored.reshape(dual.shape)
        return flat.view(complex).reshape(vectors.shape), (stored + stored.T + 1j * (stored - stored.T)) / 2, prices

    def residuals(unknowns: Real) -> Real:
        vectors, dual, prices = unpack(unknowns)
        pushed = problem.slacks(dual, prices)[outcomes] @ vectors[:, :, None]
        stationary = (projectors @ (pushed - vectors[:, :, None]))[:, :, 0] + vectors
        complete = adjoint(vectors) @ vectors - np.eye(len(dual))
        limits = np.where(binding, problem.excess(vectors, outcomes) * price_scale**2, prices)
        return np.concatenate([stationary.ravel().view(float), (complete.real + complete.imag).ravel(), limits])

    start = np.concatenate([vectors.ravel().view(float), (dual.real + dual.imag).ravel(), multipliers])
    with np.errstate(all="ignore"):  # a start that is exact already divides 0 by 0
        fit = least_squares(residuals, start, "3-point", xtol=1e-14, ftol=1e-6, gtol=None, max_nfev=30, x_scale="jac")
    vectors, dual, multipliers = unpack(fit.x)
    return nearest_isometry(vectors), dual, multipliers


def _within_limits(problem: PovmProblem, vectors: Matrix, outcomes: Index, binding: Mask) -> Matrix:
    """The nearest exact POVM that meets the binding limits exactly, by Gauss-Newton steps among isometries."""
    for _ in range(8):
        excess = problem.excess(vectors, outcomes)
        chosen = binding | (excess > 0)
        if np.abs(excess[chosen]).max(initial=0.0) < 1e-15:
            break
        gradients = 2 * np.einsum("lrij,rj->lri", problem.costs[chosen][:, outcomes], vectors)
        radial = adjoint(vectors) @ gradients
        gradients -= vectors @ (radial + radial.conj().transpose(0, 2, 1)) / 2
        step = np.linalg.lstsq(gradients.reshape(len(gradients), -1).view(float), -excess[chosen], rcond=1e-7)[0]
        if np.abs(step).max() > 1e-2:
            break
        vectors = nearest_isometry(vectors + step.view(complex).reshape(vectors.shape))
    return vectors
