"""Numbers that an instrument wrote, but that are not what it was to measure."""

import numpy as np

from neumark.for_backends import Mask, Real

# SCPI instruments give ±9.9e37 for an overload, and 9.91e37 for no value.
_OVERLOAD = 1e30
# What scripts write for a failed reading, with either sign, and the ends of an integer's range.
_NINES = [10**digits - step for digits in range(2, 10) for step in (1, 0.1, 0.01)]
_SENTINELS = _NINES + [2**bits - 1 for bits in (15, 16, 31, 32)]
# So many different values at each end of a column may be wild, if it has four times as many.
_MOST_WILD = 3
_WILD_FACTOR = 100
# A source is at its limit near its highest response, if that falls short of the trend by more than all of these: a
# share of it, so many standard deviations, and a share of the trend's nonlinear part.
_NEAR_THE_TOP, _LEAST_SHORTFALL, _DEVIATIONS, _DOUBT_OF_TREND = 0.99, 0.003, 6, 0.25
_FEWEST_FOR_A_TREND = 3


def sentinels(values: Real) -> Mask:
    """Overloads, and numbers such as -999 or -1 that stand well apart from the others. −∞ dBm is none."""
    sizes = np.abs(values)
    is_overload = (sizes > _OVERLOAD) & (values != -np.inf)
    is_suspect = np.isin(sizes, _SENTINELS)
    others = values[~is_overload & ~is_suspect & (values != -1) & np.isfinite(values)]
    highest = np.abs(others).max(initial=0) or np.inf
    is_apart = is_suspect & ((values < 0) | (values > 2 * highest))
    # Counts less a dark level of 1 are often -1, and as often 0.
    is_noise = (values == -1).sum() > _MOST_WILD and 0 in others and not (others % 1).any()
    if -1 in values and (others >= 0).all() and not is_noise:
        is_apart |= values == -1
    return np.asarray(is_overload | is_apart)


def without_extremes(values: Real) -> Real:
    """The finite values, less the few different ones at each end, which must decide nothing."""
    values = values[np.isfinite(values)]
    levels = np.unique(values)
    if len(levels) < 4 * _MOST_WILD:
        return values
    return np.asarray(values[(values >= levels[_MOST_WILD]) & (values <= levels[-1 - _MOST_WILD])])


def skewness(values: Real) -> float:
    """Light has many low values and few high ones, so this is positive for a linear power, and negative in dB."""
    return float(np.mean((values - values.mean()) ** 3) / values.std() ** 3)


def wild_values(values: Real) -> Mask:
    """Those of a linear quantity that lie far above all others, or further below 0 than noise could take them."""
    usual = without_extremes(values)
    size = np.abs(usual).max(initial=0)
    return np.asarray((values > _WILD_FACTOR * size) | (values < usual.min(initial=0) - size))


def beyond_limit(drive: Real, response: Real) -> Mask:
    """The drives that a source at its limit could not give: its response stays level, where a resistor's would rise.

    The response is the voltage for a current, or the other way round, or the drive as it was read back.
    """
    drive, response = np.abs(drive), np.abs(response)
    is_known = (drive > 0) & (response > 0)
    top = response[is_known].max(initial=0)
    is_below = is_known & (response < _NEAR_THE_TOP * top)
    if len(np.unique(drive[is_below])) < _FEWEST_FOR_A_TREND:
        return np.zeros(len(drive), dtype=bool)
    terms = np.column_stack([drive, drive**3])
    coefficients = np.linalg.lstsq(terms[is_below], response[is_below])[0]
    trend = terms @ coefficients
    scatter = np.std((trend - response)[is_below], ddof=len(coefficients))
    margin = _LEAST_SHORTFALL * top + _DEVIATIONS * scatter + _DOUBT_OF_TREND * np.abs(terms[:, 1] * coefficients[1])
    if not (is_known & ~is_below & (trend - response > margin)).any():
        return np.zeros(len(drive), dtype=bool)
    return np.asarray(drive >= drive[trend > top].min())
