"""Sizes past which we refuse at once, rather than run out of memory an hour later, and the accuracy that we demand."""

from neumark.advice import Option, Remedy
from neumark.errors import InputError

MAX_STATES = 2048
MAX_DIMENSION = 4096
MAX_COPIES = 12
MAX_MODES = 8192
MAX_ENTRIES = MAX_STATES * MAX_DIMENSION
# For the search over whole POVMs, whose time grows as the sixth power of the dimension; docs/strategies.md has times.
MAX_POVM_DIMENSION = 96
MAX_POVM_UNKNOWNS = 1_000_000
MAX_FLOOR_ENTRIES = 5_000_000
MAX_REFERENCE_UNKNOWNS = 300_000
MAX_SEARCHED_MODES = 32
MAX_FILE_BYTES = 400 * 2**20
MAX_PROGRAM_BYTES = 1200 * 2**20
# A result further than this from its proven bound, relatively, is an error.
ACCURACY = 1e-6
_NEAR_DEPENDENT = "the states may be too near dependent for double precision, so try {} or another strategy"
TOO_NEAR = (Remedy(_NEAR_DEPENDENT, Option("copies")),)


def check_limit(what: str, size: int, limit: int, *remedies: str | Remedy) -> None:
    if size > limit:
        cause = f"{what} is {size:,}, above the limit of {limit:,}"
        raise InputError(cause, remedies=remedies or ["use a smaller problem"])
