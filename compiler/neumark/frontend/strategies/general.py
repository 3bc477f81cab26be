"""Strategies that search over whole POVMs: those that allow errors, and unambiguous ones with no smaller program."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from neumark.advice import Option, Remedy
from neumark.choices import Strategy
from neumark.errors import CheckError, InputError
from neumark.frontend.solver.answer import Answer
from neumark.frontend.solver.povm.problem import PovmProblem
from neumark.frontend.solver.povm.solve import check_size, solve_povm
from neumark.frontend.strategies.task import NO_SUPPORT, Task
from neumark.frontend.strategies.unambiguous import possible_floor
from neumark.limits import ACCURACY, MAX_FLOOR_ENTRIES, check_limit
from neumark.numerics.arrays import Matrix, Real, adjoint
from neumark.numerics.linear_algebra import thin_svd

# A limit below this is as good as 0 in double precision, and its square root must not underflow in the solver.
_LEAST_LIMIT = 1e-100
# A common success below this share of what the weakest state could have alone is the solver's rounding of 0.
_NO_SUCCESS = 1e-9
# At the highest floor itself the problem has no interior, so we stay this share below it. That alone lets a
# success grow by about its square root.
_FLOOR_MARGIN, _BEYOND_THE_MARGIN = 1e-8, 2e-3


def with_errors(task: Task, strategy: Strategy, solver: str) -> Answer:
    """The most success with no limit (Helstrom), a limit on errors, or a fixed inconclusive rate."""
    count, size = task.verdicts, task.dimension
    check_size(count + 1, size, solver)
    nothing = task.weighted[:, :0]
    # Outcome k costs Tr(Π_k C C†), for these C.
    if strategy.max_error is not None:
        limit, charged = strategy.max_error, [*(task.weighted[:, ~right] for right in task.right_kets), nothing]
    elif not strategy.inconclusive:
        return solve_povm(task.problem([np.eye(size)] * count + [nothing]), solver)
    elif strategy.inconclusive < 0.5:  # the smaller of the two rates is the one that needs its digits
        limit, charged = strategy.inconclusive, [nothing] * count + [task.weighted]
    else:
        limit, charged = 1 - strategy.inconclusive, [task.weighted] * count + [nothing]
    limit = max(limit, _LEAST_LIMIT)
    # A direction that only states without a prior reach stays inconclusive. Verdicts would tie for it, at a mode each.
    left, roots, _ = thin_svd(task.rewarded)
    spaces = [left[:, roots > NO_SUPPORT]] * count + [np.eye(size)]
    bases, charges = zip(*map(_eigenvectors_and_values, charged, spaces), strict=True)
    problem = task.problem(list(bases))
    problem = replace(
        problem,
        reach=problem.reach * np.sqrt(limit / np.maximum(charges, limit)),
        costs=np.array([[np.diag(charge) for charge in charges]]),
        limits=np.array([limit]),
        exact=np.array([strategy.max_error is None]),
    )
    return solve_povm(problem, solver)


def unambiguous_by_supports(task: Task, strategy: Strategy, solver: str) -> Answer:
    """A verdict may click only where no state for which it is wrong has support (Rudolph, Spekkens and Turner)."""
    if not strategy.promise.equal_success and not strategy.min_success:
        return task.serving_rare_states(lambda task: solve_povm(task.unambiguous_problem, solver))
    problem = task.unambiguous_problem
    states = np.flatnonzero(task.identifiable)
    check_limit("states × outcomes × dimension²", len(states) * problem.bases.size, MAX_FLOOR_ENTRIES, "use fewer")
    successes = np.array([task.gains(problem.bases, task.ladder * (task.owners == state)) for state in states])
    fairest = _fairest(problem, successes, strategy.promise.equal_success, solver)
    if strategy.promise.equal_success:
        return fairest
    highest = fairest.bound or 0.0
    floor = possible_floor(strategy.min_success or 0.0, highest)

    def above_floor(task: Task) -> Answer:
        floors = np.full(len(states), min(floor, highest * (1 - _FLOOR_MARGIN)))
        limited = replace(task.unambiguous_problem, costs=-successes, limits=-floors, exact=np.zeros(len(states), bool))
        return solve_povm(limited, solver)

    if floor < highest * (1 - ACCURACY):
        return task.serving_rare_states(above_floor)
    # The fairest measurement neglects states that could have more. So near its floor, the solver may fail to help them.
    with suppress(CheckError):
        generous = task.serving_rare_states(above_floor)
        if (task.successes(generous) - task.successes(fairest)).max() > _BEYOND_THE_MARGIN * highest:
            return generous
    return replace(fairest, bound=None)


def most_answers(task: Task, subspaces: list[Matrix], solver: str) -> Answer:
    """The fewest inconclusive results, with each verdict kept to its subspace."""
    check_size(task.verdicts + 1, task.dimension, solver)
    problem = task.problem([*subspaces, np.eye(task.dimension)])
    seen = adjoint(problem.bases) @ task.rewarded
    seen[-1] = 0
    return solve_povm(replace(problem, rewards=seen @ adjoint(seen)), solver)


def _fairest(problem: PovmProblem, successes: Matrix, equal: bool, solver: str) -> Answer:
    """The highest success t that all states reach or, if `equal`, that all have. Its bound is on t.

    To keep this a problem over POVMs, t is the element of a further outcome, in a further dimension.
    """
    most = np.trace(successes, axis1=2, axis2=3).real.sum(axis=1).min()

    def widened(matrices: Matrix, entry: float) -> Matrix:
        wide = np.pad(matrices, [(0, 0)] * (matrices.ndim - 3) + [(1, 0), (0, 1), (0, 1)])
        wide[..., 0, 0, 0] = entry
        return wide

    bases, reach = widened(problem.bases, 0), np.pad(problem.reach, [(1, 0), (0, 1)])
    bases[0, -1, 0] = bases[-1, -1, -1] = reach[0, 0] = reach[-1, -1] = 1
    rewards, costs, count = widened(0 * problem.rewards, most), widened(-successes, most), len(successes)
    solution = solve_povm(PovmProblem(bases, rewards, costs, reach, np.zeros(count), np.full(count, equal)), solver)
    if solution.bound < _NO_SUCCESS * most:
        floor = Remedy("try {}", Option("min_success", "P"))
        raise InputError("no measurement gives these states the same success, other than 0", remedies=[floor])
    real = solution.verdicts > 0
    return Answer(solution.rows[real, :-1], solution.verdicts[real] - 1, solution.bound)


def _eigenvectors_and_values(columns: Matrix, space: Matrix) -> tuple[Matrix, Real]:
    """Of C C† within a space, from C itself, so that small eigenvalues keep their digits. Zeros pad the values."""
    size = space.shape[1]
    vectors, roots, _ = thin_svd(np.hstack([adjoint(space) @ columns, np.zeros((size, size))]))
    return space @ vectors, np.pad(roots**2, (0, len(space) - size))
