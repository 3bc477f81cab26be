"""From a measurement to its unitary U = U1·U0, in the steps of Rabelo, Rodrigues and Vianna (section III).

Like all states here, those returned are rows; the paper's matrices of states are their transposes.
"""

import numpy as np
from scipy.linalg import qr

from neumark.frontend.dilation import defect_factor
from neumark.frontend.measurement import Measurement
from neumark.frontend.strategies.reciprocal import reciprocal_columns
from neumark.numerics.arrays import Complex, Matrix, adjoint
from neumark.numerics.linear_algebra import orthogonal_complement
from neumark.states.ensemble import Ensemble


def ladder_form(ensemble: Ensemble) -> Complex:
    """The states in a basis of their span in which state i has only the first i + 1 components."""
    return ensemble.span[1].T.astype(complex)


def reciprocal_states(ensemble: Ensemble) -> Complex:
    """The states Q̃ in the span with ⟨Q̃_i|Q_k⟩ = δ_ik. Verdict i has the POVM element p_i |Q̃_i⟩⟨Q̃_i|."""
    return np.asarray((ensemble.span[0] @ reciprocal_columns(ensemble)).T, dtype=complex)


def final_configuration(measurement: Measurement) -> Complex:
    """The states as the detectors see them: conclusive amplitudes first, then a triangle of inconclusive ones."""
    basis, _ = measurement.on_span
    return np.asarray(measurement.ensemble.kets @ (_isometry(measurement) @ adjoint(basis)).T, dtype=complex)


def u0(measurement: Measurement) -> Complex:
    """The unitary that takes the states, padded with vacuum modes, to their ladder form."""
    return _u0(measurement, len(_isometry(measurement)))


def u1(measurement: Measurement) -> Complex:
    """The unitary that takes the ladder form to the final configuration.

    The paper takes it from the SVD of Σ|Q_if⟩⟨Q_i|, which squares the condition number of the states. We complete
    the isometry between the two, which is the same map on their span.
    """
    return _completed(_isometry(measurement))


def unitary(measurement: Measurement) -> Complex:
    """U = U1·U0."""
    second = u1(measurement)
    return second @ _u0(measurement, len(second))


def _isometry(measurement: Measurement) -> Matrix:
    """The map from the span of the states to the detectors, with zero rows up to the dimension of the states."""
    basis, rows = measurement.on_span
    inconclusive = adjoint(defect_factor(adjoint(rows)))
    if len(inconclusive):  # the paper's gauge: the last state has one inconclusive amplitude, the one before two, …
        mixing, triangle = qr(inconclusive @ adjoint(basis) @ measurement.ensemble.kets[::-1].T)
        mixing[:, : min(triangle.shape)] *= np.sign(triangle.diagonal().real) + (triangle.diagonal() == 0)
        inconclusive = adjoint(mixing) @ inconclusive
    padding = np.zeros((max(0, len(basis) - len(rows) - len(inconclusive)), basis.shape[1]))
    return np.vstack([rows, inconclusive, padding])


def _completed(isometry: Matrix) -> Complex:
    return np.hstack([isometry, orthogonal_complement(isometry)]).astype(complex)


def _u0(measurement: Measurement, modes: int) -> Complex:
    basis, _ = measurement.on_span
    padded = np.eye(modes, dtype=complex)
    padded[: len(basis), : len(basis)] = _completed(basis)
    return adjoint(padded)
