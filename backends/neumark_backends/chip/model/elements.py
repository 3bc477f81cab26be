"""What a chip is made of: couplers, phases and losses, and the MZIs that they form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from neumark.errors import InputError
from neumark.for_backends import Complex, Real
from neumark_backends.progress import progress
from neumark_backends.records import Name, Number, Record, Share, Whole, record

LossDb = Annotated[Number, Field(ge=0, le=100, description="a loss is positive, in dB")]
Neighbours = Annotated[tuple[Whole, Whole], Field(description="two neighbours, such as [0, 1]")]
_CouplerError = Annotated[Number, Field(gt=-math.pi / 4, lt=math.pi / 4)]


@record
class Coupler(Record):
    """10^(−loss_db/20) · [[√(1−r), i√r], [i√r, √(1−r)]], where the `ratio` r is the share of the power that crosses."""

    kind: Literal["coupler"] = field(default="coupler", kw_only=True)
    modes: Neighbours
    ratio: Annotated[Share, Field(description="the share of the power that crosses")] = 0.5
    loss_db: LossDb = 0.0

    def __post_init__(self) -> None:
        _check_neighbours(self.modes)


@record
class Phase(Record):
    """e^{iφ} on one mode, set by a `heater` or fixed at `phase_rad`. Crosstalk can reach a fixed one by its `name`."""

    kind: Literal["phase"] = field(default="phase", kw_only=True)
    mode: Whole
    heater: Name | None = None
    phase_rad: Number | None = None
    name: Name | None = None

    def __post_init__(self) -> None:
        if (self.heater is None) == (self.phase_rad is None):
            raise InputError(
                "a phase needs either a 'heater' or a 'phase_rad'; a heater has its own 'phase_offset_rad'"
            )
        if self.heater is not None and self.name is not None:
            raise InputError("a heated phase goes by its heater's name", remedies=["remove its 'name'"])

    @property
    def modes(self) -> tuple[int]:
        return (self.mode,)


@record
class Loss(Record):
    """10^(−loss_db/20) on one mode."""

    kind: Literal["loss"] = field(default="loss", kw_only=True)
    mode: Whole
    loss_db: LossDb

    @property
    def modes(self) -> tuple[int]:
        return (self.mode,)


Element = Coupler | Phase | Loss


@record
class Mzi(Record):
    """Short for a phase φ, a coupler, a phase θ and a coupler, with both phases on the upper arm.

    A coupler with the error ε sends the share sin²(π/4 + ε) across. θ = 0 is cross, and θ = π is bar.
    """

    name: Name
    modes: Neighbours
    coupler_errors: Annotated[
        tuple[_CouplerError, _CouplerError], Field(description="two angles in radians, each smaller than π/4")
    ] = (0.0, 0.0)
    loss_db: LossDb = 0.0

    def __post_init__(self) -> None:
        _check_neighbours(self.modes)

    def elements(self, phi: str | None, theta: str | None) -> list[Element]:
        """With the heaters of these names. A phase with no heater is 0, and is left out."""
        first, second = map(ratio_of_error, self.coupler_errors)
        before, inside = ([Phase(self.modes[0], heater)] if heater is not None else [] for heater in (phi, theta))
        return [*before, Coupler(self.modes, first), *inside, Coupler(self.modes, second, self.loss_db)]


def ratio_of_error(error: float) -> float:
    """sin²(π/4 + ε), written so that no error gives exactly a half."""
    return (1 + math.sin(2 * error)) / 2


def error_of_ratio(ratio: float) -> float:
    return math.asin(2 * ratio - 1) / 2


def _check_neighbours(modes: tuple[int, int]) -> None:
    if modes[1] != modes[0] + 1:
        raise InputError(f"'modes' must be neighbours, such as [0, 1], not {list(modes)}")


@dataclass(frozen=True)
class Interferometer:
    """An MZI on the modes `upper` and `upper` + 1. Its θ is the phase of the upper arm less that of the lower arm.

    Couplers and shifters are numbered in the order of the chip's elements.
    """

    upper: int
    couplers: tuple[int, int]
    arms: tuple[tuple[int, ...], tuple[int, ...]]  # the shifters in the upper arm, and in the lower one


def find_interferometers(ports: int, elements: Sequence[Element]) -> tuple[Interferometer, ...]:
    """Two couplers in a row on one pair of modes, in an order that light can meet them. Other couplers are lone."""
    runs: list[list[Interferometer]] = []  # each holds the overlapping candidates along one pair of modes
    run_on: list[list[Interferometer]] = [[] for _ in range(ports)]
    last_coupler = [-1] * ports
    shifters_since: list[list[int]] = [[] for _ in range(ports)]
    heated: list[bool] = []
    couplers = 0
    for element in progress.each("finding the MZIs: element", elements):
        if isinstance(element, Phase):
            shifters_since[element.mode].append(len(heated))
            heated.append(element.heater is not None)
        elif isinstance(element, Coupler):
            a, b = element.modes
            if last_coupler[a] == last_coupler[b] >= 0:
                arms = tuple(shifters_since[a]), tuple(shifters_since[b])
                run_on[a].append(Interferometer(a, (last_coupler[a], couplers), arms))
            else:
                runs.append([])
                run_on[a] = runs[-1]
            last_coupler[a] = last_coupler[b] = couplers
            shifters_since[a], shifters_since[b] = [], []
            couplers += 1

    found = []
    for run in runs:
        # Of an odd number of couplers in a row, the first or the last is a lone one.
        has_lone = bool(run) and len(run) % 2 == 0
        first_is_lone = has_lone and not any(heated[shifter] for arm in run[0].arms for shifter in arm)
        found += run[first_is_lone::2]
    return tuple(sorted(found, key=lambda mzi: mzi.couplers))


def mzi_matrices(theta: Real, errors: Real) -> Complex:
    """B(β) · diag(e^{iθ}, 1) · B(α) for each θ and its coupler errors (α, β), along two new last axes."""
    angles = np.pi / 4 + errors[..., None, None]
    couplers = np.cos(angles) * np.eye(2) + 1j * np.sin(angles) * np.eye(2)[::-1]
    arms = np.stack([np.exp(1j * theta), np.ones(len(theta))], axis=-1)
    return np.asarray(couplers[:, 1] * arms[:, None, :] @ couplers[:, 0])
