"""The loops of `rotations.py`, which says what each does, compiled by Numba or loaded from its cache on import.

Numba renews its cache only when this file changes, so the kernels call nothing outside it.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from neumark.numerics.arrays import Complex, Index, Real
from neumark.numerics.rotations import SHORTENING

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Columns are rotated in strips of this many rows, which stay in the cache through a whole sweep.
_STRIP = 32
# A multiplication may fuse with an addition, which loses no accuracy. Nothing is reordered.
_FUSED = ("contract",)
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": set(_FUSED), "error_model": "numpy"}
# The kernels do not check their indices, so they take only contiguous arrays of these types.
_MATRIX, _COMPLEXES, _REALS = numba.complex128[:, ::1], numba.complex128[::1], numba.float64[::1]
_PAIRS = numba.types.Array(numba.intp, 2, "C", readonly=True)
_ANGLES = numba.types.Array(numba.float64, 1, "C", readonly=True)
_TOLERANCES = np.array(SHORTENING)

if getattr(numba.config, "DISABLE_JIT", False):
    raise ImportError("the kernels cannot run as plain Python")


def _helper(function: _Function) -> _Function:
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def _kernel(*types: Any) -> Callable[[_Function], _Function]:
    def compiled(function: _Function) -> _Function:
        try:
            return cast(_Function, numba.njit(types, cache=True, **_OPTIONS)(function))
        except Exception:  # a cache that is damaged, or cannot be written, raises almost anything
            return cast(_Function, numba.njit(types, **_OPTIONS)(function))

    return compiled


def _vector_rotation(entries: int) -> Any:
    """An instruction that rotates so many neighbouring entries at two places of a matrix, as vectors (re, im, …).

    Numba does not vectorise complex numbers by itself, which makes them three times as slow.
    """
    lanes = range(2 * entries)
    vector, lane_numbers = ir.VectorType(ir.DoubleType(), len(lanes)), ir.VectorType(ir.IntType(32), len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix, first, second, cosine, sine = arguments

        def repeated(even: Any, odd: Any) -> Any:
            filled = vector(None)
            for lane in lanes:
                filled = builder.insert_element(filled, odd if lane % 2 else even, ir.IntType(32)(lane))
            return filled

        def plus_product(total: Any, factors: Any, values: Any) -> Any:
            return builder.fadd(total, builder.fmul(factors, values, flags=_FUSED), flags=_FUSED)

        start = context.make_array(signature.args[0])(context, builder, matrix).data
        places = [builder.bitcast(builder.gep(start, [place]), vector.as_pointer()) for place in (first, second)]
        x, y = (builder.load(place, align=8) for place in places)
        re, im = builder.extract_value(sine, 0), builder.extract_value(sine, 1)
        # With −s̄ = −re + i·im, the two results differ only in the sign of re.
        for place, own, other, real in ((places[0], x, y, re), (places[1], y, x, builder.fneg(re))):
            swapped = builder.shuffle_vector(other, other, lane_numbers([lane ^ 1 for lane in lanes]))
            total = plus_product(builder.fmul(repeated(cosine, cosine), own), repeated(real, real), other)
            builder.store(plus_product(total, repeated(builder.fneg(im), im), swapped), place, align=8)
        return context.get_dummy_value()

    def typed(_: Any, matrix: Any, first: Any, second: Any, cosine: Any, sine: Any) -> Any:
        return numba.void(matrix, numba.intp, numba.intp, numba.float64, numba.complex128), generate

    return intrinsic(typed)


# Places count along the rows of the matrix, and are not checked.
_rotate_one, _rotate_two = _vector_rotation(1), _vector_rotation(2)


@_helper
def _rotate_runs(matrix: Complex, first: int, second: int, length: int, cosine: float, sine: complex) -> None:
    for offset in range(0, length - 1, 2):
        _rotate_two(matrix, first + offset, second + offset, cosine, sine)
    if length % 2:
        _rotate_one(matrix, first + length - 1, second + length - 1, cosine, sine)


@_helper
def _length(value: complex) -> float:
    """Quicker than abs, and as good for amplitudes, whose squares cannot overflow."""
    return math.sqrt(value.real**2 + value.imag**2)


@_helper
def _nulling(kept: complex, unwanted: complex, noise: float) -> tuple[float, complex, complex]:
    """The rotation that moves all of `unwanted` into `kept`, and what `kept` becomes, as LAPACK's zlartg gives them."""
    own = _length(kept) if _length(kept) > noise else 0.0
    total = math.sqrt(own**2 + _length(unwanted) ** 2)
    phase = complex(kept.real / own, kept.imag / own) if own else 1 + 0j
    return own / total, phase * unwanted.conjugate() * (1 / total), phase * total


@_kernel(_MATRIX, _PAIRS, _ANGLES, _ANGLES)
def apply_elements(rows: Complex, pairs: Index, theta: Real, phi: Real) -> None:
    width = rows.shape[1]
    for number in range(len(pairs)):
        a, b = pairs[number, 0], pairs[number, 1]
        turn = complex(math.cos(phi[number]), math.sin(phi[number]))
        if a == b:
            for entry in range(width):
                rows[a, entry] *= turn
        else:
            cosine, sine = math.cos(theta[number]), math.sin(theta[number])
            _rotate_runs(rows, a * width, b * width, width, cosine, -turn.conjugate() * sine)


@_kernel(_COMPLEXES, _MATRIX, numba.intp, numba.float64, _REALS, _COMPLEXES)
def givens_chain(light: Complex, rows: Complex, skipped: int, noise: float, cosines: Real, sines: Complex) -> complex:
    gathered: complex = light[-1]
    width = rows.shape[1]
    for number in range(len(light) - 1):
        upper = len(light) - 2 - number
        if _length(light[upper]) > noise:
            cosine, sine, gathered = _nulling(light[upper], gathered, noise)
        else:
            cosine, sine, gathered = 0.0, -1 + 0j, -gathered
        cosines[number], sines[number] = cosine, sine
        start = upper * width + skipped
        _rotate_runs(rows, start, start + width, width - skipped, cosine, sine)
    return gathered


@_helper
def _null_by_rows(work: Complex, sweep: int, noise: float, cosines: Real, sines: Complex) -> None:
    size, width = work.shape
    for column in range(sweep + 1):
        row = size - 1 - sweep + column
        cosines[column], sines[column] = 1.0, 0j
        if _length(work[row, column]) > noise:
            cosines[column], sines[column], _ = _nulling(work[row - 1, column], work[row, column], noise)
            start = row * width + column
            _rotate_runs(work, start - width, start, size - column, cosines[column], sines[column])


@_helper
def _null_by_columns(work: Complex, sweep: int, noise: float, cosines: Real, sines: Complex) -> None:
    """Rotation k follows from the k-th row from the bottom, once the rotations before it have passed that row."""
    size, width = work.shape
    for end in range(size, 0, -_STRIP):
        top = max(end - _STRIP, 0)
        for number in range(min(sweep + 1, size - top)):
            row, column = size - 1 - number, sweep - number
            if row < end:
                cosines[number], sines[number] = 1.0, 0j
                if _length(work[row, column]) > noise:
                    cosines[number], sines[number], _ = _nulling(work[row, column + 1], work[row, column], noise)
            cosine, sine = cosines[number], sines[number]
            for line in range(top, min(end, row + 1)):
                _rotate_one(work, line * width + column + 1, line * width + column, cosine, sine)


@_kernel(_MATRIX, numba.intp, numba.intp, numba.float64, _REALS, _COMPLEXES)
def null_subdiagonals(work: Complex, first: int, end: int, noise: float, cosines: Real, sines: Complex) -> None:
    for sweep in range(first, end):
        done = sweep * (sweep + 1) // 2
        if sweep % 2:
            _null_by_rows(work, sweep, noise, cosines[done:], sines[done:])
        else:
            _null_by_columns(work, sweep, noise, cosines[done:], sines[done:])


@_helper
def _reach(row: Complex) -> float:
    total = 0.0
    for entry in row:
        total += entry.real**2 + entry.imag**2
    return total


@_helper
def _take(free: Complex, row: int, amplitude: complex, chosen: Complex) -> None:
    """Take the direction that is nearest to `row` out of `free`, and add it to `chosen` with this amplitude there."""
    pivot, scale = free[row].copy(), 1 / _reach(free[row])
    for line in range(len(free)):
        direction = 0j
        for entry in range(len(pivot)):
            direction += free[line, entry] * pivot[entry].conjugate()
        chosen[line] += amplitude * scale * direction
        for entry in range(len(pivot)):
            free[line, entry] -= scale * direction * pivot[entry]


@_helper
def _shorten_column(work: Complex, column: int, shares: Complex, noise: float, tolerances: Real) -> None:
    weakest, used_up, pivot_share = tolerances
    free, chosen = work[:, len(shares) :].copy(), np.zeros(len(work), np.complex128)
    dimensions, spare = round(_reach(free.reshape(-1))), 1.0
    for row in range(len(work) - 1, -1, -1):
        entry, reach = work[row, column] / shares[column] + chosen[row], _reach(free[row])
        if reach > weakest**2:
            rest = spare - _length(entry) ** 2 / reach
            if rest < -used_up or (rest > used_up and dimensions == 1):
                break
            _take(free, row, -entry, chosen)
            spare, dimensions = rest, dimensions - 1
        elif _length(entry * shares[column]) > noise:
            break
    if spare > used_up:
        longest, row = 0.0, 0
        for line in range(len(free)):
            longest = max(longest, _reach(free[line]))
        while _reach(free[row]) < pivot_share**2 * longest:
            row += 1
        _take(free, row, complex(math.sqrt(spare * _reach(free[row]))), chosen)
    scale = 1 / math.sqrt(_reach(chosen))
    for other in range(column, work.shape[1]):
        weight = shares[other] if other < len(shares) else 0j
        for line in range(len(work) if other >= len(shares) else 0):
            weight -= scale * chosen[line].conjugate() * work[line, other]
        for line in range(len(work)):
            work[line, other] += scale * weight * chosen[line]


def _null_columns(
    work: Complex, first: int, end: int, shares: Any, noise: float, cosines: Real, sines: Complex, tolerances: Real
) -> None:
    for column in range(first, end):
        if shares is not None and shares[column, column]:
            _shorten_column(work[column:], column, shares[column], noise, tolerances)
        stop = len(work)
        while _length(work[stop - 1, column]) <= noise and stop > column + 1:
            stop -= 1
        rows, dark = work[column:stop], len(work) - stop
        light = rows[:, column].copy()
        gathered = givens_chain(light, rows, column + 1, noise, cosines[column, dark:], sines[column, dark:])
        work[column, column] = gathered


def null_columns(work: Complex, first: int, end: int, shares: Complex | None, *others: Any) -> None:
    _compiled_null_columns(has_shares=shares is not None)(work, first, end, shares, *others, _TOLERANCES)


@cache
def _compiled_null_columns(*, has_shares: bool) -> Callable[..., None]:
    """Only small circuits have shares, so large ones do not wait for that part to compile."""
    shares, table = _MATRIX if has_shares else numba.none, numba.float64[:, ::1]
    return _kernel(_MATRIX, numba.intp, numba.intp, shares, numba.float64, table, _MATRIX, _REALS)(_null_columns)
