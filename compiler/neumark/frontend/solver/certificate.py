"""The proof of optimality. It trusts nothing that a solver says."""

import numpy as np

from neumark.numerics.arrays import Matrix, Real, squared
from neumark.numerics.linear_algebra import product


def upper_bound(reciprocal: Matrix, weights: Real, factor: Matrix) -> float:
    """A bound on c·x over all feasible x, from any matrix V whatever.

    Z = V V† is positive by construction. Where ⟨r_i|Z|r_i⟩ falls short of c_i, adding the shortfall times |r_i⟩⟨r_i|
    makes Z dual feasible, and then c·x ≤ Tr Z by weak duality.
    """
    seen = squared(product(reciprocal, factor, "A†B")).sum(axis=1)
    return float(squared(factor).sum() + np.maximum(weights - seen, 0).sum())
