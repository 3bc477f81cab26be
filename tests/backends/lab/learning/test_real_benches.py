"""Learning with the effects of a real bench, judged by the chip as it is loaded from its file."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.model.elements import Coupler, Loss, Phase
from neumark_backends.lab.emulator.hidden_chip import Flaws, HiddenChip
from support import EXAMPLES, run, run_json, take_readings, with_heaters

DESIGN = with_heaters(backends.blank_chip(4), max_drive=1.5)
BY_VOLTAGE = with_heaters(DESIGN, drive="voltage", max_drive=2.25)
AIM = 3e-5


def learnt(design, source, **options):
    """The result with its chip as loaded from a file, and all that it gave notice of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", neumark.Notice)
        result = backends.learn(source, design, **options)
    backends.save_chip(result.chip, "chip.json")
    return replace(result, chip=backends.load_chip("chip.json")), " | ".join(str(notice.message) for notice in caught)


def true_infidelity(chip, expected, outputs=slice(None)):
    """Of what the detectors see at new settings, against `expected(port, drives)`."""
    rng, each = np.random.default_rng(5), []
    for port in np.resize(chip.learnt.inputs, 40):
        drives, entering = chip.max_drives * np.sqrt(rng.random(len(chip.heaters))), np.eye(chip.ports)[port]
        powers = abs(chip.optics.propagate(chip.phases(chip.powers(drives)), entering + 0j)) ** 2
        p, q = chip.detected(powers, entering)[outputs], expected(port, dict(enumerate(drives)))[outputs]
        each.append(1 - np.sqrt(p * q).sum() ** 2 / p.sum() / q.sum())
    return np.mean(each)


def figure(result, words):
    """The number in the one finding with these words."""
    (finding,) = [finding for finding in result.findings if words in finding]
    return float(re.search(r"\d[\d.]*", finding)[0])


def test_a_plain_chip_gets_none_of_the_effects():
    result, notices = learnt(BY_VOLTAGE, take_readings(BY_VOLTAGE, HiddenChip(BY_VOLTAGE).measure))
    chip = result.chip
    assert (result.findings, notices, len(chip.mzis)) == ((), "", 6)
    assert (chip.ground_ohm, chip.tilt, chip.background, chip.readout) == (None, (), None, None)


@pytest.mark.parametrize(
    ("flaw", "words", "size"),
    [
        ({"ground_ohm": 8.0}, "a shared ground of", 8.0),
        ({"tilt_rad": 0.1}, "a tilt from the total heat", 0.11),
        ({"lingering_heat": 0.02}, "previous setting's heat", 2.0),
        ({"detector_leakage": 0.003}, "at the next output", 0.3),
        ({"arm_loss_db": 0.2}, "waveguides whose losses differ", 0.115),
    ],
)
def test_an_effect_is_fitted_and_named_alone(flaw, words, size):
    truth = HiddenChip(BY_VOLTAGE, Flaws(**flaw), 1)
    result, notices = learnt(BY_VOLTAGE, take_readings(BY_VOLTAGE, truth.measure))
    assert true_infidelity(result.chip, truth.expected) < AIM / 2
    assert (figure(result, words), len(result.findings)) == (pytest.approx(size, rel=0.4), 1)
    assert ("settle_s" in notices) == ("lingering_heat" in flaw)


@pytest.mark.parametrize("follows_the_total", [False, True])
def test_stray_light_becomes_the_background(follows_the_total):
    truth = HiddenChip(DESIGN)

    def lit(light):
        return light + 1e-3 * (light.sum() if follows_the_total else 0.3)

    result, _ = learnt(DESIGN, take_readings(DESIGN, lambda port, drives: lit(truth.measure(port, drives)), inputs=[1]))
    total = np.mean([truth.expected(1, {0: drive, 4: drive}).sum() for drive in np.linspace(0, 1.5, 9)])
    assert result.chip.background.stray[1] == pytest.approx([1e-3 if follows_the_total else 3e-4 / total] * 4, rel=0.2)
    assert true_infidelity(result.chip, lambda port, drives: lit(truth.expected(port, drives))) < AIM / 2


def test_dark_levels_are_kept_in_the_unit_of_the_readings():
    dark = np.array([0.5, -0.4, 0.1, -0.3])
    result, _ = learnt(DESIGN, take_readings(DESIGN, HiddenChip(DESIGN).measure, edit=lambda light: 1e3 * light + dark))
    assert (result.chip.readout.dark, result.chip.background) == (pytest.approx(dark, abs=0.06), None)


def test_a_drifting_chip_is_written_as_it_ended():
    truth = HiddenChip(DESIGN, Flaws(drift_rad=2e-3, coupling_drift_db=0.5), 2)
    result, _ = learnt(DESIGN, take_readings(DESIGN, truth.measure, readings=240, inputs=[1]))
    assert 1 / 3 < result.infidelity / true_infidelity(result.chip, truth.expected) < 3
    assert figure(result, "phases that drifted") == pytest.approx(2e-3 * 240**0.5, rel=0.5)
    assert figure(result, "output fibres") > 0.2


def test_a_fibre_that_swings_three_times_is_followed_to_the_end():
    truth, swing = HiddenChip(DESIGN), 1 + 0.05 * np.sin(np.linspace(0, 6 * np.pi, 240))[:, None] * [1, -1, 1, 0]
    result, _ = learnt(DESIGN, take_readings(DESIGN, truth.measure, readings=240, edit=lambda light: swing * light))
    assert true_infidelity(result.chip, truth.expected) < AIM


def test_edges_that_lose_more_than_the_couplers_are_no_gain():
    """Each waveguide that idles past an MZI loses 1 dB."""
    elements = []
    for part in DESIGN.parts:
        elements.append(part)
        elements += [Loss(0, 0.5), Loss(3, 0.5)] if isinstance(part, Coupler) and part.modes == (1, 2) else []
    truth = HiddenChip(replace(DESIGN, mzis=(), heaters=DESIGN.plain_heaters, elements=tuple(elements)))
    result, _ = learnt(DESIGN, take_readings(DESIGN, truth.measure))
    assert true_infidelity(result.chip, truth.expected) < AIM / 4


def test_a_chip_that_the_model_cannot_explain_is_graded():
    truth = HiddenChip(DESIGN, Flaws(coupler_heating=0.012), 1)
    result, notices = learnt(DESIGN, take_readings(DESIGN, truth.measure))
    true = true_infidelity(result.chip, truth.expected)
    assert (true > 5e-4, 1 / 3 < result.infidelity / true < 3) == (True, True)
    assert "the likeliest cause is phases or couplers that change" in notices
    assert (result.dead_heaters, result.saturated_detectors, "saturate" in notices) == ((), (), False)


def test_half_the_detectors_will_do():
    design, truth = replace(DESIGN, detectors=(1, 2)), HiddenChip(DESIGN)
    arrays = read_arrays(take_readings(design, truth.measure, inputs=[1]))
    arrays["light"][:, [0, 3]] = np.nan
    result, notices = learnt(design, arrays)
    assert true_infidelity(result.chip, truth.expected, [1, 2]) < AIM
    assert (result.chip.detectors, result.dead_detectors, "dead" in notices) == ((1, 2), (), False)


@pytest.mark.parametrize("has_monitor", [False, True])
def test_one_output_needs_a_steady_laser_or_a_monitor(has_monitor):
    elements = (Coupler((0, 1)), Phase(0, "A1_theta"), Coupler((0, 1)), Phase(0, "A1_phi"), Coupler((0, 1)))
    design = backends.Chip(2, heaters=DESIGN.plain_heaters[:2], elements=elements, detectors=(0,))
    truth = HiddenChip(design, Flaws(flicker=0, facet_loss_db=0, gain_spread=0))
    arrays = read_arrays(take_readings(design, truth.measure, readings=80, inputs=[0]))
    if has_monitor:
        arrays["monitor"] = np.random.default_rng(0).uniform(0.5, 1.5, 80)
        arrays["light"] *= arrays["monitor"][:, None]
    result, notices = learnt(design, arrays)
    assert true_infidelity(result.chip, truth.expected) < 3 * AIM
    assert ("from the monitor column" if has_monitor else "assumes a steady laser") in notices


@pytest.mark.parametrize("arm", [0, 1])
def test_one_sweep_of_an_mzi_fits_either_arm_and_saturates_nothing(arm):
    elements = (Coupler((0, 1)), Phase(arm, "A1_theta"), Coupler((0, 1)))
    design = backends.Chip(2, heaters=DESIGN.plain_heaters[:1], elements=elements)
    drives = np.linspace(0, 1.5, 100)[:, None]
    crossing = np.cos((2.4 * 1.5 * drives**2 + 0.7) / 2) ** 2
    light = np.hstack([1 - crossing, 0.9 * crossing]) * np.random.default_rng(0).normal(1, 0.01, (100, 2))
    result, notices = learnt(design, {"drives": drives, "light": light}, inputs=0)
    assert (result.chip.heaters[0].rad_per_mw, result.findings) == (pytest.approx(2.4, rel=0.01), ())
    assert ("saturate" in notices, result.chip.learnt.unseen_heaters) == (False, ())


def test_counts_keep_their_shot_noise_when_the_dark_level_is_subtracted():
    truth, dark = HiddenChip(DESIGN, Flaws(meter_noise=0)), 300.5
    path = take_readings(DESIGN, lambda port, drives: truth.count(port, drives, 1e5, dark) - dark, readings=29 * 4)
    header, *rows = Path(path).read_text().splitlines()
    levels = [f"dark_subtracted{port} (counts)" for port in range(4)]
    Path(path).write_text("\n".join([",".join([header, *levels]), *(row + f",{dark}" * 4 for row in rows)]))
    result, _ = learnt(DESIGN, path)
    assert (result.chip.learnt.counts, result.findings, result.more_readings > 0) == (
        True,
        (),
        result.infidelity > 2e-5,
    )
    assert 1 / 3 < result.infidelity / true_infidelity(result.chip, truth.expected) < 3
    assert result.noise == pytest.approx(result.held_back, rel=0.6)


def read_arrays(path):
    header, rows = Path(path).read_text().splitlines()[0].split(","), np.loadtxt(path, delimiter=",", skiprows=1)
    first = header.index("out0")
    return {"inputs": rows[:, 0].astype(int), "drives": rows[:, 1:first], "light": rows[:, first:]}


def test_the_command_takes_a_file_for_each_fibre_and_says_what_it_found():
    backends.save_chip(BY_VOLTAGE, "design.json")
    truth = HiddenChip(BY_VOLTAGE, Flaws(ground_ohm=8.0))
    for port, power in ((0, 1.0), (3, 0.2)):
        path = take_readings(
            BY_VOLTAGE,
            truth.measure,
            f"{port}.csv",
            lambda light, p=power: p * light,
            readings=70,
            inputs=[port],
            seed=port,
        )
        Path(path).write_text("\n".join(line.partition(",")[2] for line in Path(path).read_text().splitlines()))
    printed = run("learn", "0.csv", "3.csv", "--inputs", "0,3", "--chip", "design.json", "-o", "chip.json").stdout
    chip = backends.load_chip("chip.json")
    assert (chip.learnt.inputs, chip.learnt.readings, chip.ground_ohm) == ((0, 3), 140, pytest.approx(8, rel=0.1))
    assert re.search(r"Found a shared ground of [78][.\d]* Ω", printed)
    assert true_infidelity(chip, truth.expected) < AIM


def test_the_plan_says_how_long_it_takes():
    report = run_json("plan", "--chip", EXAMPLES / "lab/design.toml", "-o", "plan.csv")
    assert 0.07 < report["seconds"] / report["readings"] < 1  # settling and integrating take 70 ms
