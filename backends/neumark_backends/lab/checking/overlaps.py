"""The overlaps of the states that a chip really makes, and what they allow any measurement to do."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy

from neumark import Program
from neumark.errors import InputError, quoted
from neumark.for_backends import FilePath, Real, naming
from neumark_backends.chip.prediction.apparatus import Setup
from neumark_backends.chip.prediction.intervals import DEVIATIONS_95
from neumark_backends.lab.data.counts_file import counts_sheet
from neumark_backends.lab.data.sheet import number_outputs

if TYPE_CHECKING:
    from neumark_backends.chip.table.table import Projection, Table

_GAIN_ERROR = 0.05  # of one detector against the others, as fibres drift
_TANGENTS = 200
_ASSUMPTIONS = (
    "Each table makes a pure state, and each detector sees one mode.",
    "The preparing part makes the same states under these tables as in the experiment. Heat from the measuring part is "
    "cancelled only as well as the chip's model knows it.",
    f"The chip's losses are those of its model, and the detectors' relative gains are known to {_GAIN_ERROR:.0%}.",
)


@dataclass(frozen=True)
class Overlap:
    """The size of ⟨first|second⟩ as measured, the ends of an interval of at least 95%, and the program's own value."""

    first: str
    second: str
    value: float
    low: float
    high: float
    designed: float


@dataclass(frozen=True)
class Overlaps:
    """The bounds hold for any states whose overlaps are no smaller than the `low` ends, whatever their phases."""

    pairs: tuple[Overlap, ...]
    max_success: float | None
    min_error: float | None
    assumptions: tuple[str, ...] = _ASSUMPTIONS


def measured_overlaps(
    program: Program,
    tables: Sequence["Table"],
    path: FilePath,
    *,
    efficiency: float | Sequence[float] = 1.0,
    encoding: str | None = None,
) -> Overlaps:
    """Find the overlaps of the states from the light under the tables of `overlap_tables`.

    Each pair is measured both ways round. The light of a state that misses its own detector shows how far that
    projection may be from the state, and the interval allows for the worst direction of that error.

    Parameters
    ----------
    program : Program
        The states and their measurement.
    tables : sequence of Table
        The tables from `overlap_tables`.
    path : str or Path
        The photon counts or powers that the command ``neumark measure`` wrote for them.
    efficiency : float or list of float, default 1.0
        That of each port's detector, if they are not the ones that the chip was learnt or trimmed with.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1252".

    Returns
    -------
    Overlaps
        Each of its `pairs` has the labels `first` and `second`, the measured `value` of the overlap's size, the ends
        `low` and `high` of its interval, and the `designed` value. `max_success` bounds the success of any unambiguous
        measurement on such states, and `min_error` the error of any that always answers. Both are None unless each
        verdict names one pure state. `assumptions` says in words what all this rests on.

    Raises
    ------
    InputError
        If the tables are not those of this program, or the file lacks the light of one of them.
    """
    ensemble, count = program.ensemble, len(program.ensemble.kets)
    projections = [table.projection for table in tables if table.projection]
    if sorted((one.ket, one.onto) for one in projections) != list(itertools.product(range(count), repeat=2)):
        raise InputError(f"this program needs {count**2} tables for its overlaps; make them with `neumark overlaps`")
    # Angles between states, whose cosines are the overlaps. A row is the ket sent, and a column the one projected onto.
    seen, modelled, prepared, errors = np.zeros((4, count, count))
    with naming(path):
        light = _read_light(path, projections, encoding)
    is_counted = not (light % 1).any()
    efficiencies = Setup(efficiency).efficiencies(np.ones(light.shape[1], dtype=bool))
    for one, row in zip(projections, light, strict=True):
        transmissions, cell = np.array(one.transmissions) * efficiencies, (one.ket, one.onto)
        inside = np.divide(row, transmissions, out=np.zeros(len(row)), where=transmissions > 0)
        seen[cell], modelled[cell] = np.arccos(np.sqrt([inside[one.port] / inside.sum(), one.share]))
        prepared[cell] = np.arccos(one.overlap)
        errors[cell] = is_counted * DEVIATIONS_95 / (2 * np.sqrt(row.sum()))
    errors += _GAIN_ERROR * np.sin(2 * seen) / 4

    # The triangle inequality: a projection that is off by an angle moves no other angle by more.
    widths = errors + np.diagonal(seen + errors + modelled)
    angles = seen + prepared - modelled  # which takes out the unequal losses of the measuring part
    angles, widths = (angles + angles.T) / 2, (widths + widths.T) / 2
    values, lows, highs = (np.cos(np.clip(angles + side * widths, 0, np.pi / 2)) for side in (0, 1, -1))
    kets = ensemble.kets / np.linalg.norm(ensemble.kets, axis=1, keepdims=True)
    designed = np.abs(kets.conj() @ kets.T)
    names = [ensemble.labels[state] for state in ensemble.owners]
    if not ensemble.is_pure:
        names = [f"{name} (ket {ket})" for ket, name in enumerate(names)]
    pairs = tuple(
        Overlap(names[i], names[j], *(float(matrix[i, j]) for matrix in (values, lows, highs, designed)))
        for i, j in itertools.combinations(range(count), 2)
    )
    if count < 2 or not (program.names_states and np.array_equal(program.right_verdicts, np.eye(count))):
        return Overlaps(pairs, None, None)
    return Overlaps(pairs, max_success(ensemble.priors, lows), min_error(ensemble.priors, lows))


def max_success(priors: Real, overlaps: Real) -> float:
    """Two states' chances q of an inconclusive result obey qᵢ·qⱼ ≥ |⟨i|j⟩|² (Sun, Hillery and Bergou, PRA 64, 022311).

    Tangents stand in for that hyperbola. They allow slightly more, so the linear program gives a true bound.
    """
    rows, limits = [], []
    for i, j in itertools.combinations(range(len(priors)), 2):
        overlap = max(overlaps[i, j], 1 / _TANGENTS)
        slopes, row = np.geomspace(overlap, 1 / overlap, _TANGENTS + 1), np.zeros((_TANGENTS + 1, len(priors)))
        row[:, i], row[:, j] = slopes, 1 / slopes
        rows.append(row)
        limits.append(np.full(len(row), 2 * overlaps[i, j]))
    result = scipy.optimize.linprog(priors, -np.vstack(rows), -np.concatenate(limits), bounds=(0, 1))
    return float(1 - result.fun) if result.success else 1.0


def min_error(priors: Real, overlaps: Real) -> float:
    """The mean of Helstrom's errors between the pairs (Qiu, PRA 77, 012328)."""
    first, second = np.triu_indices(len(priors), 1)
    both, product = priors[first] + priors[second], priors[first] * priors[second]
    distances = np.sqrt((both**2 - 4 * product * overlaps[first, second] ** 2).clip(0))
    return float((both - distances).sum() / 2 / (len(priors) - 1))


def _read_light(path: FilePath, projections: list["Projection"], encoding: str | None) -> Real:
    """A row for each projection, and a column a port. Only the ports that it uses are read."""
    sheet, is_used = counts_sheet(path, encoding), np.array(projections[0].transmissions) > 0
    ports = np.flatnonzero(is_used).tolist()
    columns = number_outputs(sheet, len(is_used), ports)
    if missing := [port for port in ports if port not in columns]:
        raise InputError(f"it has no column for port {quoted(missing)}; give the file that `neumark measure` wrote")
    rows = {row.cells[column.place]: row for column in sheet.having("state") for row in sheet.grid.rows}
    light = np.zeros((len(projections), len(is_used)))
    for values, one in zip(light, projections, strict=True):
        if one.name in rows:
            values[ports] = [max(sheet.grid.real(rows[one.name], columns[port].place), 0.0) for port in ports]
        if not values.any():
            raise InputError(f"it has no light for {one.name!r}; run `neumark measure` on the folder of overlap tables")
    return light
