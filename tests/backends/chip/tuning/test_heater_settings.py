"""From phases to drives, and a table on its way to the lab, held against closed forms and the model in `support`."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.model.chip import Dac
from neumark_backends.chip.model.elements import Phase
from neumark_backends.chip.model.heater import Crosstalk
from neumark_backends.chip.table.table import why_stale
from neumark_backends.chip.tuning.phases import MeshEquations
from neumark_backends.chip.tuning.placement import Section
from neumark_backends.chip.tuning.powers import drive_values
from support import (
    IDEAL_OPTICS,
    assert_exact,
    chip_transfer,
    drawn_chip,
    random_unitary,
    two_states,
)

STATES = two_states(0.6)
PROGRAM = neumark.compile(STATES)
CHIP = drawn_chip(3, spreads=IDEAL_OPTICS)


def drives_of(table):
    return np.array([setting.drive for setting in table.settings])


@pytest.mark.parametrize("errors", [(0.08, 0.05), (0.08, -0.05)])
@pytest.mark.parametrize("bar_share", [0.1, 0.5, 0.9])
def test_an_mzi_makes_up_for_its_own_couplers(errors, bar_share):
    chip = backends.blank_chip(2)
    chip = replace(chip, mzis=(replace(chip.mzis[0], coupler_errors=errors),))
    bar, cross = np.sqrt(bar_share), np.sqrt(1 - bar_share)
    block = np.array([[bar, 1j * cross], [1j * cross, bar]])
    equations = MeshEquations(Section.whole(chip), np.arange(2), block[None], {}, correct=True)
    phi, theta = equations.best_solution().shifters
    transfer = chip_transfer(chip, {("A1", "phi"): phi, ("A1", "theta"): theta})
    assert np.allclose(abs(transfer @ block.conj().T), np.eye(2), atol=1e-12)


def test_each_drive_is_the_nearest_step_of_the_dac():
    chip, levels = drawn_chip(4, spreads=IDEAL_OPTICS), np.linspace(0, 2, 2**8)
    program = neumark.compile_unitary(random_unitary(4))
    exact = drives_of(backends.make_table(program, chip))
    rounded = drives_of(backends.make_table(program, replace(chip, dac=Dac(8, 2.0))))
    assert rounded == pytest.approx(levels[abs(exact[:, None] - levels).argmin(axis=1)])
    assert (rounded > exact).any() and (rounded < exact).any()


@pytest.mark.parametrize(("dac", "highest"), [(None, 1.499), (Dac(2, 3.0), 1.0)])
def test_no_power_gives_a_drive_above_the_limit(dac, highest):
    powers = np.linspace(0, 20, 50)[:, None] * np.ones(len(CHIP.heaters))
    assert drive_values(replace(CHIP, dac=dac), powers).max() == highest


def test_crosstalk_acts_from_its_source_on_its_target_only():
    assert_exact(PROGRAM, replace(CHIP, crosstalk=(Crosstalk("A1_theta", "B1_theta", 0.3),)), STATES)


@pytest.mark.parametrize(("change_rad", "is_stale"), [(0.005, False), (0.02, True)])
def test_a_hundredth_of_a_radian_makes_a_table_stale(change_rad, is_stale):
    table, first = backends.make_table(PROGRAM, CHIP), CHIP.heaters[0]
    heaters = (replace(first, phase_offset_rad=first.phase_offset_rad + change_rad), *CHIP.heaters[1:])
    assert (why_stale(table.settings, replace(CHIP, heaters=heaters)) is not None) == is_stale


@pytest.mark.parametrize(("loss_db", "is_stale"), [(0.01, False), (0.3, True)])
def test_a_third_of_a_decibel_at_one_output_makes_a_table_stale(loss_db, is_stale):
    table = backends.make_table(PROGRAM, CHIP)
    changed = replace(CHIP, output_loss_db=(0, 0, loss_db))
    assert (why_stale(table.settings, changed, table) is not None) == is_stale


def test_input_phases_allow_for_heat_on_the_inputs_and_reach_the_csv_table():
    heaters = tuple(replace(h, mzi=None, role=None) for h in CHIP.heaters if h.name != "A1_phi")
    bare = (Phase(0, phase_rad=0.4, name="bare"), *(e for e in CHIP.parts if getattr(e, "heater", None) != "A1_phi"))
    chip = backends.Chip(3, heaters=heaters, elements=bare, crosstalk=(Crosstalk("A1_theta", "bare", 0.2),))
    table = assert_exact(PROGRAM, chip, STATES, retune=False)
    assert abs(np.sin(table.input_phases_rad)).max() > 0.1
    backends.save_table(table, "table.csv")
    written = next(csv.DictReader(Path("table.csv").read_text().splitlines()))["input_phases_rad"]
    assert [float(phase) for phase in written.split()] == pytest.approx(table.input_phases_rad, abs=1e-6)


def test_tables_with_different_detectors_are_not_one_experiment():
    chip = drawn_chip(5, spreads=IDEAL_OPTICS)
    first, second = backends.prepare_tables(PROGRAM, chip)
    with pytest.raises(neumark.InputError, match="differ in their ports"):
        backends.simulate_experiment(PROGRAM, chip, [first, replace(second, outcomes=second.outcomes[::-1])])
