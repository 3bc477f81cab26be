"""What stands on the table, and Jones calculus for a row of it. A mode is a path and a polarisation, H or V.

Light is an array with the axes path, polarisation and ket. Any axes before those hold variants of the set-up.
A *stage* is all that stands between two displacers, so it is a Jones matrix for each path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from neumark.for_backends import Complex, Mask, Matrix, Real, squared
from neumark_backends.records import Number, Record, Share, Whole, record

H, V = 0, 1
POLARISATIONS: tuple[Literal["H", "V"], ...] = ("H", "V")
NOMINAL_WAVES = {"half_wave": 0.5, "quarter_wave": 0.25}
# The rows of a train's settings: in degrees, in waves, and the mean phase of the two axes in radians.
ANGLE, RETARDANCE, PHASE = 0, 1, 2
# Amplitudes and probabilities below this count as 0: far above rounding, and far below what a table can show.
NEGLIGIBLE = 1e-10
# An interferometer whose phase moves less of the light than this needs no trimming.
_WEAKEST_FRINGE = 1e-8

_Path = Annotated[int, Field(ge=-1000, le=1000)]
_Polarisation = Annotated[Literal["H", "V"], BeforeValidator(lambda letter: str(letter).strip().upper())]
Mode = tuple[_Path, _Polarisation]


@record
class Plate(Record):
    """R(a) · diag(1, e^{iδ}) · R(−a), where the fast axis is turned by a from H towards V, and δ is π or π/2.

    The mount reads `zero_deg` when the fast axis is at H. `retardance_waves` is the measured δ / 2π.
    """

    kind: Literal["half_wave", "quarter_wave"]
    path: _Path
    angle_deg: Number
    zero_deg: Number | None = None
    retardance_waves: Share | None = None

    @property
    def waves(self) -> float:
        return NOMINAL_WAVES[self.kind] if self.retardance_waves is None else self.retardance_waves

    @property
    def dial_deg(self) -> float:
        return (self.angle_deg + (self.zero_deg or 0.0)) % 360


@record
class Displacer(Record):
    """Moves the V light of every path by `shift` paths. H stays."""

    kind: Literal["displacer"] = field(default="displacer", kw_only=True)
    shift: Literal[1, -1]


@record
class PathPhase(Record):
    """e^{iφ} on both polarisations of a path."""

    kind: Literal["phase"] = field(default="phase", kw_only=True)
    path: _Path
    phase_rad: Number


Element = Annotated[Plate | Displacer | PathPhase, Field(discriminator="kind")]


@record
class Detector(Record):
    """With a `polarisation` it sits behind a polarising splitter. Without a `verdict` it is inconclusive."""

    path: _Path
    polarisation: _Polarisation | None = None
    verdict: Whole | None = None

    @property
    def modes(self) -> list[Mode]:
        return [(self.path, letter) for letter in POLARISATIONS if self.polarisation in (None, letter)]


def settings_of(elements: Sequence[Element]) -> Real:
    """A column for each element. That of a displacer gives the identity."""
    settings = np.zeros((3, len(elements)))
    for column, element in zip(settings.T, elements, strict=True):
        if isinstance(element, Plate):
            # An error of retardance goes half to each axis, since trimming takes out a plate's mean phase.
            column[:] = element.angle_deg, element.waves, np.pi * NOMINAL_WAVES[element.kind]
        elif isinstance(element, PathPhase):
            column[PHASE] = element.phase_rad
    return settings


def jones_matrices(settings: Real) -> Complex:
    angle_deg, waves, mean_phase = np.moveaxis(settings, -2, 0)[..., None, None]
    double_angle = 2 * np.radians(angle_deg)
    axis = np.cos(double_angle) * [[1, 0], [0, -1]] + np.sin(double_angle) * [[0, 1], [1, 0]]
    return np.asarray(np.exp(1j * mean_phase) * (np.cos(np.pi * waves) * np.eye(2) - 1j * np.sin(np.pi * waves) * axis))


def matrix_of(plates: list[Plate]) -> Complex:
    return reduce(np.matmul, jones_matrices(settings_of(plates))[::-1], np.eye(2, dtype=complex))


def is_lit(light: Matrix) -> Mask:
    """For any of the kets."""
    return np.asarray(np.linalg.norm(light, axis=-1) > NEGLIGIBLE)


def displaced(light: Matrix, shift: int) -> Matrix:
    """The paths wrap around, so there must be enough of them."""
    moved = light.copy()
    moved[..., V, :] = light[..., (np.arange(light.shape[-3]) - shift) % light.shape[-3], V, :]
    return moved


@dataclass(frozen=True)
class Train:
    """An optical train: where the components of a ket enter, the elements in order, and any detectors."""

    inputs: tuple[Mode, ...]
    elements: tuple[Element, ...]
    detectors: tuple[Detector, ...] = ()

    @classmethod
    def from_source(cls, elements: tuple[Element, ...], detectors: tuple[Detector, ...] = ()) -> "Train":
        """One that starts from H light in path 0, as a preparation does."""
        return cls(((0, "H"),), elements, detectors)

    @cached_property
    def shifts(self) -> list[int]:
        """The shift before each stage."""
        return [0, *(element.shift for element in self.elements if isinstance(element, Displacer))]

    @cached_property
    def paths(self) -> range:
        """All that are named, or that light could reach."""
        entered = [path for path, _ in self.inputs]
        named = [part.path for part in (*self.elements, *self.detectors) if not isinstance(part, Displacer)]
        lowest, highest = min(entered) - self.shifts.count(-1), max(entered) + self.shifts.count(1)
        return range(min([lowest, *named]), max([highest, *named]) + 1)

    def mask(self, modes: Sequence[Mode]) -> Mask:
        """Which path and polarisation each of the modes is."""
        mask = np.zeros((len(self.paths), 2, len(modes)), dtype=bool)
        for number, (path, letter) in enumerate(modes):
            if path in self.paths:
                mask[self.paths.index(path), POLARISATIONS.index(letter), number] = True
        return mask

    @cached_property
    def watched(self) -> Mask:
        """For each detector, the paths and polarisations that it takes."""
        return np.array([self.mask(detector.modes).any(axis=-1) for detector in self.detectors])

    @cached_property
    def settings(self) -> Real:
        return settings_of(self.elements)

    @property
    def is_plate(self) -> Mask:
        return np.array([isinstance(element, Plate) for element in self.elements], dtype=bool)

    def stages(self, settings: Real | None = None) -> list[Complex]:
        matrices = jones_matrices(self.settings if settings is None else settings)
        empty = np.tile(np.eye(2, dtype=complex), (*matrices.shape[:-3], len(self.paths), 1, 1))
        stages = [empty.copy()]
        for element, matrix in zip(self.elements, np.moveaxis(matrices, -3, 0), strict=True):
            if isinstance(element, Displacer):
                stages.append(empty.copy())
            else:
                on_path = stages[-1][..., self.paths.index(element.path), :, :]
                on_path[:] = matrix @ on_path
        return stages

    def follow(self, kets: Matrix, stages: Sequence[Matrix] | None = None) -> list[Matrix]:
        """For kets as columns: the light that arrives at each stage, and last the light that leaves."""
        light, arriving = self.mask(self.inputs) @ kets[..., None, :, :], []
        for shift, stage in zip(self.shifts, stages or self.stages(), strict=True):
            arriving.append(displaced(light, shift))
            light = stage @ arriving[-1]
        return [*arriving, light]

    def powers(self, kets: Matrix, stages: Sequence[Matrix] | None = None) -> Real:
        """A row a detector, a column a ket."""
        return np.asarray(np.einsum("dps,...psk->...dk", self.watched, squared(self.follow(kets, stages)[-1])))

    def delivered(self, inputs: Sequence[Mode], settings: Real | None = None) -> Complex:
        """The amplitudes that a preparation delivers to the inputs of a measurement."""
        light = self.follow(np.ones((1, 1)), self.stages(settings))[-1]
        return np.tensordot(light[..., 0], self.mask(inputs)).astype(complex)

    @cached_property
    def nominal(self) -> "Train":
        """With every retardance as it should be."""
        elements = (replace(e, retardance_waves=None) if isinstance(e, Plate) else e for e in self.elements)
        return replace(self, elements=tuple(elements))

    @cached_property
    def interferometers(self) -> list[tuple[int, int]]:
        """Each stage and path in which plates mix two beams that the displacer before them has joined.

        Within a stage, they come in the direction of that displacer.
        """
        stages, found = self.nominal.stages(), []
        arriving = self.follow(np.eye(len(self.inputs)), stages)
        for stage in range(1, len(stages)):
            arms = np.linalg.norm(arriving[stage], axis=-1)
            fringes = (arms * np.abs(stages[stage][:, H])).prod(axis=1)
            found += [(stage, self.paths[k]) for k in np.flatnonzero(fringes > _WEAKEST_FRINGE)[:: self.shifts[stage]]]
        return found

    def with_all_phases(self) -> "Train":
        """Trimming can give any phase to the H arm of each interferometer, so each gets an element to hold it."""
        elements: list[Element] = []
        stage, with_phase = 0, set()
        for element in self.elements:
            if isinstance(element, PathPhase):
                with_phase.add((stage + 1, element.path))
            elif isinstance(element, Displacer):
                stage += 1
                missing = sorted(set(self.interferometers) - with_phase)
                elements += [PathPhase(path, 0.0) for closes, path in missing if closes == stage]
            elements.append(element)
        return replace(self, elements=tuple(elements))
