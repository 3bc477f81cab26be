"""Thin wrappers of BLAS and LAPACK, for real or complex matrices in either precision.

Large products go through SciPy alone. NumPy ships a second BLAS, and two thread pools slow each other down.
`scipy.linalg` loads on first use, since it takes longer to import than a small program takes to simulate.
"""

from contextlib import AbstractContextManager
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from neumark.numerics.arrays import Index, Mask, Matrix, Real, adjoint, frozen, squared
from neumark.numerics.ties import TIED

_STRIP, _FITS_THE_CACHE = 32, 160
# A column this much shorter than the longest is no pivot, since it would magnify rounding errors. The value is not
# round, so that simple states do not fall on it.
PIVOT_SHARE = 0.0437
# A triangular factor keeps its zeros only if every column that is more than rounding is a pivot.
ANY_PIVOT = 3e-10
# Between eigenvalues of a density matrix that are this close, rounding would visibly turn the eigenvectors.
_SAME_EIGENVALUE = 3e-5
# No BLAS starts threads for two matrices whose sizes have a product up to this.
_SMALL_PRODUCT = 2**16
_BLAS = ("gemm", "herk", "syrk")


def product(left: Matrix, right: Matrix, form: str = "AB") -> Matrix:
    """AB, A†B or AB†, as `form` says."""
    if left.size * right.size <= _SMALL_PRODUCT:
        return np.asarray((left.conj().T if form == "A†B" else left).dot(right.conj().T if form == "AB†" else right))
    gemm = routine("gemm", left.dtype, right.dtype)
    return np.asarray(gemm(1.0, left, right, trans_a=2 * (form == "A†B"), trans_b=2 * (form == "AB†")))


def gram(matrix: Matrix, form: str = "A†A") -> Matrix:
    """A†A or AA†. A large one takes half the time of a product."""
    if matrix.size**2 <= _SMALL_PRODUCT:
        return product(matrix, matrix, "A†B" if form == "A†A" else "AB†")
    return _mirrored(_gram_triangle(matrix, form))


def gram_error(columns: Matrix) -> float:
    """The largest entry of A†A − I."""
    return float(np.abs(add_to_diagonal(_gram_triangle(columns, "A†A"), -1.0)).max())


def lower_gram(lower: Matrix) -> Matrix:
    """L†L for a lower triangular L."""
    if lower.size**2 <= _SMALL_PRODUCT:
        return gram(lower)
    return _mirrored(routine("lauum", lower.dtype)(lower, lower=True)[0])


def cholesky(matrix: Matrix) -> Matrix:
    """The lower triangular L with LL† = matrix. Raises LinAlgError unless the matrix is positive definite."""
    lower, info = routine("potrf", matrix.dtype)(matrix, lower=True)
    if info or not np.isfinite(lower[-1, -1]):
        raise LinAlgError("not positive definite")
    return np.asarray(lower)


def invert_lower(lower: Matrix) -> Matrix:
    inverse, info = routine("trtri", lower.dtype)(lower, lower=True)
    if info:
        raise LinAlgError("singular")
    return np.asarray(inverse)


def invert_positive(matrix: Matrix) -> Matrix:
    return lower_gram(invert_lower(cholesky(matrix)))


def add_to_diagonal(matrix: Matrix, values: Matrix | float) -> Matrix:
    """Add in place, and return the matrix."""
    _diagonal(matrix)[:] += values
    return matrix


def add_adjoint(matrix: Matrix) -> Matrix:
    """M + M† in place, a strip at a time: a whole transpose would miss the cache at every entry."""
    if len(matrix) <= _FITS_THE_CACHE:
        matrix += np.conj(matrix.T)
        return matrix
    for start in range(0, len(matrix), _STRIP):
        below, beside = matrix[start:, start : start + _STRIP], matrix[start : start + _STRIP, start:]
        total = below + adjoint(beside.copy(order="K"))
        below[:], beside[:] = total, adjoint(total)
    return matrix


def hermitian_part(matrices: Matrix) -> Matrix:
    return np.asarray(0.5 * (matrices + adjoint(matrices)))  # NumPy divides complex numbers slowly


def real_form(hermitian: Matrix) -> Matrix:
    """A Hermitian H as the real matrix Re H + Im H, which keeps inner products."""
    return np.asarray(hermitian.real + hermitian.imag)


def hermitian_of(stored: Matrix) -> Matrix:
    """The inverse of `real_form`, along the last two axes."""
    mirrored = stored.swapaxes(-1, -2)
    return np.asarray((0.5 + 0.5j) * stored + (0.5 - 0.5j) * mirrored)


def spectrum(hermitian: Matrix) -> tuple[Real, Matrix]:
    """The eigenvalues in ascending order, and their vectors as columns."""
    values, vectors, info = routine("heevd" if hermitian.dtype.kind == "c" else "syevd", hermitian.dtype)(hermitian)
    if info:
        raise LinAlgError("the eigenvalues did not converge")
    return values, vectors


def single_precision(matrix: Matrix) -> Matrix:
    return matrix.astype(np.complex64 if matrix.dtype.kind == "c" else np.float32)


def thin_qr(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Orthonormal columns Q, and the upper triangle R with QR = matrix."""
    reflectors, scales, triangle = _householder(matrix)
    return routine("orgqr", matrix.dtype)(reflectors[:, : len(scales)], scales, _STRIP * len(scales))[0], triangle


def _householder(matrix: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """LAPACK's reflectors and their scales, and the triangle R."""
    reflectors, scales, _, _ = routine("geqrf", matrix.dtype)(matrix, lwork=_STRIP * matrix.shape[1])
    return reflectors, scales, reflectors[: len(scales)] * _upper_triangle(len(scales), matrix.shape[1])


@lru_cache(maxsize=8)
def _upper_triangle(rows: int, columns: int) -> Mask:
    return frozen(np.arange(rows)[:, None] <= np.arange(columns))


def thin_svd(matrix: Matrix) -> tuple[Matrix, Real, Matrix]:
    """U, s and V†. LAPACK's fast method fails to converge on a few matrices, and those get its sure one."""
    try:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
    except LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, check_finite=False, lapack_driver="gesvd")
    return left, values, right


def graded_svd(matrix: Matrix) -> tuple[Matrix, Real, Matrix]:
    """`thin_svd` for columns of very different lengths, as rare states have. The short ones keep their digits.

    A QR factorisation with sorted rows and pivoted columns goes first (Cox and Higham).
    """
    order = np.argsort(-squared(matrix).sum(axis=0))
    rows = adjoint(matrix[:, order])
    basis, triangle, pivots = scipy.linalg.qr(rows, mode="economic", pivoting=True, check_finite=False)
    left, values, right = thin_svd(triangle)
    return adjoint(right)[np.argsort(pivots)], values, adjoint(product(basis, left))[:, np.argsort(order)]


def echelon_form(rows: Matrix, share: float = PIVOT_SHARE) -> Matrix:
    """Independent rows, mixed by the unitary that gives each a positive pivot with zeros below it.

    A row's pivot is the first column that is, from this row down, at least `share` as long as the longest. The
    result is the same however the rows were mixed before, so it is our one choice of a basis or a factor.
    """
    if not rows.size:
        return rows
    if len(rows) == 1:
        return np.asarray(rows / np.sign(rows[0, first_pivots(np.abs(rows[0]), share)]))
    work = _householder(rows)[2]
    # Mostly the first columns are the pivots, and then the triangle is the answer but for its phases.
    longest = np.sqrt(squared(work[::-1]).cumsum(axis=0).max(axis=1))[::-1]
    (misfits,) = (np.abs(work.diagonal()) < share * longest).nonzero()
    if not len(misfits):
        return np.asarray(work / np.sign(work.diagonal())[:, None])
    pivots = np.arange(len(work))
    for row in range(misfits[0], len(work)):
        pivots[row] = first_pivots(np.sqrt(squared(work[row:]).sum(axis=0)), share)
        _reflect(work[row:], pivots[row])
    return np.asarray(work / np.sign(work[np.arange(len(work)), pivots])[:, None])


def first_pivots(lengths: Real, share: float = PIVOT_SHARE) -> Index:
    """Along the last axis, the first entry that is at least `share` of the largest."""
    return np.asarray((lengths >= share * lengths.max(axis=-1, keepdims=True)).argmax(axis=-1))


def eigenspace_factor(values: Real, vectors: Matrix) -> Matrix:
    """V with V V† = Σ value |vector⟩⟨vector|, for ascending values. Each eigenspace is in echelon form."""
    rows = adjoint(vectors * np.sqrt(values))
    # The echelon form of a single row only takes a phase out, so those are done all at once.
    rows = rows / np.sign(rows[np.arange(len(rows)), first_pivots(np.abs(rows)), None])
    for first, end in pairwise([0, *(1 + np.flatnonzero(np.diff(values) > _SAME_EIGENVALUE)), len(values)]):
        if end - first > 1:
            rows[first:end] = echelon_form(rows[first:end])
    return adjoint(rows)


def _reflect(rows: Matrix, column: int) -> tuple[Matrix, complex]:
    """Householder's reflection I − τvv† of the rows, in place, which leaves this column one entry. Returns v and τ."""
    normal = rows[:, column] / np.linalg.norm(rows[:, column])
    sign = 1 if normal[0].real > -TIED else -1
    normal[0] += sign
    _mirror(rows, normal, sign / normal[0])
    return normal, sign / normal[0]


def _mirror(rows: Matrix, normal: Matrix, scale: complex) -> None:
    rows -= np.outer(scale * normal, np.einsum("i,ij", normal.conj(), rows))


def nearest_isometry(matrix: Matrix) -> Matrix:
    """The polar factor: the same singular vectors, with every singular value 1."""
    left, _, right = thin_svd(matrix)
    return np.asarray(left @ right)


def orthogonal_complement(isometry: Matrix, count: int | None = None) -> Matrix:
    """Orthonormal columns that are orthogonal to the given ones: all there are, or the first `count`.

    They are what Householder's reflections make of the last unit vectors.
    """
    size, used = isometry.shape
    count = size - used if count is None else count
    padded = np.zeros((size, count), dtype=isometry.dtype, order="F")
    add_to_diagonal(padded[used:], 1)
    if not (count and used):
        return padded
    geqrt, gemqrt = routine("geqrt", isometry.dtype), routine("gemqrt", isometry.dtype)
    reflectors, blocks, _ = geqrt(min(used, 32), isometry)
    each = np.arange(used)
    if np.abs(blocks.real[each % len(blocks), each] - 1).min() > TIED:
        return np.asarray(gemqrt(reflectors, blocks, padded, overwrite_c=True)[0])
    # LAPACK took the sign of a reflection from a real part that is 0 but for rounding. Our own reflections do not.
    work = np.array(isometry)
    reflections = [_reflect(work[column:, column:], 0) for column in range(used)]
    for column, (normal, scale) in reversed(list(enumerate(reflections))):
        _mirror(padded[column:], normal, scale.conjugate())
    return padded


def one_thread() -> AbstractContextManager[Any]:
    """For work on stacks of small matrices, which needs NumPy's BLAS beside SciPy's."""
    limited: AbstractContextManager[Any] = _thread_pools().limit(limits=1)
    return limited


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _gram_triangle(matrix: Matrix, form: str) -> Matrix:
    herk = routine("herk" if matrix.dtype.kind == "c" else "syrk", matrix.dtype)
    return np.asarray(herk(1.0, matrix, trans=2 * (form == "A†A"), lower=True))


def _diagonal(matrix: Matrix) -> Matrix:
    """A view that can be written to."""
    view = matrix.diagonal()
    view.setflags(write=True)
    return view


def _mirrored(lower: Matrix) -> Matrix:
    """The Hermitian matrix of a lower triangle whose other entries are 0."""
    _diagonal(lower)[:] *= 0.5
    return add_adjoint(lower)


@cache
def routine(name: str, *types: np.dtype[Any]) -> Any:
    """For a small matrix, SciPy takes longer to look a routine up than to run it."""
    find = scipy.linalg.get_blas_funcs if name in _BLAS else scipy.linalg.get_lapack_funcs
    return find(name, [np.empty(0, kind) for kind in types])
