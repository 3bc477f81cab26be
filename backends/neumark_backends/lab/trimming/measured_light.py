"""The light that trimming measures: its readings, how they judge tables, and what the tables keep of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neumark.for_backends import Mask, Real, squared
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.table.prediction import Prediction, prediction
from neumark_backends.chip.table.runs import Run
from neumark_backends.chip.table.table import MeasuredLight, Table, drives_of
from neumark_backends.chip.tuning.search import Tuned
from neumark_backends.lab.bench.bench import Bench
from neumark_backends.lab.data.readings import Readings, infidelity
from neumark_backends.lab.learning.refit import Refit
from neumark_backends.progress import progress

# Below this there is nothing left to gain: it is what the steps of a 16-bit DAC leave.
NEGLIGIBLE = 1e-7
# A difference must be this many standard deviations of the noise, and a gain must keep this share of the success.
_SIGNIFICANT, _LEAST_SUCCESS_KEPT = 2.5, 0.9
_DRAWS = 100
# Above this share of the light, a meter's noise is mostly in proportion to its reading.
_BRIGHT = 0.02
# A port is faint if its light is below this many standard errors.
_FAINT = 5
# In the readings' own unit. Its inverse must still square to a finite number.
_LEAST_TOTAL = 1e-30

# From shares of the light to the variance of each in one reading.
Variance = Callable[[Real], Real]


class ReadingLog:
    """The `light` has a row a reading. Photon counts keep their dark counts, and a port without a detector is NaN."""

    def __init__(self, chip: Chip, bench: Bench, port: int, most: int) -> None:
        self.chip, self._bench, self._port, self._most = chip, bench, port, most
        self._drives, self.light = np.empty((0, len(chip.heaters))), np.empty((0, chip.ports))
        self._tables: list[int] = []

    @property
    def is_counted(self) -> bool:
        """A user's function does not say what it gives, so whole numbers are taken for counts."""
        return self._bench.counts or not (np.nan_to_num(self.light) % 1).any()

    @property
    def dark_counts(self) -> Real:
        """In each reading, as far as the bench knows them."""
        bench = self._bench
        return np.nan_to_num(bench.dark) if bench.counts and bench.dark is not None else np.zeros(self.chip.ports)

    def take(self, drives: Real) -> Real:
        """From drives by table, reading and heater, to light by reading, port and table.

        A table's readings follow each other, so that only the first has heat left over from another table.
        """
        channels, start = [heater.channel for heater in self.chip.heaters], len(self.light)
        for table, rows in enumerate(drives):
            for row in rows:
                with progress.stage(f"trimming: reading {len(self.light) + 1} of at most {self._most}"):
                    light = self._bench(self._port, dict(zip(channels, row.tolist(), strict=True))) + self.dark_counts
                self.light = np.vstack([self.light, np.where(self.chip.watched, light, np.nan)])
                self._drives = np.vstack([self._drives, row])
                self._tables.append(table)
        return np.nan_to_num(self.light[start:]).reshape(*drives.shape[:2], -1).transpose(1, 2, 0)

    def fitted(self) -> Refit:
        chip, dark = self.chip, self.dark_counts
        inputs = np.full(len(self.light), self._port)
        readings = Readings.of(
            chip, inputs, self._drives, self.light - dark, counts=self.is_counted, dark=dark, run=self._tables
        )
        return Refit.of(chip, readings)


@dataclass(frozen=True, eq=False)
class Score:
    """The `light` that tables gave, by reading, port and ket. It is 0 at a port without a detector."""

    tuned: Tuned
    tables: tuple[Table, ...]
    run: Run
    light: Real

    @cached_property
    def totals(self) -> Real:
        """Of one reading, for each ket."""
        return np.asarray(self.light.sum(axis=1).mean(axis=0).clip(_LEAST_TOTAL))

    @cached_property
    def shares(self) -> Real:
        return np.asarray(self.light.mean(axis=0) / self.totals)

    @cached_property
    def value(self) -> float:
        """The share of wrong verdicts or, where some are allowed, the infidelity to the prediction. Lower is better."""
        return max(self._value_of(self.shares), 0.0)

    def is_better(self, other: Score, noise: Variance) -> bool:
        """Tables that err can succeed more often than any that do not, so their success is no yardstick beyond ours."""
        success, other_success = (score._predicted(score.shares).success or 0.0 for score in (self, other))
        keeps_success = success >= _LEAST_SUCCESS_KEPT * min(other_success, self._promised.success or 0.0)
        return self.value < other.value and keeps_success and not self.is_like(other, noise)

    def is_like(self, other: Score, noise: Variance) -> bool:
        """If the two are alike, a reading of either has the same variance, so that is pooled.

        Counts that are low by luck would otherwise seem precise as well.
        """
        mine, theirs = len(self.light), len(other.light)
        pooled = (mine * self._scatter(noise)) ** 2 + (theirs * other._scatter(noise)) ** 2
        scatter = np.sqrt(pooled / (mine + theirs) * (1 / mine + 1 / theirs))
        return bool(abs(self.value - other.value) <= _SIGNIFICANT * scatter + NEGLIGIBLE)

    def errors(self, noise: Variance) -> Real:
        """The standard error of each of the `shares`."""
        return np.asarray(np.sqrt(noise(self.shares.clip(0)) / len(self.light)) * self.run.chip.watched[:, None])

    def noise_of_repeats(self, is_counted: bool) -> Variance:
        """The detectors' own noise, apart from any misfit: counting noise, a part in proportion, and a floor.

        The laser flickers, so only the shares of each reading are compared. That hides some noise of the bright ports.
        """
        watched = self.run.chip.watched
        shares, one_count = self.shares[watched].clip(0), is_counted / self.totals
        scatter = (self.light / self.light.sum(axis=1, keepdims=True).clip(_LEAST_TOTAL)).var(axis=0, ddof=1)[watched]
        scatter -= one_count * shares * (1 - shares)
        visible = shares**2 * (1 - 2 * shares + (shares**2).sum(axis=0))
        is_bright = (shares > _BRIGHT) & (shares < 1 - _BRIGHT)
        relative = max((scatter[is_bright] / visible[is_bright]).mean(), 0.0) if is_bright.any() else 0.0
        is_dim = shares <= min(np.median(shares), _BRIGHT)
        floor = scatter[is_dim].mean() if is_dim.any() and not is_counted else 0.0
        # No click among few readings does not show that there is no light.
        least = one_count / len(self.light)
        return lambda level: relative * level**2 + one_count * np.maximum(level, least) + floor

    def _scatter(self, noise: Variance) -> float:
        draws = self.shares + self.errors(noise) * np.random.default_rng(0).normal(size=(_DRAWS, *self.shares.shape))
        values = np.clip([self._value_of(draw) for draw in draws], -1, 1)  # noise as large as the light gives anything
        return float(values.std())

    @cached_property
    def _promised(self) -> Prediction:
        return prediction(self.run.program, self.run.outcomes, self.run.expected)

    def _predicted(self, shares: Real) -> Prediction:
        """The laser's power is unknown, so the model gives each ket's total, and the light that nobody watches."""
        run, watched = self.run, self.run.chip.watched
        powers = np.where(watched[:, None], shares * run.coherent[watched].sum(axis=0), run.coherent)
        return prediction(run.program, run.outcomes, powers)

    def _value_of(self, shares: Real) -> float:
        measured = self._predicted(shares)
        if self.run.program.strategy.is_unambiguous:
            return measured.wrong_share or 0.0
        found, promised = np.transpose(measured.probabilities), np.transpose(self._promised.probabilities)
        return float(infidelity(found, promised).mean())


def with_measured_light(
    score: Score, scores: Sequence[Score], noise: Variance, log: ReadingLog, refit: Refit
) -> tuple[Table, ...]:
    """The tables of `score`, which is one of the `scores`, with the light that every later prediction will rest on.

    Their own readings give each port's light. Where that is faint, those of the tables that measured alike count too.
    Where it is lost in the noise even so, the fit knows the null better.
    """
    run, tables, watched = score.run, score.tables, score.run.chip.watched[:, None]
    coherent = Run.of(run.program, refit.chip, tables).coherent
    coherent = coherent + refit.added_powers(drives_of(tables, run.chip)) * squared(run.light).sum(axis=0)
    dark = watched * log.dark_counts[:, None] / score.totals

    def as_shares(powers: Real) -> Real:
        return np.asarray(watched * powers.clip(0) / powers.sum(axis=0, where=watched) * (1 - dark.sum(axis=0)))

    def fitted(one: Score) -> Real:
        return as_shares(Run.of(run.program, refit.chip, one.tables).coherent)

    alike = [one for one in scores if one.is_like(score, noise)]
    pooled = replace(score, light=np.vstack([one.light + one.totals * (fitted(score) - fitted(one)) for one in alike]))
    is_faint = score.shares < _FAINT * score.errors(noise)
    shares = np.where(is_faint, pooled.shares, score.shares)
    errors = np.where(is_faint, pooled.errors(noise), score.errors(noise))

    # A laser's background is known best from learning. These few readings would make one out of the meters' noise.
    with_background = refit.chip if log.is_counted else log.chip
    modelled = as_shares(with_background.detected(coherent, squared(run.light))) + dark
    is_conclusive = np.array([outcome is not None for outcome in run.outcomes])[:, None]
    shares = np.where(_is_lost_in_noise(shares, modelled, errors, is_conclusive), modelled, shares)
    of_fit = as_shares(coherent) - as_shares(run.coherent)
    gains = 10 ** ((run.chip.optics.site_loss_db[-1] - refit.chip.optics.site_loss_db[-1]) / 10)

    def measured(ket: int) -> MeasuredLight:
        seen, uncertain, in_the_dark = (tuple(values[:, ket].clip(0, 1)) for values in (shares, errors, dark))
        dark_counts = in_the_dark if dark.any() else ()
        fit = tuple(of_fit[:, ket])
        return MeasuredLight(len(score.light), log.is_counted, seen, uncertain, fit, dark_counts, tuple(gains))

    tables = tuple(replace(table, measured=measured(ket)) for ket, table in enumerate(tables))
    predicted = Run.of(run.program, run.chip, tables).predict()
    return tuple(replace(table, predicted=predicted) for table in tables)


def _is_lost_in_noise(shares: Real, modelled: Real, errors: Real, is_conclusive: Mask) -> Mask:
    """Light too dim to see at one port may still show in the sum over all that give a verdict."""
    is_dim = modelled < _SIGNIFICANT * errors
    pooled = is_dim & is_conclusive
    shows_in_sum = (shares - modelled)[pooled].sum() > _SIGNIFICANT * np.linalg.norm(errors[pooled])
    shows_alone = shares - modelled > (_SIGNIFICANT + 1) * errors  # among many ports, chance gives more
    return np.asarray(is_dim & ~shows_alone & ~(pooled & shows_in_sum))
