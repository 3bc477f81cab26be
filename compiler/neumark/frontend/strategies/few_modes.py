"""Unambiguous measurements for a chip with few ports."""

import numpy as np

from neumark.errors import CheckError, InputError
from neumark.frontend.dilation import defect_factor
from neumark.frontend.solver.povm.few_columns import best_with_columns
from neumark.frontend.solver.povm.solve import as_solution
from neumark.frontend.strategies.answer import Answer
from neumark.frontend.strategies.task import Task
from neumark.limits import MAX_SEARCHED_MODES, check_limit
from neumark.numerics.arrays import squared


def on_few_modes(task: Task, unrestricted: Answer, modes: int) -> Answer:
    """The optimum if it fits, and otherwise the best that we find. The bound stays that of the optimum."""
    if modes < task.ensemble.dimension:
        raise InputError(
            f"the states enter in {task.ensemble.dimension} modes, so --modes {modes} is too few; they span "
            f"{task.dimension} dimensions, and can be written with no fewer components than that"
        )
    needed = task.dimension + defect_factor(unrestricted.rows).shape[1]
    if needed <= modes:
        return unrestricted
    check_limit("--modes", modes, MAX_SEARCHED_MODES, f"leave it out, and the optimum takes {needed} modes")
    problem = task.unambiguous_problem
    # What a verdict adds to the optimum, plus what it could reach alone.
    promise = np.trace(problem.rewards, axis1=1, axis2=2).real.copy()
    np.add.at(promise, unrestricted.verdicts, squared(unrestricted.rows @ task.weighted).sum(axis=1))
    factors = best_with_columns(problem, modes, promise)
    if factors is None:
        raise CheckError(f"we found no unambiguous measurement on {modes} modes; the optimum takes {needed}")
    solution = as_solution(problem, factors, unrestricted.bound or 1.0)
    return Answer(solution.rows, solution.outcomes, solution.bound)
