"""What the best other measurements could do with a program's states. Each figure is None if it cannot be found."""

import warnings
from functools import cache

import numpy as np
from scipy.linalg import null_space

from neumark import Program, discriminate
from neumark.errors import CheckError, InputError, Notice, notify
from neumark.for_backends import squared
from neumark_backends.progress import progress

# Beyond this many states or dimensions, one point of the curve of the least error takes many seconds.
_LARGEST = 32
_CURVE_POINTS = 25
# An amplitude below this counts as none, and so does the probability that is its square.
_ORTHOGONAL = 1e-6
# The solver's bound on a success is good to this, so a smaller error is none.
_SOLVER_ACCURACY = 1e-9


def least_error(program: Program, inconclusive: float = 0.0) -> float | None:
    """Of any measurement with this inconclusive rate. It follows from a proven bound, so the truth is no lower."""
    if inconclusive >= 1:
        return 0.0
    inconclusive = inconclusive if inconclusive > _SOLVER_ACCURACY else 0.0
    if inconclusive and _is_large(program):
        return None
    strategy = "exclude" if program.strategy.promise.rules_out else "min-error"
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):
            best = discriminate(program.ensemble, strategy=strategy, inconclusive=inconclusive or None)
    except (InputError, CheckError) as error:
        notify(f"left out the least error at an inconclusive rate of {inconclusive:.4g}: {error}")
        return None
    least = 1 - inconclusive - (best.bound or 1.0)
    return least if least > _SOLVER_ACCURACY else 0.0


def least_error_curve(program: Program) -> list[tuple[float, float]]:
    """Pairs of an inconclusive rate and its least error, or none if the program is too large."""
    if _is_large(program):
        return []
    error_free_from = program.measurement.inconclusive if _is_never_wrong(program) else 1.0
    rates = [*np.linspace(0, error_free_from, _CURVE_POINTS).tolist(), 1.0]
    errors = (least_error(program, rate) for rate in progress.each("the curve of the least error: point", rates))
    return [(rate, error) for rate, error in zip(rates, errors, strict=True) if error is not None]


def projective_success(program: Program) -> float | None:
    """Of the best projective measurement in the span of the states that, like the program, is never wrong.

    A verdict's projector must be orthogonal to all states for which it is wrong. If that leaves each verdict at most
    one direction, as it does for pure states, the best choice among them is the heaviest set of orthogonal ones.
    """
    if _is_large(program) or not _is_never_wrong(program):
        return None
    ensemble, directions, successes = program.ensemble, [], []
    kets = ensemble.span[1].T
    for is_right in program.right_verdicts[ensemble.owners].T:
        safe = null_space((kets * ~is_right[:, None]).conj(), _ORTHOGONAL)
        if safe.shape[1] > 1:
            return None
        if safe.shape[1] == 1:
            directions.append(safe[:, 0])
            successes.append(float(ensemble.priors[ensemble.owners] @ squared(kets @ safe[:, 0].conj())))
    are_orthogonal = np.abs(np.conj(directions) @ np.transpose(directions)) < _ORTHOGONAL

    # A maximum-weight clique, by dynamic programming. networkx takes longer to load than a whole small check.
    @cache
    def best_among(candidates: tuple[int, ...]) -> float:
        if not candidates:
            return 0.0
        first, others = candidates[0], candidates[1:]
        beside_first = tuple(other for other in others if are_orthogonal[first, other])
        return max(successes[first] + best_among(beside_first), best_among(others))

    return best_among(tuple(range(len(directions))))


def _is_never_wrong(program: Program) -> bool:
    return program.measurement.error < _ORTHOGONAL**2


def _is_large(program: Program) -> bool:
    spanned = min(len(program.ensemble.kets), program.ensemble.dimension)
    return max(len(program.labels), spanned) > _LARGEST
