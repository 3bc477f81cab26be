"""From an ensemble and a strategy to a checked measurement."""

from dataclasses import replace
from importlib import import_module

import numpy as np

from neumark.advice import Option, Remedy
from neumark.choices import SOLVERS, Strategy, check_choice
from neumark.errors import CheckError, InputError, notify, quoted
from neumark.frontend.measurement import Measurement, right_verdicts, verdict_labels
from neumark.frontend.solver.answer import Answer
from neumark.frontend.strategies.reciprocal import OTHER_STRATEGIES
from neumark.frontend.strategies.task import Task
from neumark.limits import ACCURACY, TOO_NEAR
from neumark.numerics.arrays import Mask
from neumark.numerics.linear_algebra import product
from neumark.progress import progress
from neumark.states.ensemble import DEPENDENT, Ensemble

# What rounding may add to a probability. Without errors even a far smaller success must keep its digits.
_ROUNDING = 1e-12
# Rounding may put a success above its bound by this share, and by this much in the root of a tiny one.
_BOUND_ROUNDING, _ROUNDED_AMPLITUDE = 1e-11, 1e-14


def find_measurement(single: Ensemble, strategy: Strategy, solver: str, copies: int) -> Measurement:
    check_choice("solver", solver, SOLVERS)
    ensemble = single.with_copies(copies)
    progress.step("preparing to solve: the overlaps of %d states", len(ensemble))
    task = Task(ensemble, right_verdicts(ensemble, strategy), single, ensemble.priors)
    if strategy.promise.rules_out and task.verdicts < 2:
        raise InputError("exclusion needs at least two states or groups, since it rules one of them out")

    def as_measurement(answer: Answer) -> Measurement:
        progress.step("solved; checking the measurement")
        rows = product(answer.rows, ensemble.span[0], "AB†")
        return Measurement(ensemble, rows, answer.verdicts, verdict_labels(ensemble, strategy), strategy, answer.bound)

    try:
        answer = import_module(f"{__package__}.{strategy.promise.module}").find(task, strategy, solver)
        measurement = as_measurement(answer)
        bound = _checked_bound(measurement)
        if strategy.modes is not None:
            from neumark.frontend.strategies.few_modes import on_few_modes

            measurement = as_measurement(on_few_modes(task, answer, strategy.modes))
    except np.linalg.LinAlgError as error:
        raise CheckError(f"a matrix factorisation failed ({error})", remedies=TOO_NEAR) from None
    if fault := _broken_promise(measurement):
        raise CheckError(f"the measurement {fault}", remedies=TOO_NEAR)
    if len(set(measurement.verdicts.tolist())) < task.verdicts or not task.has_a_verdict_for_each_ket:
        _warn_of_unnamed_states(measurement, task)
    return measurement if bound == measurement.bound else replace(measurement, bound=bound)


def _broken_promise(measurement: Measurement) -> str:
    """What the measurement itself does against its promise, whatever the solver said. Empty if nothing."""
    strategy, error, success = measurement.strategy, measurement.error, measurement.success
    if not measurement.probabilities.sum(axis=1).max() < 1 + 100 * _ROUNDING:
        return "gives more light than it gets"
    most_error = (strategy.max_error or 1.0) * (1 + ACCURACY) + _ROUNDING**2
    if strategy.is_unambiguous:
        most_error = _ROUNDING * measurement.total_success + DEPENDENT**2
    if error > most_error:
        return f"is wrong with a probability of {error:.9g}"
    if strategy.inconclusive and abs(measurement.inconclusive - strategy.inconclusive) > 100 * _ROUNDING:
        return f"has an inconclusive rate of {measurement.inconclusive:.9g}"
    if strategy.promise.equal_success and np.ptp(success) > ACCURACY * success.max():
        return f"has successes from {success.min():.9g} to {success.max():.9g}"
    return ""


def _checked_bound(measurement: Measurement) -> float | None:
    """The bound, if the measurement comes close to it, and exceeds it by no more than rounding."""
    strategy, bound = measurement.strategy, measurement.bound
    if bound is None:
        return None
    reached = measurement.total_success + (0 if strategy.promise.maximises == "success" else measurement.error)
    rounding = _BOUND_ROUNDING * bound + _ROUNDED_AMPLITUDE * np.sqrt(reached)
    if not -rounding <= bound - reached <= ACCURACY * bound + (0 if strategy.is_unambiguous else _ROUNDING):
        cause = f"the measurement reaches {reached:.15g}, but the proven bound is {bound:.15g}"
        raise CheckError(cause, remedies=TOO_NEAR)
    return max(bound, reached)


def _warn_of_unnamed_states(measurement: Measurement, task: Task) -> None:
    ensemble, strategy = measurement.ensemble, measurement.strategy
    if strategy.promise.rules_out:
        unused = np.setdiff1d(np.arange(len(measurement.labels)), measurement.verdicts)
        if len(unused):
            notify(f"the measurement never gives the verdict {quoted(measurement.labels[k] for k in unused)}")
        return
    possible = task.identifiable if strategy.is_unambiguous else np.ones(len(ensemble), dtype=bool)
    if not possible.all():
        notify(
            f"a measurement without errors never identifies state {_names(ensemble, ~possible)}, which the other "
            f"{'groups' if ensemble.groups else 'states'} span",
            remedies=[Remedy("to identify every state, try {}", Option("copies", "K")), OTHER_STRATEGIES],
        )
    unnamed = possible & ~measurement.right_verdicts[:, measurement.verdicts].any(axis=1)
    if unnamed.any():
        subject, words, options = "the optimum", "try {}", [Option("min_success", "P")]
        if possible.all():
            words, options = "try {} or {}", [*options, Option("strategy", "equal")]
        if strategy.modes is not None:
            subject = f"the measurement on {strategy.modes} modes"
            words, options = "leave out {}, and " + words, [Option("modes"), *options]
        elif not strategy.is_unambiguous:
            subject, words, options = "the measurement", "raise its prior, or try {}", [Option("copies", "K")]
        remedy = Remedy("to identify it, " + words, *options)
        notify(f"{subject} never identifies state {_names(ensemble, unnamed)}", remedies=[remedy])


def _names(ensemble: Ensemble, states: Mask) -> str:
    return quoted(ensemble.labels[state] for state in np.flatnonzero(states))
