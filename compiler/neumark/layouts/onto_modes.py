"""Lower a measurement for given modes and ports, in every mesh of neighbours that we know."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from neumark.advice import Option, Remedy
from neumark.errors import InputError
from neumark.frontend.dilation import orthonormal_rows
from neumark.frontend.measurement import Measurement
from neumark.ir.circuit import Circuit
from neumark.ir.passes import drop_output_phases, inverse, on_modes, round_angles
from neumark.ir.program import Program
from neumark.layouts.clements import clements
from neumark.layouts.lowering import NOISE_LEVELS
from neumark.layouts.nulling import reck, staircase
from neumark.layouts.wired_circuit import WiredCircuit, performs
from neumark.numerics.arrays import Complex, Index, adjoint
from neumark.numerics.linear_algebra import orthogonal_complement


def checked_wiring(
    measurement: Measurement, modes: int, inputs: Sequence[int] | None, outputs: Sequence[int] | None
) -> tuple[Index, Index | None]:
    """The inputs, by default the first modes, and the outputs. A unitary's are by default its inputs."""
    needed, dimension = orthonormal_rows(measurement).shape[1], measurement.ensemble.dimension
    if needed > modes:
        remedies = []
        if measurement.strategy.is_unambiguous and dimension <= modes:
            words = "for the best measurement that we find on this chip, compile with {}"
            options = [Option("modes", modes, command="compile")]
            if not measurement.strategy.takes_modes:
                words += " in place of {} or {}"
                options += [Option("min_success", command="compile"), Option("strategy", "equal", command="compile")]
            remedies.append(Remedy(words, *options))
        cause = f"this program needs a chip with at least {needed} ports, and this one has {modes}"
        raise InputError(cause, remedies=remedies)
    wanted = range(dimension) if inputs is None else inputs
    entering = _ports("inputs", wanted, dimension, "component of a state", modes)
    if outputs is None:
        return entering, entering if measurement.strategy.promise.keeps_output_phases else None
    return entering, _ports("outputs", outputs, len(measurement.rows), "conclusive detector", modes)


def _ports(option: str, ports: Sequence[int], count: int, each: str, modes: int) -> Index:
    if not (np.ndim(ports) == 1 and len(ports) == len(set(ports)) == count and set(ports) <= set(range(modes))):
        flag = Option(option)
        raise InputError(f"{flag} needs {count} different ports between 0 and {modes - 1}, one for each {each}")
    return np.array(ports, dtype=np.intp)


def circuits_on_modes(measurement: Measurement, modes: int, inputs: Index, outputs: Index | None) -> Iterator[Program]:
    """Checked programs, in each layout: first on the fewest modes, then on all, each way up.

    Component k enters mode `inputs[k]`. Row r of the measurement leaves in mode `outputs[r]`, if those are given.
    """
    rows = orthonormal_rows(measurement)
    for window in _windows(rows.shape[1], modes, inputs if outputs is None else np.union1d(inputs, outputs)):
        position = np.zeros(modes, dtype=np.intp)
        position[window] = np.arange(len(window))
        wanted = None if outputs is None else position[outputs]
        for layout, build in _layouts(rows, len(window), position[inputs], wanted):
            for noise in NOISE_LEVELS:
                circuit, detectors = build(noise)
                placed = round_angles(on_modes(circuit, window, modes), noise)
                if not measurement.strategy.promise.keeps_output_phases:
                    placed = drop_output_phases(placed)
                wired = WiredCircuit(placed, window[detectors], measurement.verdicts)
                program = wired.program(measurement, layout, tuple(inputs.tolist()))
                if performs(program, measurement):
                    yield program
                    break


def _windows(needed: int, modes: int, named: Index) -> Iterator[Index]:
    """Runs of neighbouring modes that hold the named ones, ascending and descending."""
    first = min(named.min(), modes - needed)
    tight = np.arange(first, max(named.max() + 1, first + needed))
    for window in [tight] if len(tight) == modes else [tight, np.arange(modes)]:
        yield window
        yield window[::-1]


def _layouts(
    rows: Complex, modes: int, inputs: Index, outputs: Index | None
) -> Iterator[tuple[str, Callable[[float], tuple[Circuit, Index]]]]:
    """Each layout's name, and what builds, for a level of noise, its circuit and the mode in which each row leaves."""
    vacuum = np.setdiff1d(np.arange(modes), inputs)
    nearest_first = vacuum[np.argsort(np.abs(vacuum - inputs.max()), kind="stable")]
    placed = np.zeros((len(rows), modes), dtype=complex)
    placed[:, np.concatenate([inputs, nearest_first])[: rows.shape[1]]] = rows
    if outputs is None:
        yield "compact", lambda noise: staircase(placed, noise)
        yield "compact", lambda noise: (reck(placed, noise), np.arange(len(rows)))
        outputs = min(int(inputs.min()), modes - len(rows)) + np.arange(len(rows))
    unitary = _completed(placed, outputs)
    yield "clements", lambda noise: (clements(unitary, noise), outputs)
    yield "reck", lambda noise: (reck(unitary, noise), outputs)
    yield "clements", lambda noise: (inverse(clements(adjoint(unitary), noise)), outputs)


def _completed(rows: Complex, positions: Index) -> Complex:
    """A unitary with the rows at the given positions, which leaves alone the modes that they do not touch."""
    unitary = np.eye(rows.shape[1], dtype=complex)
    touched = np.union1d(np.flatnonzero(np.abs(rows).max(axis=0) > NOISE_LEVELS[1]), positions)
    others = adjoint(orthogonal_complement(adjoint(rows[:, touched])))
    unitary[positions] = rows
    unitary[np.ix_(np.setdiff1d(touched, positions), touched)] = others
    return unitary
