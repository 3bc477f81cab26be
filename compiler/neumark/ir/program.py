"""A compiled measurement: the circuit, where the states enter, and what each detector means."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from neumark.choices import Strategy
from neumark.display import detectors, html_table, spans
from neumark.errors import InputError
from neumark.frontend.measurement import Measurement, by_verdict, names_states, right_verdicts, verdict_columns
from neumark.ir.circuit import Circuit
from neumark.numerics.arrays import Complex, Index, Mask, Real, frozen, squared
from neumark.states.ensemble import Ensemble

# Following so many amplitudes through an element takes about half a second, and a notebook should not wait longer.
_MOST_STEPS_TO_SHOW = 2e8


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A compiled measurement: the states, the circuit, and the meaning of each detector.

    You get one from `compile`, `compile_povm`, `compile_unitary` or `load_program`. Simulations and tables of heater
    settings start from it. It cannot be changed.

    Attributes
    ----------
    measurement : Measurement
        The measurement as it was compiled or, for a program from a file, as its elements perform it.
    circuit : Circuit
        The beam splitters and phase shifters.
    inputs : tuple of int
        Component k of a state enters the mode ``inputs[k]``. The other modes are empty.
    outcomes : tuple of int or None
        A click in mode m gives the verdict with the number ``outcomes[m]``. None stands for an inconclusive result.
    labels : tuple of str
        The name of each verdict.
    ensemble : Ensemble
        The states that are sent in.
    layout : str
        The name of the arrangement of the beam splitters, such as "compact".
    probabilities : ndarray of float, shape (states, verdicts + 1)
        A row for each state and a column for each verdict, found by following the light through the elements. The
        last column is the inconclusive result.

    Other Parameters
    ----------------
    strategy : Strategy
        What the measurement promises. Neumark sets this and the next itself.
    bound : float, optional
        The proven upper bound of the measurement.

    Examples
    --------
    >>> import neumark
    >>> program = neumark.compile([[1, 0], [0.6j, 0.8]], labels=["H", "tilted"])
    >>> program.inputs
    (0, 1)
    >>> ["inconclusive" if verdict is None else program.labels[verdict] for verdict in program.outcomes]
    ['H', 'inconclusive', 'tilted']
    """

    ensemble: Ensemble
    circuit: Circuit
    inputs: tuple[int, ...]
    outcomes: tuple[int | None, ...]
    labels: tuple[str, ...]
    strategy: Strategy
    layout: str
    bound: float | None = None
    _compiled: Measurement | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        check_ports(self.inputs, self.outcomes, self.circuit.modes, self.ensemble.dimension, len(self.labels))

    @classmethod
    def of(
        cls,
        measurement: Measurement,
        circuit: Circuit,
        outcomes: tuple[int | None, ...],
        layout: str,
        inputs: tuple[int, ...] = (),
    ) -> Program:
        """The program of a circuit that was checked against the measurement. Its inputs are by default the first."""
        ensemble, labels, strategy = measurement.ensemble, measurement.labels, measurement.strategy
        inputs = inputs or tuple(range(ensemble.dimension))
        program = cls(ensemble, circuit, inputs, outcomes, labels, strategy, layout, measurement.bound)
        object.__setattr__(program, "_compiled", measurement)
        return program

    @cached_property
    def measurement(self) -> Measurement:
        """The measurement as compiled or, for a program from a file, as its elements perform it."""
        return self._compiled or self.by_detector.with_fewest_rows()

    @property
    def detectors(self) -> Index:
        """The modes that give a verdict, in the order of their verdicts."""
        columns = self.verdict_columns
        return np.argsort(columns, kind="stable")[: np.count_nonzero(columns < len(self.labels))]

    @cached_property
    def by_detector(self) -> Measurement:
        """What the elements perform, with a row for each of the `detectors`."""
        rows = self.circuit.apply(np.eye(self.circuit.modes)[:, self.inputs])[self.detectors]
        verdicts = self.verdict_columns[self.detectors]
        return Measurement(self.ensemble, rows, verdicts, self.labels, self.strategy, self.bound)

    @property
    def names_states(self) -> bool:
        """Whether verdicts are right or wrong. They are not in a POVM or unitary without a state for each."""
        return names_states(self.ensemble, self.strategy, self.labels)

    @property
    def right_verdicts(self) -> Mask:
        """Which verdicts (columns) are right for each state (rows), if the verdicts name states."""
        return right_verdicts(self.ensemble, self.strategy)

    @property
    def verdict_columns(self) -> Index:
        return verdict_columns(self.outcomes, len(self.labels))

    @property
    def input_amplitudes(self) -> Complex:
        """A row a mode, a column a ket of the ensemble."""
        return self.entering(self.ensemble.kets)

    def entering(self, kets: Complex) -> Complex:
        """The light that enters the circuit: a row a mode, a column a ket."""
        light = np.zeros((self.circuit.modes, len(kets)), dtype=complex)
        light[list(self.inputs)] = kets.T
        return light

    def tally(self, clicks: Real) -> Real:
        """From a row a ket and a column a mode, to a row a state and a column a verdict, inconclusive last."""
        return self.ensemble.by_state(self.by_verdict(clicks))

    def by_verdict(self, clicks: Real) -> Real:
        """From a column a mode to a column a verdict, inconclusive last."""
        return by_verdict(clicks, self.verdict_columns, len(self.labels))

    def probabilities_of(self, kets: Complex) -> Real:
        """What the elements give: a row for each of any kets, a column a verdict, inconclusive last."""
        return self.by_verdict(squared(self.circuit.apply(self.entering(kets)).T))

    @cached_property
    def probabilities(self) -> Real:
        """What the elements give: a row for each state and a column for each verdict, with inconclusive last."""
        return frozen(self.tally(squared(self.circuit.apply(self.input_amplitudes).T)))

    def __repr__(self) -> str:
        return f"<Program: {self.strategy} for {len(self.ensemble)} states, {self.layout} layout, {self.circuit!r}>"

    def _repr_html_(self) -> str:
        wiring = html_table(
            f"Program: {self.layout} layout, {self.circuit.size_in_words()}",
            ["verdict", "detector"],
            ([label, detectors(self.outcomes, verdict)] for verdict, label in enumerate(self.labels)),
            len(self.labels),
            [f"Inputs: modes {spans(self.inputs)}.", f"Inconclusive detectors: {detectors(self.outcomes, None)}."],
        )
        is_known = self._compiled is not None or "measurement" in vars(self)
        if is_known or len(self.circuit) * len(self.inputs) <= _MOST_STEPS_TO_SHOW:
            return wiring + self.measurement._repr_html_()
        advice = "This program is large, so its statistics are computed only when you ask for its measurement."
        return wiring + html_table(f"Measurement: {self.strategy}", [], [], 0, [advice])


def check_ports(
    inputs: tuple[int, ...], outcomes: tuple[int | None, ...], modes: int, dimension: int, verdicts: int
) -> None:
    if len(inputs) != dimension or len(set(inputs)) != dimension or not set(inputs) <= set(range(modes)):
        raise InputError(f"'inputs' must be {dimension} different modes between 0 and {modes - 1}")
    if len(outcomes) != modes or not set(outcomes) <= {None, *range(verdicts)}:
        raise InputError(f"'outcomes' must hold, for each of {modes} modes, null or a number from 0 to {verdicts - 1}")
