"""What to put on the table, and how to set and trim it, as records that can be printed, saved or shown.

Real plates and crystals add phases that nobody knows, so each interferometer must be trimmed. Each step darkens a
detector whatever the phases of the later steps are, so one pass along the beam is enough.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neumark.for_backends import Complex, Matrix, Real, complex_number, first_largest, squared
from neumark_backends.export.waveplates.optics import Optics
from neumark_backends.export.waveplates.train import NEGLIGIBLE, Displacer, Element, H, Plate, Train, V, displaced

PREPARING = "prep-"
_COLUMNS = ("part", "kind", "path", "angle_deg", "dial_deg", "zero_deg", "retardance_waves", "note")
_ABBREVIATIONS = {"half_wave": "HWP", "quarter_wave": "QWP", "displacer": "BD", "phase": "PH"}
# A preparation stands for a trimming light if their fidelity is at least this.
_SAME_LIGHT = 0.999
_DECIMALS = 4
_NO_DARK_PORT = "counts are as simulated; no light darkens a port"

_Records = list[dict[str, Any]]


def named(elements: Sequence[Element], prefix: str = "") -> dict[str, Element]:
    """By names such as HWP1, BD1 and HWP2, numbered along the beam."""
    so_far, found = Counter[str](), {}
    for element in elements:
        so_far[element.kind] += 1
        found[f"{prefix}{_ABBREVIATIONS[element.kind]}{so_far[element.kind]}"] = element
    return found


def all_elements(optics: Optics) -> dict[str, Element]:
    return named(optics.preparations[0].elements if optics.preparations else (), PREPARING) | named(optics.elements)


def splitters(optics: Optics) -> dict[int, str]:
    """The name of the polarising splitter in each path that has one."""
    paths = sorted({detector.path for detector in optics.detectors if detector.polarisation})
    return {path: f"PBS{number}" for number, path in enumerate(paths, 1)}


def parts(optics: Optics) -> _Records:
    """In the order of the light. `dial_deg` is what the mount should read."""
    records: _Records = []

    def add(part: str, **columns: Any) -> None:
        records.append({key: columns.get(key) for key in _COLUMNS} | {"part": part})

    for name, element in all_elements(optics).items():
        if isinstance(element, Displacer):
            for (stage, path), glass in glass_plates(optics.train).items():
                if name == f"BD{stage}":
                    add(glass, kind="glass", path=path, note="a thin plate on a mount that tilts")
            add(name, **vars(element), note=f"moves V by {element.shift:+d} path")
        elif element.kind == "phase":
            add(name, **vars(element), note=f"no part: trimming sets it, ideally to {element.phase_rad:z.4f} rad")
        elif name.startswith(PREPARING):
            add(name, **vars(element) | {"angle_deg": None}, note="turned for each state")
        else:
            angle, dial = round(element.angle_deg, _DECIMALS), round(element.dial_deg, _DECIMALS)
            add(name, **vars(element) | {"angle_deg": angle}, dial_deg=dial)
    for path, name in splitters(optics).items():
        add(name, kind="splitter", path=path, note="passes H, reflects V")
    for port, detector in enumerate(optics.detectors):
        behind = f" ({detector.polarisation} of {splitters(optics)[detector.path]})" if detector.polarisation else ""
        add(f"port {port}", kind="detector", path=detector.path, note=optics.meaning(detector) + behind)
    return records


def settings(optics: Optics) -> _Records:
    """The dials of the preparing plates for each light."""
    records = []
    for one in optics.preparations:
        plates = {name: part for name, part in named(one.elements, PREPARING).items() if isinstance(part, Plate)}
        dials = {name: round(plate.dial_deg, _DECIMALS) for name, plate in plates.items()}
        records.append({"light": one.label, "weight": round(one.weight, 6)} | dials)
    return records


def trim_steps(optics: Optics) -> _Records:
    made = {one.label: one.train.delivered(optics.inputs) for one in optics.preparations}
    records, glasses = [], glass_plates(optics.train)
    for number, trim in enumerate(trims(optics.train), 1):
        knob = glasses.get((trim.stage, trim.path), f"BD{trim.stage}")
        record = {"trim": number, "send": "any state", "tilt": knob, "until": _NO_DARK_PORT}
        if trim.light is not None:
            record |= {"send": _light_in_words(trim.light, made), "until": f"port {trim.port} is dark"}
        if trim.kept is not None:
            open_paths = {trim.stage: trim.path, trim.stage + 1: trim.kept}
            record["block_all_but"] = ", ".join(f"path {path} behind BD{stage}" for stage, path in open_paths.items())
        records.append(record)
    return records


def _light_in_words(light: Complex, made: dict[str, Complex]) -> str:
    label = max(made, key=lambda label: round(abs(np.vdot(made[label], light)), 9), default=None)
    if label is not None and abs(np.vdot(made[label], light)) ** 2 > _SAME_LIGHT:
        return label
    return f"({', '.join(complex_number(amplitude) for amplitude in light.round(_DECIMALS).tolist())})"


@dataclass(frozen=True, eq=False)
class Trim:
    """For the interferometer that closes in `path` behind the displacer number `stage`, from 1.

    With the right phase, the input `light` leaves the detector `port` dark. If other light would reach that too, only
    the path `kept` may pass behind the next displacer. Where no light darkens a detector, all three are None.
    """

    stage: int
    path: int
    light: Complex | None = None
    port: int | None = None
    kept: int | None = None


def trims(train: Train) -> list[Trim]:
    """The nominal plates decide on the detector, and the measured ones on the light."""
    components = np.eye(len(train.inputs))
    stages, measured = train.nominal.stages(), train.stages()
    arriving, really_arriving = train.follow(components, stages), train.follow(components, measured)
    shares = _shares(train, stages)

    def trim(stage: int, path: int) -> Trim:
        place, with_blocking = train.paths.index(path), []
        for dark in (H, V):
            light = _darkening(stages[stage][place] @ arriving[stage][place], dark)
            if light is None:
                continue
            # Beside the bright output, light in any other path of this stage may leave in either polarisation.
            others = np.repeat(squared(arriving[stage] @ light).sum(axis=1, keepdims=True), 2, axis=1)
            others[place, dark] = 0
            own = shares[stage][place, dark]
            alone = own * (np.tensordot(others, shares[stage]) < NEGLIGIBLE)
            light = _darkening(measured[stage][place] @ really_arriving[stage][place], dark)
            if alone.max() > NEGLIGIBLE:
                return Trim(stage, path, light, first_largest(alone))
            if stage + 1 < len(stages) and own.max() > NEGLIGIBLE:
                with_blocking.append(
                    Trim(stage, path, light, first_largest(own), path + dark * train.shifts[stage + 1])
                )
        return with_blocking[0] if with_blocking else Trim(stage, path)

    return [trim(stage, path) for stage, path in train.interferometers]


def glass_plates(train: Train) -> dict[tuple[int, int], str]:
    """A displacer's tilt trims the first interferometer behind it. Each other needs a glass plate in its H arm."""
    others = [later for earlier, later in itertools.pairwise(train.interferometers) if later[0] == earlier[0]]
    return {interferometer: f"glass{number}" for number, interferometer in enumerate(others, 1)}


def _darkening(outputs: Complex, dark: int) -> Complex | None:
    """The input that is brightest in one output and dark in the other. Each output is a row that acts on the input."""
    light, unwanted = outputs[1 - dark].conj(), outputs[dark].conj()
    if squared(unwanted).sum() > NEGLIGIBLE:
        light = light - unwanted * np.vdot(unwanted, light) / squared(unwanted).sum()
    if squared(light).sum() < NEGLIGIBLE:
        return None
    largest = light[first_largest(np.abs(light))]
    return np.asarray(light / np.linalg.norm(light) * abs(largest) / largest)


def _shares(train: Train, stages: list[Matrix]) -> list[Real]:
    """For the light that leaves each stage, the share that reaches each detector on average over the later phases."""
    shares = [np.moveaxis(train.watched, 0, -1).astype(float)]
    for shift, stage in zip(train.shifts[:0:-1], stages[:0:-1], strict=True):
        shares.append(displaced(squared(stage).swapaxes(1, 2) @ shares[-1], -shift))
    return shares[::-1]
