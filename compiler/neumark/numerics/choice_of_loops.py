"""Whether a job's rotations run through LAPACK or through compiled kernels, which take about a second to load.

The two differ in the last digits. The smallest jobs never get the kernels, so theirs do not depend on what ran before.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from types import ModuleType

from neumark.progress import progress

# A script or a notebook is likely to run many jobs. A command runs one, which must repay the loading by itself.
_FEWEST_IN_A_SCRIPT, _FEWEST_IN_A_COMMAND = 4_000, 250_000
# Smaller jobs add up, and a process that has done this many rotations is likely to go on. The smallest gain nothing.
_FEWEST_IN_ALL, _FEWEST_TO_GAIN = 30_000, 50

_fewest_rotations = ContextVar("fewest_rotations", default=_FEWEST_IN_A_SCRIPT)
_rotations_so_far = 0


@contextmanager
def kernels_from(count: int = _FEWEST_IN_A_COMMAND) -> Iterator[None]:
    """In this block, the kernels wait for so many rotations, in one job or in all."""
    token = _fewest_rotations.set(count)
    try:
        yield
    finally:
        _fewest_rotations.reset(token)


def loops_for(count: int, effort: int = 1) -> ModuleType:
    """`rotations` or `kernels`, whichever suits a job of `count` steps, each with the `effort` of so many rotations."""
    global _rotations_so_far
    fewest = _fewest_rotations.get()
    if count < min(fewest, _FEWEST_TO_GAIN):
        return _loops(compiled=False)
    _rotations_so_far += count * effort
    if count < fewest and _rotations_so_far < max(fewest, _FEWEST_IN_ALL):
        return _loops(compiled=False)
    _rotations_so_far = max(_rotations_so_far, _FEWEST_IN_A_COMMAND)  # once loaded, they serve the later jobs too
    return _loops(compiled=True)


@cache
def _loops(*, compiled: bool) -> ModuleType:
    """Imported only now, since every command imports this file before it knows its work."""
    from neumark.numerics import rotations

    if compiled:
        progress.step("loading the kernels, which Numba compiles the first time")
        with suppress(ImportError):  # Numba may be switched off, or refuse a NumPy that is newer than itself
            from neumark.numerics import kernels

            return kernels
    return rotations
