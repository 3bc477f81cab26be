"""`neumark compile` and `neumark decompose`, and what they tell of a program."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

import click

import neumark
import neumark_backends as backends
from neumark.choices import LAYOUTS, SOLVERS, STRATEGIES
from neumark.display import Rows, Words, accuracy, counted, detectors, spans, without_noise
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_json, print_words, wrote

_output = options.output(
    required=False,
    help="Write the program to this file. It is JSON, or a binary form if the name ends in .npz. Every command that "
    "takes a program reads both.",
)
_layout = partial(
    click.option,
    "--layout",
    type=click.Choice(LAYOUTS),
    help="Choose how the beam splitters are arranged. The layouts compact, clements and reck join neighbouring "
    "modes, as a chip does; sparse and two-level join any two.",
)
_verify = click.option(
    "--verify",
    is_flag=True,
    help="Check the circuit's statistics on the Fock and Gaussian simulators of Strawberry Fields.",
)
_rotations = click.option(
    "--rotations",
    is_flag=True,
    help="Also print the unitary as two-level rotations, with the angles α, β, γ and δ of Rabelo et al.",
)


@click.command("compile")
@click.argument("states", type=options.FILE)
@_output
@click.option(
    "--strategy",
    type=click.Choice(STRATEGIES),
    default="optimal",
    help="Choose what the measurement is best at. With optimal, it is never wrong and succeeds as often as possible; "
    "equal also gives all states the same success. With min-error, it always answers and is wrong as seldom as "
    "possible; square-root is the pretty good measurement. With max-confidence, each verdict is as trustworthy "
    "as possible. With exclude, each verdict rules one state out.",
)
@click.option("--min-success", type=float, metavar="P", help="Identify every state with a probability of at least P.")
@click.option(
    "--max-error",
    type=float,
    metavar="P",
    help="Allow wrong verdicts up to a total probability of P, in return for more success.",
)
@click.option(
    "--inconclusive",
    type=float,
    metavar="P",
    help="Fix the probability of an inconclusive result at P, and make the fewest errors.",
)
@click.option(
    "--modes",
    type=int,
    metavar="M",
    help="Search for the best unambiguous measurement on at most M modes, for a chip with few ports.",
)
@_layout(default="compact")
@click.option(
    "--copies",
    default=1,
    metavar="K",
    help="Measure K copies of each state together. This can make linearly dependent states independent.",
)
@click.option(
    "--solver",
    type=click.Choice(SOLVERS),
    default="native",
    help="Use Neumark's own solver, or cvxpy as a slow reference.",
)
@options.states_in
@options.encoding
@_verify
@_rotations
@options.plot("the probability of each verdict for each state")
@options.as_json
def compile_states(
    states: Path, output: Path | None, verify: bool, rotations: bool, plot: Path | None, as_json: bool, **choices: Any
) -> None:
    """Find the best measurement for a set of states, and its circuit.

    By default this is unambiguous state discrimination: the measurement may be inconclusive, but it never identifies
    the wrong state. The result is a program, a file with the states and the circuit, which the later commands read.

    STATES is a CSV, text, JSON, TOML, .npy, .npz, .mat or .xlsx file, or - for standard input. It holds kets, density
    matrices, overlaps, Stokes vectors or the amplitudes of coherent states, or else a POVM (a generalised measurement)
    that you want as a circuit. Run `neumark show STATES` to see how it is read.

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
@_layout(default="clements")
@options.encoding
@_verify
@_rotations
@options.as_json
def decompose(
    unitary: Path, output: Path | None, layout: str, encoding: str | None, verify: bool, rotations: bool, as_json: bool
) -> None:
    """Decompose a unitary into beam splitters and phase shifters.

    UNITARY is a file with the matrix U, which maps amplitudes as out = U · in. If rounding has left the matrix slightly
    off, the nearest unitary takes its place. The result is a program, like that of `neumark compile`.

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
    print_words(program_in_words(program))
    if angles is not None:
        radians = ((one.modes, (one.alpha, one.beta, one.gamma / 2, one.delta)) for one in angles)
        rows = ([str(modes), *(f"{math.degrees(angle):z.4f}" for angle in four)] for modes, four in radians)
        convention = "U = R†(k,l) R†(k,l) ..., with R† = exp(iα) Rz(β) Ry(γ) Rz(δ), in degrees:"
        print_words(["", convention, Rows(["modes", "α", "β", "γ/2", "δ"], rows, most=None)])
    for backend, difference in (verified or {}).items():
        click.echo(f"Verified on the {backend} backend of Strawberry Fields, to {accuracy(difference, '.0e')}")
    wrote(output, plot)


def program_summary(program: neumark.Program) -> dict[str, Any]:
    measurement, circuit, strategy = program.measurement, program.circuit, program.strategy
    return {
        "strategy": strategy.name,
        **strategy.options,
        **({"max_modes": strategy.modes, "proven_best": measurement.reaches_bound} if strategy.modes else {}),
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


def program_in_words(program: neumark.Program) -> Words:
    measurement, ensemble, strategy = program.measurement, program.ensemble, program.strategy
    where = [detectors(program.outcomes, verdict) for verdict in range(len(program.labels))]
    wiring = Rows(["verdict", "detector"], zip(program.labels, where, strict=True))
    if program.names_states:
        yield f"{counted(len(ensemble), 'state')} of dimension {ensemble.dimension}, strategy {strategy}"
        highest = measurement.success.max()  # nearly dependent states have a tiny success, which is no noise
        success = [without_noise(value, highest) for value in measurement.success]
        columns: dict[str, Any] = {"state": ensemble.labels, "prior": ensemble.priors, "success": success}
        if program.labels == ensemble.labels:
            columns["detector"] = where
        elif ensemble.groups:
            columns["group"] = ensemble.groups
        yield Rows(list(columns), zip(*columns.values(), strict=True))
        if "detector" not in columns:
            yield wiring
        yield measurement.totals_in_words()
    elif not strategy.promise.keeps_output_phases:
        further = " and an inconclusive one" if round(measurement.inconclusive, 12) else ""
        yield f"A POVM of {counted(len(program.labels), 'element')}{further} in dimension {ensemble.dimension}"
        yield wiring
    yield f"Circuit: {program.circuit.size_in_words()} ({program.layout})"
    yield f"Inputs: modes {spans(program.inputs)}. Inconclusive detectors: {detectors(program.outcomes, None)}"
