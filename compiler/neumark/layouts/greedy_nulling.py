"""Null orthonormal rows by rotations between any two modes, always taking the one that leaves the fewest entries."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neumark.ir.circuit import Circuit
from neumark.layouts.nulling import circuit_of_rotations
from neumark.numerics.arrays import NOISE, Complex, Index, Real
from neumark.numerics.rotations import givens_chain

# Entries below this count as 0, and ratios this close as equal.
SMALL = 3e-11


@dataclass
class WorkLimit:
    """Entries that the search may still look at: a few seconds' worth."""

    left: int = 20_000_000

    @property
    def spent(self) -> bool:
        return self.left <= 0


class Chain(NamedTuple):
    pairs: Index
    cosines: Real
    sines: Complex


def null_into_first(light: Complex, others: Complex, modes: Index) -> Chain:
    """Gather `light` into the first of its ascending `modes`, by rotations from the last, which must be lit.

    `others` is contiguous, has a row for each of these modes, and is rotated along, in place.
    """
    cosines, sines = np.empty(len(modes) - 1), np.empty(len(modes) - 1, dtype=complex)
    givens_chain(light, others, 0, NOISE, cosines, sines)
    return Chain(np.column_stack([modes[:-1], modes[1:]])[::-1], cosines, sines)


def null_greedily(rows: Complex, earlier: list[Chain], work_limit: WorkLimit, seed: int) -> tuple[Circuit, Index]:
    """The `earlier` rotations, then those that leave each row in a single mode, and those modes. `seed` breaks ties."""
    chains = [Chain(np.empty((0, 2), dtype=np.intp), np.empty(0), np.empty(0, dtype=complex)), *earlier]
    work = np.array(rows.conj().T, order="C")  # a row a mode, a column a detector
    size = len(work)
    work[np.abs(work) < SMALL] = 0
    ties = np.random.default_rng(seed).random((size, size)) / 2 if seed else np.zeros((size, size))
    scores = np.full((size, size), -np.inf)
    pivots = np.zeros((size, size), dtype=np.intp)
    stale = np.arange(size)
    while (counts := np.count_nonzero(work, axis=0)).max(initial=0) > 1:
        work_limit.left -= len(stale) * (work.size + 2000)
        for mode in stale.tolist() if not work_limit.spent else ():
            scores[mode], pivots[mode] = _best_rotations(work, mode)
            scores[:, mode], pivots[:, mode] = scores[mode], pivots[mode]
        if not work_limit.spent and scores.max() > 0:
            # Among equals, work on the detector that is nearest to done.
            ranks = np.where(scores == scores.max(), ties - counts[pivots], -np.inf)
            stale = np.sort(np.unravel_index(ranks.argmax(), ranks.shape))
            detector = pivots[stale[0], stale[1]]
        else:
            detector = np.where(counts > 1, counts, size + 1).argmin()
            stale = np.flatnonzero(work[:, detector])
        block = work[stale]
        chains.append(null_into_first(work[stale, detector], block, stale))
        work[stale] = np.where(np.abs(block) < SMALL, 0, block)
        # A finished detector owns its mode, and what the others have there is rounding.
        if np.count_nonzero(work[:, detector]) == 1:
            work[stale[0], np.arange(work.shape[1]) != detector] = 0
    pairs, cosines, sines = map(np.concatenate, zip(*chains, strict=True))
    return circuit_of_rotations(pairs, cosines, sines, np.zeros(size)), np.abs(work).argmax(axis=0)


def _best_rotations(work: Complex, mode: int) -> tuple[Real, Index]:
    """For each partner of `mode`: by how much the best rotation lowers the number of entries, and an entry it nulls.

    One rotation nulls all detectors that see the two modes in the same ratio, and in the other mode all that see them
    in the orthogonal ratio. It spoils every zero that has a non-zero partner.
    """
    own = work[mode]
    both = (work != 0) & (own != 0)
    spoiled = ((work != 0) != (own != 0)).sum(axis=1)
    # A ratio is a point on the Bloch sphere. Its distance along a generic axis is shared by its antipode alone.
    overlap, power = 2 * work * own.conj(), np.abs(work) ** 2 + np.abs(own) ** 2
    height = 0.5377 * overlap.real + 0.3188 * overlap.imag + 0.7806 * (power - 2 * np.abs(own) ** 2)
    keys = np.where(both, np.abs(height) / np.where(both, power, 1), np.nan)
    order = np.argsort(keys, axis=1, kind="stable")
    keys = np.take_along_axis(keys, order, axis=1)
    position = np.arange(keys.shape[1])
    starts = np.where(np.diff(keys, axis=1, prepend=-1.0) < SMALL, 0, position)
    # Within a run of equal keys, the detectors go by their numbers.
    order = np.take_along_axis(order, np.lexsort((order, np.maximum.accumulate(starts, axis=1))), axis=1)
    runs = np.where(np.isnan(keys), 0, position - np.maximum.accumulate(starts, axis=1) + 1)
    scores = np.where(both.any(axis=1), runs.max(axis=1) - spoiled, -np.inf)
    scores[mode] = -np.inf
    return scores, order[np.arange(len(work)), runs.argmax(axis=1)]
