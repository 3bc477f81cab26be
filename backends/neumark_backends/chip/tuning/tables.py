"""From a working point to its checked tables."""

import numpy as np

from neumark import Program
from neumark.for_backends import Real, squared, wrap
from neumark_backends.chip.table.prediction import Prediction
from neumark_backends.chip.table.runs import Run
from neumark_backends.chip.table.table import Prepared, Table, chip_settings, entering_light, fingerprint
from neumark_backends.chip.tuning.powers import drive_values, reach_error
from neumark_backends.chip.tuning.state_maker import StateMaker
from neumark_backends.chip.tuning.working_point import WorkingPoint
from neumark_backends.progress import progress

# A phase this close to a whole turn is rounding, and no source is asked for it.
_NO_PHASE_RAD = 1e-11


def tables_of(
    program: Program, point: WorkingPoint, untuned: Prediction | None = None, *, with_drives: bool = True
) -> tuple[Table, ...]:
    """Raises InputError if a heater or the whole chip would get too much."""
    chip, ports, phases, drives = point.chip, tuple(point.lit_ports), point.phases, None
    if with_drives:
        if not point.is_within_reach:
            raise reach_error(chip, point.powers)
        drives = drive_values(chip, point.powers.T)
        for powers in chip.powers(drives):
            chip.check_total_power(powers)
        phases = chip.phases(chip.powers(drives).T)
    run = run_at(program, point, phases)
    predicted, output_phases = run.predict(), None
    if program.strategy.promise.keeps_output_phases and not point.maker:
        actual = chip.optics.propagate(phases, run.light)[point.placement.detectors]
        output_phases = _without_rounding(np.angle((program.measurement.rows * actual.conj()).sum(axis=1)))
    return tuple(
        Table(
            inputs=ports,
            input_phases_rad=_source_phases(point),
            outcomes=run.outcomes,
            settings=chip_settings(chip, phases[:, number], None if drives is None else drives[number]),
            predicted=predicted,
            untuned=untuned,
            output_phases_rad=output_phases,
            fingerprint=fingerprint(chip, ports, phases[:, number]) if with_drives else None,
            prepared=prepared,
        )
        for number, prepared in enumerate(
            progress.each("making table", _prepared(run, point, point.maker) if point.maker else [None])
        )
    )


def run_at(program: Program, point: WorkingPoint, phases: Real) -> Run:
    """The point's ports, with these phases on the chip."""
    light = entering_light(program, point.chip, point.lit_ports, None if point.maker else _source_phases(point))
    return Run(program, point.chip, point.placement.outcomes(point.chip.ports), phases, light)


def _source_phases(point: WorkingPoint) -> tuple[float, ...]:
    if point.maker:
        return (0.0,)
    added = point.input_phases
    if point.follows is not None:
        added = added + point.follows[-point.chip.ports :] @ (point.actual_phases - point.phases)[:, 0]
    return _without_rounding(added[point.placement.inputs])


def _prepared(run: Run, point: WorkingPoint, maker: StateMaker) -> list[Prepared]:
    ensemble, weights = run.program.ensemble, squared(run.program.ensemble.kets).sum(axis=1).clip(max=1)
    fidelities = maker.fidelities(run.phases, point.states) * run.kept_fidelities(np.flatnonzero(maker.section.heaters))
    names = tuple(point.chip.heaters[number].name for number in np.flatnonzero(maker.heaters))
    return [
        Prepared(state, ensemble.labels[state], ket, weights[ket], fidelities[ket], names)
        for ket, state in enumerate(ensemble.owners.tolist())
    ]


def _without_rounding(phases: Real) -> tuple[float, ...]:
    return tuple(np.where(np.abs(np.sin(phases / 2)) < _NO_PHASE_RAD, 0.0, wrap(phases)).tolist())
