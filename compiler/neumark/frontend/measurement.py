"""The one type that every strategy yields and every layout lowers, and what its verdicts mean."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from neumark.choices import Strategy
from neumark.display import counted, html_table, number, without_noise
from neumark.frontend.solver.answer import fewest_rows
from neumark.limits import ACCURACY
from neumark.numerics.arrays import Complex, Index, Mask, Matrix, Real, adjoint, frozen, squared
from neumark.numerics.linear_algebra import product
from neumark.states.ensemble import Ensemble

_PROBES = 4
# The inconclusive probability is what a long sum leaves of 1, so its later decimals are rounding.
_INCONCLUSIVE_DECIMALS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """A measurement on some states, with the probabilities of its results.

    You get one from `discriminate`, or as the `measurement` of a `Program`. It cannot be changed.

    Each result is a verdict or is inconclusive. Verdict i identifies state i or group i, or rules it out with the
    strategy "exclude". The exception is a given POVM or unitary that came without a state for each verdict. Its
    verdicts are neither right nor wrong, so `success` is empty, and `total_success` and `error` are 0.

    Attributes
    ----------
    success : ndarray of float, shape (states,)
        For each state, the probability of a right verdict.
    total_success : float
        The probability of a right verdict, averaged over the states with their priors.
    error : float
        The probability of a wrong verdict, averaged in the same way.
    inconclusive : float
        The probability of an inconclusive result, averaged in the same way.
    bound : float or None
        A proven upper bound on what the strategy maximises. That is the total success or, for "max-confidence", the
        probability of a verdict. A limit on the modes does not lower it. It is None if nothing was optimised.
    probabilities : ndarray of float, shape (states, verdicts + 1)
        A row for each state and a column for each verdict. The last column is the inconclusive result.
    povm : ndarray of complex, shape (verdicts + 1, d, d)
        The POVM element of each verdict, for states of dimension d. The last one is the inconclusive result.
    labels : tuple of str
        The name of each verdict.
    ensemble : Ensemble
        The states that are measured. If several copies are measured together, these are the joint states.

    Other Parameters
    ----------------
    rows : ndarray, shape (detectors, d)
        Conclusive detector r receives the amplitude ``rows[r] @ state``. The matrix is a contraction, and the light
        that it leaves is inconclusive. Neumark sets this and the next two itself.
    verdicts : ndarray of int, shape (detectors,)
        The verdict that a click in each conclusive detector gives.
    strategy : Strategy
        What the measurement promises.

    Examples
    --------
    >>> import neumark
    >>> measurement = neumark.discriminate([[1, 0], [0.6, 0.8]], max_error=0.01)
    >>> [round(p, 4) for p in (measurement.total_success, measurement.error, measurement.inconclusive)]
    [0.5365, 0.01, 0.4535]
    >>> measurement.povm.shape
    (3, 2, 2)
    """

    ensemble: Ensemble
    rows: Matrix
    verdicts: Index
    labels: tuple[str, ...]
    strategy: Strategy
    bound: float | None = None

    def __post_init__(self) -> None:
        frozen(self.rows)
        frozen(self.verdicts)

    @property
    def names_states(self) -> bool:
        return names_states(self.ensemble, self.strategy, self.labels)

    @cached_property
    def right_verdicts(self) -> Mask:
        """Which verdicts (columns) are right for each state (rows), if the verdicts name states."""
        return frozen(right_verdicts(self.ensemble, self.strategy))

    @cached_property
    def probabilities(self) -> Real:
        """A row for each state and a column for each verdict, with the inconclusive result last."""
        return frozen(self.ensemble.by_state(self.probabilities_of(self.ensemble.kets)))

    def probabilities_of(self, kets: Complex) -> Real:
        """A row for each of any kets, a column a verdict, inconclusive last."""
        clicks = squared(product(kets, self.rows.T))
        table = by_verdict(clicks, self.verdicts, len(self.labels))
        table[:, -1] = np.maximum(squared(kets).sum(axis=1) - clicks.sum(axis=1), 0)
        return table

    @property
    def probes(self) -> Complex:
        """Kets to check beside the states, one a row: a given POVM or unitary must be right for any input."""
        kets = superpositions(self.ensemble.dimension)
        return kets if self.strategy.promise.is_given else kets[:0]

    @cached_property
    def _right_and_wrong(self) -> tuple[Real, Real]:
        return right_and_wrong(self.probabilities, self.right_verdicts)

    @cached_property
    def success(self) -> Real:
        """For each state, the probability of a right verdict. Empty if the verdicts name no states."""
        return frozen(self._right_and_wrong[0] if self.names_states else np.empty(0))

    @cached_property
    def total_success(self) -> float:
        """The total probability of a right verdict."""
        return float(self.ensemble.priors @ self.success) if self.names_states else 0.0

    @property
    def error(self) -> float:
        """The total probability of a wrong verdict."""
        return float(self.ensemble.priors @ self._right_and_wrong[1]) if self.names_states else 0.0

    @property
    def inconclusive(self) -> float:
        """The total probability of an inconclusive result."""
        return float(self.ensemble.priors @ self.probabilities[:, -1])

    @property
    def povm(self) -> Complex:
        """A d × d matrix for each verdict, with that of the inconclusive result last."""
        blocks = [self.rows[self.verdicts == verdict] for verdict in range(len(self.labels))]
        elements = [adjoint(block) @ block for block in blocks]
        return np.array([*elements, np.eye(self.ensemble.dimension) - sum(elements)], dtype=complex)

    @cached_property
    def on_span(self) -> tuple[Matrix, Matrix]:
        """Orthonormal columns Q for the inputs that the circuit must get right, and the rows in that basis."""
        if self.strategy.promise.is_given:
            return np.eye(self.ensemble.dimension), self.rows
        basis = self.ensemble.span[0]
        return basis, product(self.rows, basis)

    def with_fewest_rows(self) -> Measurement:
        """The same measurement with as few detectors as each verdict needs. A circuit may spread one over more."""
        if len(np.unique(self.verdicts)) == len(self.verdicts):
            return self
        blocks = []
        for verdict in range(len(self.labels)):
            own = self.verdicts == verdict
            fewest = fewest_rows(self.on_span[1][own])
            blocks.append(self.rows[own] if len(fewest) == own.sum() else fewest @ adjoint(self.on_span[0]))
        verdicts = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        return replace(self, rows=np.vstack(blocks), verdicts=verdicts)

    def __repr__(self) -> str:
        return f"<Measurement: {self.strategy}, {len(self.labels)} verdicts, success {self.total_success:.6g}>"

    def _repr_html_(self) -> str:
        title, count = f"Measurement: {self.strategy}, {counted(len(self.labels), 'verdict')}", len(self.ensemble)
        inconclusive = self.probabilities[:, -1].round(_INCONCLUSIVE_DECIMALS)
        if not self.names_states:
            by_state = zip(self.ensemble.labels, self.probabilities[:, :-1], inconclusive, strict=True)
            rows = ([state, *map(without_noise, row), rest] for state, row, rest in by_state)
            return html_table(title, ["state \\ verdict", *self.labels, "inconclusive"], rows, count)
        highest, wrong = self.success.max(), self._right_and_wrong[1]
        columns = self.ensemble.table_columns() | {
            "success": [without_noise(success, highest) for success in self.success],
            "wrong": list(map(without_noise, wrong)),
            "inconclusive": inconclusive.tolist(),
        }
        return html_table(title, list(columns), zip(*columns.values(), strict=True), count, [self.totals_in_words()])

    @property
    def reaches_bound(self) -> bool:
        return self.total_success >= (self.bound or 1.0) * (1 - ACCURACY)

    def totals_in_words(self) -> str:
        totals = f"Total success {number(self.total_success)}"
        if not self.strategy.is_unambiguous:
            wrong, inconclusive = (round(rate, _INCONCLUSIVE_DECIMALS) for rate in (self.error, self.inconclusive))
            totals += f", wrong {number(wrong)}, inconclusive {number(inconclusive)}"
        if self.bound is None:
            return totals
        bound, bounded = number(self.bound), self.strategy.promise.maximises
        if self.strategy.modes and not self.reaches_bound:
            return f"{totals} (the best that we found, not proven best; upper bound on any number of modes {bound})"
        return f"{totals} (proven upper bound{'' if bounded == 'success' else f' on the {bounded}'} {bound})"


@lru_cache(maxsize=4)
def superpositions(dimension: int) -> Complex:
    """A few fixed unit kets to test a circuit with, one a row, with equal magnitudes and phases without a pattern.

    Basis states show neither a wrong input phase nor a conjugated U.
    """
    phases = np.arange(_PROBES * dimension).reshape(_PROBES, -1) ** 2.0
    return frozen(np.asarray(np.exp(1j * phases) / np.sqrt(dimension)))


def verdict_labels(ensemble: Ensemble, strategy: Strategy) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(ensemble.groups or ensemble.labels))
    return tuple(f"not {name}" for name in names) if strategy.promise.rules_out else names


def names_states(ensemble: Ensemble, strategy: Strategy, labels: tuple[str, ...]) -> bool:
    """Whether verdicts can be right or wrong. Those of a given POVM or unitary can if they are named as the states."""
    return not strategy.promise.is_given or labels == verdict_labels(ensemble, strategy)


def right_verdicts(ensemble: Ensemble, strategy: Strategy) -> Mask:
    """Which verdicts (columns) are right for each state (rows)."""
    numbers: dict[str, int] = {}
    own = np.array([numbers.setdefault(name, len(numbers)) for name in ensemble.groups or ensemble.labels])
    belongs: Mask = own[:, None] == np.arange(len(numbers))
    return ~belongs if strategy.promise.rules_out else belongs


def verdict_columns(outcomes: Iterable[int | None], count: int) -> Index:
    """Outcomes as column numbers, with `count` for inconclusive."""
    return np.array([count if outcome is None else outcome for outcome in outcomes], dtype=np.intp)


def by_verdict(clicks: Real, verdicts: Index, count: int) -> Real:
    """Add up the columns of detectors by verdict. The verdict `count` is inconclusive."""
    table = np.zeros((count + 1, len(clicks)))
    np.add.at(table, verdicts, clicks.T)
    return np.ascontiguousarray(table.T)


def right_and_wrong(probabilities: Real, right_verdicts: Mask) -> tuple[Real, Real]:
    """Each state's probability of a right verdict, and of a wrong one. A subtraction would bury a small error."""
    conclusive = probabilities[:, :-1]
    return np.where(right_verdicts, conclusive, 0).sum(axis=1), np.where(right_verdicts, 0, conclusive).sum(axis=1)
