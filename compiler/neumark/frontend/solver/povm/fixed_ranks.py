"""A good POVM with given ranks, for a problem without limits. This is not convex, so the optimum is a local one."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from neumark.frontend.solver.povm.newton_finish import newton_finish
from neumark.frontend.solver.povm.problem import PovmProblem, side_by_side
from neumark.frontend.solver.povm.repair import repaired
from neumark.numerics.arrays import Complex, Index, Real, adjoint
from neumark.numerics.linear_algebra import echelon_form, nearest_isometry, real_form, thin_svd
from neumark.numerics.ties import first_largest

# The weights of the penalty in the rounds of one climb, against rewards of order 1, and the steps of each round.
_PENALTIES, _STEPS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024), 200
# A climb ends once the elements sum to I this well. Further off than the second, it is not worth repairing.
_COMPLETE, _FAR = 1e-7, 1e-2
# Rewards of order 1 explain an error of about 1 / penalty. So many times more means that these ranks admit no POVM.
_UNEXPLAINED = 4
# The subspaces of the verdicts span no direction that they reach by less than this.
_OUTSIDE = 1e-12


def with_ranks(
    problem: PovmProblem, outcomes: Index, added: int, starts: int, *, finish: bool
) -> tuple[float, Complex] | None:
    """The value and the rows of a POVM with a row for each of the ascending `outcomes`, on `added` further modes.

    Light outside the span of those outcomes' subspaces is inconclusive as it is, so we work within that span. The
    rows have about seven right digits, unless Newton's method is to `finish` them.
    """
    chosen, owners = np.unique(outcomes, return_inverse=True)
    left, values, _ = thin_svd(side_by_side(problem.bases[chosen]))
    span = adjoint(echelon_form(adjoint(left[:, values > _OUTSIDE])))
    size = span.shape[1]
    if len(outcomes) > size + added:
        return None
    rewards = np.concatenate([problem.rewards[chosen, :size, :size], np.zeros((1, size, size))])
    bases = np.concatenate([adjoint(span) @ problem.bases[chosen, :, :size], [np.eye(size)]]).astype(complex)
    reach = np.vstack([problem.reach[chosen, :size], np.ones(size)])
    no_costs = np.zeros((0, *bases.shape))
    within, unit = replace(problem, bases=bases, rewards=rewards, costs=no_costs, reach=reach).normalised()
    owners = np.pad(owners, (0, size + added - len(owners)), constant_values=len(chosen))
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    found = []
    for seed in range(starts):
        factors = np.zeros((len(bases), size, places.max() + 1), dtype=complex)
        factors[owners, :, places], dual, error = _climb(within, owners, np.random.default_rng(seed))
        if finish and error < _FAR and (finished := newton_finish(within, factors, real_form(dual).ravel())):
            factors = finished[0]
        if error < _FAR and (exact := repaired(within, factors)) is not None:
            rows = nearest_isometry((bases @ exact)[owners, :, places].conj())
            found.append((within.value(exact) * unit, rows[: len(outcomes)] @ adjoint(span)))
    return found[first_largest([value for value, _ in found], _COMPLETE * unit)] if found else None


def _climb(problem: PovmProblem, owners: Index, rng: np.random.Generator) -> tuple[Complex, Complex, float]:
    """Each column of the POVM in the basis of its outcome, by an augmented Lagrangian (Burer and Monteiro).

    Also returns the dual, and how far the elements' sum is from I.
    """
    size, named = problem.dimension, np.count_nonzero(owners < len(problem.bases) - 1)
    bases, rewards = problem.bases[owners[:named]], problem.rewards[owners[:named]]
    inward, identity, dual = adjoint(bases), np.eye(size), np.zeros((size, size), dtype=complex)

    def vectors_and_surplus(rows: Complex) -> tuple[Complex, Complex]:
        vectors = rows.copy()  # the inconclusive outcome has the plain basis
        vectors[:named] = (bases @ rows[:named, :, None])[:, :, 0]
        return vectors, vectors.T @ vectors.conj() - identity

    def loss(flat: Real, penalty: float) -> tuple[float, Real]:
        rows = flat.view(complex).reshape(-1, size)
        vectors, surplus = vectors_and_surplus(rows)
        gains = (rewards @ rows[:named, :, None])[:, :, 0]
        gradient = vectors @ (dual + penalty * surplus).T
        gradient[:named] = (inward @ gradient[:named, :, None])[:, :, 0] - gains
        value = np.vdot(dual + penalty / 2 * surplus, surplus) - np.vdot(rows[:named], gains)
        return float(value.real), 2 * gradient.ravel().view(float)

    rows = np.ascontiguousarray(nearest_isometry(rng.normal(size=(len(owners), 2 * size)).view(complex)))
    rows[:named] = (inward @ rows[:named, :, None])[:, :, 0]  # so the start does not depend on the subspaces' bases
    error = np.inf
    for penalty in _PENALTIES:
        options = {"maxiter": _STEPS, "ftol": 0.0, "gtol": max(_COMPLETE, min(error, _FAR) / 100)}
        fit = minimize(loss, rows.ravel().view(float), (penalty,), "L-BFGS-B", jac=True, options=options)
        rows = fit.x.view(complex).reshape(-1, size)
        surplus = vectors_and_surplus(rows)[1]
        dual += penalty * surplus
        error = float(np.abs(surplus).max())
        if error < _COMPLETE or error > max(_FAR, _UNEXPLAINED / penalty):
            break
    return rows, dual, error
