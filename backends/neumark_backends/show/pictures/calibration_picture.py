"""Each heater's fringe with its fit."""

import math

import numpy as np

from neumark_backends.chip.model.heater import UNITS
from neumark_backends.lab.sweeps.calibrate import Calibration
from neumark_backends.progress import progress
from neumark_backends.show.pictures.picture import BLUE, INK, ORANGE, PLAIN, Milestone, Picture, shown

_MOST_PANELS = 144


def draw_calibration(calibration: Calibration) -> Picture:
    """Draw each heater's measured fringe together with its fit.

    There is a panel for each heater, and flagged ones are orange. Of more than 144 heaters, the picture shows the 144
    worst, starting with the flagged ones.

    Parameters
    ----------
    calibration : Calibration
        The result of `calibrate`.

    Returns
    -------
    Picture
        A matplotlib figure, which notebooks show inline. Its ``save(path)`` writes SVG, PNG or PDF, by the name's
        ending.
    """
    fits = list(calibration.heaters)
    title = "Points: measured light. Lines: fits, with their residual as a share of the fringe."
    if len(fits) > _MOST_PANELS:
        title += f" The worst {_MOST_PANELS} of {len(fits)} heaters."
        fits = sorted(fits, key=lambda fit: -fit.fringe.residual if fit.fringe else -np.inf)[:_MOST_PANELS]
    columns = max(math.ceil(math.sqrt(len(fits))), min(len(fits), 3))
    rows = math.ceil(len(fits) / columns)
    width, height = 2.1 * columns, 1.6 * rows + 0.5
    picture = Picture(figsize=(width, height))
    margins = {"left": 0.5 / width, "right": 0.99, "bottom": 0.4 / (1.6 * rows), "top": 1 - 0.55 / height}
    grid = picture.add_gridspec(rows, columns, wspace=0.35, hspace=0.7, **margins)
    picture.suptitle(title, fontsize=9, y=1, va="top")
    for number, fit in enumerate(progress.each("drawing heater", fits)):
        axes = picture.add_subplot(grid[number])
        axes.add_artist(Milestone(f"heater {number + 1} of {len(fits)}"))
        drive, light, sign = fit.points
        colour = ORANGE if fit.flag else INK
        axes.plot(drive, light, ".", ms=3, color=colour)
        verdict = (fit.flag or "").split(":")[0]
        if fit.fringe:
            verdict = f"{fit.fringe.residual:.1%}"
            dense = np.linspace(drive.min(), drive.max(), 400)
            for port in np.unique(sign):
                axes.plot(dense, fit.fringe.curve(fit.power(dense), port), color=BLUE, lw=1)
        axes.set_title(f"{shown(fit.name, 18)}: {verdict}", fontsize=8, pad=3, y=1, color=colour, **PLAIN)
        axes.set_xlabel(UNITS[fit.drive], fontsize=7, labelpad=1)
        axes.locator_params(nbins=3)
        axes.yaxis.set_major_formatter("{x:.3g}")
        axes.tick_params(labelsize=6, length=2)
    return picture
