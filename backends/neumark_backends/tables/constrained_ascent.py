"""Re-tune a whole mesh: Gauss-Newton steps onto the goal's constraints, then L-BFGS ascent along them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

from neumark.numerics.arrays import Real
from neumark_backends.tables.goals import Goal, Light

_log = logging.getLogger(__name__)

# Squared residuals, which for unambiguous measurements are the share of wrong verdicts.
MET = 1e-16
_NEARLY_MET = 1e-9
_MEMORY = 30
_PATIENCE = 20
_LEAST_GAIN = 2e-4  # of the success, in `_PATIENCE` steps
_MOST_WORK = 4e11  # floating-point operations spent on the ascent


@dataclass(frozen=True)
class Trial:
    """The goal at one value x of the free variables."""

    x: Real
    light: Light
    goal: Goal

    @cached_property
    def _residuals(self) -> Real:
        return self.goal.residuals(self.light)

    @cached_property
    def _objective(self) -> Real:
        return self.goal.objective(self.light)

    @property
    def residual(self) -> Real:
        return self._residuals[:, 0]

    @property
    def jacobian(self) -> Real:
        return self._residuals[:, 1:]

    @property
    def violation(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def value(self) -> float:
        return float(self._objective[0])

    @cached_property
    def _normal_matrix(self) -> Real:
        return np.asarray(blas.dsyrk(1.0, self.jacobian.T, trans=True))

    def solver(self, damping: float) -> Callable[[Real], Real]:
        """The shortest change of x that changes the residuals by a given amount."""
        if not len(self.residual):
            return lambda _: np.zeros_like(self.x)
        factor = cho_factor(self._normal_matrix + damping * np.eye(len(self.residual)), check_finite=False)
        return lambda change: np.einsum("ck,c->k", self.jacobian, cho_solve(factor, change, check_finite=False))

    @cached_property
    def exact_solver(self) -> Callable[[Real], Real]:
        return self.solver(1e-11 * (1 + self._normal_matrix.diagonal().max()) if len(self.residual) else 0.0)

    def along(self, direction: Real) -> Real:
        """The part of a direction that leaves the constraints as they are."""
        return direction - self.exact_solver(np.einsum("ck,k->c", self.jacobian, direction))

    @cached_property
    def slope(self) -> Real:
        return self.along(self._objective[1:])


def satisfy(at: Callable[[Real], Trial], trial: Trial, steps: int = 150, enough: float = MET / 1e6) -> Trial:
    """Levenberg-Marquardt with the shortest steps, so that we stay near the start and keep its success."""
    damping, history = 1.0, [trial.violation]
    for _ in range(steps):
        stalled = len(history) > 15 and trial.violation > 0.98 * history[-15]
        if trial.violation < enough or stalled or damping > 1e12 or not len(trial.x):
            break
        moved = at(trial.x - trial.solver(damping * trial.violation + 1e-12)(trial.residual))
        trial, damping = (moved, damping / 3) if moved.violation < trial.violation else (trial, damping * 8)
        history.append(trial.violation)
    return trial


def tune(at: Callable[[Real], Trial], start: Real) -> Trial:
    trial = satisfy(at, at(start))
    if trial.violation > MET or not trial.goal.ascend or not len(start):
        return trial
    safe = trial
    pairs: list[tuple[Real, Real]] = []
    values = [trial.value]
    constraints, variables = trial.jacobian.shape
    length = 1.0
    for step in range(int(np.clip(_MOST_WORK / (1 + constraints**2 * variables), 30, 600))):
        if (
            len(values) > _PATIENCE and values[-1] - values[-_PATIENCE] < _LEAST_GAIN
        ) or not trial.slope @ trial.slope > 1e-14:
            break
        _log.info("re-tuning: step %d, success %+.2f%%", step, 100 * np.expm1(trial.value - values[0]))
        direction = trial.along(_quasi_newton(trial.slope, pairs))
        length = min(1.0, 2 * length, 0.5 / np.abs(direction).max())
        for _ in range(8):
            moved = _restored(at, trial, trial.x + length * direction)
            if moved.violation < _NEARLY_MET and moved.value > trial.value:
                break
            length /= 3
        else:
            if not pairs:
                break
            pairs, length = [], 1.0
            continue
        change, bend = moved.x - trial.x, trial.slope - moved.slope
        if change @ bend > 1e-6 * np.linalg.norm(change) * np.linalg.norm(bend):
            pairs = [*pairs[-_MEMORY:], (change, bend)]
        trial = moved
        values.append(trial.value)
    trial = satisfy(at, trial)
    return trial if trial.violation < MET else safe


def _restored(at: Callable[[Real], Trial], base: Trial, x: Real) -> Trial:
    """Back onto the constraints after a step along them, reusing the factorisation at `base`."""
    trial = at(x)
    for _ in range(6):
        if trial.violation < _NEARLY_MET / 100:
            break
        moved = at(trial.x - base.exact_solver(trial.residual))
        if moved.violation > trial.violation / 4:
            return satisfy(at, min(trial, moved, key=lambda one: one.violation), 4, _NEARLY_MET / 100)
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
