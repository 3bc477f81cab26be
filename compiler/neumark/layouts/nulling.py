"""Givens nulling from the input side: gather the light that one detector should see into one mode, one after another.

Amplitudes up to `noise` count as 0, here and in the other layouts.
"""

import numpy as np

from neumark.ir.circuit import Circuit
from neumark.ir.normal_form import normal_circuit
from neumark.numerics.arrays import Complex, Index, Real
from neumark.numerics.choice_of_loops import loops_for
from neumark.progress import progress

# Between two such batches, progress is told and Ctrl-C is heard.
_DETECTORS_AT_ONCE = 32
# Shortening the columns makes each rotation take this many times as long.
_EFFORT_TO_SHORTEN = 5
_NEIGHBOURS = np.arange(2)


class Chains:
    """A chain of rotations for each detector (a row), with a place for each pair of neighbours from the last.

    A sine of 0 stands for no beam splitter.
    """

    def __init__(self, detectors: int, modes: int) -> None:
        self.modes = modes
        self.cosines, self.sines = np.zeros((detectors, modes - 1)), np.zeros((detectors, modes - 1), dtype=complex)
        self.most_rotations = detectors * modes - detectors * (detectors + 1) // 2

    def __len__(self) -> int:
        return int(np.count_nonzero(self.sines))

    def circuit(self, output_phases: Real | None = None) -> Circuit:
        used = self.sines != 0
        upper = self.modes - 2 - used.nonzero()[1]
        phases = np.zeros(self.modes) if output_phases is None else output_phases
        return circuit_of_rotations(upper[:, None] + _NEIGHBOURS, self.cosines[used], self.sines[used], phases)


def circuit_of_rotations(pairs: Index, cosines: Real, sines: Complex, output_phases: Real) -> Circuit:
    return normal_circuit(pairs, np.arctan2(np.abs(sines), cosines), np.angle(-sines.conj()), output_phases)


def null_columns(work: Complex, count: int, noise: float, shares: Complex | None = None) -> Chains:
    """Rotations whose unitary starts with `count` orthonormal rows, apart from their phases.

    The first columns of `work` are the adjoints of those rows. It is used up, and its diagonal keeps the phases.
    """
    chains = Chains(count, len(work))
    loops = loops_for(chains.most_rotations, 1 if shares is None else _EFFORT_TO_SHORTEN)
    for first in range(0, count, _DETECTORS_AT_ONCE):
        progress.step("building the mesh: %d of %d detectors", first, count)
        end = min(first + _DETECTORS_AT_ONCE, count)
        loops.null_columns(work, first, end, shares, noise, chains.cosines, chains.sines)
    return chains


def staircase(rows: Complex, noise: float) -> tuple[Circuit, Index]:
    """A circuit of neighbours with the given rows, apart from their phases, and the mode in which each leaves.

    It makes use of zeros: the rows that reach the fewest modes go first, and stay in the first mode that they need.
    """
    order = np.argsort(-(np.abs(rows[:, ::-1]) > noise).argmax(axis=1), kind="stable")
    work, chains, outputs = as_columns(rows[order]), Chains(*rows.shape), np.arange(len(rows))
    chain = loops_for(chains.most_rotations).givens_chain
    for row in progress.each("building the mesh: detector", range(len(rows))):
        light, done = work[:, row].copy(), outputs[:row]
        light[done] = 0
        first, end = np.flatnonzero(np.abs(light) > noise)[[0, -1]] + (0, 1)
        done[(first <= done) & (done < end - 1)] += 1  # the chain crosses them
        outputs[row], dark = first, len(work) - end
        chain(light[first:end], work[first:end], row + 1, noise, chains.cosines[row, dark:], chains.sines[row, dark:])
    return chains.circuit(), outputs[np.argsort(order)]


def reck(rows: Complex, noise: float) -> Circuit:
    """The triangular mesh (Reck et al., Phys. Rev. Lett. 73, 58) for a unitary, or for its first rows alone."""
    work = as_columns(rows)
    chains, phases = null_columns(work, len(rows), noise), np.zeros(len(work))
    phases[: len(rows)] = -np.angle(work.diagonal())
    return chains.circuit(phases)


def as_columns(rows: Complex) -> Complex:
    return np.conjugate(rows.T, dtype=complex, order="C")
