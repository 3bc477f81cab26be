"""Telling a dead laser from a setting that sends the detectors little light."""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from neumark.errors import CheckError, InputError
from neumark.for_backends import Real
from neumark_backends.lab.bench.from_bench_file import Instruments
from neumark_backends.lab.instruments.limits import Drives, checked_drives

# The noise of the dark level enters every reading alike, so it is averaged.
DARK_READINGS = 10
# Dark levels from the bench file were measured on another day, and may be off by this share.
_STALE_DARK_SHARE = 0.1
# The light at all outputs together must pass the dark level by this many standard deviations.
_LEAST_SIGNAL_TO_NOISE = 5
# A total below this share of the recent median is suspect. Light may also leave by a port without a detector.
_DIM_AT_ALL_PORTS, _DIM_AT_SOME_PORTS = 0.25, 0.1
_RECENT_READINGS, _TRIES = 25, 3
# Shares of each heater's limit, with which to look for the first light.
_TRIAL_DRIVES = (0.3, 0.45, 0.6, 0.75, 0.0)


class LaserCheck:
    """After a dim reading it tries a setting that should give more.

    `take(port, drives)` gives a reading with its `dark` level in it. That level is 0 unless it is given or learnt.
    Counts above an unknown level prove no light until they change, so `discard` may have to take the first ones back.
    """

    def __init__(
        self, instruments: Instruments, take: Callable[[int, Drives], Real], discard: Callable[[], None]
    ) -> None:
        self._chip, self._counts, self._is_given = instruments.chip, instruments.counts, bool(instruments.dark_levels)
        self._take, self._discard = take, discard
        self._dim_share = _DIM_AT_ALL_PORTS if self._chip.watched.all() else _DIM_AT_SOME_PORTS
        self._totals: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_RECENT_READINGS))
        self._brightest: dict[int, tuple[float, Drives]] = {}
        self._first_counts: list[Real] = []
        self._needs_confirming = self._counts and bool(self._chip.heaters)
        self._set_dark(np.array(instruments.dark_levels or [0.0] * self._chip.ports), deviation=0.0)

    def learn_dark(self, readings: Real) -> None:
        self._set_dark(readings.mean(axis=0), float(readings.sum(axis=1).std(ddof=1)))

    def reading(self, port: int, drives: Drives) -> Real:
        if len(self._first_counts) == DARK_READINGS:
            self.confirm(port)
        light = self._take(port, drives)
        if not self._shows_light(port, drives, self._total(light)):
            self._look_for_light(port, drives, self._total(light))
            light = self._take(port, drives)  # again, since the laser may have blinked
        if self._needs_confirming and not self.dark.any():
            self._first_counts.append(light)
        return light

    def confirm(self, port: int) -> None:
        """Raise CheckError if the first counts differ only by Poisson noise, and other settings do not change that."""
        counts, self._first_counts = self._first_counts, []
        for drives in self._uniform_settings():
            if _is_poisson_noise(counts):
                counts.append(self._take(port, drives))
        if _is_poisson_noise(counts):
            self._discard()
            raise CheckError(
                f"no light reaches the outputs: the heaters made no difference to {len(counts)} readings, so those are "
                "dark counts, and are not kept; check the laser and the fibres"
            )
        self._needs_confirming = False

    def _set_dark(self, dark: Real, deviation: float) -> None:
        """`deviation` is the standard deviation of the total in the dark. A total up to the floor may be noise."""
        self.dark, total = dark, float(np.abs(dark[self._chip.watched]).sum())
        if self._counts:
            deviation = math.sqrt(total + 1 / DARK_READINGS)  # a rate below one in all those readings goes unseen
        self._floor = _LEAST_SIGNAL_TO_NOISE * deviation + _STALE_DARK_SHARE * total * self._is_given

    def _shows_light(self, port: int, drives: Drives, total: float) -> bool:
        recent = self._totals[port]
        if total <= self._floor or (recent and total < self._dim_share * statistics.median(recent)):
            return False
        if self._is_given and not self._counts and not recent:  # with unknown noise, the first light must be steady
            totals = [total, *(self._try(port, drives) for _ in range(_TRIES))]
            if statistics.mean(totals) <= _LEAST_SIGNAL_TO_NOISE * statistics.stdev(totals):
                return False
        recent.append(total)
        if port not in self._brightest or total > self._brightest[port][0]:
            self._brightest[port] = total, drives
        return True

    def _look_for_light(self, port: int, drives: Drives, total: float) -> None:
        """Raise CheckError if there is none. Only where some ports have no detector can a new setting bring more."""
        if port in self._brightest:
            return self._repeat_brightest(port)
        trials = [drives] * _TRIES if self._chip.watched.all() else self._uniform_settings()
        if not any(self._shows_light(port, trial, self._try(port, trial)) for trial in trials):
            raise CheckError(
                f"no light from input {port} reaches the outputs, which read {total:.3g} in all; check the laser and "
                "the fibres, that the dark level was taken in the dark, and that readings are not in dBm"
            )

    def _repeat_brightest(self, port: int) -> None:
        before, drives = self._brightest[port]
        for _ in range(_TRIES):
            if (total := self._try(port, drives)) > max(self._floor, self._dim_share * before):
                return
        raise CheckError(
            f"no light from input {port} reaches the outputs any more: a setting that read {before:.3g} in all now "
            f"reads {total:.3g}; check the laser and the fibres"
        )

    def _uniform_settings(self) -> Iterator[Drives]:
        working = [heater for heater in self._chip.heaters if heater.stuck_phase_rad is None]
        for share in _TRIAL_DRIVES:
            with suppress(InputError):  # the chip's total power may not allow it
                yield checked_drives(self._chip, {heater.channel: share * heater.max_drive for heater in working})

    def _try(self, port: int, drives: Drives) -> float:
        return self._total(self._take(port, drives))

    def _total(self, light: Real) -> float:
        return float(np.nansum(light - self.dark))


def _is_poisson_noise(readings: list[Real]) -> bool:
    """By the χ² test of dispersion. Counts that are all the same, or a single reading, are no noise."""
    if not readings:
        return False
    counts = np.nan_to_num(readings)
    counts = counts[:, counts.any(axis=0)]
    means, freedom = counts.mean(axis=0), counts[1:].size
    chi_squared = ((counts - means) ** 2 / means).sum()
    return bool(0 < chi_squared < freedom + _LEAST_SIGNAL_TO_NOISE * math.sqrt(2 * freedom))
