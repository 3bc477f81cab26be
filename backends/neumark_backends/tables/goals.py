"""What re-tuning must hold at 0, and what it then maximises, for each strategy's promise.

Everything here is a function of the amplitudes A, with a row an output port (the conclusive detectors first) and a
column a ket, weighted so that |A|² sums to probabilities.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from neumark.frontend.measurement import Measurement
from neumark.numerics.arrays import Complex, Mask, Real, squared

# A state with no prior still must not be named wrongly, should it come.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class Light:
    """Amplitudes with their derivatives: ∂A[r, s]/∂x_k = after[r, k] · before[s, k]."""

    amplitudes: Complex
    after: Complex
    before: Complex

    def power(self, weights: Real) -> Real:
        """Σ weights·|A|², followed by its gradient."""
        gradient = 2 * (((weights * self.amplitudes.conj()) @ self.before) * self.after).real.sum(axis=0)
        return np.concatenate([[(weights * squared(self.amplitudes)).sum()], gradient])


def _ratio(top: Real, bottom: Real) -> Real:
    """The quotient of values that are followed by their gradients, along the last axis."""
    quotient = top / bottom[0]
    quotient[..., 1:] -= quotient[..., :1] * bottom[1:] / bottom[0]
    return np.asarray(quotient)


def _root(value: Real) -> Real:
    root = np.sqrt(value[0] + 1e-300)
    return np.concatenate([[root], value[1:] / (2 * root)])


@dataclass(frozen=True)
class Goal:
    """Weights are tables like A. A goal is met when `dark`, `shape` and `rates` hold, and `promise` does too."""

    kets: Complex
    conclusive: Real
    scale: float | None  # of the residuals: the ideal conclusive amplitude, or None for the actual one
    gain: Real  # maximise Σ gain·|A|²
    dark: Mask | None = None  # amplitudes that must vanish
    shape: Complex | None = None  # each conclusive row must be parallel to this one
    rates: tuple[tuple[Real, float, Real | None], ...] = ()  # Σ weights·|A|² = value, or = value · Σ per·|A|²
    promise: Callable[[Real], bool] = lambda _: True  # of |A|², beyond the constraints
    ascend: bool = True  # False to stay as near the start as the constraints allow
    shortfall: str = ""  # what to tell the user, if this goal is a fallback

    def objective(self, light: Light) -> Real:
        """The logarithm of what we maximise, followed by its gradient."""
        value = light.power(self.gain)
        return np.concatenate([[np.log(value[0] + 1e-300)], value[1:] / (value[0] + 1e-300)])

    def residuals(self, light: Light) -> Real:
        """A row a constraint: its value, then its gradient. The squares add up like a share of wrong verdicts."""
        rows: list[ArrayLike] = [np.empty((0, 1 + light.after.shape[1]))]
        after, before = (np.column_stack([np.ones(len(part)), part]) for part in (light.after, light.before))
        stray = None
        if self.dark is not None:
            detector, ket = np.nonzero(self.dark)
            stray = after[detector] * before[ket]
            stray[:, 0] = light.amplitudes[self.dark]
        elif self.shape is not None:
            whole = after[: len(self.shape), None] * before
            whole[:, :, 0] = light.amplitudes[: len(self.shape)]
            whole -= self.shape[:, :, None] * (self.shape.conj()[:, None] @ whole)
            stray = whole.reshape(-1, whole.shape[2])
        if stray is not None:
            rows += [stray.real, stray.imag]
        for weights, value, per in self.rates:
            wanted = np.eye(1, after.shape[1])[0] if per is None else _root(light.power(per))
            rows.append([_root(light.power(weights)) - np.sqrt(value) * wanted])
        stacked = np.vstack(rows)
        # Where the constraints cannot be met, the easiest way towards them would be to lose the light.
        return stacked / self.scale if self.scale else _ratio(stacked, _root(light.power(self.conclusive)))


def goals(measurement: Measurement, ports: int) -> Iterator[Goal]:
    """The goals to try in turn: the strategy's own promise first, and last the nearest to it."""
    ensemble, strategy, count = measurement.ensemble, measurement.strategy, len(measurement.rows)
    if strategy.name in ("povm", "unitary"):
        kets = np.eye(ensemble.dimension, dtype=complex)
        yield _closest(measurement, kets, ports, count)
        return
    priors = ensemble.priors[ensemble.owners]
    weights = np.maximum(priors, _LEAST_WEIGHT * priors.max())
    kets = ensemble.kets * np.sqrt(weights)[:, None]
    verdicts = np.concatenate([measurement.verdicts, np.full(ports - count, -1)])[:, None]
    everything = np.broadcast_to(priors / weights, (ports, len(kets)))
    own, conclusive = verdicts == ensemble.owners, everything * (verdicts >= 0)
    base = Goal(kets, conclusive, float(np.linalg.norm(measurement.rows @ kets.T)), everything * own)
    closest = replace(_closest(measurement, kets, ports, count), shortfall=f"could not keep {strategy}")

    if strategy.is_unambiguous:
        base = replace(base, dark=(verdicts >= 0) & ~own)
        successes = [(own & (ensemble.owners == state)) / weights for state in range(len(ensemble))]
        equal = replace(base, rates=tuple((success, 1.0, successes[0]) for success in successes[1:]))
        if strategy.name == "equal":
            yield equal
        elif strategy.min_success:
            floor = min(strategy.min_success, measurement.success.min())
            yield from _floors(base, successes, floor, measurement.success)
            yield replace(
                equal, shortfall=f"could not keep {strategy}, so all states get the highest floor that we found"
            )
        else:
            yield base
            return
        yield replace(base, ascend=False, shortfall=f"could not keep {strategy}, but only stay near the ideal phases")
        yield replace(base, shortfall=f"could not keep {strategy}, but only avoid wrong verdicts")
        return
    if strategy.name == "max-confidence":
        yield replace(closest, gain=conclusive, rates=(), shortfall="")
    elif strategy.max_error is not None:
        wrong, limit = conclusive * ~own, strategy.max_error
        free = replace(base, promise=lambda power: (wrong * power).sum() <= limit)
        at_limit = replace(base, rates=((wrong, limit * (1 - 1e-3), None),))
        yield from (free, at_limit) if measurement.error < limit * (1 - 1e-6) else (at_limit, free)
    else:
        # Among photons that arrive, no more than the ideal success either: that would be post-selection by loss.
        answered = ((conclusive, 1 - strategy.inconclusive, everything),) if strategy.inconclusive else ()
        yield replace(base, rates=((base.gain, measurement.total_success, everything), *answered))
    yield closest


def _floors(base: Goal, successes: list[Real], floor: float, ideal: Real) -> Iterator[Goal]:
    """Hold more and more states at the floor, the weakest first, until the others stay above it by themselves."""

    def kept(power: Real) -> bool:
        return all((success * power).sum() >= floor for success in successes)

    for margin in sorted({int((ideal < floor * factor).sum()) for factor in (1.001, 1.5, 3)} | {len(ideal) - 1}):
        held = np.argsort(ideal, kind="stable")[: min(margin, len(ideal) - 1)]
        yield replace(base, rates=tuple((successes[state], floor * (1 + 1e-3), None) for state in held), promise=kept)


def _closest(measurement: Measurement, kets: Complex, ports: int, count: int) -> Goal:
    """The ideal amplitudes, up to a common loss and a phase at each detector, with the least loss."""
    ideal = measurement.rows @ kets.T
    shares = squared(ideal).sum(axis=1)
    rows = [np.outer(np.arange(ports) == row, np.ones(len(kets))) for row in range(count)]
    everything, conclusive = np.ones((ports, len(kets))), np.sum(rows, axis=0)
    rates = tuple((row, share / squared(kets).sum(), everything) for row, share in zip(rows, shares, strict=True))
    return Goal(kets, conclusive, None, conclusive, shape=ideal / np.sqrt(shares)[:, None], rates=rates)
