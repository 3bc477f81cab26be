"""Find room on a chip for a fan-out that makes the states, and after it for the circuit that measures them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neumark import Measurement, Program
from neumark.errors import InputError
from neumark.for_backends import Complex, FanOut, Index, Option, first_largest
from neumark_backends.chip.model.chip import MAX_PORTS, Chip
from neumark_backends.chip.model.meshes import blank_chip, recognise_mesh
from neumark_backends.chip.tuning.placement import (
    Outputs,
    Placement,
    Section,
    assign_mzis,
    circuits,
    placed,
    splitter_pairs,
)
from neumark_backends.chip.tuning.powers import is_short
from neumark_backends.chip.tuning.residuals import Factors
from neumark_backends.chip.tuning.state_maker import StateMaker
from neumark_backends.progress import progress

# The lit port lies at most this many modes from an end of the modes that hold the state, or in their middle.
_NEAR_AN_END = 2
_MOST_SPACERS, _MOST_ARRANGEMENTS_A_BASIS = 2, 8
# An even basis is the best of so many random ones. Heaters that cannot reach every phase get several to choose from.
_RANDOM_BASES, _EVEN_BASES_IF_SHORT = 64, 4
# A singular value below this is rounding.
_NO_PATH = 1e-9
# No arrangement that we know takes more ports than this for each mode of the program.
_MOST_PORTS_A_MODE = 3
# For a larger program, the search for the smallest chip with room would take many minutes.
_MOST_MODES_ADVISED = 24


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The `placement` lies behind the `maker`. Basis 0 is the user's own, and the later ones are even bases."""

    maker: StateMaker
    placement: Placement
    basis: int
    cost: tuple[int, ...] = ()


def first_arrangements(
    program: Program, chip: Chip, port: int | None, outputs: Sequence[int] | None = None
) -> list[Arrangement]:
    """Those from this port or, without one, from the first that has any. Raises InputError if there are none.

    Arrangements without a circuit come only if the detectors rule out all those with one.
    """
    if port is not None and port not in range(chip.ports):
        raise InputError(f"the lit port must lie between 0 and {chip.ports - 1}")
    usual = chip.learnt.inputs if chip.learnt else _edges_first(chip.ports)
    tried, arranger = usual if port is None else [int(port)], _Arranger(program, chip, outputs)
    for number, lit in enumerate(tried, 1):
        with progress.stage(f"looking for room from lit port {number} of at most {len(tried)}"):
            if found := sorted(arranger.with_circuits(lit), key=lambda arrangement: arrangement.cost):
                return _varied(found)
    if arranger.outputs.are_restricted:
        for lit in sorted(tried, key=lambda lit: abs(lit - arranger.outputs.ports.mean())):
            if found := list(arranger.without_circuits(lit)):
                return _varied(found)
    raise InputError(_why_no_room(arranger, port, [lit for lit in range(chip.ports) if lit not in tried]))


def lit_port(program: Program, chip: Chip, port: int | None, outputs: Sequence[int] | None = None) -> int:
    return first_arrangements(program, chip, port, outputs)[0].maker.fan_out.port


def smallest_chip(program: Program, port: int | None, mesh: str = "clements") -> Chip | None:
    """The smallest blank chip with room, when it is lit at this port or at any."""
    fewest = max(len(program.measurement.rows), 1 + (port or 0))
    for ports in range(fewest, min(fewest + _MOST_PORTS_A_MODE * program.circuit.modes, MAX_PORTS) + 1):
        with progress.stage(f"trying a mesh of {ports} ports"):
            arranger = _Arranger(program, blank_chip(ports, mesh), None)
            if any(map(arranger.has_room, _edges_first(ports) if port is None else [port])):
                return arranger.chip
    return None


def _varied(arrangements: list[Arrangement]) -> list[Arrangement]:
    """The first few in each basis that differ in their MZIs."""
    kept: dict[int, dict[object, Arrangement]] = {one.basis: {} for one in arrangements}
    for one in arrangements:
        mixing = None if one.placement.blocks is None else (one.placement.blocks[:, 0, 1] != 0).tobytes()
        if len(kept[one.basis]) < _MOST_ARRANGEMENTS_A_BASIS:
            kept[one.basis].setdefault((one.maker.fan_out, one.maker.spacers.tobytes(), mixing), one)
    return [one for one in arrangements if one in kept[one.basis].values()]


def _in_even_basis(measurement: Measurement, seed: int) -> Measurement:
    """The measurement on as few paths as its states span, in a basis where no amplitude is near 0.

    That takes fewer ports, and an MZI with imperfect couplers can never send quite all of its light one way.
    """
    basis, rows = measurement.on_span
    kets = measurement.ensemble.kets @ basis.conj()
    directions, size = kets / np.linalg.norm(kets, axis=1, keepdims=True), basis.shape[1]
    real, imaginary = np.random.default_rng(seed).normal(size=(2, _RANDOM_BASES, size, size))
    unitaries: Complex = np.linalg.qr(real + 1j * imaginary)[0]
    turn = unitaries[first_largest([np.abs(directions @ unitary.T).min() for unitary in unitaries])]
    ensemble = replace(measurement.ensemble, kets=kets @ turn.T)
    return replace(measurement, ensemble=ensemble, rows=rows @ turn.conj().T)


class _Arranger:
    """For one program on one chip. All its lit ports share the measuring circuits that it has found."""

    def __init__(self, program: Program, chip: Chip, outputs: Sequence[int] | None) -> None:
        self.program, self.chip, self.whole = program, chip, Section.whole(chip)
        seeds = range(_EVEN_BASES_IF_SHORT if is_short(chip).any() else 1)
        self.bases = [program.measurement, *(_in_even_basis(program.measurement, seed) for seed in seeds)]
        self.outputs = Outputs.of(self.bases[-1], chip, outputs)
        self._found: dict[tuple[int, int], list[tuple[Program, str | None]]] = {}

    def has_room(self, port: int) -> bool:
        with progress.stage(f"looking for room from lit port {port}"):
            return next(self.with_circuits(port), None) is not None

    def with_circuits(self, port: int) -> Iterator[Arrangement]:
        for basis, modes, fan_outs in self._fan_outs(port):
            # Spacers only take more room, and finding them is the slow part.
            fitting = [one for one in self._circuits(basis, modes) if self._fits_behind(fan_outs, one[0])]
            makers = self._makers(fan_outs, modes) if fitting else ()
            for (program, lowered_as), maker in itertools.product(fitting, makers):
                if placement := placed(program, lowered_as, maker.section.rest):
                    pairs = splitter_pairs(program.circuit)
                    used = np.concatenate([modes, placement.detectors, pairs.ravel()])
                    # The fewest ports come first, and among equals the nearest to the program.
                    cost = int(np.ptp(used)), basis, lowered_as is not None, len(pairs)
                    yield Arrangement(maker, placement, basis, cost)

    def without_circuits(self, port: int) -> Iterator[Arrangement]:
        """Those where enough independent paths lead from the state to the detectors."""
        optics = self.chip.optics
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (optics.site_loss_db.size, 1))
        trace = optics.trace(phases, np.zeros((optics.ports, 1), dtype=complex))
        for basis, modes, fan_outs in self._fan_outs(port):
            measurement, detectors = self.bases[basis], self.outputs.nearest(modes)
            for maker in self._makers(fan_outs, modes) if basis else ():
                transfer = Factors.of(trace, detectors, maker.section.last_sites[modes]).after
                if np.linalg.matrix_rank(transfer, _NO_PATH) >= np.linalg.matrix_rank(measurement.rows, _NO_PATH):
                    yield Arrangement(maker, Placement(measurement, modes, detectors, None), basis)

    def _fan_outs(self, port: int) -> Iterator[tuple[int, Index, list[FanOut]]]:
        """For each basis, the runs of modes around the lit port that may hold the state, and the ways to fill each."""
        for basis, measurement in enumerate(self.bases):
            size = measurement.ensemble.dimension
            for above in range(size):
                first, last = port - above, port - above + size - 1
                is_usual = min(above, size - 1 - above) <= _NEAR_AN_END or above == size // 2
                if is_usual and first >= 0 and last < self.chip.ports:
                    fan_outs = dict.fromkeys(FanOut.over(port, first, last, down_first=down) for down in (True, False))
                    yield basis, np.arange(first, last + 1), list(fan_outs)

    def _circuits(self, basis: int, modes: Index) -> list[tuple[Program, str | None]]:
        """Those with their inputs on these modes, either way up."""
        own, measurement, key = None if basis else self.program, self.bases[basis], (basis, int(modes[0]))
        if key not in self._found:
            both_ways = (circuits(own, measurement, self.chip, inputs, self.outputs) for inputs in (modes, modes[::-1]))
            self._found[key] = list(itertools.chain.from_iterable(both_ways))
        return self._found[key]

    def _fits_behind(self, fan_outs: list[FanOut], program: Program) -> bool:
        joined = (np.concatenate([fan_out.pairs, splitter_pairs(program.circuit)]) for fan_out in fan_outs)
        return any(assign_mzis(pairs, self.whole) is not None for pairs in joined)

    def _makers(self, fan_outs: list[FanOut], modes: Index) -> Iterator[StateMaker]:
        """The fan-outs, each with the fewest spacers that give it a heater for every phase of a state."""
        uppers = dict.fromkeys((modes[-1], modes[0] - 1, modes[-1] - 1, modes[0]))
        beside = [(upper, upper + 1) for upper in uppers if 0 <= upper < self.chip.ports - 1]
        for fan_out in fan_outs:
            for count in range(_MOST_SPACERS + 1):
                makers = (self._maker(fan_out, spacers) for spacers in itertools.permutations(beside, count))
                working = [maker for maker in makers if maker and maker.for_any_state.exact]
                yield from working
                if working:
                    break

    def _maker(self, fan_out: FanOut, spacers: Sequence[tuple[int, int]]) -> StateMaker | None:
        mzis = assign_mzis(np.array([*fan_out.pairs, *spacers], dtype=np.intp).reshape(-1, 2), self.whole)
        return None if mzis is None else StateMaker(self.chip, fan_out, *np.split(mzis, [len(fan_out.steps)]))


def _why_no_room(arranger: _Arranger, port: int | None, untried: list[int]) -> str:
    program, chip = arranger.program, arranger.chip
    mesh, where = recognise_mesh(chip), "" if port is None else f" from port {port}"
    problem = f"this {mesh} mesh of {chip.ports} ports has no room to make the states{where} and then measure them"
    kind = "reck" if mesh == "reck" else "clements"
    if program.circuit.modes > _MOST_MODES_ADVISED:
        return f"{problem}; use fewer states or a larger chip{', or light another port' if untried else ''}"
    if arranger.outputs.are_restricted:
        problem += f" at the outputs {arranger.outputs.ports.tolist()}; detectors nearer the lit port may help"
    elif (larger := smallest_chip(program, port, kind)) is not None:
        # A chip as large as that one must lack heaters, or have a cell that needs another column.
        needed = max(larger.ports, chip.ports + 1) if mesh == kind else larger.ports
        problem += f"; that needs at least {needed} ports of a whole {kind} mesh, with working heaters"
    if others := ", ".join(map(str, filter(arranger.has_room, untried))):
        problem += f". This chip has room if you light port {others} instead, with {Option('inputs', python='`port`')}"
    return problem


def _edges_first(ports: int) -> list[int]:
    return list(dict.fromkeys([0, ports - 1, *range(ports)]))
