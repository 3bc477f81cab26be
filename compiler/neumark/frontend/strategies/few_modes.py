"""Unambiguous measurements for a chip with few ports. The problem is not convex, so this is a search.

We give detectors to verdicts one at a time, and follow the best ways to do so (a beam search). It counts its work
instead of watching a clock, and of equally good choices it takes the first.
"""

from dataclasses import dataclass, replace

import numpy as np

from neumark.advice import Option
from neumark.errors import CheckError, InputError
from neumark.frontend.dilation import defect_factor
from neumark.frontend.solver.answer import Answer
from neumark.frontend.solver.povm.fixed_ranks import with_ranks
from neumark.frontend.solver.povm.problem import PovmProblem
from neumark.frontend.solver.povm.solve import check_size
from neumark.frontend.solver.solve import solve
from neumark.frontend.strategies.task import Task
from neumark.frontend.strategies.unambiguous import weighted_rows
from neumark.limits import MAX_SEARCHED_MODES, check_limit
from neumark.numerics.arrays import squared
from neumark.numerics.linear_algebra import one_thread
from neumark.numerics.ties import TIED, ascending_order
from neumark.progress import progress
from neumark.states.ensemble import DEPENDENT

# For each number of detectors: how many choices of verdicts we look at, and for how many we climb to a local optimum.
_CHOICES, _CLIMBS, _STARTS = 100, 20, 2
# A further detector must gain this share of the success.
_LEAST_GAIN = 1e-7
# A detector with less than this squared norm is one that the climb has switched off.
_SWITCHED_OFF = 1e-13


@dataclass(frozen=True)
class _Assignment:
    """A verdict for each detector, in ascending order. Without an `answer` that fits, `success` is only a hope."""

    verdicts: tuple[int, ...]
    success: float
    answer: Answer | None = None


def on_few_modes(task: Task, unrestricted: Answer, modes: int) -> Answer:
    """The optimum if it fits, and otherwise the best that we find. The bound stays that of the optimum."""
    if modes < task.ensemble.dimension:
        raise InputError(
            f"the states enter in {task.ensemble.dimension} modes, so {Option('modes', modes)} is too few; they span "
            f"{task.dimension} dimensions, and can be written with no fewer components than that"
        )
    needed = task.dimension + _added_modes(unrestricted)
    if needed <= modes:
        return unrestricted
    check_limit(str(Option("modes")), modes, MAX_SEARCHED_MODES, f"leave it out, and the optimum takes {needed} modes")
    check_size(task.verdicts + 1, task.dimension, "native")

    def search(task: Task) -> Answer:
        problem = task.unambiguous_problem
        # What a verdict could reach alone, plus what it adds to the optimum.
        prospects = np.trace(problem.rewards, axis1=1, axis2=2).real.copy()
        np.add.at(prospects, unrestricted.verdicts, squared(unrestricted.rows @ task.rewarded).sum(axis=1))
        order = ascending_order(-prospects, TIED * prospects.max())
        useful = order[prospects[order] > DEPENDENT**2 * task.importance.max()]
        best = _searched(problem, useful.tolist(), modes - task.dimension)
        if best is None:
            raise CheckError(f"we found no unambiguous measurement on {modes} modes; the optimum takes {needed}")
        return replace(best, bound=unrestricted.bound).in_echelon_form()

    with one_thread():
        return task.serving_rare_states(search)


def _searched(problem: PovmProblem, useful: list[int], added: int) -> Answer | None:
    beam = [best := _Assignment((), 0.0)]
    while beam:
        progress.step("searching with %d detectors", len(beam[0].verdicts) + 1)
        to_beat: dict[tuple[int, ...], float] = {}
        for parent in beam:
            for verdict in useful:
                if parent.verdicts.count(verdict) < problem.sizes[verdict]:
                    to_beat.setdefault(tuple(sorted((*parent.verdicts, verdict))), parent.success * (1 + _LEAST_GAIN))
        choices = [_relaxed(problem, verdicts, added) for verdicts in list(to_beat)[:_CHOICES]]
        choices = [choice for choice in _best_first(choices) if choice.success > to_beat[choice.verdicts]]
        unsure = [choice.verdicts for choice in choices if choice.answer is None]
        choices += [_climbed(problem, verdicts, added) for verdicts in unsure[:_CLIMBS]]
        beam = [
            choice for choice in _best_first(choices) if choice.answer and choice.success > to_beat[choice.verdicts]
        ]
        if beam and beam[0].success > best.success * (1 + _LEAST_GAIN):
            best = beam[0]
    if best.answer and not _relaxed(problem, best.verdicts, added).answer:
        return _climbed(problem, best.verdicts, added, finish=True).answer or best.answer
    return best.answer


def _relaxed(problem: PovmProblem, verdicts: tuple[int, ...], added: int) -> _Assignment:
    """Where each verdict has one direction, the optimum on any number of modes is quick to find, and often fits."""
    chosen = np.array(verdicts)
    if (problem.sizes[chosen] > 1).any():
        return _Assignment(verdicts, 1.0)
    directions, gains = problem.bases[chosen, :, 0].T, problem.rewards[chosen, 0, 0].real
    optimum = solve(directions, gains)
    answer = weighted_rows(directions, chosen, optimum)
    return _Assignment(verdicts, gains @ optimum.x, answer if _added_modes(answer) <= added else None)


def _climbed(problem: PovmProblem, verdicts: tuple[int, ...], added: int, *, finish: bool = False) -> _Assignment:
    found = with_ranks(problem, np.array(verdicts), added, _STARTS, finish=finish)
    if found is None:
        return _Assignment(verdicts, 0.0)
    success, rows = found
    lit = squared(rows).sum(axis=1) > _SWITCHED_OFF
    answer = Answer(rows[lit], np.array(verdicts)[lit], None)
    return _Assignment(verdicts, success, answer if lit.any() and _added_modes(answer) <= added else None)


def _added_modes(answer: Answer) -> int:
    return int(defect_factor(answer.rows).shape[1])


def _best_first(choices: list[_Assignment]) -> list[_Assignment]:
    successes = np.array([choice.success for choice in choices])
    return [choices[k] for k in ascending_order(-successes, _LEAST_GAIN * successes.max(initial=0))]
