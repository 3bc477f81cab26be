"""What an exported file holds, a program or a job, and what it says about itself.

A *job* is for a machine that takes a circuit and a Fock input: one photon in one mode, and a circuit for each state.
Users' text is escaped, so it cannot leave a line or a string.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from neumark import Circuit, Program
from neumark.for_backends import FanOut, squared

_STATISTICS = """

def probabilities(kets):
    row = [0.0] * (len(VERDICTS) + 1)
    for ket in kets:
        for outcome, probability in zip(OUTCOMES, clicks(ket)):
            row[-1 if outcome is None else outcome] += float(probability)
    return row


if __name__ == "__main__":
    columns = [*VERDICTS, "inconclusive"]
    print(json.dumps({{{sent}, "verdicts": columns, "probabilities": {found}}}))
"""


@dataclass(frozen=True)
class Job:
    """The `circuit` makes one ket of the state number `state` from a photon in `mode`, and then runs the program."""

    program: Program
    circuit: Circuit
    mode: int
    state: int
    weight: float

    @property
    def label(self) -> str:
        return self.program.ensemble.labels[self.state]


def jobs(program: Program) -> Iterator[Job]:
    """One for each state, or for each ket of a mixed state."""
    ensemble, inputs = program.ensemble, sorted(program.inputs)
    fan_out = FanOut(inputs[0], tuple(itertools.pairwise(inputs)))
    for amplitudes, state in zip(program.input_amplitudes.T, ensemble.owners.tolist(), strict=True):
        circuit = Circuit.from_elements(program.circuit.modes, [*fan_out.circuit(amplitudes), *program.circuit])
        yield Job(program, circuit, fan_out.port, state, float(squared(amplitudes).sum()))


def comment_lines(subject: Program | Job, mark: str) -> Iterator[str]:
    program = subject.program if isinstance(subject, Job) else subject
    yield f"{mark} Compiled by Neumark: {program.strategy}, {program.circuit.modes} modes.\n"
    if isinstance(subject, Job):
        yield f"{mark} One photon enters mode {subject.mode}. The circuit makes {subject.label!a}, and measures it.\n"
        if not program.ensemble.is_pure:
            yield f"{mark} That state is mixed: run this job for a share {subject.weight!r} of its shots.\n"
    else:
        yield f"{mark} Component k of a state enters the k-th of the modes {list(program.inputs)}.\n"
    for mode, outcome in enumerate(program.outcomes):
        if outcome is not None:
            yield f"{mark} A click in mode {mode} means {program.labels[outcome]!a}.\n"
    yield f"{mark} Any other click is inconclusive.\n"


def script_constants(subject: Program | Job) -> Iterator[str]:
    """What the clicks of a Python script mean, and what it sends in."""
    program = subject.program if isinstance(subject, Job) else subject
    yield f"MODES = {program.circuit.modes}\nOUTCOMES = {list(program.outcomes)}\nVERDICTS = {list(program.labels)!a}\n"
    if isinstance(subject, Job):
        yield f"LIT_MODE = {subject.mode}\nINPUTS = [LIT_MODE]\n"
        yield f"STATE = {subject.label!a}\nWEIGHT = {subject.weight!r}\n"
        return
    yield f"INPUTS = {list(program.inputs)}\n"
    yield "# Each state is a list of kets: one if it is pure, or several whose squared norms are their probabilities.\n"
    yield "STATES = {\n"
    for state, label in enumerate(program.ensemble.labels):
        yield f"    {label!a}: {program.ensemble.kets[program.ensemble.owners == state].tolist()},\n"
    yield "}\n"


def script_ending(subject: Program | Job) -> str:
    """Prints the statistics, from the script's own function `clicks`."""
    if isinstance(subject, Job):
        return _STATISTICS.format(sent='"state": STATE, "weight": WEIGHT', found="probabilities([[1]])")
    return _STATISTICS.format(sent='"states": list(STATES)', found="list(map(probabilities, STATES.values()))")
