"""The triangular mesh (Reck et al., Phys. Rev. Lett. 73, 58)."""

from neumark.ir.circuit import Circuit
from neumark.layouts.gathering import gather_rows
from neumark.numerics.arrays import Complex


def reck(unitary: Complex) -> Circuit:
    """Each diagonal of the triangle gathers the light of one output."""
    return gather_rows(unitary, in_order=True)[0]
