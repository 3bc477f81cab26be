"""`neumark check`, `report` and `overlaps`, which say what an experiment's counts show."""

from __future__ import annotations

import shlex
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import neumark
import neumark_backends as backends
from neumark.errors import CheckError
from neumark_cli import options
from neumark_cli.commands.simulate import experiment_options, simulated
from neumark_cli.outputs import check_outputs, input_files
from neumark_cli.printing import print_result

if TYPE_CHECKING:
    from neumark_backends.lab.checking.check import CountsCheck

_options = options.together(
    options.program,
    click.argument("counts", type=options.FILE),
    experiment_options,
    click.option(
        "--coupling-drift",
        default=0.0,
        metavar="DB",
        help="Allow the coupling of each output's fibre to have drifted with this standard deviation, in dB.",
    ),
    click.option(
        "--shots",
        type=options.Count(1),
        help='Say how often each state was sent, unless COUNTS has a column "shots" or "lost".',
    ),
    click.option(
        "--overlaps",
        type=options.FILE,
        help="Use the light in this file, which the same detectors saw under the tables of `neumark overlaps`.",
    ),
    click.option(
        "--alpha",
        default=0.01,
        help="Set the significance level, which is the probability of rejecting counts that do follow the prediction.",
    ),
    options.seed(help="Seed the random numbers of the Monte Carlo test."),
    options.encoding,
    options.columns,
)


@click.command()
@_options
@options.as_json
def check(as_json: bool, **experiment: Any) -> None:
    """Test whether measured counts agree with the prediction.

    PROGRAM is a file from `neumark compile`. COUNTS has a row for each prepared state and a column for each detector,
    under a header such as "state,port 0,port 1,port 2". The exit status is 1 if the counts do not agree.

    An ideal unambiguous measurement allows no wrong click at all, so give your chip, dark counts and noise.

    \b
    Example:
      neumark check program.json counts.csv --chip chip.json --table table.json --dark-counts 1e-5
    """
    from neumark_backends.show.report.findings import results

    result = _checked(**experiment)
    _conclude(result, as_json, "check", results(result))


class _Quoted(click.Command):
    """Keeps its command line, for the report to quote."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["command"] = shlex.join(["neumark", "report", *args])
        return super().parse_args(ctx, args)


@click.command(cls=_Quoted)
@_options
@options.output(required=False, help="Write the report to this HTML file.")
@click.option("--figures", type=options.FOLDER, help="Also write each figure to this folder, as SVG, PNG and PDF.")
@options.as_json
def report(output: Path | None, figures: Path | None, as_json: bool, **experiment: Any) -> None:
    """Check measured counts, and write a report for a referee.

    PROGRAM, COUNTS and the options are those of `neumark check`. The report is one HTML file that needs no network,
    with the figures and the input files inside. If the counts do not agree, it says so, and the exit status is 1.

    \b
    Example:
      neumark report program.json counts.csv --chip trimmed/chip.json --table trimmed -o report.html
    """
    if not (output or figures or as_json):
        raise click.UsageError("name the report with -o, such as -o report.html")
    inputs, command = input_files("output", "figures"), click.get_current_context().meta["command"]
    check_outputs(inputs, (output, "report"))
    made = backends.make_report(_checked(**experiment), inputs, command=command)
    if output:
        made.save(output)
    if figures:
        made.save_figures(figures)
    _conclude(made.check, as_json, "report", made.numbers, output, figures)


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


def _checked(counts: Path, overlaps: Path | None, **given: Any) -> CountsCheck:
    if overlaps and not given["table_path"]:
        raise click.UsageError("--overlaps needs the folder of tables that `neumark overlaps` added to, as --table")
    of_test = {name: given.pop(name) for name in ("alpha", "seed", "encoding", "columns", "shots", "coupling_drift")}
    expected = simulated(**given)
    result = backends.check_counts(expected.program, counts, expected, **of_test)
    if overlaps is None:
        return result
    from neumark_backends.chip.table.table_file import OVERLAPS

    # The check may have found that the chip's file has the detectors' differences already.
    efficiency = [value or 1.0 for value in result.expected.efficiencies.tolist()]
    tables, encoding = backends.load_tables(given["table_path"] / OVERLAPS), of_test["encoding"]
    found = backends.measured_overlaps(expected.program, tables, overlaps, efficiency=efficiency, encoding=encoding)
    return replace(result, overlaps=found)


def _conclude(result: CountsCheck, as_json: bool, kind: str, document: dict[str, Any], *written: Path | None) -> None:
    from neumark_backends.show.report.findings import check_in_words, likely_remedies

    print_result(as_json, kind, document, check_in_words(result), *written)
    if not result.consistent:
        raise CheckError("the counts deviate from the prediction", remedies=likely_remedies(result))
