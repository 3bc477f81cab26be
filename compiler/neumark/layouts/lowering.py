"""From a measurement or a unitary to a checked circuit.

Every layout takes the same road: it offers circuits in normal form, the smallest first. Their noise is rounded away,
and the first that passes the check is handed out.
"""

from collections.abc import Callable, Iterator

import numpy as np

from neumark.errors import CheckError
from neumark.frontend.measurement import Measurement, superpositions
from neumark.frontend.unitary import unitary as whole_unitary
from neumark.ir.circuit import Circuit
from neumark.ir.passes import round_angles
from neumark.ir.program import Program
from neumark.layouts.clements import clements
from neumark.layouts.compact import compact
from neumark.layouts.nulling import reck
from neumark.layouts.sparse import sparse, sparse_unitary
from neumark.layouts.two_level import two_level
from neumark.layouts.wired_circuit import WiredCircuit, performs
from neumark.limits import TOO_NEAR
from neumark.numerics.arrays import NOISE, Complex
from neumark.numerics.linear_algebra import product
from neumark.progress import progress

# What counts as an amplitude or an angle of 0. Rounding must not decide between a beam splitter and none, so the first
# level is far above it. If states have real features that small, the circuit fails its check, and the next is tried.
NOISE_LEVELS = (3e-10, 3e-13, NOISE)
# The error of an output amplitude that rounding can explain, for an input of norm 1.
_ROUNDING_AMPLITUDE = 1e-11

# A whole unitary has no freedom to exploit, so its most compact mesh of neighbours is the rectangle.
_FOR_UNITARIES: dict[str, Callable[[Complex, float], Circuit]] = {
    "compact": clements,
    "sparse": sparse_unitary,
    "clements": clements,
    "reck": reck,
    "two-level": two_level,
}
# These build the conclusive rows alone. Their searches work to tolerances, so a circuit may fail the check.
_FOR_MEASUREMENTS = {"compact": compact, "sparse": sparse}


def lower_measurement(measurement: Measurement, layout: str) -> Program:
    progress.step("building the %s circuit", layout)
    for noise in NOISE_LEVELS:
        for built in _built(measurement, layout, noise):
            program = built._replace(circuit=round_angles(built.circuit, noise)).program(measurement, layout)
            if performs(program, measurement):
                return program
    raise CheckError(f"the {layout} circuit misses the measurement's statistics", remedies=TOO_NEAR)


def lower_unitary(unitary: Complex, layout: str) -> Circuit:
    probe = superpositions(len(unitary))[:1].T
    for noise in NOISE_LEVELS:
        circuit = round_angles(_FOR_UNITARIES[layout](unitary, noise), noise)
        if np.abs(circuit.apply(probe) - product(unitary, probe)).max() < _ROUNDING_AMPLITUDE:
            return circuit
    raise CheckError(f"the {layout} circuit misses the unitary", remedies=["try another layout"])


def _built(measurement: Measurement, layout: str, noise: float) -> Iterator[WiredCircuit]:
    if layout in _FOR_MEASUREMENTS:
        yield from _FOR_MEASUREMENTS[layout](measurement, noise)
    else:
        circuit = _FOR_UNITARIES[layout](whole_unitary(measurement), noise)
        yield WiredCircuit(circuit, np.arange(len(measurement.rows)), measurement.verdicts)
