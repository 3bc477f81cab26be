"""What a chip does for a program's kets, under one table for all of them or under a prepared table for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neumark import Program
from neumark.errors import InputError
from neumark.for_backends import NO_LIGHT, Complex, Index, Real, squared
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.table.prediction import (
    Budget,
    Prediction,
    expected_powers,
    mean_coherent_powers,
    prediction,
    verdict_weights,
    with_phase_errors,
)
from neumark_backends.chip.table.table import MeasuredLight, Table, phases_under, why_any_stale

Tables = Table | Sequence[Table]
_SAME_WEIGHT = 1e-6
_INTERVAL_DRAWS, _INTERVAL_QUANTILES = 200, (0.025, 0.975)
# A learnt chip's variance is itself known only to a factor of 3, which is two of these in its logarithm.
_VARIANCE_UNCERTAINTY = 0.55
# A port that few paths reach has little background on average. But a setting may open those paths, and the port then
# gets as much as any other.
_CHANCE_OF_AN_OPEN_PATH = 0.1
# Standard errors come from a few readings, so they follow Student's t with about this many degrees of freedom.
_DEGREES_OF_FREEDOM = 10
# The rounding of one table's drives may cost this many times its mean.
_ROUNDING_DRAWS, _UNLUCKY_ROUNDING = 8, 4


@dataclass(frozen=True, eq=False)
class Run:
    """`light` enters the chip. It and all powers have a row a port and a column a ket, and are for one photon sent.

    `phases` has one column, or one for each ket. What `trim` has `measured` for each ket replaces the chip's model.
    `dark_counts` are those of the experiment, for all ports or for each, and replace any that `trim` saw.
    """

    program: Program
    chip: Chip
    outcomes: tuple[int | None, ...]
    phases: Real
    light: Complex
    measured: tuple[MeasuredLight, ...] = ()
    dark_counts: Real | float = 0.0

    @classmethod
    def of(cls, program: Program, chip: Chip, tables: Tables) -> Run:
        """With the phases that the tables' drives give on this chip."""
        tables = in_order(program, tables)
        light = tables[0].light(program, chip)  # which checks that it fits, and the others share its ports
        phases = np.column_stack([phases_under(table.settings, chip) for table in tables])
        measured = tuple(table.measured for table in tables if table.measured)
        has_all_light = len(measured) == light.shape[1] and not why_any_stale(tables, chip)
        return cls(program, chip, tables[0].outcomes, phases, light, measured if has_all_light else ())

    @property
    def is_uncertain(self) -> bool:
        return bool(self.measured or self.chip.background or self.chip.phase_errors.any())

    @property
    def is_counted(self) -> bool:
        """Whether the light was measured with photon counters, so that it includes their efficiencies."""
        return self.measured[0].is_counted if self.measured else bool(self.chip.learnt and self.chip.learnt.counts)

    @property
    def gains(self) -> Real:
        """Of each port, beyond the chip's own losses. `trim` may have seen other detectors than `learn` did."""
        return np.array(self.measured[0].gains if self.measured and self.measured[0].gains else [1.0] * self.chip.ports)

    @cached_property
    def coherent(self) -> Real:
        """The powers if the chip's model were exact, and had no background."""
        return squared(self.chip.optics.propagate(self.phases, self.light))

    @cached_property
    def expected(self) -> Real:
        """The best estimate of the powers at the detectors, to which `dark_counts` are still to be added."""
        if not self.measured:
            return expected_powers(self.chip, self.phases, self.light)
        seen = self._as_powers([light.shares for light in self.measured]) - self._replaced_dark
        return np.where(self.chip.watched[:, None], seen.clip(0), self.coherent)

    def possible(self, count: int) -> Real:
        """Fixed draws, along a first axis, of what the powers that are `expected` may truly be."""
        return self._draws(count).clip(0)

    def predict(self) -> Prediction:
        predicted = prediction(self.program, self.outcomes, self.expected + self._stated_dark)
        if predicted.wrong_share is None or not self.is_uncertain:
            return predicted
        wrong, conclusive = verdict_weights(self.program, self.outcomes)
        draws = self._draws(_INTERVAL_DRAWS) + self._stated_dark
        low, high = np.quantile(_share(draws, wrong, draws, conclusive), _INTERVAL_QUANTILES).clip(0, 1).tolist()
        interval = min(low, predicted.wrong_share), max(high, predicted.wrong_share)
        return replace(predicted, wrong_share_interval=interval, budget=self.budget())

    def budget(self) -> Budget | None:
        """The causes that we can size take their parts in turn, and light that none of them explains is incoherent."""
        if not self.program.names_states:
            return None
        wrong, conclusive = verdict_weights(self.program, self.outcomes)
        whole = self.expected + self._stated_dark

        def share(part: Real) -> float:
            return max(float(_share(part, wrong, whole, conclusive)), 0.0)

        if self.measured:
            of_fit = self._as_powers([light.fit for light in self.measured])
        else:
            of_fit = mean_coherent_powers(self.chip, self.phases, self.light) - self.coherent
        dark = self._stated_dark if np.any(self.dark_counts) else self._seen_dark
        left, parts = share(whole), []
        for powers in (dark, self.coherent, of_fit):
            parts.append(min(share(powers), left))
            left -= parts[-1]
        dark_counts, coherent, fit = parts
        rounding = share(self._cost_of_rounding())
        resolution = coherent if coherent < _UNLUCKY_ROUNDING * rounding else rounding
        return Budget(coherent - resolution, resolution, fit, left, dark_counts)

    def kept_fidelities(self, heaters: Index) -> Real:
        """For each ket, the share of its fidelity that the uncertainty of these heaters leaves on average.

        An error δ in the phase of a path with the share w of the light costs δ² · w · (1 − w).
        """
        optics = self.chip.optics
        powers = squared(optics.trace(optics.site_phases(self.phases), self.light).leaving)
        layers, modes = np.divmod(optics.shifter_sites[self.chip.heater_shifters[heaters]], optics.ports)
        shares = powers[layers, modes] / powers[layers].sum(axis=1)
        return np.asarray(np.exp(-(self.chip.phase_errors[heaters] ** 2) @ (shares * (1 - shares))))

    def _draws(self, count: int) -> Real:
        """Noise may take one below 0. Sums must keep that, or they would find light in it."""
        rng = np.random.default_rng(0)
        return self._measured_draws(count, rng) if self.measured else self._model_draws(count, rng)

    def _model_draws(self, count: int, rng: np.random.Generator) -> Real:
        """The background is an uncertain mean over settings. At any one it is speckle, whose power is exponential."""

        def factors(*shape: int) -> Real:
            """By which a learnt variance or mean may be wrong. They are 1 on average."""
            return rng.lognormal(-(_VARIANCE_UNCERTAINTY**2) / 2, _VARIANCE_UNCERTAINTY, (count, *shape))

        chip, coherent = self.chip, self.coherent
        if chip.phase_errors.any():
            errors = np.sqrt(factors(1)) * chip.phase_errors * rng.normal(size=(count, len(chip.heaters)))
            coherent = with_phase_errors(chip, self.phases, self.light, errors)
        background = chip.detected(self.coherent, squared(self.light)) - self.coherent
        means = factors(chip.ports, 1)
        speckle = rng.exponential(size=(count, *background.shape))
        is_open = rng.random(speckle.shape) < _CHANCE_OF_AN_OPEN_PATH
        levels = np.where(is_open, np.maximum(background, background.mean(axis=0)), background)
        return np.asarray(coherent + means * levels * speckle)

    def _measured_draws(self, count: int, rng: np.random.Generator) -> Real:
        errors = self._as_powers([light.errors for light in self.measured])
        scales = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1, 1)))
        draws = self.expected + scales * errors * rng.normal(size=(count, *errors.shape))
        if not self._seen_dark.any():  # what we took for dark counts may have been stray light
            draws += self._replaced_dark * rng.integers(2, size=(count, 1, 1))
        return np.asarray(draws)

    def _cost_of_rounding(self) -> Real:
        """The mean power that the source's steps add, for heaters at half of their highest power."""
        chip = self.chip
        if chip.dac is None:
            return np.zeros_like(self.coherent)
        steps_rad = np.sqrt(2) * chip.rates * chip.max_powers * chip.dac.step / chip.max_drives.clip(chip.dac.step)
        errors = steps_rad * np.random.default_rng(0).uniform(-0.5, 0.5, (_ROUNDING_DRAWS, len(steps_rad)))
        rounded = with_phase_errors(chip, self.phases, self.light, np.vstack([errors, -errors]))
        return np.asarray(rounded.mean(axis=0) - self.coherent)

    def _as_powers(self, shares: Sequence[Sequence[float] | Real]) -> Real:
        """From a row of measured shares for each ket. The laser's power is unknown, so the model gives their sum."""
        not_dark = np.array([sum(light.shares) - sum(light.dark_counts) for light in self.measured])
        return np.asarray(np.array(shares).T * self.coherent[self.chip.watched].sum(axis=0) / not_dark)

    @cached_property
    def _stated_dark(self) -> Real:
        return np.outer(self.chip.watched * self.dark_counts, squared(self.light).sum(axis=0))

    @cached_property
    def _seen_dark(self) -> Real:
        if not (self.measured and all(light.dark_counts for light in self.measured)):
            return np.zeros_like(self.coherent)
        return self._as_powers([light.dark_counts for light in self.measured])

    @cached_property
    def _replaced_dark(self) -> Real:
        """The part of what `trim` counted that `dark_counts` stand for, and which must not count twice."""
        if not (np.any(self.dark_counts) and self.is_counted):
            return np.zeros_like(self.coherent)
        if self._seen_dark.any():
            return self._seen_dark
        unexplained = self._as_powers([np.subtract(light.shares, light.fit) for light in self.measured]) - self.coherent
        return np.asarray(np.minimum(self._stated_dark, unexplained.clip(0)))


def _share(part: Real, wrong: Real, whole: Real, conclusive: Real) -> Real:
    """The wrong verdicts that `part` of the light gives, among the verdicts of the `whole`. Both may be draws."""
    verdicts = (conclusive * whole).sum(axis=(-2, -1))
    return np.asarray((wrong * part).sum(axis=(-2, -1)) / verdicts.clip(NO_LIGHT))


def in_order(program: Program, tables: Tables) -> list[Table]:
    """One ordinary table, or the prepared tables of this very program in the order of its kets."""
    listed = [tables] if isinstance(tables, Table) else list(tables)
    if len(listed) == 1 and not listed[0].prepared:
        return listed
    ensemble = program.ensemble
    by_ket = {table.prepared.ket: table for table in listed if table.prepared}
    if len(by_ket) < len(listed) or sorted(by_ket) != list(range(len(ensemble.kets))):
        raise InputError(
            f"this program needs its {len(ensemble.kets)} prepared tables together",
            remedies=["give the whole folder that `neumark table --prepare` wrote for it"],
        )
    listed = [by_ket[ket] for ket in sorted(by_ket)]
    for table, owner, weight in zip(listed, ensemble.owners, squared(ensemble.kets).sum(axis=1), strict=True):
        made = table.prepared
        if made is None or made.label != ensemble.labels[owner] or abs(made.weight - weight) > _SAME_WEIGHT:
            raise InputError("the prepared tables were made for the states of another program; make them again")
        if (table.inputs, table.outcomes) != (listed[0].inputs, listed[0].outcomes):
            raise InputError(
                "the prepared tables differ in their ports, so they are not one experiment; make them again"
            )
    return listed
