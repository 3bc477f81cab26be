"""Fit a measurement into a chip's mesh: which ports it uses, and what each MZI should do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neumark.errors import InputError
from neumark.frontend.dilation import orthonormal_rows
from neumark.frontend.measurement import Measurement
from neumark.ir.circuit import Circuit
from neumark.ir.elements import beam_splitter_matrices
from neumark.layouts.clements import clements
from neumark.layouts.gathering import gather_rows, staircase
from neumark.layouts.reck import reck
from neumark.numerics.arrays import Complex, Index, Mask, adjoint
from neumark.numerics.linear_algebra import orthogonal_complement
from neumark.passes import push_phases_to_outputs
from neumark_backends.chip.chip import Chip
from neumark_backends.chip.meshes import recognise_mesh


@dataclass(frozen=True)
class Placement:
    """Component k enters port inputs[k], and row r of the measurement leaves at port detectors[r].

    MZI z should act as blocks[z], up to phases. `lit` says which of the chip's slots see any light.
    """

    inputs: Index
    detectors: Index
    blocks: Complex
    lit: Mask


def placements(
    measurement: Measurement, chip: Chip, inputs: Sequence[int] | None, outputs: Sequence[int] | None
) -> Iterator[Placement]:
    """Every fit that we know, the first ports and the smallest circuit first. Raises InputError if there is none."""
    rows = orthonormal_rows(measurement)
    dimension, modes = measurement.ensemble.dimension, rows.shape[1]
    if modes > chip.ports:
        raise InputError(f"this program needs a chip with at least {modes} ports, and this one has {chip.ports}")
    chosen_inputs = _ports("--inputs", inputs, dimension, "component of a state", chip)
    chosen_outputs = _ports("--outputs", outputs, len(rows), "conclusive detector", chip)
    first = np.arange(dimension)
    fitted = False
    for ports in [first, chip.ports - 1 - first] if chosen_inputs is None else [chosen_inputs]:
        wanted = ports if chosen_outputs is None and measurement.strategy.name == "unitary" else chosen_outputs
        for circuit, window, detectors in _circuits(rows, ports, wanted, chip.ports):
            if (wanted is None or np.array_equal(detectors, wanted)) and (
                found := _embed(circuit, window, ports, chip)
            ):
                fitted = True
                yield Placement(ports, detectors, *found)
    if fitted:
        return
    mesh = recognise_mesh(chip)
    compact = f"a compact mesh of {max(modes, 2 * dimension - 1)} ports or more, on its default ports, or "
    raise InputError(
        f"the program does not fit this {mesh} mesh of {len(chip.mzis)} MZIs; it needs "
        f"{compact if len(rows) <= dimension else ''}a whole Clements or Reck mesh of {modes} ports or more"
    )


def _ports(flag: str, ports: Sequence[int] | None, count: int, each: str, chip: Chip) -> Index | None:
    if ports is not None and not (len(ports) == len(set(ports)) == count and set(ports) <= set(range(chip.ports))):
        raise InputError(f"{flag} needs {count} different ports between 0 and {chip.ports - 1}, one for each {each}")
    return None if ports is None else np.array(ports, dtype=np.intp)


def _circuits(
    rows: Complex, inputs: Index, outputs: Index | None, ports: int
) -> Iterator[tuple[Circuit, Index, Index]]:
    """Circuits of neighbours for the rows, with the port of each of their modes, and the port of each row."""
    named = np.concatenate([inputs, inputs[:0] if outputs is None else outputs])
    low = min(named.min(), ports - rows.shape[1])
    tight = np.arange(low, max(named.max() + 1, low + rows.shape[1]))
    for window in [tight] if len(tight) == ports else [tight, np.arange(ports)]:
        for oriented in (window, window[::-1]):
            position = np.zeros(ports, dtype=np.intp)
            position[oriented] = np.arange(len(window))
            free = np.setdiff1d(np.arange(len(window)), position[inputs])
            spare = free[np.argsort(np.abs(free - position[inputs].max()), kind="stable")]
            placed = np.zeros((len(rows), len(window)), dtype=complex)
            placed[:, np.concatenate([position[inputs], spare])[: rows.shape[1]]] = rows
            if outputs is None:
                for circuit, detectors in (staircase(placed), gather_rows(placed, in_order=True)):
                    yield circuit, oriented, oriented[detectors]
            start = min(int(position[inputs].min()), len(window) - len(rows))
            detectors = start + np.arange(len(rows)) if outputs is None else position[outputs]
            unitary = _completed(placed, detectors)
            for layout in (clements, reck):
                yield layout(unitary), oriented, oriented[detectors]
            yield _reversed(clements(adjoint(unitary))), oriented, oriented[detectors]


def _completed(rows: Complex, positions: Index) -> Complex:
    """A unitary with the rows at the given positions, which leaves alone the modes that they do not touch."""
    unitary = np.eye(rows.shape[1], dtype=complex)
    touched = np.union1d(np.flatnonzero(rows.any(axis=0)), positions)
    unitary[positions] = rows
    unitary[np.ix_(np.setdiff1d(touched, positions), touched)] = adjoint(
        orthogonal_complement(adjoint(rows[:, touched]))
    )
    return unitary


def _reversed(circuit: Circuit) -> Circuit:
    """The inverse, in normal form."""
    phi = np.where(circuit.is_splitter, circuit.phi, -circuit.phi)
    return push_phases_to_outputs(Circuit(circuit.modes, circuit.pairs[::-1], -circuit.theta[::-1], phi[::-1]))


def _embed(circuit: Circuit, window: Index, inputs: Index, chip: Chip) -> tuple[Complex, Mask] | None:
    """Give each beam splitter the first MZI on its pair that comes after its predecessors. The rest stay at bar."""
    circuit = circuit.select(circuit.is_splitter)
    matrices = beam_splitter_matrices(circuit.theta, circuit.phi)
    if window[0] > window[-1]:
        matrices = matrices[:, ::-1, ::-1]
    waiting: list[list[int]] = [[] for _ in range(chip.ports)]
    for number, pair in reversed(list(enumerate(window[circuit.pairs].tolist()))):
        for port in pair:
            waiting[port].append(number)
    blocks = np.tile(np.eye(2, dtype=complex), (len(chip.mzis), 1, 1))
    lit = np.zeros((len(chip.mzis), 2), dtype=bool)
    bright = set(inputs.tolist())
    for z, (a, b) in enumerate(chip.optics.pairs.tolist()):
        lit[z] = a in bright or b in bright, a in bright
        if waiting[a] and waiting[a][-1:] == waiting[b][-1:]:
            blocks[z] = matrices[waiting[a].pop()]
            waiting[b].pop()
            bright.update((a, b) if lit[z, 0] else ())
    return None if any(waiting) else (blocks, lit.ravel())
