"""States as physicists give them: as kets or density matrices, by their overlaps, or as Stokes or coherent states."""

from collections.abc import Callable, Mapping

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.limits import MAX_ENTRIES, MAX_STATES, check_limit
from neumark.numerics.arrays import Complex, Mask, adjoint, as_complex, densely, squared
from neumark.numerics.linear_algebra import ANY_PIVOT, echelon_form
from neumark.states.spectra import EXACT, REPAIRABLE, TYPED, entry_errors, positive_factors

# The Pauli matrices that go with S1, S2 and S3, whose +1 states are H, (1, 1)/√2 and (1, i)/√2.
_PAULI = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
# The overlaps come from differences of photon numbers, which beyond this lose too many digits.
_LARGEST_AMPLITUDE = 1000


def as_states(states: object) -> tuple[Complex, Mask]:
    """Kets as rows or else density matrices, and which states were given as matrices."""
    items, were_kets = _of_one_kind(_from_named_form(states) if isinstance(states, dict) else densely(states))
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


def _from_named_form(states: Mapping[object, object]) -> Complex:
    """Kets or density matrices, from a dictionary such as {"stokes": [[1, 0, 0], [0, 1, 0]]}."""
    if len(states) != 1 or (name := str(next(iter(states)))) not in FORMS:
        raise InputError(f"a dictionary of states has just one of the keys {quoted(FORMS)}, not {quoted(states)}")
    return FORMS[name](as_complex(states[name], f"{name!r}: row"))


def is_gram_matrix(matrix: Complex) -> bool:
    """Hermitian, with 1 on the diagonal and not only there. Its rows are no unit vectors."""
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or np.abs(matrix).max() > 1 + TYPED:
        return False
    departures = np.abs(matrix - np.eye(len(matrix)))
    return bool(max(departures.diagonal().max(), np.abs(matrix - adjoint(matrix)).max()) < TYPED < departures.max())


def _from_overlaps(gram: Complex) -> Complex:
    """The kets in ladder form, which is unique: the first has one amplitude, the second two, and so on."""
    if gram.ndim != 2 or not 0 < len(gram) == gram.shape[1]:
        raise InputError(f"'overlaps' must be a square matrix, such as [[1, 0.6], [0.6, 1]], not of shape {gram.shape}")
    check_limit("the number of states", len(gram), MAX_STATES)
    for faults, rule in (
        (np.diag(np.abs(gram.diagonal() - 1)), "a state's overlap with itself is 1"),
        (np.abs(gram) - 1, "no overlap exceeds 1"),
        (np.abs(gram - adjoint(gram)), "the entry across the diagonal must be its complex conjugate"),
    ):
        for row, column in np.argwhere(faults > TYPED)[:1]:
            entry = np.real_if_close(gram[row, column])
            raise InputError(f"the overlap of states {row} and {column} is {entry:.6g}, but {rule}")
    if (lowest := np.linalg.eigvalsh(gram)[0]) < -TYPED:
        raise InputError(
            f"no states have these overlaps: the matrix is not positive, with an eigenvalue of {lowest:.3g}; check "
            "their signs and phases, and give ⟨ψᵢ|ψⱼ⟩ itself, not its square"
        )
    (factor,) = positive_factors(gram[None], "matrix of overlaps", errors=np.zeros(1))
    ladder = echelon_form(adjoint(factor), ANY_PIVOT)
    return np.asarray((ladder / np.linalg.norm(ladder, axis=0)).T, dtype=complex)


def _from_stokes(stokes: Complex) -> Complex:
    """Jones vectors (H, V) if all states are pure, and otherwise density matrices."""
    if stokes.ndim != 2 or stokes.shape[1] not in (3, 4) or not len(stokes) or stokes.imag.any():
        raise InputError("'stokes' needs a row of real numbers for each state: S1, S2, S3, or else S0, S1, S2, S3")
    powers = stokes.real[:, 0] if stokes.shape[1] == 4 else np.ones(len(stokes))
    for state in np.flatnonzero(powers <= 0)[:1]:
        raise InputError(f"state {state} has S0 = {powers[state]:g}; S0 is its power, and must be above 0")
    vectors = stokes.real[:, -3:] / powers[:, None]
    lengths = np.hypot.reduce(vectors, axis=1)
    for state in np.flatnonzero(lengths > 1 + REPAIRABLE)[:1]:
        raise InputError(
            f"the Stokes vector of state {state} has a length of {lengths[state]:.4g}, but none exceeds 1; divide it "
            "by S0, or give S0 too"
        )
    rounding = entry_errors(stokes[:, None]) * np.abs(vectors).sum(axis=1) / powers
    is_pure = lengths > 1 - np.maximum(rounding, EXACT)
    if (moved := np.abs(lengths - 1)[is_pure].max(initial=0)) > EXACT:
        notify(f"took Stokes vectors whose length is within {moved:.1e} of 1 for pure states")
    vectors[is_pure] /= lengths[is_pure, None]
    if not is_pure.all():
        return np.asarray((np.eye(2) + np.tensordot(vectors, _PAULI, axes=1)) / 2)
    s1, s2, s3 = vectors.T
    polar, azimuth = np.arctan2(np.hypot(s2, s3), s1), np.arctan2(s3, s2)
    return np.column_stack([np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)])


def _from_coherent(amplitudes: Complex) -> Complex:
    """⟨α|β⟩ = exp(α*·β − |α|²/2 − |β|²/2). A plain list has one mode."""
    if amplitudes.ndim not in (1, 2) or not amplitudes.size:
        raise InputError("'coherent' needs the amplitudes α, with a row for each state and a column for each mode")
    alphas = amplitudes.reshape(-1, 1) if amplitudes.ndim == 1 or len(amplitudes) == 1 else amplitudes
    check_limit("the number of states", len(alphas), MAX_STATES)
    if (largest := np.abs(alphas).max()) > _LARGEST_AMPLITUDE:
        raise InputError(f"a coherent amplitude of {largest:.3g} is above the limit of {_LARGEST_AMPLITUDE}; check it")
    photons = squared(alphas).sum(axis=1)
    gram = np.exp(alphas.conj() @ alphas.T - (photons[:, None] + photons) / 2)
    np.fill_diagonal(gram, 1)
    notify(
        "the success and its bound hold for the coherent states themselves, but the circuit acts on a single photon "
        "in states with the same overlaps; it is no receiver for laser pulses"
    )
    return _from_overlaps(gram)


FORMS: dict[str, Callable[[Complex], Complex]] = {
    "overlaps": _from_overlaps,
    "stokes": _from_stokes,
    "coherent": _from_coherent,
}
