"""The rates of right, wrong and inconclusive results in measured counts, under three treatments of the lost photons."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neumark import Program
from neumark.for_backends import NO_LIGHT, Mask, Real
from neumark_backends.chip.prediction.intervals import Rate, chosen_share, clopper_pearson, rate, share, weighted_mean
from neumark_backends.chip.prediction.simulation import Experiment, kinds_of_click, verdict_table
from neumark_backends.lab.data.counts_file import Counts

# Ports without counts do not matter if they should get less than this share of the light.
_NEGLIGIBLE_LIGHT = 0.01
_DRIFT_DRAWS = 500


@dataclass(frozen=True, eq=False, repr=False)
class Tally:
    """All rates are weighted by the priors."""

    expected: Experiment
    counts: Counts
    coupling_drift_db: float  # the standard deviation at each output

    @property
    def program(self) -> Program:
        return self.expected.program

    @property
    def is_complete(self) -> bool:
        """Whether all ports that matter were counted."""
        return bool(self._counted_shares.mean() >= 1 - _NEGLIGIBLE_LIGHT)

    @cached_property
    def chances(self) -> Real:
        """Of each column of the counts, for a single click."""
        return _normalised(self._by_column(self.expected.events))

    @cached_property
    def possible_chances(self) -> Real:
        """Fixed draws of the true chances, for what is uncertain about the apparatus and the drift of its fibres."""
        possible = self.expected.possible_events
        events = self.expected.events[None] if possible is None else possible
        if self.coupling_drift_db:
            draws = max(len(events), _DRIFT_DRAWS)
            drifts_db = np.random.default_rng(2).normal(0, self.coupling_drift_db, (draws, 1, events.shape[-1]))
            events = events[np.arange(draws) % len(events)] * 10 ** (drifts_db / 10)
        return _normalised(self._by_column(events))

    @cached_property
    def predicted(self) -> dict[str, float]:
        """Among the clicks."""
        rates = {kind: float(self._weights @ (self.chances * mask).sum(axis=1)) for kind, mask in self._kinds.items()}
        if "wrong" in rates:
            rates["wrong_share"] = rates["wrong"] / max(rates["wrong"] + rates["right"], NO_LIGHT)
        return rates

    @property
    def matrix(self) -> dict[str, Real]:
        """The share of each verdict (a column, inconclusive last) in each state's clicks."""
        hits = verdict_table(self.program, self._outcomes, self.counts.clicks.astype(float))
        value, low, high = clopper_pearson(hits, hits.sum(axis=1, keepdims=True) - hits)
        predicted = verdict_table(self.program, self._outcomes, self.chances)
        return {"value": value, "low": low, "high": high, "predicted": predicted}

    @cached_property
    def rates(self) -> dict[str, Rate]:
        """Among the clicks. If ports are missing, only the share of the verdicts that are wrong has a meaning."""
        rates = _with_wrong_share(self._shares(np.ones(self.counts.clicks.shape)))
        return {kind: found for kind, found in rates.items() if self.is_complete or kind == "wrong_share"}

    @cached_property
    def corrected(self) -> dict[str, Rate] | None:
        """Among the photons that leave the measurement: each click is divided by the efficiency of its port."""
        if not self.is_complete:
            return None
        expected = self.expected
        clicks = expected.events[:, :-2] + NO_LIGHT
        photons = clicks / np.where(expected.watched, expected.apparatus.transmissions * expected.efficiencies, 1.0)
        shares = self._shares(self._by_column(photons) / self._by_column(clicks))
        # At worst, all the ports of one kind drift together against all the others.
        of_odds = np.sqrt(2) * self.coupling_drift_db * np.log(10) / 10
        return _with_wrong_share(
            {kind: found.widened(of_odds * found.value * (1 - found.value)) for kind, found in shares.items()}
        )

    @cached_property
    def per_photon(self) -> dict[str, Rate] | None:
        """For each photon sent, if the shots are known. Whatever gives no verdict is inconclusive."""
        if self.counts.shots is None:
            return None
        clicks, photons_a_shot = self.counts.clicks, self.expected.setup.mean_photons or 1.0
        sent = np.maximum(np.rint(self.counts.shots * photons_a_shot).astype(int), clicks.sum(axis=1))
        hits = {kind: (clicks * mask).sum(axis=1) for kind, mask in self._kinds.items()}
        hits["inconclusive"] += sent - clicks.sum(axis=1)
        priors = self.program.ensemble.priors
        return _with_wrong_share({kind: rate(found, sent, priors) for kind, found in hits.items()})

    @property
    def fair_rates(self) -> dict[str, dict[str, Rate]]:
        """Those that unequal ports do not flatter, by their names, as far as the counts give them."""
        named = {"corrected for unequal ports": self.corrected, "for each photon sent": self.per_photon}
        return {name: rates for name, rates in named.items() if rates}

    @property
    def _outcomes(self) -> tuple[int | None, ...]:
        """Of each column. One that pools ports has one meaning, so its first port can stand for it."""
        return tuple(self.expected.outcomes[ports[0]] if ports else None for ports in self.counts.ports)

    @property
    def _kinds(self) -> dict[str, Mask]:
        return kinds_of_click(self.program, self._outcomes)

    @cached_property
    def _counted_shares(self) -> Real:
        """The share of each state's light that should reach the ports that were counted."""
        light = self.program.ensemble.by_state(self.expected.apparatus.expected_powers.T)
        return np.asarray(self._by_column(light * self.expected.watched).sum(axis=1) / (light.sum(axis=1) + NO_LIGHT))

    @property
    def _weights(self) -> Real:
        """Of the states, among the clicks. One that mostly goes to ports without counts has little say."""
        priors = self.program.ensemble.priors
        return _normalised(priors if self.is_complete else priors * self._counted_shares)

    def _by_column(self, by_port: Real) -> Real:
        """Along the last axis."""
        return np.stack([by_port[..., list(ports)].sum(axis=-1) for ports in self.counts.ports], axis=-1) + NO_LIGHT

    def _shares(self, photons_a_click: Real) -> dict[str, Rate]:
        return {
            kind: weighted_mean(chosen_share(self.counts.clicks, mask, photons_a_click), self._weights)
            for kind, mask in self._kinds.items()
        }


def _normalised(rows: Real) -> Real:
    return np.asarray(rows / rows.sum(axis=-1, keepdims=True))


def _with_wrong_share(rates: dict[str, Rate]) -> dict[str, Rate]:
    return rates | {"wrong_share": share(rates["wrong"], rates["right"])} if "wrong" in rates else rates
