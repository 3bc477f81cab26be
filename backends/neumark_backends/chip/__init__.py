"""A chip as data: its mesh of MZIs, its heaters, and its file."""
