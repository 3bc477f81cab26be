"""Choose how to solve, and keep going until the certificate confirms an answer."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh

from neumark.frontend.solver.interior_point import interior_points
from neumark.frontend.solver.low_rank import low_rank_guesses
from neumark.frontend.solver.newton_finish import finish_guess, finish_point
from neumark.frontend.solver.problem import Candidate, Point, Problem, upper_bound
from neumark.numerics.arrays import Mask, Matrix, Real, squared
from neumark.numerics.linear_algebra import add_to_diagonal, cholesky, gram, product, spectrum
from neumark.progress import progress

_ROUNDING_GAP = 1e-12  # the relative gap that rounding leaves
_NEAR = 6e-3  # the gap from which Newton's method usually converges
_SINGLE_PRECISION_FROM = 96
_EQUAL_WEIGHTS = 1e-9  # weights this close may be those of symmetric states, which the certificate then confirms
_FAINT_WEIGHTS = 7e-8  # all the faint weights together are less than this share of the largest
_LIGHT_WEIGHT = 7e-6  # Newton's method cannot tell so small an eigenvalue of the dual from 0
_NO_SLACK = 3e-14  # what rounding leaves of an eigenvalue 0 of the slack
_CRUMB = 3e-11  # an x this small lives on the rounding of that slack
_PROGRESS = 0.7  # a step that leaves more than this share of the gap has stalled
_INTERIOR_ZERO = 1e-8  # an interior point's x below this, and below its slack, stands for 0


class Optimum(NamedTuple):
    """A feasible x, and a proven bound on the objective of any other."""

    x: Real
    bound: float


def solve(directions: Matrix, weights: Real, solver: str = "native") -> Optimum:
    """Maximise weights·x with Σ x_i |r_i⟩⟨r_i| ⪯ I and x ≥ 0, for columns r_i of any length and weights ≥ 0.

    No gap can show whether a direction of faint weight got its due. Those share afterwards what the others leave.
    """
    if not weights.any():
        return Optimum(solve(directions, np.ones(len(weights)), solver).x, 0.0)
    lengths = squared(directions).sum(axis=0)
    scale = float((weights / lengths).max())
    reciprocal, scaled = directions / np.sqrt(lengths), weights / lengths / scale
    faint = scaled < _FAINT_WEIGHTS / len(weights)
    x, bound = _in_two_rounds(reciprocal, scaled, faint, solver)
    # Light directions get only a few digits beside heavy ones. So they wait too, if that loses nothing.
    if ((light := scaled < _LIGHT_WEIGHT) & ~faint).any():
        later, _ = _in_two_rounds(reciprocal, scaled, light, solver)
        x = later if scaled @ later >= scaled @ x * (1 - _ROUNDING_GAP) else x
    return Optimum(x / lengths, scale * bound)


def _in_two_rounds(reciprocal: Matrix, weights: Real, waiting: Mask, solver: str) -> Optimum:
    x = np.zeros(len(weights))
    (x[~waiting], bound), factor = _confirmed(np.asfortranarray(reciprocal[:, ~waiting]), weights[~waiting], solver)
    if waiting.any():
        x[waiting] = solve_beside(reciprocal * np.sqrt(x), reciprocal[:, waiting], weights[waiting], solver).x
        bound = upper_bound(reciprocal, weights, factor)
    return Optimum(x, bound)


def solve_beside(taken: Matrix, directions: Matrix, weights: Real, solver: str) -> Optimum:
    """`solve`, with the slack S = I − T T† that the columns T leave in place of I.

    That is the plain problem for the directions S^(−1/2) r_i. One that reaches into the null space of S gets nothing.
    """
    slacks, vectors = spectrum(add_to_diagonal(-gram(taken, "AA†"), 1.0))
    components = product(vectors, directions, "A†B")
    powers = squared(components)
    free = powers[slacks < _NO_SLACK].sum(axis=0) < _NO_SLACK * powers.sum(axis=0)
    x = np.zeros(len(weights))
    if not free.any():
        return Optimum(x, 0.0)
    optimum = solve(components[:, free] / np.sqrt(slacks.clip(_NO_SLACK))[:, None], weights[free], solver)
    x[free] = optimum.x
    return Optimum(x * (x * powers.sum(axis=0) > _CRUMB), optimum.bound)


def _confirmed(reciprocal: Matrix, weights: Real, solver: str) -> tuple[Optimum, Matrix]:
    """The best feasible x and the lowest bound among the candidates, and the V that proves that bound."""
    best, proof, bound = np.zeros(len(weights)), reciprocal[:, :0], np.inf
    for x, factor in (_native if solver == "native" else _reference)(reciprocal, weights):
        if (proven := upper_bound(reciprocal, weights, factor)) < bound:
            proof, bound = factor, proven
        x = _feasible(reciprocal, x)
        if weights @ x >= weights @ best * (1 - _ROUNDING_GAP):
            best = x
        if weights @ best >= bound * (1 - _ROUNDING_GAP):
            break
    return Optimum(best, bound), proof


def _native(reciprocal: Matrix, weights: Real) -> Iterator[Candidate]:
    """The cheapest first."""
    if weights.max() - weights.min() < _EQUAL_WEIGHTS:
        yield _symmetric(reciprocal, weights)
    overlaps = gram(reciprocal)
    problem = Problem.of(reciprocal, weights, overlaps)
    # With more directions than dimensions, many x may be optimal, and the interior point's is the most even.
    if len(weights) <= len(reciprocal):
        for x, guess in low_rank_guesses(overlaps, weights):
            yield from finish_guess(problem, x, guess)
        # Single precision, at twice the speed, gets near enough for Newton's method, which works in double.
        if len(weights) >= _SINGLE_PRECISION_FROM:
            yield from _along_the_central_path(problem, problem.in_single_precision())
    yield from _along_the_central_path(problem, problem)


def _along_the_central_path(problem: Problem, rough: Problem) -> Iterator[Candidate]:
    """Follow the path of the `rough` problem, and try to finish whenever the gap has shrunk enough."""
    is_last_resort = rough is problem
    most_stalls, shrinking = (6, 10) if is_last_resort else (1, 2)
    best, next_try, stalls = None, _NEAR, 0
    for step, point in enumerate(interior_points(rough)):
        gap = point.relative_gap
        progress.step("solving: step %d, gap %.0e", step, gap)
        if best is not None and best.relative_gap < 10 * _NEAR:
            stalls = stalls + 1 if gap > _PROGRESS * best.relative_gap else 0
        if not gap > _ROUNDING_GAP / 100 or stalls > most_stalls:
            break
        if best is None or gap < best.relative_gap:
            best = point
        if gap < next_try:
            yield from finish_point(problem, point)
            next_try = gap / shrinking
    if best is not None and is_last_resort:
        yield _unfinished(problem, best)


def _reference(reciprocal: Matrix, weights: Real) -> Iterator[Candidate]:
    from neumark.frontend.solver.reference import reference_point

    progress.step("solving with cvxpy")
    problem, point = Problem.plain(reciprocal, weights), reference_point(reciprocal, weights)
    yield from finish_point(problem, point)
    yield (unfinished := _unfinished(problem, point))
    # cvxpy's dual may be far rougher than its x. Any V proves a bound, so ours may vouch for that x.
    yield from (Candidate(unfinished.x, ours.factor) for ours in _native(reciprocal, weights))


def _symmetric(reciprocal: Matrix, weights: Real) -> Candidate:
    """Equal x is optimal for symmetric states, and the top eigenspace of R R† proves it (Chefles and Barnett)."""
    values, vectors = spectrum(gram(reciprocal, "AA†"))
    top = vectors[:, values > values[-1] * (1 - _ROUNDING_GAP)]
    return Candidate(np.full(len(weights), 1 / values[-1]), top * np.sqrt(weights.sum() / values[-1] / top.shape[1]))


def _unfinished(problem: Problem, point: Point) -> Candidate:
    values, vectors = spectrum(point.dual)
    x = np.where(point.x < np.minimum(point.z, _INTERIOR_ZERO), 0.0, point.x)
    return problem.candidate(x, vectors * np.sqrt(values.clip(0)))


def _feasible(reciprocal: Matrix, x: Real) -> Real:
    """x, shrunk if it breaks the matrix inequality by more than rounding."""
    load = gram(reciprocal * np.sqrt(x), "AA†")
    try:
        cholesky(add_to_diagonal(-load, 1 + _ROUNDING_GAP / 10))
    except LinAlgError:
        return np.asarray(x / eigh(load, eigvals_only=True)[-1])
    return x
