"""`neumark compile` and `neumark decompose`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import click

import neumark
import neumark_backends as backends
from neumark.choices import SOLVERS, STRATEGIES
from neumark.limits import ACCURACY
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import counted, detectors, number, print_json, print_rows, spans, wrote

_output = click.option("-o", "--output", type=options.OUTPUT, help="Write the program to this JSON file.")
_verify = click.option("--verify", is_flag=True, help="Check the statistics on both Strawberry Fields backends.")
_rotations = click.option("--rotations", is_flag=True, help="Also print the paper's table of α, β, γ, δ for U.")


@click.command("compile")
@click.argument("states", type=options.FILE)
@_output
@click.option("--strategy", type=click.Choice(STRATEGIES), default="optimal", help="What the measurement is best at.")
@click.option("--min-success", type=float, metavar="P", help="Name every state with at least this probability.")
@click.option("--max-error", type=float, metavar="P", help="Allow this total probability of a wrong verdict.")
@click.option("--inconclusive", type=float, metavar="P", help="Fix the probability of no verdict.")
@click.option("--modes", type=int, metavar="M", help="The best unambiguous measurement we find on at most M modes.")
@options.layout("compact")
@click.option("--copies", default=1, metavar="K", help="Measure K copies of each state together.")
@click.option("--solver", type=click.Choice(SOLVERS), default="native", help="Our own, or the slow reference.")
@options.states_in
@options.encoding
@_verify
@_rotations
@options.plot("the verdict matrix")
@options.as_json
def compile_states(
    states: Path, output: Path | None, verify: bool, rotations: bool, plot: Path | None, as_json: bool, **choices: Any
) -> None:
    """Find the best measurement for some states, and its circuit.

    STATES is a CSV, text, JSON, TOML, .npy, .npz, .mat or .xlsx file, or - for standard input. It may hold density
    matrices or a POVM instead. `neumark show STATES` prints how it is understood.

    \b
    Example:
      neumark compile examples/bb84.csv --copies 3 -o bb84.json
    """
    from neumark.files.compile_file import compile_file

    check_outputs([states], (output, "program"), (plot, "picture"))
    _finish(compile_file(states, **choices), output, verify, rotations, plot, as_json)


@click.command()
@click.argument("unitary", type=options.FILE)
@_output
@options.layout("clements")
@options.encoding
@_verify
@_rotations
@options.as_json
def decompose(
    unitary: Path, output: Path | None, layout: str, encoding: str | None, verify: bool, rotations: bool, as_json: bool
) -> None:
    """Build the circuit of any unitary, as a program.

    UNITARY is a file with the matrix U, where out = U · in. A rounded one is projected to the nearest unitary.

    \b
    Example:
      neumark decompose examples/tritter.csv -o tritter.json
    """
    from neumark.files.reading.states_file import read_unitary

    check_outputs([unitary], (output, "program"))
    _finish(neumark.compile_unitary(read_unitary(unitary, encoding), layout), output, verify, rotations, None, as_json)


def _finish(
    program: neumark.Program, output: Path | None, verify: bool, rotations: bool, plot: Path | None, as_json: bool
) -> None:
    verified = backends.verify(program) if verify else None
    angles = neumark.paper.rotations(neumark.paper.unitary(program.measurement)) if rotations else None
    if output:
        neumark.save_program(program, output)
    if plot:
        backends.draw_verdicts(program).save(plot)
    if as_json:
        print_json("summary", program_summary(program) | {"verified": verified, "rotations": angles})
        return
    print_program(program)
    if angles is not None:
        click.echo("\nU = R†(k,l) R†(k,l) ..., with R† = exp(iα) Rz(β) Ry(γ) Rz(δ), in degrees:")
        rows = ([r.modes, *(f"{math.degrees(x):.4f}" for x in (r.alpha, r.beta, r.gamma / 2, r.delta))] for r in angles)
        print_rows(["modes", "α", "β", "γ/2", "δ"], rows, most=None)
    for backend, difference in (verified or {}).items():
        click.echo(f"Verified on the {backend} backend of Strawberry Fields, to {difference:.0e}")
    wrote(output, plot)


def program_summary(program: neumark.Program) -> dict[str, Any]:
    measurement, circuit = program.measurement, program.circuit
    return {
        "strategy": program.strategy.name,
        **program.strategy.options,
        **({"max_modes": program.strategy.modes, "proven_best": _is_proven(program)} if program.strategy.modes else {}),
        "layout": program.layout,
        "labels": program.labels,
        "states": program.ensemble.labels,
        "groups": program.ensemble.groups,
        "priors": program.ensemble.priors,
        "success": measurement.success,
        "total_success": measurement.total_success if program.names_states else None,
        "bound": program.bound,
        "error": measurement.error if program.names_states else None,
        "inconclusive": measurement.inconclusive,
        "modes": circuit.modes,
        "beam_splitters": circuit.beam_splitters,
        "depth": circuit.depth,
        "inputs": program.inputs,
        "outcomes": program.outcomes,
    }


def _is_proven(program: neumark.Program) -> bool:
    return program.measurement.total_success >= (program.bound or 1.0) * (1 - ACCURACY)


def _print_total(program: neumark.Program) -> None:
    measurement, strategy = program.measurement, program.strategy
    total = f"Total success {number(measurement.total_success)}"
    if not strategy.is_unambiguous:
        total += f", wrong {number(round(measurement.error, 14))}"
        total += f", inconclusive {number(round(measurement.inconclusive, 14))}"
    if program.bound is not None and strategy.modes and not _is_proven(program):
        total += (
            f" (the best that we found, not proven best; upper bound on any number of modes {number(program.bound)})"
        )
    elif program.bound is not None:
        of = " on the rate of answers" if strategy.name == "max-confidence" else ""
        total += f" (proven upper bound{of} {number(program.bound)})"
    click.echo(total)


def print_program(program: neumark.Program) -> None:
    measurement, circuit, ensemble, strategy = program.measurement, program.circuit, program.ensemble, program.strategy
    where = [detectors(program.outcomes, verdict) for verdict in range(len(program.labels))]
    if program.names_states:
        click.echo(f"{counted(len(ensemble), 'state')} of dimension {ensemble.dimension}, strategy {strategy}")
        columns = [ensemble.labels, ensemble.priors.tolist(), measurement.success.tolist()]
        if program.labels == ensemble.labels:
            print_rows(["state", "prior", "success", "detector"], zip(*columns, where, strict=True))
        else:
            header, groups = ["state", "prior", "success"], [ensemble.groups] if ensemble.groups else []
            print_rows(header + ["group"] * len(groups), zip(*columns, *groups, strict=True))
            print_rows(["verdict", "detector"], zip(program.labels, where, strict=True))
        _print_total(program)
    elif strategy.name == "povm":
        further = " and an inconclusive one" if round(measurement.inconclusive, 12) else ""
        click.echo(f"A POVM of {counted(len(program.labels), 'element')}{further} in dimension {ensemble.dimension}")
        print_rows(["verdict", "detector"], zip(program.labels, where, strict=True))
    click.echo(
        f"Circuit: {counted(circuit.modes, 'mode')}, {counted(circuit.beam_splitters, 'beam splitter')}, "
        f"depth {circuit.depth} ({program.layout})"
    )
    click.echo(f"Inputs: modes {spans(program.inputs)}. Inconclusive detectors: {detectors(program.outcomes, None)}")
