"""The rectangular mesh (Clements et al., Optica 3, 1460), whose first column starts at modes (0, 1)."""

import numpy as np
from scipy.linalg import lapack

from neumark.ir.circuit import Circuit
from neumark.ir.elements import NOISE
from neumark.ir.normal_form import splitters_then_phases
from neumark.numerics.arrays import Complex


def clements(unitary: Complex) -> Circuit:
    size = len(unitary)
    width = size | 1  # columns a power of two apart would all fight for the same cache lines
    work = np.zeros((size, width), dtype=complex)
    work[:, :size] = unitary
    flat = work.reshape(-1)
    entry, givens, rotate = flat.item, lapack.zlartg, lapack.zrot
    modes: list[int] = []
    cosines: list[float] = []
    sines: list[complex] = []
    for sweep in range(size - 1):
        # Odd sweeps null a subdiagonal by rotating rows, from its top. Even ones rotate columns, from its bottom.
        if sweep % 2:
            start, advance, partner, along = (size - 1 - sweep) * width, width + 1, -width, 1
            modes += range(size - 2 - sweep, size - 1)
        else:
            start, advance, partner, along = (size - 1) * width + sweep, -width - 1, 1, width
            modes += range(sweep, -1, -1)
        for length, at in zip(
            range(size, size - sweep - 1, -1), range(start, start + size * advance, advance), strict=False
        ):
            cosine, sine, unwanted = 1.0, 0j, entry(at)
            if abs(unwanted) > NOISE:
                cosine, sine, _ = givens(entry(at + partner), unwanted)
                offset = at if along == 1 else at % width
                rotate(flat, flat, cosine, sine, length, offset + partner, along, offset, along, True, True)
            cosines.append(cosine)
            sines.append(sine)

    # Now (row rotations) · U · (column rotations) = D. Invert both, and move D to the outputs.
    upper, s = np.array(modes, dtype=np.intp), np.array(sines, dtype=complex)
    by_rows = np.repeat(np.arange(size - 1) % 2 == 1, np.arange(1, size))
    diagonal = work.diagonal()
    phi = np.angle(s.conj() * np.where(by_rows, diagonal[upper] / diagonal[upper + 1], 1))
    order = np.concatenate([np.flatnonzero(~by_rows), np.flatnonzero(by_rows)[::-1]])
    pairs = np.column_stack([upper, upper + 1])
    return splitters_then_phases(pairs[order], np.arctan2(np.abs(s), cosines)[order], phi[order], np.angle(diagonal))
