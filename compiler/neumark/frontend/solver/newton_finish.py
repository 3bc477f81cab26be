"""Newton's method on the optimality conditions, from a point near the optimum.

The optimal Z = U M U† has low rank. Once that rank is known, S(x) U = 0 and diag(A†ZA) = c (wherever x > 0) are smooth
equations (Overton and Womersley). Solving them gives what no interior point can: exact zeros in x and in the
spectrum of S, so that rounding adds no mode to the circuit. Each finish offers nothing if it starts too far away.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, eigh, lapack, lstsq

from neumark.frontend.solver.problem import Candidate, Point, Problem
from neumark.numerics.arrays import Mask, Matrix, Real, adjoint
from neumark.numerics.linear_algebra import (
    add_adjoint,
    add_to_diagonal,
    gram,
    hermitian_of,
    invert_positive,
    product,
    real_form,
    spectrum,
    thin_qr,
)
from neumark.progress import progress

_MAX_STEPS = 12
# Keeps the equations solvable where the optimum, or its certificate, is not unique.
_DAMPING = 1e-10
# Convergence is quadratic, so after a step this short the error is rounding.
_LAST_STEP = 1e-8
# What rounding leaves of a 0: in x, and in the dual's eigenvalues and constraints.
_ZERO_WEIGHT, _ZERO_DUAL = 1e-14, 1e-12
# The core M adds rank² unknowns. Up to this many, or twice the states, they cost little.
_MOST_CORE_UNKNOWNS = 600
# A direction of a guessed V that is this much weaker than its strongest is on its way to 0.
_FADING = 0.03
# Up to this many entries of V, one linear system for all unknowns is quicker than eliminating most of them.
_MOST_ENTRIES = 48
# What rounding leaves of a residual, as a share of the largest entry of F.
_ROUNDED_RESIDUAL = 2e-15


def finish_point(problem: Problem, point: Point) -> Iterator[Candidate]:
    """Near the central path ZS ≈ μI. So the eigenvalues of Z above about √μ belong to the optimum."""
    size = len(point.dual)
    mu = point.relative_gap * float(problem.weights @ point.x) / (2 * size)
    threshold = np.sqrt(mu * point.dual.diagonal().real.sum() / np.sqrt(size))
    with suppress(LinAlgError):
        values, vectors = eigh(point.dual, subset_by_value=(threshold, np.inf), check_finite=False)
        if len(values) ** 2 <= max(_MOST_CORE_UNKNOWNS, 2 * size):
            yield from _from_spectrum(problem, np.where(point.x > point.z, point.x, 0.0), values, vectors)


def finish_guess(problem: Problem, x: Real, guess: Matrix) -> Iterator[Candidate]:
    """From guesses at x and at the V of the Gram form, which may have columns to spare."""
    if problem.columns is not None:  # at the optimum FV = diag(x) V, so this is V in the coordinates of R
        guess = product(problem.reciprocal, x[:, None] * guess)
    with suppress(LinAlgError):
        values, turn = spectrum(gram(guess))
        fading = values.searchsorted(_FADING**2 * values[-1], "right")
        factor, values = product(guess, turn[:, fading:]), values[fading:]
        if problem.columns is None and factor.size <= _MOST_ENTRIES:
            yield from _all_at_once(problem, x, factor)
        yield from _from_spectrum(problem, x, values, factor / np.sqrt(values))


def _all_at_once(problem: Problem, x: Real, factor: Matrix) -> Iterator[Candidate]:
    """Solve (F − diag x) V = 0, with either x_i = 0 or |v_i|² = c_i for each state."""
    count, tolerance = len(x), _ROUNDED_RESIDUAL * np.abs(problem.offset).max()
    # The unknowns are real: the entries of V, row by row with their real and imaginary parts, and then x.
    entries = factor.flatten().view(float)
    size = len(entries)
    each, owners = np.arange(size), np.arange(count).repeat(size // count)
    units = np.eye(size).view(factor.dtype).reshape(size, count, -1)
    times_offset = (problem.offset @ units).view(float).reshape(size, size)

    for _ in range(_MAX_STEPS):
        factor = entries.view(factor.dtype).reshape(count, -1)
        shortfall = problem.weights - np.bincount(owners, entries * entries)
        active = x + shortfall > _ZERO_WEIGHT
        x = x * active
        residual = np.concatenate([times_offset @ entries - x[owners] * entries, shortfall * active / 2])
        if np.abs(residual).max() < tolerance and x.min() >= 0:
            yield problem.candidate(x, factor)
            return
        # V times any unitary is as good as V, so a penalty keeps the step out of those directions.
        turns = adjoint(factor) @ units
        system = np.zeros((size + count, size + count))
        system[:size, :size] = times_offset + (factor @ (turns - adjoint(turns))).view(float).reshape(size, size)
        system[each, size + owners] = system[size + owners, each] = -entries * active[owners]
        add_to_diagonal(system, np.concatenate([-x[owners], ~active]))
        step, failed = lapack.dgesv(system, residual)[2:]
        if failed or not np.abs(step).max() < 1:
            return
        entries, x = entries - step[:size], x - step[size:]


def _from_spectrum(problem: Problem, x: Real, values: Real, vectors: Matrix) -> Iterator[Candidate]:
    """From the eigenvalues of Z that may be real, in ascending order, and their vectors."""
    for dropped in range(min(3, len(values))):
        basis, triangle = thin_qr(vectors[:, dropped:].astype(problem.offset.dtype))
        if found := _at_rank(problem, x, basis, (triangle * values[dropped:]) @ adjoint(triangle)):
            yield found
            return


def _at_rank(problem: Problem, x: Real, basis: Matrix, core: Matrix) -> Candidate | None:
    """None if the rank is too high, which shows as a negative eigenvalue of M."""
    active = x > 0
    for _ in range(_MAX_STEPS):
        x, basis, core, change = _step(problem, np.where(active, x, 0.0), active, basis, core)
        progress.step("solving: Newton's step has shrunk to %.0e, and is done at %.0e", change, _LAST_STEP)
        values, vectors = spectrum(core)
        if values[0] < -max(change, _ZERO_DUAL) * values[-1]:
            return None
        seen = problem.overlaps(basis)
        shortfall = problem.weights - np.einsum("ij,ij->i", product(seen, core), seen.conj()).real
        was_active, active = active, np.where(active, x > _ZERO_WEIGHT, shortfall > _ZERO_DUAL)
        if change < _LAST_STEP and (active == was_active).all():
            return problem.candidate(x, product(basis, vectors * np.sqrt(values.clip(0))))
    raise LinAlgError("Newton's method did not converge")


def _step(problem: Problem, x: Real, active: Mask, basis: Matrix, core: Matrix) -> tuple[Real, Matrix, Matrix, float]:
    slack = problem.slack(x)
    residual = product(slack, basis)
    inside = product(basis, residual, "A†B")
    residual -= product(basis, inside)
    # S with its block on U replaced by the identity; its inverse, less UU†, is the pseudo-inverse S⁺.
    half = product(residual + product(basis, add_to_diagonal(inside.copy(), -1.0)) / 2, basis, "AB†")
    pseudo_inverse = invert_positive(slack - add_adjoint(half)) - product(basis, basis, "AB†")
    inverse_columns = problem.times_columns(pseudo_inverse)
    drift = product(pseudo_inverse, residual)

    seen = problem.overlaps(basis)
    weighted = product(seen, core)
    curvature = 2 * (problem.overlaps(inverse_columns) * product(weighted, seen, "AB†").conj()).real
    shortfall = problem.weights - np.einsum("ij,ij->i", weighted, (seen - 2 * problem.overlaps(drift)).conj()).real
    outer = seen[active, :, None].conj() * seen[active, None, :]
    coupling = real_form(outer).reshape(len(outer), -1)
    count = len(outer)
    system = np.zeros((count + core.size, count + core.size), order="F")
    system[:count, :count] = curvature[active][:, active]
    system[:count, count:], system[count:, :count] = coupling, coupling.T
    wanted = np.concatenate([shortfall[active], real_form(inside).ravel()])
    if len(x) > len(slack):  # many x may be optimal, and the shortest step keeps the one that we have
        solution, info = lstsq(system, wanted, _DAMPING, lapack_driver="gelsy")[0], 0
    else:
        roots = np.sqrt(np.abs(core.diagonal()) + _ZERO_DUAL)  # each unknown is damped in its own units
        add_to_diagonal(system, _DAMPING * np.append(problem.weights[active], -1 / np.outer(roots, roots)))
        solution, info = lapack.dgesv(system, wanted)[2:]
    dx = np.zeros(len(x))
    dx[active] = solution[:count]
    d_core = hermitian_of(solution[count:].reshape(core.shape))
    d_core = d_core if np.iscomplexobj(core) else d_core.real
    d_basis = product(inverse_columns, dx[:, None] * seen) - drift
    # Where the certificate is not unique, rounding moves the core in ways that no state sees.
    d_seen = np.abs(coupling @ solution[count:]).max(initial=0) / np.abs(core).max()
    change = float(max(np.abs(dx).max(), np.abs(d_basis).max(), d_seen))
    if info or not change < 1:
        raise LinAlgError("Newton's method diverged")
    basis, triangle = thin_qr(basis + d_basis)
    return x + dx, basis, triangle @ (core + d_core) @ adjoint(triangle), change
