"""From an SDP solver's noisy elements to an exact POVM of low rank: rows of vectors, and the outcome of each."""

import numpy as np
from scipy.optimize import least_squares

from neumark.frontend.solver.povm_problem import PovmProblem
from neumark.numerics.arrays import Index, Mask, Matrix, Real, adjoint
from neumark.numerics.linear_algebra import hermitian_of, nearest_isometry, real_form

_MOST_UNKNOWNS_TO_UNTIE = 1500


def low_rank(problem: PovmProblem, elements: list[Matrix], slacks: Matrix) -> tuple[Matrix, Index]:
    """Vectors for the part of each element that matters, made into an exact POVM."""
    found: list[Matrix] = []
    for outcome, (element, reward, slack) in enumerate(zip(elements, problem.rewards, slacks, strict=True)):
        if outcome < len(elements) - 1 and problem.subspaces[outcome].shape[1] == len(element):
            factor = _factor(element)
            # What the reward cannot see is better left inconclusive, so no element outranks its state.
            gains, directions = np.linalg.eigh(adjoint(factor) @ reward @ factor)
            factor = factor @ directions[:, gains > 1e-12 * gains.max(initial=1e-280)]
            element = factor @ adjoint(factor)
        elif outcome == len(elements) - 1 and problem.subspaces[-1].size:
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


def polished(
    problem: PovmProblem, vectors: Matrix, outcomes: Index, dual: Matrix, multipliers: Real, binding: Mask
) -> tuple[Matrix, Matrix, Real]:
    """Solve the optimality conditions at this rank. An SDP solver's POVM is right only to the root of its gap."""
    projectors = np.array([subspace @ adjoint(subspace) for subspace in problem.subspaces])[outcomes]
    ends = np.cumsum([2 * vectors.size, dual.size])
    price_scale = 1 + np.abs(multipliers).max(initial=0.0)

    def unpack(unknowns: Real) -> tuple[Matrix, Matrix, Real]:
        flat, stored, prices = np.split(unknowns, ends)
        stored = stored.reshape(dual.shape)
        return flat.view(complex).reshape(vectors.shape), hermitian_of(stored), prices

    def residuals(unknowns: Real) -> Real:
        vectors, dual, prices = unpack(unknowns)
        pushed = problem.slacks(dual, prices)[outcomes] @ vectors[:, :, None]
        stationary = (projectors @ (pushed - vectors[:, :, None]))[:, :, 0] + vectors
        complete = adjoint(vectors) @ vectors - np.eye(len(dual))
        limits = np.where(binding, problem.excess(vectors, outcomes) * price_scale**2, prices)
        return np.concatenate([stationary.ravel().view(float), real_form(complete).ravel(), limits])

    start = np.concatenate([vectors.ravel().view(float), real_form(dual).ravel(), multipliers])
    with np.errstate(all="ignore"):  # a start that is exact already divides 0 by 0
        fit = least_squares(residuals, start, "3-point", xtol=1e-14, ftol=1e-6, gtol=None, max_nfev=30, x_scale="jac")
    vectors, dual, multipliers = unpack(fit.x)
    return nearest_isometry(vectors), dual, multipliers


def within_limits(problem: PovmProblem, vectors: Matrix, outcomes: Index, binding: Mask) -> Matrix:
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


def without_ties(problem: PovmProblem, vectors: Matrix, outcomes: Index) -> tuple[Matrix, Index]:
    """Where verdicts tie for a direction, solvers share it out, at a mode for each share. Give it to one of them.

    We move the elements of higher rank within their supports, keeping their sum and their costs, until a rank falls.
    """
    while True:
        ranks = np.bincount(outcomes, minlength=len(problem.subspaces))
        shared = np.flatnonzero(ranks[:-1] > 1)
        if len(shared) < 2 or (ranks[shared] ** 2).sum() > _MOST_UNKNOWNS_TO_UNTIE:
            return vectors, outcomes
        effects = []
        for outcome in shared:
            own, rank = vectors[outcomes == outcome].T, ranks[outcome]
            changes = own @ hermitian_of(np.eye(rank**2).reshape(-1, rank, rank)) @ adjoint(own)
            costs = np.einsum("lij,cji->cl", problem.costs[:, outcome], changes).real
            effects.append(np.hstack([real_form(changes).reshape(rank**2, -1), costs]))
        directions, sizes, _ = np.linalg.svd(np.vstack(effects))
        if len(sizes) == len(directions) and sizes[-1] > 1e-8:
            return vectors, outcomes
        moves = np.split(directions[:, -1], np.cumsum(ranks[shared] ** 2)[:-1])
        spectra = [
            np.linalg.eigh(hermitian_of(move.reshape(r, r))) for move, r in zip(moves, ranks[shared], strict=True)
        ]
        extreme = max((value for values, _ in spectra for value in values), key=abs)
        vectors = vectors.copy()
        for outcome, (values, turn) in zip(shared, spectra, strict=True):
            vectors[outcomes == outcome] = (turn * np.sqrt(1 - values / extreme)).T @ vectors[outcomes == outcome]
        keep = np.linalg.norm(vectors, axis=1) > 1e-6
        vectors, outcomes = nearest_isometry(vectors[keep]), outcomes[keep]
