"""Reading a program file, and checking it against the statistics that it records."""

from array import array
from dataclasses import replace
from typing import Any

import numpy as np

from neumark.choices import Strategy
from neumark.errors import InputError, notify, quoted
from neumark.files.program_saving import ELEMENT_ARRAYS, ELEMENTS_A_REPORT, KET_ARRAYS, LATEST_VERSION, is_archive
from neumark.files.reading.document import as_array, load_document, parse_document
from neumark.files.reading.named_arrays import PROGRAM_HEADER, read_archive
from neumark.files.reading.text import naming
from neumark.files.records import Name, Number, Record, Whole, from_document, record
from neumark.files.storage import FilePath
from neumark.frontend.measurement import right_and_wrong, verdict_labels
from neumark.ir.circuit import Circuit
from neumark.ir.elements import Kind
from neumark.ir.program import Program
from neumark.limits import MAX_DIMENSION, MAX_MODES, MAX_PROGRAM_BYTES, check_limit
from neumark.numerics.arrays import squared
from neumark.progress import progress
from neumark.states.ensemble import Ensemble, checked_groups, checked_labels, checked_priors

# Further than this from its recorded statistics, a program was edited: rounding stays a hundred times below.
_EDITED = 1e-8
_NORM_ROUNDING = 1e-9
_MOST_STATES_CHECKED, _SAMPLED_STATES = 256, 8
_COMPRESSED = object()


@record
class StoredProgram(Record):
    """The keys of the file. Those of the type `Any` are arrays, which are too large to be checked entry by entry."""

    modes: Whole
    inputs: tuple[Whole, ...]
    outcomes: tuple[Whole | None, ...]
    success: tuple[Number, ...] = ()
    bound: Number | None = None
    layout: Name = "given"
    strategy: Name = "optimal"
    min_success: Number | None = None
    max_error: Number | None = None
    inconclusive: Number | None = None
    max_modes: Whole | None = None
    labels: tuple[Name, ...] | None = None
    groups: tuple[Name, ...] | None = None
    verdicts: tuple[Name, ...] | None = None
    owners: tuple[Whole, ...] = ()
    priors: Any = None
    states: Any = None
    kets: Any = None
    probes: Any = None
    probe_probabilities: Any = None
    elements: list[Any] | None = None  # an archive has arrays in their place


def load_program(path: FilePath) -> Program:
    """Read a program from a file that `save_program` or a command wrote.

    Neumark gives a notice if the elements do not give the statistics that the file records, as after an edit.

    Parameters
    ----------
    path : str or path-like
        The file, which is JSON or a binary NumPy archive. Its content tells which, whatever its name.

    Returns
    -------
    Program
        The program. Its `measurement` is the one that its elements perform.

    Raises
    ------
    InputError
        If the file cannot be read, or does not hold a valid program.

    Examples
    --------
    >>> import neumark
    >>> neumark.save_program(neumark.compile([[1, 0], [0.6, 0.8]]), "program.npz")
    >>> neumark.load_program("program.npz").measurement.success.round(6)
    array([0.4, 0.4])
    """
    progress.step("reading the program")
    with naming(path):
        stored, circuit = _read_archive(path) if is_archive(path) else _read_json(path)
        inputs, outcomes = stored.inputs, stored.outcomes
        if stored.states is not None or stored.kets is not None:
            ensemble = _ensemble(stored)
            ensemble = replace(ensemble, groups=checked_groups(stored.groups, len(ensemble)))
            strategy = Strategy(
                stored.strategy, stored.min_success, stored.max_error, stored.inconclusive, stored.max_modes
            )
            labels = verdict_labels(ensemble, strategy)
            if strategy.promise.is_given and stored.verdicts is not None:
                labels = stored.verdicts
        else:
            check_limit("the number of inputs", len(inputs), MAX_DIMENSION)
            count = min(1 + max((outcome or 0 for outcome in outcomes), default=0), 2 * len(outcomes))
            ensemble, strategy = Ensemble.basis(len(inputs)), Strategy("povm")
            labels = tuple(f"outcome {verdict}" for verdict in range(count))
        program = Program(ensemble, circuit, inputs, outcomes, labels, strategy, stored.layout, stored.bound)
        missed = max(_success_error(program, stored), _probe_error(program, stored))
    if missed > _EDITED:
        notify(
            f"{path}: its elements miss its recorded statistics by {missed:.1e}; unless you edited it, compile it again"
        )
    return program


def _read_json(path: FilePath) -> tuple[StoredProgram, Circuit]:
    elements = _JsonElements()
    document = load_document(path, None, MAX_PROGRAM_BYTES, elements.compress)
    stored, _ = from_document(StoredProgram, document, "program", LATEST_VERSION)
    if stored.elements is None:
        raise InputError("'elements' is missing", remedies=["fill it in"])
    return stored, elements.circuit(stored.modes, stored.elements)


class _JsonElements:
    """Collects well-formed elements in arrays while the JSON is read, so that a million of them stay practical."""

    def __init__(self) -> None:
        self.kinds, self.modes, self.angles = array("b"), array("q"), array("d")

    def compress(self, item: dict[str, Any]) -> Any:
        match item:
            case {"kind": "beam_splitter", "modes": [a, b], "theta": theta, "phi": phi} if len(item) == 4 and a != b:
                kind = Kind.BEAM_SPLITTER
            case {"kind": "phase_shifter", "mode": a, "phi": phi} if len(item) == 3:
                kind, b, theta = Kind.PHASE_SHIFTER, a, 0.0
            case _:
                return item
        if not (type(a) is type(b) is int and type(theta) in (int, float) and type(phi) in (int, float)):
            return item
        try:
            self.modes.extend((a, b))
            self.angles.extend((theta, phi))
        except OverflowError:
            return item
        if not len(self.kinds) % ELEMENTS_A_REPORT:
            progress.step("reading the program: %d elements so far", len(self.kinds))
        self.kinds.append(kind)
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
        return Circuit(modes, np.array(self.modes, dtype=np.intp), theta, phi, np.array(self.kinds, dtype=np.intp))


def _read_archive(path: FilePath) -> tuple[StoredProgram, Circuit]:
    arrays = read_archive(path, MAX_PROGRAM_BYTES, most_entries=MAX_MODES**2)
    if PROGRAM_HEADER not in arrays:
        raise InputError("this archive is not a program", remedies=["if it holds states, compile it first"])
    for name, values in arrays.items():
        if isinstance(values, InputError):
            raise InputError(f"{name!r}: {values}")
        kinds = (KET_ARRAYS | ELEMENT_ARRAYS | {PROGRAM_HEADER: "U"}).get(name)
        if kinds is None or values.dtype.kind not in kinds:
            raise InputError(f"a program has no array {name!r} of the type {values.dtype}; restore the file")
    if missing := [name for name in ELEMENT_ARRAYS if name not in arrays]:
        raise InputError(f"it lacks {quoted(missing)}", remedies=["restore the file"])
    if arrays["element_modes"].shape[1:] != (2,):
        raise InputError("'element_modes' must have two modes for each element", remedies=["restore the file"])
    document = parse_document(str(arrays[PROGRAM_HEADER]), is_json=True)
    if isinstance(document, dict):
        document |= {key: arrays[key] for key in KET_ARRAYS if key in arrays}
    stored, _ = from_document(StoredProgram, document, "program", LATEST_VERSION)
    if stored.elements is not None:
        raise InputError("unknown key 'elements'; an archive holds them in arrays")
    element_kinds, pairs, theta, phi = (arrays[name] for name in ELEMENT_ARRAYS)
    return stored, Circuit(stored.modes, pairs, theta, phi, element_kinds)


def _success_error(program: Program, stored: StoredProgram) -> float:
    if not program.names_states:
        return 0.0
    ensemble, recorded = program.ensemble, stored.success
    if len(recorded) != len(ensemble):
        raise InputError(f"'success' has {len(recorded)} entries for {len(ensemble)} states")
    # In a large program any wrong angle disturbs most states, so a sample of them will do.
    step = 1 if len(ensemble) <= _MOST_STATES_CHECKED else len(ensemble) // _SAMPLED_STATES
    sample = np.arange(0, len(ensemble), step)
    kets = np.isin(ensemble.owners, sample)
    by_ket = np.zeros((len(kets), len(program.labels) + 1))
    by_ket[kets] = program.probabilities_of(ensemble.kets[kets])
    right, wrong = right_and_wrong(ensemble.by_state(by_ket), program.right_verdicts)
    forbidden = ensemble.priors @ wrong if program.strategy.is_unambiguous else 0.0
    return float(max(np.abs(right - recorded)[sample].max(), forbidden))


def _probe_error(program: Program, stored: StoredProgram) -> float:
    if stored.probes is None:
        return 0.0
    probes = as_array(stored.probes, "probes")
    recorded = as_array(stored.probe_probabilities, "probe_probabilities").real
    if probes.shape[1:] != (len(program.inputs),) or recorded.shape != (len(probes), len(program.labels) + 1):
        raise InputError("'probes' must be kets, each with a row of 'probe_probabilities' for the verdicts")
    return float(np.abs(program.probabilities_of(probes) - recorded).max())


def _ensemble(stored: StoredProgram) -> Ensemble:
    priors = None if stored.priors is None else as_array(stored.priors, "priors")
    if stored.states is not None:
        return Ensemble.from_states(as_array(stored.states, "states"), priors, stored.labels)
    if priors is None or stored.labels is None:
        raise InputError("'priors' or 'labels' is missing", remedies=["fill it in"])
    kets, owners = as_array(stored.kets, "kets"), np.array(stored.owners, dtype=np.intp)
    if kets.ndim != 2 or not len(owners) == len(kets) > 0 or not set(np.diff(owners, prepend=-1)) <= {0, 1}:
        raise InputError("'owners' must give the state of each of the 'kets', counting up from 0")
    if not np.abs(np.bincount(owners, squared(kets).sum(axis=1)) - 1).max() < _NORM_ROUNDING:
        raise InputError("the 'kets' of a state do not have a total norm of 1")
    labels = checked_labels(stored.labels, owners[-1] + 1)
    return Ensemble(kets, owners, checked_priors(priors, labels), labels)
