"""The smallest mesh of neighbours: only the conclusive rows of U are built, on the fewest modes."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from neumark.frontend.dilation import defect_factor, orthonormal_rows
from neumark.frontend.measurement import Measurement
from neumark.layouts.nulling import Chains, as_columns, null_columns, staircase
from neumark.layouts.wired_circuit import WiredCircuit, smallest_first
from neumark.numerics.arrays import Complex, Index, Matrix, adjoint
from neumark.numerics.linear_algebra import ANY_PIVOT, echelon_form, first_pivots, orthogonal_complement, product

# Choosing each row afresh costs O(modes⁴), so only small circuits get it.
_MOST_MODES_TO_DEFLATE = 32


class _Try(NamedTuple):
    chains: Chains
    verdicts: Index

    def size(self) -> int:
        return len(self.chains)

    def wired(self) -> WiredCircuit:
        return WiredCircuit(self.chains.circuit(), np.arange(len(self.verdicts)), self.verdicts)


def compact(measurement: Measurement, noise: float) -> Iterator[WiredCircuit]:
    """Circuits for the measurement, the smallest first.

    With W triangular, each row reaches one mode further than the last: N beam splitters a row, a layer apart.
    """
    (dimension, spanned), verdicts = measurement.on_span[0].shape, measurement.verdicts
    if spanned < dimension <= _MOST_MODES_TO_DEFLATE:
        columns, deflated = _with_deflations(measurement, noise)
    else:
        columns, deflated = as_columns(orthonormal_rows(measurement)), []
    tries = [_Try(null_columns(columns.copy(), len(verdicts), noise), verdicts), *deflated]
    if np.abs(columns[:dimension]).min() > noise:  # the rotations are counted, so most tries need not become circuits
        for _, tied in groupby(sorted(tries, key=_Try.size), _Try.size):
            yield from smallest_first(map(_Try.wired, tied))
        return
    plain, *others = map(_Try.wired, tries)
    shortcut = WiredCircuit(*staircase(adjoint(columns), noise), verdicts)
    is_shallow = shortcut.circuit.depth <= max(plain.circuit.depth, 2 * dimension - 1)
    yield from smallest_first([plain, shortcut, *others] if is_shallow else [plain, *others])


def _with_deflations(measurement: Measurement, noise: float) -> tuple[Complex, list[_Try]]:
    """The adjoints of the `orthonormal_rows`, and a try with the detectors in either order."""
    (basis, rows), verdicts = measurement.on_span, measurement.verdicts
    forwards = adjoint(defect_factor(rows))
    dimension, spanned = basis.shape
    span = np.zeros((max(dimension, spanned + len(forwards)), spanned), dtype=complex)
    span[:dimension] = basis
    lit, empty = product(span, rows, "AB†"), orthogonal_complement(span)
    deflated = []
    if len(span) <= _MOST_MODES_TO_DEFLATE:
        backwards = echelon_form(forwards[:, ::-1], ANY_PIVOT)
        deflated.append(_Try(_deflated(lit, empty, forwards, noise), verdicts))
        deflated.append(_Try(_deflated(lit[:, ::-1], empty, backwards, noise), verdicts[::-1]))
    return lit + empty[:, : len(forwards)] @ forwards, deflated


def _deflated(lit: Complex, empty: Complex, shares: Matrix, noise: float) -> Chains:
    """Take each detector's light from as few of the first free modes as can supply it.

    The columns K† + E W† give the same amplitudes for any orthonormal columns E among the directions that the states
    leave `empty`. K† is `lit`, and W† is the triangle of `shares`, so each detector brings in at most one column of E.
    """
    count = lit.shape[1]
    by_detector = np.zeros((count, count), dtype=complex)
    by_detector[first_pivots(np.abs(shares), ANY_PIVOT)] = shares
    return null_columns(np.ascontiguousarray(np.concatenate([lit, empty], axis=1)), count, noise, by_detector)
