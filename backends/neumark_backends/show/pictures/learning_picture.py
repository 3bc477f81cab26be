"""What learning found: the readings against the model, and the flaws on a drawing of the chip."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from neumark_backends.chip.model.segments import PORT, Segments
from neumark_backends.lab.learning.result import Learning
from neumark_backends.show.pictures.chip_picture import ChipOutline, add_colour_bar
from neumark_backends.show.pictures.picture import BLUE, FAINT, INK, ORANGE, Picture

_MOST_POINTS = 4000
_DIMMEST = 1e-6  # of a typical reading's total light
_CHART_INCHES, _LEAST_WIDTH_INCHES, _BAR_INCHES = 3.2, 8.0, 0.9


def draw_learning(learning: Learning) -> Picture:
    """Draw the measured light against the predicted light, and a map of the learnt chip's flaws.

    In a good fit, the points at the top left lie on the diagonal, and the residuals at the top right show no trend. The
    map shows the couplers as circles and the heaters as boxes.

    Parameters
    ----------
    learning : Learning
        The result of `learn`.

    Returns
    -------
    Picture
        A matplotlib figure, which notebooks show inline. Its ``save(path)`` writes SVG, PNG or PDF.
    """
    outline = ChipOutline(learning.chip)
    chip_inches = 0.0 if learning.problem else (learning.chip.ports + 0.4) * outline.inches[1]
    below = chip_inches + 2 * _BAR_INCHES * bool(chip_inches)
    width, height = max(outline.width * outline.inches[0], _LEAST_WIDTH_INCHES), _CHART_INCHES + below
    picture = Picture(figsize=(width, height))
    light, misfits = (picture.add_axes((left, below / height, 0.42, _CHART_INCHES / height)) for left in (0.04, 0.56))
    _draw_readings(light, misfits, learning)
    if not learning.problem:
        axes = picture.add_axes((0.04, _BAR_INCHES / height, 0.9, chip_inches / height))
        axes.set(xlim=(0, outline.width), ylim=(learning.chip.ports - 0.3, -0.7))
        axes.set_axis_off()
        _draw_flaws(axes, outline, learning, chip_inches)
    return picture


def _draw_readings(light: Axes, misfits: Axes, learning: Learning) -> None:
    comparison = learning.comparison
    predicted, measured = comparison.predicted.clip(_DIMMEST), comparison.measured.clip(_DIMMEST)
    usual = comparison.series.trusted & ~comparison.outliers
    for chosen, colour, marker, name in (
        (usual & ~learning.is_held_back, FAINT, ".", "Fitted"),
        (usual & learning.is_held_back, BLUE, ".", "Held back"),
        (comparison.outliers, ORANGE, "x", "Outliers"),
    ):
        shown = np.flatnonzero(chosen)[:: chosen.sum() // _MOST_POINTS + 1]
        x, y = predicted.ravel()[shown], measured.ravel()[shown]
        light.plot(x, y, marker, ms=3, color=colour, label=f"{name} ({chosen.sum()})", rasterized=True)
        misfits.plot(x, 100 * (np.sqrt(y) - np.sqrt(x)), marker, ms=3, color=colour, rasterized=True)
    light.axline((_DIMMEST * 100, _DIMMEST * 100), (1, 1), color=INK, lw=0.6)
    light.set(xscale="log", yscale="log", xlabel="Predicted share of the light", ylabel="Measured share")
    light.legend(frameon=False, fontsize=8, markerscale=2)
    misfits.axhline(0, color=INK, lw=0.6)
    misfits.set(xscale="log", xlabel="Predicted share of the light", ylabel="Measured less predicted amplitude (%)")
    light.set_title("THE MODEL DOES NOT FIT" if learning.problem else "Each output of each reading", fontsize=10)
    misfits.set_title(
        f"Infidelity {'' if learning.problem else 'of those held back '}{learning.held_back:.1e}", fontsize=10
    )


def _draw_flaws(axes: Axes, outline: ChipOutline, learning: Learning, inches: float) -> None:
    chip = learning.chip
    outline.draw_waveguides(axes)
    unseen = np.isin(list(chip.heater_index), chip.learnt.unseen_heaters if chip.learnt else ())
    rates = np.where(unseen | ~chip.working, np.nan, np.abs(chip.rates))
    heaters = outline.draw_heaters(axes, rates, "viridis")
    lit, segments = chip.learnt.inputs if chip.learnt else (), Segments.of(chip.optics)
    reached = np.unique(segments.starts[segments.reached_from(lit) & (segments.starts != PORT)])
    x, y = outline.coupler_centres[reached].T
    crossing = 100 * np.sin(np.pi / 4 + chip.optics.errors[reached]) ** 2
    size = 45 if outline.is_roomy else 18
    couplers = axes.scatter(x, y, size, crossing, cmap="RdBu_r", norm=CenteredNorm(50), ec=INK, lw=0.4, zorder=3)
    add_colour_bar(axes, couplers, "Couplers: % that crosses", inches, across=(0.03, 0.42))
    add_colour_bar(axes, heaters, "Heaters: rad/mW. Empty: not seen. ×: dead.", inches, across=(0.55, 0.42))
    for port in range(chip.ports):
        entering = f"{chip.input_loss_db[port]:.1f} dB" if port in lit else "not lit"
        leaving = "dead" if port in learning.dead_detectors else f"{chip.output_loss_db[port]:.1f} dB"
        leaving = leaving if chip.watched[port] else "no detector"
        leaving += ", saturated" * (port in learning.saturated_detectors)
        axes.text(-0.05, port, f"{port}: {entering}", ha="right", va="center", fontsize=8, color=INK)
        axes.text(outline.width + 0.05, port, leaving, va="center", fontsize=8, color=INK)
