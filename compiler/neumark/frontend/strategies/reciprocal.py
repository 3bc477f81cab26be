"""Reciprocal states, and the advice for states that have none."""

import numpy as np
from scipy.linalg import svd

from neumark.errors import InputError, quoted
from neumark.limits import MAX_COPIES, MAX_DIMENSION
from neumark.numerics.arrays import Matrix, adjoint, squared
from neumark.numerics.linear_algebra import invert_lower
from neumark.states.ensemble import DEPENDENT, Ensemble

OTHER_STRATEGIES = "--strategy min-error, --strategy max-confidence or --max-error above 0"


class DependentStatesError(InputError):
    """Some states lie in the span of the others."""


def reciprocal_columns(ensemble: Ensemble, single: Ensemble | None = None) -> Matrix:
    """The reciprocal states as columns, in the basis of the span. Inverting the ladder avoids forming Ψ†Ψ.

    If `ensemble` holds several copies of each state, `single` holds one, for the advice.
    """
    if not ensemble.is_pure:
        raise InputError("mixed states have no reciprocal states; give kets")
    ladder = ensemble.span[1]
    if len(ladder) == len(ensemble):
        reciprocal = invert_lower(adjoint(ladder))
        # The length of a reciprocal state is 1 / the distance of its state from the span of the others.
        if (squared(reciprocal).sum(axis=0) < DEPENDENT**-2).all():
            return reciprocal
    raise DependentStatesError(_dependence_advice(ensemble, single or ensemble))


def _dependence_advice(ensemble: Ensemble, single: Ensemble) -> str:
    _, values, right = svd(ensemble.span[1])
    rank = min(int((values > DEPENDENT).sum()), len(ensemble) - 1)
    dependent = [ensemble.labels[i] for i in np.flatnonzero(np.linalg.norm(right[rank:], axis=0) > 1e-7)]
    gram = single.kets.conj() @ single.kets.T
    twins = np.argwhere(np.triu(np.abs(gram) > 1 - 1e-15, 1))
    if len(twins):
        remedy = f"{quoted(ensemble.labels[i] for i in twins[0])} are the same state, so remove one, or try "
    else:
        remedy = "remove some, or try "
        for power in range(2, MAX_COPIES + 1):
            if (
                ensemble.dimension < single.dimension**power <= MAX_DIMENSION
                and np.linalg.eigvalsh(gram**power)[0] > 1e-11
            ):
                remedy = f"try --copies {power}, or "
                break
    return (
        f"the states are linearly dependent: {quoted(dependent)} each lie in the span of the others (to within "
        f"{DEPENDENT:g}), so no measurement names them without error; {remedy}{OTHER_STRATEGIES}"
    )
