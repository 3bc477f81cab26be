"""A chip, with each heater coloured by its power."""

from neumark import Program
from neumark.errors import InputError
from neumark_backends.chip.chip import Chip
from neumark_backends.pictures.chip_outline import ChipOutline, add_colour_bar
from neumark_backends.pictures.picture import Picture, label_ports, mode_axes
from neumark_backends.tables.make_table import make_table
from neumark_backends.tables.table import Table, matched_settings

_LEAST_RANGE_MW = 1e-3  # of the colour bar, when all heaters are off


def draw_chip(program: Program, chip: Chip, table: Table | None = None) -> Picture:
    """A chip without a table gets its default one."""
    outline = ChipOutline(chip)
    table = table or make_table(program, chip)
    table.check_fits(program, chip)
    drives = [setting.drive for setting in matched_settings(table.settings, chip) if setting.drive is not None]
    if len(drives) < len(chip.heaters):
        raise InputError("this table has phases but no powers; make it with `neumark table --chip`")
    powers = chip.powers(drives)
    picture, axes = mode_axes(outline.width, chip.ports, outline.inches)
    outline.draw_waveguides(axes)
    heaters = outline.draw_heaters(axes, powers, "YlOrRd")
    heaters.set_clim(0, max(powers.max(initial=0), _LEAST_RANGE_MW))

    added = (f" + {phase:.3f} rad" if phase else "" for phase in table.input_phases_rad)
    entering = {port: f"in {k}{extra}" for k, (port, extra) in enumerate(zip(table.inputs, added, strict=True))}
    label_ports(axes, outline.width, entering, table.outcomes, program.labels)
    stuck = " × is stuck." * (not chip.working.all())
    add_colour_bar(
        axes, heaters, f"Heater power in mW, {powers.sum():.1f} in all.{stuck}", picture.get_size_inches()[1]
    )
    return picture
