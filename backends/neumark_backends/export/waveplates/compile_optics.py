"""From a program to a checked set-up of wave plates and beam displacers."""

from dataclasses import replace

import numpy as np

from neumark import Ensemble, Program
from neumark.errors import CheckError
from neumark.for_backends import Complex, FilePath, Matrix, Real, check_limit, squared
from neumark_backends.export.waveplates.optics import Optics, Preparation
from neumark_backends.export.waveplates.optics_file import read_plates
from neumark_backends.export.waveplates.parts_list import PREPARING, all_elements, named, trims
from neumark_backends.export.waveplates.placing import has_real_states, smallest_train
from neumark_backends.export.waveplates.polarisation import preparing_elements
from neumark_backends.export.waveplates.real_parts import refit_measurement, refit_preparation
from neumark_backends.export.waveplates.train import NEGLIGIBLE, Element, PathPhase, Plate, Train
from neumark_backends.progress import progress

# So many modes take about 500 plates, which no table holds.
MOST_MODES = 32
# More than all that we neglect can add up to, in a probability.
_AGREEMENT = 1e-8


def compile_optics(program: Program, *, prepare: bool = False, plates: FilePath | None = None) -> Optics:
    """Build a program's measurement from wave plates and beam displacers, and check it by Jones calculus.

    Component k of a state enters path k // 2, as H if k is even and as V otherwise. So a qubit is the polarisation of
    one beam. A program on n modes takes at most n − 1 displacers.

    Parameters
    ----------
    program : Program
        The compiled measurement, with any strategy and layout.
    prepare : bool, default False
        Whether to add the plates that make each state from H light, and each light that trimming needs.
    plates : str or Path, optional
        A table with a `part` column of names such as HWP1, and the columns `zero_deg` and `retardance_waves` or
        `retardance_deg`. The dials then allow for the mounts' zeros, and the angles for the retardances.

    Returns
    -------
    Optics
        The set-up, for `save_optics`, `draw_optics` and `simulate_experiment`.

    Raises
    ------
    InputError
        If the program has more than 32 modes, or the table of plates does not suit the set-up.
    CheckError
        If the set-up fails its check.

    Examples
    --------
    >>> import neumark
    >>> import neumark_backends as backends
    >>> optics = backends.compile_optics(neumark.compile([[0.8, 0.6], [0.8, -0.6]]))
    >>> [element.kind for element in optics.elements]
    ['displacer', 'half_wave', 'half_wave', 'displacer', 'half_wave']
    """
    check_limit("the number of modes for an optical table", program.circuit.modes, MOST_MODES, "use a chip")
    span = program.measurement.on_span[0]
    train = smallest_train(program, span)
    _check(train, program, span)
    optics = Optics(train.inputs, train.elements, train.detectors, program.labels)
    if prepare:
        optics = replace(optics, preparations=_preparations(program.ensemble, train))
    return optics if plates is None else _with_measured_plates(optics, program, plates)


def _check(train: Train, program: Program, span: Matrix) -> None:
    """Compare the POVM of the detectors with the program's, on the span."""
    povm = program.measurement.povm
    missing = span.conj().T @ (povm.real if has_real_states(program) else povm) @ span.astype(complex)
    light = train.follow(span)[-1]
    for detector, watched in zip(train.detectors, train.watched, strict=True):
        missing[-1 if detector.verdict is None else detector.verdict] -= light[watched].conj().T @ light[watched]
    if not np.abs(missing).max() < _AGREEMENT:
        raise CheckError("the wave plates miss the program's measurement", remedies=["do not use them"])


def _trimming_lights(train: Train) -> dict[str, Complex]:
    return {f"trimming light {k}": trim.light for k, trim in enumerate(trims(train), 1) if trim.light is not None}


def _preparations(ensemble: Ensemble, train: Train) -> tuple[Preparation, ...]:
    """Of each ket of the states, and then of each trimming light that is none of them."""
    lights, empty = [], []
    for state, label in enumerate(ensemble.labels):
        own = ensemble.kets[ensemble.owners == state]
        for number, ket in enumerate(own):
            lights.append(ket / np.linalg.norm(ket))
            name = f"state {label}, ket {number}" if len(own) > 1 else f"state {label}"
            empty.append(Preparation(name, state, round(float(squared(ket).sum()), 12)))
    for name, light in _trimming_lights(train).items():
        if np.abs(np.conj(lights) @ light).max() < 1 - NEGLIGIBLE:
            lights.append(light)
            empty.append(Preparation(name))
    chains = preparing_elements(np.array(lights))
    for light, chain in zip(lights, chains, strict=True):
        if not abs(np.vdot(light, Train.from_source(chain).delivered(train.inputs))) > 1 - _AGREEMENT:
            raise CheckError("the preparing plates miss a state", remedies=["do not use them"])
    return tuple(replace(one, elements=chain) for one, chain in zip(empty, chains, strict=True))


def _with_measured_plates(optics: Optics, program: Program, path: FilePath) -> Optics:
    measured = read_plates(path, {name: part for name, part in all_elements(optics).items() if isinstance(part, Plate)})

    def mounted(train: Train, prefix: str) -> Train:
        elements = (replace(part, **measured.get(name, {})) for name, part in named(train.elements, prefix).items())
        return replace(train, elements=tuple(elements))

    train = mounted(optics.train, "")
    if train != train.nominal:
        with progress.stage("fitting the angles to the retardances"):
            meant, kets = optics.train.with_all_phases(), np.vstack([program.ensemble.kets, program.measurement.probes])
            train = mounted(meant, "")
            train = replace(train, elements=_set_to(train, refit_measurement(meant, train.settings, kets.T)))
    preparations, trimming_lights = [], _trimming_lights(train)
    for one in progress.each("fitting preparation", optics.preparations):
        real, light = mounted(one.train, PREPARING), trimming_lights.get(one.label, one.train.delivered(train.inputs))
        settings = refit_preparation(real, real.settings, train.inputs, light)
        preparations.append(replace(one, elements=_set_to(real, settings)))
    return replace(optics, elements=train.elements, preparations=tuple(preparations))


def _set_to(train: Train, settings: Real) -> tuple[Element, ...]:
    def turned(element: Element, angle_deg: float, _waves: float, phase_rad: float) -> Element:
        if isinstance(element, Plate):
            return replace(element, angle_deg=angle_deg)
        return replace(element, phase_rad=phase_rad) if isinstance(element, PathPhase) else element

    return tuple(map(turned, train.elements, *settings.tolist()))
