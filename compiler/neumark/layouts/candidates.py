"""A circuit with the meaning of its detectors, and the check that it performs its measurement."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from neumark.frontend.measurement import Measurement, by_verdict, verdict_columns
from neumark.ir.circuit import Circuit
from neumark.numerics.arrays import Complex, Index, squared
from neumark.numerics.linear_algebra import product

# The share of wrong verdicts that an unambiguous circuit may have.
WRONG_SHARE = 1e-12
STATISTICS_TOLERANCE = 1e-10
_PROBES = 4
_MOST_KETS_CHECKED_SINGLY = 32


@dataclass(frozen=True)
class Lowered:
    """Component k of a state enters mode k. A click in mode m gives the verdict `outcomes[m]`; None is inconclusive."""

    circuit: Circuit
    outcomes: tuple[int | None, ...]

    @classmethod
    def of(cls, circuit: Circuit, detectors: Index, verdicts: Index) -> Lowered:
        meaning = dict(zip(detectors.tolist(), verdicts.tolist(), strict=True))
        return cls(circuit, tuple(meaning.get(mode) for mode in range(circuit.modes)))

    @property
    def size(self) -> tuple[int, int, int]:
        return self.circuit.beam_splitters, self.circuit.modes, self.circuit.depth

    def performs(self, measurement: Measurement) -> bool:
        """Whether the elements themselves give the measurement's statistics, and no wrong verdicts if it has none.

        Large ensembles are checked on a few superpositions of all their states, which any wrong angle disturbs.
        """
        ensemble, count = measurement.ensemble, len(measurement.labels)
        kets = ensemble.kets if measurement.strategy.name != "povm" else np.eye(ensemble.dimension, dtype=complex)
        weights = np.sqrt(ensemble.priors[ensemble.owners])
        mixtures: Complex = np.eye(len(kets), dtype=complex)
        if len(kets) > _MOST_KETS_CHECKED_SINGLY:
            mixtures = np.exp(1j * np.arange(_PROBES * len(kets)) ** 2.0).reshape(_PROBES, -1) / np.sqrt(len(kets))
        verdicts = verdict_columns(self.outcomes, count)

        def deviation(probes: Complex) -> tuple[float, float]:
            light = np.zeros((self.circuit.modes, len(probes)), dtype=complex)
            light[: probes.shape[1]] = probes.T
            found = by_verdict(squared(self.circuit.apply(light).T), verdicts, count)[:, :-1]
            expected = by_verdict(squared(product(probes, measurement.rows.T)), measurement.verdicts, count)[:, :-1]
            return np.abs(found - expected).max(), squared(np.sqrt(found) - np.sqrt(expected)).sum() / expected.sum()

        if not measurement.strategy.is_unambiguous:
            return deviation(product(mixtures, kets))[0] < STATISTICS_TOLERANCE
        difference, share = deviation(product(mixtures * (weights / weights.max()), kets))
        return difference < STATISTICS_TOLERANCE and share < WRONG_SHARE


def smallest(measurement: Measurement, fallback: Lowered, candidates: Iterable[Lowered]) -> Lowered:
    """The smallest circuit that passes the check. Searches work to tolerances, so a candidate may fail it."""
    best = fallback
    for candidate in candidates:
        if candidate.size < best.size and candidate.performs(measurement):
            best = candidate
    return best
