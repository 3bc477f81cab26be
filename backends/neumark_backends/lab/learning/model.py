"""The chip that we fit: a chip file, plus a vector x of changes to it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from neumark.for_backends import Index, Matrix, Real
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.detection import Background
from neumark_backends.chip.model.optics import ChipOptics
from neumark_backends.chip.model.segments import Segments
from neumark_backends.lab.learning.series import Series
from neumark_backends.lab.learning.terms import UNKNOWN_CHIP, Term, all_terms


class Model:
    """The terms that `expected` names, with those sizes. x holds their parameters, each term in its own slice.

    A heater's heat is the phase that the file gives it, counted from its mean power in the readings. That keeps the
    offsets apart from the rates. All light is computed in single precision, which is ample here.
    """

    def __init__(self, chip: Chip, series: Series, expected: Mapping[str, float] = UNKNOWN_CHIP) -> None:
        self.chip, self.segments = chip, Segments.of(chip.optics)
        self.segment_sites = self.segments.first_sites
        self.heater_segments = self.segments.of_site[chip.optics.shifter_sites[chip.heater_shifters]]
        self.coupler_entrances = self.segments.of_site[chip.optics.entrances]
        self.watched = series.watched
        self.source_inputs = series.inputs[np.unique(series.sources, return_index=True)[1]]
        self.mean_powers = series.powers.mean(axis=1, dtype=float)
        # What each heater's heat adds to the total power, as a share of twice its mean.
        self.to_total = (chip.working / chip.rates / (2 * self.mean_powers @ chip.working or 1.0)).astype(np.float32)

        terms = all_terms(chip, self.segments, series)
        self.terms = {name: terms[name] for name in expected if name in terms and len(terms[name].places)}
        self.slices = _slices({name: len(term.sizes) for name, term in self.terms.items()})
        self.sigmas = np.concatenate([expected[name] * term.sizes for name, term in self.terms.items()])
        self._in_file = self._quantities_in_file(series)
        self._entries = _slices({name: quantity.size for name, quantity in self._in_file.items()})

    @property
    def size(self) -> int:
        return len(self.sigmas)

    def changes(self, x: Real) -> dict[str, Real]:
        """What x adds to each quantity."""
        entries = self._to_entries @ x
        return {name: entries[self._entries[name]].reshape(self._in_file[name].shape) for name in self._entries}

    def quantities(self, x: Real) -> dict[str, Real]:
        return {name: self._in_file[name] + change for name, change in self.changes(x.astype(np.float32)).items()}

    def optics(self, quantities: Mapping[str, Real]) -> ChipOptics:
        """Without the changes to the losses at the ports."""
        optics, site_loss_db = self.chip.optics, self.chip.optics.site_loss_db.copy()
        site_loss_db.flat[self.segment_sites] += quantities["segment loss"][:, 0]
        errors = optics.errors + quantities["coupler error"][:, 0]
        losses = optics.coupler_loss_db + quantities["coupler loss"][:, 0]
        return replace(optics, errors=errors, coupler_loss_db=losses, site_loss_db=site_loss_db)

    def on_sites(self, on_segments: Real) -> Matrix:
        """From a row a segment to a row a site."""
        on_sites = np.zeros((len(self.segments.of_site), on_segments.shape[1]), dtype=np.float32)
        on_sites[self.segment_sites] = on_segments
        return on_sites

    def heat(self, powers: Real) -> Real:
        rates, mean_powers = (values[:, None].astype(np.float32) for values in (self.chip.rates, self.mean_powers))
        return np.asarray(rates * (powers - mean_powers))

    def gradient(self, by: Callable[[str], tuple[Real, Real]], terms: Collection[str]) -> Real:
        """By x, for these terms. `by` gives the two factors of the derivatives by a quantity's entries."""
        by_entries = np.zeros(self._to_entries.shape[0], dtype=np.float32)
        for name in {self.terms[term].quantity for term in terms}:
            places, columns = by(name)
            by_entries[self._entries[name]] = (places[:, 0] @ columns.T).ravel()
        return np.asarray(self._from_entries @ by_entries, dtype=float)

    @cached_property
    def heaters_to_segments(self) -> sparse.csr_array:
        heaters = np.arange(len(self.heater_segments))
        return _sparse(np.ones(len(heaters)), self.heater_segments, heaters, (len(self.segments), len(heaters)))

    @cached_property
    def shared_terms(self) -> dict[str, sparse.csr_array]:
        """For each term whose parameters act on many entries: a row for each parameter at each place."""
        matrices = {}
        for name, term in self.terms.items():
            places, columns = self._in_file[term.quantity].shape
            if term.is_shared:
                rows = term.parameters * places + term.places
                matrices[name] = _sparse(term.weights, rows, term.columns, (len(term.sizes) * places, columns))
        return matrices

    @cached_property
    def _to_entries(self) -> sparse.csc_array:
        def block(term: Term) -> sparse.csr_array:
            rows = self._entries[term.quantity].start + term.places * self._in_file[term.quantity].shape[1]
            return _sparse(term.weights, rows + term.columns, term.parameters, (count, len(term.sizes)))

        count = sum(quantity.size for quantity in self._in_file.values())
        return sparse.hstack([block(term).tocsc() for term in self.terms.values()], format="csc")

    @cached_property
    def _from_entries(self) -> sparse.csr_array:
        return self._to_entries.T

    def _quantities_in_file(self, series: Series) -> dict[str, Real]:
        """The file's phases, expanded about the mean powers, and its background. Dark levels are found afresh."""
        chip, ports, segments, trends = self.chip, self.chip.ports, len(self.segments), len(series.trends)
        shifters, couplers, sources = np.arange(len(chip.cold_phases)), len(chip.optics.errors), len(self.source_inputs)
        to_segments = _sparse(
            np.ones(len(shifters)),
            self.segments.of_site[chip.optics.shifter_sites],
            shifters,
            (segments, len(shifters)),
        )
        curvatures = chip.curvatures * chip.working
        slopes = (
            to_segments @ chip.response
        ).toarray() + self.heaters_to_segments.toarray() * 2 * curvatures * self.mean_powers
        background = chip.background or Background()
        stray = np.broadcast_to(background.stray or 0.0, (ports, ports))
        quantities = {
            "phase": np.outer(to_segments @ chip.phases(self.mean_powers), np.arange(trends) == 0),
            "response": slopes / chip.rates,
            "curvature": (curvatures / chip.rates**2)[:, None],
            "stray": stray[self.source_inputs].T,
            "leakage": np.broadcast_to(background.leakage or 0.0, (ports, ports)).T,
            "output loss": np.zeros((ports, trends)),
            "laser": np.zeros((1, trends + sources)),
        }
        lengths = {"tilt": segments, "segment loss": segments, "coupler error": couplers, "coupler loss": couplers}
        lengths |= {"dark": ports, "compression": ports, "ground": 1, "lingering heat": 1}
        quantities |= {name: np.zeros((length, 1)) for name, length in lengths.items()}
        return {name: quantity.astype(np.float32) for name, quantity in quantities.items()}


def _slices(lengths: Mapping[str, int]) -> dict[str, slice]:
    ends = itertools.accumulate(lengths.values())
    return {name: slice(end - length, end) for (name, length), end in zip(lengths.items(), ends, strict=True)}


def _sparse(values: Real, rows: Index, columns: Index, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((values.astype(np.float32), (rows, columns)), shape)
