"""A circuit with the meaning of its detectors, and the check that it performs its measurement."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from neumark.frontend.measurement import Measurement, superpositions
from neumark.ir.circuit import Circuit
from neumark.ir.program import Program
from neumark.numerics.arrays import Complex, Index, squared
from neumark.numerics.linear_algebra import product

# What the rounding of a million elements can explain: a share of wrong verdicts, and an error in any probability.
_ROUNDING_WRONG_SHARE = 1e-12
_ROUNDING_PROBABILITY = 1e-10
_MOST_KETS_CHECKED_SINGLY = 32


class WiredCircuit(NamedTuple):
    """A click in the mode `detectors[r]` gives the verdict `verdicts[r]`. The other modes are inconclusive."""

    circuit: Circuit
    detectors: Index
    verdicts: Index

    def program(self, measurement: Measurement, layout: str, inputs: tuple[int, ...] = ()) -> Program:
        meaning = dict(zip(self.detectors.tolist(), self.verdicts.tolist(), strict=True))
        return Program.of(measurement, self.circuit, tuple(map(meaning.get, range(self.circuit.modes))), layout, inputs)


def smallest_first(candidates: Iterable[WiredCircuit]) -> list[WiredCircuit]:
    """By beam splitters, then modes, then depth. Equally small circuits keep their order."""
    if len(circuits := list(candidates)) > 1:
        circuits.sort(key=lambda wired: (wired.circuit.beam_splitters, wired.circuit.modes, wired.circuit.depth))
    return circuits


def performs(program: Program, measurement: Measurement) -> bool:
    """Whether the elements themselves give the measurement's statistics, and no wrong verdicts if it has none."""
    probes = _probes(measurement)
    found, expected = program.probabilities_of(probes)[:, :-1], measurement.probabilities_of(probes)[:, :-1]
    if not np.abs(found - expected).max() < _ROUNDING_PROBABILITY:
        return False
    stray_share = squared(np.sqrt(found) - np.sqrt(expected)).sum() / expected.sum()
    return not measurement.strategy.is_unambiguous or bool(stray_share < _ROUNDING_WRONG_SHARE)


def _probes(measurement: Measurement) -> Complex:
    """The kets to send through. Many states stand as a few superpositions of all, which any wrong angle disturbs."""
    ensemble = measurement.ensemble
    kets = np.eye(ensemble.dimension, dtype=complex) if measurement.strategy.promise.is_given else ensemble.kets
    if measurement.strategy.is_unambiguous:  # the share of wrong verdicts depends on the priors
        weights = np.sqrt(ensemble.priors[ensemble.owners])
        kets = kets * (weights / weights.max())[:, None]
    if len(kets) > _MOST_KETS_CHECKED_SINGLY:
        kets = product(superpositions(len(kets)), kets)
    return np.concatenate([kets, measurement.probes])
