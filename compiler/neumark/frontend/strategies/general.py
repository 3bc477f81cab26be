"""Strategies that search over whole POVMs: those that allow errors, and unambiguous ones for mixed states."""

from dataclasses import replace

import numpy as np
from scipy.linalg import svd

from neumark.choices import Strategy
from neumark.errors import InputError, quoted
from neumark.frontend.solver.povm_problem import PovmProblem
from neumark.frontend.solver.povm_solve import check_size, solve_povm
from neumark.frontend.strategies.answer import Answer
from neumark.frontend.strategies.reciprocal import OTHER_STRATEGIES
from neumark.frontend.strategies.unambiguous import possible_floor
from neumark.numerics.arrays import Matrix, adjoint
from neumark.states.ensemble import DEPENDENT, Ensemble


def with_errors(ensemble: Ensemble, strategy: Strategy) -> Answer:
    """The most success with no limit (Helstrom), a limit on errors, or a fixed inconclusive rate."""
    rewards = _densities(ensemble) * np.append(ensemble.priors, 0)[:, None, None]
    average, everything = rewards.sum(axis=0), np.eye(rewards.shape[1])
    conclusive = (np.arange(len(rewards)) < len(ensemble))[:, None, None]
    costs, limits = [], []
    if strategy.max_error is not None:
        costs, limits = [(average - rewards) * conclusive], [strategy.max_error]
    elif strategy.inconclusive:
        costs, limits = [average * ~conclusive], [strategy.inconclusive]
    subspaces = [everything] * len(ensemble) + [everything if limits else everything[:, :0]]
    return _solved(subspaces, rewards, costs, limits, exact=strategy.max_error is None)


def unambiguous_by_supports(ensemble: Ensemble, strategy: Strategy) -> Answer:
    """Verdict i may click only where no other state has support (Rudolph, Spekkens and Turner)."""
    densities, ladder = _densities(ensemble), ensemble.span[1]
    subspaces = [_kernel(ladder[:, ensemble.owners != state]) for state in range(len(ensemble))]
    hidden = np.array([not subspace.size for subspace in subspaces])
    if hidden[ensemble.priors > 0].all() or (hidden.any() and strategy.name == "equal"):
        names = quoted(ensemble.labels[state] for state in np.flatnonzero(hidden))
        raise InputError(
            f"unambiguous discrimination is impossible: the support of {names} lies within that of the other "
            f"states, so every click could be wrong; try {OTHER_STRATEGIES}"
        )
    subspaces.append(np.eye(len(ladder)))
    rewards = densities * np.append(ensemble.priors, 0)[:, None, None]
    successes = [densities * (np.arange(len(densities)) == state)[:, None, None] for state in range(len(ensemble))]

    def equal() -> Answer:
        differences = [successes[0] - success for success in successes[1:]]
        return _solved(subspaces, rewards, differences, [0.0] * len(differences), exact=True)

    if strategy.name == "equal":
        return equal()
    if strategy.min_success:
        fairest = None if hidden.any() else equal()
        highest = (fairest and fairest.bound) or 0.0
        floor = possible_floor(strategy.min_success, highest)
        if fairest and floor > highest * (1 - 1e-6):  # no room is left for a solver to work in
            return replace(fairest, bound=None)
        if floor:
            return _solved(subspaces, rewards, [-success for success in successes], [-floor] * len(successes), False)
    return _solved(subspaces, rewards, [], [], exact=False)


def most_answers(subspaces: list[Matrix], average: Matrix) -> Answer:
    """The fewest inconclusive results, with each verdict kept to its subspace."""
    check_size(len(subspaces) + 1, len(average))
    rewards = np.array([average] * len(subspaces) + [0 * average])
    return _solved([*subspaces, np.eye(len(average))], rewards, [], [], exact=False)


def _solved(subspaces: list[Matrix], rewards: Matrix, costs: list[Matrix], limits: list[float], exact: bool) -> Answer:
    stacked = np.array(costs).reshape(len(limits), *rewards.shape)
    problem = PovmProblem(subspaces, rewards, stacked, np.array(limits), np.full(len(limits), exact))
    return Answer(*solve_povm(problem))


def _densities(ensemble: Ensemble) -> Matrix:
    """Each state's density matrix on the span, and then a zero matrix for the inconclusive outcome."""
    ladder = ensemble.span[1]
    check_size(len(ensemble) + 1, len(ladder))
    factors = [ladder[:, ensemble.owners == state] for state in range(len(ensemble) + 1)]
    return np.array([factor @ adjoint(factor) for factor in factors])


def _kernel(columns: Matrix) -> Matrix:
    """Orthonormal columns orthogonal to the given ones."""
    left, values, _ = svd(columns)
    return np.asarray(left[:, int((values > DEPENDENT).sum()) :])
