"""The states to tell apart, with their priors and names."""

from __future__ import annotations

import itertools
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from neumark.display import html_table
from neumark.errors import InputError, notify, quoted
from neumark.limits import MAX_COPIES, MAX_DIMENSION, MAX_ENTRIES, MAX_STATES, check_limit
from neumark.numerics.arrays import Complex, Index, Matrix, Real, adjoint, as_complex, frozen, real_if_possible
from neumark.numerics.linear_algebra import echelon_form, product, thin_qr, thin_svd
from neumark.states.forms import as_states
from neumark.states.spectra import EXACT, entry_errors, positive_factors

# A state this close to the span of others is in it, as far as double precision can tell with six digits to spare.
DEPENDENT = 1e-10
# 0.33 three times is rounding; a sum further from 1 is a mistake.
_PRIOR_ROUNDING = 0.0101
# A norm or a sum this close to 1 is left as it is, so that files round-trip to the last bit.
_LAST_BITS = 1e-14
# Below this, dividing by an amplitude would overflow.
_SMALLEST_AMPLITUDE = 1e-300


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """The states to tell apart, with their priors and labels.

    Build one with `from_states`, or read one with `read_states`. It cannot be changed, and ``len(ensemble)`` is the
    number of its states.

    Attributes
    ----------
    kets : ndarray of complex, shape (kets, dimension)
        If all states are pure, row i is state i, normalised. A mixed state has several rows: its density matrix is
        the sum of |k⟩⟨k| over its rows k, and has trace 1.
    priors : ndarray of float, shape (states,)
        The probability that each state is sent. The priors sum to 1.
    labels : tuple of str
        A different name for each state.
    groups : tuple of str or None
        The name of each state's group, if only the groups are to be told apart.
    dimension : int
        The number of amplitudes in a ket.
    is_pure : bool
        Whether every state is pure.

    Other Parameters
    ----------------
    owners : ndarray of int, shape (kets,)
        The number of the state that each row of `kets` belongs to. `from_states` works this out.

    Examples
    --------
    >>> import neumark
    >>> ensemble = neumark.Ensemble.from_states([[1, 0], [0.6, 0.8]], [0.25, 0.75], ["H", "tilted"])
    >>> ensemble
    <Ensemble: 2 pure states of dimension 2>
    >>> ensemble.priors
    array([0.25, 0.75])
    """

    kets: Complex
    owners: Index
    priors: Real
    labels: tuple[str, ...]
    groups: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for array in (self.kets, self.owners, self.priors):
            frozen(array)

    @classmethod
    def from_states(
        cls,
        states: object,
        priors: object = None,
        labels: Sequence[str] | None = None,
        *,
        groups: Sequence[object] | None = None,
    ) -> Ensemble:
        """Check and normalise some states, and make an ensemble of them.

        Parameters
        ----------
        states : array_like, list or dict
            The states, as kets (rows, columns or QuTiP objects), as density matrices, or as a list that mixes the two.
            States that are not normalised are scaled, with a notice. A dictionary has one of three keys:

            - "overlaps" for the Gram matrix, with ⟨ψᵢ|ψⱼ⟩ in row i and column j.
            - "stokes" for (S1, S2, S3) of each state, where +1 is H, (1, 1)/√2 and (1, i)/√2 in turn. A length below 1
              is a mixed state.
            - "coherent" for the amplitudes α of coherent states, with a row a state and a column a mode. They stand
              for states of a single photon with the same overlaps.
        priors : array_like of float, optional
            The probability that each state is sent. By default all are equal.
        labels : list of str, optional
            A different name for each state, by default "0", "1" and so on.
        groups : list of str, optional
            The name of a group for each state, if only the groups are to be told apart.

        Returns
        -------
        Ensemble
            The states, in the order given.

        Raises
        ------
        InputError
            If a state is not a ket or a density matrix, the priors do not sum to 1, or a label is used twice.
        """
        array, were_matrices = as_states(states)
        check_limit("the number of states", len(array), MAX_STATES)
        check_limit("the dimension", array.shape[1], MAX_DIMENSION)
        names = checked_labels(labels, len(array))
        weights = checked_priors(priors, names)
        sets = checked_groups(groups, len(array))
        typed, array = array, _normalised(array, names)
        if array.ndim == 2:
            return cls(array, np.arange(len(array)), weights, names, sets)
        errors = np.zeros(len(array))
        errors[were_matrices] = entry_errors(typed[were_matrices])
        factors = positive_factors(array, "density matrix", errors / np.trace(typed, axis1=1, axis2=2).real)
        owners = np.repeat(np.arange(len(array)), [factor.shape[1] for factor in factors])
        kets = np.concatenate([factor.T / np.linalg.norm(factor) for factor in factors])
        return cls(kets, owners, weights, names, sets)

    @classmethod
    def basis(cls, dimension: int) -> Ensemble:
        """One photon in each input: the probe for a measurement that came without states."""
        return cls.from_states(np.eye(dimension), labels=[f"input {mode}" for mode in range(dimension)])

    def __len__(self) -> int:
        return len(self.priors)

    def __repr__(self) -> str:
        return f"<Ensemble: {len(self)} {'pure' if self.is_pure else 'mixed'} states of dimension {self.dimension}>"

    def _repr_html_(self) -> str:
        columns = self.table_columns()
        return html_table(repr(self).strip("<>"), list(columns), zip(*columns.values(), strict=True), len(self))

    def table_columns(self) -> dict[str, Sequence[object]]:
        """The columns with which a table of these states begins, by their headings."""
        groups = {"group": self.groups} if self.groups else {}
        return {"state": self.labels, **groups, "prior": self.priors.tolist()}

    @property
    def dimension(self) -> int:
        """The number of amplitudes in a ket."""
        return int(self.kets.shape[1])

    @property
    def is_pure(self) -> bool:
        """Whether every state is pure."""
        return len(self.kets) == len(self)

    def by_state(self, values: Real) -> Real:
        """From a row for each ket to a row for each state."""
        return values if self.is_pure else np.add.reduceat(values, np.searchsorted(self.owners, range(len(self))))

    def with_copies(self, copies: int) -> Ensemble:
        """Tensor powers of the states."""
        if not isinstance(copies, int | np.integer) or copies < 1:
            raise InputError(f"copies must be a whole number, at least 1, not {copies!r}")
        if copies == 1:
            return self
        check_limit("the number of copies", copies, MAX_COPIES, "use fewer")
        dimension, ranks = self.dimension ** int(copies), np.bincount(self.owners).tolist()
        check_limit(f"the dimension of {copies} copies", dimension, MAX_DIMENSION, "use fewer")
        check_limit("the number of entries", dimension * sum(r**copies for r in ranks), MAX_ENTRIES, "use fewer copies")
        kets = [
            reduce(np.kron, choice)
            for state in range(len(self))
            for choice in itertools.product(self.kets[self.owners == state], repeat=copies)
        ]
        return replace(self, kets=np.array(kets), owners=np.repeat(np.arange(len(self)), np.power(ranks, copies)))

    @cached_property
    def span(self) -> tuple[Matrix, Matrix]:
        """Orthonormal columns Q that span the states, and the kets as columns in that basis: Ψ = Q L.

        For independent kets L is the paper's ladder form: upper triangular, with a positive diagonal.
        """
        columns = real_if_possible(self.kets.T)
        basis, ladder = thin_qr(columns)
        diagonal = ladder.diagonal()
        if np.abs(diagonal).min() > DEPENDENT:
            phases = diagonal / np.abs(diagonal)
            return frozen(basis * phases), frozen(ladder * phases.conj()[:, None])
        left, values, _ = thin_svd(ladder)
        basis = adjoint(echelon_form(adjoint(product(basis, left[:, values > DEPENDENT]))))
        return frozen(basis), frozen(product(basis, columns, "A†B"))


def _normalised(states: Complex, labels: tuple[str, ...]) -> Complex:
    flat = states.reshape(len(states), -1)
    norms = np.hypot.reduce(np.abs(flat), axis=1)  # squares might overflow
    sizes = norms if states.ndim == 2 else np.trace(states, axis1=1, axis2=2).real
    departures = np.abs(sizes - 1)
    if departures.max() <= _LAST_BITS:
        return states
    if zero := [labels[state] for state in np.flatnonzero(norms < _SMALLEST_AMPLITUDE)]:
        raise InputError(f"state {quoted(zero)} is a zero vector", remedies=["give it amplitudes or remove it"])
    for state in np.flatnonzero(~np.isfinite(sizes) | (sizes <= 0))[:1]:
        raise InputError(f"state {labels[state]!r} has a norm or trace of {sizes[state]:.3g}; it should be 1")
    if off := [labels[state] for state in np.flatnonzero(departures > EXACT)]:
        worst = sizes[departures.argmax()]
        notify(f"normalised state {quoted(off)}, with a norm or trace as far from 1 as {worst:.10g}")
    return np.asarray((flat / np.where(departures > _LAST_BITS, sizes, 1)[:, None]).reshape(states.shape))


def checked_labels(labels: Sequence[object] | None, count: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(map(str, range(count)))
    if not isinstance(labels, list | tuple | np.ndarray) or getattr(labels, "ndim", 1) != 1 or len(labels) != count:
        raise InputError(f"labels must be a list of {count} names, one for each")
    names = tuple(str(label) or str(number) for number, label in enumerate(labels))
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise InputError(f"the label {quoted(repeated)} is used more than once", remedies=["give each its own"])
    return names


def checked_groups(groups: Sequence[object] | None, count: int) -> tuple[str, ...] | None:
    if groups is None:
        return None
    is_list = isinstance(groups, list | tuple | np.ndarray) and getattr(groups, "ndim", 1) == 1
    if not is_list or len(groups) != count or not all(map(np.isscalar, groups)):
        raise InputError(f"groups must be a list of {count} names, with the name of its group for each state")
    names = tuple(map(str, groups))
    if "" in names:
        raise InputError(f"state {names.index('')} has no group", remedies=["give each state one"])
    if len(set(names)) == 1:
        raise InputError(f"every state is in the group {names[0]!r}, so there is nothing to tell apart; give two")
    plain = {name: unicodedata.normalize("NFKC", name).casefold().strip(" .") for name in names}
    spellings = Counter(plain.values())
    if alike := [name for name in plain if spellings[plain[name]] > 1]:
        notify(f"{quoted(alike)} count as different groups; if they are one, spell them the same")
    return names


def checked_priors(priors: object, labels: tuple[str, ...]) -> Real:
    if priors is None:
        return np.full(len(labels), 1 / len(labels))
    values = as_complex(priors, "prior")
    if values.size != len(labels) or values.size not in (*values.shape, 1):
        raise InputError(f"there are {values.size} priors for {len(labels)} states; give one for each state")
    values = values.ravel()
    if len(wrong := np.flatnonzero((values.real < 0) | (values.imag != 0))):
        raise InputError(f"the prior of state {labels[wrong[0]]!r} is negative or complex; priors are probabilities")
    total = values.real.sum()
    if abs(total - 1) > _PRIOR_ROUNDING:
        raise InputError(
            f"the priors sum to {total:.6g}; give probabilities that sum to 1, percentages with %, or none"
        )
    if abs(total - 1) > EXACT:
        notify(f"the priors sum to {total:.10g}; scaled them to 1")
    return np.array(values.real / (total if abs(total - 1) > _LAST_BITS else 1))
