"""Where verdicts tie for a direction, a solver shares it out, at a mode for each share. Give it to fewer of them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.linalg import LinAlgError

from neumark.frontend.solver.povm.problem import PovmProblem, packed, side_by_side, used_columns
from neumark.frontend.solver.povm.repair import approached, repaired
from neumark.numerics.arrays import Mask, Matrix, adjoint, squared
from neumark.numerics.linear_algebra import add_to_diagonal, cholesky

# Elements can trade weight if the Gram matrix of their supports has an eigenvalue below this.
_TIED = 1e-9
# The supports are only as accurate as the solver, so an error below this is mended without them.
_SUPPORT_ERROR = 1e-4
# A symmetric start is a saddle point, so we also try starts that are shaken by this much.
_SHAKES = (0.0, 0.3)


def with_fewer_columns(problem: PovmProblem, factors: Matrix) -> Iterator[Matrix]:
    """Exact POVMs within the supports of an optimal one, the smallest first. Each outcome keeps a column.

    By complementary slackness such POVMs are optimal too, if they use up the same limits.
    """
    used = used_columns(factors)
    fewest = max(problem.dimension, used.any(axis=1).sum())
    if used.sum() <= fewest or used[:-1].sum(axis=1).max() < 2:
        return
    supports, strengths, _ = np.linalg.svd(factors, full_matrices=False)
    used = np.sort(used, axis=1)[:, ::-1]
    supports = supports * used[:, None, :]
    if not _are_tied(problem.bases @ supports, used):
        return
    factors = supports * strengths[:, None, :]
    projectors = supports @ adjoint(supports)
    on_supports = replace(problem, bases=problem.bases @ projectors, costs=projectors @ problem.costs @ projectors)
    ranking, rng = _by_importance(problem.bases @ factors, used), np.random.default_rng(0)
    count, keep = fewest, np.zeros_like(used)
    while count < used.sum():
        keep.flat[list(islice(ranking, count - keep.sum()))] = True
        for shake in _SHAKES:
            noise = rng.normal(size=(len(used), used.shape[1], used.shape[1])) / np.sqrt(used.shape[1])
            start = packed(factors + shake * factors @ noise, keep)
            near, error = approached(on_supports, start)
            if error < _SUPPORT_ERROR and (found := repaired(problem, near)) is not None:
                yield found
        count += 1 + (count - fewest) // 2


def _are_tied(supports: Matrix, used: Mask) -> bool:
    """Whether the operators |a⟩⟨b|, for a and b in the support of one element, are linearly dependent."""
    if (used.sum(axis=1) ** 2).sum() > supports.shape[1] ** 2:
        return True
    vectors = side_by_side(supports)[:, used.ravel()]
    overlaps, owners = adjoint(vectors) @ vectors, np.nonzero(used)[0]
    a, b = np.nonzero(owners[:, None] == owners)
    try:
        cholesky(add_to_diagonal(overlaps[np.ix_(a, a)] * overlaps[np.ix_(b, b)].conj(), -_TIED))
    except LinAlgError:
        return True
    return False


def _by_importance(vectors: Matrix, used: Mask) -> Iterator[int]:
    """The used columns, by their flat numbers: one for each outcome, then those that add most to the span."""
    columns, owners = side_by_side(vectors), np.repeat(np.arange(len(used)), used.shape[1])
    left, unserved = used.flatten(), used.sum(axis=1) > 0
    for number in range(used.sum()):
        if number % len(columns) == 0:  # the span is full, so begin another
            rest = columns
        eligible = left & unserved[owners] if unserved.any() else left
        weights = np.where(eligible, squared(rest).sum(axis=0), -1)
        yield (chosen := int(weights.argmax()))
        left[chosen] = unserved[owners[chosen]] = False
        if weights[chosen] > 0:
            rest = rest - np.outer(rest[:, chosen], rest[:, chosen].conj() @ rest) / weights[chosen]
