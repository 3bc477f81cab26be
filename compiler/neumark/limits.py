"""Sizes past which we refuse at once, rather than run out of memory an hour later."""

from neumark.errors import InputError

MAX_STATES = 2048
MAX_DIMENSION = 4096
MAX_COPIES = 12
MAX_MODES = 8192
MAX_ENTRIES = MAX_STATES * MAX_DIMENSION
MAX_POVM_UNKNOWNS = 300_000
MAX_FILE_BYTES = 400 * 2**20
MAX_PROGRAM_BYTES = 1200 * 2**20


def check_limit(what: str, size: int, limit: int, remedy: str = "use a smaller problem") -> None:
    if size > limit:
        raise InputError(f"{what} is {size:,}, above the limit of {limit:,}; {remedy}")
