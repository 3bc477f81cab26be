"""From a program to plates between displacers, by way of rectangular meshes of beam splitters with the fewest modes.

Each stage is a column of the mesh, and the plates on a path are one beam splitter. Its upper output is H, and its lower
one V. A displacer then takes V to the next path, where it meets that path's H as the upper input of the next column.

All displacers shift the same way. So any two beams that meet have crossed as many crystals in V, and have come equally
far, as photons with a short coherence length need.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from neumark import BeamSplitter, Circuit, Program, decompose
from neumark.for_backends import (
    Complex,
    Index,
    Matrix,
    ascending_order,
    beam_splitter_matrices,
    by_verdict,
    echelon_form,
    inverse,
    nearest_isometry,
    on_modes,
    orthogonal_complement,
    squared,
)
from neumark_backends.export.waveplates.polarisation import analyser, ellipse, wrapped
from neumark_backends.export.waveplates.train import (
    NEGLIGIBLE,
    POLARISATIONS,
    Detector,
    Displacer,
    Element,
    H,
    PathPhase,
    Train,
    V,
    displaced,
    is_lit,
    jones_matrices,
    matrix_of,
)
from neumark_backends.progress import progress

# With up to so many outcomes, we try them in every order.
_MOST_PERMUTED = 4
# Nearly every column may be a pivot, since each zero of a triangular factor saves a plate.
_WEAKEST_PIVOT = 1e-6
# H and V cross by themselves, so even a beam that only waits needs a plate: this one, at 45°.
_EXCHANGE = np.array([[0, 1], [1, 0]])
# So many kets without a pattern show any change of a measurement.
_PROBES = 4

# A verdict, with a row for each detector that it needs. The last verdict is the inconclusive result.
_Outcome = tuple[int, Matrix]


class _Mesh(NamedTuple):
    """Component k enters mode `first_input` + k, and a click in mode m gives the verdict `verdicts[m]`."""

    circuit: Circuit
    first_input: int
    verdicts: list[int]


def smallest_train(program: Program, span: Matrix) -> Train:
    """It follows from the POVM on the span of the states, whatever the layout of the program."""
    meshes = progress.each("placing the plates of mesh", list(_meshes(program, span)))
    return min((_placed(mesh, span, len(program.labels)) for mesh in meshes), key=_cost)


def _cost(train: Train) -> tuple[int, ...]:
    """Displacers cost most. Of equal set-ups, the first wins."""
    stages, plates = len(train.shifts), int(train.is_plate.sum())
    return stages, plates, len(train.interferometers), len(train.detectors), len(train.elements)


def _meshes(program: Program, span: Matrix) -> Iterator[_Mesh]:
    """Clements's mesh for several orders of the outcomes, with any empty inputs after the lit ones or before them."""
    for order, is_mirrored in itertools.product(_orders(_outcomes(program, span)), (False, True)):
        step = -1 if is_mirrored else 1
        unitary = _completed(np.vstack([rows for _, rows in order]) @ span, span[::step])
        modes = np.arange(len(unitary))
        verdicts = [verdict for verdict, rows in order for _ in rows]
        verdicts += [len(program.labels)] * (len(modes) - len(verdicts))
        # The unitary has zeros at its top right. Flipped or inverted, it has them where Clements's nulling begins.
        flipped = on_modes(decompose(unitary[::-1, ::-1], "clements"), modes[::-1], len(modes))
        for circuit in (flipped, inverse(decompose(unitary.conj().T, "clements"))):
            first_input = len(modes) - len(span) if is_mirrored else 0
            yield _Mesh(on_modes(circuit, modes[::step], len(modes)), first_input, verdicts[::step])


def has_real_states(program: Program) -> bool:
    """Then only the real part of the POVM shows in the statistics, unless the POVM was given for any states."""
    kets = program.ensemble.kets
    imaginary_parts = program.ensemble.by_state((kets[:, :, None] * kets[:, None, :].conj()).imag)
    return not program.strategy.promise.is_given and bool(np.abs(imaginary_parts).max() < NEGLIGIBLE)


def _outcomes(program: Program, span: Matrix) -> list[_Outcome]:
    """Each POVM element's Cholesky factor, which is real if the element is, as rows that act on a whole ket."""
    amplitudes = program.circuit.apply(program.entering(span.T)) @ span.conj().T
    outcomes, is_real = [], has_real_states(program)
    for verdict in range(len(program.labels) + 1):
        own = amplitudes[program.verdict_columns == verdict]
        if is_real:  # these rows make up the element's real part
            own = np.vstack([own.real, own.imag])
        _, strengths, directions = np.linalg.svd(own, full_matrices=False)
        rows = (strengths[:, None] * directions)[strengths**2 > NEGLIGIBLE]
        if len(rows):
            outcomes.append((verdict, echelon_form(rows, _WEAKEST_PIVOT)))
    return outcomes


def _orders(outcomes: list[_Outcome]) -> Iterator[list[_Outcome]]:
    if len(outcomes) <= _MOST_PERMUTED:
        yield from map(list, itertools.permutations(outcomes))
        return
    components = np.arange(outcomes[0][1].shape[1])
    centres = [np.average(components, weights=squared(rows).sum(axis=0)) for _, rows in outcomes]
    for order in (outcomes, [outcomes[k] for k in ascending_order(centres)]):
        yield order
        yield order[::-1]


def _completed(rows: Matrix, span: Matrix) -> Matrix:
    """A unitary that acts on the span as the rows do, with as many zeros as we can leave at its top right."""
    modes = max(len(rows), len(span))
    entering, leaving = (np.pad(part, [(0, modes - len(part)), (0, 0)]) for part in (span, rows))
    leaving = nearest_isometry(leaving)  # which makes up for any negligible rows that were left out
    unused_inputs, unused_outputs = _complement(entering[::-1])[::-1, ::-1], _complement(leaving)
    unitary = leaving @ entering.conj().T + unused_outputs @ unused_inputs.conj().T
    return unitary if np.abs(unitary.imag).max() > NEGLIGIBLE else nearest_isometry(unitary.real)


def _complement(columns: Matrix) -> Matrix:
    """The orthonormal columns that are orthogonal to these, each starting further down than the last."""
    return echelon_form(orthogonal_complement(columns).conj().T, _WEAKEST_PIVOT).conj().T


def _placed(mesh: _Mesh, span: Matrix, inconclusive: int) -> Train:
    """Component k enters path k // 2, as H if k is even. `inconclusive` is the number of that verdict."""
    inputs = tuple((k // 2, POLARISATIONS[k % 2]) for k in range(len(span)))
    columns = _columns(mesh, span)
    train = Train(inputs, (Displacer(1),) * (len(columns) - 1))
    train = replace(train, elements=_elements(columns, train.mask(inputs) @ span))
    # Each displacer has moved the modes of the mesh on by one.
    modes = np.arange(2 * len(train.paths)) + mesh.first_input - (len(columns) - 1)
    verdicts = np.take(mesh.verdicts, modes, mode="clip")
    probes = span @ (np.random.default_rng(0).normal(size=(span.shape[1], _PROBES, 2)) @ [1, 1j])
    train, verdicts = _without_needless(train, probes, verdicts, inconclusive)
    return replace(train, detectors=_detectors(train, span, verdicts.reshape(-1, 2), inconclusive))


def _columns(mesh: _Mesh, span: Matrix) -> list[dict[int, Complex]]:
    """Each beam splitter that light reaches, by its path, in the first column that can hold it."""
    modes, first = mesh.circuit.modes, mesh.first_input
    light = np.eye(modes, len(span), -first, dtype=complex) @ span
    columns: dict[int, dict[int, Complex]] = defaultdict(dict)
    free_from = np.zeros(modes, dtype=int)
    for splitter in mesh.circuit:  # its phase shifters all stand at the outputs, where no detector sees them
        pair = list(splitter.modes)
        if isinstance(splitter, BeamSplitter) and abs(splitter.theta) > NEGLIGIBLE and is_lit(light[pair]).any():
            column = int(free_from[pair].max())
            column += (pair[0] - first + column) % 2
            free_from[pair] = column + 1
            matrix = beam_splitter_matrices(splitter.theta, splitter.phi)
            columns[column][(pair[0] - first + column) // 2] = matrix
            light[pair] = matrix @ light[pair]
    return [columns[column] for column in range(max(free_from.max(), 1))]


def _elements(columns: list[dict[int, Complex]], entering: Matrix) -> tuple[Element, ...]:
    """Plates that do what each column does, up to phases at its outputs, which the next one then allows for.

    Behind a displacer, a phase on one arm takes the place of a quarter-wave plate: it must be trimmed in any case.
    """
    elements: list[Element] = []
    light, in_mesh = entering.astype(complex), entering.astype(complex)
    for stage, column in enumerate(columns):
        phases: list[Element] = []
        plates: list[Element] = []
        for path in np.flatnonzero(is_lit(in_mesh).any(axis=1)).tolist():
            splitter = column.get(path, np.eye(2)) @ (_EXCHANGE if stage else np.eye(2))
            phases_so_far = np.angle((light[path] * in_mesh[path].conj()).sum(axis=1))
            to_become_h = splitter[H].conj() * np.exp(1j * phases_so_far)
            if not is_lit(in_mesh[path]).all():
                to_become_h = np.abs(to_become_h).astype(complex)
            if stage and ellipse(to_become_h)[1]:
                phase = wrapped(np.angle(to_become_h[V] / to_become_h[H]).item(), np.pi)
                phases.append(PathPhase(path, phase))
                # It stands before the displacer, so it also shifts the V light that has gone on to the next path.
                to_become_h[H] *= np.exp(1j * phase)
                light[[path, path + 1], [H, V]] *= np.exp(1j * phase)
            own = analyser(path, to_become_h)
            plates += own
            light[path] = matrix_of(own) @ light[path]
            in_mesh[path] = splitter @ in_mesh[path]
        elements += [*phases, Displacer(1), *plates] if stage else plates
        light, in_mesh = displaced(light, 1), displaced(in_mesh, 1)
    return tuple(elements)


def _without_needless(train: Train, probes: Matrix, verdicts: Index, inconclusive: int) -> tuple[Train, Index]:
    """Leave out each element, from the last, if the statistics stay. Returns the new verdict of each mode too.

    The beams may then end elsewhere. To know them there, we also follow a copy of the light in which each beam is
    multiplied by the number of its verdict.
    """
    final = train.follow(probes)[-1].reshape(len(verdicts), -1)
    aim = by_verdict(squared(final).T, verdicts, inconclusive)
    # Takes light from the detectors backwards through the elements that we have kept so far.
    backwards = np.eye(len(verdicts), dtype=complex)
    kept: list[Element] = []
    for element, matrix in zip(train.elements[::-1], jones_matrices(train.settings)[::-1], strict=True):
        further = _undone(element, matrix, backwards)
        light, numbered = (backwards.conj().T @ (further @ beams) for beams in (final, final * verdicts[:, None]))
        numbers = np.vecdot(light, numbered).real / (squared(light).sum(axis=1) + NEGLIGIBLE**3)
        for trial in (verdicts, numbers.clip(0, inconclusive).round().astype(np.intp)):
            if np.abs(by_verdict(squared(light).T, trial, inconclusive) - aim).max() < NEGLIGIBLE:
                final, verdicts = light, trial
                break
        else:
            backwards, kept = further, [element, *kept]
    if len(kept) == len(train.elements):
        return train, verdicts
    shorter = replace(train, elements=tuple(kept))
    return _without_needless(shorter, probes, verdicts[: 2 * len(shorter.paths)], inconclusive)


def _undone(element: Element, matrix: Complex, light: Matrix) -> Matrix:
    """The light before the element, with a row for each mode."""
    by_path = light.reshape(-1, 2, light.shape[1]).copy()
    if isinstance(element, Displacer):
        return displaced(by_path, -element.shift).reshape(light.shape)
    by_path[element.path] = matrix.conj().T @ by_path[element.path]
    return by_path.reshape(light.shape)


def _detectors(train: Train, span: Matrix, verdicts: Index, inconclusive: int) -> tuple[Detector, ...]:
    """Wherever any input can arrive, in the order of their verdicts. A path with one verdict needs no splitter."""
    is_used, is_reached = (is_lit(train.follow(kets)[-1]) for kets in (span, np.eye(len(span))))
    found: list[tuple[int, int, Literal["H", "V"] | None]] = []
    for path in np.flatnonzero(is_reached.any(axis=1)).tolist():
        own = verdicts[path, is_used[path]].tolist() or [inconclusive]
        found += [(own[0], path, None)] if own[0] == own[-1] else [(own[H], path, "H"), (own[V], path, "V")]
    return tuple(Detector(path, side, None if k == inconclusive else k) for k, path, side in sorted(found))
