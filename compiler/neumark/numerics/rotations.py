"""The inner loops that rotate pairs of rows or columns, through LAPACK. `kernels.py` has the same ones, compiled.

A rotation (c, s) takes x and y to c·x + s·y and c·y − s̄·x. All matrices are complex and C-contiguous, and are changed
in place. Amplitudes up to `noise` count as 0.
"""

import numpy as np
import scipy

from neumark.numerics.arrays import Complex, Index, Real, squared
from neumark.numerics.linear_algebra import PIVOT_SHARE

# For `_shorten_column`: the least amplitude that we divide by, the share of a squared length that counts as none,
# and the share of the longest row that makes a pivot.
SHORTENING = (1e-7, 3e-11, PIVOT_SHARE)
# Plain Python rotates so many amplitudes about as quickly as LAPACK, and spares a small job the import of SciPy.
_FEW_AMPLITUDES = 500


def apply_elements(rows: Complex, pairs: Index, theta: Real, phi: Real) -> None:
    """Rotate each pair of rows by (cos θ, −e^{−iφ} sin θ). A row that is paired with itself is multiplied by e^{iφ}."""
    turns = np.exp(1j * phi)
    cosines, sines = np.cos(theta), np.where(pairs[:, 0] == pairs[:, 1], turns, -turns.conj() * np.sin(theta))
    elements = list(zip(*pairs.T.tolist(), cosines.tolist(), sines.tolist(), strict=True))
    flat, width = rows.reshape(-1), rows.shape[1]
    if len(elements) * width <= _FEW_AMPLITUDES:
        rows.T[:] = [_through(elements, column) for column in rows.T.tolist()]
        return
    blas, lapack = scipy.linalg.blas, scipy.linalg.lapack
    for a, b, cosine, sine in elements:
        if a == b:
            blas.zscal(sine, flat, width, a * width)
        else:
            lapack.zrot(flat, flat, cosine, sine, width, a * width, 1, b * width, 1, True, True)


def _through(elements: list[tuple[int, int, float, complex]], light: list[complex]) -> list[complex]:
    for a, b, cosine, sine in elements:
        x, y = light[a], light[b]
        if a == b:
            light[a] = sine * x
        else:
            light[a], light[b] = cosine * x + sine * y, cosine * y - sine.conjugate() * x
    return light


def givens_chain(light: Complex, rows: Complex, skipped: int, noise: float, cosines: Real, sines: Complex) -> complex:
    """Gather `light` into its first entry by rotations of neighbours, from the last pair, and return that entry.

    The `rows` turn along, apart from their first `skipped` columns. The rotations go into `cosines` and `sines`.
    """
    flat, width = rows.reshape(-1), rows.shape[1]
    lapack = scipy.linalg.lapack
    *above, gathered = light.tolist()
    for number, own in enumerate(reversed(above)):
        if abs(own) > noise:
            cosine, sine, gathered = lapack.zlartg(own, gathered)
        else:  # a dark mode is crossed, which flips the sign
            cosine, sine, gathered = 0.0, -1.0, -gathered
        cosines[number], sines[number] = cosine, sine
        if skipped < width:
            upper = (len(above) - 1 - number) * width + skipped
            lapack.zrot(flat, flat, cosine, sine, width - skipped, upper, 1, upper + width, 1, True, True)
    return complex(gathered)


def null_columns(
    work: Complex, first: int, end: int, shares: Complex | None, noise: float, cosines: Real, sines: Complex
) -> None:
    """Gather each column from `first` up to `end` into its diagonal entry. The later columns turn along.

    Row k of `cosines` and `sines` gets the chain of column k, with a place for every pair of neighbours from the last.
    If row k of `shares` is not 0, column k is shortened first.
    """
    for column in range(first, end):
        if shares is not None and shares[column, column]:
            _shorten_column(work[column:], column, shares[column], noise)
        stop = len(work)
        while abs(work.item(stop - 1, column)) <= noise and stop > column + 1:
            stop -= 1
        rows, dark = work[column:stop], len(work) - stop
        gathered = givens_chain(rows[:, column], rows, column + 1, noise, cosines[column, dark:], sines[column, dark:])
        work[column, column] = gathered


def null_subdiagonals(work: Complex, first: int, end: int, noise: float, cosines: Real, sines: Complex) -> None:
    """Do the sweeps from `first` up to `end`. Each nulls the subdiagonal of `sweep` + 1 entries of a square matrix.

    Odd sweeps rotate rows, from its top. Even ones rotate columns, from its bottom. The rotations of all sweeps follow
    each other in `cosines` and `sines`. Spare columns of `work` are ignored.
    """
    (size, width), flat = work.shape, work.reshape(-1)
    lapack = scipy.linalg.lapack
    for sweep in range(first, end):
        if sweep % 2:
            at, advance, partner, along = (size - 1 - sweep) * width, width + 1, -width, 1
        else:
            at, advance, partner, along = (size - 1) * width + sweep, -width - 1, 1, width
        done = sweep * (sweep + 1) // 2
        for number in range(sweep + 1):
            cosine, sine, unwanted = 1.0, 0j, flat.item(at)
            if abs(unwanted) > noise:
                kept = flat.item(at + partner)
                cosine, sine, _ = lapack.zlartg(kept if abs(kept) > noise else 0j, unwanted)
                start = at if sweep % 2 else at % width
                lapack.zrot(flat, flat, cosine, sine, size - number, start + partner, along, start, along, True, True)
            cosines[done + number], sines[done + number] = cosine, sine
            at += advance


def _shorten_column(work: Complex, column: int, shares: Complex, noise: float) -> None:
    """Add a unit vector e to the first columns, in these `shares`, such that `column` ends in the most zeros.

    The further columns F give the projector FF† on the space that e is taken from, and they lose e.
    """
    weakest, used_up, pivot_share = SHORTENING
    free = work[:, len(shares) :].copy()
    dimensions = round(np.vdot(free, free).real)
    light = work[:, column] / shares[column]
    chosen, spare = np.zeros_like(light), 1.0
    for row in range(len(work) - 1, -1, -1):
        entry, reach = light[row] + chosen[row], np.vdot(free[row], free[row]).real
        if reach > weakest**2:
            rest = spare - abs(entry) ** 2 / reach
            if rest < -used_up or (rest > used_up and dimensions == 1):
                break
            direction = free @ (free[row].conj() / reach)
            chosen -= entry * direction
            free -= direction[:, None] * free[row]
            spare, dimensions = rest, dimensions - 1
        elif abs(entry * shares[column]) > noise:
            break
    if spare > used_up:  # the rest of its length lies along the free direction that is nearest to the first pivot
        reaches = squared(free).sum(axis=1)
        row = int((reaches >= pivot_share**2 * reaches.max()).argmax())
        chosen += free @ (free[row].conj() * (spare / reaches[row]) ** 0.5)
    chosen /= np.vdot(chosen, chosen).real ** 0.5
    weights = -(chosen.conj() @ work)
    weights[: len(shares)] = shares
    work += chosen[:, None] * weights
