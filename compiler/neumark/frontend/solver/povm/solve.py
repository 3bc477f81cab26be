"""Clean a solver's estimates into exact POVMs of low rank, until the certificate confirms one."""

import numpy as np

from neumark.advice import Option, Remedy
from neumark.errors import CheckError
from neumark.frontend.solver.answer import Answer
from neumark.frontend.solver.povm.newton_finish import newton_finish
from neumark.frontend.solver.povm.problem import PovmProblem, packed, side_by_side, used_columns
from neumark.frontend.solver.povm.repair import repaired
from neumark.frontend.solver.povm.ties import among_ties
from neumark.limits import ACCURACY, MAX_POVM_DIMENSION, MAX_POVM_UNKNOWNS, MAX_REFERENCE_UNKNOWNS, check_limit
from neumark.numerics.arrays import Matrix, adjoint
from neumark.numerics.linear_algebra import nearest_isometry, one_thread

# Relative gaps: the one at which we stop, and what we would give up of the objective to save a mode.
_GOOD_GAP, _WORTH_A_MODE = 1e-11, 1e-9
# Columns are kept up to the first of these indicators that gives a POVM. One whose slack vanishes with it has 1/2.
_INDICATORS = (0.25, 0.75, 1.0)


def check_size(outcomes: int, dimension: int, solver: str) -> None:
    remedy = (
        "use fewer states or copies; kets without groups may be many more with the strategies optimal, equal, "
        "min-error, max-confidence and square-root"
    )
    if solver == "native":
        remedies: list[str | Remedy] = [remedy]
        if outcomes * dimension**2 <= MAX_REFERENCE_UNKNOWNS:
            remedies.insert(0, Remedy("try {}, which is slow and may fail", Option("solver", "cvxpy")))
        check_limit("the dimension that the states span", dimension, MAX_POVM_DIMENSION, *remedies)
    most = MAX_POVM_UNKNOWNS if solver == "native" else MAX_REFERENCE_UNKNOWNS
    check_limit("the number of unknowns (outcomes × dimension²)", outcomes * dimension**2, most, remedy)


def solve_povm(problem: PovmProblem, solver: str) -> Answer:
    problem, unit = problem.normalised()
    with one_thread():
        found, bound = _candidates(problem, solver)
        reached = max((value for value, _ in found), default=0.0)
        if not found or not abs(bound - reached) <= ACCURACY * max(bound, ACCURACY):
            raise CheckError(
                f"the {solver} solver reaches {reached * unit:.9g}, which we cannot confirm against the bound "
                f"{bound * unit:.9g}",
                remedies=["try a less extreme target", "states that are further from dependent"],
            )
        enough = reached - _WORTH_A_MODE * abs(reached)
        good = [factors for value, factors in reversed(found) if value >= enough]
        best = min(good, key=lambda factors: used_columns(factors).sum())
        best = next((chosen for chosen in among_ties(problem, best) if problem.value(chosen) >= enough), best)
    used = used_columns(best)
    rows = nearest_isometry(adjoint(side_by_side(problem.bases @ best)[:, used.ravel()]))
    outcomes = np.nonzero(used)[0]
    conclusive = outcomes < len(used) - 1
    return Answer(rows[conclusive], outcomes[conclusive], bound * unit).in_echelon_form()


def _candidates(problem: PovmProblem, solver: str) -> tuple[list[tuple[float, Matrix]], float]:
    """Exact POVMs with their values, and the lowest bound."""
    if solver == "native":
        from neumark.frontend.solver.povm.interior_point import interior_points as estimates
    else:
        from neumark.frontend.solver.povm.reference import reference_points as estimates
    found: list[tuple[float, Matrix]] = []
    bound = np.inf
    for estimate in estimates(problem):
        choices = [packed(estimate.factors, estimate.indicators < most) for most in _INDICATORS]
        if finished := newton_finish(problem, choices[0], estimate.duals[-1]):
            optimum, dual = finished
            value, bound = problem.value(optimum), min(bound, problem.upper_bound(dual))
            if bound - value < _GOOD_GAP * bound:
                return [(value, optimum)], bound
        if estimate.is_rough:
            continue
        bound = min(bound, *map(problem.upper_bound, estimate.duals))
        for choice in choices:
            if (factors := repaired(problem, choice)) is not None:
                found.append((value := problem.value(factors), factors))
                if choice is choices[0] and bound - value < _GOOD_GAP * bound:
                    return found, bound
                if bound - value < ACCURACY * bound:
                    break
    return found, bound
