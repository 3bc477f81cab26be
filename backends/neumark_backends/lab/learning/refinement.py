"""Finish a fit from inside the right basin, by preconditioned L-BFGS, and learn the noise and the prior on the way."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize

from neumark.for_backends import Real
from neumark_backends.lab.learning.evaluation import Evaluation, Weights
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.noise import Comparison, Noise, watched_infidelity
from neumark_backends.lab.learning.posterior import Block, Posterior, normal_blocks
from neumark_backends.lab.learning.series import Series
from neumark_backends.lab.learning.terms import LOSSES, NEVER_NEGATIVE, OPTIONAL
from neumark_backends.progress import progress

# A descent ends when a step gains less than this in χ²/2, far below what the noise can tell.
_LEAST_GAIN, _MOST_STEPS = 0.5, 15
# The fit has settled when a round leaves more than this share of the variance of a typical value. A large chip,
# whose rounds are slow, does without a last one that would only confirm that.
_SETTLED, _SETTLED_IF_LARGE, _MOST_ROUNDS = 0.7, 0.2, 8
_CHUNK = 2_000_000  # the light is traced for this many segments and readings at a time
# An optional term stays if it makes the readings this much likelier, as a natural logarithm.
_LEAST_EVIDENCE = 6.0
# It must also change the light by this infidelity. A few values at a null can support a term that nobody would notice.
_NO_EFFECT, _READINGS_TO_COMPARE = 3e-7, 150


@dataclass(frozen=True, eq=False)
class Fit:
    """The parameters x, with the `centre` and the `sigmas` of their prior. One whose sigma is 0 is not fitted."""

    model: Model
    x: Real
    centre: Real
    sigmas: Real
    noise: Noise = field(default_factory=Noise)
    normal: list[Block] = field(default_factory=list)
    posterior: Posterior = field(default_factory=lambda: Posterior(np.empty(0), []))
    evidence: Mapping[str, float] = field(default_factory=dict)  # for each optional term that the readings need

    @classmethod
    def at(cls, model: Model, x: Real, series: Series) -> Fit:
        """Before any step, with the laser as bright as each source's readings, and the noise that is then left."""
        x, centre = x.copy(), np.zeros(model.size)
        light = series.trusted * np.array([Evaluation(model, x, series).powers, series.light.clip(0)])
        predicted, measured = (np.bincount(series.sources, total) + np.finfo(np.float32).eps for total in light.sum(1))
        x[model.slices["laser"]] += 10 * np.log10(predicted / measured)
        for name in ("static", "laser"):
            centre[model.slices[name]] = x[model.slices[name]]
        fit = cls(model, x, centre, model.sigmas)
        return replace(fit, noise=fit.compare(series).noise(0))

    @property
    def terms(self) -> list[str]:
        return [name for name, part in self.model.slices.items() if self.sigmas[part].any()]

    def values(self, term: str) -> Real:
        """The parameters of that term, which are 0 if the fit has none."""
        return self.x[self.model.slices[term]] if term in self.model.slices else np.zeros(1)

    def without(self, terms: Iterable[str]) -> Fit:
        is_kept = np.ones(self.model.size)
        for name in terms:
            is_kept[self.model.slices[name]] = 0
        return replace(self, x=is_kept * self.x, sigmas=is_kept * self.sigmas)

    def compare(self, series: Series) -> Comparison:
        return Comparison.of(Evaluation(self.model, self.x, series), self.noise)

    def sample(self, rng: np.random.Generator) -> Real:
        """Another x that the readings allow."""
        return self.x + self.posterior.step(rng.normal(size=len(self.x)))


def refine(fit: Fit, series: Series) -> Fit:
    """Fit every term until the noise has settled, and then only those that the readings support."""
    whole = _settled(fit, series, "every effect")
    comparison = whole.compare(series)
    with progress.stage("fitting the effects that the readings support"):
        fit = _solved(_pruned(whole, series, comparison.redundancy), series, comparison.weights)
    # If other terms must take over much, the old normal matrix no longer fits.
    return fit if fit.noise.typical * _SETTLED < whole.noise.typical else _settled(fit, series, "the remaining effects")


def _settled(fit: Fit, series: Series, what: str) -> Fit:
    """Each round builds the normal matrix once, which is the costly part, and descends a long way with it."""
    for number in range(1, _MOST_ROUNDS + 1):
        before, weights = fit.noise.typical, fit.compare(series).weights
        fit = replace(fit, normal=[], posterior=Posterior(fit.sigmas, []))  # frees their memory
        with progress.stage(f"fitting {what}, round {number} of at most {_MOST_ROUNDS}"):
            fit = replace(fit, normal=normal_blocks(fit.model, fit.x, series, weights, fit.terms))
            fit = _solved(fit, series, weights)
        is_large = len(fit.normal) > 1
        if number > 1 and fit.noise.typical > (_SETTLED_IF_LARGE if is_large else _SETTLED) * before:
            break
    return fit


def _solved(fit: Fit, series: Series, weights: Weights) -> Fit:
    fit = descend(replace(fit, posterior=Posterior.of(fit.normal, fit.sigmas)), series, weights)
    noise = fit.compare(series).noise(fit.posterior.determined.sum())
    return replace(fit, noise=noise, sigmas=fit.posterior.likeliest_sigmas(fit.model, fit.x - fit.centre))


def _pruned(fit: Fit, series: Series, redundancy: float) -> Fit:
    model, chip = fit.model, fit.model.chip
    optional = [name for name in fit.terms if name in OPTIONAL]
    # What the chip file already has may shrink.
    in_file = {"ground": chip.ground_ohm, "stray": chip.background, "leakage": chip.background}
    positive = [name for name in optional if name in NEVER_NEGATIVE and not in_file.get(model.terms[name].quantity)]
    # Residuals that are alike overstate the evidence. But a loss only describes the chip better, whatever its cause.
    needed = {name: _LEAST_EVIDENCE * (1 if name in LOSSES else redundancy) for name in optional}
    supported = fit.posterior.supported(model, fit.x, needed, positive)
    sample = series.sample(_READINGS_TO_COMPARE)
    evidence = {
        name: found / redundancy for name, found in supported.items() if _effect(fit, name, sample) > _NO_EFFECT
    }
    return replace(fit.without(set(optional) - set(evidence)), evidence=evidence)


def _effect(fit: Fit, term: str, series: Series) -> float:
    """The infidelity between the light with and without that term."""
    ours, other = (Evaluation(fit.model, x, series) for x in (fit.x, fit.without([term]).x))
    return float(
        watched_infidelity(ours.powers, other.powers + ours.corrected - other.corrected, series.trusted).mean()
    )


def descend(fit: Fit, series: Series, weights: Weights) -> Fit:
    """L-BFGS on the exact cost, in coordinates in which the last normal matrix is the identity."""
    posterior, terms, tries = fit.posterior, fit.terms, itertools.count(1)
    precisions = np.divide(1, posterior.sigmas**2, out=np.zeros(len(fit.x)), where=posterior.sigmas > 0)
    at_once = _CHUNK // len(fit.model.segments)
    chunks = (slice(first, first + at_once) for first in range(0, len(series), at_once))
    parts = [(series.select(chunk), weights.select(chunk)) for chunk in chunks]

    def cost(step: Real) -> tuple[float, Real]:
        progress.step("descending, step %d of at most %d", next(tries), 2 * _MOST_STEPS)
        x = fit.x + posterior.step(step)
        offsets = x - fit.centre
        value, gradient = float(precisions @ offsets**2 / 2), precisions * offsets
        for readings, their_weights in parts:
            misfit, slopes = _misfit(Evaluation(fit.model, x, readings), their_weights, terms)
            value, gradient = value + misfit, gradient + slopes
        return value, posterior.whitened_gradient(gradient)

    # L-BFGS takes its first step with length 1, so we make that the whole Gauss-Newton step.
    origin = np.zeros(len(fit.x))
    first_value, first_gradient = cost(origin)
    length = float(np.linalg.norm(first_gradient)) or 1.0

    def scaled(step: Real) -> tuple[float, Real]:
        with np.errstate(all="ignore"):  # a wild trial step may overflow, and is then simply too costly
            value, gradient = cost(length * step) if step.any() else (first_value, first_gradient)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            value, gradient = 2 * first_value, origin
        return value / length**2, gradient / length

    options = {
        "maxiter": _MOST_STEPS,
        "maxfun": 2 * _MOST_STEPS,
        "gtol": 0,
        "ftol": _LEAST_GAIN / max(first_value, length**2),
    }
    result = minimize(scaled, origin, jac=True, method="L-BFGS-B", options=options)
    return replace(fit, x=fit.x + posterior.step(length * result.x))


def _misfit(evaluation: Evaluation, weights: Weights, terms: list[str]) -> tuple[float, Real]:
    """χ²/2, with the laser's brightness fitted in each reading, and its gradient."""
    brightness = evaluation.brightness(weights)
    residuals = brightness * evaluation.powers - evaluation.corrected
    weighted = weights.values * residuals
    squares = (weighted * residuals).sum() + weights.laser @ (brightness - 1) ** 2
    return float(squares / 2), evaluation.gradient(weighted * brightness, -weighted, terms)
