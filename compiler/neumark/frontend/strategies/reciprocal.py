"""Reciprocal states, and the advice for states that have none."""

import numpy as np

from neumark.advice import Option, Remedy
from neumark.errors import InputError, quoted
from neumark.limits import MAX_COPIES, MAX_DIMENSION
from neumark.numerics.arrays import Mask, Matrix, adjoint, squared
from neumark.numerics.linear_algebra import invert_lower, orthogonal_complement, product, thin_svd
from neumark.states.ensemble import DEPENDENT, Ensemble

OTHER_STRATEGIES = Remedy(
    "try {}, {} or {} above 0",
    Option("strategy", "min-error"),
    Option("strategy", "max-confidence"),
    Option("max_error"),
)

# A state takes part in a linear dependence if it has more than this amplitude in it. The square of a smaller one
# is the share of its verdicts that are wrong.
_INVOLVED = 1e-8
# For the advice: overlaps this near 1 are those of one state, and a Gram matrix with no eigenvalue below the second
# is safely regular.
_SAME_STATE, _REGULAR = 1e-15, 1e-11


class DependentStatesError(InputError):
    """Some states lie in the span of the others."""


def reciprocal_columns(ensemble: Ensemble) -> Matrix:
    """The reciprocal states as columns, in the basis of the span."""
    if not ensemble.is_pure:
        raise InputError("mixed states have no reciprocal states", remedies=["give kets"])
    reciprocal, independent = reciprocals_that_exist(ensemble)
    if not independent.all():
        raise dependence_error(ensemble, ensemble, independent)
    return reciprocal


def reciprocals_that_exist(ensemble: Ensemble) -> tuple[Matrix, Mask]:
    """The reciprocal states of the kets that lie outside the span of the others, and which kets those are."""
    ladder = ensemble.span[1]
    if len(ladder) == len(ensemble):
        reciprocal = invert_lower(adjoint(ladder))  # inverting the ladder avoids forming Ψ†Ψ
        # The length of a reciprocal state is 1 / the distance of its state from the span of the others.
        if (squared(reciprocal).sum(axis=0) < DEPENDENT**-2).all():
            return reciprocal, np.ones(len(ensemble), dtype=bool)
    left, values, right = thin_svd(ladder)
    kept = values > DEPENDENT
    independent = squared(orthogonal_complement(adjoint(right[kept]))).sum(axis=1) < _INVOLVED**2
    return product(left[:, kept] / values[kept], right[kept])[:, independent], independent


def dependence_error(ensemble: Ensemble, single: Ensemble, independent: Mask) -> DependentStatesError:
    """If `ensemble` holds several copies of each state, `single` holds one."""
    dependent = [ensemble.labels[i] for i in np.flatnonzero(~independent)]
    return DependentStatesError(
        f"the states are linearly dependent: {quoted(dependent)} each lie in the span of the others (to within "
        f"{DEPENDENT:g}), so no measurement identifies them without error",
        remedies=[_way_to_independence(ensemble, single), OTHER_STRATEGIES],
    )


def _way_to_independence(ensemble: Ensemble, single: Ensemble) -> str | Remedy:
    gram = single.kets.conj() @ single.kets.T
    for twins in np.argwhere(np.triu(np.abs(gram) > 1 - _SAME_STATE, 1)):
        return f"{quoted(ensemble.labels[i] for i in twins)} are the same state, so remove one"
    for copies in range(2, MAX_COPIES + 1):
        are_more_and_fit = ensemble.dimension < single.dimension**copies <= MAX_DIMENSION
        if are_more_and_fit and np.linalg.eigvalsh(gram**copies)[0] > _REGULAR:
            return Remedy("try {}", Option("copies", copies))
    return "remove some"
