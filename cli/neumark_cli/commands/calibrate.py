"""`neumark calibrate`."""

import math
from pathlib import Path
from typing import Any

import click

import neumark_backends as backends
from neumark.display import Rows, Words
from neumark.errors import CheckError, quoted
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_result


@click.command()
@click.argument("sweeps", type=options.FILE, nargs=-1, required=True)
@options.chip
@options.output(help="Write the fits to this file. With --chip, it is a whole chip file.")
@click.option(
    "--port",
    type=click.Choice(["cross", "bar"]),
    help="Say at which output of the MZI the light was measured, if the file does not. The bar port is on the same "
    "waveguide as the lit input.",
)
@click.option("--cross", metavar="COLUMN", help="Read the light at the cross port from this column.")
@click.option("--bar", metavar="COLUMN", help="Read the light at the bar port from this column.")
@click.option(
    "--inverted", is_flag=True, help="Say that more light gives a lower reading, as behind an inverting amplifier."
)
@click.option(
    "--resistance",
    "resistance_ohm",
    type=float,
    metavar="OHMS",
    help="Assume this resistance for heaters that have no current-voltage sweep.",
)
@options.columns
@options.encoding
@options.plot("the interference fringes and their fits")
@options.as_json
def calibrate(
    sweeps: tuple[Path, ...], chip_path: Path | None, output: Path, plot: Path | None, as_json: bool, **reading: Any
) -> None:
    """Fit single heaters and their crosstalk to sweeps.

    A sweep steps the drive of one heater, and records its voltage and the light at an output of its Mach-Zehnder
    interferometer (MZI). The fit gives the heater's resistance, its phase per milliwatt and its phase offset. To fit
    the couplers and losses too, use `neumark learn`.

    SWEEPS are files or folders. The usual columns are heater, channel, current_ma, voltage_v, optical_power_mw and
    port. For crosstalk, the column watched names the heater whose MZI was observed. If a file has no heater column, the
    file's name is taken for the heater's. Dead heaters and poor fits are flagged, and the exit status is then 1.

    \b
    Example:
      neumark calibrate examples/lab/sweeps.csv --chip examples/lab/design.toml -o chip.json
    """
    from neumark.files.storage import write_json
    from neumark_backends.chip.model.chip_file import check_chip_path
    from neumark_backends.lab.data.sweeps_file import sweep_files
    from neumark_backends.lab.sweeps.update_chip import calibration_document

    check_outputs(map(Path, sweep_files(sweeps)), (output, "chip" if chip_path else "calibration"), (plot, "picture"))
    if chip_path:
        check_chip_path(output)
    design = backends.load_chip(chip_path, encoding=reading["encoding"]) if chip_path else None
    calibration = backends.calibrate(sweeps, chip=design, **reading)
    chip = backends.calibrated_chip(design, calibration) if design else None
    document = calibration_document(calibration, chip)
    if chip:
        backends.save_chip(chip, output)
    else:
        write_json(output, document)
    if plot:
        backends.draw_calibration(calibration).save(plot)
    print_result(as_json, "calibration", document, _in_words(document), output, plot)
    if flagged := document["flagged"]:
        names = quoted(entry["name"] for entry in flagged)
        advice = "; sweep again, or mark a dead heater as stuck" if flagged[0]["flag"].startswith("dead") else ""
        raise CheckError(f"flagged {names} ({flagged[0]['flag']}){advice}")


def _in_words(document: dict[str, Any]) -> Words:
    def heater_row(heater: dict[str, Any]) -> list[str]:
        fit = heater["fit"]
        decimals = max(4, 3 - math.floor(math.log10(abs(heater["rad_per_mw"]))))
        return [
            heater["name"],
            f"{heater['resistance_ohm']:.1f} ± {fit['resistance_error_ohm']:.1f}",
            f"{heater['rad_per_mw']:.{decimals}f} ± {fit['rad_per_mw_error']:.{decimals}f}",
            f"{heater['phase_offset_rad']:z.3f} ± {fit['phase_offset_error_rad']:.3f}",
            f"{fit['fringe_residual']:.1%}",
            fit["model"] + (f", {heater['rad_per_mw2']:.3g} rad/mW²" if "rad_per_mw2" in heater else ""),
        ]

    if document["heaters"]:
        header = ["heater", "resistance (Ω)", "rad/mW", "offset (rad)", "residual", "model"]
        yield Rows(header, map(heater_row, document["heaters"]))
    if document["crosstalk"]:
        rows = ([c["source"], c["target"], f"{c['rad_per_mw']:z.4f} ± {c['error']:.4f}"] for c in document["crosstalk"])
        yield from ("", Rows(["crosstalk from", "to", "rad/mW"], rows))
    if document["flagged"]:
        yield from ("", Rows(["FLAGGED", "why"], (entry.values() for entry in document["flagged"]), most=None))
