"""A file that a release stored opens whole in every later one. Never regenerate a sample; add one for a new version."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.table.table import why_stale
from neumark_backends.chip.table.table_file import load_settings
from neumark_backends.lab.bench.measure import measure_tables
from neumark_backends.lab.data.plan_file import read_plan
from neumark_backends.lab.data.readings_file import read_readings
from support import EXAMPLES, ROOT, chip_statistics

SAMPLES = ROOT / "tests" / "samples"

pytestmark = pytest.mark.filterwarnings("error")


def test_programs_of_version_1():
    pure, mixed, povm = (neumark.load_program(SAMPLES / f"program-1{kind}.json") for kind in ("", "-mixed", "-povm"))
    assert (pure.labels, pure.layout, pure.bound) == (("s0", "s1", "s2"), "compact", pytest.approx(0.6))
    assert np.allclose(pure.probabilities[:, :3], 0.6 * np.eye(3))
    assert (mixed.strategy.max_error, mixed.measurement.error) == pytest.approx((0.02, 0.02))
    assert povm.labels == ("a", "b", "c", "d")
    assert np.allclose(povm.probabilities[0], [1 / 2, 1 / 6, 1 / 6, 1 / 6, 0])


def test_chip_and_table_of_version_1():
    program = neumark.load_program(SAMPLES / "program-1.json")
    chip, table = backends.load_chip(SAMPLES / "chip-1.json"), backends.load_table(SAMPLES / "table-1.json")
    assert (len(chip.heaters), len(chip.crosstalk), chip.dac.bits, chip.heaters[0].fit["swept_to"]) == (
        16,
        12,
        16,
        1.45,
    )
    assert np.allclose(chip_statistics(chip, table, program.ensemble.kets), table.predicted.probabilities)
    assert [s.drive for s in load_settings(SAMPLES / "table-1.csv")] == [s.drive for s in table.settings]


def test_program_of_version_2():
    program = neumark.load_program(SAMPLES / "program-2.json")
    assert np.allclose(abs(program.circuit.unitary()) ** 2, 1 / 3)


@pytest.mark.parametrize("version", [1, 2])
def test_binary_programs(version):
    binary, text = (neumark.load_program(SAMPLES / f"program-{version}.{suffix}") for suffix in ("npz", "json"))
    assert (binary.circuit, binary.labels, binary.outcomes) == (text.circuit, text.labels, text.outcomes)
    assert np.array_equal(binary.probabilities, text.probabilities)


def test_program_of_version_2_with_groups_exclusion_and_few_modes():
    program = neumark.load_program(SAMPLES / "program-2-groups.json")
    assert (program.labels, program.ensemble.groups) == (("not one", "not rest"), ("one", "rest", "rest"))
    assert str(program.strategy) == "exclude, max-error 0 on at most 3 modes"
    assert program.measurement.error < 1e-20
    assert program.measurement.total_success == pytest.approx(1.64 / 3)


def test_chip_and_table_of_version_2():
    program = neumark.load_program(SAMPLES / "program-1.json")
    chip, table = backends.load_chip(SAMPLES / "chip-2.json"), backends.load_table(SAMPLES / "table-2.json")
    assert {element.kind for element in chip.elements} == {"coupler", "phase", "loss"}
    assert (chip.heaters[0].rad_per_mw, chip.heaters[0].rad_per_mw2, chip.max_total_power_mw) == (-2.5, 0.03, 60)
    assert np.allclose(chip_statistics(chip, table, program.ensemble.kets), table.predicted.probabilities)
    assert why_stale(table.settings, chip, table) is None


def test_a_table_of_version_1_keeps_its_fingerprint():
    table = backends.load_table(SAMPLES / "table-2.json")
    backends.save_table(table, "table.json")
    assert json.loads(Path("table.json").read_text())["version"] == 1
    assert table.fingerprint
    assert backends.load_table("table.json") == table


def test_a_learnt_chip_and_a_prepared_table():
    chip = backends.load_chip(SAMPLES / "chip-2-learnt.json")
    table = backends.load_table(SAMPLES / "table-2-prepared.json")
    assert (chip.learnt.readings, chip.learnt.inputs, chip.learnt.unseen_heaters[0]) == (120, (0,), "A1_phi")
    assert (table.inputs, table.prepared.label, table.prepared.weight) == ((0,), "T", 1)
    assert why_stale(table.settings, chip, table) is None


def test_a_trimmed_table_and_one_for_an_overlap():
    trimmed, overlap = (backends.load_table(SAMPLES / f"table-3-{kind}.json") for kind in ("trimmed", "overlap"))
    low, high = trimmed.predicted.wrong_share_interval
    assert low < sum(row[1] for row in trimmed.predicted.budget.rows()) == pytest.approx(3e-4, rel=0.1)
    assert trimmed.predicted.wrong_share < high
    assert (trimmed.measured.is_counted, sum(trimmed.measured.shares)) == (True, pytest.approx(1))
    assert (overlap.projection.name, overlap.projection.overlap) == ("overlap-1-0", pytest.approx(0.6, abs=0.01))


@pytest.mark.parametrize("name", ["readings-1.csv", "readings-2.csv"])
def test_a_plan_and_its_readings_without_and_with_their_unit(name):
    """They are those of a perfect MZI, whose heater of 1.5 kΩ turns 2.5 rad for each mW."""
    chip = backends.blank_chip(2)
    plan, readings = read_plan(SAMPLES / "plan-1.csv", chip), read_readings(SAMPLES / name, chip)
    assert np.array_equal(plan.drives.T, readings.drives)
    shares = readings.light[0] / readings.light.sum(axis=0)
    assert shares == pytest.approx(np.sin(2.5 * 1.5 * plan.drives[:, 0] ** 2 / 2) ** 2, abs=1e-8)


def test_counts_keep_their_lost_photons_and_fit_their_program():
    program = neumark.compile(neumark.read_states(EXAMPLES / "two_states.json"))
    check = backends.check_counts(program, SAMPLES / "counts-1.csv")
    assert check.consistent
    assert check.per_photon["right"].low < 0.4 < check.per_photon["right"].high


def test_an_unfinished_run_of_tables_carries_on():
    """The rows and the digest are those that a release left behind."""
    shutil.copy(SAMPLES / "readings-1-of-tables.csv", "run.csv")
    Path("run.csv.unfinished").write_text("dcda52e481c1f205b125aa4da850bd4b075d425e448ab6698561ebfe01a66578")
    last, chip = SAMPLES / "table-2-prepared.json", backends.load_chip(SAMPLES / "chip-2-learnt.json")
    table = backends.load_table(last)
    backends.save_table(replace(table, prepared=replace(table.prepared, label="S")), "first.json")
    with pytest.warns(neumark.Notice, match="carry on"), pytest.warns(neumark.Notice, match="no .*setup"):
        done = measure_tables(["first.json", last], chip, lambda *_: [0.4, 0.3, 0.2, 0.1], "run.csv")
    assert (done.resumed, done.rows) == (1, 2)
