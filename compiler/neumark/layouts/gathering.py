"""Nulling from the input side: gather the light that one detector should see into one mode, detector by detector."""

import numpy as np
from scipy.linalg import lapack

from neumark.ir.circuit import Circuit
from neumark.ir.elements import NOISE
from neumark.ir.normal_form import splitters_then_phases
from neumark.numerics.arrays import Complex, Index, Mask, Real, squared

# From this length, a LAPACK call for each pair of rows beats NumPy on all of them.
_LONG_ROWS = 64


class Rotations:
    """The beam splitters found so far, in the order that light meets them."""

    def __init__(self) -> None:
        self._pairs: list[Index] = [np.empty((0, 2), dtype=np.intp)]
        self._theta: list[Real] = [np.empty(0)]
        self._phi: list[Real] = [np.empty(0)]

    def add(self, pairs: Index, theta: Real, phi: Real) -> None:
        self._pairs.append(pairs)
        self._theta.append(theta)
        self._phi.append(phi)

    def copy(self) -> "Rotations":
        other = Rotations()
        other.add(np.concatenate(self._pairs), np.concatenate(self._theta), np.concatenate(self._phi))
        return other

    def circuit(self, output_phases: Real) -> Circuit:
        pairs, theta, phi = np.concatenate(self._pairs), np.concatenate(self._theta), np.concatenate(self._phi)
        return splitters_then_phases(pairs, theta, phi, output_phases)


def lit(amplitudes: Complex) -> Mask:
    return np.asarray(np.abs(amplitudes) > NOISE)


def gather(light: Complex, others: Complex, modes: Index, rotations: Rotations) -> float:
    """Gather `light` into the first of its ascending `modes`, by a chain of beam splitters from the last.

    `others` has a contiguous row for each of these modes, and is rotated along, in place. Returns the phase of the
    gathered light. The angles follow from partial norms of `light` alone, whose last entry must be lit.
    """
    bright = lit(light)
    light = np.where(bright, light, 0)
    norms = np.sqrt(np.cumsum(squared(light[::-1]))[::-1])
    # Gathered light takes the phase of the mode that it joins. A dark mode is crossed, which flips its sign.
    position = np.arange(len(light))
    source = np.minimum.accumulate(np.where(bright, position, len(light))[::-1])[::-1]
    phases = light[source] / np.abs(light[source]) * (1 - 2 * ((source - position) % 2))
    turns = -phases[1:] / phases[:-1]
    cosines, sines = np.abs(light[:-1]) / norms[:-1], norms[1:] / norms[:-1]

    if others.shape[1] >= _LONG_ROWS:
        rows, width = list(others), others.shape[1]
        chain = zip(
            rows[-2::-1], rows[:0:-1], cosines[::-1].tolist(), (-turns.conj() * sines)[::-1].tolist(), strict=True
        )
        for upper, lower, cosine, sine in chain:
            lapack.zrot(upper, lower, cosine, sine, width, 0, 1, 0, 1, True, True)
    else:  # the whole chain is one cumulative sum
        gathered = light.conj()[:, None] * others
        np.cumsum(gathered[::-1], axis=0, out=gathered[::-1])
        gathered *= (phases / norms * np.concatenate([[1.0], cosines]))[:, None]
        gathered[1:] += (turns * sines)[:, None] * others[:-1]
        others[:] = gathered

    pairs = np.column_stack([modes[:-1], modes[1:]])
    rotations.add(pairs[::-1], np.arctan2(sines, cosines)[::-1], np.where(bright[:-1], np.angle(turns), 0.0)[::-1])
    return float(np.angle(phases[0]))


def gather_rows(rows: Complex, *, in_order: bool) -> tuple[Circuit, Index]:
    """A circuit of neighbours whose unitary has the given orthonormal rows, and the output mode of each.

    With `in_order`, row i leaves in mode i with its exact phase. Otherwise it stays in the first mode that it needs.
    """
    work = np.array(rows.conj().T, dtype=complex, order="C")
    rotations = Rotations()
    outputs = np.empty(len(rows), dtype=np.intp)
    phases = np.zeros(len(work))
    for row in range(len(rows)):
        done = outputs[:row]
        work[done, row] = 0
        support = np.flatnonzero(lit(work[:, row]))
        first, last = row if in_order else support[0], support[-1]
        window = work[first : last + 1]
        phase = gather(window[:, row], window[:, row + 1 :], np.arange(first, last + 1), rotations)
        done[(first <= done) & (done < last)] += 1  # the chain crossed them
        outputs[row] = first
        phases[first] = -phase if in_order else 0.0
    return rotations.circuit(phases), outputs


def staircase(rows: Complex) -> tuple[Circuit, Index]:
    """`gather_rows`, making use of zeros: the rows that reach the fewest modes go first, and move no further."""
    order = np.argsort(-lit(rows)[:, ::-1].argmax(axis=1), kind="stable")
    circuit, outputs = gather_rows(rows[order], in_order=False)
    return circuit, outputs[np.argsort(order)]
