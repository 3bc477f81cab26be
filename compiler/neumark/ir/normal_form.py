"""The form that every layout has: beam splitters, then at most one phase shifter a mode.

In it 0 < θ ≤ π/2 and 0 ≤ φ < 2π. A bar is left out, and a cross has φ = 0.
"""

import numpy as np

from neumark.ir.circuit import Circuit
from neumark.ir.elements import beam_splitter_matrices, wrap
from neumark.numerics.arrays import NOISE, Complex, Index, Real


def normal_circuit(pairs: Index, theta: Real, phi: Real, output_phases: Real) -> Circuit:
    """The normal form of beam splitters with any angles, followed by a phase on every mode."""
    if len(theta) and not NOISE < theta.min() <= theta.max() < np.pi / 2 - NOISE:
        is_cross_with_phase = (theta > np.pi / 2 - NOISE) & (phi != 0)
        if (is_cross_with_phase | (theta < 0) | (theta > np.pi / 2)).any():
            return circuit_of_blocks(pairs, beam_splitter_matrices(theta, phi), output_phases)
        mixing = ~(theta <= NOISE)
        pairs, theta, phi = pairs[mixing], theta[mixing], phi[mixing]
    count, modes = len(theta), len(output_phases)
    phi = wrap(np.concatenate([phi, output_phases]))
    (shifted,) = phi[count:].nonzero()
    if len(shifted) < modes:
        phi = np.concatenate([phi[:count], phi[count + shifted]])
    pairs = np.concatenate([pairs.ravel(), shifted.repeat(2)])
    return Circuit(modes, pairs, np.concatenate([theta, np.zeros(len(shifted))]), phi)


def circuit_of_blocks(pairs: Index, blocks: Complex, output_phases: Real) -> Circuit:
    """Any 2 × 2 unitaries on `pairs`, followed by a phase on every mode. A block on (a, a) is diag(e^{iφ}, e^{iφ})."""
    theta, phi, upper, lower = split_blocks(blocks)
    cross = theta == np.pi / 2
    # Phases are carried as unit numbers, because sums of thousands of angles lose digits.
    carried = [1 + 0j] * len(output_phases)
    turns = []
    for a, b, on_a, on_b, crossed in zip(
        *pairs.T.tolist(), upper.tolist(), lower.tolist(), cross.tolist(), strict=True
    ):
        turns.append(carried[a] / carried[b])
        source_a, source_b = (carried[b], carried[a]) if crossed else (carried[a], carried[b])
        carried[a], carried[b] = on_a * source_a, on_b * source_b
    phi = np.where(cross, 0.0, phi + np.angle(np.array(turns, dtype=complex)))
    mixing = theta > 0
    return normal_circuit(pairs[mixing], theta[mixing], phi[mixing], output_phases + np.angle(np.array(carried)))


def split_blocks(blocks: Complex) -> tuple[Real, Real, Complex, Complex]:
    """θ, φ and the unit numbers u, v with block = diag(u, v) · BeamSplitter(θ, φ). At bar and cross φ = 0."""
    (top_left, top_right), (bottom_left, bottom_right) = blocks.transpose(1, 2, 0)
    theta = np.arctan2(np.abs(bottom_left), np.abs(top_left))
    theta = np.where(theta < NOISE, 0.0, np.where(theta > np.pi / 2 - NOISE, np.pi / 2, theta))
    determinant = top_left * bottom_right - top_right * bottom_left
    # A tiny entry has a noisy phase. Taking v from the determinant keeps that noise out of the large entries.
    upper = np.exp(1j * np.angle(np.where(theta == np.pi / 2, -top_right, top_left)))
    lower = np.exp(1j * np.angle(determinant / upper))
    phi = np.where((theta == 0) | (theta == np.pi / 2), 0.0, np.angle(bottom_left / lower))
    return theta, phi, upper, lower
