"""`neumark trim`."""

from pathlib import Path

import click

import neumark
import neumark_backends as backends
from neumark.display import probability
from neumark_cli import options
from neumark_cli.commands.send import tells_chip_state
from neumark_cli.outputs import check_outputs, tables_in
from neumark_cli.printing import print_result


@click.command()
@options.program
@options.chip_file(help="Start from this learnt chip file. The chip may have drifted since.")
@options.bench
@click.option(
    "--inputs",
    "port",
    type=click.IntRange(0),
    metavar="PORT",
    help="Light this input port. [default: the one that `neumark table --prepare` chooses]",
)
@options.outputs
@click.option("--readings", default=20, help="Take at most this many readings for each state.")
@options.output(type=options.FOLDER, help="Write the tables and the corrected chip.json into this folder.")
@options.encoding
@options.as_json
@tells_chip_state
def trim(
    program_path: Path,
    chip_path: Path,
    bench: Path,
    port: int | None,
    outputs: list[int] | None,
    readings: int,
    output: Path,
    encoding: str | None,
    as_json: bool,
) -> None:
    """Correct the tables for drift, by measuring the chip.

    PROGRAM is a file from `neumark compile`. The command makes a table for each state, as `neumark table --prepare`
    does, and measures the light at and near those settings. It corrects the chip's model and the tables until noise
    hides any further gain, and then switches the heaters off.

    The new tables belong to the corrected chip file, which is written beside them. They hold the light that was
    measured, and predict from that. Each reading goes into trim-readings.csv as it is taken.

    \b
    Example:
      neumark trim program.json --chip chip.json --bench bench.toml -o trimmed
    """
    from neumark.files.storage import make_folder
    from neumark_backends.chip.preparing.arrangements import lit_port
    from neumark_backends.chip.table.table_file import CHIP
    from neumark_backends.records import to_document
    from neumark_backends.show.table_view import predictions_in_words

    record = output / "trim-readings.csv"
    check_outputs([program_path, bench], (output / CHIP, "chip"), (record, None), *tables_in(output))
    program, chip = neumark.load_program(program_path), backends.load_chip(chip_path, encoding=encoding)
    port = lit_port(program, chip, port, outputs)
    make_folder(output)
    trimmed = backends.trim(program, chip, bench, port, readings=readings, outputs=outputs, record=record)
    backends.save_chip(trimmed.chip, output / CHIP)
    paths = [output / CHIP, *backends.save_tables(trimmed.tables, output)]
    measured = {key: getattr(trimmed, key) for key in ("before", "after", "readings")}
    document = measured | {"predicted": to_document(trimmed.tables[0].predicted), "files": paths}
    what = "Share of wrong verdicts" if program.strategy.is_unambiguous else "Infidelity to the predicted verdicts"
    before, after = probability(trimmed.before, ".1e"), probability(trimmed.after, ".1e")
    change = f"{what}, as measured: {before} before, {after} after {trimmed.readings} readings"
    print_result(as_json, "trim", document, [change, *predictions_in_words(trimmed.tables[0])], *paths, record)
    if not trimmed.is_usable:
        raise neumark.CheckError("the tables do not work on this chip", remedies=["learn it again"])
