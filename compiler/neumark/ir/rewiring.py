"""The same circuit on other modes, between neighbours only, or backwards."""

import numpy as np

from neumark.ir.circuit import Circuit
from neumark.ir.elements import BeamSplitter, Element, PhaseShifter
from neumark.ir.passes import push_phases_to_outputs
from neumark.numerics.arrays import Index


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
