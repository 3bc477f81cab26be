"""From what each MZI should do to its θ and φ, and to the input phases that missing heaters call for."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from neumark.ir.elements import NOISE
from neumark.numerics.arrays import Real, squared
from neumark_backends.chip.chip import Chip
from neumark_backends.chip.optics import couplers, mzi_matrices
from neumark_backends.tables.placement import Placement


@dataclass(frozen=True)
class Phases:
    slots: Real
    inputs: Real  # what the source adds at each port
    exact: bool  # False if a missing or stuck heater is in the way


class _Unknowns:
    """Phases that are tied by known differences (union-find). Each group keeps one free constant."""

    def __init__(self, count: int) -> None:
        self.parent, self.offset = list(range(count)), [0.0] * count

    def find(self, unknown: int) -> tuple[int, float]:
        """The first unknown of the group, and the difference from it."""
        path = []
        while self.parent[unknown] != unknown:
            path.append(unknown)
            unknown = self.parent[unknown]
        total = 0.0
        for step in reversed(path):
            total = math.remainder(total + self.offset[step], math.tau)
            self.parent[step], self.offset[step] = unknown, total
        return unknown, total

    def tie(self, one: int, other: int, difference: float) -> bool:
        """Require one − other = difference. False if that contradicts earlier ties."""
        (root, offset), (other_root, other_offset) = self.find(one), self.find(other)
        gap = math.remainder(difference + other_offset - offset, math.tau)
        if root != other_root:
            self.parent[max(root, other_root)] = min(root, other_root)
            self.offset[max(root, other_root)] = gap if root > other_root else -gap
        return root != other_root or abs(gap) < 1e-9


def mesh_phases(placement: Placement, chip: Chip, *, correct: bool) -> Phases:
    """With `correct`, each MZI makes up for its own coupler errors (Bandyopadhyay et al., Optica 8, 1247).

    Light on the chip differs from light in the circuit by a phase on each wire: an unknown plus a known part. Every
    input and every φ heater starts a new unknown, and every MZI that mixes ties its two together. So a source has to
    add phases only where no heater can.
    """
    count, blocks = len(chip.mzis), placement.blocks
    errors = chip.optics.coupler_errors * correct
    settable = np.zeros(2 * count, dtype=bool)
    settable[chip.slots] = chip.working
    slots = chip.cold_phases.copy()
    # Coupler errors leave some light in each output, whatever θ is.
    bar, cross = (
        np.sqrt((squared(blocks[:, 0, column]) - np.sin(errors[:, 0] + sign * errors[:, 1]) ** 2).clip(0))
        for column, sign in ((0, 1), (1, -1))
    )
    theta = 2 * np.arctan2(bar, cross)
    missed = np.abs(np.abs(np.sin(slots[0::2] / 2)) - np.sin(theta / 2)) > 1e-9
    exact = not (missed & placement.lit[0::2] & ~settable[0::2]).any()
    slots[0::2] = np.where(settable[0::2], theta, slots[0::2])
    slots[1::2] *= ~settable[1::2]
    actual = mzi_matrices(slots[0::2], slots[1::2], couplers(errors[:, 0]), couplers(errors[:, 1]))

    # Used inputs come first, so that each group's free constant goes to make one of them 0.
    order = [*placement.inputs.tolist(), *np.setdiff1d(np.arange(chip.ports), placement.inputs).tolist()]
    unknowns = _Unknowns(chip.ports + count)
    wires = {port: (number, 0.0) for number, port in enumerate(order)}
    heaters: list[tuple[int, int, int]] = []
    for z, ((a, b), shifts) in enumerate(
        zip(chip.optics.pairs.tolist(), (actual * blocks.conj()).tolist(), strict=True)
    ):
        if not placement.lit[2 * z]:
            continue
        if settable[2 * z + 1]:
            heaters.append((2 * z + 1, chip.ports + z, wires[a][0]))
            wires[a] = (chip.ports + z, wires[a][1])
        (upper, upper_known), (lower, lower_known) = entering = wires[a], wires[b]
        if min(abs(blocks[z, 0, 0]), abs(blocks[z, 0, 1])) > NOISE:
            turn = cmath.phase(sum(right * left.conjugate() for left, right in shifts))
            exact &= unknowns.tie(upper, lower, turn + lower_known - upper_known)
        for row, port in enumerate((a, b)):
            source = int(abs(blocks[z, row, 1]) > abs(blocks[z, row, 0]))
            known = entering[source][1] + cmath.phase(shifts[row][source])
            wires[port] = (entering[source][0], math.remainder(known, math.tau))

    for slot, after, before in heaters:
        slots[slot] = unknowns.find(after)[1] - unknowns.find(before)[1]
    inputs = np.zeros(chip.ports)
    inputs[placement.inputs] = [unknowns.find(number)[1] for number in range(len(placement.inputs))]
    return Phases(np.where(placement.lit | ~settable, slots, chip.cold_phases), inputs, exact)
