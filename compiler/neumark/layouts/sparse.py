"""Few beam splitters between any two paths, for bulk optics: use zeros, proportional modes and symmetry.

The search counts its work instead of watching a clock, so the same input always gives the same circuit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from neumark.frontend.dilation import defect_factor
from neumark.frontend.measurement import Measurement
from neumark.ir.circuit import Circuit
from neumark.ir.passes import drop_unseen, fuse_neighbours, round_angles
from neumark.layouts.clements import clements
from neumark.layouts.compact import compact
from neumark.layouts.greedy_nulling import SMALL, WorkLimit, null_greedily, null_into_first
from neumark.layouts.two_level import two_level
from neumark.layouts.wired_circuit import WiredCircuit, smallest_first
from neumark.numerics.arrays import Complex, Index, Matrix, adjoint, squared
from neumark.numerics.linear_algebra import echelon_form, orthogonal_complement, thin_qr
from neumark.numerics.ties import TIED, ascending_order

_RESTARTS = 8
_MOST_MODES_TO_SEARCH = 512
# A direction of the light weaker than this counts as unused: dividing by it would blow up rounding errors.
_WEAKEST_DIRECTION = 1e-9
# The search drops small entries. Its circuit for a unitary must still be this right, to pass the check.
_EXACT = 3e-12
# Columns that are scaled by this become pivots only when the others are used up.
_FAINTLY = 2.0**-20


@dataclass(frozen=True)
class _Remainder:
    """What is left once the modes that need no beam splitter have their verdicts."""

    direct: dict[int, int | None]  # mode → verdict, or None for inconclusive
    light: Complex  # a row an input mode, a column a vector of the span's basis; 0 in the direct modes
    targets: Complex  # the amplitudes that the other detectors need, in that basis
    verdicts: Index


def sparse(measurement: Measurement, noise: float) -> Iterator[WiredCircuit]:
    """The compact circuits and what the search finds, each cut down to what its detectors see. The smallest first."""
    found = list(compact(measurement, noise))
    if found[0].circuit.modes <= _MOST_MODES_TO_SEARCH:
        remainder = _without_direct_modes(measurement)
        lean = _without_spare_modes(remainder)
        for variant in [remainder] if lean.direct == remainder.direct else [lean, remainder]:
            found += _searches(variant)

    def shortened(wired: WiredCircuit) -> WiredCircuit:
        fused = round_angles(fuse_neighbours(round_angles(wired.circuit, noise)), noise)
        return wired._replace(circuit=drop_unseen(fused, wired.detectors, range(measurement.ensemble.dimension)))

    most_modes = max(measurement.strategy.modes or np.inf, found[0].circuit.modes)
    yield from smallest_first(shortened(wired) for wired in found if wired.circuit.modes <= most_modes)


def sparse_unitary(unitary: Complex, noise: float) -> Circuit:
    """A whole unitary must keep its outputs in order, so the greedy search ends with the crossings that sort them."""
    size, first = len(unitary), Circuit.from_elements(len(unitary), [])
    if size <= _MOST_MODES_TO_SEARCH:
        first, _ = null_greedily(unitary, [], WorkLimit(), seed=0)
    rest = first.apply(adjoint(unitary))
    second = two_level(adjoint(np.where(np.abs(rest) < 100 * SMALL, 0, rest)), noise)
    searched = fuse_neighbours(Circuit.from_elements(size, [*first, *second]))
    exact = [searched] if np.abs(searched.unitary() - unitary).max() < _EXACT else []
    return min(two_level(unitary, noise), clements(unitary, noise), *exact, key=lambda circuit: circuit.beam_splitters)


def _searches(remainder: _Remainder) -> Iterator[WiredCircuit]:
    modes = len(remainder.light)
    light, merges = remainder.light.copy(), []
    for group in _proportional_groups(light):
        block = light[group]
        merges.append(null_into_first(block @ block[0].conj() / np.linalg.norm(block[0]), block, group))
        light[group[0]], light[group[1:]] = block[0], 0
    live = np.flatnonzero(np.abs(light).max(axis=1) > SMALL)
    emptied = [mode for mode in np.setdiff1d(np.arange(modes), live).tolist() if mode not in remainder.direct]

    rows = remainder.targets @ np.linalg.pinv(light[live], rcond=_WEAKEST_DIRECTION)
    left, values, _ = np.linalg.svd(light[live], full_matrices=False)
    unused = echelon_form(adjoint(orthogonal_complement(left[:, values > _WEAKEST_DIRECTION])))
    work_limit = WorkLimit()
    for seed in range(_RESTARTS):
        for factor in _gauges(rows):
            for reused in sorted({0, min(len(unused), factor.shape[1])}):
                vacuum = factor.shape[1] - reused
                ports = np.array([*live, *[*emptied, *range(modes, modes + vacuum)][:vacuum]], dtype=np.intp)
                whole = np.hstack([rows + factor[:, :reused] @ unused[:reused], factor[:, reused:]])
                placed = np.zeros((len(whole), max(modes, ports.max(initial=0) + 1)), dtype=complex)
                placed[:, ports] = whole
                yield _wired(remainder, *null_greedily(placed, merges, work_limit, seed))
                if work_limit.spent:
                    return


def _wired(remainder: _Remainder, circuit: Circuit, detectors: Index) -> WiredCircuit:
    named = {mode: verdict for mode, verdict in remainder.direct.items() if verdict is not None}
    detectors = np.array([*detectors, *named], dtype=np.intp)
    return WiredCircuit(circuit, detectors, np.array([*remainder.verdicts, *named.values()], dtype=np.intp))


def _without_direct_modes(measurement: Measurement) -> _Remainder:
    """Give a verdict the input modes that are its POVM element already, such as the paths of its state alone."""
    basis, targets = measurement.on_span
    light = basis.astype(complex)
    direct: dict[int, int | None] = {}
    served = np.zeros(len(targets), dtype=bool)
    for verdict in np.unique(measurement.verdicts).tolist():
        own = measurement.verdicts == verdict
        space = thin_qr(adjoint(targets[own]))[0]
        inside = light @ space
        outside = np.abs(light - inside @ adjoint(space)).max(axis=1)
        modes = np.flatnonzero((outside < SMALL) & (np.abs(inside).max(axis=1) > SMALL))
        wanted = targets[own] @ space
        if np.abs(adjoint(inside[modes]) @ inside[modes] - adjoint(wanted) @ wanted).max() < SMALL:
            direct.update(dict.fromkeys(modes.tolist(), verdict))
            light[modes], served[own] = 0, True
    return _Remainder(direct, light, targets[~served].astype(complex), measurement.verdicts[~served])


def _without_spare_modes(remainder: _Remainder) -> _Remainder:
    """Leave a mode inconclusive as it is, the dimmest first, whenever the others can still supply every detector."""
    light, direct = remainder.light.copy(), dict(remainder.direct)
    surplus = adjoint(light) @ light - adjoint(remainder.targets) @ remainder.targets
    for mode in ascending_order(squared(light).sum(axis=1)).tolist():
        rest = surplus - np.outer(light[mode].conj(), light[mode])
        if np.abs(light[mode]).max() > SMALL and np.linalg.eigvalsh(rest)[0] > -SMALL / 100:
            surplus, light[mode], direct[mode] = rest, 0, None
    return replace(remainder, direct=direct, light=light)


def _proportional_groups(light: Complex) -> Iterator[Index]:
    """Modes that carry the same combination of states, and so merge into one without loss."""
    norms = np.sqrt(squared(light).sum(axis=1))
    rest = np.flatnonzero(norms > SMALL)
    while len(rest):
        direction = light[rest[0]] / norms[rest[0]]
        same = np.abs(light[rest] - np.outer(light[rest] @ direction.conj(), direction)).max(axis=1) < SMALL
        # A mode so faint that it seems proportional to anything has no light to give in this direction.
        group = rest[same & (np.abs(light[rest] @ direction.conj()) > SMALL / 2)]
        if len(group) > 1:
            yield group
        rest = rest[~same]


def _gauges(rows: Complex) -> Iterator[Matrix]:
    """Ways to write I − KK† as WW†. Which has the most zeros to exploit depends on the states."""
    factor = defect_factor(rows) if len(rows) else rows[:, :0]
    if factor.size:
        # Columns of W along those of K: attenuate single modes first, and interfere afterwards.
        along = echelon_form(np.hstack([adjoint(factor) @ rows, _FAINTLY * adjoint(factor)]), 1 - TIED)
        yield adjoint(along[:, rows.shape[1] :]) / _FAINTLY
        yield adjoint(echelon_form(adjoint(factor), 1 - TIED))
    yield factor
