"""The tables of a learnt chip before and after trimming, judged on a hidden chip."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.table.table import why_stale
from neumark_backends.lab.data.readings_file import read_readings
from neumark_backends.lab.emulator.hidden_chip import Flaws, HiddenChip
from support import (
    by_channel,
    distinct_states,
    drawn_chip,
    heater_power,
    prepared_statistics,
    run,
    take_readings,
    true_wrong_share,
    two_states,
)

PROGRAM = neumark.compile(distinct_states(3))
PAIR = neumark.compile(two_states(0.6), labels=["H", "T"])
CLOSE_PAIR = neumark.compile(two_states(0.9))


@pytest.fixture(scope="module")
def learnt_chip(tmp_path_factory):
    design = backends.blank_chip(7)
    with contextlib.chdir(tmp_path_factory.mktemp("learning")):
        return backends.learn(take_readings(design, HiddenChip(design, seed=3).measure, inputs=[0]), design).chip


@pytest.fixture(scope="module")
def learnt_tables(learnt_chip):
    """They rely on nothing that learning has not seen."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?s).*seen", neumark.Notice)
        return backends.prepare_tables(PROGRAM, learnt_chip)


def drifted(sigma=0.04):
    hidden = HiddenChip(backends.blank_chip(7), seed=3)
    hidden.drift(sigma)
    return hidden


def test_a_learnt_chip_keeps_the_experiment_unambiguous_and_knows_how_well(learnt_tables):
    true = true_wrong_share(drifted(0), learnt_tables)
    assert true < 1e-4
    assert 1 / 8 < learnt_tables[0].predicted.wrong_share / true < 8


def test_a_check_allows_for_the_uncertainty_of_a_learnt_chip_but_not_for_a_drift(learnt_chip, learnt_tables):
    tables, rng = learnt_tables, np.random.default_rng(0)
    expected = backends.simulate_experiment(PROGRAM, learnt_chip, tables)

    def fits(hidden, expected):
        counts = [rng.poisson(1e7 * hidden.gains * abs(hidden.transfer(by_channel(t))[:, 0]) ** 2) for t in tables]
        np.savetxt("n.csv", counts, "%d", ",")
        return backends.check_counts(PROGRAM, "n.csv", expected).consistent

    assert fits(drifted(0), expected)
    assert not fits(drifted(0.01), expected)


@pytest.mark.parametrize("photons", [None, 1e6])
def test_trimming_undoes_a_drift_within_twenty_readings_a_state(learnt_chip, learnt_tables, photons):
    hidden, calls = drifted(), []

    def measure(port, drives):
        calls.append(drives)
        return hidden.count(port, drives, photons) if photons else hidden.measure(port, drives)

    trimmed = backends.trim(PROGRAM, learnt_chip, measure, port=0)
    assert true_wrong_share(hidden, learnt_tables) > 1e-3 < trimmed.before
    assert true_wrong_share(hidden, trimmed.tables) < 3e-5
    assert (len(calls) <= 20 * 3, any(calls[-1].values())) == (True, False)
    assert all(why_stale(table.settings, trimmed.chip, table) is None for table in trimmed.tables)


def test_trimming_mends_a_chip_that_was_never_learnt_and_is_wired_in_any_order():
    believed = drawn_chip(5, spreads=backends.Spreads(0, 0, 0, 0))
    believed = replace(believed, heaters=tuple(replace(h, channel=40 - h.channel) for h in believed.heaters))
    hidden = HiddenChip(believed, Flaws(static_phase_rad=0.05, heater_spread=0.005), seed=1)
    trimmed = backends.trim(PAIR, believed, hidden.measure, readings=30)
    assert true_wrong_share(hidden, trimmed.tables) < 1e-4 < 3e-3 < trimmed.before


def test_dithering_keeps_within_the_total_power_that_the_tables_just_meet(learnt_chip, learnt_tables):
    most = max(sum(setting.power_mw for setting in table.settings) for table in learnt_tables)
    chip, hidden, totals = replace(learnt_chip, max_total_power_mw=1.001 * most), drifted(0.003), []

    def measure(port, drives):
        totals.append(sum(heater_power(heater, drives[heater.channel]) for heater in chip.heaters))
        return hidden.measure(port, drives)

    assert backends.trim(PROGRAM, chip, measure, readings=12).readings >= 3 * 10
    assert most * 0.999 < max(totals) <= chip.max_total_power_mw


@pytest.mark.parametrize("trouble", ["drifts on", "is only noise"])
def test_trimming_never_hands_back_tables_that_measured_no_better(learnt_chip, learnt_tables, trouble):
    hidden, rng, calls = drifted(0.003), np.random.default_rng(0), []

    def measure(port, drives):
        calls.append(drives)
        if trouble == "drifts on" and len(calls) == 35:
            hidden.drift(0.1)
        return hidden.measure(port, drives) if trouble == "drifts on" else rng.poisson(np.full(7, 300))

    with pytest.warns(neumark.Notice, match="these are the first ones"):
        trimmed = backends.trim(PROGRAM, learnt_chip, measure)
    assert trimmed.chip == learnt_chip
    assert [table.settings for table in trimmed.tables] == [table.settings for table in learnt_tables]


@pytest.mark.parametrize("sigma", [0.1, 0.15])
def test_trimming_gives_up_the_success_that_only_errors_bought(learnt_chip, sigma):
    hidden = drifted(sigma)
    assert true_wrong_share(hidden, backends.trim(CLOSE_PAIR, learnt_chip, hidden.measure).tables) < 1e-3


def test_trimming_says_when_the_chip_is_beyond_it(learnt_chip):
    with pytest.warns(neumark.Notice, match=r"DO NOT WORK.*learn it again"):
        backends.trim(PROGRAM, learnt_chip, drifted(2.0).measure)
    hidden = drifted()
    with pytest.raises(neumark.CheckError, match="output 1 should be bright"):
        backends.trim(PROGRAM, learnt_chip, lambda p, d: hidden.measure(p, d) * (np.arange(7) != 1))


def test_no_wrong_click_among_few_is_no_reason_to_stop(learnt_chip):
    hidden = drifted(0)
    assert backends.trim(PROGRAM, learnt_chip, lambda p, d: hidden.count(p, d, 300, 0)).readings > 3


def test_trimming_stops_at_the_floor(learnt_chip):
    hidden = drifted()
    trimmed = backends.trim(PROGRAM, learnt_chip, lambda p, d: hidden.count(p, d, 1e5, 30), readings=200)
    assert trimmed.readings < 3 * 35
    assert true_wrong_share(hidden, trimmed.tables) < trimmed.after / 5  # what is left is dark counts


def test_a_failure_while_trimming_switches_the_chip_off_and_keeps_the_readings(learnt_chip):
    hidden, calls = drifted(), []

    def measure(port, drives):
        calls.append(drives)
        return hidden.measure(port, drives) * (np.nan if len(calls) == 9 else 1)

    with pytest.raises(neumark.CheckError, match=r"(?s)zeroed.*keeps the 8 readings"):
        backends.trim(PROGRAM, learnt_chip, measure, record="kept.csv")
    kept = read_readings("kept.csv", learnt_chip)
    assert np.allclose(kept.drives.T, [list(drives.values()) for drives in calls[:8]])
    assert (len(calls), any(calls[-1].values())) == (10, False)


def test_the_trim_command_runs_on_a_bench(learnt_chip):
    neumark.save_program(PROGRAM, "p.json")
    backends.save_chip(learnt_chip, "c.json")
    with backends.EmulatedLab(backends.blank_chip(7), seed=3) as lab:
        lab.hidden.drift(0.04)
        run("trim", "p.json", "--chip", "c.json", "--bench", lab.bench, "-o", "t")
        assert not any(lab.drives.values())
        run("measure", "t", "--chip", "t/chip.json", "--bench", lab.bench, "-o", "light.csv")
        assert true_wrong_share(lab.hidden, backends.load_tables("t")) < 3e-5
        lab.hidden.drift(2.0)
        run("trim", "p.json", "--chip", "c.json", "--bench", lab.bench, "--readings", 6, "-o", "lost", status=1)


def true_light(hidden, tables, photons):
    return np.array([hidden.expected(0, by_channel(table), photons=photons) for table in tables])


@pytest.mark.parametrize(
    ("effects", "photons"),
    [
        ({"other_polarisation": 0.003, "detector_leakage": 1e-3}, False),
        ({"stray_light": 1e-4, "photon_width_nm": 2, "counter_loss": 0.25}, True),
    ],
    ids=["laser", "photons"],
)
def test_saved_tables_predict_light_that_learning_never_saw_and_check_allows_for_it(learnt_chip, effects, photons):
    hidden = HiddenChip(backends.blank_chip(7), Flaws(**effects), seed=3)
    hidden.drift(0.04)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        measure = (lambda port, drives: hidden.count(port, drives, 1e6, 0)) if photons else hidden.measure
        trimmed = backends.trim(PROGRAM, learnt_chip, measure)
    assert any("another wavelength" in str(notice.message) for notice in notices) != photons
    backends.save_tables(trimmed.tables, "t")
    backends.save_chip(trimmed.chip, "t/chip.json")
    neumark.save_program(PROGRAM, "p.json")

    predicted, light = backends.load_tables("t")[0].predicted, true_light(hidden, trimmed.tables, photons)
    verdicts = light[:, [trimmed.tables[0].outcomes.index(verdict) for verdict in range(3)]]
    low, high = predicted.wrong_share_interval
    assert predicted.wrong_share == pytest.approx(1 - verdicts.trace() / verdicts.sum(), rel=0.1)
    assert high - low < 0.3 * predicted.wrong_share < predicted.budget.incoherent / 2
    for status in (0, 1):
        counts = np.random.default_rng(0).poisson(1e5 * true_light(hidden, trimmed.tables, photons))
        np.savetxt("n.csv", counts, "%d", ",")
        run("check", "p.json", "n.csv", "--chip", "t/chip.json", "--table", "t", status=status)
        hidden.drift(0.05)


def test_noise_is_not_taken_for_light(learnt_chip):
    hidden = drifted()
    tables = backends.trim(PROGRAM, learnt_chip, hidden.measure).tables
    low, high = tables[0].predicted.wrong_share_interval
    assert low <= true_wrong_share(hidden, tables) < high < 3e-5
    assert tables[0].predicted.wrong_share < 2e-6


@pytest.mark.parametrize("with_inconclusive", [True, False])
def test_a_few_detectors_are_enough(with_inconclusive):
    chip = backends.blank_chip(5, detectors=[0, 1, 2] if with_inconclusive else [0, 2])
    hidden = HiddenChip(chip, Flaws.none(static_phase_rad=0.05, meter_noise=0.005, noise_floor=1e-6, stray_light=1e-5))
    trimmed = backends.trim(PAIR, chip, lambda port, drives: np.where(chip.watched, hidden.measure(port, drives), -7))
    assert true_wrong_share(hidden, trimmed.tables) < 1e-5 < 1e-4 < trimmed.before
    assert trimmed.tables[0].predicted.wrong_share == pytest.approx(1e-5 / 0.4, rel=0.5)


@pytest.mark.parametrize(
    "program",
    [
        neumark.compile([np.diag([0.8, 0.2]), np.full((2, 2), 0.5)], strategy="min-error"),
        neumark.compile_unitary(np.array([[1, 1], [1, -1]]) / np.sqrt(2)),
    ],
    ids=["mixed", "unitary"],
)
def test_measurements_that_allow_errors_predict_what_the_chip_gives(program):
    chip = backends.blank_chip(5)
    hidden = HiddenChip(chip, Flaws.none(static_phase_rad=0.05))
    tables = backends.trim(program, chip, hidden.measure, readings=6).tables
    true = prepared_statistics(lambda table: hidden.transfer(by_channel(table)), tables, len(program.labels))
    predicted = np.array(tables[0].predicted.probabilities)  # light alone cannot show a loss that is common to all
    assert np.allclose(predicted / predicted.sum(axis=1, keepdims=True), true, atol=1e-3)


def test_unequal_counters_are_corrected_for_even_if_the_first_tables_come_back(learnt_chip):
    hidden, rng, efficiencies = drifted(0), np.random.default_rng(0), np.array([0.9, 0.6, 0.9, 0.5, 0.6, 0.9, 0.5])

    def count(port, drives):
        return rng.poisson(1e5 * efficiencies * hidden.expected(port, drives))

    trimmed = backends.trim(PROGRAM, learnt_chip, count)
    assert trimmed.chip == learnt_chip

    def corrected_success(tables, efficiencies):
        np.savetxt("n.csv", np.rint(1e7 * efficiencies * true_light(hidden, tables, False)), "%d", ",")
        expected = backends.simulate_experiment(PROGRAM, learnt_chip, tables)
        return backends.check_counts(PROGRAM, "n.csv", expected).corrected["right"].value

    untrimmed = [replace(table, measured=None) for table in trimmed.tables]
    true = corrected_success(untrimmed, 1.0)
    assert corrected_success(untrimmed, efficiencies) != pytest.approx(true, rel=0.1)
    assert corrected_success(trimmed.tables, efficiencies) == pytest.approx(true, rel=0.02)


def test_a_few_wrong_clicks_in_each_reading_add_up_to_a_prediction(learnt_chip):
    """One reading of the tables has about 6 of them."""
    hidden, rng = drifted(0), np.random.default_rng(0)
    with pytest.warns(neumark.Notice, match="these are the first ones"):
        tables = backends.trim(PROGRAM, learnt_chip, lambda *at: rng.poisson(1e5 * hidden.expected(*at) + 1)).tables
    light = 1e5 * true_light(hidden, tables, False) + 1
    verdicts = light[:, [tables[0].outcomes.index(verdict) for verdict in range(3)]]
    assert 1 / 2 < tables[0].predicted.wrong_share / (1 - verdicts.trace() / verdicts.sum()) < 2
