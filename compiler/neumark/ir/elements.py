"""The two optical elements, and their matrices. Angles are in radians, and amplitudes map as out = U · in."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from neumark.numerics.arrays import NOISE, Complex, Real


class Kind(IntEnum):
    """What an element is. A circuit stores this for each of its elements."""

    PHASE_SHIFTER = 0
    BEAM_SPLITTER = 1


@dataclass(frozen=True, slots=True)
class PhaseShifter:
    """An element that multiplies the amplitude of one mode by e^{iφ}.

    Parameters
    ----------
    mode : int
        The mode, counted from 0.
    phi : float
        The phase φ, in radians.

    Examples
    --------
    >>> from math import pi
    >>> from neumark import Circuit, PhaseShifter
    >>> Circuit.from_elements(2, [PhaseShifter(1, pi / 2)]).apply([0.6, 0.8]).round(6)
    array([0.6+0.j , 0. +0.8j])
    """

    kind: ClassVar[Kind] = Kind.PHASE_SHIFTER
    mode: int
    phi: float

    @property
    def modes(self) -> tuple[int]:
        return (self.mode,)


@dataclass(frozen=True, slots=True)
class BeamSplitter:
    """An element that mixes two modes.

    It multiplies the column of their two amplitudes by this matrix::

        [[cos θ,         −e^{−iφ} sin θ],
         [e^{iφ} sin θ,   cos θ        ]]

    Parameters
    ----------
    modes : tuple of int
        The two modes (a, b), counted from 0, with a < b.
    theta : float
        The mixing angle θ, in radians. At 0 the light stays in its mode (the bar state), at π/4 it is split equally,
        and at π/2 it all crosses over (the cross state).
    phi : float
        The phase φ that light gains when it crosses from a to b, in radians.

    Examples
    --------
    >>> from math import pi
    >>> from neumark import BeamSplitter, Circuit
    >>> Circuit.from_elements(2, [BeamSplitter((0, 1), pi / 4, pi / 2)]).apply([1, 0]).round(3)
    array([0.707+0.j   , 0.   +0.707j])
    """

    kind: ClassVar[Kind] = Kind.BEAM_SPLITTER
    modes: tuple[int, int]
    theta: float
    phi: float


Element = PhaseShifter | BeamSplitter


def beam_splitter_matrices(theta: ArrayLike, phi: ArrayLike) -> Complex:
    """The matrix of `BeamSplitter` for each pair of angles, along two new last axes."""
    cosine, sine = np.cos(theta), -np.exp(-1j * np.asarray(phi)) * np.sin(theta)
    matrices = np.empty((*sine.shape, 2, 2), dtype=complex)
    matrices[..., 0, 0] = matrices[..., 1, 1] = cosine
    matrices[..., 0, 1] = sine
    matrices[..., 1, 0] = -sine.conj()
    return matrices


def wrap(phase: ArrayLike) -> Real:
    """The same phase in [0, 2π), and exactly 0 where it is 0 but for rounding."""
    angles = np.asarray(phase, dtype=float)
    wrapped = np.asarray(angles - math.tau * np.floor(angles / math.tau))  # quicker than np.mod
    wrapped[(wrapped < NOISE) | (wrapped > math.tau - NOISE)] = 0
    return wrapped
