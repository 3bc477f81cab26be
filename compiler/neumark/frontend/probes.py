"""Superpositions to test a circuit with. Basis states show neither a wrong input phase nor a conjugated U."""

import numpy as np

from neumark.numerics.arrays import Complex

_PROBES = 4


def superpositions(dimension: int) -> Complex:
    """A few fixed unit kets, one a row, with equal magnitudes and phases that follow no pattern."""
    phases = np.arange(_PROBES * dimension).reshape(_PROBES, -1) ** 2.0
    return np.asarray(np.exp(1j * phases) / np.sqrt(dimension))
