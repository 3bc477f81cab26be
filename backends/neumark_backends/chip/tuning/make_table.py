"""Make a checked table for a program on a chip, and the tables of any working point."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from neumark import Program
from neumark.errors import CheckError, InputError
from neumark.for_backends import Real, ascending_order, first_largest, squared, wrap
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.meshes import blank_chip, recognise_mesh
from neumark_backends.chip.table.prediction import Prediction, prediction
from neumark_backends.chip.table.runs import Run
from neumark_backends.chip.table.table import Prepared, Table, chip_settings, entering_light, fingerprint
from neumark_backends.chip.tuning import notices
from neumark_backends.chip.tuning.placement import Outputs, Placement, Section, circuits, placed, placements
from neumark_backends.chip.tuning.powers import drive_values, ranges_rad, reach_error
from neumark_backends.chip.tuning.search import FEWEST_STARTS, Tuned, best_tuned, checked_effort, in_turn
from neumark_backends.chip.tuning.state_maker import StateMaker
from neumark_backends.chip.tuning.working_point import WorkingPoint, ideal_point, start_with_source
from neumark_backends.progress import progress

# On an ideal chip, rounding moves no probability by more than this.
_ROUNDING_PROBABILITY = 1e-7
_CIRCUITS_ON_THE_SAME_PORTS = 2
# A measurement that passes so many directions with a singular value above this one stalls the search.
_MANY_LOSSLESS, _LOSSLESS = 8, 0.999
_ATTENUATION = 0.985  # of the amplitudes
# A phase this close to a whole turn is rounding, and no source is asked for it.
_NO_PHASE_RAD = 1e-11


def make_table(
    program: Program,
    chip: Chip | None = None,
    *,
    inputs: Sequence[int] | None = None,
    outputs: Sequence[int] | None = None,
    retune: bool = True,
) -> Table:
    """Find the setting of every heater that makes a chip perform a program's measurement.

    Use this if your light source makes the states, and sends them in through several ports with stable phases between
    them. If you light the chip through one fibre, use `prepare_tables`. Nothing is sent to any instrument.

    The table holds the program's own circuit if that fits the chip. Otherwise it holds one from `neumark.lower_onto`,
    and you get a notice. You also get one if your source must add input phases, or if the prediction misses its aims.

    Parameters
    ----------
    program : Program
        The states and their measurement.
    chip : Chip, optional
        A calibrated or learnt chip. Without one, the table has the phases θ and φ of an ideal Clements mesh, and no
        drives.
    inputs : list of int, optional
        The input port for each component of a state. By default these are the first ports, or the last if that fails.
    outputs : list of int, optional
        The output port for each conclusive detector, in the order of their verdicts. By default Neumark chooses them
        among the chip's `detectors`.
    retune : bool, default True
        Whether to optimise the phases for a chip with imperfect couplers, losses, or missing, stuck or weak heaters.
        This uses the model of the chip, and takes no readings.

    Returns
    -------
    Table
        The `settings` of the heaters, the ports as `inputs` and `outcomes`, the `input_phases_rad` that your source
        must add, and the `predicted` results.

    Raises
    ------
    InputError
        If the program does not fit the chip or these ports, a heater failed its calibration, the whole chip would get
        too much power, or a heater is too weak even for re-tuning.
    CheckError
        If the table for an ideal chip does not give the program's statistics.

    Examples
    --------
    >>> import neumark
    >>> import neumark_backends as backends
    >>> program = neumark.compile([[1, 0], [0.6, 0.8]])
    >>> table = backends.make_table(program)
    >>> table.inputs, table.outcomes  # a click at port 1 is inconclusive
    ((0, 1), (0, None, 1))
    >>> len(table.settings), round(table.predicted.success, 6)
    (6, 0.4)
    """
    if chip is None:
        return _for_ideal_mesh(program, inputs, outputs)
    chip.check_calibrated()
    progress.step("placing the circuit on the chip")
    fits, again = itertools.tee(placements(program, chip, inputs, outputs))
    point = iterate = untuned = None
    if chip.optics.is_ideal or not retune:
        point = _with_ideal_phases(program, chip, fits, retune)
    if point is None:
        first = next(again)
        tuned = best_tuned(_starts(chip, first, itertools.chain([first], again), outputs))
        point, iterate = tuned.point, tuned.iterate
        if first.blocks is not None:
            ideal, _ = ideal_point(chip, first)
            untuned = run_at(program, ideal, ideal.phases).predict()
    with progress.stage("making and checking the table"):
        (table,) = tables_of(program, point, untuned)
        notices.report(program, point, [table], iterate)
    return table


def _for_ideal_mesh(program: Program, inputs: Sequence[int] | None, outputs: Sequence[int] | None) -> Table:
    named = [int(port) + 1 for ports in (inputs, outputs) if ports is not None for port in np.ravel(ports)]
    chip = blank_chip(max([program.circuit.modes, *named]))
    point, _ = ideal_point(chip, next(placements(program, chip, inputs, outputs)))
    _check_exact(_deviation(program, point, point.phases))
    (table,) = tables_of(program, point, with_drives=False)
    notices.of_circuit(program, point, table)
    return table


def _with_ideal_phases(program: Program, chip: Chip, fits: Iterator[Placement], retune: bool) -> WorkingPoint | None:
    """The first placement that the heaters can set. None if they call for re-tuning, and we may `retune`."""
    error = None
    for point, is_exact in (ideal_point(chip, placement) for placement in fits):
        if not is_exact:
            continue
        if not point.is_within_reach:
            error = error or reach_error(chip, point.powers)
            continue
        if chip.optics.is_ideal:
            deviation = _deviation(program, point, point.actual_phases)
            stray_heat = np.delete(point.actual_phases[:, 0] - chip.cold_phases, chip.heater_shifters[chip.working])
            if not stray_heat.any():
                _check_exact(deviation)
            elif retune and deviation > _ROUNDING_PROBABILITY:  # heat moves a phase that no heater can make up for
                return None
        return point
    if retune:
        return None
    raise error or InputError(
        "no circuit gives this chip exact phases: a heater is missing or stuck, its mesh is irregular, or its "
        "detectors are elsewhere; leave re-tuning on"
    )


def _starts(
    chip: Chip, first: Placement, fits: Iterator[Placement], outputs: Sequence[int] | None
) -> Iterator[WorkingPoint]:
    measurement = first.measurement
    is_slow = checked_effort(measurement, chip, first.inputs.tolist()).is_slow
    if dimmed := _attenuated(first, chip, outputs):
        yield start_with_source(chip, dimmed)
    if is_slow and first.blocks is not None:
        yield from _least_leaking(chip, fits)
        return
    plain = (start_with_source(chip, placement) for placement in _distinct(fits, _CIRCUITS_ON_THE_SAME_PORTS))
    # A unitary that fills a mesh of strong heaters has only one setting, and any nudge leads back to it.
    fills_the_chip = measurement.strategy.promise.keeps_output_phases and len(first.inputs) == chip.ports
    is_rigid = fills_the_chip and (ranges_rad(chip) > 2 * np.pi).all() and recognise_mesh(chip) != "custom"
    yield from plain if is_rigid else in_turn(plain, chip)


def _attenuated(first: Placement, chip: Chip, outputs: Sequence[int] | None) -> Placement | None:
    """A circuit that gives up a little light from every direction, if that is needed and the chip has the spare ports.

    Where a measurement passes all the light of a direction, phases dim it only in second order. But they must dim it,
    to even out the chip's losses. Of the circuits that fit, we take the one whose MZIs mix the most.
    """
    lossless = np.count_nonzero(np.linalg.svd(first.measurement.on_span[1], compute_uv=False) > _LOSSLESS)
    if lossless < _MANY_LOSSLESS or not first.measurement.strategy.is_unambiguous:
        return None
    dimmer, whole = replace(first.measurement, rows=_ATTENUATION * first.measurement.rows), Section.whole(chip)
    programs = circuits(None, dimmer, chip, first.inputs, Outputs.of(dimmer, chip, outputs))
    fits = [(fit, program.circuit) for program, layout in programs if (fit := placed(program, layout, whole))]
    if not fits:
        return None
    best, _ = fits[first_largest([np.abs(np.sin(2 * circuit.theta)).sum() for _, circuit in fits])]
    return replace(best, measurement=replace(best.measurement, rows=best.measurement.rows / _ATTENUATION))


def _least_leaking(chip: Chip, fits: Iterator[Placement]) -> list[WorkingPoint]:
    """For a job whose steps are slow: the few circuits that miss the goal least as they stand.

    On a large chip, a circuit with many MZIs at bar or near cross leaks light that tuning removes only in hundreds of
    steps, while one that spreads the light needs about ten. How much each leaks at the start tells them apart.
    """
    circuits = [placement for placement in _distinct(fits, np.inf) if placement.blocks is not None]
    points = [start_with_source(chip, placement) for placement in progress.each("comparing circuit", circuits)]
    violations = [Tuned.at(point).iterate.violation for point in points]
    return [points[number] for number in ascending_order(violations)[:FEWEST_STARTS]]


def _distinct(fits: Iterator[Placement], most_on_the_same_ports: float) -> Iterator[Placement]:
    """Without the circuits that split the light as an earlier one does."""
    seen: dict[bytes, list[Real]] = {}
    for placement in fits:
        if placement.blocks is None:
            yield placement
            continue
        known, sizes = seen.setdefault(placement.inputs.tobytes(), []), np.abs(placement.blocks)
        if len(known) < most_on_the_same_ports and not any(np.allclose(sizes, old) for old in known):
            known.append(sizes)
            yield placement


def _deviation(program: Program, point: WorkingPoint, phases: Real) -> float:
    run = run_at(program, point, phases)
    return prediction(program, run.outcomes, run.coherent).deviation


def _check_exact(deviation: float) -> None:
    if not deviation < _ROUNDING_PROBABILITY:
        raise CheckError(f"on the ideal chip, the table misses the program's statistics by {deviation:.1e}")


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
    made: Sequence[Prepared | None] = _prepared(run, point, point.maker) if point.maker else [None]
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
        for number, prepared in enumerate(progress.each("making table", made))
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
