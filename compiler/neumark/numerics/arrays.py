"""Array types, and the conversion of whatever a user holds into one."""

import math
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from neumark.errors import InputError
from neumark.limits import MAX_ENTRIES, check_limit

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
# Real or complex, whichever the data are: real states get real arithmetic.
Matrix = NDArray[Any]

# Amplitudes and angles below this are rounding noise, and count as exactly 0.
NOISE = 1e-14
# Keeps a share or a logarithm finite when no light arrives.
NO_LIGHT = 1e-300

_Array = TypeVar("_Array", bound=Matrix)


def frozen(array: _Array) -> _Array:
    array.setflags(write=False)
    return array


def adjoint(matrix: Matrix) -> Matrix:
    """Of a matrix, or of each in a stack."""
    return matrix.conj().swapaxes(-1, -2) if matrix.ndim > 1 else matrix.conj()


def squared(amplitudes: Matrix) -> Real:
    """|amplitude|², entry by entry."""
    return np.asarray(amplitudes.real**2 + amplitudes.imag**2, dtype=float)


@lru_cache(maxsize=8)
def without_pattern(size: int) -> Real:
    """A unit vector without symmetry to start an iteration from. It is fixed, so every run takes the same steps."""
    vector = np.cos(np.arange(1.0, size + 1) ** 2)
    return frozen(np.asarray(vector / np.linalg.norm(vector)))


def real_if_possible(matrix: Matrix) -> Matrix:
    """For entries of the order of 1. An imaginary part in their last bits must not change how we work."""
    return matrix if (np.abs(matrix.imag) > NOISE).any() else matrix.real


def as_complex(values: object, what: str) -> Complex:
    """A new finite array from an array, nested lists, or QuTiP objects. `what` names one item, such as "state"."""
    if isinstance(values, np.ndarray):
        check_limit("the number of entries", values.size, 2 * MAX_ENTRIES)
    dense = densely(values)
    try:
        array = np.array(dense, dtype=complex, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(_why_not_numeric(dense, what)) from None
    if np.count_nonzero(np.isfinite(array)) < array.size:
        place = f"{what} {np.argwhere(~np.isfinite(array))[0][0]}" if array.ndim else f"the {what}"
        raise InputError(f"{place} holds NaN, infinity or nothing; every entry must be a finite number")
    return array


def densely(values: Any, depth: int = 0) -> Any:
    """QuTiP objects and sparse matrices as arrays, alone or in a list. Anything else stays as it is."""
    if isinstance(values, np.ndarray) and (values.dtype != object or not values.ndim):
        return values
    if hasattr(values, "full") and hasattr(values, "isbra"):  # QuTiP, known by its methods alone
        is_stacked = values.isoperket or values.isoperbra  # a density matrix, column after column
        is_row = values.isoperbra or (values.isbra and not values.isket)
        dense = values.full().conj().T if is_row else values.full()
        return dense.reshape(math.isqrt(dense.size), -1, order="F") if is_stacked else dense
    if hasattr(values, "toarray"):
        return values.toarray()
    is_list = isinstance(values, list | tuple | np.ndarray) and depth == 0
    return [densely(item, 1) for item in values] if is_list else values


def _why_not_numeric(items: object, what: str) -> str:
    if not isinstance(items, list):
        return f"expected a list or array of numbers for each {what}, not {type(items).__name__}"
    shapes = []
    for number, item in enumerate(items):
        try:
            shapes.append(np.array(item, dtype=complex).shape)
        except (TypeError, ValueError, OverflowError):
            return f"{what} {number} is ragged or holds something that is not a number; give numbers only"
        if shapes[-1] != shapes[0]:
            first, last = ("×".join(map(str, shape)) or "1" for shape in (shapes[0], shapes[-1]))
            return f"{what} {number} has {last} entries, but {what} 0 has {first}; give all the same length"
    return f"could not read the numbers of each {what}"
