"""Make a checked table for a program on a chip."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from neumark.errors import CheckError, InputError, notify, quoted
from neumark.ir.elements import wrap
from neumark.ir.program import Program
from neumark.numerics.arrays import Real
from neumark_backends.chip.chip import Chip
from neumark_backends.chip.meshes import blank_chip, placeholders
from neumark_backends.tables.phases import mesh_phases
from neumark_backends.tables.placement import Placement, placements
from neumark_backends.tables.powers import drive_values, lowest_powers, out_of_reach, reach_error
from neumark_backends.tables.table import Prediction, Setting, Table

# A table for an unambiguous measurement that misses these aims comes with a notice.
WRONG_SHARE = 1e-6
SUCCESS_SHARE = 0.97


def make_table(
    program: Program,
    chip: Chip | None = None,
    *,
    inputs: Sequence[int] | None = None,
    outputs: Sequence[int] | None = None,
    retune: bool = True,
) -> Table:
    """Settings for every heater of `chip` or, without one, θ and φ for an ideal Clements mesh.

    `inputs` gives a port for each component of a state, and `outputs` one for each conclusive detector, in the order
    of their verdicts. With `retune`, a chip that is not ideal gets the phases that are best for it.
    """
    if chip is None:
        return _for_ideal_mesh(program, inputs, outputs)
    chip.check_calibrated()
    if blank := placeholders(chip):
        notify(f"heater {quoted(blank, 3)} still has placeholder values; calibrate before you send this table")
    fits = placements(program.measurement, chip, inputs, outputs)
    first = next(fits)
    fits, again = itertools.tee(itertools.chain([first], fits))
    table = None if retune and not chip.optics.is_ideal else _with_ideal_phases(program, chip, fits, retune)
    table = table or _retuned(program, chip, first, again)
    _report(program, chip, table)
    return table


def _for_ideal_mesh(program: Program, inputs: Sequence[int] | None, outputs: Sequence[int] | None) -> Table:
    chip = blank_chip(max(program.circuit.modes, 1 + max([*(inputs or ()), *(outputs or ()), 0])))
    placement = next(placements(program.measurement, chip, inputs, outputs))
    phases = mesh_phases(placement, chip, correct=False)
    _check_exact(program, chip, placement, phases.inputs, phases.slots)
    return _table(program, chip, placement, phases.inputs, phases.slots)


def _with_ideal_phases(program: Program, chip: Chip, fits: Iterator[Placement], may_retune: bool) -> Table | None:
    """The first placement that the heaters can set. None if missing or stuck heaters call for re-tuning."""
    error = None
    for placement in fits:
        phases = mesh_phases(placement, chip, correct=False)
        if not phases.exact:
            continue
        powers = lowest_powers(chip, phases.slots, chip.working & placement.lit[chip.slots])
        if out_of_reach(chip, powers).any():
            error = error or reach_error(chip, powers)
            continue
        if np.abs(chip.phases(powers) - chip.cold_phases)[chip.slots[~chip.working]].any():
            if may_retune:  # crosstalk moves a stuck heater's phase
                return None
        elif chip.optics.is_ideal:
            _check_exact(program, chip, placement, phases.inputs, chip.phases(powers))
        return _driven(program, chip, placement, phases.inputs, powers)
    if error or not may_retune:
        raise error or InputError("a missing or stuck heater is in the way of the ideal phases; leave re-tuning on")
    return None


def _retuned(program: Program, chip: Chip, first: Placement, fits: Iterator[Placement]) -> Table:
    from neumark_backends.tables.retuning import retune

    tuned = retune(program.measurement, chip, fits)
    table = _driven(program, chip, tuned.placement, tuned.input_phases, tuned.powers)
    ideal = mesh_phases(first, chip, correct=False)
    before = predict_placed(program, chip, first, ideal.inputs, ideal.slots)
    after = predict_placed(program, chip, tuned.placement, tuned.input_phases, chip.phases(tuned.powers))
    powers = lowest_powers(chip, ideal.slots, chip.working & first.lit[chip.slots])
    if out_of_reach(chip, powers).any():
        # Tuning can work around a short range, but a table far worse than the ideal phases helps nobody.
        faults = [
            (one.wrong_share or 0.0) if program.strategy.is_unambiguous else one.deviation for one in (before, after)
        ]
        if (not tuned.met and faults[1] > faults[0]) or (after.success or 0.0) < (before.success or 0.0) / 2:
            raise reach_error(chip, powers)
    shortfall = tuned.trial.goal.shortfall
    if not tuned.met and not program.strategy.is_unambiguous:
        shortfall = f"{shortfall or 'could not reach the ideal statistics'}, so the table comes as close as we found"
    if shortfall:
        notify(f"on this chip we {shortfall}")
    aim = SUCCESS_SHARE * program.measurement.total_success * chip.optics.full_depth_transmission
    if program.strategy.is_unambiguous and (after.success or 0.0) < aim:
        notify(
            f"re-tuning reached a success of {after.success:.4g}, which misses the aim of {aim:.4g} "
            f"({SUCCESS_SHARE:.0%} of the ideal, times the transmission of a full-depth path); other --inputs or "
            "more ports may help"
        )
    return replace(table, untuned=before)


def _driven(program: Program, chip: Chip, placement: Placement, input_phases: Real, powers: Real) -> Table:
    drives = drive_values(chip, powers)
    powers = chip.powers(drives)
    table = _table(program, chip, placement, input_phases, chip.phases(powers))
    settings = (
        replace(setting, power_mw=power, drive=drive, unit=heater.unit)
        for setting, heater, power, drive in zip(
            table.settings, chip.heaters, powers.tolist(), drives.tolist(), strict=True
        )
    )
    return replace(table, settings=tuple(settings))


def _table(program: Program, chip: Chip, placement: Placement, input_phases: Real, slots: Real) -> Table:
    frame = _frame(program, chip, placement, input_phases)
    settings = tuple(
        Setting(heater.name, heater.channel, phase, mzi=heater.mzi, modes=chip.mzis[slot // 2].modes, role=heater.role)
        for heater, slot, phase in zip(chip.heaters, chip.slots, wrap(slots[chip.slots]).tolist(), strict=True)
    )
    output_phases = None
    if program.strategy.name == "unitary":
        actual = chip.optics.propagate(slots, frame.light(program, chip))[placement.detectors]
        output_phases = tuple(wrap(np.angle((program.measurement.rows * actual.conj()).sum(axis=1))).tolist())
    return replace(
        frame, settings=settings, predicted=frame.predict(program, chip, slots), output_phases_rad=output_phases
    )


def _frame(program: Program, chip: Chip, placement: Placement, input_phases: Real) -> Table:
    """A table's ports, without settings."""
    verdicts = dict(zip(placement.detectors.tolist(), program.measurement.verdicts.tolist(), strict=True))
    added = tuple(wrap(input_phases[placement.inputs]).tolist())
    return Table(tuple(placement.inputs.tolist()), added, tuple(map(verdicts.get, range(chip.ports))), ())


def predict_placed(program: Program, chip: Chip, placement: Placement, input_phases: Real, slots: Real) -> Prediction:
    return _frame(program, chip, placement, input_phases).predict(program, chip, slots)


def _check_exact(program: Program, chip: Chip, placement: Placement, input_phases: Real, slots: Real) -> None:
    deviation = predict_placed(program, chip, placement, input_phases, slots).deviation
    if not deviation < 1e-7:
        raise CheckError(f"on the ideal chip, the table misses the program's statistics by {deviation:.1e}")


def _report(program: Program, chip: Chip, table: Table) -> None:
    table.warn_of_input_phases()
    reached = [
        (heater.name, (heater.fit or {}).get("swept_to"), s.drive)
        for heater, s in zip(chip.heaters, table.settings, strict=True)
    ]
    if beyond := [name for name, swept, drive in reached if isinstance(swept, float) and (drive or 0) > 1.1 * swept]:
        notify(f"heater {quoted(beyond)} is driven well beyond its sweeps, so its phase is a guess; sweep it further")
    share = table.predicted and table.predicted.wrong_share
    if program.strategy.is_unambiguous and share and share > WRONG_SHARE:
        causes = ["the DAC's steps"] * bool(chip.dac)
        if table.untuned:
            causes.append("too few spare ports or working heaters, or too short a heater range")
        elif not chip.optics.is_ideal or not chip.working.all():
            causes.append("that re-tuning is off")
        notify(
            f"a share of {share:.1e} of the verdicts will be wrong, which misses the aim of {WRONG_SHARE:g}; "
            f"the likely cause is {', or '.join(causes) or 'a success near the limit of double precision'}"
        )
