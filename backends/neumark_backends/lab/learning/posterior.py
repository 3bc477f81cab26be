"""What the readings and the prior together say of the parameters, as a Gaussian about the best fit (Laplace).

The prior is an independent Gaussian for each parameter. The readings also decide its widths, and which terms the chip
has at all, by their evidence (MacKay, Neural Computation 4, 415).
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from neumark.errors import CheckError
from neumark.for_backends import Index, Matrix, Real
from neumark_backends.lab.learning.evaluation import Evaluation, Weights
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.series import Series
from neumark_backends.progress import progress

# Most parameters of a large chip give each waveguide a phase in proportion to one thing, such as a heater's heat. If
# the whole normal matrix would take more operations than this, each such thing gets a block of its own.
_MOST_OPERATIONS = 1e10
_SEPARABLE = ("crosstalk", "uneven tilt", "phase drift")
# The rest is then summed over a sample of the readings, with this many values for each parameter.
_VALUES_A_PARAMETER = 5
_CHUNK = 3_000_000  # the Jacobian is built for this many numbers at a time
# The normal matrix is summed in single precision. This share of its diagonal keeps it positive despite the rounding.
_ROUNDING_DAMPING = (2e-6, 1e-4, 1e-2)
# SciPy lets no other thread run during a call, so large matrices go in steps of this size, or progress would stall.
_STEP = 256
# A standard deviation changes by at most this factor in a round, and stays between these multiples of its first value.
_LARGEST_CHANGE, _SIGMA_RANGE = 5.0, (1e-3, 30.0)


class Block(NamedTuple):
    parameters: Index
    matrix: Matrix


def normal_blocks(model: Model, x: Real, series: Series, weights: Weights, terms: Collection[str]) -> list[Block]:
    """JᵀJ for these terms, or blocks along its diagonal. Only the upper triangles count. The statics come first."""
    numbers = np.arange(model.size)
    values = len(series) * model.watched.sum()
    is_small = sum(len(model.terms[name].sizes) for name in terms) ** 2 * values < _MOST_OPERATIONS
    whole = [name for name in terms if is_small or name not in _SEPARABLE]
    parameters = np.concatenate([numbers[model.slices[name]] for name in whole])
    count = len(series) if is_small else min(len(series) * _VALUES_A_PARAMETER * len(parameters) // values, len(series))
    sample = np.linspace(0, len(series) - 1, count).round().astype(np.intp)

    matrix = np.zeros((len(parameters),) * 2, dtype=np.float32, order="F")
    numbers_a_reading = model.watched.sum() * max(len(parameters), 4 * len(model.segments.of_site))
    for chunk in progress.each(
        "block of readings", np.array_split(sample, math.ceil(count * numbers_a_reading / _CHUNK))
    ):
        rows = Evaluation(model, x, series.select(chunk)).jacobian(weights.select(chunk), whole)
        jacobian = np.concatenate(list(rows), dtype=np.float32)
        matrix = blas.ssyrk(len(series) / count, jacobian.T, beta=1.0, c=matrix, trans=True, overwrite_c=True)
    separate = (_separate(model, name, series, matrix) for name in terms if name not in whole)
    return [Block(parameters, matrix), *(block for blocks in separate for block in blocks)]


def _separate(model: Model, name: str, series: Series, statics: Matrix) -> Iterator[Block]:
    """Such a block is nearly that of the static phases, times the mean square of what it is proportional to."""
    term, heat = model.terms[name], model.heat(series.powers)
    columns = {"response": heat, "tilt": model.to_total[None] @ heat, "phase": series.trends}[term.quantity]
    for column in np.unique(term.columns):
        chosen = np.flatnonzero(term.columns == column)
        segments = term.places[chosen]
        yield Block(
            model.slices[name].start + chosen, statics[np.ix_(segments, segments)] * np.mean(columns[column] ** 2)
        )


@dataclass(frozen=True, eq=False)
class Posterior:
    """Each root S gives a covariance SSᵀ, in units of the prior's `sigmas`. Parameters with none are left out."""

    sigmas: Real
    roots: list[Block]

    @classmethod
    def of(cls, normal: list[Block], sigmas: Real) -> Posterior:
        return cls(sigmas, [_root(block, sigmas) for block in normal if sigmas[block.parameters].any()])

    def step(self, whitened: Real) -> Real:
        """The change of x for coordinates in which the covariance is the identity."""
        step, whitened = np.zeros(len(whitened)), whitened.astype(np.float32)
        for parameters, root in self.roots:
            step[parameters] = root @ whitened[parameters]
        return self.sigmas * step

    def whitened_gradient(self, gradient: Real) -> Real:
        whitened, gradient = np.zeros(len(gradient)), (self.sigmas * gradient).astype(np.float32)
        for parameters, root in self.roots:
            whitened[parameters] = gradient[parameters] @ root
        return whitened

    @cached_property
    def determined(self) -> Real:
        """For each parameter, the share of its prior variance that the readings have taken away."""
        shares = np.zeros(len(self.sigmas))
        for parameters, root in self.roots:
            shares[parameters] = 1 - np.einsum("ij,ij->i", root, root, dtype=float)
        return shares.clip(0, 1)

    @property
    def variances(self) -> Real:
        return np.asarray(self.sigmas**2 * (1 - self.determined))

    def likeliest_sigmas(self, model: Model, offsets: Real) -> Real:
        """From how far the best fit lies from the prior's mean. So no readings are wasted on a flaw that is small."""
        sigmas = self.sigmas.copy()
        for name, term in model.terms.items():
            part = model.slices[name]
            if sigmas[part].all() and term.families.min() >= 0:
                found = np.bincount(term.families, (offsets[part] / sigmas[part]) ** 2)
                expected = np.bincount(term.families, self.determined[part])
                # One more of each keeps a family that the readings hardly see as it is.
                factors = np.sqrt((found + 1) / (expected + 1)).clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
                limits = np.multiply.outer(_SIGMA_RANGE, model.sigmas[part])
                sigmas[part] = (sigmas[part] * factors[term.families.astype(np.intp)]).clip(*limits)
        return sigmas

    def supported(
        self, model: Model, x: Real, terms: Mapping[str, float], positive: Collection[str]
    ) -> dict[str, float]:
        """Those of the terms whose evidence exceeds what each is mapped to, with theirs. Some must also be `positive`.

        Two terms may do the same work, so the weakest goes first, and the others are then judged without it.
        """
        owners = np.full(model.size, -1)
        for number, name in enumerate(terms):
            owners[model.slices[name]] = number
        marginals = []
        for parameters, root in self.roots:
            if (chosen := owners[parameters] >= 0).any():
                rows, parameters = root[chosen].astype(float), parameters[chosen]
                marginals.append(_Marginal(owners[parameters], x[parameters] / self.sigmas[parameters], rows @ rows.T))

        kept = dict(enumerate(terms))
        while kept:
            progress.step("weighing the evidence for %d effects", len(kept))
            evidence = {n: sum(m.evidence(n, name in positive) for m in marginals) for n, name in kept.items()}
            weakest = min(kept, key=lambda number: evidence[number] - terms[kept[number]])
            if evidence[weakest] > terms[kept[weakest]]:
                return {name: evidence[number] for number, name in kept.items()}
            del kept[weakest]
            marginals = [marginal.without(weakest) for marginal in marginals]
        return {}


class _Marginal(NamedTuple):
    """A Gaussian over the parameters of some terms, in units of their prior's sigmas."""

    owners: Index
    mean: Real
    covariance: Real

    def evidence(self, owner: int, is_positive: bool) -> float:
        """The logarithm of that term's Bayes factor: the prior's density at 0 over this one's (Savage and Dickey)."""
        own = self.owners == owner
        if not own.any():
            return 0.0
        root = np.linalg.cholesky(self.covariance[np.ix_(own, own)])
        distance = solve_triangular(root, self.mean[own], lower=True, check_finite=False)
        if is_positive and self.mean[own].max() < -self.mean[own].min():
            return -np.inf
        return float(distance @ distance / 2 + np.log(np.diag(root)).sum())

    def without(self, owner: int) -> _Marginal:
        """Given that the term is 0."""
        own, rest = self.owners == owner, self.owners != owner
        if not own.any():
            return self
        between = self.covariance[np.ix_(own, rest)]
        slopes = np.linalg.solve(self.covariance[np.ix_(own, own)], between).T
        covariance = self.covariance[np.ix_(rest, rest)] - slopes @ between
        return _Marginal(self.owners[rest], self.mean[rest] - slopes @ self.mean[own], covariance)


def _root(normal: Block, sigmas: Real) -> Block:
    free = np.flatnonzero(sigmas[normal.parameters])
    scales = sigmas[normal.parameters[free]]
    for damping in _ROUNDING_DAMPING:
        matrix = normal.matrix.T[np.ix_(free, free)].T * scales
        matrix *= scales[:, None]
        np.fill_diagonal(matrix, (1 + damping) * matrix.diagonal() + 1)
        if (root := inverse_root(matrix)) is not None:
            return Block(normal.parameters[free], root)
    raise CheckError("the fit broke down on these readings; check their units, and that they belong to this chip")


def inverse_root(matrix: Real) -> Matrix | None:
    """R⁻¹ for Cholesky's RᵀR = matrix, from its upper triangle, which is overwritten. None unless positive definite."""
    inverse = np.zeros(matrix.shape, dtype=np.float32)
    for first in progress.each("factoring block", range(0, len(matrix), _STEP)):
        block = slice(first, first + _STEP)
        rows = matrix[block, first:] - matrix[:first, block].T @ matrix[:first, first:]
        corner, failed = lapack.dpotrf(rows[:, :_STEP])
        if failed:
            return None
        inverse[block, block] = corner = lapack.dtrtri(corner)[0]
        matrix[block, block.stop :] = corner.T @ rows[:, _STEP:]
        columns = (matrix[:first, block] @ -corner).astype(np.float32)
        for row in range(0, first, _STEP):  # the inverse so far is triangular too
            inverse[row : row + _STEP, block] = inverse[row : row + _STEP, row:first] @ columns[row:]
    return inverse
