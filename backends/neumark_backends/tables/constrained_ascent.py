"""Meet a goal: Gauss-Newton steps onto its constraints, then L-BFGS ascent along them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

from neumark.for_backends import Real, squared
from neumark_backends.tables.goals import Goal
from neumark_backends.tables.light import Light, Sloped

_log = logging.getLogger(__name__)

# A violation is a sum of squared misses, which for unambiguous measurements is the share of wrong verdicts.
MET = 1e-16
_POLISHED = MET / 1e6  # where rounding stops all progress
_GOOD_ENOUGH = 100 * MET  # for a result whose phases have been through the heaters' equations
_NEARLY_MET = 1e-9  # during the ascent
_RESTORED = _NEARLY_MET / 100

# Damping keeps the normal matrix invertible where constraints repeat each other.
_LEAST_DAMPING, _RELATIVE_DAMPING, _HOPELESS_DAMPING = 1e-12, 1e-11, 1e12
# Levenberg-Marquardt has stalled if this many steps leave more than this share of the violation.
_STALL_STEPS, _STALL_SHARE = 15, 0.98

_MEMORY = 30  # pairs that L-BFGS keeps
_PATIENCE, _LEAST_GAIN = 20, 2e-4  # the ascent ends once that many steps gain less than this share
_FLAT = 1e-14  # a squared slope that is rounding
_LEAST_CURVATURE = 1e-6  # a pair that bends less, as a cosine, would spoil L-BFGS
_LONGEST_STEP_RAD = 0.5
_MOST_WORK = 4e11  # floating-point operations spent on the ascent
_FEWEST_STEPS, _MOST_STEPS = 30, 600


@dataclass(frozen=True)
class Trial:
    """The goal at one value x of the free phases."""

    x: Real
    light: Light
    goal: Goal

    @cached_property
    def misses(self) -> Sloped:
        return self.goal.misses(self.light)

    @cached_property
    def _objective(self) -> Sloped:
        return self.goal.objective(self.light)

    @property
    def violation(self) -> float:
        return float(self.misses.values @ self.misses.values)

    @property
    def value(self) -> float:
        return float(self._objective.values[0])

    @property
    def met(self) -> bool:
        return self.violation < _GOOD_ENOUGH and self.goal.promise(squared(self.light.amplitudes))

    @property
    def rank(self) -> tuple[bool, float]:
        """Higher is better: the most gain if the goal is met, and otherwise the nearest to it."""
        return self.met, self.value if self.met else -self.violation

    @cached_property
    def _normal_matrix(self) -> Real:
        return np.asarray(blas.dsyrk(1.0, self.misses.gradients.T, trans=True))

    def solver(self, damping: float) -> Callable[[Real], Real]:
        """The shortest change of x that changes the misses by a given amount."""
        jacobian = self.misses.gradients
        if not len(jacobian):
            return lambda _: np.zeros_like(self.x)
        factor = cho_factor(self._normal_matrix + damping * np.eye(len(jacobian)), check_finite=False)
        return lambda change: np.einsum("ck,c->k", jacobian, cho_solve(factor, change, check_finite=False))

    @cached_property
    def exact_solver(self) -> Callable[[Real], Real]:
        return self.solver(_RELATIVE_DAMPING * (1 + squared(self.misses.gradients).sum(axis=1).max(initial=0)))

    def along(self, direction: Real) -> Real:
        """The part of a direction that leaves the constraints as they are."""
        return direction - self.exact_solver(np.einsum("ck,k->c", self.misses.gradients, direction))

    @cached_property
    def slope(self) -> Real:
        return self.along(self._objective.gradients[0])


TrialAt = Callable[[Real], Trial]


def satisfy(at: TrialAt, trial: Trial, steps: int = 150, enough: float = _POLISHED) -> Trial:
    """Levenberg-Marquardt with the shortest steps, so that we stay near the start and keep its success."""
    damping, history = 1.0, [trial.violation]
    for _ in range(steps):
        stalled = len(history) > _STALL_STEPS and trial.violation > _STALL_SHARE * history[-_STALL_STEPS]
        if trial.violation < enough or stalled or damping > _HOPELESS_DAMPING or not len(trial.x):
            break
        moved = at(trial.x - trial.solver(damping * trial.violation + _LEAST_DAMPING)(trial.misses.values))
        trial, damping = (moved, damping / 3) if moved.violation < trial.violation else (trial, damping * 8)
        history.append(trial.violation)
    return trial


def satisfy_and_ascend(at: TrialAt, start: Real) -> Trial:
    trial = safe = satisfy(at, at(start))
    if trial.violation > MET or not trial.goal.ascend or not len(start):
        return trial
    constraints, variables = trial.misses.gradients.shape
    pairs: list[tuple[Real, Real]] = []
    values, length = [trial.value], 1.0
    for step in range(int(np.clip(_MOST_WORK / (1 + constraints**2 * variables), _FEWEST_STEPS, _MOST_STEPS))):
        has_levelled_off = len(values) > _PATIENCE and values[-1] - values[-_PATIENCE] < _LEAST_GAIN
        if has_levelled_off or not trial.slope @ trial.slope > _FLAT:
            break
        _log.info("re-tuning: step %d, success %+.2f%%", step, 100 * np.expm1(trial.value - values[0]))
        moved, length = _line_search(at, trial, trial.along(_quasi_newton(trial.slope, pairs)), length)
        if moved is trial:
            if not pairs:
                break
            pairs, length = [], 1.0
            continue
        change, bend = moved.x - trial.x, trial.slope - moved.slope
        if change @ bend > _LEAST_CURVATURE * np.linalg.norm(change) * np.linalg.norm(bend):
            pairs = [*pairs[-_MEMORY:], (change, bend)]
        trial = moved
        values.append(trial.value)
    trial = satisfy(at, trial)
    return trial if trial.violation < MET else safe


def _line_search(at: TrialAt, trial: Trial, direction: Real, last_length: float) -> tuple[Trial, float]:
    """A better trial along the direction and the length of that step, or the same trial if there is none."""
    length = min(1.0, 2 * last_length, _LONGEST_STEP_RAD / np.abs(direction).max())
    for _ in range(8):
        moved = _restored(at, trial, trial.x + length * direction)
        if moved.violation < _NEARLY_MET and moved.value > trial.value:
            return moved, length
        length /= 3
    return trial, length


def _restored(at: TrialAt, base: Trial, x: Real) -> Trial:
    """Back onto the constraints after a step along them, reusing the factorisation at `base`."""
    trial = at(x)
    for _ in range(6):
        if trial.violation < _RESTORED:
            break
        moved = at(trial.x - base.exact_solver(trial.misses.values))
        if moved.violation > trial.violation / 4:
            return satisfy(at, min(trial, moved, key=lambda one: one.violation), 4, _RESTORED)
        trial = moved
    return trial


def _quasi_newton(slope: Real, pairs: list[tuple[Real, Real]]) -> Real:
    """L-BFGS's two loops (Nocedal and Wright, algorithm 7.4). SciPy's cannot stay on a curved surface."""
    direction, shares = slope.copy(), []
    for change, bend in reversed(pairs):
        shares.append(change @ direction / (change @ bend))
        direction -= shares[-1] * bend
    if pairs:
        direction *= pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1])
    for (change, bend), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - bend @ direction / (change @ bend)) * change
    return direction
