"""`neumark table`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import click

import neumark
import neumark_backends as backends
from neumark.display import Rows, Words, detectors, spans
from neumark_backends.choices import TABLE_SUFFIXES
from neumark_cli import options
from neumark_cli.outputs import check_outputs, tables_in
from neumark_cli.printing import print_json, print_words, verdict_rows, wrote


@click.command()
@options.program
@options.chip
@options.output(
    type=options.FILE,
    required=False,
    multiple=True,
    help="Write the table to this JSON or CSV file; give the option twice for both. With --prepare, name a folder.",
)
@options.prepare
@options.inputs(
    help="Send the components of a state into these ports, such as 2,3,4. With --prepare, name the one lit port."
)
@options.outputs
@click.option(
    "--retune/--no-retune",
    default=True,
    help="Adjust the phases to make up for the chip's imperfect couplers and losses.",
)
@options.encoding
@options.plot("the predicted probability of each verdict for each state")
@options.as_json
def table(
    program_path: Path,
    chip_path: Path | None,
    output: tuple[Path, ...],
    prepare: bool,
    inputs: list[int] | None,
    outputs: list[int] | None,
    retune: bool,
    encoding: str | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Work out the table of heater settings that runs a program.

    PROGRAM is a file from `neumark compile`. The table gives each heater's phase, power and drive (a current or a
    voltage). Without --chip, it gives only the phases θ and φ, for an ideal Clements mesh.

    With --prepare there is a table for each state. The first part of the chip then makes that state from one lit input
    port, and the rest measures it.

    \b
    Example:
      neumark table program.json --chip chip.json -o table.json -o table.csv
    """
    from neumark_backends.chip.table.table_file import table_document

    if prepare and (not chip_path or len(output) > 1):
        raise click.UsageError("--prepare needs --chip, and one folder at most")
    if prepare and output and output[0].suffix.lower() in TABLE_SUFFIXES:
        raise click.UsageError("--prepare writes a table for each state, so -o must name a folder")
    for path in output:
        (options.FOLDER if prepare else options.TABLE).convert(str(path), None, None)
    written = [(path, "table") for path in output] + (tables_in(output[0]) if prepare and output else [])
    check_outputs([program_path, chip_path], *written, (plot, "picture"))
    program = neumark.load_program(program_path)
    chip = backends.load_chip(chip_path, encoding=encoding) if chip_path else None
    if prepare and chip:
        tables = backends.prepare_tables(program, chip, port=options.one_port(inputs), outputs=outputs, retune=retune)
        paths = backends.save_tables(tables, output[0]) if output else []
    else:
        tables, paths = (backends.make_table(program, chip, inputs=inputs, outputs=outputs, retune=retune),), [*output]
        for path in paths:
            backends.save_table(tables[0], path)
    if plot and tables[0].predicted:
        backends.draw_verdicts(program, tables[0].predicted.probabilities).save(plot)
    if as_json and prepare:
        print_json("tables", {"tables": list(map(table_document, tables))})
    elif as_json:
        print_json("table", table_document(tables[0]))
    else:
        print_words(_heading(chip, tables))
        if any((first := tables[0]).input_phases_rad):
            click.secho("\nTHE SOURCE MUST ADD THESE INPUT PHASES, or the verdicts will be wrong:", bold=True)
            rows = zip(range(len(first.inputs)), first.inputs, first.input_phases_rad, strict=True)
            print_words([Rows(["component", "port", "phase (rad)"], rows, most=None)])
        print_words(_contents(program, first, with_settings=not (output or prepare)))
        wrote(*paths, plot)


def _heading(chip: backends.Chip | None, tables: Sequence[backends.Table]) -> Words:
    from neumark_backends.chip.model.meshes import recognise_mesh

    powers = [f"{sum(setting.power_mw or 0 for setting in table.settings):.1f}" for table in tables]
    if made := [table.prepared for table in tables if table.prepared]:
        yield f"{len(made[0].heaters)} heaters make the states. All others keep their phases from table to table."
        rows = ([one.label, one.weight, f"{one.fidelity:.6f}", power] for one, power in zip(made, powers, strict=True))
        yield from (Rows(["state", "weight", "fidelity", "power (mW)"], rows), "")
    else:
        size = f"mesh of {len(tables[0].outcomes)} ports, with {len(tables[0].settings)} heaters"
        yield f"A {recognise_mesh(chip)} {size}, {powers[0]} mW in all" if chip else f"An ideal clements {size}"
    yield f"{'Lit input: port' if made else 'Inputs: ports'} {spans(tables[0].inputs)}"


def _contents(program: neumark.Program, made: backends.Table, with_settings: bool) -> Words:
    from neumark_backends.show.table_view import predictions_in_words

    verdicts = [*enumerate(program.labels), (None, "inconclusive")]
    ports = ([label, detectors(made.outcomes, verdict)] for verdict, label in verdicts)
    yield from ("", Rows(["verdict", "output port"], ports))
    if with_settings:
        rows = ([s.heater, s.channel, s.phase_rad, f"{s.drive:.6g} {s.unit}" if s.unit else ""] for s in made.settings)
        yield from ("", Rows(["heater", "channel", "phase (rad)", "drive"], rows))
    if made.predicted:
        yield from ("", "Predicted for each photon sent:")
        yield verdict_rows(program.ensemble.labels, program.labels, made.predicted.probabilities)
    yield from predictions_in_words(made)
