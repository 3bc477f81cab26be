"""From the drives to the light at the detectors, for one x of a `Model`, and the derivatives on the way back."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neumark.for_backends import Complex, Index, Real, squared
from neumark_backends.chip.model.optics import NEPERS_PER_DB, Derivatives
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.series import Series

LOG_POWER_PER_DB = -2 * NEPERS_PER_DB


class Weights(NamedTuple):
    """Inverse variances: of each value, and of the laser's brightness in each reading."""

    values: Real
    laser: Real

    def select(self, chosen: Index | slice) -> Weights:
        return Weights(self.values[:, chosen], self.laser[chosen])


class Heating:
    """The `phases` of the segments (a row) in each reading (a column), from each heater's `heat`."""

    def __init__(self, model: Model, quantities: Mapping[str, Real], series: Series) -> None:
        self._model, self._quantities, self._series = model, quantities, series
        powers = series.powers + quantities["lingering heat"] * (series.previous - series.powers)
        if ground := quantities["ground"].item():
            linear, quadratic = series.ground_terms
            powers[model.chip.wiring.by_voltage] += ground * (linear + ground * quadratic)
        self.heat = model.heat(powers)
        self._response = quantities["response"] + quantities["tilt"] * model.to_total
        self.phases: Real = self._response @ self.heat + quantities["phase"] @ series.trends
        self.phases += model.heaters_to_segments @ (quantities["curvature"] * self.heat**2)

    def by(self, quantity: str, by_phase: Real) -> tuple[Real, Real]:
        """As `_ChainRule.by`, for the quantities that act through the phases, from the derivatives by those."""
        model, series = self._model, self._series
        match quantity:
            case "phase":
                return by_phase, series.trends
            case "response":
                return by_phase, self.heat
            case "tilt":
                return by_phase, model.to_total[None] @ self.heat
            case "curvature":
                return by_phase[model.heater_segments] * self.heat[:, None] ** 2, series.trends[:1]
            case "lingering heat":
                more_power = series.previous - series.powers
            case "ground":
                linear, quadratic = series.ground_terms
                more_power = np.zeros_like(series.powers)
                more_power[model.chip.wiring.by_voltage] = linear + 2 * self._quantities["ground"] * quadratic
            case _:
                raise KeyError(quantity)
        more_heat = model.chip.rates[:, None].astype(np.float32) * more_power
        more_phase = self._response @ more_heat
        more_phase += model.heaters_to_segments @ (2 * self._quantities["curvature"] * self.heat * more_heat)
        return np.einsum("svr,sr->vr", by_phase, more_phase)[None], series.trends[:1]


class Evaluation:
    """The model at one x, from the drives to the light at the detectors. Arrays have a column a reading.

    `powers` is what it predicts for a steady laser, and `corrected` is what ideal detectors would have read.
    """

    def __init__(self, model: Model, x: Real, series: Series) -> None:
        self.model, self.series = model, series
        self.quantities = q = model.quantities(x)
        self.heating = Heating(model, q, series)
        entering = np.eye(model.chip.ports, dtype=np.complex64)[:, series.inputs]
        self.trace = model.optics(q).trace(model.on_sites(self.heating.phases), entering)

        self.is_source = series.sources == np.arange(len(model.source_inputs))[:, None]
        self.laser_trends = np.vstack([series.trends, self.is_source])
        loss_db = q["output loss"] @ series.trends + q["laser"] @ self.laser_trends
        self.gains = np.exp(LOG_POWER_PER_DB * loss_db) * series.monitor
        self.coherent: Real = self.gains * squared(self.trace.output)
        self.stray = q["stray"][:, series.sources]
        self.powers: Real = self.coherent + self.stray * self.coherent.sum(axis=0) + q["leakage"] @ self.coherent
        self.corrected: Real = series.light - q["dark"] + q["compression"] * series.light**2

    def brightness(self, weights: Weights) -> Real:
        """The laser's power in each reading, as a share of its usual one: least squares, with a prior at 1."""
        weighted = weights.values * self.powers
        numerator = (weighted * self.corrected).sum(axis=0) + weights.laser
        return np.asarray(numerator / ((weighted * self.powers).sum(axis=0) + weights.laser))

    def gradient(self, by_powers: Real, by_corrected: Real, terms: Collection[str]) -> Real:
        """The gradient of a sum for these terms, from its derivatives by the `powers` and by the `corrected` light."""
        chain = _ChainRule(self, by_powers[:, None].astype(np.float32), by_corrected[:, None].astype(np.float32))
        return self.model.gradient(chain.by, terms)

    def jacobian(self, weights: Weights, terms: Collection[str]) -> Iterator[Real]:
        """Of the weighted residuals, for each term in turn: a row a parameter, a column a value.

        What the brightness of a reading would take up instead is projected out.
        """
        model, root = self.model, np.sqrt(weights.values)
        along = root * self.powers
        stiffness = (along**2).sum(axis=0) + weights.laser
        shrinking = 1 / (stiffness + np.sqrt(weights.laser * stiffness))
        # For each output and each residual, what the one adds to the other.
        mixing = (np.eye(len(root))[:, :, None] - shrinking * along[:, None] * along) * root[:, None]
        mixing = mixing[:, model.watched].astype(np.float32)
        chain = _ChainRule(self, mixing * self.brightness(weights).astype(np.float32), -mixing)
        for name in terms:
            term = model.terms[name]
            places, columns = chain.by(term.quantity)
            if term.is_shared:
                felt = (model.shared_terms[name] @ columns).reshape(len(term.sizes), len(places), -1)
                rows = np.einsum("kpr,pvr->kvr", felt, places, optimize=len(felt) > 1)
            else:
                rows = places[term.places] * columns[term.columns, None]
            yield rows.reshape(len(rows), -1)

    def light_through_heaters(self) -> Complex:
        """The part of each detector's amplitude that passed each heater: by heater, output and reading."""
        derivatives = self.adjoint(np.eye(self.model.chip.ports, dtype=np.float32)[:, :, None] * np.sqrt(self.gains))
        sites = self.model.segment_sites[self.model.heater_segments]
        return np.asarray(derivatives.after[sites] * derivatives.before[sites])

    def adjoint(self, view: Complex | Real) -> Derivatives:
        """For several views of the outputs at once, along the middle axis."""
        trace = self.trace
        return replace(trace, factors=trace.factors[:, :, None], leaving=trace.leaving[:, :, None]).adjoint(view)


@dataclass(frozen=True, eq=False)
class _ChainRule:
    """The chain rule, backwards through an `Evaluation`. Arrays run by place, by sum and by reading."""

    at: Evaluation
    by_powers: Real
    by_corrected: Real

    def by(self, quantity: str) -> tuple[Real, Real]:
        """The derivative by the entry [p, c] of a quantity is the first array's row p times the second's row c."""
        at, series = self.at, self.at.series
        one = series.trends[:1]
        match quantity:
            case "segment loss":
                return self._by_loss, one
            case "coupler error":
                return self._optical.by_coupler_error().real, one
            case "coupler loss":
                upper, lower = at.model.coupler_entrances
                return self._by_loss[upper] + self._by_loss[lower], one
            case "output loss":
                return LOG_POWER_PER_DB * self._by_coherent * at.coherent[:, None], series.trends
            case "laser":
                return self.by("output loss")[0].sum(axis=0, keepdims=True), at.laser_trends
            case "stray":
                return self.by_powers, at.is_source * at.coherent.sum(axis=0)
            case "leakage":
                return self.by_powers, at.coherent
            case "dark":
                return -self.by_corrected, one
            case "compression":
                return self.by_corrected * series.light[:, None].astype(np.float32) ** 2, one
        return at.heating.by(quantity, self._by_phase)

    @cached_property
    def _by_coherent(self) -> Real:
        leaked = np.tensordot(self.at.quantities["leakage"], self.by_powers, (0, 0))
        return np.asarray(self.by_powers + leaked + (self.at.stray[:, None] * self.by_powers).sum(axis=0))

    @cached_property
    def _optical(self) -> Derivatives:
        return self.at.adjoint(self._by_coherent * (2 * self.at.gains * self.at.trace.output.conj())[:, None])

    @cached_property
    def _through_segments(self) -> Complex:
        return np.asarray((self._optical.after * self._optical.before)[self.at.model.segment_sites])

    @cached_property
    def _by_loss(self) -> Real:
        return np.asarray(-NEPERS_PER_DB * self._through_segments.real)

    @cached_property
    def _by_phase(self) -> Real:
        return np.asarray(-self._through_segments.imag)
