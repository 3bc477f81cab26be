"""A chip, with each heater coloured by its power."""

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection

from neumark.errors import InputError
from neumark.ir.program import Program
from neumark.limits import check_limit
from neumark_backends.chip.chip import Chip
from neumark_backends.pictures.picture import FAINT, INK, PLAIN, Picture, label_ports, mode_axes, shown
from neumark_backends.tables.make_table import make_table
from neumark_backends.tables.table import Table, matched_settings

_MOST_PORTS_WITH_NAMES = 16


def draw_chip(program: Program, chip: Chip, table: Table | None = None) -> Picture:
    """A chip without a table gets its default one."""
    check_limit("the number of ports to draw", chip.ports, 128, "draw a smaller chip")
    table = table or make_table(program, chip)
    table.check_fits(program, chip)
    drives = [setting.drive for setting in matched_settings(table.settings, chip) if setting.drive is not None]
    if len(drives) < len(chip.heaters):
        raise InputError("this table has phases but no powers; make it with `neumark table --chip`")
    powers, optics, named = chip.powers(drives), chip.optics, chip.ports <= _MOST_PORTS_WITH_NAMES
    width = optics.columns.max(initial=0) + 1.3
    picture, axes = mode_axes(width, chip.ports, (0.66, 0.38) if named else (0.36, 0.24))

    # Each waveguide dips twice towards its partner, once for each coupler.
    along = np.linspace(0.3, 1.1, 33)
    dip = 0.44 * (np.exp(-(((along - 0.45) / 0.07) ** 2)) + np.exp(-(((along - 0.95) / 0.07) ** 2)))
    guides = [[(0.0, float(port))] for port in range(chip.ports)]
    for mzi, column, upper in zip(chip.mzis, optics.columns, optics.upper, strict=True):
        guides[upper] += zip(column + along, upper + dip, strict=True)
        guides[upper + 1] += zip(column + along, upper + 1 - dip, strict=True)
        if named:
            axes.text(
                column + 0.7,
                upper + 0.58,
                shown(mzi.name, 5),
                ha="center",
                va="center",
                fontsize=6,
                color=FAINT,
                **PLAIN,
            )
    axes.add_collection(
        LineCollection([[*guide, (width, port)] for port, guide in enumerate(guides)], colors=INK, lw=0.7)
    )

    centres = np.column_stack(
        [optics.columns[chip.slots // 2] + 0.7 - 0.5 * (chip.slots % 2), optics.upper[chip.slots // 2]]
    )
    boxes = centres[:, None] + np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * ((0.13, 0.2) if named else (0.17, 0.3))
    heaters = PolyCollection(list(boxes), array=powers, cmap="YlOrRd", edgecolors=INK, lw=0.4, zorder=3)
    heaters.set_clim(0, max(powers.max(initial=0), 1e-3))
    axes.add_collection(heaters)
    axes.plot(*centres[~chip.working].T, "x", color=INK, ms=6, zorder=4)

    added = (f" + {phase:.3f} rad" if phase else "" for phase in table.input_phases_rad)
    entering = {port: f"in {k}{extra}" for k, (port, extra) in enumerate(zip(table.inputs, added, strict=True))}
    label_ports(axes, width, entering, table.outcomes, program.labels)
    inches = picture.get_size_inches()[1]
    bar = picture.colorbar(
        heaters, cax=axes.inset_axes((0.2, -0.16 / inches, 0.6, 0.1 / inches)), orientation="horizontal"
    )
    stuck = " × is stuck." * (not chip.working.all())
    bar.set_label(
        f"Heater power in mW, {powers.sum():.1f} in all. Each MZI has φ before it and θ inside.{stuck}", fontsize=8
    )
    bar.ax.tick_params(labelsize=8)
    return picture
