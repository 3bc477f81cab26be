"""Close the loop: measure near the working point, correct the chip's model and the tables, and check by measuring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neumark import Program
from neumark.errors import CheckError, InputError, notify, quoted
from neumark.for_backends import FilePath, Option, Real
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.preparing.prepare import solve
from neumark_backends.chip.table.prediction import heaters_that_matter
from neumark_backends.chip.table.runs import Run
from neumark_backends.chip.table.table import Table, drives_of
from neumark_backends.chip.tuning.make_table import tables_of
from neumark_backends.chip.tuning.notices import report
from neumark_backends.chip.tuning.powers import drive_values
from neumark_backends.chip.tuning.search import Tuned, retuned_on
from neumark_backends.lab.bench.bench import open_bench
from neumark_backends.lab.bench.from_bench_file import MeasureFunction
from neumark_backends.lab.learning.refit import Refit
from neumark_backends.lab.trimming.measured_light import NEGLIGIBLE, ReadingLog, Score, Variance, with_measured_light
from neumark_backends.progress import progress

READINGS_A_STATE, _FEWEST_READINGS = 20, 6
# Dithered readings for each state in the first round and in each later one, and the fewest that are worth a round.
_FIRST_DITHERS, _LATER_DITHERS, _FEWEST_DITHERS = 9, 6, 3
# The last tables are read again and again, with this share of the readings, up to this many.
_SHARE_OF_REPEATS, _MOST_REPEATS = 0.25, 6
# This lifts a dark port well above the noise, which shows the sign of its error, and still stays near.
_DITHER_RAD = 0.12
# A port is dead if it should get the first share of the light, and never gets the second share of that.
_BRIGHT_SHARE, _DEAD_SHARE = 0.02, 0.005
# Beyond this share of wrong verdicts, the tables should not be used, unless dark counts or the background explain it.
_UNUSABLE = 0.01
# The background at one setting may be this many times the mean that was learnt.
_BACKGROUND_ALLOWANCE = 2


@dataclass(frozen=True, eq=False)
class Trimmed:
    """The best tables that `trim` measured, and the chip that they belong to.

    Attributes
    ----------
    tables : tuple of Table
        One for each state, or for each ket of a mixed state. Each holds the light that was `measured` under it, and
        what is `predicted` follows from that.
    chip : Chip
        The corrected chip, or the given one if the first tables were not bettered.
    before, after : float
        The measured share of wrong verdicts with the first tables and with these, dark counts included. For a
        measurement that allows errors, the infidelity between the measured and the predicted verdicts.
    readings : int
        How many were taken.
    is_usable : bool
        False if `after` is above 1%, beyond what measured dark counts and the chip's learnt background explain.
    """

    tables: tuple[Table, ...]
    chip: Chip
    before: float
    after: float
    readings: int
    is_usable: bool = True


def trim(
    program: Program,
    chip: Chip,
    measure: MeasureFunction | FilePath,
    port: int = 0,
    *,
    readings: int = READINGS_A_STATE,
    outputs: Sequence[int] | None = None,
    record: FilePath | None = None,
) -> Trimmed:
    """Make the tables of `prepare_tables`, and correct them for the chip's drift by measuring.

    **This drives the heaters**, under the safety rules of `open_bench`, and switches them off at the end.

    Each round takes readings with the heaters moved slightly from their settings, refits the chip, and makes the tables
    again, until they no longer improve by more than the noise. You get the first tables back unless later ones measured
    clearly better. If they are not usable, you get a notice and no exception. The result holds only for light like that
    of the readings: a laser says nothing of photons at another wavelength.

    Parameters
    ----------
    program : Program
        The states and their measurement.
    chip : Chip
        A learnt or calibrated chip, which may have drifted.
    measure : callable, str or Path
        A bench file, or your own function ``measure(port, drives)``. The function lights one input, sets the heaters
        from ``{channel: mA or V}``, and returns a power or a photon count for each output port.
    port : int, default 0
        The lit input port.
    readings : int, default 20
        The most readings to take for each state, which must be at least 6.
    outputs : list of int, optional
        The output port for each conclusive detector, as in `prepare_tables`.
    record : str or Path, optional
        A CSV file that gains each reading as it is taken, so that an interruption loses none. `learn` can read it.

    Returns
    -------
    Trimmed
        The best `tables`, the corrected `chip` that they must be used with, and how they measured `before` and `after`.
        It also has the number of `readings`, and tells whether the result `is_usable`.

    Raises
    ------
    InputError
        If the tables cannot be made, as in `prepare_tables`, or the bench cannot be used.
    CheckError
        If an instrument fails, as in `open_bench`, or an output that should be bright stays dark.
    """
    if readings < _FEWEST_READINGS:
        raise InputError(f"{Option('readings')} must allow at least {_FEWEST_READINGS} for each state")
    tuned = solve(program, chip, port, outputs)
    tables = tables_of(program, tuned.point)
    with open_bench(measure, chip, record=record) as bench:
        log = ReadingLog(chip, bench, port, readings * len(tables))
        # Switching off may count as a reading.
        attempts, refit = _attempts(program, tuned, tables, log, readings - 1)
    first, last = attempts[0], attempts[-1]
    noise = last.noise_of_repeats(log.is_counted) if len(last.light) > 1 else refit.variance
    best = _best(attempts, noise)
    tables = with_measured_light(best, attempts, noise, log, refit)

    if best is first and first.value > NEGLIGIBLE:
        notify("trimming found no tables that measure clearly better, so these are the first ones")
    if best.is_better(last, noise):
        notify("the last readings were clearly worse; if the chip changed meanwhile, the prediction no longer holds")
    if not (is_usable := best.value - _excused(first.run, tables) <= _UNUSABLE):
        notify(
            f"THE TABLES DO NOT WORK as predicted: they measure {best.value:.1%} off. Unless that is dark counts "
            "or stray light, the chip has changed more than trimming can mend, so learn it again"
        )
    if not log.is_counted:
        notify(
            "trimming with a laser says nothing of photons at another wavelength, or with a wider spectrum; unless "
            "yours match the laser, trim with the photons themselves"
        )
    report(program, best.tuned.point, tables, best.tuned.iterate)
    return Trimmed(tables, best.run.chip, first.value, best.value, len(log.light), is_usable)


def _attempts(
    program: Program, tuned: Tuned, tables: tuple[Table, ...], log: ReadingLog, readings: int
) -> tuple[list[Score], Refit]:
    """The first tables and each correction of them, as they measured, and the last fit."""
    rng, attempts = np.random.default_rng(0), list[Score]()
    repeats = min(int(_SHARE_OF_REPEATS * readings), _MOST_REPEATS)
    left = readings - repeats
    while True:
        run, drives = Run.of(program, tuned.point.chip, tables), drives_of(tables, log.chip)
        dithers = min(_LATER_DITHERS if attempts else _FIRST_DITHERS, left - 1)
        light = log.take(np.concatenate([_dithered(run, drives, dithers, rng), drives[:, None]], axis=1))
        attempts.append(Score(tuned, tables, run, light[-1:]))
        _check_detectors(log, attempts[0].run)
        left -= dithers + 1
        with progress.stage(f"trimming after {len(log.light)} readings, at {attempts[-1].value:.1e}"):
            refit = log.fitted()
            try:
                corrected = retuned_on(refit.chip, tuned)
                tuned, tables = corrected, tables_of(program, corrected.point)
            except InputError as error:  # the correction would take a heater or the chip past a limit
                notify(f"trimming stopped early: {error}")
                break
        has_settled = len(attempts) > 1 and attempts[-1].is_like(attempts[-2], refit.variance)
        if has_settled or left <= _FEWEST_DITHERS:
            break
    light = log.take(np.repeat(drives_of(tables, log.chip)[:, None], repeats, axis=1))
    settled = light[1:] if repeats > 2 else light  # the first has heat left over from another table
    return [*attempts, Score(tuned, tables, Run.of(program, tuned.point.chip, tables), settled)], refit


def _best(attempts: list[Score], noise: Variance) -> Score:
    """Where two measure alike, the later one rests on more readings. But only a clear gain replaces the first."""
    first = best = attempts[0]
    for later in attempts[1:]:
        is_same = later.tables is best.tables
        if is_same or (later.is_better(first, noise) and not best.is_better(later, noise)):
            best = later
    return best


def _excused(as_learnt: Run, tables: tuple[Table, ...]) -> float:
    """The share of wrong verdicts that is known not to be the tables' fault."""
    learnt, measured = as_learnt.budget(), tables[0].predicted and tables[0].predicted.budget
    if not (as_learnt.program.strategy.is_unambiguous and learnt and measured):
        return 0.0
    return _BACKGROUND_ALLOWANCE * learnt.incoherent + measured.dark_counts


def _check_detectors(log: ReadingLog, run: Run) -> None:
    """No drift keeps a bright port dark through all the dithering."""
    promised = (run.coherent / run.coherent.sum(axis=0)).max(axis=1)
    found = (log.light / np.nansum(log.light, axis=1, keepdims=True)).max(axis=0)
    if dead := np.flatnonzero((promised > _BRIGHT_SHARE) & (found < _DEAD_SHARE * promised)).tolist():
        raise CheckError(f"output {quoted(dead)} should be bright, but stays dark; check its detector and its fibre")


def _dithered(run: Run, drives: Real, count: int, rng: np.random.Generator) -> Real:
    """By table, reading and heater: drives near each table's, within every limit.

    A step past an end of a heater's range goes the other way.
    """
    chip = run.chip
    steps = _DITHER_RAD * heaters_that_matter(chip, run.phases, run.light) * chip.working / np.abs(chip.rates)
    centres = np.repeat(chip.powers(drives), count, axis=0)
    powers = np.abs(centres + steps * rng.normal(size=centres.shape))
    powers = np.minimum(powers, 2 * chip.max_powers - powers).clip(0)
    if chip.max_total_power_mw is not None:
        powers *= np.minimum(centres.sum(axis=1) / powers.sum(axis=1), 1)[:, None]
    return drive_values(chip, powers).reshape(len(drives), count, -1)
