"""The steps of Rabelo, Rodrigues and Vianna (section III), one function each, for a user to inspect.

Like all states here, those returned are rows; the paper's matrices of states are their transposes.
"""

from neumark.frontend.unitary import final_configuration, ladder_form, reciprocal_states, u0, u1, unitary
from neumark.layouts.two_level import Rotation, rotations

__all__ = ["Rotation", "final_configuration", "ladder_form", "reciprocal_states", "rotations", "u0", "u1", "unitary"]
