"""From the states as a user holds them to one array of kets or of density matrices, with norms or traces of 1."""

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.limits import MAX_ENTRIES, check_limit
from neumark.numerics.arrays import Complex, Mask, as_complex, densely
from neumark.states.forms import from_named_form
from neumark.states.spectra import EXACT, TYPED

# A norm or a sum this close to 1 is left as it is, so that files round-trip to the last bit.
LAST_BITS = 1e-14
# Below this, dividing by an amplitude would overflow.
_SMALLEST_AMPLITUDE = 1e-300


def as_states(states: object) -> tuple[Complex, Mask]:
    """Kets as rows or else density matrices, and which states were given as matrices."""
    items, were_kets = _of_one_kind(from_named_form(states) if isinstance(states, dict) else densely(states))
    array = as_complex(items, "state")
    if array.ndim == 2 and is_density_matrix(array):
        raise InputError("this is one density matrix, not a list of states; give a list of them, as in [rho0, rho1]")
    if array.ndim == 3 and 1 in array.shape[1:]:
        array = array.reshape(len(array), array.shape[1] * array.shape[2])
    if not array.size or not (array.ndim == 2 or (array.ndim == 3 and array.shape[1] == array.shape[2])):
        raise InputError(
            f"expected a list of kets or of square density matrices, not an array of shape {array.shape}; "
            "two kets look like [[1, 0], [0.6, 0.8]]"
        )
    were_matrices = np.full(len(array), array.ndim == 3)
    were_matrices[were_kets] = False
    return array, were_matrices


def is_density_matrix(matrix: Complex) -> bool:
    """Its rows would make no kets of norm 1, so this cannot be what was meant by a list of states."""
    if not 1 < len(matrix) == matrix.shape[1] or np.abs(matrix).max() > 1 or abs(matrix.trace() - 1) > TYPED:
        return False
    if not matrix.any(axis=1).all():  # a zero vector is refused as such
        return False
    is_hermitian = np.abs(matrix - matrix.conj().T).max() < TYPED
    return bool(is_hermitian and np.linalg.eigvalsh(matrix)[0] > -TYPED)


def _of_one_kind(items: object) -> tuple[object, list[int]]:
    """In a list that holds both kets and density matrices, the kets become matrices. Also returns their places."""
    if not isinstance(items, list):
        return items, []
    try:
        arrays = [np.asarray(item, dtype=complex) for item in items]
    except (TypeError, ValueError, OverflowError):
        return items, []  # `as_complex` names the fault
    size = next((len(array) for array in arrays if array.ndim == 2 and array.shape[0] == array.shape[1] > 1), 0)
    kets = [place for place, array in enumerate(arrays) if size and array.shape in ((size,), (size, 1), (1, size))]
    if kets:
        check_limit("the number of entries", len(arrays) * size**2, 2 * MAX_ENTRIES)
    with np.errstate(all="ignore"):  # `as_complex` refuses what overflows
        for place in kets:
            arrays[place] = np.outer(arrays[place], arrays[place].conj())
    return arrays, kets


def normalised(states: Complex, labels: tuple[str, ...]) -> Complex:
    flat = states.reshape(len(states), -1)
    norms = np.hypot.reduce(np.abs(flat), axis=1)  # squares might overflow
    sizes = norms if states.ndim == 2 else np.trace(states, axis1=1, axis2=2).real
    departures = np.abs(sizes - 1)
    if departures.max() <= LAST_BITS:
        return states
    if zero := [labels[state] for state in np.flatnonzero(norms < _SMALLEST_AMPLITUDE)]:
        raise InputError(f"state {quoted(zero)} is a zero vector; give it amplitudes or remove it")
    for state in np.flatnonzero(~np.isfinite(sizes) | (sizes <= 0))[:1]:
        raise InputError(f"state {labels[state]!r} has a norm or trace of {sizes[state]:.3g}; it should be 1")
    if off := [labels[state] for state in np.flatnonzero(departures > EXACT)]:
        worst = sizes[departures.argmax()]
        notify(f"normalised state {quoted(off)}, with a norm or trace as far from 1 as {worst:.10g}")
    return np.asarray((flat / np.where(departures > LAST_BITS, sizes, 1)[:, None]).reshape(states.shape))
