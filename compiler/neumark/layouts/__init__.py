"""Layouts: ways to lower a unitary, or the conclusive rows of one, to a circuit."""
