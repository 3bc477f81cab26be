"""Readings as labs save them all give the same numbers, or say what is wrong."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.lab.data.plan_file import read_plan
from neumark_backends.lab.data.readings_file import read_readings
from support import run_json, with_heaters

CHIP = with_heaters(backends.blank_chip(3), max_drive=1.45)
NAMES, ROWS = list(CHIP.heater_index), 40
_rng = np.random.default_rng(0)
MA, MW = _rng.uniform(0, 1.45, (ROWS, len(NAMES))), _rng.dirichlet([1, 1, 1], ROWS)
VOLTS, DBM = 1.5 * MA, 10 * np.log10(MW)
INPUT = {"input": np.arange(ROWS) % 3}


def heaters(form, values=MA):
    return {form.format(name=name, k=k, k1=k + 1): values[:, k] for k, name in enumerate(NAMES)}


def outputs(form, values=MW):
    return {form.format(k=k, k1=k + 1): values[:, k] for k in range(3)}


DRIVES, LIGHT = heaters("{name}"), outputs("out{k}")


def save(*parts, name="r.csv", cells=()):
    """`cells` replace the text at (row, heading)."""
    columns = {key: list(map(str, np.broadcast_to(value, ROWS))) for part in parts for key, value in part.items()}
    for (row, heading), text in dict(cells).items():
        columns[heading][row] = text
    Path(name).write_text("\n".join(map(",".join, [columns, *zip(*columns.values(), strict=True)])), encoding="utf-8")
    return name


def read(source, chip=CHIP, **options):
    """The readings, and all notices."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        readings = read_readings(source, chip, **options)
    assert all(notice.category is neumark.Notice for notice in caught)
    return readings, "\n".join(str(notice.message) for notice in caught)


def assert_clean(readings):
    assert readings.inputs.tolist() == INPUT["input"].tolist()
    assert np.allclose(readings.drives, MA.T)
    assert np.allclose(readings.light, MW.T)
    assert (readings.trusted.all(), readings.counts) == (True, False)


def test_our_own_columns_need_no_notice():
    readings, notices = read(save(INPUT, DRIVES, LIGHT))
    assert_clean(readings)
    assert notices == ""


@pytest.mark.parametrize(
    "drives",
    [
        heaters("{name} (A)", MA / 1e3),
        heaters("{name} [µA]", MA * 1e3),
        heaters("{name} / mA"),
        heaters("{name} in uA", MA * 1e3),
        heaters("I_{name}"),
        heaters("{name}_current_A", MA / 1e3),
        heaters("{name} {{mV}}", VOLTS * 1e3),
        heaters("V({name})", VOLTS),
        heaters("P_{name} (W)", VOLTS * MA / 1e3),
        heaters("Vset{k}", VOLTS),
        heaters("ch{k}"),
        heaters("SMU{k1} current (A)", MA / 1e3),
        heaters("{name} (ch{k})"),
        heaters("Channel {k1} (A)", MA / 1e3),
        heaters("CH0{k}_V", VOLTS),
        heaters("V{k}", VOLTS * 1.03) | heaters("I{k}"),
        heaters("{name} measured", MA * 1.001) | heaters("{name} set"),
        {name.replace("_theta", " θ").replace("_phi", " φ"): values for name, values in DRIVES.items()},
        {name: [f"{1e3 * value} µA" for value in values] for name, values in DRIVES.items()},
    ],
    ids=lambda drives: next(iter(drives)),
)
def test_heaters_by_name_or_channel_in_any_quantity(drives):
    assert_clean(read(save(INPUT, drives, LIGHT))[0])
    assert run_json("show", "r.csv")["kind"] == "readings"
    with warnings.catch_warnings(action="ignore"):
        assert np.allclose(read_plan(save(INPUT, drives), CHIP).drives, MA)


@pytest.mark.parametrize(
    "light",
    [
        outputs("PD{k1}"),
        outputs("Detector {k} (µW)", 1e3 * MW),
        outputs("P_out{k1} [dBm]", DBM),
        outputs("port {k} power (W)", MW / 1e3),
        outputs("Dev1/ai{k}"),
        outputs("P{k}"),
        outputs("ch{k1} (V)"),
        outputs("out{k}mW"),
        outputs("Output {k1} mean") | outputs("Output {k1} sd", MW / 100),
        outputs("out[{k}] (ADC)"),
        outputs("out{k}", DBM),
        {"out2 (dBm)": DBM[:, 2], "out0 (nW)": 1e6 * MW[:, 0], "out1 (mW)": MW[:, 1]},
    ],
    ids=lambda light: next(iter(light)),
)
def test_outputs_under_the_usual_names(light):
    assert_clean(read(save(INPUT, DRIVES, light))[0])
    assert run_json("show", "r.csv")["kind"] == "readings"
    assert run_json("show", save(DRIVES, light))["kind"] == "readings"


@pytest.mark.parametrize("amperes", ["[A]", "amperes"])
def test_a_row_of_units(amperes):
    header, *rows = Path(save(INPUT, heaters("{name}", MA / 1e3), outputs("out{k}", DBM))).read_text().split("\n")
    Path("r.csv").write_text("\n".join([header, ",".join(["-", *[amperes] * len(NAMES), *["dBm"] * 3]), *rows]))
    assert_clean(read("r.csv")[0])


def test_titles_above_and_a_total_below():
    text = Path(save(INPUT, DRIVES, LIGHT)).read_text()
    Path("r.csv").write_text(f"Wavelength,1550\nInput,0\nLaser,TSL-550,Temperature,25\n{text}\nTotal{',1' * 9}")
    assert_clean(read("r.csv")[0])
    assert run_json("show", "r.csv")["readings"] == ROWS


def test_other_columns_are_named_and_the_monitor_and_the_time_are_kept():
    others = {
        "": range(ROWS),
        "Unnamed: 0": range(ROWS),
        "T (°C)": 25.1,
        "operator": "me",
        "laser": "TSL-550",
        "laser current (mA)": 80,
    }
    others |= {"timestamp": [f"2026-03-01 10:{minute:02}:00" for minute in range(ROWS)], "laser (dBm)": [0, 3] * 20}
    readings, notices = read(save(others, INPUT, DRIVES, LIGHT))
    assert_clean(readings)
    assert readings.time.tolist() == list(range(0, 60 * ROWS, 60))
    assert readings.monitor[1] / readings.monitor[0] == pytest.approx(10**0.3)
    assert all(words in notices for words in ("'timestamp' as the time", "as the monitor", "ignored column 'operator'"))


def test_a_file_counts_all_its_ports_from_1_unless_told_otherwise():
    readings, notices = read(save({"Input port": INPUT["input"] + 1}, DRIVES, outputs("out{k1}")))
    assert_clean(readings)
    assert "'out1' to 'out3' as output 0 to output 2" in notices
    assert set(read(save({"input": 1}, DRIVES, outputs("PD{k1}")))[0].inputs) == {0}
    assert set(read("r.csv", columns={"input": "input"})[0].inputs) == {1}
    assert set(read(save({"input": "Port 2"}, DRIVES, outputs("PD{k1}")))[0].inputs) == {1}
    assert set(read(save({"input": 1}, DRIVES, outputs("PD0{k}")))[0].inputs) == {1}


@pytest.mark.parametrize(
    "cell", ["9.9e37", "-9.9E+37", "-999", "9999", "-1", "-40", "NaN", "", "OVLD", "inf", "#DIV/0!", "ERR 12"]
)
def test_one_bad_cell_is_named_and_changes_nothing_else(cell):
    readings, notices = read(save(INPUT, DRIVES, LIGHT, cells={(7, "out1"): cell}))
    assert np.argwhere(~readings.trusted).tolist() == [[1, 7]]
    assert np.allclose(readings.light[readings.trusted] * readings.unit, MW.T[readings.trusted])
    assert "line 9, column 'out1'" in notices
    readings, notices = read(save(INPUT, DRIVES, LIGHT, cells={(7, NAMES[2]): cell}))
    assert np.allclose(readings.drives, np.delete(MA, 7, axis=0).T)
    assert "skipped line 9" in notices


@pytest.mark.parametrize("form", ["out{k}", "out{k} (dBm)"])
def test_minus_infinity_dbm_is_no_light(form):
    cells = {(7, form.format(k=1)): "-inf", (8, form.format(k=1)): "-999"}
    readings, _ = read(save(INPUT, DRIVES, outputs(form, DBM), cells=cells))
    assert (readings.light[1, 7], readings.trusted[1, 7:9].tolist()) == (0, [True, False])


def test_minus_one_among_counts_was_not_read_unless_a_dark_level_explains_it():
    counts = outputs("out{k}", (100 * MW).round())
    readings, notices = read(save(INPUT, DRIVES, counts, cells={(7, "out1"): "-1", (8, "out1"): "0"}))
    assert (np.argwhere(~readings.trusted).tolist(), readings.counts) == ([[1, 7]], True)
    assert "-1 in line 9" in notices
    assert read(save(INPUT, DRIVES, counts, {"out1": np.arange(ROWS) % 4 - 1}))[0].trusted.all()


@pytest.mark.parametrize(("lost", "outputs_cut"), [(1, [2]), (5, [2]), (14, [1, 2])])
def test_a_number_that_was_cut_short_was_not_read(lost, outputs_cut):
    path = Path(save(INPUT, DRIVES, {name: [f"{value:.3e}" for value in values] for name, values in LIGHT.items()}))
    path.write_text(path.read_text()[:-lost])
    readings, notices = read(path)
    assert np.argwhere(~readings.trusted).tolist() == [[output, ROWS - 1] for output in outputs_cut]
    assert "cut short" in notices


@pytest.mark.parametrize(("values", "reading"), [(-DBM, "as losses"), (DBM + 60, "as light"), (DBM, "")])
def test_positive_decibels_are_losses_if_their_long_tail_points_up(values, reading):
    readings, notices = read(save(INPUT, DRIVES, outputs("out{k} (dB)", values)))
    assert_clean(readings)
    assert reading in notices if reading else not notices


def test_no_single_cell_decides_that_the_light_is_no_counts():
    assert read(save(INPUT, DRIVES, outputs("out{k}", (1e4 * MW).round()), cells={(7, "out1"): "12.5"}))[0].counts


@pytest.mark.parametrize(("unit", "counts"), [("counts", True), ("a.u.", False)])
def test_the_dark_level_that_was_subtracted_gives_the_unit(unit, counts):
    light = (1e4 * MW).round() - 2.5 * counts
    dark = outputs(f"dark_subtracted{{k}} ({unit})", np.full((1, 3), 2.5))
    readings, notices = read(save(INPUT, DRIVES, outputs("out{k}", light), {"time_s": range(ROWS)}, dark))
    assert (readings.counts, notices) == (counts, "")
    assert np.allclose((readings.light + readings.dark) * readings.unit, light.T + 2.5)


@pytest.mark.parametrize(
    ("changes", "notice"),
    [
        ({"out2": MW[:, 2] / 1e3}, "'out2' is about a thousandth"),
        ({"out2": ""}, "'out2' is missing"),
        ({NAMES[1]: MA[:, 1].clip(0, 1.1)}, "pile up at 1.1 mA"),
        ({f"{NAMES[1]} (V)": VOLTS[:, 1].clip(0, 1.9)}, "a source was at its limit"),
    ],
)
def test_what_looks_wrong_gets_a_notice(changes, notice):
    assert notice in read(save(INPUT, DRIVES, LIGHT, changes))[1]


def test_ports_without_a_detector_need_no_column():
    readings, notices = read(save(INPUT, DRIVES, {"out1": MW[:, 1]}), replace(CHIP, detectors=(1,)))
    assert (readings.trusted.all(axis=1).tolist(), notices) == ([False, True, False], "")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((INPUT, heaters("{name}", MA / 1e3), LIGHT), "a thousand times too small"),
        ((INPUT, heaters("{name}", MA * 1e3), LIGHT), "a thousand times too large"),
        ((INPUT, heaters("{name} (rad)"), LIGHT), "has no column; we read 'input' as the lit input.*cannot place"),
        ((INPUT, DRIVES, {"PD1": MW[:, 0], "PD2": MW[:, 1]}), "counts from 0 or from 1"),
        ((INPUT, DRIVES, LIGHT, outputs("PD{k}")), "output 0 has two columns"),
        ((INPUT, DRIVES, LIGHT, {"out2": 1e3 * MW[:, 2]}), "'out2' is about a thousand times"),
        ((INPUT, DRIVES, LIGHT, {"out2": DBM[:, 2]}), "'out2' is negative"),
        ((INPUT, DRIVES, outputs("out{k} loss (dB)", -DBM)), "needs the light"),
        ((INPUT, DRIVES, outputs("T{k} (°C)", 20 + MW)), "needs the light"),
        ((INPUT, DRIVES, LIGHT, {"out2": "1 000"}), "line 2, column 'out2': cannot read"),
        ((DRIVES, LIGHT), "no column 'input'.*`inputs`"),
    ],
)
def test_a_refusal_names_the_cause(parts, message):
    with pytest.raises(neumark.InputError, match=message):
        read(save(*parts))


def test_the_user_maps_the_rest():
    light = {"left (µW)": 1e3 * MW[:, 0], "Meter A": MW[:, 1], "right (dBm)": DBM[:, 2], "PD7": 1}
    path = save({"fibre": INPUT["input"]}, heaters("{name}", MA / 1e3), light)
    meanings = {"fibre": "input", "left": "out0", "Meter A": "out1 (mW)", "right (dBm)": "out2", "PD7": "ignore"}
    meanings |= {name: f"{name} (A)" for name in NAMES}
    readings, notices = read(path, columns=meanings)
    assert_clean(readings)
    assert notices == ""
    with pytest.raises(neumark.InputError, match="no column 'middle'"):
        read(path, columns=meanings | {"middle": "out1"})


def test_several_files_each_with_its_own_input_and_unit():
    files = [save(DRIVES, outputs("out{k} (mW)"), name="a.csv"), save(DRIVES, outputs("PD{k} (dBm)", DBM - 10))]
    readings, _ = read(files, inputs=[2, 0])
    assert (readings.inputs.tolist(), readings.run.tolist()) == ([2] * ROWS + [0] * ROWS, [0] * ROWS + [1] * ROWS)
    assert np.allclose(readings.light, np.hstack([MW.T, MW.T / 10]))
    readings, notices = read([files[0], save(DRIVES, outputs("out{k}", 1e-6 * MW))], inputs=1)
    assert np.allclose(readings.light, np.hstack([MW.T, MW.T]))
    assert "not in one unit" in notices
    with pytest.raises(neumark.InputError, match="given twice"):
        read(["a.csv", Path("a.csv")], inputs=1)


def test_arrays():
    np.savez("r.npz", inputs=INPUT["input"], currents_A=MA / 1e3, light_dBm=DBM)
    with np.load("r.npz") as archive:
        for arrays in (archive, INPUT | DRIVES | LIGHT, INPUT | {"drives": MA.tolist(), "light": MW.tolist()}):
            assert_clean(read(arrays)[0])
    backwards = {"drives": dict(reversed(DRIVES.items())), "light": dict(reversed(LIGHT.items()))}
    from_matlab = {"__header__": b"MATLAB", "inputs": INPUT["input"][None], "drives": MA, "light": MW, "nm": [[1550]]}
    for arrays in (
        INPUT | backwards,
        from_matlab,
        np.genfromtxt(save(INPUT, DRIVES, LIGHT), delimiter=",", names=True),
    ):
        assert_clean(read(arrays)[0])
    masked = read(INPUT | {"drives": MA, "light": np.ma.masked_greater(MW, 0.8)})[0]
    assert np.array_equal(masked.trusted, MW.T <= 0.8)
    with pytest.raises(neumark.InputError, match="a row a reading"):
        read({"inputs": 0, "drives": MA.T, "light": MW})


def test_a_long_table_of_unknown_columns_is_not_shown_as_states():
    np.savetxt("r.csv", np.tile(np.hstack([MA, MW]), (50, 1)), delimiter=",", header="a,b,c,d,e,f,x,y,z", comments="")
    assert run_json("show", "r.csv")["kind"] != "states"
