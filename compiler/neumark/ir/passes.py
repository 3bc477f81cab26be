"""Passes: a circuit in, a new circuit out. Each says what it preserves, and none adds a beam splitter."""

from collections.abc import Iterable

import numpy as np

from neumark.errors import InputError
from neumark.ir.circuit import Circuit
from neumark.ir.elements import NOISE, beam_splitter_matrices, wrap
from neumark.ir.normal_form import circuit_of_blocks
from neumark.numerics.arrays import Complex


def drop_identities(circuit: Circuit) -> Circuit:
    """Drop beam splitters with θ = 0 and phase shifters with φ = 0, modulo 2π. Preserves the unitary."""
    return circuit.select(wrap(np.where(circuit.is_splitter, circuit.theta, circuit.phi)) > NOISE)


def push_phases_to_outputs(circuit: Circuit) -> Circuit:
    """Leave at most one phase shifter a mode, after all beam splitters. Preserves the unitary."""
    return circuit_of_blocks(circuit.pairs, _blocks(circuit), np.zeros(circuit.modes))


def fuse_neighbours(circuit: Circuit) -> Circuit:
    """Fuse beam splitters that follow each other on one pair, and push the phases out. Preserves the unitary."""
    circuit = push_phases_to_outputs(circuit)
    blocks = _blocks(circuit)
    keep = np.ones(len(circuit), dtype=bool)
    last = [-1] * circuit.modes
    for index, (a, b) in enumerate(circuit.pairs.tolist()):
        if a != b and last[a] == last[b] >= 0:
            blocks[last[a]] = blocks[index] @ blocks[last[a]]
            keep[index] = False
        else:
            last[a] = last[b] = index
    fused = circuit_of_blocks(circuit.pairs[keep], blocks[keep], np.zeros(circuit.modes))
    # Two that cancel may have stood between two more.
    cancelled = fused.beam_splitters < (keep & circuit.is_splitter).sum()
    return fuse_neighbours(fused) if cancelled else fused


def drop_unseen(circuit: Circuit, detectors: Iterable[int], inputs: Iterable[int] | None = None) -> Circuit:
    """Drop what the modes in `detectors` cannot see, and what no light from `inputs` (default: all modes) reaches.

    Preserves the statistics of those detectors, and so the total of the others, but not the unitary.
    """
    pairs = circuit.pairs.tolist()
    keep = np.ones(len(circuit), dtype=bool)
    if inputs is not None:
        lit = _mode_set(circuit, inputs)
        for index, (a, b) in enumerate(pairs):
            keep[index] = a in lit or b in lit
            if keep[index]:
                lit.update((a, b))
    detected = _mode_set(circuit, detectors)
    interfering: set[int] = set()  # modes whose phase still matters
    for index in np.flatnonzero(keep)[::-1].tolist():
        a, b = pairs[index]
        keep[index] = a in interfering or b in interfering or (a != b and (a in detected or b in detected))
        if keep[index]:
            interfering.update((a, b))
    return circuit.select(keep)


def _blocks(circuit: Circuit) -> Complex:
    blocks = beam_splitter_matrices(circuit.theta, circuit.phi)
    blocks[~circuit.is_splitter] *= np.exp(1j * circuit.phi[~circuit.is_splitter, None, None])
    return blocks


def _mode_set(circuit: Circuit, modes: Iterable[int]) -> set[int]:
    chosen = set(modes)
    if not chosen <= set(range(circuit.modes)):
        raise InputError(f"name modes between 0 and {circuit.modes - 1} only")
    return chosen
