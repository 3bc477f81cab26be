"""From a measurement or a unitary to a checked circuit in the chosen layout."""

import logging
from collections.abc import Callable

import numpy as np

from neumark.errors import CheckError
from neumark.frontend import unitary as paper
from neumark.frontend.measurement import Measurement
from neumark.ir.circuit import Circuit
from neumark.layouts.candidates import Lowered
from neumark.layouts.clements import clements
from neumark.layouts.compact import compact
from neumark.layouts.reck import reck
from neumark.layouts.sparse import sparse, sparse_unitary
from neumark.layouts.two_level import two_level
from neumark.numerics.arrays import Complex

_log = logging.getLogger(__name__)

# A whole unitary has no freedom to exploit, so its most compact mesh of neighbours is the rectangle.
_FOR_UNITARIES: dict[str, Callable[[Complex], Circuit]] = {
    "compact": clements,
    "sparse": sparse_unitary,
    "clements": clements,
    "reck": reck,
    "two-level": two_level,
}
_FOR_MEASUREMENTS: dict[str, Callable[[Measurement], Lowered]] = {"compact": compact, "sparse": sparse}


def lower_measurement(measurement: Measurement, layout: str) -> Lowered:
    _log.info("building the %s circuit", layout)
    if layout in _FOR_MEASUREMENTS:
        lowered = _FOR_MEASUREMENTS[layout](measurement)
    else:
        circuit = _FOR_UNITARIES[layout](paper.unitary(measurement))
        lowered = Lowered.of(circuit, np.arange(len(measurement.rows)), measurement.verdicts)
    _log.info("checking %d elements", len(lowered.circuit))
    if not lowered.performs(measurement):
        raise CheckError(
            f"the {layout} circuit misses the measurement's statistics; the states may be too near dependent for "
            "double precision, so try --copies or another strategy"
        )
    return lowered


def lower_unitary(unitary: Complex, layout: str) -> Circuit:
    circuit = _FOR_UNITARIES[layout](unitary)
    probe = np.exp(1j * np.arange(len(unitary)) ** 2.0)
    if not np.abs(circuit.apply(probe) - np.einsum("ij,j", unitary, probe)).max() < 1e-11 * np.sqrt(len(unitary)):
        raise CheckError(f"the {layout} circuit misses the unitary; try another layout")
    return circuit
