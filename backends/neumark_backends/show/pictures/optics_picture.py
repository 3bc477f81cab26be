"""An optical table from above. One unit down is a path, and one across is about the width of a label."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from neumark.for_backends import Mask
from neumark_backends.export.waveplates.optics import Optics
from neumark_backends.export.waveplates.parts_list import PREPARING, glass_plates, named, splitters
from neumark_backends.export.waveplates.train import Displacer, H, Plate, Train, V, is_lit
from neumark_backends.show.pictures.picture import BLUE, FAINT, INK, ORANGE, PLAIN, Picture, shown

_BEAM, _CRYSTAL = "#c62828", "#e3edf5"
_PLATE_COLOURS = {"half_wave": BLUE, "quarter_wave": "#2e8b57"}
_INCHES_ACROSS, _INCHES_DOWN = 0.62, 0.85
_LABEL: dict[str, Any] = {"fontsize": 8, "ha": "center", "va": "center"}
_KEY = (
    "From above, not to scale. Angles are those of the fast axis, from H towards V.\n"
    "A displacer (BD) moves V and passes H. Circled numbers are the steps of trimming."
)


def draw_optics(optics: Optics) -> Picture:
    """Draw a set-up from above, with its beams, the angle of each plate, and the meaning of each detector.

    Parameters
    ----------
    optics : Optics
        The set-up, from `compile_optics` or `load_optics`.

    Returns
    -------
    Picture
        A matplotlib figure, which notebooks show inline. Its ``save(path)`` writes SVG, PNG or PDF, by the name's
        ending.
    """
    picture = Picture()
    axes = picture.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    start, entering = 0.0, sorted({path for path, _ in optics.inputs})
    if preparations := [one.train for one in optics.preparations]:
        lit = np.any([_lit(one) for one in preparations], axis=0)
        start = _draw_train(axes, preparations[0], lit, 0, PREPARING)
        axes.add_patch(Rectangle((0, -0.75), start, entering[-1] + 1.25, color="#f4f1e8", zorder=0))
        axes.text(0.1, -0.62, "makes the state", fontsize=8, va="center", color=FAINT)
    for path in [0] if preparations else entering:
        axes.text(-0.1, path, f"{'H light' if preparations else 'state'}\npath {path}", **_LABEL | {"ha": "right"})
    end = _draw_train(axes, optics.train, _lit(optics.train), start, "")
    _draw_detectors(axes, optics, end)

    top, bottom = axes.dataLim.y0 - 0.35, axes.dataLim.y1 + 0.3
    axes.text(0, bottom, _KEY, va="top", fontsize=7.5, color=FAINT)
    axes.set(xlim=(0, end + 1), ylim=(bottom, top))
    picture.set_size_inches((end + 1) * _INCHES_ACROSS, (bottom - top) * _INCHES_DOWN)
    return picture


def _lit(train: Train) -> Mask:
    """At each stage, the paths and polarisations in which light can arrive."""
    return is_lit(np.array(train.follow(np.eye(len(train.inputs)))))


def _draw_train(axes: Axes, train: Train, lit: Mask, left: float, prefix: str) -> float:
    """Returns where it ends. Phases are no parts, since trimming sets them."""
    stage, on_path, width = 0, Counter[int](), 1.4 if prefix else 1.0
    for name, element in [*named(train.elements, prefix).items(), ("the end", None)]:
        if isinstance(element, Plate):
            x = left + width * (on_path[element.path] + 0.5) + 0.3
            on_path[element.path] += 1
            angle = "by state" if prefix else f"{element.angle_deg:z.2f}".rstrip("0").rstrip(".") + "°"
            _draw_plate(axes, x, element.path, name, angle, _PLATE_COLOURS[element.kind])
        elif element is None or isinstance(element, Displacer):
            right = left + width * max(on_path.values(), default=0) + 0.6
            glasses = {path: glass for (closes, path), glass in glass_plates(train).items() if closes == stage + 1}
            for path, glass in glasses.items():
                _draw_plate(axes, right, path, glass, "", FAINT)
            right += 0.5 if glasses else 0
            axes.hlines(np.array(train.paths)[lit[stage].any(axis=1)], left, right, color=_BEAM, lw=1.4)
            if element is not None:
                stage, on_path, left = stage + 1, Counter(), right + 1
                _draw_displacer(axes, train, stage, lit[stage], right, name)
    return right


def _draw_plate(axes: Axes, x: float, path: int, name: str, angle: str, colour: str) -> None:
    axes.add_patch(Rectangle((x - 0.06, path - 0.17), 0.12, 0.34, color=colour, zorder=3))
    axes.text(x, path - 0.28, name, color=colour, **_LABEL)
    axes.text(x, path + 0.3, angle, color=INK, **_LABEL)


def _draw_displacer(axes: Axes, train: Train, stage: int, leaving: Mask, left: float, name: str) -> None:
    paths = np.array(train.paths)
    beams = [(path, path, "H") for path in paths[leaving[:, H]]]
    beams += [(path - train.shifts[stage], path, "V") for path in paths[leaving[:, V]]]
    for before, after, letter in beams:
        axes.plot([left, left + 1], [before, after], color=_BEAM, lw=1.4)
        axes.text(left + 0.62, (before + after) / 2 - 0.1, letter, color=_BEAM, **_LABEL)
    top, bottom = min(min(beam[:2]) for beam in beams) - 0.3, max(max(beam[:2]) for beam in beams) + 0.3
    axes.add_patch(Rectangle((left, top), 1, bottom - top, fc=_CRYSTAL, ec=INK, lw=0.7, zorder=1))
    axes.text(left + 0.5, top - 0.12, name, color=INK, **_LABEL)
    for number, (closes, path) in enumerate(train.interferometers, 1):
        if closes == stage:
            circle = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": INK, "lw": 0.7}
            axes.text(left + 1, path, str(number), bbox=circle, zorder=4, **_LABEL)


def _draw_detectors(axes: Axes, optics: Optics, x: float) -> None:
    """A polarising splitter passes H and reflects V."""
    for port, detector in enumerate(optics.detectors):
        y, colour = detector.path + 0.42 * (detector.polarisation == "V"), FAINT if detector.verdict is None else ORANGE
        axes.plot([x, x, x + 0.9], [detector.path, y, y], color=_BEAM, lw=1.4)
        axes.plot(x + 0.9, y, marker="o", fillstyle="right", ms=14, mew=0, color=colour, clip_on=False)
        label = f"port {port}: {shown(optics.meaning(detector))}"
        axes.text(x + 1.15, y, label, color=colour, va="center", fontsize=9, **PLAIN)
        if detector.polarisation:
            axes.text(x + 0.55, y - 0.1, detector.polarisation, color=_BEAM, **_LABEL)
    for path, name in splitters(optics).items():
        axes.add_patch(Rectangle((x - 0.2, path - 0.15), 0.4, 0.3, fc=_CRYSTAL, ec=INK, lw=0.7, zorder=1))
        axes.plot([x - 0.2, x + 0.2], [path - 0.15, path + 0.15], color=INK, lw=0.7)
        axes.text(x, path - 0.28, name, color=INK, **_LABEL)
