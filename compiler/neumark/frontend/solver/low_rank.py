"""A quick guess at the optimum, at O(N²) a step, from a thin factor of the dual (Burer and Monteiro).

With F = (R†R)⁻¹, the dual problem is to minimise Tr V†FV over matrices V whose row i is at least √c_i long, and a few
columns are enough. Douglas-Rachford splitting, with momentum, takes turns at the two demands. The problem in V is not
convex, so the guess may be wrong: only the certificate makes it an answer.
"""

import math
from collections.abc import Iterator

import numpy as np

from neumark.numerics.arrays import Matrix, Real, without_pattern
from neumark.numerics.linear_algebra import add_to_diagonal, invert_positive, product, routine, single_precision
from neumark.progress import progress

# The penalty starts at this many times the smallest eigenvalue of F, which is about x for even answers. The splitting
# is stable while it stays several times above every x, so it is raised by this factor once a row is stretched by more.
_PENALTY, _RAISE, _MOST_STRETCH = 6.0, 3.0, 2.0
# No x exceeds 1, so a splitting that wants more than this has gone astray, and would overflow.
_MOST_PENALTY = 100.0
# Many states settle more slowly, and bear more momentum.
_MOMENTUM, _MOMENTUM_OF_MANY, _MANY = 0.7, 0.8, 32
_POWER_STEPS = 4
_STEPS_A_ROUND, _MOST_ROUNDS = 10, 16
# A guess is offered when a step changes V by less than this share, divided by N. Each further one is nearer.
_SETTLED, _NEARER, _MOST_GUESSES = 0.05, 10, 2
# Keeps a row of zeros from dividing by zero.
_TINY = np.array(1e-30, np.float32)
# NumPy takes longer to convert a Python number than to add it to a short array.
_ONE, _HALF = np.array(1, np.float32), np.array(0.5, np.float32)


def low_rank_guesses(overlaps: Matrix, weights: Real) -> Iterator[tuple[Real, Matrix]]:
    """Ever better guesses at x and V, from the matrix R†R."""
    splitting = _Splitting(single_precision(overlaps), weights)
    guesses = 0
    for rounds_left in reversed(range(_MOST_ROUNDS + len(weights) // 4)):
        change, settled = splitting.round(), _SETTLED / len(weights) / _NEARER**guesses
        progress.step("solving: the first guess changes by %.0e, and is ready at %.0e", change, settled)
        if change < settled or not rounds_left:
            stretches = splitting.stretches(splitting.rows)
            x = splitting.penalty * (1 - 1 / stretches[:, 0].astype(float))
            yield x, (splitting.rows * stretches).astype(overlaps.dtype)
            guesses += 1
            if guesses == _MOST_GUESSES:
                return


class _Splitting:
    """`rows` holds V and x at once: its row i is that of V, shortened by the share x_i / penalty."""

    def __init__(self, overlaps: Matrix, weights: Real) -> None:
        self.overlaps, self.weights = overlaps, weights.astype(np.float32)
        self.momentum = np.array(_MOMENTUM if len(weights) < _MANY else _MOMENTUM_OF_MANY, overlaps.dtype)
        directions, largest = _leading_directions(overlaps)
        self._start(directions, _PENALTY / largest)

    def _start(self, rows: Matrix, penalty: float) -> None:
        self.penalty = penalty
        self.rows = self.ahead = rows * self.stretches(rows)
        # This reflects any W in the V that minimises Tr V†FV + penalty·‖V − W‖².
        inverse = invert_positive(add_to_diagonal(penalty * self.overlaps, 1.0))
        self.reflection = add_to_diagonal(-2 * inverse, 1.0)

    def stretches(self, rows: Matrix) -> Matrix:
        """The factor that makes each row long enough."""
        squares = np.vecdot(rows, rows).real + _TINY
        return np.asarray(np.sqrt(np.maximum(self.weights / squares, _ONE))[:, None])

    def round(self) -> float:
        """Take some steps, and return the share by which the last one changed the rows."""
        if self.penalty < _MOST_PENALTY and self.stretches(self.rows).max() > _MOST_STRETCH:
            self._start(self.rows, _RAISE * self.penalty)
        gemm = routine("gemm", self.reflection.dtype)
        for _ in range(_STEPS_A_ROUND):
            # The mean of the rows and of their reflection in both demands.
            rows = gemm(1.0, self.reflection, self.ahead * (self.stretches(self.ahead) - _HALF), 0.5, self.ahead)
            step, self.rows = rows - self.rows, rows
            self.ahead = rows + self.momentum * step
        return float(np.abs(step).max() / np.abs(rows).max())


def _leading_directions(overlaps: Matrix) -> tuple[Matrix, float]:
    """Short columns that lean towards the top eigenvectors, and about the largest eigenvalue."""
    size = len(overlaps)
    rank = min(size, 2 + int(size**0.5 / 2))
    columns = without_pattern(size * rank).reshape(size, rank).astype(overlaps.dtype)
    growth = 1.0
    for _ in range(_POWER_STEPS):
        columns = product(overlaps, columns / growth)
        growth = math.sqrt(np.vdot(columns, columns).real)
    return columns / growth * 1e-3, growth
