"""A chip's waveguides and heaters, with each heater coloured by its power, or for another picture to colour."""

import itertools
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection

from neumark import Program
from neumark.errors import InputError
from neumark.for_backends import Real, check_limit
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.meshes import mzi_names
from neumark_backends.chip.table.runs import Tables
from neumark_backends.chip.table.table import Prepared, Table, matched_settings
from neumark_backends.chip.tuning.make_table import make_table
from neumark_backends.progress import progress
from neumark_backends.show.pictures.picture import BLUE, FAINT, INK, PLAIN, Picture, label_ports, mode_axes, shown

_MOST_PORTS = 128
_MOST_PORTS_WITH_NAMES = 16
# One column of MZIs is one unit wide, and has two layers.
_LAYER_WIDTH, _MARGIN = 0.5, 0.3
_COUPLER_REACH, _COUPLER_WIDTH, _COUPLER_DEPTH = 0.2, 0.07, 0.44
_LEAST_RANGE_MW = 1e-3  # of the colour bar, when all heaters are off
_SHADE = "#d6e7f7"
_REACH = 0.15  # of the shade, beyond a heater or a coupler


@dataclass(frozen=True)
class ChipOutline:
    chip: Chip

    def __post_init__(self) -> None:
        check_limit("the number of ports to draw", self.chip.ports, _MOST_PORTS, "draw a smaller chip")

    @property
    def is_roomy(self) -> bool:
        return self.chip.ports <= _MOST_PORTS_WITH_NAMES

    @property
    def width(self) -> float:
        return _LAYER_WIDTH * (self.chip.optics.layers - 1) + 2 * _MARGIN

    @property
    def inches(self) -> tuple[float, float]:
        """Of one unit across and down."""
        return (0.66, 0.38) if self.is_roomy else (0.36, 0.24)

    @property
    def heater_centres(self) -> Real:
        layers, modes = np.divmod(self.chip.optics.shifter_sites[self.chip.heater_shifters], self.chip.ports)
        return np.column_stack([_MARGIN + _LAYER_WIDTH * layers, modes])

    @property
    def coupler_centres(self) -> Real:
        return np.column_stack([_MARGIN + _LAYER_WIDTH * (self.chip.optics.stages + 0.5), self.chip.optics.upper + 0.5])

    def draw_waveguides(self, axes: Axes) -> None:
        """Each waveguide dips towards its partner at a coupler."""
        along = np.linspace(-_COUPLER_REACH, _COUPLER_REACH, 17)
        dip = _COUPLER_DEPTH * np.exp(-((along / _COUPLER_WIDTH) ** 2))
        guides = [[(0.0, float(port))] for port in range(self.chip.ports)]
        centres = self.coupler_centres
        for x, upper in zip(centres[:, 0], self.chip.optics.upper, strict=True):
            guides[upper] += zip(x + along, upper + dip, strict=True)
            guides[upper + 1] += zip(x + along, upper + 1 - dip, strict=True)
        lines = [[*guide, (self.width, port)] for port, guide in enumerate(guides)]
        axes.add_collection(LineCollection(lines, colors=INK, lw=0.7))
        names = mzi_names(self.chip)
        # A list of elements has no names for its MZIs, unless its heaters go by ours.
        are_known = self.chip.mzis or {name.split("_")[0] for name in self.chip.heater_index} >= set(names)
        for name, mzi in zip(names, self.chip.interferometers, strict=True) if self.is_roomy and are_known else ():
            x, y = centres[list(mzi.couplers)].mean(axis=0)
            axes.text(x, y + 0.02, shown(name, 5), ha="center", va="center", fontsize=6, color=FAINT, **PLAIN)

    def draw_heaters(self, axes: Axes, values: Real, colours: str) -> PolyCollection:
        """A box for each heater, coloured by its value, and a cross on those that are stuck."""
        centres, half = self.heater_centres, (0.12, 0.2) if self.is_roomy else (0.16, 0.3)
        # Heaters that share a site stand side by side.
        _, site, sharing = np.unique(centres, axis=0, return_inverse=True, return_counts=True)
        earlier = np.array([np.count_nonzero(site[:number] == own) for number, own in enumerate(site)])
        halves = np.column_stack([half[0] / sharing[site], np.full(len(site), half[1])])
        centres[:, 0] += (2 * earlier + 1) * halves[:, 0] - half[0]
        boxes = centres[:, None] + np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * halves[:, None]
        heaters = PolyCollection(list(boxes), array=values, cmap=colours, edgecolors=INK, lw=0.4, zorder=3)
        axes.add_collection(heaters)
        axes.plot(*centres[~self.chip.working].T, "x", color=INK, ms=6, zorder=4)
        return heaters


def add_colour_bar(
    axes: Axes, colours: ScalarMappable, label: str, inches_high: float, across: tuple[float, float] = (0.2, 0.6)
) -> None:
    """Under axes that are this high. `across` gives its left end and its width, as shares of theirs."""
    strip = axes.inset_axes((across[0], -0.16 / inches_high, across[1], 0.1 / inches_high))
    bar = axes.figure.colorbar(colours, cax=strip, orientation="horizontal")
    bar.set_label(label, fontsize=8)
    bar.ax.tick_params(labelsize=8)


def draw_chip(program: Program, chip: Chip, table: Tables | None = None) -> Picture:
    """Draw a chip with its inputs and detectors, and colour each heater by its power in mW.

    Parameters
    ----------
    program : Program
        The program that the table was made for, which gives the names of the verdicts.
    chip : Chip
        The chip to draw.
    table : Table or sequence of Table, optional
        The settings of the heaters, by default those of `make_table`. Of prepared tables, the picture shows the first.
        It shades the part of the chip that makes the state, and the rest measures it.

    Returns
    -------
    Picture
        A matplotlib figure, which notebooks show inline. Its ``save(path)`` writes SVG, PNG or PDF.

    Raises
    ------
    InputError
        If the table does not suit the program and the chip, or was made without a chip.
    """
    outline = ChipOutline(chip)
    tables = table or make_table(program, chip)
    table = tables if isinstance(tables, Table) else tables[0]
    table.check_fits(program, chip)
    drives = [setting.drive for setting in matched_settings(table.settings, chip) if setting.drive is not None]
    if len(drives) < len(chip.heaters):
        raise InputError("this table has phases but no powers", remedies=["make it with `neumark table --chip`"])
    powers = chip.powers(drives)
    progress.step("drawing the chip")
    picture, axes = mode_axes(outline.width, chip.ports, outline.inches)
    outline.draw_waveguides(axes)
    heaters = outline.draw_heaters(axes, powers, "YlOrRd")
    heaters.set_clim(0, max(powers.max(initial=0), _LEAST_RANGE_MW))

    if table.prepared:
        entering = {table.inputs[0]: "light"}
        _shade_the_first_part(axes, outline, table.prepared)
    else:
        added = (f" + {phase:.3f} rad" if phase else "" for phase in table.input_phases_rad)
        entering = {port: f"in {k}{extra}" for k, (port, extra) in enumerate(zip(table.inputs, added, strict=True))}
    label_ports(axes, outline.width, entering, table.outcomes, program.labels)
    stuck = " × is stuck." * (not chip.working.all())
    label = f"Heater power in mW, {powers.sum():.1f} in all.{stuck}"
    add_colour_bar(axes, heaters, label, picture.get_size_inches()[1])
    return picture


def _shade_the_first_part(axes: Axes, outline: ChipOutline, prepared: Prepared) -> None:
    """Each waveguide, from the first to the last heater that makes the state, or MZI that holds one."""
    chip = outline.chip
    is_making = np.isin(list(chip.heater_index), prepared.heaters)
    points, making_shifters = outline.heater_centres[is_making].tolist(), set(chip.heater_shifters[is_making].tolist())
    for mzi in chip.interferometers:
        if not making_shifters.isdisjoint(mzi.arms[0] + mzi.arms[1]):
            along = outline.coupler_centres[list(mzi.couplers), 0].tolist()
            points += itertools.product(along, (mzi.upper, mzi.upper + 1))
    for mode in {mode for _, mode in points}:
        along = [x for x, y in points if y == mode]
        axes.barh(mode, np.ptp(along) + 2 * _REACH, 1, min(along) - _REACH, color=_SHADE, lw=0, zorder=0)
    axes.text(
        0, -0.75, f"Shaded: makes the state {shown(prepared.label, 12)}", va="bottom", fontsize=8, color=BLUE, **PLAIN
    )
    axes.text(outline.width, -0.75, "The rest measures", ha="right", va="bottom", fontsize=8, color=FAINT)
