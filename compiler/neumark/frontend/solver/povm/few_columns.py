"""The best POVM that we can find with a given number of columns in all. The problem is not convex: this is a search.

We hand the columns from the inconclusive outcome to the verdicts one at a time, and follow the best few ways to do so.
For given ranks, an augmented Lagrangian climbs to a local optimum (Burer and Monteiro). The search counts its work
instead of watching a clock, so the same input always gives the same measurement.
"""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from neumark.frontend.solver.povm.problem import PovmProblem
from neumark.frontend.solver.povm.repair import repaired
from neumark.numerics.arrays import Complex, Index, Real, adjoint, squared
from neumark.numerics.linear_algebra import nearest_isometry, one_thread

_log = logging.getLogger(__name__)

# About so many choices of ranks are tried in all, each from this many random starts.
_CHOICES, _STARTS = 240, 2
# The weights of the penalty in the rounds of one climb, against rewards of order 1, and the steps of each round.
_PENALTIES, _STEPS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024), 200
# A climb ends once the elements sum to I this well. It is given up if they stay further off than the second.
_COMPLETE, _HOPELESS = 1e-7, 1e-2
# A further column must gain this share, or it is not worth a detector.
_LEAST_GAIN = 1e-7


@dataclass(frozen=True)
class _Choice:
    outcomes: tuple[int, ...]  # of the conclusive columns, in ascending order
    value: float
    factors: Complex | None


def best_with_columns(problem: PovmProblem, columns: int, promise: Real) -> Complex | None:
    """The factors of a POVM, for a problem without limits. Outcomes with the most `promise` are tried first."""
    problem, rng = problem.normalised()[0], np.random.default_rng(0)
    useful = [k for k in np.argsort(-promise, kind="stable").tolist() if problem.rewards[k].any()]
    # Most sets of kets leave room for about one more detector than there are added modes.
    levels = min(problem.sizes[useful].sum(), columns - problem.dimension + problem.sizes[useful].max() + 1)
    per_level = max(_CHOICES // int(levels), 4)
    beam = [best := _Choice((), 0.0, None)]
    with one_thread():
        while beam and len(beam[0].outcomes) < columns:
            _log.info("searching with %d detectors", len(beam[0].outcomes) + 1)
            to_beat: dict[tuple[int, ...], float] = {}
            for parent in beam:
                for outcome in useful:
                    if parent.outcomes.count(outcome) < problem.sizes[outcome]:
                        to_beat.setdefault(tuple(sorted((*parent.outcomes, outcome))), parent.value)
            tried = (_best_climb(problem, outcomes, columns, rng) for outcomes in list(to_beat)[:per_level])
            beam = [choice for choice in tried if choice.value > to_beat[choice.outcomes] * (1 + _LEAST_GAIN)]
            beam.sort(key=lambda choice: -choice.value)
            if beam and beam[0].value > best.value * (1 + _LEAST_GAIN):
                best = beam[0]
    return best.factors


def _best_climb(problem: PovmProblem, outcomes: tuple[int, ...], columns: int, rng: np.random.Generator) -> _Choice:
    owners = np.array([*outcomes, *[len(problem.bases) - 1] * (columns - len(outcomes))])
    places = np.arange(columns) - np.searchsorted(owners, owners)
    best = _Choice(outcomes, 0.0, None)
    for _ in range(_STARTS):
        if (coordinates := _climb(problem, owners, rng)) is not None:
            factors = np.zeros((*problem.reach.shape, places.max() + 1), dtype=complex)
            factors[owners, :, places] = coordinates
            if (exact := repaired(problem, factors)) is not None and problem.value(exact) > best.value:
                best = _Choice(outcomes, problem.value(exact), exact)
    return best


def _climb(problem: PovmProblem, owners: Index, rng: np.random.Generator) -> Complex | None:
    """A row for each column of the POVM, in the basis of its outcome."""
    size, named = problem.dimension, np.count_nonzero(owners < len(problem.bases) - 1)
    bases, rewards = problem.bases[owners[:named]], problem.rewards[owners[:named]]
    rewards = rewards / np.abs(rewards).max()
    inward, dual = adjoint(bases), np.zeros((size, size), dtype=complex)

    def vectors_and_surplus(rows: Complex) -> tuple[Complex, Complex]:
        vectors = rows.copy()  # the inconclusive outcome has the plain basis
        vectors[:named] = (bases @ rows[:named, :, None])[:, :, 0]
        return vectors, vectors.T @ vectors.conj() - np.eye(size)

    def loss(flat: Real, penalty: float) -> tuple[float, Real]:
        rows = flat.view(complex).reshape(-1, size)
        vectors, surplus = vectors_and_surplus(rows)
        gains = (rewards @ rows[:named, :, None])[:, :, 0]
        slope = vectors @ (dual + penalty * surplus).T
        slope[:named] = (inward @ slope[:named, :, None])[:, :, 0] - gains
        value = np.vdot(dual + penalty / 2 * surplus, surplus) - np.vdot(rows[:named], gains)
        return float(value.real), 2 * slope.ravel().view(float)

    rows = nearest_isometry(rng.normal(size=(len(owners), 2 * size)).view(complex))
    rows[:named] *= problem.reach[owners[:named]]
    last_error = np.inf
    for penalty in _PENALTIES:
        options = {"maxiter": _STEPS, "ftol": 0.0, "gtol": max(_COMPLETE, min(last_error, 0.1) / 100)}
        fit = minimize(loss, rows.ravel().view(float), (penalty,), "L-BFGS-B", jac=True, options=options)
        rows = fit.x.view(complex).reshape(-1, size)
        surplus = vectors_and_surplus(rows)[1]
        dual += penalty * surplus
        error = np.sqrt(squared(surplus).max())
        if error < _COMPLETE:
            break
        if error > _HOPELESS and error > 0.9 * last_error:
            return None
        last_error = error
    return rows
