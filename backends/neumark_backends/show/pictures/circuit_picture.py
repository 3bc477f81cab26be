"""A program's circuit: inputs, splitting ratios and phases, and what each detector means."""

import numpy as np
from matplotlib.collections import LineCollection

from neumark import BeamSplitter, Circuit, Program
from neumark.for_backends import check_limit
from neumark_backends.progress import progress
from neumark_backends.show.pictures.picture import BLUE, FAINT, INK, Milestone, Picture, label_ports, mode_axes

_MOST_ELEMENTS = 5000
_MOST_MODES_WITH_PHASES = 16
_ELEMENTS_A_MILESTONE = 100


def draw_circuit(program: Program) -> Picture:
    """Draw a program's circuit, with its inputs, its splitting ratios and phases, and the meaning of each detector.

    Above 16 modes, a beam splitter shows only the percentage of the power that crosses.

    Parameters
    ----------
    program : Program
        The compiled measurement.

    Returns
    -------
    Picture
        A matplotlib figure, which notebooks show inline. Its ``save(path)`` writes SVG, PNG or PDF.

    Raises
    ------
    InputError
        If the circuit has more than 256 modes or 5,000 elements.
    """
    circuit = program.circuit
    check_limit("the number of elements to draw", len(circuit), _MOST_ELEMENTS, "draw a smaller program")
    check_limit("the number of modes to draw", circuit.modes, 256, "draw a smaller program")
    detailed = circuit.modes <= _MOST_MODES_WITH_PHASES
    places = _places(circuit)
    width = max(places, default=2) + 0.7
    picture, axes = mode_axes(width, circuit.modes, (0.6, 0.4) if detailed else (0.26, 0.28))
    axes.hlines(range(circuit.modes), 0, width, color=INK, lw=0.9)
    links = []
    for number, (x, element) in enumerate(zip(progress.each("drawing element", places), circuit, strict=True), 1):
        if number % _ELEMENTS_A_MILESTONE == 0:
            axes.add_artist(Milestone(f"element {number} of {len(circuit)}", zorder=4))
        if isinstance(element, BeamSplitter):
            a, b = element.modes
            links.append([(x, a), (x, b)])
            stays = np.cos(element.theta) ** 2
            text = f"{_percent(stays)}:{_percent(1 - stays)}" if detailed else _percent(1 - stays)
            text += f"\n{_angle(element.phi)}" if detailed and element.phi else ""
            y, colour = (a + b) // 2 + 0.5, BLUE
        else:
            text, y, colour = _angle(element.phi), element.mode, INK
        box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colour, "lw": 0.7}
        axes.text(x, y, text, ha="center", va="center", fontsize=7, color=colour, bbox=box, linespacing=1.0, zorder=4)
    axes.add_collection(LineCollection(links, colors=BLUE, lw=1.3, zorder=2))
    axes.plot(*np.reshape(links, (-1, 2)).T, "o", ms=3.5, color=BLUE, zorder=3)
    entering = {mode: f"in {component}" for component, mode in enumerate(program.inputs)}
    label_ports(axes, width, entering, program.outcomes, program.labels)
    key = "% that stays : % that crosses, and the phase φ" if detailed else "% that crosses"
    key = f"Beam splitters: {key}." + " Black boxes: phase shifters." * (len(circuit) > circuit.beam_splitters)
    axes.text(0, circuit.modes - 0.35, key if len(circuit) else "", va="top", fontsize=7.5, color=FAINT)
    return picture


def _places(circuit: Circuit) -> list[float]:
    """Each element as far left as it can stand without covering another."""
    free_from, places = [0] * circuit.modes, []
    for a, b in circuit.pairs.tolist():
        column = max(free_from[a : b + 1])
        free_from[a : b + 1] = [column + 1] * (b + 1 - a)
        places.append(column + 0.7)
    return places


def _percent(share: float) -> str:
    """Only a true bar or cross shows 0 and 100."""
    percent = 100 * share
    if not 1e-9 < percent < 100 - 1e-9 or 0.95 < percent < 99.05:
        return f"{round(percent, 6):.0f}"  # exact halves round to even, so the two shares add up to 100
    return f"{min(max(percent, 0.1), 99.9):.1f}"


def _angle(phi: float) -> str:
    turns = f"{phi / np.pi:.2f}".rstrip("0").rstrip(".")
    return "π" if turns == "1" else f"{turns}π"
