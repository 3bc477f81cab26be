"""What a notebook shows of a chip and of a table."""

from dataclasses import replace

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.model.learnt import Learnt
from neumark_backends.chip.table.prediction import Prediction
from neumark_backends.chip.table.table import Prepared, Setting
from support import EXAMPLES
from support_notebook import OUR_TAGS, page, tables, words

PAIR = [[1, 0], [0.6j, 0.8]]
HOSTILE = ["<script>alert(1)</script>", "</td>&amp;$x$\"'", "a\x00\x1b\nb", "long" * 5000]


def with_heaters(chip, changes):
    return replace(chip, heaters=[replace(heater, **changes.get(k, {})) for k, heater in enumerate(chip.heaters)])


def calibrated(ports):
    chip = backends.blank_chip(ports)
    return with_heaters(chip, {k: {"max_drive": 1.45, "rad_per_mw": 2.6} for k in range(len(chip.heaters))})


def test_a_blank_chip_says_that_its_values_are_placeholders():
    chip = with_heaters(backends.blank_chip(3), {0: {"max_drive": 1.2}})
    assert "Chip: 3 ports, 3 MZIs, 6 heaters" in words(chip)
    assert "max_drive IS A PLACEHOLDER for 5 heaters" in words(chip)
    assert "calibration is a placeholder for 6 heaters" in words(chip)
    assert tables(chip)[0][1] == ["A1_theta", "0", "1.2 mA", "1500", "2.5", "0", "placeholder"]


def test_a_sound_chip_has_no_warning():
    notes = page(replace(calibrated(3), max_total_power_mw=12))[0][1].text
    assert notes == "This chip has not been learnt. All heaters together may get 12 mW."


def test_broken_heaters_are_not_cut_off():
    changes = {40: {"stuck_phase_rad": 0.0, "flag": "dead"}, 50: {"flag": "poor fit"}, 30: {"rad_per_mw": 2.5}}
    chip = with_heaters(calibrated(8), changes)
    shown = [(row[1], row[-1]) for row in tables(chip)[0][1:5]]
    assert shown == [("50", "flagged: poor fit"), ("40", "stuck at 0 rad"), ("30", "placeholder"), ("0", "")]
    for expected in ("FAILED for 1 flagged heater,", "has 1 stuck heater,", "The first 16 of 56 rows"):
        assert expected in words(chip)


def test_a_learnt_chip_says_what_was_not_seen():
    text = words(replace(calibrated(3), learnt=Learnt(60, (0, 2), 4.2e-6, ("A1_phi",), (1,))))
    assert "learnt from 60 readings, with an expected infidelity of 4.2e-06. Lit inputs: 0, 2." in text
    assert "did not show 1 heater;" in text
    assert "dead detector: 1." in text


def test_a_table_without_a_chip():
    table = backends.make_table(neumark.compile(PAIR))
    inputs, detectors, settings = tables(table)
    assert inputs == [["component", "port"], ["0", "0"], ["1", "1"]]
    assert detectors == [["verdict", "port"], ["0", "0"], ["1", "2"]]
    assert settings[0] == ["heater", "channel", "phase (rad)"]
    for expected in (
        "for each photon sent. In all: success 0.4, share of wrong verdicts 0.",
        "ports: 1.",
        "cannot be sent",
    ):
        assert expected in words(table)
    assert "MUST ADD" not in words(table)


def test_a_table_shows_its_own_ports_its_input_phases_and_its_drives():
    chip = backends.load_chip(EXAMPLES / "lab" / "design.toml")
    table = backends.make_table(neumark.compile(PAIR), chip, inputs=[4, 3], retune=False)
    inputs, detectors, settings = tables(table)
    assert "THE SOURCE MUST ADD THE INPUT PHASES" in words(table)
    assert np.allclose(np.array(inputs[1:], float).T, [[0, 1], [4, 3], table.input_phases_rad], atol=1e-5)
    assert [table.outcomes[int(port)] for _, port in detectors[1:]] == [0, 1]
    assert np.allclose([float(row[3]) for row in settings[1:]], [s.drive for s in table.settings], atol=1e-5)
    backends.save_table(table, "table.json")
    assert words(backends.load_table("table.json")) == words(table)


def test_predictions():
    table = backends.Table((0,), (0.0,), (0,), (), Prediction([], 0.31, 2e-7), Prediction([], 0.33, 0.004))
    assert "After: success 0.31, share of wrong verdicts 2e-07." in words(table)
    assert "Before re-tuning: success 0.33, share of wrong verdicts 0.004." in words(table)
    assert "success" not in words(replace(table, predicted=None, untuned=None))
    unitary = replace(table, predicted=Prediction([], deviation=0.02), untuned=None, output_phases_rad=(1.0,))
    assert "within 0.02 of the ideal. The unitary is exact only with" in words(unitary)


def test_prepared_tables():
    program = neumark.compile(PAIR, labels=["H", "tilted"])
    table = backends.prepare_tables(program, calibrated(4), port=1)[1]
    assert tables(table)[0] == [["lit port", "state", "weight", "fidelity"], ["1", "tilted", "1", "1"]]
    assert "all the prepared tables together, and for each photon sent. In all: success 0.4," in words(table)


@pytest.mark.parametrize("name", HOSTILE, ids=["script", "markup", "control", "long"])
def test_names_stay_text_and_long_ones_are_cut(name):
    chip = with_heaters(calibrated(2), {0: {"name": name, "flag": name}})
    setting, made = Setting(name, 0, 1.0, 1.0, 1.0, name), Prepared(0, name, 0, 1.0, 1.0)
    for value in (chip, backends.Table((0,), (0.0,), (0, None), (setting,), prepared=made)):
        assert {element.tag for element in page(value).iter()} <= OUR_TAGS
        assert len(value._repr_html_()) < 2000
        assert tables(value)[-1][1][0] == name or not name.isprintable() or len(name) > 48


def test_a_large_table_stays_small_and_still_warns_of_a_phase_that_is_cut_off():
    settings = [Setting(f"H{k}", k, 1.0) for k in range(4032)]
    table = backends.Table(range(32), [0.0] * 31 + [1.0], [None] * 32 + list(range(32)), settings)
    assert [len(part) for part in tables(table)] == [17, 17, 17]
    for expected in ("MUST ADD", "The first 16 of 32 rows", "The first 16 of 4,032 rows", "ports: 0-31."):
        assert expected in words(table)
    assert tables(replace(table, input_phases_rad=(1.0,)))[0][2] == ["1", "1", "missing"]
