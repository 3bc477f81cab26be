"""`neumark check`, and the parts that `neumark report` shares with it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import neumark_backends as backends
from neumark.errors import CheckError
from neumark_cli import options
from neumark_cli.experiment_options import experiment_options, simulated
from neumark_cli.printing import print_json, print_rows

if TYPE_CHECKING:
    from neumark_backends.lab.checking.check import CountsCheck

check_options = options.together(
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
    click.option("--seed", type=click.IntRange(0), default=0, help="Seed the random numbers of the Monte Carlo test."),
    options.encoding,
    options.columns,
)


@click.command()
@check_options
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

    result = checked(**experiment)
    if as_json:
        print_json("check", results(result))
    else:
        print_findings(result)
    fail_unless_consistent(result)


def checked(counts: Path, overlaps: Path | None, **given: Any) -> CountsCheck:
    from neumark_backends.chip.table.table_folder import OVERLAPS

    if overlaps and not given["table_path"]:
        raise click.UsageError("--overlaps needs the folder of tables that `neumark overlaps` added to, as --table")
    of_test = {name: given.pop(name) for name in ("alpha", "seed", "encoding", "columns", "shots", "coupling_drift")}
    expected = simulated(**given)
    result = backends.check_counts(expected.program, counts, expected, **of_test)
    if overlaps is None:
        return result
    # The check may have found that the chip's file has the detectors' differences already.
    efficiency = [value or 1.0 for value in result.tally.expected.setup.efficiencies(expected.watched).tolist()]
    tables, encoding = backends.load_tables(given["table_path"] / OVERLAPS), of_test["encoding"]
    found = backends.measured_overlaps(expected.program, tables, overlaps, efficiency=efficiency, encoding=encoding)
    return replace(result, overlaps=found)


def print_findings(result: CountsCheck) -> None:
    from neumark_backends.show.report import findings

    overlaps = [findings.overlap_table(result.overlaps)] if result.overlaps else []
    for header, *rows in (*findings.rate_tables(result), *overlaps):
        print_rows(header, rows)
        click.echo()
    for sentence in (*findings.comparisons_in_words(result), findings.fit_in_words(result)):
        click.echo(sentence)
    if result.deviations:
        header, *rows = findings.deviation_table(result)
        print_rows(header, rows)


def fail_unless_consistent(result: CountsCheck) -> None:
    from neumark_backends.show.report.findings import likely_remedies

    if not result.consistent:
        raise CheckError("the counts deviate from the prediction", remedies=likely_remedies(result))
