"""Compile whatever a file holds: states, a POVM or a unitary."""

from typing import Any

from neumark.errors import InputError
from neumark.pipeline import compile, compile_povm, compile_unitary
from neumark.program import Program
from neumark.reading.states_file import read_source
from neumark.storage import FilePath
from neumark.strategies.reciprocal import DependentStatesError

_DEFAULTS = {"strategy": "optimal", "copies": 1, "solver": "native"}


def compile_file(
    path: FilePath, *, layout: str, states_in: str | None, encoding: str | None, **options: Any
) -> Program:
    """`options` are those of `compile`."""
    source = read_source(path, states_in, encoding)
    if source.povm is None and source.ensemble is not None:
        try:
            return compile(source.ensemble, layout=layout, **options)
        except DependentStatesError as error:
            if states_in is None and len(source.ensemble) > source.ensemble.dimension:
                raise InputError(f"{error}. If each state is a column of the file, give --states-in columns") from None
            raise
    for option, value in options.items():
        if value != _DEFAULTS.get(option):
            raise InputError(f"{path} gives the measurement itself, so leave out --{option.replace('_', '-')}")
    if source.povm is not None:
        return compile_povm(source.povm, source.ensemble, layout, labels=source.labels)
    return compile_unitary(source.unitary, layout)
