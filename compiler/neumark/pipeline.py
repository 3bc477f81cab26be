"""The entry points: states → measurement → circuit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from neumark.choices import LAYOUTS, STRATEGIES, Strategy, check_choice
from neumark.errors import InputError
from neumark.frontend.measurement import Measurement, verdict_labels
from neumark.frontend.strategies.find_measurement import find_measurement
from neumark.frontend.strategies.given import checked_unitary, given_povm, given_unitary
from neumark.frontend.strategies.reciprocal import DependentStatesError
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
    allow_zero: bool = False,
) -> Measurement:
    """Find the best measurement for telling some states apart.

    By default this is unambiguous state discrimination: a verdict is never wrong, but some results are inconclusive.
    `compile` does the same, and also builds the circuit.

    Parameters
    ----------
    states : array_like, list, dict or Ensemble
        The states, as kets (one in each row), density matrices, QuTiP objects, or a list that mixes these. States
        that are not normalised are scaled, with a notice. A dictionary gives their "overlaps", their "stokes" vectors
        or their "coherent" amplitudes, as in `Ensemble.from_states`.
    priors : array_like of float, optional
        The probability that each state is sent. By default all are equal. An `Ensemble` has its own priors.
    strategy : str, default "optimal"
        What the measurement is best at.

        - "optimal" has the highest success without a wrong verdict.
        - "equal" is never wrong either, and has the same success for every state.
        - "min-error" always gives a verdict, and is wrong as seldom as possible.
        - "max-confidence" makes each verdict as likely to be right as possible.
        - "square-root" is the "pretty good" measurement, whose error is close to the least.
        - "exclude" rules a state out: verdict k says that the state was not state k.
    labels : list of str, optional
        A different name for each state, by default "0", "1" and so on. An `Ensemble` has its own labels.
    copies : int, default 1
        The number of copies of the state that are measured together. This can make dependent states independent.
    min_success : float, optional
        The least success that every state must have, with the strategy "optimal". Give at most one of `min_success`,
        `max_error` and `inconclusive`.
    max_error : float, optional
        The total probability of a wrong verdict that is allowed, with "optimal", "min-error" or "exclude".
    inconclusive : float, optional
        A fixed total probability of an inconclusive result, with "optimal", "min-error" or "exclude".
    groups : list of str, optional
        The name of a group for each state. The verdicts are then the groups, in the order in which they first appear.
    modes : int, optional
        The most modes that an unambiguous measurement may take. If the optimum needs more, the result is the best
        that a search finds, and its `bound` stays that of the optimum.
    solver : {"native", "cvxpy"}, default "native"
        Neumark's own solvers, or the library CVXPY as a slow reference.
    allow_zero : bool, default False
        If no unambiguous measurement exists, return the one that is always inconclusive, with a success of 0, in place
        of the error. This lets a curve of the success run up to an overlap of 1.

    Returns
    -------
    Measurement
        The measurement, with its success and its POVM.

    Raises
    ------
    InputError
        If an argument cannot be used, or the strategy is impossible for these states. For example, no unambiguous
        measurement exists if every state is a superposition of the others; but see `allow_zero`.
    CheckError
        If the result misses its proven bound or the promise of its strategy, as it can for nearly dependent states.

    Examples
    --------
    Two states with an overlap of 0.6 are identified without error in 40% of the shots. A measurement that always
    answers is right in 90% of them.

    >>> import neumark
    >>> states = [[1, 0], [0.6, 0.8]]
    >>> neumark.discriminate(states).success.round(6)
    array([0.4, 0.4])
    >>> round(neumark.discriminate(states, strategy="min-error").total_success, 6)
    0.9
    >>> pairs = [{"overlaps": [[1, s], [s, 1]]} for s in (0, 0.5, 1)]
    >>> [round(neumark.discriminate(pair, allow_zero=True).total_success, 6) for pair in pairs]
    [1.0, 0.5, 0.0]
    """
    check_choice("strategy", strategy, STRATEGIES)
    chosen = Strategy(strategy, min_success, max_error, inconclusive, modes)
    ensemble = _ensemble(states, priors, labels, groups)
    try:
        return find_measurement(ensemble, chosen, solver, copies)
    except DependentStatesError:
        if not allow_zero:
            raise
    ensemble = ensemble.with_copies(copies)
    no_rows, no_verdicts = np.empty((0, ensemble.dimension)), np.empty(0, dtype=np.intp)
    return Measurement(ensemble, no_rows, no_verdicts, verdict_labels(ensemble, chosen), chosen, bound=0.0)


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
    """Find the best measurement for telling some states apart, and build its circuit.

    The measurement is that of `discriminate`, which says more about the arguments that the two functions share.

    Parameters
    ----------
    states : array_like, list, dict or Ensemble
        The states, as kets (one in each row), density matrices, QuTiP objects, or a list that mixes these. A
        dictionary gives their "overlaps", their "stokes" vectors or their "coherent" amplitudes.
    priors : array_like of float, optional
        The probability that each state is sent. By default all are equal.
    strategy : str, default "optimal"
        What the measurement is best at. "optimal" and "equal" never give a wrong verdict. "min-error",
        "max-confidence" and "square-root" may. "exclude" rules a state out.
    layout : str, default "compact"
        The arrangement of the beam splitters. All layouts give the same statistics.

        - "compact" joins neighbouring modes, and builds only what leads to a verdict. Use it for chips.
        - "sparse" joins any two modes, and uses zeros and symmetry to save beam splitters. Use it for bulk optics.
        - "clements" builds a whole unitary as a rectangle of beam splitters between neighbouring modes.
        - "reck" builds it as a triangle.
        - "two-level" builds it from the paper's rotations, between any two modes.
    labels : list of str, optional
        A different name for each state.
    copies : int, default 1
        The number of copies of the state that are measured together.
    min_success : float, optional
        The least success that every state must have. Give at most one of this and the next two arguments.
    max_error : float, optional
        The total probability of a wrong verdict that is allowed.
    inconclusive : float, optional
        A fixed total probability of an inconclusive result.
    groups : list of str, optional
        The name of a group for each state, if only the groups are to be told apart.
    modes : int, optional
        The most modes that an unambiguous measurement may take.
    solver : {"native", "cvxpy"}, default "native"
        Neumark's own solvers, or the library CVXPY as a slow reference.

    Returns
    -------
    Program
        The measurement, its circuit, and the meaning of each detector.

    Raises
    ------
    InputError
        If an argument cannot be used, or the strategy is impossible for these states.
    CheckError
        If the measurement misses its proven bound, or the circuit does not give the measurement's statistics.

    Examples
    --------
    >>> import neumark
    >>> program = neumark.compile([[1, 0], [0.6j, 0.8]], labels=["H", "tilted"])
    >>> program.circuit
    <Circuit: 3 modes, 2 beam splitters, depth 2>
    >>> program.probabilities.round(6)  # the columns are H, tilted and inconclusive
    array([[0.4, 0. , 0.6],
           [0. , 0.4, 0.6]])
    """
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
    return lower_measurement(measurement, layout)


def compile_povm(
    povm: object,
    states: object = None,
    layout: str = "compact",
    *,
    labels: Sequence[str] | None = None,
    inconclusive_element: int | None = None,
) -> Program:
    """Build the circuit for a POVM that you already have.

    Verdict k is element k of the POVM, and gets as many detectors as the rank of that element.

    Parameters
    ----------
    povm : array_like, shape (elements, d, d)
        The elements, which are positive matrices that add up to the identity. If rounding has left them slightly off,
        they are repaired, with a notice.
    states : array_like, list or Ensemble, optional
        The states that simulations send in, by default one photon in each input in turn. If there are as many states
        as verdicts, verdict k identifies state k.
    layout : {"compact", "sparse", "clements", "reck", "two-level"}, default "compact"
        The arrangement of the beam splitters, as in `compile`.
    labels : list of str, optional
        A name for each verdict.
    inconclusive_element : int, optional
        The number, from 0, of the element that stands for the inconclusive result. That element gives no verdict, and
        is left out when the verdicts are counted.

    Returns
    -------
    Program
        The measurement, its circuit, and the meaning of each detector.

    Raises
    ------
    InputError
        If the matrices are not close to a POVM, or the states or labels do not fit them.

    Examples
    --------
    >>> import neumark
    >>> povm = [[[0.5, 0], [0, 0]], [[0, 0], [0, 1]], [[0.5, 0], [0, 0]]]
    >>> program = neumark.compile_povm(povm, labels=["H", "V"], inconclusive_element=2)
    >>> program.probabilities.round(6)  # a row for a photon in each input
    array([[0.5, 0. , 0.5],
           [0. , 1. , 0. ]])
    """
    check_choice("layout", layout, LAYOUTS)
    ensemble = None if states is None else _ensemble(states, None, None, None)
    return lower_measurement(given_povm(povm, ensemble, labels, inconclusive_element), layout)


def decompose(unitary: object, layout: str = "clements") -> Circuit:
    """Build a circuit of beam splitters and phase shifters that has exactly the given unitary.

    Parameters
    ----------
    unitary : array_like, shape (modes, modes)
        The matrix U, which maps amplitudes as out = U · in. If rounding has left it slightly off, the nearest unitary
        takes its place, with a notice.
    layout : {"clements", "reck", "two-level", "compact", "sparse"}, default "clements"
        The arrangement of the beam splitters, as in `compile`.

    Returns
    -------
    Circuit
        The circuit, including the phases at its outputs.

    Raises
    ------
    InputError
        If the matrix is not square, or not close to a unitary.

    Examples
    --------
    >>> import neumark
    >>> import numpy as np
    >>> U = [[0.6, 0.8j], [0.8j, 0.6]]
    >>> circuit = neumark.decompose(U)
    >>> circuit.beam_splitters, np.allclose(circuit.unitary(), U)
    (1, True)
    """
    check_choice("layout", layout, LAYOUTS)
    return lower_unitary(checked_unitary(unitary), layout)


def compile_unitary(unitary: object, layout: str = "clements") -> Program:
    """Build the circuit of `decompose` as a program, which you can simulate or put on a chip.

    Parameters
    ----------
    unitary : array_like, shape (modes, modes)
        The matrix U, which maps amplitudes as out = U · in. It is repaired as in `decompose`.
    layout : {"clements", "reck", "two-level", "compact", "sparse"}, default "clements"
        The arrangement of the beam splitters, as in `compile`.

    Returns
    -------
    Program
        The circuit with a detector on every output. Its states are one photon in each input in turn.

    Raises
    ------
    InputError
        If the matrix is not square, or not close to a unitary.

    Examples
    --------
    >>> import neumark
    >>> neumark.compile_unitary([[0.6, 0.8j], [0.8j, 0.6]]).probabilities.round(6)
    array([[0.36, 0.64, 0.  ],
           [0.64, 0.36, 0.  ]])
    """
    check_choice("layout", layout, LAYOUTS)
    matrix = checked_unitary(unitary)
    return Program.of(given_unitary(matrix), lower_unitary(matrix, layout), tuple(range(len(matrix))), layout)


def lower_onto(
    program: Program, modes: int, *, inputs: Sequence[int] | None = None, outputs: Sequence[int] | None = None
) -> Iterator[Program]:
    """Build other circuits for a program's measurement, on a given number of modes and with given ports.

    There is a circuit for each mesh that Neumark knows, and each joins only neighbouring modes, as a chip does.

    Parameters
    ----------
    program : Program
        The program whose measurement is to be built again.
    modes : int
        The number of modes of the new circuits, such as the number of ports of a chip.
    inputs : list of int, optional
        The mode that each component of a state enters. By default these are the first modes.
    outputs : list of int, optional
        The mode of each conclusive detector, in the order of their verdicts. By default Neumark chooses them.

    Returns
    -------
    iterator of Program
        Programs with the same measurement. Those whose circuits touch the fewest modes come first.

    Raises
    ------
    InputError
        If the measurement needs more modes, or `inputs` or `outputs` do not give a different mode for each.

    Examples
    --------
    >>> import neumark
    >>> program = neumark.compile([[1, 0], [0.6, 0.8]])
    >>> moved = next(neumark.lower_onto(program, 4, inputs=[1, 2], outputs=[3, 0]))
    >>> moved.inputs, moved.outcomes
    ((1, 2), (1, None, None, 0))
    """
    entering, leaving = checked_wiring(program.measurement, modes, inputs, outputs)
    return circuits_on_modes(program.measurement, modes, entering, leaving)


def _ensemble(
    states: object, priors: object, labels: Sequence[str] | None, groups: Sequence[object] | None
) -> Ensemble:
    if not isinstance(states, Ensemble):
        return Ensemble.from_states(states, priors, labels, groups=groups)
    if priors is not None or labels is not None:
        raise InputError("an Ensemble has its own priors and labels; leave them out, or pass its kets instead")
    return states if groups is None else replace(states, groups=checked_groups(groups, len(states)))
