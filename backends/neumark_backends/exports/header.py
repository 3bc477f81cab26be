"""What every exported file says about itself. Users' text is escaped, so it cannot leave a line or a string."""

from collections.abc import Iterator

import numpy as np

from neumark import Program


def comment_lines(program: Program, mark: str) -> Iterator[str]:
    yield f"{mark} Compiled by Neumark: {program.strategy}, {program.circuit.modes} modes.\n"
    yield f"{mark} Component k of a state enters the k-th of the modes {list(program.inputs)}.\n"
    for mode, outcome in enumerate(program.outcomes):
        if outcome is not None:
            yield f"{mark} A click in mode {mode} means {program.labels[outcome]!a}.\n"
    yield f"{mark} Any other click is inconclusive.\n"


def decimals(values: tuple[float, ...]) -> str:
    """Exact, and without exponents."""
    return ", ".join(np.format_float_positional(value, trim="0") for value in values)


def python_constants(program: Program) -> Iterator[str]:
    """The program's states and meaning, for a script."""
    yield f"MODES = {program.circuit.modes}\nINPUTS = {list(program.inputs)}\nOUTCOMES = {list(program.outcomes)}\n"
    yield f"VERDICTS = {list(program.labels)!a}\n"
    yield "# Each state is a list of kets: one if it is pure, or several whose squared norms are their probabilities.\n"
    yield "STATES = {\n"
    for state, label in enumerate(program.ensemble.labels):
        yield f"    {label!a}: {program.ensemble.kets[program.ensemble.owners == state].tolist()},\n"
    yield "}\n"


PYTHON_MAIN = """

if __name__ == "__main__":
    rows = []
    for kets in STATES.values():
        row = [0.0] * (len(VERDICTS) + 1)
        for ket in kets:
            for outcome, probability in zip(OUTCOMES, clicks(ket)):
                row[-1 if outcome is None else outcome] += float(probability)
        rows.append(row)
    print(json.dumps({"states": list(STATES), "verdicts": [*VERDICTS, "inconclusive"], "probabilities": rows}))
"""
