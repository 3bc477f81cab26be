"""Solve a `PovmProblem` with cvxpy, and check the cleaned answer against its bound."""

import logging
from dataclasses import replace

import cvxpy as cp
import numpy as np

from neumark.errors import CheckError
from neumark.frontend.solver.povm_cleaning import low_rank, polished, within_limits, without_ties
from neumark.frontend.solver.povm_problem import PovmProblem
from neumark.frontend.solver.reference import multiplier, positive, solve_with_cvxpy
from neumark.limits import MAX_POVM_UNKNOWNS, check_limit
from neumark.numerics.arrays import Index, Matrix, Real, adjoint

_log = logging.getLogger(__name__)

_MOST_UNKNOWNS_TO_POLISH = 450
_GOOD_GAP, _WORST_GAP = 2e-8, 5e-7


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
    best: tuple[float, Matrix, Index] | None = None
    tolerance = np.where(problem.limits > 0, np.clip(problem.limits / 100, 2e-15, 1e-13), 1e-13)
    # A tight limit has a huge multiplier. Each further round is scaled by the multipliers of the one before.
    for _ in range(4 if len(multipliers) else 1):
        elements, dual, multipliers = _solve(problem, np.abs(multipliers))
        vectors, found = low_rank(problem, elements, problem.slacks(dual, multipliers))
        binding = problem.exact | (multipliers > -problem.excess(vectors, found))
        candidates = [(vectors, dual, multipliers)]
        if 2 * vectors.size + dual.size <= _MOST_UNKNOWNS_TO_POLISH:
            candidates.insert(0, polished(problem, vectors, found, dual, multipliers, binding))
        bound = min(bound, *(problem.upper_bound(*candidate[1:]) for candidate in candidates))
        for vectors, _, _ in candidates:
            vectors, outcomes = without_ties(problem, vectors, found)
            vectors = within_limits(problem, vectors, outcomes, binding)
            excess, reached = problem.excess(vectors, outcomes), problem.value(vectors, outcomes)
            feasible = (np.where(problem.exact, np.abs(excess), excess) < tolerance).all()
            if feasible and (best is None or reached > best[0] + 1e-10):  # the polished one comes first
                conclusive = outcomes < len(problem.subspaces) - 1
                best = reached, vectors[conclusive].conj(), outcomes[conclusive]
        if best and abs(best[0] - bound) < _GOOD_GAP * bound + 1e-12:
            break
    if best and abs(best[0] - bound) < _WORST_GAP * bound + 1e-12:
        return best[1], best[2], bound * scale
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
