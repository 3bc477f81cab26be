"""Live Strawberry Fields programs, and their statistics on its Fock and Gaussian backends."""

import warnings
from typing import Any

import numpy as np

from neumark import Circuit, Program
from neumark.errors import CheckError, InputError, notify
from neumark.for_backends import Complex, Real, check_choice, squared
from neumark_backends.choices import BACKENDS
from neumark_backends.export.strawberry_files import gates, import_strawberryfields
from neumark_backends.progress import progress

_MOST_MODES = {"fock": 16, "gaussian": 256}
_MEAN_PHOTONS = 0.1
# Beyond this many gates in all, Strawberry Fields first multiplies them into one channel.
_MOST_SEPARATE_GATES = 4000
_AGREEMENT = 1e-9


def to_strawberryfields(program: Program, state: int | None = None, *, source: str = "photon") -> Any:
    """Build a program's circuit in Strawberry Fields.

    Parameters
    ----------
    program : Program
        The compiled measurement.
    state : int, optional
        The number, from 0, of the state to prepare before the circuit. The program's states must be pure. By default
        there is only the circuit.
    source : {"photon", "pulse"}, default "photon"
        The light that carries the state. "photon" is one photon, for the Fock backend with a cutoff of 2. "pulse" is a
        laser pulse with 0.1 photons on average, for the Gaussian backend.

    Returns
    -------
    strawberryfields.Program
        A program for a Strawberry Fields engine. It has the gates, and no detectors.

    Raises
    ------
    InputError
        If `state` is not the number of a pure state, or a photon is to be prepared on more than 16 modes.
    """
    check_choice("source", source, ("photon", "pulse"))
    if state is None:
        return _program(program.circuit, None, source)
    if not program.ensemble.is_pure or state not in range(len(program.ensemble)):
        raise InputError(f"state must be the number of a pure state, from 0 to {len(program.ensemble) - 1}")
    if source == "photon":
        _check_size(program, "fock")
    return _program(program.circuit, program.input_amplitudes[:, state], source)


def simulate(program: Program, backend: str = "matrix") -> Real:
    """Find the probability of each verdict for each state, with an ideal circuit and ideal detectors.

    `simulate_experiment` adds a real chip and real detectors.

    Parameters
    ----------
    program : Program
        The compiled measurement.
    backend : {"matrix", "fock", "gaussian"}, default "matrix"
        The simulator. "matrix" is Neumark's own, which multiplies the matrices of the elements. The other two are those
        of Strawberry Fields, whose first run can take half a minute. "fock" sends one photon through at most 16 modes,
        and "gaussian" sends a weak laser pulse through at most 256.

    Returns
    -------
    ndarray of float, shape (states, verdicts + 1)
        A row for each state and a column for each verdict. The last column is the inconclusive result.

    Raises
    ------
    InputError
        If the backend is unknown, or the circuit has too many modes for it.

    Examples
    --------
    >>> import neumark
    >>> import neumark_backends as backends
    >>> backends.simulate(neumark.compile([[1, 0], [0.6, 0.8]])).round(6)
    array([[0.4, 0. , 0.6],
           [0. , 0.4, 0.6]])
    """
    check_choice("backend", backend, BACKENDS)
    if backend == "matrix":
        return program.probabilities
    return program.ensemble.by_state(_probabilities(program, program.ensemble.kets, backend))


def _probabilities(program: Program, kets: Complex, backend: str) -> Real:
    """A row a ket, a column a verdict."""
    _check_size(program, backend)
    progress.step("starting Strawberry Fields")
    import_strawberryfields()
    circuit, weights = program.circuit, squared(kets).sum(axis=1, keepdims=True)
    channel, clicks = None, []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The circuit consists of")  # unconnected modes are no fault here
        if backend == "gaussian" and len(circuit) * len(kets) > _MOST_SEPARATE_GATES:
            with progress.stage(f"Strawberry Fields is compiling {len(circuit)} gates into one"):
                channel = _program(circuit, None, "pulse").compile(compiler="passive")
        for number, ket in enumerate(program.entering(kets / np.sqrt(weights)).T, 1):
            # Its kernels are compiled when they first run, which can take half a minute.
            doing = "is compiling its kernels for" if number == 1 else "runs"
            with progress.stage(f"Strawberry Fields {doing} state {number} of {len(kets)}, on its {backend} backend"):
                clicks.append(_on_fock(circuit, ket) if backend == "fock" else _on_gaussian(circuit, ket, channel))
    return program.by_verdict(np.array(clicks) * weights)


def _on_fock(circuit: Circuit, ket: Complex) -> Real:
    engine = import_strawberryfields().Engine("fock", backend_options={"cutoff_dim": 2})
    return squared(engine.run(_program(circuit, ket, "photon")).state.ket()[_one_photon(circuit.modes)])


def _on_gaussian(circuit: Circuit, ket: Complex, channel: Any) -> Real:
    """The `channel`, if there is one, is the circuit as one gate."""
    no_gates = Circuit.from_elements(circuit.modes, [])
    steps = [_program(circuit, ket, "pulse")] if channel is None else [_program(no_gates, ket, "pulse"), channel]
    state = import_strawberryfields().Engine("gaussian").run(steps).state
    photons = [state.mean_photon(mode)[0] for mode in range(circuit.modes)]
    return np.asarray(np.clip(photons, 0, None) / _MEAN_PHOTONS)


def verify(program: Program) -> dict[str, float]:
    """Check in Strawberry Fields that a program's circuit gives the statistics of its measurement.

    The check sends in the program's states and some other test states, on both the Fock and the Gaussian backend. Above
    16 modes it uses only the Gaussian one, with a notice.

    Parameters
    ----------
    program : Program
        The compiled measurement.

    Returns
    -------
    dict of str to float
        For each backend that ran, "fock" or "gaussian", its largest difference from the measurement's probabilities.

    Raises
    ------
    CheckError
        If a difference is above 1e-9. Do not use the program then.
    InputError
        If the circuit has more than 256 modes.
    """
    _check_size(program, "gaussian")
    backends = [name for name, most in _MOST_MODES.items() if program.circuit.modes <= most]
    if "fock" not in backends:
        notify(f"the fock backend takes {_MOST_MODES['fock']} modes at most, so only the gaussian one verifies this")
    kets = np.vstack([program.ensemble.kets, program.measurement.probes])
    expected = program.measurement.probabilities_of(kets)
    differences = {}
    for name in backends:
        differences[name] = float(np.abs(_probabilities(program, kets, name) - expected).max())
        if not differences[name] <= _AGREEMENT:
            cause = f"the {name} backend differs from the measurement by {differences[name]:.1e}"
            raise CheckError(cause, remedies=["do not use this program"])
    return differences


def _check_size(program: Program, backend: str) -> None:
    modes = program.circuit.modes
    if modes > _MOST_MODES[backend]:
        other = "gaussian" if modes <= _MOST_MODES["gaussian"] else "matrix"
        cause = f"the {backend} backend takes {_MOST_MODES[backend]} modes at most, and this program has {modes}"
        raise InputError(cause, remedies=[f"use `simulate --backend {other}`"])


def _program(circuit: Circuit, amplitudes: Complex | None, source: str) -> Any:
    sf = import_strawberryfields()
    built = sf.Program(circuit.modes)
    with built.context as modes:
        if amplitudes is not None and source == "photon":
            # One Ket on all modes keeps the state pure. Anything less makes it a density matrix, of twice the rank.
            ket = np.zeros((2,) * circuit.modes, dtype=complex)
            ket[_one_photon(circuit.modes)] = amplitudes
            sf.ops.Ket(ket) | tuple(modes)
        elif amplitudes is not None:
            for mode, amplitude in zip(modes, np.sqrt(_MEAN_PHOTONS) * amplitudes, strict=True):
                sf.ops.Coherent(abs(amplitude), np.angle(amplitude)) | mode
        for name, parameters, targets in gates(circuit):
            getattr(sf.ops, name)(*parameters) | tuple(modes[target] for target in targets)
    return built


def _one_photon(modes: int) -> tuple[Any, ...]:
    """The index of the photon in each mode in turn."""
    return tuple(np.eye(modes, dtype=int))
