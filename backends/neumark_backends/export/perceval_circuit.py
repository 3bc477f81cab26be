"""The circuit for Perceval, live or as a script that prints the program's statistics."""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from neumark import Circuit, PhaseShifter, Program
from neumark.errors import InputError
from neumark_backends.export.jobs import Job, comment_lines, script_constants, script_ending

_CLICKS = '''
photons = [pcvl.BasicState([int(mode == lit) for mode in range(MODES)]) for lit in range(MODES)]


def clicks(ket=(1,)):
    """The probability of a click in each mode, for one photon."""
    backend = pcvl.BackendFactory.get_backend("SLOS")
    backend.set_circuit(circuit)
    amplitudes = [0j] * MODES
    for mode, amplitude in zip(INPUTS, ket):
        backend.set_input_state(photons[mode])
        amplitudes = [sum_ + amplitude * backend.prob_amplitude(out) for sum_, out in zip(amplitudes, photons)]
    return [abs(amplitude) ** 2 for amplitude in amplitudes]
'''

_JOB = '''

input_state = photons[LIT_MODE]


def sampler_on(processor, shots):
    """For a machine: sampler_on(pcvl.RemoteProcessor(platform_name, token), shots).sample_count(samples).

    Besides the circuit and the input, a RemoteProcessor asks for the least number of detected photons in a shot that
    counts, and its sampler for the most shots that you will pay for. The platform may limit the number of modes.
    """
    processor.set_circuit(circuit)
    processor.min_detected_photons_filter(1)
    processor.with_input(input_state)
    return pcvl.algorithm.Sampler(processor, max_shots_per_call=shots)
'''


def to_perceval(program: Program) -> Any:
    """Build a program's circuit in Perceval.

    Parameters
    ----------
    program : Program
        The compiled measurement.

    Returns
    -------
    perceval.Circuit
        A circuit with the same unitary and the same modes as the program's. It has no source and no detectors.

    Raises
    ------
    InputError
        If Perceval is not installed. It comes with Neumark's extra ``perceval``.
    """
    try:
        import perceval
    except ImportError:
        raise InputError("Perceval is not installed", remedies=["run: pip install perceval-quandela"]) from None
    circuit = perceval.Circuit(program.circuit.modes)
    for mode, name, arguments in _components(program.circuit):
        circuit.add(mode, attrgetter(name)(perceval)(*arguments))
    return circuit


def perceval_script(subject: Program | Job) -> Iterator[str]:
    yield from comment_lines(subject, "#")
    yield "import json\n\nimport perceval as pcvl\n\n"
    yield from script_constants(subject)
    yield "\ncircuit = pcvl.Circuit(MODES)\n"
    for mode, name, arguments in _components(subject.circuit):
        yield f"circuit.add({mode}, pcvl.{name}({', '.join(map(repr, arguments))}))\n"
    yield _CLICKS + _JOB if isinstance(subject, Job) else _CLICKS
    yield script_ending(subject)


def _components(circuit: Circuit) -> Iterator[tuple[int, str, tuple[object, ...]]]:
    """Perceval joins neighbours only, so a distant mode is swapped in and out. Its θ is twice ours."""
    for element in circuit:
        if isinstance(element, PhaseShifter):
            yield element.mode, "PS", (element.phi,)
            continue
        a, b = element.modes
        between = b - a - 1
        ends_exchanged = [between, *range(1, between), 0]
        swap = [(a + 1, "PERM", (ends_exchanged,))] if between else []
        yield from swap
        yield a, "BS.Ry", (2 * element.theta, element.phi, 0.0, -element.phi, 0.0)
        yield from swap
