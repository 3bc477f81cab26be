"""The entry points: states → measurement → circuit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from neumark.choices import LAYOUTS, STRATEGIES, Strategy, check_choice
from neumark.errors import InputError
from neumark.frontend.measurement import Measurement
from neumark.frontend.strategies.given import checked_unitary, given_povm, given_unitary
from neumark.frontend.strategies.search import find_measurement
from neumark.ir.circuit import Circuit
from neumark.ir.program import Program
from neumark.layouts.lowering import lower_measurement, lower_unitary
from neumark.layouts.onto_modes import checked_wiring, circuits_on_modes
from neumark.states.ensemble import Ensemble, checked_groups


def discriminate(
    states: object,
    priors: object = None,
    strategy: str = "optimal",
    *,
    labels: Sequence[str] | None = None,
    copies: int = 1,
    min_success: float | None = None,
    max_error: float | None = None,
    inconclusive: float | None = None,
    groups: Sequence[object] | None = None,
    modes: int | None = None,
    solver: str = "native",
) -> Measurement:
    """The best measurement for telling some states apart.

    Parameters
    ----------
    states
        Kets (one a row), density matrices, QuTiP objects, a list that mixes these, or an `Ensemble`.
    priors
        The probability of each state; by default equal.
    strategy
        "optimal" and "equal" never name the wrong state. "min-error", "max-confidence" and "square-root" may.
        With "exclude", verdict k says that the state was not state k.
    labels
        A name for each state.
    copies
        Measure so many copies of each state together.
    min_success, max_error, inconclusive
        At most one of: a floor for every state's success, the total probability of a wrong verdict that is allowed,
        and a fixed probability of no verdict.
    groups
        The name of a group for each state. The verdicts are then the groups, in the order that they first appear.
    modes
        The most modes that an unambiguous measurement may take. If the optimum needs more, the result is the best
        that a search finds, and `bound` stays that of the optimum.
    solver
        "native", or "cvxpy" for the slow reference.

    Returns
    -------
    Measurement

    Examples
    --------
    >>> round(discriminate([[1, 0], [0.6, 0.8]], strategy="min-error").total_success, 6)
    0.9
    """
    check_choice("strategy", strategy, STRATEGIES)
    chosen = Strategy(strategy, min_success, max_error, inconclusive, modes)
    return find_measurement(_ensemble(states, priors, labels, groups), chosen, solver, copies)


def compile(
    states: object,
    priors: object = None,
    strategy: str = "optimal",
    layout: str = "compact",
    *,
    labels: Sequence[str] | None = None,
    copies: int = 1,
    min_success: float | None = None,
    max_error: float | None = None,
    inconclusive: float | None = None,
    groups: Sequence[object] | None = None,
    modes: int | None = None,
    solver: str = "native",
) -> Program:
    """The measurement of `discriminate` as a circuit: "compact", "sparse", "clements", "reck" or "two-level"."""
    check_choice("layout", layout, LAYOUTS)
    measurement = discriminate(
        states,
        priors,
        strategy,
        labels=labels,
        copies=copies,
        min_success=min_success,
        max_error=max_error,
        inconclusive=inconclusive,
        groups=groups,
        modes=modes,
        solver=solver,
    )
    return _program(measurement, layout)


def compile_povm(
    povm: object,
    states: object = None,
    layout: str = "compact",
    *,
    labels: Sequence[str] | None = None,
    inconclusive_element: int | None = None,
) -> Program:
    """A circuit for the POVM with the given matrices. Verdict k is element k, and `labels` names the verdicts.

    `states` are what simulations send in: by default one photon in each input. With as many states as elements,
    verdict k names state k. The element with the number `inconclusive_element` gives no verdict, and is not counted.
    """
    check_choice("layout", layout, LAYOUTS)
    ensemble = None if states is None else _ensemble(states, None, None, None)
    return _program(given_povm(povm, ensemble, labels, inconclusive_element), layout)


def decompose(unitary: object, layout: str = "clements") -> Circuit:
    """A circuit with exactly this unitary. A rounded matrix is projected to the nearest unitary, with a notice."""
    check_choice("layout", layout, LAYOUTS)
    return lower_unitary(checked_unitary(unitary), layout)


def compile_unitary(unitary: object, layout: str = "clements") -> Program:
    """The circuit of `decompose` as a program, with a detector on every output, to simulate or put on a chip."""
    check_choice("layout", layout, LAYOUTS)
    matrix = checked_unitary(unitary)
    return Program.of(given_unitary(matrix), lower_unitary(matrix, layout), tuple(range(len(matrix))), layout)


def lower_onto(
    program: Program, modes: int, *, inputs: Sequence[int] | None = None, outputs: Sequence[int] | None = None
) -> Iterator[Program]:
    """The program's measurement lowered again, as circuits of neighbours on `modes` modes, one for each mesh we know.

    `inputs` gives a mode for each component of a state, by default the first ones. `outputs` gives one for each
    conclusive detector, in the order of their verdicts. The circuits that touch the fewest modes come first.
    """
    measurement = program.measurement
    entering, leaving = checked_wiring(measurement, modes, inputs, outputs)
    return (
        Program.of(measurement, wired.circuit, wired.outcomes, layout, wired.inputs)
        for layout, wired in circuits_on_modes(measurement, modes, entering, leaving)
    )


def _program(measurement: Measurement, layout: str) -> Program:
    wired = lower_measurement(measurement, layout)
    return Program.of(measurement, wired.circuit, wired.outcomes, layout)


def _ensemble(
    states: object, priors: object, labels: Sequence[str] | None, groups: Sequence[object] | None
) -> Ensemble:
    if not isinstance(states, Ensemble):
        return Ensemble.from_states(states, priors, labels, groups=groups)
    if priors is not None or labels is not None:
        raise InputError("an Ensemble has its own priors and labels; leave them out, or pass its kets instead")
    return states if groups is None else replace(states, groups=checked_groups(groups, len(states)))
