"""A dead laser is noticed with every kind of detector, and a dim setting is not taken for one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends import EmulatedLab, open_bench
from neumark_backends.lab.bench.measure import measure_tables
from neumark_backends.lab.data.readings_file import read_readings
from support import run, two_states
from support_bench import settings_for, write_bench, write_plan

CHIP = backends.blank_chip(3)
# The light is 3,000 at all ports, until the laser dies after so many calls.
DETECTORS = """
import itertools
import numpy as np
random, calls = np.random.default_rng({seed}), itertools.count()
def measure(port, drives):
    light = 3000 * random.dirichlet([1, 1, 1]) * (next(calls) < {lifetime})
    return {reading}
"""
KINDS = {
    "counts": ("dark_levels = [50, 50, 50]", "random.poisson(light + 50)"),
    "counts above a stale level": ("dark_levels = [4800, 4800, 4800]", "random.poisson(9 * light + 5000)"),
    "power": ("dark_levels = [0, 0, 0]", "light + random.normal(size=3)"),
    "power above a stale level": ("dark_levels = [95, 95, 95]", "light + 100 + random.normal(size=3) / 100"),
    "counts with no dark level": ("", "random.poisson(light + 100)"),
}


def rows_taken(kind, lifetime, seed, chip=CHIP):
    top, reading = KINDS[kind]
    Path("own.py").write_text(DETECTORS.format(seed=seed, lifetime=lifetime, reading=reading))
    write_bench(f'{top}\n[function]\nfile = "own.py"\ncounts = {str("counts" in kind).lower()}')
    rows = []
    with pytest.raises(neumark.CheckError, match="no light from input 0"), open_bench("bench.toml", chip) as measure:
        for _ in range(lifetime + 5):
            rows.append(measure(0, {0: 1}))
    return np.array(rows)


@pytest.mark.parametrize("kind", KINDS)
def test_no_reading_is_given_once_the_laser_has_died(kind):
    for seed in range(5):
        rows = rows_taken(kind, 30, seed)
        assert len(rows) >= 27 and rows.sum(axis=1).min() > 2500


@pytest.mark.parametrize("kind", list(KINDS)[:-1])
def test_a_laser_that_was_never_on_gives_no_reading(kind):
    assert [len(rows_taken(kind, 0, seed)) for seed in range(5)] == [0] * 5


@pytest.mark.parametrize("detectors", [(0, 1, 2), (1,)])
def test_dark_counts_of_an_unknown_level_are_not_kept_but_dim_light_is(detectors):
    chip, random, photons = replace(CHIP, detectors=detectors), np.random.default_rng(0), [0]
    write_plan(chip, [0, 1] * 6)

    def own(port, drives):
        return random.poisson(100 + photons[0] * np.sin(2 * np.array([drives[0], drives[2], drives[4]])) ** 2)

    with pytest.raises(neumark.CheckError, match=r"those are dark counts.*zeroed the 6"):
        backends.measure_plan("plan.csv", chip, own, "out.csv", counts=True)
    photons[0] = 150
    done = backends.measure_plan("plan.csv", chip, own, "out.csv", counts=True)
    assert (done.rows, done.resumed) == (12, 0)


def write_tables(*drives):
    for number, drive in enumerate(drives):
        table = backends.Table((1,), (0,), (0, 1, None), settings_for(CHIP, [drive] * 6))
        backends.save_table(table, f"state-{number}.json")
    return [f"state-{number}.json" for number in range(len(drives))]


@pytest.mark.parametrize(("drives", "calls_with_light"), [((0.5, 1), 2), ((1, 1), 3), ((1,) * 12, 13)])
def test_tables_keep_no_dark_counts_and_alike_ones_cost_one_more_reading(drives, calls_with_light):
    tables, random, calls = write_tables(*drives), np.random.default_rng(0), []

    def own(port, drives):
        calls.append(drives)
        return random.poisson([100 + photons * np.sin(drives[0]) ** 2, 100, 100])

    photons = 0
    with pytest.raises(neumark.CheckError, match=r"those are dark counts.*zeroed the 6 channels of the chip$"):
        measure_tables(tables, CHIP, own, "out.csv", counts=True)
    assert Path("out.csv").read_text().splitlines() == ["state,port 0,port 1,port 2"]
    photons, calls = 1000, []
    assert measure_tables(tables, CHIP, own, "out.csv", counts=True).rows == len(drives)
    assert len(calls) == calls_with_light + 1 and not any(calls[-1].values())


def test_dark_counts_spare_the_readings_of_an_earlier_run():
    write_plan(CHIP, [0] * 5)
    random, light = np.random.default_rng(0), iter([[900, 0, 0], [0, 900, 0]])
    with pytest.raises(neumark.CheckError, match="has 2 of the 5"):
        backends.measure_plan("plan.csv", CHIP, lambda *_: next(light, [np.nan] * 3), "out.csv", counts=True)
    before = Path("out.csv").read_bytes()
    with pytest.raises(neumark.CheckError, match=r"those are dark counts.*has 2 of the 5"):
        backends.measure_plan("plan.csv", CHIP, lambda *_: random.poisson([50] * 3), "out.csv", counts=True)
    assert Path("out.csv").read_bytes() == before


def test_trim_does_not_fit_dark_counts():
    Path("own.py").write_text(DETECTORS.format(seed=0, lifetime=0, reading="random.poisson([100] * 5)"))
    bench, program = write_bench('[function]\nfile = "own.py"\ncounts = true'), neumark.compile(two_states(0.6))
    with pytest.raises(neumark.CheckError, match="those are dark counts"):
        backends.trim(program, backends.blank_chip(5), bench, 0, record="record.csv")
    assert len(Path("record.csv").read_text().splitlines()) == 1


def test_counts_for_tables_are_checked_against_the_dark_of_the_switch():
    backends.save_chip(CHIP, "chip.json")
    (table,) = write_tables(0.5)
    with EmulatedLab(CHIP, photons=1e-3) as lab:
        said = run("measure", table, "--chip", "chip.json", "--bench", lab.bench, "-o", "out.csv", status=1)
    assert "no light from input 1" in said.stderr


def test_with_one_detector_a_dark_fringe_is_a_reading_and_the_other_ports_are_ignored():
    chip, laser = replace(CHIP, detectors=(1,)), [1.0]

    def own(port, drives):
        return [None, laser[0] * np.sin(drives[0]) ** 2, np.inf]

    with pytest.raises(neumark.CheckError, match="any more"), open_bench(own, chip) as measure:
        for drive in (0, 1, 0, 0.1):
            assert measure(0, {0: drive}) == pytest.approx([np.nan, np.sin(drive) ** 2, np.nan], nan_ok=True)
        laser[0] = 0
        measure(0, {0: 1})


def test_only_the_ports_with_a_detector_need_a_meter_and_get_a_column():
    chip = replace(CHIP, detectors=(2, 0))
    write_plan(chip, [0, 1])
    with EmulatedLab(chip) as lab:
        text = lab.bench.read_text().replace('{ "0-2" = "1-3" }', "{ 0 = 1, 2 = 3 }", 1)
        lab.bench.write_text(text.replace("settle_s", "dark_levels = [1e-4, 2e-4]\nsettle_s", 1))
        with pytest.raises(neumark.InputError, match=r"port 1 is on none.*'detectors'"):
            backends.measure_plan("plan.csv", replace(chip, detectors=(0, 1)), lab.bench, "out.csv")
        backends.measure_plan("plan.csv", chip, lab.bench, "out.csv")
    header, row, _ = (line.split(",")[7:] for line in Path("out.csv").read_text().splitlines())
    assert header == ["out0", "out2", "time_s", "dark_subtracted0 (mW)", "dark_subtracted2 (mW)"]
    assert row[3:] == ["0.0001", "0.0002"]


def test_counts_come_back_from_the_file_whole_and_powers_are_not_taken_for_counts():
    write_plan(CHIP, [0, 1, 2])
    with EmulatedLab(CHIP, photons=1e4) as lab:
        backends.measure_plan("plan.csv", CHIP, lab.bench, "counts.csv")
    readings = read_readings("counts.csv", CHIP)
    clicks = (readings.light + readings.dark) * readings.unit
    assert readings.counts and readings.dark.min() > 0 and clicks == pytest.approx(clicks.round(), abs=1e-4)
    backends.measure_plan("plan.csv", CHIP, lambda *_: [100, 200, 300], "powers.csv")
    assert not read_readings("powers.csv", CHIP).counts


def test_a_record_keeps_the_readings_of_a_run_that_is_interrupted():
    Path("record.csv").write_text("older")
    recording = open_bench(lambda port, drives: [1, 2, drives[4]], CHIP, record="record.csv")
    with pytest.raises(neumark.CheckError, match=r"record\.csv keeps the 2 readings"), recording as measure:
        measure(0, {4: 0.5})
        measure(2, {4: 1.25})
        raise KeyboardInterrupt
    readings = read_readings("record.csv", CHIP)
    assert (readings.inputs.tolist(), readings.drives[4].tolist()) == ([0, 2], [0.5, 1.25])
    assert readings.light[2] * readings.unit == pytest.approx([0.5, 1.25])
    assert Path("record.csv.bak").read_text() == "older"
