"""Where many POVMs are optimal, choose one by a rule that needs only the supports of their elements.

A solver's own choice depends on rounding. It also shares a direction among all the verdicts that tie for it, at a mode
for each share.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from neumark.frontend.solver.povm.problem import PovmProblem, packed, side_by_side, used_columns
from neumark.frontend.solver.povm.repair import approached, repaired
from neumark.numerics.arrays import Mask, Matrix, adjoint, squared
from neumark.numerics.linear_algebra import eigenspace_factor, thin_svd
from neumark.numerics.ties import TIED, first_largest

# The supports are only as accurate as the solver, so an error below this is mended without them.
_SUPPORT_ERROR = 1e-4
# A symmetric start is a saddle point, which rounding would leave on either side. So starts are shaken, by this much.
_SHAKES = (0.1, 0.3)


def among_ties(problem: PovmProblem, factors: Matrix) -> Iterator[Matrix]:
    """Exact POVMs within the supports of an optimal one: first those with the fewest columns, and last the most even.

    By complementary slackness such POVMs are optimal too, if they use up the same limits.
    """
    used = np.sort(used_columns(factors), axis=1)[:, ::-1]
    supports = np.linalg.svd(factors, full_matrices=False)[0] * used[:, None, :]
    if not _are_tied(problem.bases @ supports, used):
        return
    projectors = supports @ adjoint(supports)
    problem = replace(problem, exact=problem.binding(factors))
    on_supports = replace(problem, bases=problem.bases @ projectors, costs=projectors @ problem.costs @ projectors)

    def exact_near(start: Matrix) -> Matrix | None:
        near, error = approached(on_supports, start)
        return repaired(problem, near) if error < _SUPPORT_ERROR else None

    # The most even POVM is the one that we reach from multiples of the supports' projectors, of about the right sizes.
    sizes = np.sqrt(squared(factors).sum(axis=(1, 2)) / used.sum(axis=1).clip(1)) + ~used.any(axis=1)
    sizes = np.exp(np.log(sizes).round())  # so that the start forgets which optimum the solver found
    even = exact_near(supports * sizes[:, None, None])
    even = _in_standard_columns(problem, factors if even is None else even, used)
    for start in _with_fewer_columns(problem, even, used):
        if (found := exact_near(start)) is not None:
            yield found
    yield even


def _in_standard_columns(problem: PovmProblem, factors: Matrix, used: Mask) -> Matrix:
    standard = np.zeros_like(factors)
    for outcome, rank in enumerate(used.sum(axis=1)):
        if rank:
            vectors, roots, _ = thin_svd(problem.bases[outcome] @ factors[outcome])
            columns = eigenspace_factor(roots[:rank][::-1] ** 2, vectors[:, :rank][:, ::-1])
            standard[outcome, :, :rank] = adjoint(problem.bases[outcome]) @ columns
    return standard


def _with_fewer_columns(problem: PovmProblem, factors: Matrix, used: Mask) -> Iterator[Matrix]:
    """Starts with ever more of the columns. Each outcome keeps one."""
    if used[:-1].sum(axis=1).max() < 2:
        return
    ranking, rng = _by_importance(problem.bases @ factors, used), np.random.default_rng(0)
    count = fewest = max(problem.dimension, used.any(axis=1).sum())
    keep = np.zeros_like(used)
    while count < used.sum():
        keep.flat[list(islice(ranking, count - keep.sum()))] = True
        for shake in _SHAKES:
            noise = rng.normal(size=(len(used), used.shape[1], used.shape[1])) / np.sqrt(used.shape[1])
            yield packed(factors + shake * factors @ noise, keep)
        count += 1 + (count - fewest) // 2


def _are_tied(supports: Matrix, used: Mask) -> bool:
    """Whether the operators |a⟩⟨b|, for a and b in the support of one element, are linearly dependent.

    Those of the largest element are orthonormal, so we project them out of the others, whose Gram matrix is small.
    """
    ranks = used.sum(axis=1)
    if (ranks**2).sum() > supports.shape[1] ** 2:
        return True
    others = used & (np.arange(len(used)) != ranks.argmax())[:, None]
    vectors, owners = side_by_side(supports)[:, others.ravel()], np.nonzero(others)[0]
    a, b = np.nonzero(owners[:, None] == owners)
    whole, inside = (adjoint(part) @ part for part in (vectors, adjoint(supports[ranks.argmax()]) @ vectors))
    whole, inside = (overlaps[np.ix_(a, a)] * overlaps[np.ix_(b, b)].conj() for overlaps in (whole, inside))
    return bool(np.linalg.eigvalsh(whole - inside).min(initial=1) < TIED)


def _by_importance(vectors: Matrix, used: Mask) -> Iterator[int]:
    """The used columns, by their flat numbers: one for each outcome, then those that add most to the span."""
    columns, owners = side_by_side(vectors), np.repeat(np.arange(len(used)), used.shape[1])
    left, unserved = used.flatten(), used.sum(axis=1) > 0
    for number in range(used.sum()):
        if number % len(columns) == 0:  # the span is full, so begin another
            rest = columns
        eligible = left & unserved[owners] if unserved.any() else left
        weights = np.where(eligible, squared(rest).sum(axis=0), -1)
        yield (chosen := first_largest(weights))
        left[chosen] = unserved[owners[chosen]] = False
        if weights[chosen] > TIED:
            rest = rest - np.outer(rest[:, chosen], rest[:, chosen].conj() @ rest) / weights[chosen]
