"""`neumark calibrate`."""

from pathlib import Path
from typing import Any

import click

import neumark_backends as backends
from neumark.errors import CheckError, quoted
from neumark_cli import options
from neumark_cli.printing import print_json, print_rows, wrote


@click.command()
@click.argument("sweeps", type=options.FILE)
@options.chip
@click.option("-o", "--output", type=options.OUTPUT, required=True, help="The fits or, with --chip, a whole chip file.")
@options.encoding
@options.plot("the fringes and their fits")
@options.as_json
def calibrate(
    sweeps: Path, chip_path: Path | None, output: Path, encoding: str | None, plot: Path | None, as_json: bool
) -> None:
    """Fit heaters and crosstalk from their sweeps.

    SWEEPS has the columns heater, channel, current_ma, voltage_v, optical_power_mw and port, and for crosstalk also
    watched. Dead heaters and poor fits are flagged, and make the exit status 1.

    \b
    Example:
      neumark calibrate examples/lab/sweeps.csv --chip examples/lab/design.toml -o chip.json
    """
    from neumark.files.storage import write_json
    from neumark_backends.calibration.update_chip import calibration_document

    options.keep_inputs([sweeps], output)
    chip = backends.load_chip(chip_path, encoding=encoding) if chip_path else None
    calibration = backends.calibrate(sweeps, encoding=encoding)
    document = calibration_document(calibration)
    if chip:
        backends.save_chip(backends.calibrated_chip(chip, calibration), output)
    else:
        write_json(output, document)
    if plot:
        backends.draw_calibration(calibration).save(plot)
    if as_json:
        print_json("calibration", document)
    else:
        _print_fits(document)
        wrote(output, plot)
    if calibration.flagged:
        raise CheckError(f"flagged {quoted(calibration.flagged)}; sweep again, or mark a dead heater as stuck")


def _print_fits(document: dict[str, Any]) -> None:
    def heater_row(heater: dict[str, Any]) -> list[str]:
        fit = heater["fit"]
        return [
            heater["name"],
            f"{heater['resistance_ohm']:.1f} ± {fit['resistance_error_ohm']:.1f}",
            f"{heater['rad_per_mw']:.4f} ± {fit['rad_per_mw_error']:.4f}",
            f"{heater['phase_offset_rad']:.3f} ± {fit['phase_offset_error_rad']:.3f}",
            f"{fit['fringe_residual']:.1%}",
        ]

    print_rows(["heater", "resistance (Ω)", "rad/mW", "offset (rad)", "residual"], map(heater_row, document["heaters"]))
    if document["crosstalk"]:
        rows = ([c["source"], c["target"], f"{c['rad_per_mw']:.4f} ± {c['error']:.4f}"] for c in document["crosstalk"])
        click.echo()
        print_rows(["crosstalk from", "to", "rad/mW"], rows)
    if document["flagged"]:
        click.echo()
        print_rows(["FLAGGED", "why"], (entry.values() for entry in document["flagged"]), most=None)
