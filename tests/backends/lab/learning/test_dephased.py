"""Dephased light against the coherent light that it stands for, and the search that it guides."""

import itertools

import numpy as np
import pytest

import neumark_backends as backends
from neumark_backends.chip.model.segments import Segments
from neumark_backends.lab.data.readings import Readings
from neumark_backends.lab.emulator.hidden_chip import Flaws, HiddenChip
from neumark_backends.lab.learning import basin
from neumark_backends.lab.learning.dephased import DephasedLight, DephasedOptics
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.plan import planned
from neumark_backends.lab.learning.series import Series
from support import gaussian


def with_uneven_couplers(ports, cell="phi-first"):
    chip = backends.blank_chip(ports, cell=cell)
    couplers = len(chip.optics.errors)
    return chip.with_couplers(0.2 * gaussian(0, couplers).real, np.zeros(couplers))


def dephased(chip, phases, inside=1.0, between=1.0):
    """With each input lit in turn."""
    each = np.repeat(phases[:, None], chip.ports, axis=1)
    return DephasedLight(DephasedOptics.of(chip), each, np.arange(chip.ports), inside, between)


def coherent(chip, phases):
    return abs(chip.optics.trace(phases, np.eye(chip.ports, dtype=complex)).output) ** 2


@pytest.mark.parametrize("cell", ["phi-first", "symmetric"])
def test_three_ports_lose_nothing_since_their_paths_rejoin_only_side_by_side(cell):
    chip = with_uneven_couplers(3, cell)
    phases = 3 * gaussian(1, chip.optics.site_loss_db.size).real
    assert np.allclose(dephased(chip, phases).powers, coherent(chip, phases), atol=1e-5)


def test_no_visibility_between_the_mzis_gives_the_mean_over_the_phases_there():
    chip = with_uneven_couplers(4)
    phases, segments = 3 * gaussian(1, chip.optics.site_loss_db.size).real, Segments.of(chip.optics)
    inner = segments.first_sites[segments.is_inner]
    between = inner[inner // chip.ports % 2 == 0]
    each = []
    for turns in itertools.product((0, np.pi), repeat=len(between)):
        each.append(coherent(chip, phases + np.bincount(between, turns, len(phases))))
    assert np.allclose(dephased(chip, phases, between=0.0).powers, np.mean(each, axis=0), atol=1e-5)


def test_the_derivatives_match_finite_differences():
    chip = with_uneven_couplers(5)
    phases, view = 3 * gaussian(1, chip.optics.site_loss_db.size).real, gaussian(2, 5, 5).real

    def seen(step):
        return (view * dephased(chip, phases + step, 0.9, 0.5).powers).sum(axis=0)

    differences = [(seen(step) - seen(-step)) / 0.02 for step in 0.01 * np.eye(len(phases))]
    assert np.allclose(dephased(chip, phases, 0.9, 0.5).by_site_phase(view), differences, atol=1e-3)


def test_the_search_brings_an_unknown_chip_near_enough_for_gentle_steps():
    design, rng = backends.blank_chip(12), np.random.default_rng(0)
    truth, (ports, drives) = HiddenChip(design, Flaws(stray_light=1e-3)), planned(design, None, None, seed=0)
    light = np.array([truth.measure(port, dict(enumerate(row))) for port, row in zip(ports, drives, strict=True)])
    series = Series.following(design, Readings.of(design, ports, drives, light))
    model = Model(design, series)

    def distance_after_gentle_steps(x):
        return basin.distance(model, basin.search(model, x, series, rng, pace=0.2), series)

    unknown = np.zeros(model.size)
    found = basin.dephased_search(model, unknown, series, rng)
    assert found[model.slices["stray light"]] == pytest.approx(1e-3 / light.sum(axis=1).mean(), rel=0.5)
    assert distance_after_gentle_steps(found) < 0.03
    assert distance_after_gentle_steps(unknown) > 0.1
