"""Linear equations between phases, modulo 2π, solved by Gaussian elimination as they arrive."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from neumark.for_backends import Real

# Weights are small whole numbers or their ratios, so one this small has cancelled.
_CANCELLED = 1e-9


@dataclass(frozen=True)
class PhaseSum:
    """constant + Σ weight · phase, over numbered phases."""

    weights: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0

    def plus(self, other: PhaseSum, times: float = 1.0) -> PhaseSum:
        weights = dict(self.weights)
        for phase, weight in other.weights.items():
            weights[phase] = weights.get(phase, 0.0) + times * weight
            if abs(weights[phase]) < _CANCELLED:
                del weights[phase]
        return PhaseSum(weights, self.constant + times * other.constant)

    def without(self, phase: int) -> PhaseSum:
        return PhaseSum({other: weight for other, weight in self.weights.items() if other != phase}, self.constant)

    def shifted(self, angle: float) -> PhaseSum:
        return PhaseSum(self.weights, math.remainder(self.constant + angle, math.tau))

    def value(self, phases: Real) -> float:
        return self.constant + sum(weight * phases.item(phase) for phase, weight in self.weights.items())


class PhaseEquations:
    """Each equation fixes one phase in terms of the others. Those that none fixes stay free."""

    def __init__(self) -> None:
        self._fixed: dict[int, PhaseSum] = {}
        self._order: dict[int, int] = {}

    def reduced(self, total: PhaseSum) -> PhaseSum:
        """The same sum in free phases alone."""
        while fixed := [phase for phase in total.weights if phase in self._fixed]:
            # A phase is fixed in terms of later ones only, so from the earliest on, none comes back.
            phase = min(fixed, key=self._order.__getitem__)
            total = total.without(phase).plus(self._fixed[phase], total.weights[phase])
        return total

    def require_zero(self, total: PhaseSum, preference: Callable[[int], float | None]) -> PhaseSum | None:
        """Fix the phase with the highest preference. If all have None, return what is left of the sum."""
        total = self.reduced(total).shifted(0.0)
        ranks = {phase: rank for phase in total.weights if (rank := preference(phase)) is not None}
        if not ranks:
            return total
        phase = max(ranks, key=ranks.__getitem__)
        self._order[phase] = len(self._order)
        self._fixed[phase] = PhaseSum().plus(total.without(phase), -1 / total.weights[phase])
        return None

    def solution(self, resting: Real) -> tuple[Real, list[int], sparse.csr_array]:
        """All phases when the free ones rest, the fixed ones, and how each of those (a row) follows the free ones."""
        phases = resting.copy()
        rows: list[int] = []
        columns: list[int] = []
        weights: list[float] = []
        for phase in reversed(self._fixed):
            self._fixed[phase] = total = self.reduced(self._fixed[phase])
            phases[phase] = total.value(resting)
            rows += [phase] * len(total.weights)
            columns += total.weights.keys()
            weights += total.weights.values()
        follows = sparse.csr_array((np.array(weights, dtype=float), (rows, columns)), (len(phases), len(phases)))
        return phases, list(self._fixed), follows
