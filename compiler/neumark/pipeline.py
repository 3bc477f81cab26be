"""The entry points: states → measurement → circuit."""

from collections.abc import Iterator, Sequence

from neumark.choices import LAYOUTS, STRATEGIES, Strategy, check_choice
from neumark.errors import InputError
from neumark.frontend.measurement import Measurement
from neumark.frontend.strategies.given import checked_unitary, given_povm, given_unitary
from neumark.frontend.strategies.search import find_measurement
from neumark.ir.circuit import Circuit
from neumark.ir.program import Program
from neumark.layouts.lowering import lower_measurement, lower_unitary
from neumark.layouts.onto_modes import checked_wiring, circuits_on_modes
from neumark.states.ensemble import Ensemble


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
    solver: str = "native",
) -> Measurement:
    """The best measurement for `states`: kets (one a row), density matrices, QuTiP objects, or an `Ensemble`.

    `strategy` is "optimal" or "equal", which never name the wrong state, "min-error" or "max-confidence".
    `min_success` is a floor for every state, `max_error` allows that total probability of a wrong verdict, and
    `inconclusive` fixes the rate of no verdict. `copies` takes tensor powers. `solver` may be "cvxpy", the reference.
    """
    check_choice("strategy", strategy, STRATEGIES)
    chosen = Strategy(strategy, min_success, max_error, inconclusive)
    return find_measurement(_ensemble(states, priors, labels), chosen, solver, copies)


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
        solver=solver,
    )
    return _program(measurement, layout)


def compile_povm(
    povm: object, states: object = None, layout: str = "compact", *, labels: Sequence[str] | None = None
) -> Program:
    """A circuit for the POVM with the given matrices. Verdict k is element k, and `labels` names the verdicts.

    `states` are what simulations send in: by default one photon in each input. With as many states as elements,
    verdict k names state k.
    """
    check_choice("layout", layout, LAYOUTS)
    return _program(given_povm(povm, None if states is None else _ensemble(states, None, None), labels), layout)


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


def _ensemble(states: object, priors: object, labels: Sequence[str] | None) -> Ensemble:
    if not isinstance(states, Ensemble):
        return Ensemble.from_states(states, priors, labels)
    if priors is not None or labels is not None:
        raise InputError("an Ensemble has its own priors and labels; leave them out, or pass its kets instead")
    return states
