"""Positive matrices as people type them, factored at their true rank."""

import numpy as np

from neumark.errors import InputError, notify
from neumark.numerics.arrays import Complex, adjoint, real_if_possible

# Further than this from valid is a mistake, not rounding.
REPAIRABLE = 0.02
EXACT = 1e-10


def positive_factors(matrices: Complex, what: str, defect: float = 0.0) -> list[Complex]:
    """For each matrix M, the fewest columns V with M ≈ V V†.

    An eigenvalue counts as 0 when the digits given, or a known `defect` of the whole set, cannot tell it from 0.
    """
    hermitian = (matrices + matrices.conj().transpose(0, 2, 1)) / 2
    values, vectors = np.linalg.eigh(real_if_possible(hermitian))
    skew = np.abs(matrices - hermitian).max(axis=(1, 2))
    for distances, fault in ((skew, "Hermitian"), (-values[:, 0], "positive")):
        if distances.max() > REPAIRABLE:
            raise InputError(
                f"{what} {distances.argmax()} is not {fault}: it is at a distance of {distances.max():.3g}, and we "
                f"repair only up to {REPAIRABLE}; check its entries and their signs"
            )
    # An error of half a last digit in every entry moves an eigenvalue by at most this much.
    spread = np.minimum(np.abs(vectors).sum(axis=1) ** 2, 2 * np.sqrt(values.shape[1]))
    floor = np.maximum(
        _last_digit(matrices) / np.sqrt(2) * spread, np.clip(2 * max(defect, -values.min()), 1e-13, 1e-3)
    )
    keep = values > floor
    moved = max(np.abs(values[~keep]).max(initial=0), skew.max())
    if moved > EXACT:
        notify(
            f"repaired each {what} by up to {moved:.1e}, taking eigenvalues that small for rounding errors; if "
            "they are real, give the entries to more significant digits"
        )
    return [(v[:, k] * np.sqrt(w[k])).astype(complex) for w, v, k in zip(values, vectors, keep, strict=True)]


def distance_from_identity(matrix: Complex) -> float:
    return float(np.abs(np.linalg.eigvalsh((matrix + adjoint(matrix)) / 2) - 1).max())


def _last_digit(matrices: Complex) -> float:
    """The place of the last decimal typed. Up to three decimals, or all sixteen, are taken as exact."""
    parts = np.stack([matrices.real, matrices.imag])
    for decimals in range(3, 13):
        if np.abs(parts - parts.round(decimals)).max() < 1e-15:
            return 0.0 if decimals == 3 else 10.0**-decimals
    return 0.0
