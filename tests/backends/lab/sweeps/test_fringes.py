"""Fringes that are not plain cosines, and what a fringe means for the heaters of any cell."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.model.elements import Phase
from neumark_backends.chip.model.heater import Crosstalk
from support import chip_transfer, run, run_json

POWER = np.linspace(0, 30, 50)  # on 1 kΩ
TIME = np.linspace(0, 1, 50)
PHASE = 4.6 + 0.25 * POWER


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(POWER))


def fitted(**ports):
    rows = [f"h,{np.sqrt(p)},{y},{port}" for port, light in ports.items() for p, y in zip(POWER, light, strict=True)]
    Path("sweeps.csv").write_text("\n".join(["heater,voltage_v,light,port", *rows]))
    return backends.calibrate("sweeps.csv", resistance_ohm=1000).heaters[0]


def miss(fit, phase=PHASE):
    values = fit.values()
    found = np.polyval([values.get("rad_per_mw2", 0), values["rad_per_mw"], values["phase_offset_rad"]], POWER)
    return abs(np.angle(np.exp(1j * (found - phase)))).max()


@pytest.mark.parametrize("detector", [lambda x: x * (1 - 0.2 * x), lambda x: x / (1 + 0.4 * x), np.tanh])
def test_a_compressing_detector_is_not_taken_for_a_drift(detector):
    with pytest.warns(neumark.Notice, match="fitted compression"):
        fit = fitted(bar=detector(np.sin(PHASE / 2) ** 2) + noise(1e-3))
    assert miss(fit) < 0.01
    assert "rad_per_mw2" not in fit.values()


def test_saturated_and_stray_readings_are_left_out():
    light = np.cos(PHASE / 2) ** 2 + noise(1e-3)
    for spoilt in (np.minimum(light, 0.8), np.where(np.arange(50) == 9, 0, light)):
        with pytest.warns(neumark.Notice, match="left out"):
            assert miss(fitted(cross=spoilt)) < 0.005


@pytest.mark.parametrize("source", [1 - 0.25 * np.exp(-(((TIME - 0.6) / 0.2) ** 2)), 1 + noise(0.1, 3), 1 + TIME])
def test_the_ratio_of_two_unequal_detectors_cancels_the_source(source):
    fit = fitted(cross=source * (1 + 0.9 * np.cos(PHASE)) + noise(1e-3), bar=700 * source * (1 - 0.95 * np.cos(PHASE)))
    assert miss(fit) < 0.005
    assert fit.fringe.model == "plain"
    assert fit.fringe.curve(POWER, 1) == pytest.approx(source * (1 + 0.9 * np.cos(PHASE)), abs=0.01)


def test_a_dip_as_deep_as_the_fringe_is_no_fault_of_the_ports():
    source = 1 - 0.25 * np.exp(-(((TIME - 0.5) / 0.2) ** 2))
    wave = 0.2 * np.cos(PHASE)
    assert miss(fitted(cross=source * (1 + wave) + noise(2e-4), bar=source * (1 - wave))) < 0.01


@pytest.mark.parametrize("bar", [noise(1e-3), 1 + noise(1e-3), np.zeros(50)])
def test_a_port_without_a_fringe_is_named(bar):
    assert "check the bar port" in fitted(cross=1 + np.cos(PHASE), bar=bar).flag


@pytest.mark.parametrize(("shift", "flag"), [(0, "one port's label is wrong"), (2, "from opposite")])
def test_ports_that_are_not_opposite(shift, flag):
    assert flag in fitted(cross=1 + np.cos(PHASE), bar=2 + np.cos(PHASE + shift) + noise(0.01)).flag


@pytest.mark.parametrize("bend", [0.002 * POWER**2, -0.001 * POWER**2, 0.012 * POWER**1.5])
def test_a_curved_phase(bend):
    with pytest.warns(neumark.Notice, match="fitted curvature"):
        fit = fitted(cross=1 + np.cos(PHASE + bend) + noise(1e-3))
    assert miss(fit, PHASE + bend) < min(0.04, 2 * fit.fringe.phase_error)
    assert run_json("calibrate", "sweeps.csv", "--resistance", 1000, "-o", "fits.json")["version"] == 2


def test_a_curvature_that_would_turn_back_within_the_limit_is_flagged():
    fitted(cross=1 + np.cos(PHASE - 0.001 * POWER**2))
    heater = replace(backends.blank_chip(2).heaters[0], name="h", drive="voltage", max_drive=20)
    chip = replace(backends.blank_chip(2), heaters=(heater,))
    calibration = backends.calibrate("sweeps.csv", resistance_ohm=1000)
    assert "turn back" in backends.calibrated_chip(chip, calibration).heaters[0].flag


def test_models_that_disagree_are_told_and_covered():
    with pytest.warns(neumark.Notice, match="disagree by up to"):
        fit = fitted(cross=(1 + 0.1 * TIME) * (1 + np.cos(PHASE)) + noise(0.015))
    assert 0.03 < miss(fit) < 2 * fit.values()["fit"]["phase_error_rad"]


def test_no_error_goes_beyond_the_stated_one():
    misses, stated = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        phase = rng.uniform(0, 7) + rng.uniform(0.2, 0.4) * POWER * (1 + rng.normal(0, 0.03) * TIME)
        source = 1 + np.cumsum(rng.normal(0, 0.004, 50)) + rng.normal(0, 0.05) * TIME
        light = source * np.cos(phase / 2) ** 2
        fit = fitted(cross=light / (1 + rng.uniform(0, 0.2) * light) + noise(0.003, seed))
        misses.append(miss(fit, phase))
        stated.append(fit.values()["fit"]["phase_error_rad"])
    ratios = np.divide(misses, stated)
    assert ratios.max() < 3
    assert np.median(ratios) > 0.3  # nor is the stated error idly large


def cross_power(chip, powers):
    phases = {h.name: h.phase_offset_rad + h.rad_per_mw * powers.get(h.name, 0) for h in chip.heaters}
    for entry in chip.crosstalk:
        phases[entry.target] += entry.rad_per_mw * powers.get(entry.source, 0)
    return abs(chip_transfer(chip, phases)[1, 0]) ** 2


def write_sweeps(true, names, watched=()):
    rows = [f"{name},{np.sqrt(p)},{cross_power(true, {name: p})},," for name in names for p in POWER]
    for source, target in watched:
        rows += [f"{source},{np.sqrt(p)},{cross_power(true, {source: p, target: 4})},{target},2" for p in POWER]
    Path("sweeps.csv").write_text("\n".join(["heater,voltage_v,cross,watched,watched_voltage_v", *rows]))


def with_values(chip, rates, offsets):
    heaters = (
        replace(heater, drive="voltage", max_drive=5.5, resistance_ohm=1000, rad_per_mw=rate, phase_offset_rad=offset)
        for heater, rate, offset in zip(chip.heaters, rates, offsets, strict=True)
    )
    return replace(chip, heaters=tuple(heaters))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("fixed_on", [0, 1])
@pytest.mark.parametrize("cell", ["phi-last", "phi-last-lower"])
def test_either_arm_and_direction_beside_a_fixed_phase(cell, fixed_on, direction):
    blank = backends.blank_chip(2, cell=cell)
    blank = replace(blank, elements=(blank.elements[0], Phase(fixed_on, phase_rad=0.7), *blank.elements[1:]))
    true = with_values(blank, [direction * 0.25, 0.3], [1.1, 0])
    true = replace(true, crosstalk=(Crosstalk("A1_phi", "A1_theta", direction * 0.01),))
    write_sweeps(true, ["A1_theta"], [("A1_phi", "A1_theta")])
    with Path("sweeps.csv").open("a") as stream:
        stream.writelines(f"\nA1_phi,{np.sqrt(p)},{1 + np.cos(0.3 * p)},," for p in POWER)
    backends.save_chip(with_values(blank, [direction * 0.2, 0.2], [0, 0]), "design.json")
    printed = run_json("calibrate", "sweeps.csv", "--chip", "design.json", "-o", "chip.json")
    chip = backends.load_chip("chip.json")
    found = chip.heaters[0].rad_per_mw, chip.heaters[0].phase_offset_rad, chip.crosstalk[0].rad_per_mw
    assert found == pytest.approx((direction * 0.25, 1.1, direction * 0.01), abs=1e-4)
    assert (printed["heaters"][0]["phase_offset_rad"], printed["crosstalk"][0]["rad_per_mw"]) == found[1:]


@pytest.mark.parametrize("rates", [(0.25, 0.3), (-0.25, 0.3)])
def test_a_symmetric_cell_gets_the_difference_of_its_arms(rates):
    blank = backends.blank_chip(2, cell="symmetric")
    blank = replace(blank, crosstalk=(Crosstalk("A1_upper", "A1_lower", 0.02),))
    true = with_values(blank, [0.2, *rates], [0, 1.1, 5.0])
    design = with_values(blank, 0.2 * np.sign([1, *rates]), [0, 0, 0])
    write_sweeps(true, ["A1_upper", "A1_lower"])
    chip = backends.calibrated_chip(design, backends.calibrate("sweeps.csv", chip=design))
    for upper, lower in np.random.default_rng(0).uniform(0, 30, (5, 2)):
        powers = {"A1_upper": upper, "A1_lower": lower}
        assert cross_power(chip, powers) == pytest.approx(cross_power(true, powers), abs=1e-5)
    write_sweeps(true, ["A1_upper", "A1_lower"], [("A1_upper", "A1_lower")])
    with pytest.raises(ValueError, match="lie in one MZI"):
        backends.calibrated_chip(design, backends.calibrate("sweeps.csv", chip=design))


@pytest.mark.parametrize(("lower_starts_at", "flag"), [(-1, "common phase"), (1, "start 2.00 rad apart")])
def test_a_symmetric_mesh_is_not_passed_off_as_calibrated(lower_starts_at, flag):
    backends.save_chip(backends.blank_chip(3, cell="symmetric"), "chip.json")
    starts = {"A1_upper": 1, "A1_lower": lower_starts_at}
    rows = [f"{name},{np.sqrt(p)},{1 + np.cos(start + 0.3 * p)}" for name, start in starts.items() for p in POWER]
    Path("sweeps.csv").write_text("\n".join(["heater,current_ma,cross", *rows]))
    for _ in range(2):  # nor by a second run on the first one's result
        run("calibrate", "sweeps.csv", "--resistance", 1000, "--chip", "chip.json", "-o", "chip.json", status=1)
        flags = {heater["name"]: heater.get("flag") for heater in json.loads(Path("chip.json").read_text())["heaters"]}
        assert flag in flags["A1_upper"]
