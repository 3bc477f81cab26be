"""`neumark overlaps`."""

from dataclasses import asdict
from pathlib import Path

import click

import neumark
import neumark_backends as backends
from neumark_cli import options
from neumark_cli.printing import print_result


@click.command()
@options.program
@click.argument("light", type=options.FILE, required=False)
@options.chip_file(required=False, help="Make the tables for this chip file.")
@click.option(
    "--table", "folder", type=options.FOLDER, required=True, help="Take the experiment's tables from this folder."
)
@options.efficiency
@options.encoding
@options.as_json
def overlaps(
    program_path: Path,
    light: Path | None,
    chip_path: Path | None,
    folder: Path,
    efficiency: list[float],
    encoding: str | None,
    as_json: bool,
) -> None:
    """Measure how much the states on the chip overlap.

    Without LIGHT, this writes tables into the subfolder `overlaps` of the experiment's folder. They make the states
    with the same phases as the experiment, and project them onto each other. Run them with `neumark measure`.

    With LIGHT, the file that `neumark measure` wrote, it gives each overlap with its interval, and the bounds that
    follow for any measurement.

    \b
    Example:
      neumark overlaps program.json --chip trimmed/chip.json --table trimmed
    """
    from neumark_backends.chip.table.table_file import OVERLAPS
    from neumark_backends.show.report.findings import bounds_in_words, overlap_table

    program = neumark.load_program(program_path)
    if light is None:
        if chip_path is None:
            raise click.UsageError("give --chip to make the tables, or the file of light that was measured with them")
        chip = backends.load_chip(chip_path, encoding=encoding)
        tables = backends.overlap_tables(program, chip, backends.load_tables(folder))
        paths = backends.save_tables(tables, folder / OVERLAPS)
        words = [f"{len(paths)} tables. Run them with `neumark measure`."]
        print_result(as_json, "overlap-tables", {"files": paths}, words, folder / OVERLAPS)
        return
    tables = backends.load_tables(folder / OVERLAPS)
    found = backends.measured_overlaps(program, tables, light, efficiency=efficiency, encoding=encoding)
    assumptions = ["This assumes:", *(f"- {one}" for one in found.assumptions)]
    print_result(as_json, "overlaps", asdict(found), [overlap_table(found), "", *bounds_in_words(found), *assumptions])
