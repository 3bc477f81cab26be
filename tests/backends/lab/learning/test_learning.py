"""Learning, judged on hidden chips that share no code with the fit, through the model in `support`."""

import csv
import itertools
import json
import math
import re
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.model.chip import Dac
from neumark_backends.chip.model.heater import Crosstalk
from neumark_backends.chip.model.segments import Segments
from neumark_backends.lab.data.readings_file import read_readings
from neumark_backends.lab.emulator.hidden_chip import Flaws, HiddenChip
from support import (
    EXAMPLES,
    chip_phases,
    chip_transfer,
    drawn_chip,
    gaussian,
    heater_power,
    run,
    run_json,
    take_readings,
    two_states,
    with_heaters,
)

DESIGN = backends.blank_chip(4)
AIM = 3e-5


def hidden(design=DESIGN, seed=1, **flaws):
    return HiddenChip(design, Flaws(**flaws), seed)


def true_infidelity(chip, truth, inputs=None, outputs=slice(None)):
    """Of the output powers, at settings that no plan holds. In every second one, most heaters are off."""
    rng, each = np.random.default_rng(5), []
    for number in range(30):
        drives = [h.max_drive * np.sqrt(rng.random()) * (h.stuck_phase_rad is None) for h in chip.heaters]
        drives = np.multiply(drives, rng.random(len(drives)) < (0.4 if number % 2 else 1))
        table = SimpleNamespace(
            settings=[SimpleNamespace(heater=h.name, drive=d) for h, d in zip(chip.heaters, drives, strict=True)]
        )
        learnt = abs(chip_transfer(chip, chip_phases(chip, table)))
        true = np.sqrt(truth.gains)[:, None] * abs(
            truth.transfer({h.channel: d for h, d in zip(chip.heaters, drives, strict=True)})
        )
        for port in inputs or range(chip.ports):
            a, b = learnt[outputs, port], true[outputs, port]
            each.append(1 - (a @ b) ** 2 / (a @ a) / (b @ b))
    return np.mean(each)


def learnt(design, measure, **options):
    """The result, and all that it gave notice of."""
    path = take_readings(design, measure, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", neumark.Notice)
        return backends.learn(path, design), " | ".join(str(notice.message) for notice in caught)


def plan_rows(design, **options):
    backends.plan_readings(design, "plan.csv", **options)
    header, *rows = csv.reader(Path("plan.csv").read_text().splitlines())
    assert header == ["input", *(heater.name for heater in design.heaters)]
    return np.array(rows, dtype=float)


def test_a_plan_has_ten_readings_a_heater_within_every_limit():
    heaters = [
        replace(DESIGN.heaters[0], drive="voltage", max_drive=2.1),
        replace(DESIGN.heaters[1], stuck_phase_rad=1),
    ]
    design = replace(DESIGN, heaters=(*heaters, *DESIGN.heaters[2:]), dac=Dac(10, 2.0), max_total_power_mw=12.0)
    rows = plan_rows(design)
    ports, drives = rows[:, 0], rows[:, 1:]
    assert (len(rows), ports.tolist()) == (120, sorted(list(range(4)) * 30))
    assert (drives.min(), drives[:, 1].max()) == (0, 0)
    assert (drives <= [min(heater.max_drive, 2.0) for heater in design.heaters]).all()
    assert (np.delete(drives, 1, axis=1).max(axis=0) > 1.3).all()
    assert np.allclose(drives / (2 / 1023), np.round(drives / (2 / 1023)))
    assert max(sum(map(heater_power, design.heaters, row)) for row in drives) <= 12


def test_a_plan_takes_ports_a_count_and_a_seed():
    rows = plan_rows(DESIGN, readings=17, inputs=[3, 1])
    assert (len(rows), set(rows[:, 0])) == (17, {1, 3})
    assert (plan_rows(DESIGN, readings=17, seed=1) != rows)[:, 1:].all()
    with pytest.raises(ValueError, match="between 0 and 3"):
        plan_rows(DESIGN, inputs=[4])
    with pytest.warns(neumark.Notice, match="max_drive.*placeholder"):
        plan_rows(DESIGN)


@pytest.mark.parametrize(
    ("mesh", "cell", "inputs"),
    [
        ("clements", "phi-first", None),
        ("clements", "phi-first", [0]),
        ("clements", "symmetric", None),
        ("reck", "phi-last-lower", [4]),
        ("compact", "phi-last", None),
    ],
)
def test_a_blank_design_is_learnt(mesh, cell, inputs):
    design = backends.blank_chip(5, mesh, cell=cell)
    truth = hidden(design)
    result, notices = learnt(design, truth.measure, inputs=inputs)
    true = true_infidelity(result.chip, truth, inputs)
    assert true < AIM / 4
    # One fit is one draw, which a few dim heaters may rule. So it can be far luckier than expected, but not far worse.
    assert 1 / 3 < result.infidelity / true < 10
    assert notices == ""
    backends.save_chip(result.chip, "chip.json")
    assert backends.load_chip("chip.json") == result.chip


def test_voltage_drive_falling_and_curved_phases_and_missing_heaters():
    kept = [
        replace(h, drive="voltage", max_drive=2.2)
        for h in DESIGN.heaters
        if h.name not in ("B1_phi", "C1_phi", "C2_phi")
    ]
    design = replace(DESIGN, heaters=(replace(kept[0], rad_per_mw=-2.5), *kept[1:]))
    truth = hidden(design, phase_curvature=0.08, coupler_bias_rad=0.067)
    result, _ = learnt(design, truth.measure)
    assert true_infidelity(result.chip, truth) < AIM
    assert result.chip.heaters[0].rad_per_mw < 0 < result.chip.heaters[2].rad_per_mw2
    assert [element.name for element in result.chip.phase_elements if element.name]  # stands for a missing heater


def test_heat_from_afar_is_not_taken_for_an_offset():
    """A chip whose crosstalk reaches only heaters, and far, judged where tables use it: mostly cold."""
    design, rng = backends.blank_chip(5), np.random.default_rng(0)
    places = {
        h.name: (4 * ord(h.mzi[0]) + 2 * (h.role == "theta"), 2 * int(h.mzi[1]) + ord(h.mzi[0]) % 2)
        for h in design.heaters
    }
    pairs = itertools.permutations(places, 2)
    heat = (Crosstalk(a, b, rng.normal(0.15, 0.01) / math.dist(places[a], places[b]) ** 2) for a, b in pairs)
    truth = replace(drawn_chip(5), crosstalk=tuple(heat))

    def powers(chip, drives):
        settings = [SimpleNamespace(heater=h.name, drive=drives.get(h.channel, 0)) for h in chip.heaters]
        return abs(chip_transfer(chip, chip_phases(chip, SimpleNamespace(settings=settings)))) ** 2

    chip = learnt(design, lambda port, drives: powers(truth, drives)[:, port] * rng.normal(1, 0.005, 5))[0].chip
    a, b = (cold / cold.sum(axis=0) for cold in (powers(chip, {}), powers(truth, {})))
    assert 1 - np.sqrt(a * b).sum(axis=0).mean() ** 2 < AIM


@pytest.mark.parametrize("rate", [1.8, 3.3])
def test_rough_rates_will_do(rate):
    truth = hidden()
    assert true_infidelity(learnt(with_heaters(DESIGN, rad_per_mw=rate), truth.measure)[0].chip, truth) < AIM


def test_faint_light_from_a_flickering_laser_will_do():
    truth = hidden(flicker=0.1)
    assert true_infidelity(learnt(DESIGN, truth.measure, edit=lambda light: 1e-9 * light)[0].chip, truth) < AIM


@pytest.mark.parametrize(("offset_db", "unit", "is_guessed"), [(0, " (dBm)", False), (7, "", True), (50, "", True)])
def test_light_in_dbm_gives_the_fit_the_same_readings(offset_db, unit, is_guessed, recwarn):
    def read(edit, unit=""):
        return read_readings(take_readings(DESIGN, hidden(flicker=0.1).measure, edit=edit, unit=unit), DESIGN)

    linear, logarithmic = read(abs), read(lambda light: 10 * np.log10(abs(light)) + offset_db, unit)
    assert np.allclose(logarithmic.light, linear.light, rtol=1e-9, atol=0)
    assert (logarithmic.trusted.all(), logarithmic.one_count) == (True, 0)
    assert any("read it as dBm" in str(notice.message) for notice in recwarn) == is_guessed


def test_few_photons_give_a_warning_with_the_readings_that_would_help():
    truth = hidden()
    result, notices = learnt(DESIGN, lambda port, drives: truth.count(port, drives, 1e4))
    assert AIM < true_infidelity(result.chip, truth) < 2 * result.infidelity
    assert f"about {result.more_readings} more readings" in notices
    better, _ = learnt(DESIGN, lambda port, drives: truth.count(port, drives, 1e4), readings=120 + result.more_readings)
    assert true_infidelity(better.chip, truth) < AIM


def test_one_reading_a_heater_refreshes_a_learnt_chip():
    truth = hidden(design := backends.blank_chip(6))
    chip = learnt(design, truth.measure)[0].chip
    truth.drift(0.1)
    assert true_infidelity(chip, truth) > 1e-2
    assert true_infidelity(learnt(chip, truth.measure, readings=30, seed=1)[0].chip, truth) < AIM


def test_a_small_unchanged_chip_always_refreshes():
    truth = hidden()
    chip = learnt(DESIGN, truth.measure)[0].chip
    refreshed = [learnt(chip, truth.measure, readings=12, seed=seed)[0].chip for seed in range(1, 9)]
    assert max(true_infidelity(one, truth) for one in refreshed) < 2 * AIM


def test_outliers_and_gaps_are_set_aside():
    def spoil(light):
        light[5::25, 1] *= 3
        light[7], light[33], light[50, 2] = 0, light[90], np.nan

    truth = hidden()
    result, notices = learnt(DESIGN, truth.measure, edit=spoil)
    assert true_infidelity(result.chip, truth) < AIM
    assert 5 <= result.outliers <= 8
    assert "outliers" in notices


def test_an_input_that_the_model_gets_wrong_is_not_excused_as_outliers():
    def spoil(light):
        last_input = light[-len(light) // 7 :]
        last_input[:, [5, 6]] = last_input[:, [5, 6]] @ [[0.8, 0.2], [0.2, 0.8]]

    truth = hidden(design := backends.blank_chip(7))
    result, notices = learnt(design, truth.measure, edit=spoil)
    assert (result.infidelity > 10 * AIM, "may miss the aim" in notices) == (True, True)


@pytest.mark.parametrize(("name", "inputs"), [("B1_theta", None), ("C1_phi", None), ("A1_theta", [0])])
def test_a_dead_heater_is_named_and_marked_as_stuck(name, inputs):
    truth, number = hidden(), DESIGN.heater_index[name]
    result, notices = learnt(DESIGN, lambda port, drives: truth.measure(port, drives | {number: 0.0}), inputs=inputs)
    assert (result.dead_heaters, np.flatnonzero(~result.chip.working).tolist()) == ((name,), [number])
    assert f"{name!r} seems dead" in notices
    assert true_infidelity(result.chip, truth, inputs) < AIM


def test_a_dead_detector_is_named_and_no_table_uses_it_in_silence():
    def unplug(light):
        light[:, 1] = 1e-6 * gaussian(0, len(light)).real

    truth = hidden()
    result, notices = learnt(DESIGN, truth.measure, edit=unplug)
    assert (result.dead_detectors, "output 1 seems dead" in notices) == ((1,), True)
    assert true_infidelity(result.chip, truth, outputs=[0, 2, 3]) < 2 * AIM
    with pytest.warns(neumark.Notice, match="output 1, whose detector was dead"):
        backends.make_table(neumark.compile(two_states(0.6)), result.chip, outputs=[0, 1])


@pytest.mark.parametrize("noise", [0, 0.005])
def test_a_saturated_detector_is_named(noise):
    def clip(light):
        light[:, 2] = np.minimum(light[:, 2], np.quantile(light[:, 2], 0.8)) * (1 + noise * gaussian(0, 120).real)

    truth = hidden()
    result, notices = learnt(DESIGN, truth.measure, edit=clip)
    assert (result.saturated_detectors, "output 2 is saturated" in notices) == ((2,), True)
    assert true_infidelity(result.chip, truth) < AIM


def test_swapped_channels_are_named():
    """Two heaters of different MZIs, and the two of one MZI."""
    truth, swaps = hidden(), {"B1_theta": "C2_theta", "C1_theta": "C1_phi"}
    swaps |= {second: first for first, second in swaps.items()}
    channels = {DESIGN.heater_index[name]: DESIGN.heater_index[source] for name, source in swaps.items()}
    with pytest.raises(neumark.CheckError, match="seem to be swapped") as error:
        learnt(DESIGN, lambda port, drives: truth.measure(port, {c: drives[channels.get(c, c)] for c in drives}))
    assert dict(re.findall(r"'(\w+)' follows the drive of '(\w+)'", str(error.value))) == swaps


@pytest.mark.parametrize("ports", [3, 4])
def test_the_wrong_cell_is_named(ports):
    design, other = backends.blank_chip(ports), backends.blank_chip(ports, cell="phi-last")
    truth = hidden(other)
    channels = {h.channel: other.heaters[other.heater_index[h.name]].channel for h in design.heaters}
    with pytest.raises(neumark.CheckError, match=r"wrong cell.*'phi-last'"):
        learnt(design, lambda port, drives: truth.measure(port, {channels[c]: value for c, value in drives.items()}))


@pytest.mark.parametrize(
    "options", [{"edit": lambda light: np.random.default_rng(0).permutation(light)}, {"readings": 9}]
)
def test_a_bad_fit_exits_1_and_writes_no_chip(options):
    design = backends.blank_chip(3)
    backends.save_chip(design, "design.json")
    take_readings(design, hidden(design).measure, **options)
    result = run("learn", "readings.csv", "--chip", "design.json", "-o", "chip.json", "--plot", "fit.svg", status=1)
    assert re.search(r"does not explain.*\d+ more readings", result.stderr)
    assert (Path("chip.json").exists(), "DOES NOT FIT" in Path("fit.svg").read_text()) == (False, True)


def test_tables_say_what_was_not_seen_and_how_sure_they_are():
    program, chip = neumark.compile(two_states(0.6)), learnt(DESIGN, hidden().measure, inputs=[0])[0].chip
    assert (chip.learnt.inputs, chip.learnt.unseen_heaters) == ((0,), ("A1_phi", "A2_theta", "A2_phi"))
    with pytest.warns(neumark.Notice) as notices:
        table = backends.make_table(program, chip, inputs=[1, 2])
    for words in ("BETWEEN THE INPUTS WERE NOT SEEN", "input 1 and 2 was not lit", "relies on heater 'A2_theta'"):
        assert any(words in str(notice.message) for notice in notices)
    assert 1e-7 < table.predicted.wrong_share < 1e-4


def test_the_command_starts_from_sweeps_and_keeps_the_old_chip():
    design = backends.load_chip(EXAMPLES / "lab/design.toml")
    swept = backends.calibrated_chip(design, backends.calibrate(EXAMPLES / "lab/sweeps.csv"))
    truth = hidden(swept, static_phase_rad=0.05, heater_spread=0)
    take_readings(design, truth.measure)
    Path("chip.json").write_text("a week of work")
    arguments = ("--chip", EXAMPLES / "lab/design.toml", "--sweeps", EXAMPLES / "lab/sweeps.csv", "--plot", "fit.png")
    report = run_json("learn", "readings.csv", *arguments, "-o", "chip.json")
    chip = backends.load_chip("chip.json")
    assert true_infidelity(chip, truth) < AIM > report["held_back"]
    assert [heater.resistance_ohm for heater in chip.heaters] == [heater.resistance_ohm for heater in swept.heaters]
    assert (Path("chip.json.bak").read_text(), Path("fit.png").exists()) == ("a week of work", True)
    assert json.loads(Path("chip.json").read_text())["learnt"]["readings"] == 160


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",out0,out1,out2,out3", ",a,b,c,d", "cannot place 'a'"),
        ("out3", "out4", "out0 to out3"),
        ("out0", "out0 (dBm)", "different units"),
        ("\n0,", "\n0,10", "outside its limits"),
    ],
)
def test_unclear_readings_are_refused(old, new, message):
    path = Path(take_readings(DESIGN, hidden().measure, readings=12))
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(neumark.InputError, match=message):
        backends.learn(path, DESIGN)


@pytest.mark.parametrize("cell", ["phi-first", "symmetric"])
def test_phases_gathered_onto_few_segments_give_the_same_powers(cell):
    optics = backends.blank_chip(5, cell=cell).optics
    segments, light = Segments.of(optics), np.eye(5, dtype=complex)
    phases = gaussian(0, len(segments)).real
    gathered = segments.gauge_fixed(phases, gaussian(1, len(segments)).real > 0)

    def powers(on_segments):
        return abs(optics.trace(np.bincount(segments.first_sites, on_segments, len(segments.of_site)), light).output)

    assert np.allclose(powers(gathered), powers(phases))
    assert np.count_nonzero(abs(gathered) > 1e-12) == (5 - 1) ** 2  # all that powers can tell of a unitary
