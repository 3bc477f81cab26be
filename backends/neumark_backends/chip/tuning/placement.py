"""Fit a program's circuit into a chip, or a section of it: which ports it uses, and what each MZI should do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from neumark import Circuit, Measurement, Program
from neumark.errors import InputError, quoted
from neumark.for_backends import (
    Complex,
    Index,
    Mask,
    Option,
    Real,
    Remedy,
    ascending_order,
    beam_splitter_matrices,
    between_neighbours,
    checked_wiring,
    circuits_on_modes,
    on_modes,
    squared,
)
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.meshes import recognise_mesh

# For a chip that no circuit fits. The later half may ask the source for input phases.
_RANDOM_PLACEMENTS = 24
# Routing seldom saves more than this factor on the distances, so a circuit beyond it cannot fit.
_MOST_DISTANCE_PER_MZI = 8


@dataclass(frozen=True, eq=False)
class Section:
    """The part of a chip that makes a state, the rest that measures it, or the whole.

    `sites` has a row a layer and a column a port. A coupler goes with the sites that it feeds.
    """

    chip: Chip
    sites: Mask

    @classmethod
    def whole(cls, chip: Chip) -> Section:
        return cls(chip, np.ones(chip.optics.site_loss_db.shape, dtype=bool))

    @classmethod
    def up_to(cls, chip: Chip, mzis: Index) -> Section:
        """These MZIs and all that light may pass before them, and on from there to just before the next couplers."""
        optics, last = chip.optics, {chip.interferometers[z].couplers[1] for z in mzis}
        leads_there, last_layers = [False] * chip.ports, np.full(chip.ports, optics.layers - 1)
        for coupler, upper in reversed(list(enumerate(optics.upper.tolist()))):
            if coupler in last or leads_there[upper] or leads_there[upper + 1]:
                leads_there[upper] = leads_there[upper + 1] = True
            else:
                last_layers[upper : upper + 2] = optics.stages[coupler]
        return cls(chip, np.arange(optics.layers)[:, None] <= last_layers)

    @cached_property
    def rest(self) -> Section:
        return Section(self.chip, ~self.sites)

    @property
    def last_sites(self) -> Index:
        """For each port, where the light leaves a section that starts at the inputs."""
        return np.asarray((self.sites.sum(axis=0) - 1) * self.chip.ports + np.arange(self.chip.ports))

    @cached_property
    def shifters(self) -> Mask:
        return self.sites.ravel()[self.chip.optics.shifter_sites]

    @cached_property
    def heaters(self) -> Mask:
        return self.shifters[self.chip.heater_shifters]

    @cached_property
    def couplers(self) -> Mask:
        return self.sites[self.chip.optics.stages + 1, self.chip.optics.upper]

    @cached_property
    def mzis(self) -> list[int]:
        return [z for z, mzi in enumerate(self.chip.interferometers) if self.couplers[mzi.couplers[0]]]


@dataclass(frozen=True, eq=False)
class Placement:
    """Component k enters in mode inputs[k], and row r of the `measurement` leaves at port detectors[r].

    MZI z should act as blocks[z], up to phases. Without blocks, the phases must be searched for from random ones.
    `lowered_as` names the layout of a circuit that is not the program's own.
    """

    measurement: Measurement
    inputs: Index
    detectors: Index
    blocks: Complex | None
    lowered_as: str | None = None
    output_phases: dict[int, float] = field(default_factory=dict)
    allows_source_phases: bool = False  # although no circuit needs them

    def outcomes(self, ports: int) -> tuple[int | None, ...]:
        verdicts = dict(zip(self.detectors.tolist(), self.measurement.verdicts.tolist(), strict=True))
        return tuple(map(verdicts.get, range(ports)))


@dataclass(frozen=True, eq=False)
class Outputs:
    """Where the `count` conclusive detectors may go: on any of the `ports`, or on these in turn if `are_chosen`."""

    ports: Index
    count: int
    are_chosen: bool
    are_restricted: bool

    @classmethod
    def of(cls, measurement: Measurement, chip: Chip, chosen: Sequence[int] | None) -> Outputs:
        watched, count = np.flatnonzero(chip.watched), len(measurement.rows)
        if chosen is not None:
            checked_wiring(measurement, chip.ports, None, chosen)
            if unwatched := np.setdiff1d(chosen, watched).tolist():
                remedy = Remedy(f"choose {{}} among the chip's 'detectors', {watched.tolist()}", Option("outputs"))
                raise InputError(f"output {quoted(unwatched)} has no detector", remedies=[remedy])
            return cls(np.array(chosen, dtype=np.intp), count, are_chosen=True, are_restricted=True)
        if len(watched) < min(count, chip.ports):
            raise InputError(
                f"the verdicts need {count} detectors, and the chip has {len(watched)}",
                remedies=["list more outputs in its 'detectors', or use fewer states"],
            )
        alive = np.setdiff1d(watched, chip.learnt.dead_detectors if chip.learnt else np.empty(0, dtype=np.intp))
        ports = (alive if len(alive) >= count else watched).astype(np.intp)
        return cls(ports, count, are_chosen=False, are_restricted=len(ports) < chip.ports)

    def allow(self, detectors: Index) -> bool:
        return np.array_equal(detectors, self.ports) if self.are_chosen else bool(np.isin(detectors, self.ports).all())

    def nearest(self, modes: Index) -> Index:
        """The allowed detectors that lie nearest to the middle of these modes. Ties go to the lower port."""
        distances = np.abs(self.ports - modes.mean())
        return self.ports[np.sort(ascending_order(distances)[: self.count])]


def placements(
    program: Program, chip: Chip, inputs: Sequence[int] | None, outputs: Sequence[int] | None
) -> Iterator[Placement]:
    """Every fit that we know, in the order that a user would expect them. Raises InputError if there is none.

    The first ports come before the last, and on each the program's own circuit comes before any other.
    """
    measurement, whole = program.measurement, Section.whole(chip)
    first, _ = checked_wiring(measurement, chip.ports, inputs, outputs)
    allowed = Outputs.of(measurement, chip, outputs)

    def on(ports: Index) -> Iterator[Placement]:
        wanted = allowed
        if outputs is None and program.strategy.promise.keeps_output_phases and allowed.allow(ports):
            wanted = Outputs.of(measurement, chip, ports.tolist())
        for circuit, lowered_as in circuits(program, measurement, chip, ports, wanted):
            if placement := placed(circuit, lowered_as, whole):
                yield placement

    choices = [first, chip.ports - 1 - first] if inputs is None else [first]
    has_fitted = False
    for ports in choices:
        for placement in on(ports):
            has_fitted = True
            yield placement
    mesh = recognise_mesh(chip)
    if mesh == "custom" and inputs is None:
        if (ports_that_fit := own_circuit_inputs(program, chip)) is not None:
            yield from on(ports_that_fit)
        choices.append(first + (chip.ports - len(first)) // 2)
    lacks_detectors = not has_fitted and allowed.are_restricted and not allowed.are_chosen
    if mesh == "custom" or lacks_detectors:
        yield from _random_placements(measurement, chip, choices, allowed)
    elif not has_fitted:
        modes, dimension = program.circuit.modes, len(first)
        compact = f"a compact mesh of {max(modes, 2 * dimension - 1)} ports or more, on its default ports, or "
        raise InputError(
            f"the program does not fit this {mesh} mesh of {len(chip.interferometers)} MZIs; it needs "
            f"{compact if len(measurement.rows) <= dimension else ''}a whole Clements or Reck mesh of {modes} "
            "ports or more"
        )


def circuits(
    own: Program | None, measurement: Measurement, chip: Chip, inputs: Index, outputs: Outputs
) -> Iterator[tuple[Program, str | None]]:
    """Programs on the chip's ports with allowed detectors: the user's `own`, and then others with their layouts."""
    try:
        checked_wiring(measurement, chip.ports, None, None)
    except InputError:  # the chip has too few ports
        return
    if own and (moved := _moved(own, inputs, chip)) and outputs.allow(moved.detectors):
        yield moved, None
    # Left to itself, a layout puts the detectors where they take the fewest beam splitters.
    choices: list[Index | None] = [] if outputs.are_chosen else [None]
    if outputs.are_restricted:
        choices.append(outputs.nearest(inputs))
    for wanted in choices:
        for lowered in circuits_on_modes(measurement, chip.ports, inputs, wanted):
            if wanted is not None or outputs.allow(lowered.detectors):
                yield lowered, lowered.layout


def placed(program: Program, lowered_as: str | None, section: Section) -> Placement | None:
    """The placement of a program that is on the chip's ports already, if it fits the section."""
    circuit, detectors = program.circuit, program.detectors
    if (mzis := assign_mzis(splitter_pairs(circuit), section)) is None:
        return None
    exact_outputs = detectors.tolist() if program.strategy.promise.keeps_output_phases else []
    phases = dict(zip(exact_outputs, final_phases(circuit)[exact_outputs].tolist(), strict=True))
    inputs = np.array(program.inputs, dtype=np.intp)
    return Placement(program.by_detector, inputs, detectors, blocks_of(circuit, mzis, section.chip), lowered_as, phases)


def own_circuit_inputs(program: Program, chip: Chip) -> Index | None:
    """Neighbouring inputs, either way up, on which the program's own circuit would fit and end at detectors."""
    first, whole = np.array(program.inputs, dtype=np.intp), Section.whole(chip)
    for shift in range(chip.ports - program.circuit.modes + 1):
        for ports in (first + shift, chip.ports - 1 - first - shift):
            moved = _moved(program, ports, chip)
            if moved and chip.watched[moved.detectors].all() and placed(moved, None, whole):
                return ports
    return None


def splitter_pairs(circuit: Circuit) -> Index:
    return circuit.pairs[circuit.is_splitter]


def assign_mzis(pairs: Index, section: Section) -> Index | None:
    """For each beam splitter, the first MZI on its pair that comes after its predecessors. None if one finds none."""
    waiting: list[list[int]] = [[] for _ in range(section.chip.ports)]
    for number, pair in reversed(list(enumerate(pairs.tolist()))):
        for port in pair:
            waiting[port].append(number)
    mzis = np.empty(len(pairs), dtype=np.intp)
    for z in section.mzis:
        mode = section.chip.interferometers[z].upper
        upper, lower = waiting[mode], waiting[mode + 1]
        if upper and upper[-1:] == lower[-1:]:
            mzis[upper.pop()] = z
            lower.pop()
    return None if any(waiting) else mzis


def blocks_of(circuit: Circuit, mzis: Index, chip: Chip) -> Complex:
    """What each MZI should do, if these `mzis` carry a circuit in normal form. The others stay at bar."""
    blocks = np.tile(np.eye(2, dtype=complex), (len(chip.interferometers), 1, 1))
    blocks[mzis] = beam_splitter_matrices(circuit.theta[circuit.is_splitter], circuit.phi[circuit.is_splitter])
    return blocks


def final_phases(circuit: Circuit) -> Real:
    """The phase of each output of a circuit in normal form."""
    shifters = circuit.select(~circuit.is_splitter)
    return np.bincount(shifters.pairs[:, 0], shifters.phi, circuit.modes).astype(float)


def _moved(program: Program, inputs: Index, chip: Chip) -> Program | None:
    """The program's own circuit between neighbours on the chip's ports. None if that is clearly too large."""
    circuit, own_inputs = program.circuit, list(program.inputs)
    if circuit.modes > chip.ports:
        return None
    direction = -1 if inputs[-1] < inputs[0] or (len(inputs) == 1 and 2 * inputs[0] >= chip.ports) else 1
    # The vacuum modes keep their places beside the inputs or, where those are taken, get the nearest free ports.
    places = inputs[-1] + direction * (np.arange(circuit.modes) - own_inputs[-1])
    places[own_inputs] = inputs
    free = set(range(chip.ports)) - set(inputs.tolist())
    for mode in np.setdiff1d(np.arange(circuit.modes), own_inputs):
        places[mode] = min(sorted(free), key=lambda port: abs(port - places[mode]))
        free.remove(places[mode])

    circuit = on_modes(circuit, places, chip.ports)
    distances = np.diff(splitter_pairs(circuit))
    if distances.sum() > _MOST_DISTANCE_PER_MZI * len(chip.interferometers):
        return None
    if (distances > 1).any():
        circuit, ends = between_neighbours(circuit)
        places = ends[places]
    meaning = dict(zip(places.tolist(), program.outcomes, strict=True))
    outcomes = tuple(map(meaning.get, range(chip.ports)))
    return replace(program, circuit=circuit, inputs=tuple(inputs.tolist()), outcomes=outcomes)


def _random_placements(
    measurement: Measurement, chip: Chip, choices: list[Index], outputs: Outputs
) -> Iterator[Placement]:
    """The detectors are drawn from the ports that light from the inputs can reach, the brighter the likelier."""
    rng = np.random.default_rng(0)
    for number in range(_RANDOM_PLACEMENTS):
        inputs, detectors = choices[number % len(choices)], outputs.ports
        if measurement.strategy.promise.keeps_output_phases and outputs.allow(inputs):
            detectors = inputs
        elif not outputs.are_chosen:
            phases = rng.uniform(0, 2 * np.pi, (len(chip.cold_phases), _RANDOM_PLACEMENTS, 1))
            light = np.eye(chip.ports, dtype=complex)[:, None, inputs]
            brightness = squared(chip.optics.propagate(phases, light)).mean(axis=(1, 2))
            likeliest = ascending_order(-(brightness * rng.random(chip.ports))[outputs.ports])
            detectors = rng.permutation(outputs.ports[likeliest[: outputs.count]])
        yield Placement(measurement, inputs, detectors, None, allows_source_phases=2 * number >= _RANDOM_PLACEMENTS)
