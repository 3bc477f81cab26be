"""Neumark's theorem: from a measurement's conclusive rows to orthonormal ones, on the fewest modes."""

import numpy as np
import scipy

from neumark.frontend.measurement import Measurement
from neumark.numerics.arrays import Complex, Matrix, Real, adjoint
from neumark.numerics.linear_algebra import ANY_PIVOT, echelon_form, gram, orthogonal_complement, product, spectrum
from neumark.progress import progress

# An eigenvalue of KK† this close to 1 is 1: that direction loses no light, and needs no mode for it.
_LOSSLESS = 1e-12
# A solver's own scaling leaves the largest eigenvalue of KK† well within this of 1.
_SOLVER_SCALING = 1e-6
# Singular values this close to the largest are lifted to it.
_SATURATED = 1e-9
# Up to this size, a whole spectrum is quicker than a part of it.
_SMALL = 20


def saturated(rows: Matrix) -> tuple[Matrix, float]:
    """The rows scaled so that their largest singular value is 1, and those very near it set to 1 too.

    This makes any answer feasible, and keeps a solver's rounding from costing modes. It mixes verdicts with a
    probability of only the square of that distance. Also returns the most by which that multiplies a probability.
    """
    overlaps = gram(rows, "AA†")
    values, vectors = _top_of_spectrum(overlaps)
    top = values > values[-1] * (1 - _SATURATED)
    lift = vectors[:, top] * (np.sqrt(values[-1] / values[top]) - 1)
    lifted = rows + product(lift, product(vectors[:, top], rows, "A†B"))
    return lifted / np.sqrt(values[-1]), float(values[-1] / values[top][0])


def _top_of_spectrum(overlaps: Matrix) -> tuple[Real, Matrix]:
    # A solver's answer is scaled already, and then only the top few eigenvectors are needed.
    if len(overlaps) > _SMALL:
        values, vectors = scipy.linalg.eigh(overlaps, subset_by_value=(1 - _SOLVER_SCALING, np.inf), check_finite=False)
        if len(values) and abs(values[-1] - 1) <= _SOLVER_SCALING / 2:
            return values, vectors
    return spectrum(overlaps)


def defect_factor(rows: Matrix) -> Matrix:
    """The fewest columns W with WW† = I − KK†, lower triangular."""
    values, vectors = spectrum(np.eye(len(rows)) - gram(rows, "AA†"))
    lossless = values.searchsorted(_LOSSLESS, "right")
    factor = vectors[:, lossless:] * np.sqrt(values[lossless:])
    return adjoint(echelon_form(adjoint(factor), ANY_PIVOT))


def orthonormal_rows(measurement: Measurement) -> Complex:
    """[K | W], with W in the input directions that no state uses as far as they go, and then in added vacuum modes."""
    progress.step("completing the measurement, step 1 of 3: the light that is inconclusive")
    basis, rows = measurement.on_span
    factor = defect_factor(rows)
    progress.step("completing the measurement, step 2 of 3: the directions that no state uses")
    spare = min(factor.shape[1], len(basis) - basis.shape[1])
    directions = np.hstack([basis, orthogonal_complement(basis, spare)])
    progress.step("completing the measurement, step 3 of 3: the rows of the unitary")
    on_inputs = product(np.hstack([rows, factor[:, :spare]]), directions, "AB†")
    return np.hstack([on_inputs, factor[:, spare:]]).astype(complex)
