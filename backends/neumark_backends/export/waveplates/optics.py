"""A set-up of wave plates and beam displacers, as a value."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field

from neumark import Program
from neumark.errors import InputError, notify
from neumark.for_backends import Matrix, check_limit, squared
from neumark_backends.export.waveplates.real_parts import Errors, RealOptics
from neumark_backends.export.waveplates.train import Detector, Displacer, Element, Mode, Train
from neumark_backends.records import Name, Record, Share, Whole, record

_MOST_PATHS, _MOST_ELEMENTS = 128, 4000
# Angles that were typed to a degree, or plates that are a little off, stay within this of a program's probabilities.
_SAME_MEASUREMENT = 0.03
# The share of the light that may miss the detectors, from angles that were rounded.
_UNWATCHED = 1e-3


@record
class Preparation(Record):
    """The elements that turn H light in path 0 into a ket of the state number `state`, or else into a trimming light.

    A mixed state has several kets, each to be sent for the share `weight` of its shots.
    """

    label: Name
    state: Whole | None = None
    weight: Share = 1.0
    elements: tuple[Element, ...] = ()

    @cached_property
    def train(self) -> Train:
        return Train.from_source(self.elements)


@record
class Optics(Record):
    """A measurement on an optical table, built from wave plates and beam displacers.

    You get one from `compile_optics` or `load_optics`. It cannot be changed. It stands in place of a chip in
    `simulate_experiment` and `study_tolerance`. In a notebook, it shows its parts and how to trim it.

    Attributes
    ----------
    inputs : tuple of (int, str)
        The path and the polarisation in which each component of a state enters.
    elements : tuple
        The plates, displacers and phases in the order of the light. Their attributes are the keys of the file.
    detectors : tuple
        The `path`, `polarisation` and `verdict` of each detector. Counts call detector k "port k".
    verdicts : tuple of str
        The name of each verdict, if known.
    preparations : tuple
        For each ket of the states and each other light for trimming: its `label`, `state` and `weight`, and the
        `elements` that make it from H light in path 0.
    errors : object or None
        The flaws of the parts, as `with_errors` sets them.
    """

    inputs: Annotated[tuple[Mode, ...], Field(min_length=1, description='such as [[0, "H"], [0, "V"]]')]
    elements: tuple[Element, ...]
    detectors: Annotated[tuple[Detector, ...], Field(min_length=1)]
    verdicts: tuple[Name, ...] = ()
    preparations: tuple[Preparation, ...] = ()
    errors: Errors | None = None

    def __post_init__(self) -> None:
        for train in (self.train, *(one.train for one in self.preparations[:1])):
            check_limit("the number of elements", len(train.elements), _MOST_ELEMENTS)
            check_limit("the number of paths", len(train.paths), _MOST_PATHS)
        watched = [mode for detector in self.detectors for mode in detector.modes]
        for key, modes in (("inputs", self.inputs), ("detectors", watched)):
            if twice := [list(mode) for mode in modes if modes.count(mode) > 1]:
                raise InputError(f"two of the {key!r} have the light {twice[0]}", remedies=["give each its own"])
        if self.verdicts and self._last_verdict >= len(self.verdicts):
            raise InputError(f"'verdicts' has no name for the verdict {self._last_verdict}; they count from 0")
        layouts = {
            tuple(e if isinstance(e, Displacer) else (e.kind, e.path) for e in one.elements)
            for one in self.preparations
        }
        if len(layouts) > 1:
            raise InputError("the 'preparations' have different elements; let them differ only in their angles")

    @cached_property
    def train(self) -> Train:
        return Train(self.inputs, self.elements, self.detectors)

    @property
    def _last_verdict(self) -> int:
        return max(detector.verdict or 0 for detector in self.detectors)

    def meaning(self, detector: Detector) -> str:
        if detector.verdict is None:
            return "inconclusive"
        return self.verdicts[detector.verdict] if self.verdicts else f"verdict {detector.verdict}"

    def unwatched_share(self, kets: Matrix) -> float:
        """The largest share of any column that reaches no detector, or 0 if rounded angles can explain it."""
        watched = self.train.nominal.powers(kets).sum(axis=0) / squared(kets).sum(axis=0)
        return float(1 - watched.min()) if watched.min() < 1 - _UNWATCHED else 0.0

    def with_errors(self, **errors: float) -> Self:
        """The same set-up, built from parts with flaws. Any that you do not name stay as they are.

        Parameters
        ----------
        **errors : float
            `angle_deg` and `retardance_waves` are the standard deviations of each plate's angle, in degrees, and of its
            retardance, in waves. `extinction` is the share of each polarisation that a displacer or a polarising
            splitter sends the wrong way. `visibility` is that of each interferometer.

        Returns
        -------
        Optics
            A new set-up.

        Raises
        ------
        InputError
            If a name is unknown, or a value is out of its range.
        """
        return replace(self, errors=replace(self.errors or Errors(), **errors))

    def apparatus(self, program: Program) -> RealOptics:
        """The set-up with the program's states going through it."""
        kets, remedy = program.ensemble.kets.T, "give the program that it was made for"
        preparations = [one.train for one in self.preparations if one.state is not None]
        if len(kets) != len(self.inputs) or self._last_verdict >= len(program.labels):
            raise InputError("the set-up's inputs or verdicts are not those of this program", remedies=[remedy])
        if len(preparations) not in (0, kets.shape[1]):
            raise InputError("the set-up prepares other states than those of this program", remedies=[remedy])
        if missed := self.unwatched_share(kets):
            raise InputError(f"{missed:.1%} of a state's light reaches no detector; give each beam one in 'detectors'")
        found = RealOptics(program, self.train, preparations, self.errors or Errors())
        if found.deviation > _SAME_MEASUREMENT:
            notify(f"the set-up is {found.deviation:.2g} off the program's probabilities; was it made for another?")
        return found

    def _repr_html_(self) -> str:
        from neumark_backends.show.optics_view import optics_html

        return optics_html(self)
