"""Rates with confidence intervals that hold at zero and small counts.

An array of intervals has three rows: the values, their low ends and their high ends.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads `special` on first use, so that a prediction without counts starts fast

from neumark.for_backends import Index, Mask, Real, probability

_TAIL = 0.025
DEVIATIONS_95 = 1.96  # half of a normal interval, in standard deviations


@dataclass(frozen=True)
class Rate:
    """A measured value, and the ends of its 95% interval."""

    value: float
    low: float
    high: float

    def widened(self, deviation: float) -> "Rate":
        """With a further, independent error of this standard deviation."""
        below, above = np.hypot([self.value - self.low, self.high - self.value], DEVIATIONS_95 * deviation).tolist()
        return Rate(self.value, max(self.value - below, 0.0), min(self.value + above, 1.0))

    def __str__(self) -> str:
        return "{} [{}, {}]".format(*(probability(end, ".4g") for end in (self.value, self.low, self.high)))


def clopper_pearson(hits: Index | Real, misses: Index | Real) -> Real:
    """The exact intervals of binomial rates."""
    low = np.where(hits > 0, scipy.special.betaincinv(np.maximum(hits, 1), misses + 1, _TAIL), 0.0)
    high = np.where(misses > 0, scipy.special.betaincinv(hits + 1, np.maximum(misses, 1), 1 - _TAIL), 1.0)
    return np.array([hits / np.maximum(hits + misses, 1), low, high])


def weighted_mean(intervals: Real, weights: Real) -> Rate:
    """The half-widths of independent rates add in squares (Zou and Donner's MOVER)."""
    values, *ends = intervals
    mean = float(weights @ values)
    below, above = (float(np.linalg.norm(weights * (end - values))) for end in ends)
    return Rate(mean, max(mean - below, 0.0), min(mean + above, 1.0))


def rate(hits: Index | Real, trials: Index, weights: Real) -> Rate:
    """The weighted mean of several binomial rates."""
    return weighted_mean(clopper_pearson(hits, trials - hits), weights)


def chosen_share(clicks: Index, chosen: Mask, photons_a_click: Real) -> Real:
    """The intervals of the share of each row's photons in its `chosen` columns, if clicks stand for unequal numbers.

    A sum of unequal clicks is taken as the number of equal ones that has its mean and variance (Kish's effective size).
    """

    def as_equal_clicks(columns: Mask) -> tuple[Real, Real]:
        photons, variance = ((clicks * columns * photons_a_click**power).sum(axis=1) for power in (1, 2))
        size = np.divide(variance, photons, out=photons_a_click.max(axis=1), where=photons > 0)
        return photons / size, size

    (hits, hit_size), (misses, miss_size) = as_equal_clicks(chosen), as_equal_clicks(~chosen)
    of_clicks = clopper_pearson(hits, misses)
    return np.asarray(of_clicks * hit_size / (of_clicks * hit_size + (1 - of_clicks) * miss_size))


def share(part: Rate, rest: Rate) -> Rate:
    """part / (part + rest), with the widest interval that the two allow."""

    def of(one: float, other: float, otherwise: float) -> float:
        return one / (one + other) if one + other else otherwise

    return Rate(of(part.value, rest.value, 0.0), of(part.low, rest.high, 0.0), of(part.high, rest.low, 1.0))
