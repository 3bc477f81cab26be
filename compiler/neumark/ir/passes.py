"""Passes: a circuit in, a new circuit out. Each says what it preserves."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from neumark.errors import InputError
from neumark.ir.circuit import Circuit
from neumark.ir.elements import BeamSplitter, Element, PhaseShifter, beam_splitter_matrices, wrap
from neumark.ir.normal_form import circuit_of_blocks, normal_circuit
from neumark.numerics.arrays import NOISE, Complex, Index

# Two beam splitters have cancelled if less than this amplitude crosses: the rounding of thousands of products.
_CANCELLED = 10 * NOISE


def drop_identities(circuit: Circuit) -> Circuit:
    """Drop the elements that do nothing. This preserves the unitary.

    They are the beam splitters with θ = 0 and the phase shifters with φ = 0, modulo 2π.

    Parameters
    ----------
    circuit : Circuit
        The circuit to simplify.

    Returns
    -------
    Circuit
        The other elements, in their order.

    Examples
    --------
    >>> from neumark import BeamSplitter, Circuit, PhaseShifter, passes
    >>> circuit = Circuit.from_elements(2, [BeamSplitter((0, 1), 0, 0.3), PhaseShifter(1, 0.5)])
    >>> list(passes.drop_identities(circuit))
    [PhaseShifter(mode=1, phi=0.5)]
    """
    return circuit.select(wrap(np.where(circuit.is_splitter, circuit.theta, circuit.phi)) > NOISE)


def push_phases_to_outputs(circuit: Circuit) -> Circuit:
    """Move all phase shifters behind the beam splitters. This preserves the unitary.

    Parameters
    ----------
    circuit : Circuit
        The circuit to simplify.

    Returns
    -------
    Circuit
        The beam splitters with adjusted phases, followed by at most one phase shifter in each mode.

    Examples
    --------
    >>> from neumark import BeamSplitter, Circuit, PhaseShifter, passes
    >>> circuit = Circuit.from_elements(2, [PhaseShifter(0, 0.5), BeamSplitter((0, 1), 0.3, 0)])
    >>> [type(element).__name__ for element in passes.push_phases_to_outputs(circuit)]
    ['BeamSplitter', 'PhaseShifter']
    """
    count = circuit.beam_splitters
    if not circuit.is_splitter[:count].all():
        return circuit_of_blocks(circuit.pairs, _blocks(circuit), np.zeros(circuit.modes))
    phases = np.bincount(circuit.pairs[count:, 0], circuit.phi[count:], circuit.modes).astype(float)
    return normal_circuit(circuit.pairs[:count], circuit.theta[:count], circuit.phi[:count], phases)


def fuse_neighbours(circuit: Circuit) -> Circuit:
    """Fuse beam splitters that follow each other on one pair of modes. This preserves the unitary.

    Each mode keeps a stack of its beam splitters, so when two cancel, the two around them are fused in the same pass.

    Parameters
    ----------
    circuit : Circuit
        The circuit to simplify.

    Returns
    -------
    Circuit
        The beam splitters that remain, with the phase shifters pushed to the outputs.

    Examples
    --------
    >>> from neumark import BeamSplitter, Circuit, passes
    >>> circuit = Circuit.from_elements(2, [BeamSplitter((0, 1), 0.3, 0), BeamSplitter((0, 1), 0.4, 0)])
    >>> [round(element.theta, 6) for element in passes.fuse_neighbours(circuit)]
    [0.7]
    """
    blocks = _blocks(circuit)
    keep = np.zeros(len(circuit), dtype=bool)
    stacks: list[list[int]] = [[] for _ in range(circuit.modes)]
    pending = np.ones(circuit.modes, dtype=complex)  # each mode's phase since its last beam splitter
    for index, (splits, a, b, _, _) in enumerate(circuit.records()):
        if not splits:
            pending[a] *= blocks[index, 0, 0]
            continue
        block = blocks[index] * pending[[a, b]]
        if stacks[a] and stacks[a][-1:] == stacks[b][-1:]:
            earlier = stacks[a].pop()
            stacks[b].pop()
            block, keep[earlier] = block @ blocks[earlier], False
        if abs(block[1, 0]) < _CANCELLED:
            pending[[a, b]] = block.diagonal() / np.abs(block.diagonal())
        else:
            blocks[index], keep[index], pending[[a, b]] = block, True, 1
            stacks[a].append(index)
            stacks[b].append(index)
    return circuit_of_blocks(circuit.pairs[keep], blocks[keep], np.angle(pending))


def round_angles(circuit: Circuit, noise: float) -> Circuit:
    """In a circuit of normal form, make exact the bars, the crosses and the phases of 0 that are within `noise`."""
    distances = np.minimum(circuit.theta, np.pi / 2 - circuit.theta)
    if np.count_nonzero(distances[is_near := distances <= noise]):
        theta = np.where(is_near, np.pi / 2 * (circuit.theta > noise), circuit.theta)
        circuit = push_phases_to_outputs(replace(circuit, theta=theta))  # a new cross hands its phase on
    is_zero = np.abs(circuit.phi - np.pi) > np.pi - noise
    if not np.count_nonzero(circuit.phi[is_zero]):
        return circuit
    return drop_identities(replace(circuit, phi=circuit.phi * ~is_zero))


def drop_output_phases(circuit: Circuit) -> Circuit:
    """Drop the phase shifters after the last beam splitter. Preserves the statistics, but not the unitary."""
    last = np.flatnonzero(circuit.is_splitter).max(initial=-1)
    return circuit.select(np.arange(len(circuit)) <= last)


def drop_unseen(circuit: Circuit, detectors: Iterable[int], inputs: Iterable[int] | None = None) -> Circuit:
    """Drop the elements that some detectors cannot see, and those that no light reaches.

    This preserves the statistics of those detectors, and so the total of all the others, but not the unitary.

    Parameters
    ----------
    circuit : Circuit
        The circuit to simplify.
    detectors : iterable of int
        The modes whose probabilities of a click must stay the same.
    inputs : iterable of int, optional
        The modes that light may enter. By default it may enter all.

    Returns
    -------
    Circuit
        The other elements, in their order.

    Raises
    ------
    InputError
        If one of the modes lies outside the circuit.

    Examples
    --------
    >>> from neumark import BeamSplitter, Circuit, passes
    >>> circuit = Circuit.from_elements(3, [BeamSplitter((0, 1), 0.3, 0), BeamSplitter((1, 2), 0.4, 0)])
    >>> list(passes.drop_unseen(circuit, detectors=[0]))
    [BeamSplitter(modes=(0, 1), theta=0.3, phi=0.0)]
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
    splits = circuit.is_splitter.tolist()
    interfering: set[int] = set()  # modes whose phase still matters
    for index in np.flatnonzero(keep)[::-1].tolist():
        a, b = pairs[index]
        keep[index] = a in interfering or b in interfering or (splits[index] and (a in detected or b in detected))
        if keep[index]:
            interfering.update((a, b))
    return circuit.select(keep)


def on_modes(circuit: Circuit, places: Index, modes: int) -> Circuit:
    """The circuit with its mode m at `places[m]`, among `modes` modes in all."""
    pairs = places[circuit.pairs]
    upside_down = pairs[:, 0] > pairs[:, 1]
    phi = np.where(upside_down, np.pi - circuit.phi, circuit.phi)
    return push_phases_to_outputs(Circuit(modes, np.sort(pairs), circuit.theta, phi, circuit.kinds))


def between_neighbours(circuit: Circuit) -> tuple[Circuit, Index]:
    """Bring distant modes together by crossings, and leave them there. Also returns where each mode ends up.

    Preserves the unitary, apart from that order of the outputs.
    """
    places, occupants = list(range(circuit.modes)), list(range(circuit.modes))
    elements: list[Element] = []
    for splits, a, b, theta, phi in circuit.records():
        if not splits:
            elements.append(PhaseShifter(places[a], phi))
            continue
        upper, lower = sorted((places[a], places[b]))
        middle = (upper + lower) // 2  # both modes move, which halves the depth
        for place in (*range(upper, middle), *range(lower - 1, middle, -1)):
            # A cross flips the sign of the light that moves up, and the phase shifter flips it back.
            elements += [BeamSplitter((place, place + 1), np.pi / 2, 0.0), PhaseShifter(place, np.pi)]
            occupants[place], occupants[place + 1] = occupants[place + 1], occupants[place]
            places[occupants[place]], places[occupants[place + 1]] = place, place + 1
        elements.append(BeamSplitter((middle, middle + 1), theta, phi if places[a] == middle else np.pi - phi))
    return push_phases_to_outputs(Circuit.from_elements(circuit.modes, elements)), np.array(places, dtype=np.intp)


def inverse(circuit: Circuit) -> Circuit:
    phi = np.where(circuit.is_splitter, circuit.phi, -circuit.phi)
    return Circuit(circuit.modes, circuit.pairs[::-1], -circuit.theta[::-1], phi[::-1], circuit.kinds[::-1])


def _blocks(circuit: Circuit) -> Complex:
    blocks = beam_splitter_matrices(circuit.theta, circuit.phi)
    blocks[~circuit.is_splitter] *= np.exp(1j * circuit.phi[~circuit.is_splitter, None, None])
    return blocks


def _mode_set(circuit: Circuit, modes: Iterable[int]) -> set[int]:
    chosen = set(modes)
    if not chosen <= set(range(circuit.modes)):
        raise InputError(f"name modes between 0 and {circuit.modes - 1} only")
    return chosen
