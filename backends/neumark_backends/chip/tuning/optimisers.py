"""Meet a goal's constraints by Levenberg-Marquardt, and raise its gain along them by gradient projection.

SciPy's `least_squares` and SLSQP need the whole Jacobian, and are far slower here; docs/benchmarks.md has the figures.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neumark.for_backends import Complex, Real, squared
from neumark_backends.chip.tuning.goals import Goal
from neumark_backends.chip.tuning.residuals import DampedInverse, Factors, Jacobian, Quantity, Residuals
from neumark_backends.progress import progress

# A violation is a sum of squared residuals, which for unambiguous measurements is the share of wrong verdicts.
MET = 1e-16
_POLISHED = MET / 1e6  # where rounding stops all progress
_GOOD_ENOUGH = 100 * MET  # for a result whose phases have been through the heaters' equations

# Damping keeps the Gram matrix invertible where constraints repeat each other.
_LEAST_DAMPING, _HOPELESS_DAMPING = 1e-12, 1e12
_MOST_STEPS = 400
# As shares of the Gram matrix's largest entry, these lie just above its rounding in double and in single precision.
_ASCENT_DAMPING, _ROUGH_ASCENT_DAMPING = 1e-11, 1e-6
_MEMORY = 30  # pairs that L-BFGS keeps
_FLAT = 1e-14  # a squared gradient that is rounding
_LEAST_CURVATURE = 1e-6  # a pair with less, as a cosine, would spoil L-BFGS
_LONGEST_STEP_RAD = 0.5
_MOST_SHORTENINGS, _MOST_CORRECTIONS = 8, 6
_LEAST_APPROACH = 0.7  # a correction must leave less than this share of the distance to the constraints

# Beyond so many phases, which is a mesh of about 20 ports, the last per cent of success takes most of the time.
_MANY_PHASES = 400
# Shares of the success: what is worth more steps, for few phases and for many, and what is only rounding.
_LEAST_GAIN, _LEAST_GAIN_OF_MANY, _ROUNDING_SHARE = 2e-4, 1e-3, 1e-8
# A step that succeeds and still leaves this share of the violation has converged.
_CONVERGED = 0.999
# Single precision pays for a Gram matrix with more rows than this.
_MANY_RESIDUALS = 200
# Steps are slow beyond the residuals of 16 states that are all named, or beyond so many operations, which take 0.1 s.
_SLOW_RESIDUALS, _SLOW_OPERATIONS = 500, 5e9
# An ascent stops after about 30 s.
_ASCENT_OPERATIONS = 1.2e12
_FEWEST_ASCENT_STEPS, _MOST_ASCENT_STEPS = 10, 600


@dataclass(frozen=True)
class Effort:
    """How hard to try, for so many real constraints and free phases."""

    residuals: int
    phases: int

    @property
    def operations(self) -> float:
        """Of one step, which are mostly those of its Gram matrix."""
        return float(min(self.residuals, self.phases)) ** 2 * self.phases

    @property
    def is_slow(self) -> bool:
        return _SLOW_RESIDUALS < self.residuals <= self.phases or self.operations > _SLOW_OPERATIONS

    @property
    def has_many_phases(self) -> bool:
        return self.phases > _MANY_PHASES

    @property
    def negligible_share(self) -> float:
        """Of the success, which is not worth another start."""
        return _LEAST_GAIN_OF_MANY if self.has_many_phases else _ROUNDING_SHARE

    def has_levelled_off(self, values: Sequence[float]) -> bool:
        """Whether the last steps of an ascent have added too little to the logarithm of the gain."""
        steps, least_gain = (10, _LEAST_GAIN_OF_MANY) if self.has_many_phases else (20, _LEAST_GAIN)
        return len(values) > steps and values[-1] - values[-steps] < least_gain

    def has_stalled(self, violations: Sequence[float]) -> bool:
        """Whether the last steps towards the constraints have left too much. Slow steps are better spent elsewhere."""
        if self.residuals > self.phases and len(violations) > 1 and _CONVERGED < violations[-1] / violations[-2] < 1:
            return True  # at a least-squares minimum, which need not be a zero
        steps, most_left = 15, 0.7 if self.is_slow else 0.98
        return len(violations) > steps and violations[-1] > most_left * violations[-steps]


@dataclass(frozen=True)
class Iterate:
    """A goal at one value x of the free phases. `factors` gives the derivatives of the goal's amplitudes."""

    goal: Goal
    x: Real
    amplitudes: Complex
    factors: Callable[[], Factors]

    @cached_property
    def residuals(self) -> Residuals:
        return self.goal.residuals(self.amplitudes)

    @cached_property
    def objective(self) -> Quantity:
        return self.goal.objective(self.amplitudes)

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.residuals, self.factors())

    @property
    def effort(self) -> Effort:
        return Effort(len(self.residuals.values), len(self.x))

    @property
    def violation(self) -> float:
        return float(self.residuals.values @ self.residuals.values)

    @property
    def is_met(self) -> bool:
        return self.violation < _GOOD_ENOUGH and self.goal.promise(squared(self.amplitudes))


Evaluate = Callable[[Real], Iterate]


def levenberg_marquardt(evaluate: Evaluate, iterate: Iterate) -> Iterate:
    """With the shortest steps, so that we stay near the start and keep its success.

    The damping falls with the violation (Yamashita and Fukushima, 2001), which converges although J lacks full rank.
    """
    damping, history, effort = 1.0, [iterate.violation], iterate.effort
    for step in range(1, _MOST_STEPS + 1):
        is_hopeless = effort.has_stalled(history) or damping > _HOPELESS_DAMPING or not len(iterate.x)
        if iterate.violation < _POLISHED or is_hopeless:
            break
        progress.step("step %d, %.1e off, on the way to %.0e", step, iterate.violation, MET)
        jacobian = iterate.jacobian
        inverse = DampedInverse(jacobian, jacobian.exact_gram, damping * iterate.violation + _LEAST_DAMPING)
        moved = evaluate(iterate.x - inverse.step(iterate.residuals.values))
        iterate, damping = (moved, damping / 3) if moved.violation < iterate.violation else (iterate, damping * 8)
        history.append(iterate.violation)
    return iterate


def maximise(evaluate: Evaluate, iterate: Iterate) -> Iterate:
    """An iterate that meets the constraints if we find one, with no less gain than the first that did."""
    safe = levenberg_marquardt(evaluate, iterate)
    if safe.violation > MET or not safe.goal.ascend or not len(safe.x):
        return safe
    higher = levenberg_marquardt(evaluate, _gradient_projection(evaluate, safe))
    return higher if higher.violation < MET and higher.objective.value > safe.objective.value else safe


class _Lagrangian:
    """At an iterate near the constraints: the gradient along them, and the value that it would have on them."""

    def __init__(self, iterate: Iterate, multipliers: Real | None = None) -> None:
        self.iterate, jacobian = iterate, iterate.jacobian
        # A Gram matrix in single precision is good enough to steer by. The light is always in double precision.
        is_rough = jacobian.is_wide and iterate.effort.residuals > _MANY_RESIDUALS
        gram = jacobian.gram(jacobian.factors.in_single_precision() if is_rough else jacobian.factors)
        largest = float(gram.diagonal().max(initial=0)) or 1.0
        self.inverse = DampedInverse(jacobian, gram, largest * (_ROUGH_ASCENT_DAMPING if is_rough else _ASCENT_DAMPING))
        # We solve only for the change of the multipliers, so that rounding and damping spoil only a share of that.
        if multipliers is None:
            multipliers = self.inverse.weights(self._gradient_for(np.zeros_like(iterate.residuals.values)))
        self.multipliers: Real = multipliers + self.inverse.weights(self._gradient_for(multipliers))
        self.gradient, self.value = self._gradient_for(self.multipliers), self.value_at(iterate)

    def _gradient_for(self, multipliers: Real) -> Real:
        by_amplitudes = self.iterate.objective.gradient - self.iterate.residuals.gradient(multipliers)
        return self.iterate.jacobian.factors.gradient(by_amplitudes)

    def value_at(self, iterate: Iterate) -> float:
        return float(iterate.objective.value - self.multipliers @ iterate.residuals.values)

    def projected(self, step: Real) -> Real:
        """Where the step ends once it is brought back to the constraints, to first order."""
        iterate = self.iterate
        return iterate.x + step - self.inverse.step(iterate.jacobian.times(step) + iterate.residuals.values)


def _gradient_projection(evaluate: Evaluate, start: Iterate) -> Iterate:
    """Rosen's method for curved constraints (J. SIAM 9, 514), with the directions of L-BFGS."""
    here, longest, effort = _Lagrangian(start), 1.0, start.effort
    pairs: list[tuple[Real, Real]] = []
    values = [here.value]
    most_steps = int(np.clip(_ASCENT_OPERATIONS / (1 + effort.operations), _FEWEST_ASCENT_STEPS, _MOST_ASCENT_STEPS))
    for step in range(1, most_steps + 1):
        if effort.has_levelled_off(values) or not here.gradient @ here.gradient > _FLAT:
            break
        gain = 100 * np.expm1(here.value - values[0])
        progress.step("step %d of at most %d, success %+.2f%%", step, most_steps, gain)
        moved, length = _line_search(evaluate, here, _lbfgs_direction(here.gradient, pairs), longest)
        if moved is None:
            if not pairs:
                break
            here, pairs, longest = _Lagrangian(levenberg_marquardt(evaluate, here.iterate)), [], 1.0
            continue
        there = _Lagrangian(moved, here.multipliers)
        s, y = moved.x - here.iterate.x, here.gradient - there.gradient
        if (curvature := s @ y) > _LEAST_CURVATURE * np.linalg.norm(s) * np.linalg.norm(y):
            pairs = [*pairs[-_MEMORY:], (s / np.sqrt(curvature), y / np.sqrt(curvature))]
            longest = min(2 * length, 1.0)
        else:  # the slope is not falling, so L-BFGS has no length to offer
            longest = 2 * length
        here = there
        values.append(here.value)
    return here.iterate


def _line_search(
    evaluate: Evaluate, here: _Lagrangian, direction: Real, longest: float
) -> tuple[Iterate | None, float]:
    """Backtracking: a better iterate along the direction, if there is one, and the length of that step."""
    length = min(longest, _LONGEST_STEP_RAD / np.abs(direction).max())
    # The ascent may stand this far from its constraints, in radians. Further off, the gradient is blurred.
    near = (1.0 if here.iterate.effort.has_many_phases else 0.1) * float(np.linalg.norm(here.gradient))
    for _ in range(_MOST_SHORTENINGS):
        moved = _restored(evaluate, here, here.projected(length * direction), near)
        if moved is not None and here.value_at(moved) > here.value:
            return moved, length
        length /= 3
    return None, length


def _restored(evaluate: Evaluate, here: _Lagrangian, x: Real, near_rad: float) -> Iterate | None:
    """Back towards the constraints by the chord method, which reuses the factorisation from before the step."""
    last_distance = np.inf
    for _ in range(_MOST_CORRECTIONS):
        iterate = evaluate(x)
        correction = here.inverse.step(iterate.residuals.values)
        if (distance := float(np.linalg.norm(correction))) < near_rad:
            return iterate
        if distance > _LEAST_APPROACH * last_distance:
            break
        x, last_distance = x - correction, distance
    return None


def _lbfgs_direction(gradient: Real, pairs: list[tuple[Real, Real]]) -> Real:
    """Nocedal and Wright's algorithm 7.4, for steps s and changes y of the gradient that are scaled to s · y = 1."""
    direction, alphas = gradient.copy(), []
    for s, y in reversed(pairs):
        alphas.append(s.dot(direction))
        direction -= alphas[-1] * y
    if pairs:
        _, latest_y = pairs[-1]
        direction /= latest_y.dot(latest_y)
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        direction += (alpha - y.dot(direction)) * s
    return direction
