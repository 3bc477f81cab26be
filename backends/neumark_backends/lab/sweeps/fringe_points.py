"""The points of one fringe: what is wrong with them on sight, and where a fit should start."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neumark.for_backends import Index, Mask, Option, Real
from neumark_backends.lab.sweeps.least_squares import BadFit, linear_fit, rms

LEAST_POINTS = 8
_MOST_FRINGES = 16
_SAME_POWER = 0.002  # of the sweep's span: a source's read-back differs by less
_LEAST_PAIRED = 0.8  # of all points
_LEAST_CLIPPED = 4  # a smooth peak can round to the same value three times
# The two ports of an MZI are opposite. A drift can turn their fitted phases by some times its residuals.
_WORST_SKEW_RAD, _SKEW_PER_RESIDUAL = 0.2, 10
_IN_PHASE_RAD = 0.75 * np.pi
# Residuals, as a share of the amplitude. Below the first, a port's phase is clear. Noise is above the second.
_CLEAR_FRINGE, _NO_FRINGE = 0.25, 0.7


@dataclass(frozen=True, eq=False)
class FringePoints:
    """In the order of measurement. `sign` is +1 for the cross port and −1 for the bar port."""

    power: Real
    light: Real
    sign: Real

    @cached_property
    def ports(self) -> Real:
        return np.unique(self.sign)

    @cached_property
    def port_index(self) -> Index:
        return np.searchsorted(self.ports, self.sign)

    @cached_property
    def drift_time(self) -> Real:
        """From −1/2 to 1/2 over each port's points. With pairs, the ports drift apart, each by half of that."""
        time = np.empty(len(self.sign))
        for port in self.ports:
            time[self.sign == port] = np.linspace(-0.5, 0.5, np.count_nonzero(self.sign == port))
        return time if self.pairs is None else time * self.sign / 2

    @cached_property
    def pairs(self) -> Index | None:
        """A row of cross points and a row of the bar points at the same powers, if their ratio can be used."""
        falling = np.argsort(-self.power, kind="stable")
        cross, bar = (falling[self.sign[falling] == port].tolist() for port in (1, -1))
        found, tolerance = [], _SAME_POWER * np.ptp(self.power)
        while cross and bar:
            gap = self.power[cross[-1]] - self.power[bar[-1]]
            if abs(gap) <= tolerance:
                found.append((cross.pop(), bar.pop()))
            else:
                (cross if gap < 0 else bar).pop()
        if len(found) < max(LEAST_POINTS, _LEAST_PAIRED * len(self.sign) / 2):
            return None
        pairs = np.array(sorted(found)).T
        return pairs if (self.balanced[pairs].sum(axis=0) > 0).all() else None

    @cached_property
    def gains(self) -> Real:
        """The range of each port's light, since each may have a detector and a unit of its own."""
        return np.array([np.ptp(self.light[self.sign == port]) for port in self.ports])

    @cached_property
    def balanced(self) -> Real:
        return np.asarray(self.light / self.gains[self.port_index])

    @cached_property
    def means(self) -> Real:
        """Of the balanced light at each port."""
        return np.array([self.balanced[self.sign == port].mean() for port in self.ports])

    @cached_property
    def mean_total(self) -> float:
        """Of the balanced light in both ports of a pair."""
        return float(self.balanced[self.pairs].sum(axis=0).mean())

    @cached_property
    def share(self) -> Real:
        """The power, as a share of its largest value."""
        return np.asarray(self.power / self.power.max())

    def observed(self, light: Real) -> Real:
        """What is fitted: the light itself, or the share of it at the cross port, scaled to a range near 1."""
        if self.pairs is None:
            return light
        cross, bar = light[self.pairs]
        return np.asarray(cross / (cross + bar) * self.mean_total)

    def only(self, kept: Mask) -> "FringePoints":
        return FringePoints(self.power[kept], self.light[kept], self.sign[kept])

    def unclipped(self) -> "FringePoints":
        """Without those at which a detector was at the end of its range."""
        kept = np.ones(len(self.sign), dtype=bool)
        for port in self.ports:
            own = self.sign == port
            at_top = own & (self.light == self.light[own].max())
            if len(np.unique(self.power[at_top])) >= _LEAST_CLIPPED and at_top.sum() < own.sum():
                kept &= ~at_top
        return self.only(kept)


def check_points(points: FringePoints) -> None:
    ports = {"cross" if port > 0 else "bar": points.only(points.sign == port) for port in points.ports}
    if not ports or any(len(np.unique(port.power)) < LEAST_POINTS for port in ports.values()):
        raise BadFit(f"poor fit: the fringe needs at least {LEAST_POINTS} different points, at each port that it has")
    unclear = {}  # each port's residual as a share of its fringe
    for name, port in ports.items():
        is_constant = np.ptp(port.light) <= 1e-12 * np.abs(port.light).max()
        unclear[name] = np.inf if is_constant else _fringe_at_each_port(port)[1]
        # A dark detector reads on both sides of 0 too, but shows no fringe.
        if -port.light.min() > port.light.max() / 2 and unclear[name] < _NO_FRINGE:
            raise BadFit(
                f"poor fit: the light is negative, which may turn the phase by π; give {Option('inverted', True)} "
                "for an inverting amplifier, name the unit if it is dBm, or subtract the dark reading"
            )
    worst = max(unclear, key=unclear.__getitem__)
    if unclear[worst] > _NO_FRINGE and min(unclear.values()) < _CLEAR_FRINGE:
        raise BadFit(f"poor fit: only one port shows a fringe; check the {worst} port, or remove its readings")
    if unclear[worst] == np.inf:
        raise BadFit("dead: the light does not change")


def check_opposite(points: FringePoints, fitted_residual: float) -> None:
    """A wandering source skews the two ports too, but then their ratio fits much better than each of them alone."""
    (bar, cross), residual = _fringe_at_each_port(points)
    skew = abs(np.angle(-bar * np.conj(cross)))
    if residual < _CLEAR_FRINGE and skew > _IN_PHASE_RAD:
        raise BadFit(
            "poor fit: cross and bar are in phase, so one port's label is wrong; correct it, or remove that port"
        )
    if skew > max(_WORST_SKEW_RAD, _SKEW_PER_RESIDUAL * residual) and fitted_residual > residual / 2:
        raise BadFit(f"poor fit: cross and bar are {skew:.2f} rad from opposite; check the route and the ports")


def _fringe_at_each_port(points: FringePoints) -> tuple[list[complex], float]:
    """The complex amplitudes at one common rate, and the residual as a share of the least of them."""
    _, amplitudes, residuals = scan_rate(points.power, points.balanced, points.port_index)
    # At two points a period the amplitude is barely determined, so we take the size of the fitted curve itself.
    curve = points.balanced + residuals
    least = np.sqrt(2) * min(np.std(curve[points.sign == port]) for port in points.ports)
    return amplitudes, rms(residuals) / max(least, 1e-300)


def scan_rate(power: Real, light: Real, port_index: Index) -> tuple[float, list[complex], Real]:
    """The best rate on a grid, with each port's complex amplitude and the residuals.

    This is the Lomb-Scargle periodogram with a floating mean, with one rate for all ports.
    """
    member = np.eye(port_index.max() + 1)[port_index]

    def fitted(rate: float) -> tuple[Real, Real]:
        waves = np.cos(rate * power), -np.sin(rate * power), np.ones(len(power))
        return linear_fit(np.hstack([wave[:, None] * member for wave in waves]), light)

    # Beyond half a turn between points, a fringe cannot be told from a slower one.
    span, step = np.ptp(power), np.median(np.diff(np.unique(power[port_index == 0])))
    turns = np.arange(1.0, max(min(2 * np.pi * _MOST_FRINGES, np.pi * span / step), 2.0), 0.25)
    rate = float(min(turns / span, key=lambda rate: rms(fitted(rate)[1])))
    coefficients, residuals = fitted(rate)
    cosines, sines, _ = coefficients.reshape(3, -1)
    return rate, (cosines + 1j * sines).tolist(), residuals
