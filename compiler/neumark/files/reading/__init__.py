"""The one layer that reads users' files: states, chips, sweeps, counts, programs and tables.

A file as people really save it gives the same result as a clean one. Where it is ambiguous, we stop and name the place.
"""
