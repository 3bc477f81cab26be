"""Make a checked table for each state, from one lit port."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from neumark import Program
from neumark.errors import InputError
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.preparing.arrangements import Arrangement, first_arrangements
from neumark_backends.chip.table.table import Table
from neumark_backends.chip.tuning import notices
from neumark_backends.chip.tuning.make_table import tables_of
from neumark_backends.chip.tuning.search import FAITHFUL, Tuned, best_tuned, checked_effort, in_turn
from neumark_backends.chip.tuning.working_point import WorkingPoint, start_with_maker
from neumark_backends.progress import progress

_ROUNDING_AMPLITUDE = 1e-8
_MOST_ARRANGEMENTS_TUNED, _MOST_PREPARED_STARTS = 3, 8
_ABOUT_AS_FAITHFUL = 2  # as a factor on the infidelity


def prepare_tables(
    program: Program, chip: Chip, *, port: int | None = None, outputs: Sequence[int] | None = None, retune: bool = True
) -> tuple[Table, ...]:
    """Make tables that prepare each state on the chip from one lit port, and then measure it.

    The first MZIs make the state. All other heaters have the same phases in every table, so the measurement is the same
    for every state, apart from heat on waveguides that have no heater. The chip may make the states in another basis,
    with a notice. Their overlaps, and therefore all the statistics, stay the same. Nothing is sent to any instrument.

    Parameters
    ----------
    program : Program
        The states and their measurement.
    chip : Chip
        A calibrated or learnt chip.
    port : int, optional
        The lit input port. By default it is the first that leaves enough room, of those that were lit when the chip
        was learnt.
    outputs : list of int, optional
        The output port for each conclusive detector, in the order of their verdicts. By default Neumark chooses them
        among the chip's `detectors`.
    retune : bool, default True
        Whether to optimise the phases for the chip's couplers and losses, as in `make_table`.

    Returns
    -------
    tuple of Table
        A table for each state, or for each ket of a mixed state. Its `prepared` record has the state's `label`, the
        `fidelity` with which the chip makes it, and the `weight`, which is the share of that state's shots to take with
        this table. Every table has the `predicted` results of the whole experiment.

    Raises
    ------
    InputError
        If the chip is too small or the light cannot reach the detectors, a heater failed its calibration, the whole
        chip would get too much power, or a heater is too weak even for re-tuning.

    Examples
    --------
    >>> import neumark
    >>> import neumark_backends as backends
    >>> program = neumark.compile([[1, 0], [0.6, 0.8]], labels=["H", "tilted"])
    >>> chip = backends.load_chip("examples/lab/design.toml")
    >>> tables = backends.prepare_tables(program, chip, port=0)
    >>> [(table.prepared.label, table.inputs) for table in tables]
    [('H', (0,)), ('tilted', (0,))]
    >>> tables[0].predicted.wrong_share < 1e-4
    True
    """
    tuned = solve(program, chip, port, outputs, retune)
    with progress.stage("making and checking the tables"):
        tables = tables_of(program, tuned.point)
        notices.report(program, tuned.point, tables, tuned.iterate if retune else None)
    return tables


def solve(
    program: Program, chip: Chip, port: int | None, outputs: Sequence[int] | None = None, retune: bool = True
) -> Tuned:
    chip.check_calibrated()
    # Refuse too much work before the long search for an arrangement. That search explains a lack of ports.
    if retune and not chip.optics.is_ideal and len(program.measurement.rows) <= chip.ports:
        checked_effort(program.measurement, chip, [port or 0], is_prepared=True)
    arrangements = first_arrangements(program, chip, port, outputs)
    has_circuit = arrangements[0].placement.blocks is not None
    if not retune and not has_circuit:
        raise InputError("no circuit that we know ends at these detectors; leave re-tuning on, which searches for one")
    if not retune or chip.optics.is_ideal:
        plain = _plain(arrangements)
        if not retune or _is_exact(plain):
            return plain
    with threadpool_limits(1):  # the matrices are small
        points = itertools.islice(_most_faithful(arrangements), _MOST_ARRANGEMENTS_TUNED)
        starts = in_turn(points if has_circuit else list(points) * _MOST_PREPARED_STARTS, chip)
        return best_tuned(itertools.islice(starts, _MOST_PREPARED_STARTS))


def _plain(arrangements: list[Arrangement]) -> Tuned:
    """The first that the heaters can reach, or else the first, with each MZI set for its own couplers."""
    points, again = itertools.tee(start_with_maker(one.maker, one.placement) for one in arrangements)
    return Tuned.at(next((point for point in points if point.is_within_reach), None) or next(again))


def _is_exact(tuned: Tuned) -> bool:
    """Whether the detectors get the ideal amplitudes' sizes. Heat on a phase that no heater holds can spoil that."""
    point, rows = tuned.point, tuned.point.placement.measurement.rows
    found, ideal = np.abs(tuned.iterate.amplitudes[: len(rows)]), np.abs(rows @ tuned.iterate.goal.kets.T)
    is_right = np.abs(found - ideal).max() < _ROUNDING_AMPLITUDE and point.fidelities.min() > FAITHFUL
    return bool(is_right and point.is_within_reach)


def _most_faithful(arrangements: list[Arrangement]) -> Iterator[WorkingPoint]:
    """The starts of those that make the states faithfully or, if none does, about as well as any."""
    flawed = []
    for number, arrangement in enumerate(arrangements, 1):
        with progress.stage(f"arrangement {number} of at most {len(arrangements)}"):
            point = start_with_maker(arrangement.maker, arrangement.placement)
            infidelity = 1 - point.settled().fidelities.min()
        if infidelity <= _ABOUT_AS_FAITHFUL * (1 - FAITHFUL):
            yield point
        else:
            flawed.append((point, infidelity))
    if len(flawed) == len(arrangements):
        least = min(infidelity for _, infidelity in flawed)
        yield from (point for point, infidelity in flawed if infidelity <= _ABOUT_AS_FAITHFUL * least)
