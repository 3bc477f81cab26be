"""Choices that rounding must not make. The last bits of a result differ between processors, libraries and threads.

Values within a tolerance of each other tie, and the first in the given order wins.
"""

import numpy as np
from numpy.typing import ArrayLike

from neumark.numerics.arrays import Index

# Far above rounding, and far below what an experiment can tell apart. For values of the order of 1.
TIED = 1e-9


def first_largest(values: ArrayLike, tolerance: float = TIED) -> int:
    """`argmax`, but the first of the values that are within `tolerance` of the largest."""
    numbers = np.asarray(values, dtype=float)
    return int(np.argmax(numbers >= numbers.max() - tolerance))


def ascending_order(values: ArrayLike, tolerance: float = TIED) -> Index:
    """`argsort`, but a value within `tolerance` of the next smaller one ties with it, and ties keep their order."""
    numbers = np.asarray(values, dtype=float)
    order = np.argsort(numbers)
    ascending = numbers[order]
    ranks = np.zeros(len(numbers), dtype=np.intp)
    ranks[order[1:]] = np.cumsum(ascending[1:] > ascending[:-1] + tolerance)
    return np.argsort(ranks, kind="stable")
