"""What re-tuning must hold, and what it then maximises, for each strategy's promise.

Everything here is a function of the amplitudes A, with a row an output port (the conclusive detectors first) and a
column a ket. The kets are scaled by their priors, so a table of weights turns |A|² into a probability.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neumark import Measurement
from neumark.for_backends import Complex, Mask, Real, ascending_order, squared
from neumark_backends.chip.tuning.residuals import Dark, Parallel, Pattern, Quantity, Residuals

# A state with no prior still must not be named wrongly, should it come. It gets this share of the largest prior.
_LEAST_WEIGHT = 1e-3
# We aim this share inside a floor or a limit, so that the DAC's rounding does not cross it.
_MARGIN = 1e-3
# A measurement whose error is within this share of its limit is held there by that limit.
_AT_THE_LIMIT = 1e-6
# States whose ideal success is within these factors of the floor are the first to be held at it.
_NEAR_THE_FLOOR = (1.001, 1.5, 3)
# A success below this share of the highest is the square of a rounding error.
_NEVER_NAMED = 1e-20
# A least error below this is the solver's rounding of 0.
_NO_ERROR = 1e-9


@dataclass(frozen=True)
class RateConstraint:
    """The probability with these `weights` must be `value`, or else `value` times the one with the weights `per`."""

    weights: Real
    value: float
    per: Real | None = None

    def residual(self, amplitudes: Complex) -> Quantity:
        """As a difference of amplitudes, like the other residuals."""
        found, wanted = Quantity.power(amplitudes, self.weights).root(), np.sqrt(self.value)
        if self.per is None:
            return Quantity(found.value - wanted, found.gradient)
        unit = Quantity.power(amplitudes, self.per).root()
        return Quantity(found.value - wanted * unit.value, found.gradient - wanted * unit.gradient)


@dataclass(frozen=True)
class Goal:
    """A goal is met when `pattern`, `rates` and `promise` all hold. Beyond that, we maximise the `gain`."""

    kets: Complex
    conclusive: Real  # the weights of the probability of any verdict
    gain: Real  # the weights of the probability to maximise
    scale: float | None  # residuals count against this conclusive amplitude or, if None, against the actual one
    pattern: Pattern
    rates: tuple[RateConstraint, ...] = ()
    promise: Callable[[Real], bool] = lambda _: True  # of |A|²
    ascend: bool = True  # False to stay as near the start as the constraints allow
    shortfall: str = ""  # what to tell the user, if this goal is a fallback

    @cached_property
    def rows(self) -> int:
        """How many of the first rows of A matter."""
        tables = [self.conclusive, self.gain, *(one for rate in self.rates for one in (rate.weights, rate.per))]
        matters = np.any([table.any(axis=1) for table in tables if table is not None], axis=0)
        return max(int(np.flatnonzero(matters).max(initial=0)) + 1, self.pattern.rows)

    @cached_property
    def count(self) -> int:
        """Of the residuals."""
        return len(self.residuals(np.ones((self.rows, len(self.kets)), dtype=complex)).values)

    def objective(self, amplitudes: Complex) -> Quantity:
        return Quantity.power(amplitudes[: self.rows], self.gain).logarithm()

    def residuals(self, amplitudes: Complex) -> Residuals:
        """What must become 0. The squares add up like a share of wrong verdicts."""
        amplitudes = amplitudes[: self.rows]
        if self.scale:
            scale = Quantity(self.scale, np.zeros_like(amplitudes))
        else:  # where the constraints cannot be met, the easiest way towards them would be to lose the light
            scale = Quantity.power(amplitudes, self.conclusive).root()
        return Residuals(amplitudes, [rate.residual(amplitudes) for rate in self.rates], self.pattern, scale)


@dataclass(frozen=True)
class _Tallies:
    """Tables like A, for the probability that a photon arrives at all, gives a verdict, or gives a right one."""

    arrives: Real
    conclusive: Real
    right: Real
    successes: list[Real]  # one for each state, given that state
    is_wrong: Mask  # for the rows of the conclusive detectors


def goals(measurement: Measurement, ports: int, is_prepared: bool = False) -> Iterator[Goal]:
    """The strategy's own promise, and then its fallbacks. The last is the nearest to it that is always worth having."""
    strategy = measurement.strategy
    if strategy.promise.is_given:
        any_input = np.eye(measurement.ensemble.dimension, dtype=complex)
        yield ideal_statistics(measurement, measurement.ensemble.kets if is_prepared else any_input, ports)
        return
    kets, weights = _weighted(measurement, ports)
    scale = float(np.linalg.norm(measurement.rows @ kets.T))
    never_wrong = Goal(kets, weights.conclusive, weights.right, scale, Dark(weights.is_wrong))
    most_success = replace(never_wrong, pattern=Dark(np.zeros_like(weights.is_wrong)))
    if strategy.is_unambiguous:
        yield from _unambiguous(measurement, never_wrong, weights)
        return

    if strategy.promise.rules_out and not strategy.options and measurement.error < _NO_ERROR:
        yield never_wrong  # as a rate, an error of 0 would have no gradient to follow
    ideal = ideal_statistics(measurement, kets, ports)
    if strategy.promise.maximises is None:  # it promises its own statistics, and no optimum
        yield ideal
        return
    if strategy.promise.highest_confidence:
        yield replace(ideal, gain=weights.conclusive, rates=())
    elif (limit := strategy.max_error) is not None:
        wrong = weights.conclusive - weights.right
        under_limit = replace(most_success, promise=lambda power: (wrong * power).sum() <= limit)
        at_limit = replace(most_success, rates=(RateConstraint(wrong, limit * (1 - _MARGIN)),))
        has_slack = measurement.error < limit * (1 - _AT_THE_LIMIT)
        yield from (under_limit, at_limit) if has_slack else (at_limit, under_limit)
    else:
        # Among photons that arrive, no more than the ideal success either: that would be post-selection by loss.
        rates = [RateConstraint(weights.right, measurement.total_success, per=weights.arrives)]
        if strategy.inconclusive:
            rates.append(RateConstraint(weights.conclusive, 1 - strategy.inconclusive, per=weights.arrives))
        yield replace(most_success, rates=tuple(rates))
    yield replace(ideal, shortfall=f"could not keep {strategy}")


def ideal_statistics(measurement: Measurement, kets: Complex, ports: int) -> Goal:
    """The ideal amplitudes, up to a common loss and a phase at each detector, with the least loss."""
    ideal = measurement.rows @ kets.T
    powers = squared(ideal).sum(axis=1)
    arrives = np.ones((ports, len(kets)))
    at_detector = [arrives * (np.arange(ports) == row)[:, None] for row in range(len(ideal))]
    shares = powers / squared(kets).sum()
    rates = tuple(
        RateConstraint(weights, share, per=arrives) for weights, share in zip(at_detector, shares, strict=True)
    )
    conclusive = np.sum(at_detector, axis=0)
    directions = ideal / np.where(powers > 0, np.sqrt(powers), 1)[:, None]
    return Goal(kets, conclusive, conclusive, None, Parallel(directions), rates)


def _weighted(measurement: Measurement, ports: int) -> tuple[Complex, _Tallies]:
    ensemble, detectors = measurement.ensemble, len(measurement.rows)
    priors = ensemble.priors[ensemble.owners]
    brightness = np.maximum(priors, _LEAST_WEIGHT * priors.max())
    arrives = np.tile(priors / brightness, (ports, 1))
    conclusive = arrives * (np.arange(ports) < detectors)[:, None]
    is_right = np.zeros(arrives.shape, dtype=bool)
    is_right[:detectors] = measurement.right_verdicts[np.ix_(ensemble.owners, measurement.verdicts)].T
    successes = [(is_right & (ensemble.owners == state)) / brightness for state in range(len(ensemble))]
    weights = _Tallies(arrives, conclusive, arrives * is_right, successes, ~is_right[:detectors])
    return ensemble.kets * np.sqrt(brightness)[:, None], weights


def _unambiguous(measurement: Measurement, never_wrong: Goal, weights: _Tallies) -> Iterator[Goal]:
    # No floor holds for a state that the others span, whose success is 0 or only rounding.
    named = np.flatnonzero(measurement.success > _NEVER_NAMED * measurement.success.max())
    successes = [weights.successes[state] for state in named]
    equal = replace(never_wrong, rates=tuple(RateConstraint(other, 1.0, per=successes[0]) for other in successes[1:]))
    strategy = measurement.strategy
    if strategy.promise.equal_success:
        yield equal
    elif strategy.min_success:
        floor = min(strategy.min_success, measurement.success[named].min())
        yield from _floors(never_wrong, successes, floor, measurement.success[named])
        yield replace(equal, shortfall=f"could not keep {strategy}, so all states get the highest floor that we found")
    else:
        yield never_wrong
        return
    only = f"could not keep {strategy}, but only"
    yield replace(never_wrong, ascend=False, shortfall=f"{only} stay near the ideal phases")
    yield replace(never_wrong, shortfall=f"{only} avoid wrong verdicts")


def _floors(never_wrong: Goal, successes: list[Real], floor: float, ideal: Real) -> Iterator[Goal]:
    """Hold more and more states at the floor, the weakest first, until the others stay above it by themselves."""

    def all_above(power: Real) -> bool:
        return all((success * power).sum() >= floor for success in successes)

    weakest_first, all_but_one = ascending_order(ideal), len(ideal) - 1
    counts = {min(int((ideal < floor * factor).sum()), all_but_one) for factor in _NEAR_THE_FLOOR}
    for count in sorted(counts | {all_but_one}):
        held = tuple(RateConstraint(successes[state], floor * (1 + _MARGIN)) for state in weakest_first[:count])
        yield replace(never_wrong, rates=held, promise=all_above)
