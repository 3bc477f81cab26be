"""The paper's decomposition U = R₀₁† R₀₂† …, with rotations between any two modes (its section III)."""

import math

import numpy as np

from neumark.arrays import Complex, Index, adjoint
from neumark.ir.circuit import Circuit
from neumark.ir.elements import NOISE
from neumark.ir.normal_form import circuit_of_blocks


def two_level_rotations(unitary: Complex, negligible: float = NOISE) -> tuple[Index, Complex, Complex]:
    """The pairs (k, l), their 2 × 2 matrices R_kl†, and the phases D that remain: U = R₀₁† R₀₂† … D.

    R_kl = [[a*, b*], [b, −a]] nulls the entry b against the pivot a, as in the paper's MATLAB (its text conjugates the
    wrong entry). The last rotation takes up the remaining phases, so D = 1 unless a column needs no rotation.
    """
    work = np.array(unitary, dtype=complex)
    size = len(work)
    pairs, blocks = [], []
    for pivot in range(size - 1):
        for other in range(pivot + 1, size):
            rows = work[pivot : other + 1 : other - pivot, pivot:]
            a, b = rows[:, 0].tolist()
            if abs(b) > negligible:
                norm = math.hypot(abs(a), abs(b))
                a, b = a / norm, b / norm
                block = rows.copy() if pivot == size - 2 else np.array([[a, b.conjugate()], [b, -a.conjugate()]])
                rows[:] = adjoint(block) @ rows
                pairs.append((pivot, other))
                blocks.append(block)
    return np.array(pairs, dtype=np.intp).reshape(-1, 2), np.array(blocks, complex).reshape(-1, 2, 2), work.diagonal()


def two_level(unitary: Complex) -> Circuit:
    pairs, blocks, remaining = two_level_rotations(unitary)
    modes = np.arange(len(unitary))
    return circuit_of_blocks(
        np.concatenate([np.column_stack([modes, modes]), pairs[::-1]]),
        np.concatenate([remaining[:, None, None] * np.eye(2), blocks[::-1]]),
        np.zeros(len(modes)),
    )
