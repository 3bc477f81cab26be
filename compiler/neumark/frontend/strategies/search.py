"""From an ensemble and a strategy to a checked measurement."""

from dataclasses import replace

import numpy as np

from neumark.choices import SOLVERS, Strategy, check_choice
from neumark.errors import CheckError, notify, quoted
from neumark.frontend.measurement import Measurement
from neumark.frontend.strategies.answer import Answer
from neumark.frontend.strategies.max_confidence import max_confidence
from neumark.frontend.strategies.unambiguous import unambiguous
from neumark.numerics.linear_algebra import product
from neumark.states.ensemble import Ensemble

ACCURACY = 1e-6


def find_measurement(single: Ensemble, strategy: Strategy, solver: str, copies: int) -> Measurement:
    check_choice("solver", solver, SOLVERS)
    ensemble = single.with_copies(copies)
    answer = _answer(ensemble, strategy, solver, single)
    rows = product(answer.rows, ensemble.span[0], "AB†")
    measurement = Measurement(ensemble, rows, answer.verdicts, ensemble.labels, strategy, answer.bound)
    _warn_of_unnamed_states(measurement)
    if answer.bound is None:
        return measurement
    reached = measurement.total_success
    if strategy.name == "max-confidence":
        reached = float(ensemble.priors @ measurement.probabilities[:, :-1].sum(axis=1))
    if not abs(reached - answer.bound) <= ACCURACY * answer.bound + (0 if strategy.is_unambiguous else 1e-12):
        raise CheckError(
            f"the measurement reaches {reached:.9g}, but the proven bound is {answer.bound:.9g}; the states may be "
            "too near dependent for double precision, so try --copies or another strategy"
        )
    # Rounding can put the last digits of the success above the bound.
    return replace(measurement, bound=max(answer.bound, reached))


def _answer(ensemble: Ensemble, strategy: Strategy, solver: str, single: Ensemble) -> Answer:
    if strategy.name == "max-confidence":
        return max_confidence(ensemble, solver)
    may_be_dependent = strategy.max_error == 0 and len(ensemble.span[1]) < len(ensemble)
    if strategy.is_unambiguous and ensemble.is_pure and not may_be_dependent:
        return unambiguous(ensemble, strategy, solver, single)
    from neumark.frontend.strategies.general import unambiguous_by_supports, with_errors

    return (unambiguous_by_supports if strategy.is_unambiguous else with_errors)(ensemble, strategy)


def _warn_of_unnamed_states(measurement: Measurement) -> None:
    unnamed = np.setdiff1d(np.arange(len(measurement.labels)), measurement.verdicts)
    if len(unnamed):
        remedy = "try --min-success P or --strategy equal"
        if not measurement.strategy.is_unambiguous:
            remedy = "raise its prior, or try --copies K"
        elif not measurement.ensemble.is_pure or len(measurement.ensemble.span[1]) < len(measurement.labels):
            remedy = "allow errors with --max-error, or if its support reaches beyond the others', set a floor"
        names = quoted(measurement.labels[state] for state in unnamed)
        notify(f"the optimum never identifies state {names}; to name every state, {remedy}")
