"""Measurements that the user already has: a POVM, or a unitary before a row of detectors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neumark.choices import Strategy
from neumark.errors import InputError, notify
from neumark.frontend.measurement import Measurement, verdict_labels
from neumark.limits import MAX_DIMENSION, MAX_MODES, check_limit
from neumark.numerics.arrays import Complex, adjoint, as_complex
from neumark.numerics.linear_algebra import gram_error, nearest_isometry
from neumark.states.ensemble import Ensemble, checked_labels
from neumark.states.spectra import EXACT, REPAIRABLE, distance_from_identity, entry_errors, positive_factors

# A matrix whose columns are orthonormal to this accuracy is used as it is.
_UNITARY = 1e-13
# A probability that typing a POVM to three decimals can make out of 0.
_NEVER = 1e-3


def given_povm(
    povm: object, ensemble: Ensemble | None, labels: Sequence[str] | None, inconclusive_element: int | None
) -> Measurement:
    """A detector for each eigenvector of each element, so the modes number the sum of the ranks."""
    elements = as_complex(povm, "POVM element")
    if elements.ndim != 3 or elements.shape[1] != elements.shape[2] or not elements.size:
        raise InputError(f"a POVM is a list of square matrices of one size, not an array of shape {elements.shape}")
    dimension = elements.shape[1]
    check_limit("the dimension", dimension, MAX_DIMENSION)
    check_limit("the number of POVM elements", len(elements), MAX_MODES)
    defect = distance_from_identity(elements.sum(axis=0))
    if not defect <= REPAIRABLE:
        raise InputError(
            f"the POVM elements sum to a matrix at a distance of {defect:.3g} from the identity, and we repair only "
            f"up to {REPAIRABLE}; check their scale, and include the inconclusive element if there is one"
        )
    if defect > EXACT:
        notify(f"repaired the POVM, whose elements summed to the identity only to within {defect:.1e}")
    factors = positive_factors(elements, "POVM element", entry_errors(elements), defect)
    owners = np.repeat(np.arange(len(factors)), [factor.shape[1] for factor in factors])
    check_limit("the sum of the POVM's ranks", len(owners), MAX_MODES)
    rows = adjoint(np.hstack(factors))
    if distance_from_identity(adjoint(rows) @ rows) > 10 * REPAIRABLE:
        raise InputError("the POVM's eigenvalues are as small as its rounding errors", remedies=["give more digits"])
    if ensemble is not None and ensemble.dimension != dimension:
        raise InputError(f"the states have dimension {ensemble.dimension} and the POVM {dimension}; make them agree")
    conclusive = _conclusive_elements(len(elements), inconclusive_element)
    kept = np.isin(owners, conclusive)
    if not kept.any():
        raise InputError("every element but the inconclusive one is 0, so the POVM never gives a verdict")
    ensemble, names = _named(ensemble, labels, conclusive, len(elements))
    rows, verdicts = nearest_isometry(rows)[kept], np.searchsorted(conclusive, owners[kept])
    measurement = Measurement(ensemble or Ensemble.basis(dimension), rows, verdicts, names, Strategy("povm"))
    if ensemble is not None and inconclusive_element is None and len(elements) == len(ensemble) + 1:
        _suggest_inconclusive_element(measurement)
    return measurement


def _suggest_inconclusive_element(measurement: Measurement) -> None:
    """An unambiguous measurement has one element that several states can trigger."""
    shared = np.flatnonzero((measurement.probabilities[:, :-1] > _NEVER).sum(axis=0) > 1)
    if len(shared) == 1:
        notify(
            f"element {shared[0]} counts as a verdict, so the verdicts identify no states; if it gives none, set "
            f"inconclusive_element to {shared[0]}"
        )


def _conclusive_elements(count: int, inconclusive: object) -> list[int]:
    is_whole = isinstance(inconclusive, int | np.integer) and not isinstance(inconclusive, bool)
    if inconclusive is not None and not (is_whole and inconclusive in range(count)):
        raise InputError(
            f"inconclusive_element must be the number of an element, from 0 to {count - 1}, not {inconclusive!r}"
        )
    return [element for element in range(count) if element != inconclusive]


def _named(
    ensemble: Ensemble | None, labels: Sequence[str] | None, conclusive: list[int], count: int
) -> tuple[Ensemble | None, tuple[str, ...]]:
    """The states and the verdicts' names. `labels` may name every element, or only those that give a verdict."""
    names = tuple(f"outcome {element}" for element in conclusive)
    if labels is not None and hasattr(labels, "__len__") and len(labels) == count:
        names = tuple(name for element, name in enumerate(checked_labels(labels, count)) if element in conclusive)
    elif labels is not None:
        names = checked_labels(labels, len(conclusive))
    if ensemble is None:
        return None, names
    own = verdict_labels(ensemble, Strategy("povm"))
    if len(own) != len(conclusive):
        if ensemble.groups:
            raise InputError(
                f"there are {len(own)} groups, but {len(conclusive)} elements give a verdict; give one for each group, "
                "and mark any other as inconclusive_element"
            )
        return ensemble, names
    if labels is None:
        return ensemble, own
    if ensemble.groups:
        return replace(ensemble, groups=tuple(names[own.index(group)] for group in ensemble.groups)), names
    return replace(ensemble, labels=names), names


def given_unitary(unitary: Complex) -> Measurement:
    names = tuple(f"output {mode}" for mode in range(len(unitary)))
    return Measurement(Ensemble.basis(len(unitary)), unitary, np.arange(len(unitary)), names, Strategy("unitary"))


def checked_unitary(matrix: object) -> Complex:
    """The matrix itself if it is unitary, or the nearest unitary if it was rounded."""
    unitary = as_complex(matrix, "row")
    if unitary.ndim != 2 or unitary.shape[0] != unitary.shape[1] or not unitary.size:
        raise InputError(f"a unitary is a square matrix, not an array of shape {unitary.shape}")
    check_limit("the number of modes", len(unitary), MAX_DIMENSION)
    if gram_error(unitary.T) < _UNITARY:
        return unitary
    nearest = nearest_isometry(unitary)
    distance = np.linalg.norm(unitary - nearest, 2)
    if not distance <= REPAIRABLE:
        raise InputError(
            f"the matrix is not unitary: its distance from the nearest unitary is {distance:.3g}, and we repair "
            f"only up to {REPAIRABLE}; check its entries and their scale"
        )
    if distance > EXACT / 10:
        notify(f"projected the matrix to the nearest unitary, at a distance of {distance:.2e}")
    return nearest
