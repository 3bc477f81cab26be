"""What the fits share: linear least squares, standard errors, and the way to give up."""

import numpy as np

from neumark.for_backends import Real


class BadFit(Exception):
    """The data do not give a number that may go into a chip file. The message starts with 'dead' or 'poor fit'."""


def linear_fit(design: Real, values: Real) -> tuple[Real, Real]:
    """The coefficients and the residuals."""
    coefficients: Real = np.asarray(np.linalg.lstsq(design, values)[0], dtype=float)
    return coefficients, design @ coefficients - values


def sensitivities(sums: Real, jacobian: Real) -> Real:
    """The standard errors, for a noise of 1, of sums of the unknowns. `sums` has a row of weights for each."""
    _, values, vectors = np.linalg.svd(jacobian, full_matrices=False)
    return np.asarray(np.linalg.norm(sums @ (vectors.T / np.maximum(values, 1e-100)), axis=1))


def noise_of(residuals: Real, unknowns: int) -> float:
    return float(np.sqrt(residuals @ residuals / max(len(residuals) - unknowns, 1)))


def rms(values: Real) -> float:
    return float(np.sqrt(np.mean(values**2)))
