"""The public passes: a circuit in, a new circuit out. Each says what it preserves, and none adds a beam splitter."""

from neumark.ir.passes import drop_identities, drop_unseen, fuse_neighbours, push_phases_to_outputs

__all__ = ["drop_identities", "drop_unseen", "fuse_neighbours", "push_phases_to_outputs"]
