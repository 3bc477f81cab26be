"""The steps of Rabelo, Rodrigues and Vianna (section III), one function each, for a user to inspect.

Like all states here, those returned are rows; the paper's matrices of states are their transposes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from neumark.arrays import Complex, Matrix, adjoint
from neumark.dilation import defect_factor
from neumark.ensemble import Ensemble
from neumark.ir.elements import NOISE
from neumark.ir.normal_form import split_blocks
from neumark.layouts.two_level import two_level_rotations
from neumark.linear_algebra import orthogonal_complement
from neumark.measurement import Measurement
from neumark.strategies.reciprocal import reciprocal_columns

__all__ = ["Rotation", "final_configuration", "ladder_form", "reciprocal_states", "rotations", "u0", "u1", "unitary"]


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


@dataclass(frozen=True)
class Rotation:
    """R_kl† = e^{iα} Rz(β) Ry(γ) Rz(δ) on `modes` (k, l), with Rz(x) = exp(−ixσz/2) and Ry(x) = exp(−ixσy/2)."""

    modes: tuple[int, int]
    alpha: float
    beta: float
    gamma: float
    delta: float


def rotations(matrix: Complex, negligible: float = NOISE) -> list[Rotation]:
    """The paper's Table I for a unitary: U = R₀₁† R₀₂† …, so light meets the last row first.

    Entries up to `negligible` get no rotation. A phase that no rotation takes up gets a last row with γ = 0.
    """
    pairs, blocks, remaining = two_level_rotations(matrix, negligible)
    for mode in np.flatnonzero(np.abs(np.angle(remaining)) > negligible) if len(matrix) > 1 else ():
        pair = min(int(mode), len(matrix) - 2) + np.arange(2)
        pairs = np.vstack([pairs, pair])
        blocks = np.concatenate([blocks, [np.diag(np.where(pair == mode, remaining[mode], 1))]])
    theta, phi, upper, lower = split_blocks(blocks)
    u, v = np.angle(upper), np.angle(lower)
    angles = np.column_stack([(u + v) / 2, v - u + phi, 2 * theta, -phi]) + 0.0
    return [Rotation((k, m), *row) for (k, m), row in zip(pairs.tolist(), angles.tolist(), strict=True)]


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
