"""What a measurement is for: the states on their span, and which verdicts are right for each."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neumark.errors import CheckError
from neumark.frontend.solver.answer import Answer
from neumark.frontend.solver.povm.problem import PovmProblem
from neumark.frontend.strategies.reciprocal import reciprocals_that_exist
from neumark.numerics.arrays import Index, Mask, Matrix, Real, adjoint, squared
from neumark.numerics.linear_algebra import orthogonal_complement, thin_svd
from neumark.states.ensemble import DEPENDENT, Ensemble

# The average state has no support where its amplitude is below this.
NO_SUPPORT = 1e-12
# Only the general search has a rule for ties, and up to this dimension it is quick.
LARGEST_TO_BREAK_TIES = 12
# A state is rare below this share of the highest prior. The commonest rare one is raised to the next shares in turn.
_RARE, _RAISED = 3e-5, (1e-2, 1e-4, 1e-6, 1e-8)
# The other rare states keep their ratios to that one, down to this.
_LEAST_RATIO = 1e-2
# A loss of this share of the objective is within what the solvers leave anyway. Under a limit on the errors or the
# inconclusive results, a rare state also costs up to its own prior, which we allow up to the second share.
_NO_COST, _MOST_COST = 3e-11, 1e-9


@dataclass(frozen=True)
class Task:
    ensemble: Ensemble
    right_verdicts: Mask  # state × verdict
    single: Ensemble  # one copy of each state, for advice
    importance: Real  # what each state's success counts for in the objective: its prior, unless that was raised

    @property
    def verdicts(self) -> int:
        return int(self.right_verdicts.shape[1])

    @cached_property
    def has_a_verdict_for_each_ket(self) -> bool:
        return self.verdicts == len(self.ensemble.kets) and bool(self.right_verdicts.diagonal().all())

    @property
    def dimension(self) -> int:
        return len(self.ladder)

    @property
    def ladder(self) -> Matrix:
        """The kets as columns, in a basis of their span."""
        return self.ensemble.span[1]

    @property
    def owners(self) -> Index:
        return self.ensemble.owners

    @cached_property
    def weighted(self) -> Matrix:
        """The same, times the roots of their priors."""
        return np.asarray(self.ladder * np.sqrt(self.ensemble.priors[self.owners]))

    @cached_property
    def rewarded(self) -> Matrix:
        """The same, times the roots of their importance."""
        return np.asarray(self.ladder * np.sqrt(self.importance[self.owners]))

    @cached_property
    def reciprocals(self) -> tuple[Matrix, Mask]:
        return reciprocals_that_exist(self.ensemble)

    @cached_property
    def right_kets(self) -> Mask:
        """Verdict × ket."""
        return self.right_verdicts[self.owners].T

    @cached_property
    def safe_subspaces(self) -> list[Matrix]:
        """For each verdict, orthonormal columns for the directions in which it is never wrong."""
        subspaces = []
        for right in self.right_kets:
            left, values, _ = thin_svd(self.ladder * ~right)
            subspaces.append(orthogonal_complement(left[:, values > DEPENDENT]))
        return subspaces

    @cached_property
    def identifiable(self) -> Mask:
        """The states that can get a right verdict from a measurement that is never wrong."""
        if self.has_a_verdict_for_each_ket:
            return self.reciprocals[1]
        pairs = zip(self.safe_subspaces, self.right_kets, strict=True)
        seen = sum(squared(adjoint(subspace) @ self.ladder).sum(axis=0) * right for subspace, right in pairs)
        return np.bincount(self.owners, seen) > DEPENDENT**2

    def successes(self, answer: Answer) -> Real:
        clicks = squared(answer.rows @ self.ladder) * self.right_kets[answer.verdicts]
        return self.ensemble.by_state(clicks.sum(axis=0))

    def success(self, answer: Answer) -> float:
        return float(self.ensemble.priors @ self.successes(answer))

    def rate_of_verdicts(self, answer: Answer) -> float:
        return float(squared(answer.rows @ self.weighted).sum())

    def serving_rare_states(
        self, find: Callable[[Task], Answer], objective: Callable[[Task, Answer], float] = success
    ) -> Answer:
        """What `find` gives when rare states count for as much as they can without lowering the true objective.

        A solver cannot see a state whose prior is below its gap, and would leave that state's success to chance.
        """
        answer, priors = find(self), self.ensemble.priors
        rare = priors < _RARE * priors.max()
        if not rare.any():
            return answer
        ratios = np.maximum(priors[rare] / (priors[rare].max() or 1.0), _LEAST_RATIO)
        ratios /= ratios.max()
        enough = objective(self, answer) * (1 - _NO_COST - min(priors[rare].sum(), _MOST_COST))
        for share in _RAISED:
            importance = priors.copy()
            importance[rare] = np.maximum(priors[rare], share * priors.max() * ratios)
            with suppress(CheckError):
                raised = find(replace(self, importance=importance))
                if objective(self, raised) >= enough:
                    return replace(raised, bound=answer.bound)
        return answer

    @property
    def unambiguous_problem(self) -> PovmProblem:
        return self.problem([*self.safe_subspaces, np.eye(self.dimension)])

    def problem(self, subspaces: list[Matrix]) -> PovmProblem:
        """The most success with no limits, given a subspace for each verdict and one for the inconclusive outcome."""
        size = self.dimension
        bases, reach = np.zeros((len(subspaces), size, size), self.ladder.dtype), np.zeros((len(subspaces), size))
        for outcome, subspace in enumerate(subspaces):
            bases[outcome, :, : subspace.shape[1]], reach[outcome, : subspace.shape[1]] = subspace, 1
        no_costs = np.zeros((0, *bases.shape))
        return PovmProblem(bases, self.gains(bases, self.rewarded), no_costs, reach, np.zeros(0), np.zeros(0, bool))

    def gains(self, bases: Matrix, columns: Matrix) -> Matrix:
        """For each outcome, in its basis, the sum of |k⟩⟨k| over those of the `columns` for which it is right."""
        gains, present = np.zeros_like(bases), columns.any(axis=0)
        for verdict, right in enumerate(self.right_kets):
            seen = adjoint(bases[verdict]) @ columns[:, right & present]
            gains[verdict] = seen @ adjoint(seen)
        return gains
