"""The program file: JSON that holds the circuit, its meaning, and its states."""

import json
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from neumark.choices import GIVEN, Strategy
from neumark.errors import InputError, notify
from neumark.files.reading.document import Entry, load_document
from neumark.files.reading.text import naming
from neumark.files.storage import FilePath, envelope, write_json
from neumark.frontend.measurement import wrong_by_state
from neumark.ir.circuit import Circuit
from neumark.ir.program import Program
from neumark.limits import MAX_DIMENSION, MAX_PROGRAM_BYTES, check_limit
from neumark.numerics.arrays import Complex, squared
from neumark.states.ensemble import Ensemble, checked_labels, checked_priors

_OPTIONS = ("min_success", "max_error", "inconclusive")
_KEYS = (
    *("modes", "inputs", "outcomes", "success", "bound", "layout", "strategy", *_OPTIONS),
    *("labels", "priors", "verdicts", "states", "kets", "owners", "elements"),
)
_COMPRESSED = object()


def save_program(program: Program, path: FilePath) -> None:
    ensemble = program.ensemble
    kets = _encoded_kets(ensemble.kets)
    document = envelope("program") | {
        "modes": program.circuit.modes,
        "inputs": program.inputs,
        "outcomes": program.outcomes,
        "success": program.measurement.success,
        "bound": program.bound,
        "layout": program.layout,
        "strategy": program.strategy.name,
        **program.strategy.options,
        "labels": ensemble.labels,
        "priors": ensemble.priors,
        **({"verdicts": program.labels} if not program.names_states else {}),
        **({"states": kets} if ensemble.is_pure else {"kets": kets, "owners": ensemble.owners}),
        "elements": _encoded_elements(program.circuit),
    }
    write_json(path, document)


def _encoded_kets(kets: Complex) -> Iterator[str]:
    for ket in kets:
        yield json.dumps([repr(value).strip("()") if value.imag else value.real for value in ket.tolist()])


def _encoded_elements(circuit: Circuit) -> Iterator[str]:
    for a, b, theta, phi in zip(*circuit.pairs.T.tolist(), circuit.theta.tolist(), circuit.phi.tolist(), strict=True):
        if a == b:
            yield f'{{"kind": "phase_shifter", "mode": {a}, "phi": {phi!r}}}'
        else:
            yield f'{{"kind": "beam_splitter", "modes": [{a}, {b}], "theta": {theta!r}, "phi": {phi!r}}}'


def load_program(path: FilePath) -> Program:
    """The program in a file. Gives a notice if its elements do not give the success that it records."""
    with naming(path):
        elements = _Elements()
        entry = Entry.of_format(load_document(path, None, MAX_PROGRAM_BYTES, elements.compress), "program", _KEYS)
        circuit = elements.circuit(entry.whole("modes"), entry.items("elements"))
        inputs, outcomes = entry.wholes("inputs"), entry.wholes("outcomes", nulls=True)
        if "states" in entry or "kets" in entry:
            ensemble = _ensemble(entry)
            options = {option: entry.real(option, None) for option in _OPTIONS}
            strategy, labels = Strategy(entry.text("strategy", "optimal"), **options), ensemble.labels
            if strategy.name in GIVEN:
                labels = entry.texts("verdicts", labels)
        else:
            check_limit("the number of inputs", len(inputs), MAX_DIMENSION)
            count = min(1 + max((outcome or 0 for outcome in outcomes), default=0), 2 * len(outcomes))
            ensemble, strategy = Ensemble.basis(len(inputs)), Strategy("povm")
            labels = tuple(f"outcome {verdict}" for verdict in range(count))
        layout, bound = entry.text("layout", "given"), entry.real("bound", None)
        program = Program(ensemble, circuit, inputs, outcomes, labels, strategy, layout, bound)
        if program.names_states:
            _check_success(program, entry.reals("success"), path)
    return program


def _check_success(program: Program, recorded: tuple[float, ...], path: FilePath) -> None:
    if len(recorded) != len(program.ensemble):
        raise InputError(f"'success' has {len(recorded)} entries for {len(program.ensemble)} states")
    # In a large program any wrong angle disturbs most states, so a sample of them will do.
    ensemble = program.ensemble
    sample = np.arange(0, len(ensemble), 1 if len(ensemble) <= 256 else len(ensemble) // 8)
    kets = np.isin(ensemble.owners, sample)
    clicks = np.zeros((len(kets), program.circuit.modes))
    clicks[kets] = squared(program.circuit.apply(program.input_amplitudes[:, kets]).T)
    found = program.tally(clicks)
    off = np.abs(found.diagonal() - recorded)[sample].max()
    if program.strategy.is_unambiguous:
        off = max(off, ensemble.priors @ wrong_by_state(found))
    if off > 1e-8:
        notify(
            f"{path}: its elements miss its recorded statistics by {off:.1e}; unless you edited it, compile it again"
        )


def _ensemble(entry: Entry) -> Ensemble:
    if "states" in entry:
        priors = entry.array("priors") if "priors" in entry else None
        return Ensemble.from_states(entry.array("states"), priors, entry.texts("labels", None))
    kets, owners = entry.array("kets"), np.array(entry.wholes("owners"), dtype=np.intp)
    if kets.ndim != 2 or not len(owners) == len(kets) > 0 or not set(np.diff(owners, prepend=-1)) <= {0, 1}:
        raise InputError("'owners' must give the state of each of the 'kets', counting up from 0")
    if not np.abs(np.bincount(owners, squared(kets).sum(axis=1)) - 1).max() < 1e-9:
        raise InputError("the 'kets' of a state do not have a total norm of 1")
    labels = checked_labels(entry.texts("labels"), owners[-1] + 1)
    return Ensemble(kets, owners, checked_priors(entry.array("priors"), labels), labels)


class _Elements:
    """Collects well-formed elements in arrays while the JSON is read."""

    def __init__(self) -> None:
        self.modes, self.angles = array("q"), array("d")

    def compress(self, item: dict[str, Any]) -> Any:
        match item:
            case {"kind": "beam_splitter", "modes": [a, b], "theta": theta, "phi": phi} if len(item) == 4 and a != b:
                pass
            case {"kind": "phase_shifter", "mode": a, "phi": phi} if len(item) == 3:
                b, theta = a, 0.0
            case _:
                return item
        if not (type(a) is type(b) is int and type(theta) in (int, float) and type(phi) in (int, float)):
            return item
        try:
            self.modes.extend((a, b))
            self.angles.extend((theta, phi))
        except OverflowError:
            return item
        return _COMPRESSED

    def circuit(self, modes: int, items: list[Any]) -> Circuit:
        for number, item in enumerate(items):
            if item is not _COMPRESSED:
                raise InputError(
                    f"element {number} is damaged: {item!r:.80}; expected a 'beam_splitter' with two 'modes', 'theta' "
                    "and 'phi', or a 'phase_shifter' with 'mode' and 'phi'"
                )
        if 2 * len(items) != len(self.modes):
            raise InputError("there is an element outside 'elements'")
        theta, phi = np.array(self.angles).reshape(-1, 2).T
        return Circuit(modes, np.array(self.modes, dtype=np.intp), theta, phi)
