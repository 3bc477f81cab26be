"""Sweeps as labs keep them all give the same heater."""

from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.lab.sweeps.update_chip import started_from_sweeps
from support import run, run_json

MA = np.linspace(0, 1.45, 30)
V = 1.5 * MA
CROSS = 0.2 * (1 + 0.97 * np.cos(4.4 + 2.5 * V * MA))
BAR = 0.4 - CROSS
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n\t\n",
    "Channels\t3\t\t\t\nSamples\t30\t30\t30\t\nY_Unit_Label\tAmps\tVolts\tVolts\t\nX0\t0\t0\t0\t\n***End_of_Header***\t\n"
    "X_Value\tCurrent\tVoltage\tPhotodiode\tComment",
)


def table(header, *columns, mark=","):
    rows = zip(*(np.broadcast_to(column, np.shape(columns[0]) or MA.shape) for column in columns), strict=True)
    return "\n".join([header, *(mark.join(map(str, row)) for row in rows)]) + "\n"


def assert_right(*arguments, output="fits.json"):
    heaters = run_json("calibrate", *arguments, "-o", output)["heaters"]
    for heater in heaters:
        found = [heater[key] for key in ("resistance_ohm", "rad_per_mw", "phase_offset_rad")]
        assert found == pytest.approx([1500, 2.5, 4.4], rel=1e-3)
    return [heater["name"] for heater in heaters]


FORMS = {
    "a column a port": (table("current_ma,voltage_v,cross_mw,bar_uw", MA, V, CROSS, 1e3 * BAR), ""),
    "ports in dBm": (table("I (mA),U (V),P bar (dBm),P cross (dBm)", MA, V, *10 * np.log10([BAR, CROSS])), ""),
    "losses": (table("I (mA),V (V),cross (dB)", MA, V, -10 * np.log10(CROSS)), ""),
    "named columns": (table("I (mA),V (V),out0 (V),out1 (V)", MA, V, BAR, CROSS), "--cross out1 --bar out0"),
    "volts": (table("Heater voltage (V),Current (mA),PD voltage (mV)", V, MA, BAR), "--port bar"),
    "counts": (table("current_ma,voltage_v,counts,dark counts", MA, V, (1e6 * CROSS).round(), 30), "--port cross"),
    "inverted": (table("current_ma,voltage_v,signal_v", MA, V, -CROSS), "--port cross --inverted"),
    "voltage alone": (table("Voltage (V),Power (µW)", V, CROSS), "--port cross --resistance 1500"),
    "listed resistance": (table("voltage_v,R (kΩ),cross", V, 1.5, CROSS), ""),
    "electrical power": (table("I (mA),V (V),Power (W),P (µW)", MA, V, V * MA / 1e3, CROSS), "--port cross"),
    "origin": (
        table("Current\tVoltage\tPower\tPort\nmA\tV\ta.u.\t\nKeithley 2400\t\tPM100D\t", MA, V, BAR, "bar", mark="\t"),
        "",
    ),
    "a foreign unit": (table("Current,Voltage,Cross,Oven\n(mA),(V),(1/s),(K)", MA, V, CROSS, 300), ""),
    "set and measured": (table("I set (mA),I measured (mA),V (V),out1", MA, MA * 1.001, V, CROSS), "--port cross"),
    "the heater's power": (table("Heater power (W),cross", V * MA / 1e3, CROSS), "--resistance 1500"),
    "power and current": (table("I (mA),P_heater (mW),cross", MA, V * MA, CROSS), ""),
    "by their units": (table("smua.i (A),smua.v (V),PM100D (W)", MA / 1e3, V, CROSS), "--port cross"),
    "letters over units": (table("I,V,P\nuA,mV,nW", 1e3 * MA, 1e3 * V, CROSS), "--port cross"),
    "mapped": (
        table("Strom (A),Spannung,Licht", MA / 1e3, V, BAR),
        "--column Strom=current --column Spannung=V_V --bar Licht",
    ),
    "labview in two segments": (
        LABVIEW[0]
        + "".join(
            table(LABVIEW[1], *(c[part] for c in (MA, MA / 1e3, V, BAR)), mark="\t")
            for part in (slice(9), slice(9, 30))
        ),
        "--port bar",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_named_after_its_heater(form):
    text, flags = FORMS[form]
    Path("A1_theta.txt").write_text(text, encoding="utf-8")
    assert assert_right("A1_theta.txt", *flags.split()) == ["A1_theta"]


@pytest.mark.parametrize("cell", ["NaN", "", "9.9e37", "-999", "-1", "OVLD", "ERR 5"])
@pytest.mark.parametrize("column", range(3))
def test_one_value_that_was_not_read_costs_one_point(cell, column):
    columns = [values.astype(str) for values in (MA, V, CROSS)]
    columns[column][12] = cell
    Path("h.csv").write_text(table("current_ma,voltage_v,cross", *columns))
    assert_right("h.csv")


def test_a_point_without_its_light_is_named():
    Path("h.csv").write_text(table("current_ma,cross", MA, np.where(np.arange(30) == 5, np.nan, CROSS)))
    assert "skipped line 7" in run("calibrate", "h.csv", "--resistance", "1500", "-o", "fits.json").stderr


@pytest.mark.parametrize("points", [1, 2, 8])
@pytest.mark.parametrize("drive", ["current", "voltage"])
def test_points_beyond_the_limit_of_the_source_are_left_out(points, drive):
    true = MA.clip(0, MA[-1 - points] + 0.01)
    light = 0.2 * (1 + 0.97 * np.cos(4.4 + 2.5 * 1.5 * true**2))
    written = (MA, 1.5 * true) if drive == "current" else (true, V)
    Path("h.csv").write_text(table("current_ma,voltage_v,cross", *written, light))
    assert f"we left out {points} point" in run("calibrate", "h.csv", "-o", "fits.json").stderr
    assert_right("h.csv")


def test_a_read_back_shows_the_limit_too():
    true = MA.clip(0, MA[-5])
    light = 0.2 * (1 + 0.97 * np.cos(4.4 + 2.5 * 1.5 * true**2))
    Path("h.csv").write_text(table("I set (mA),I measured (mA),cross", MA, true, light))
    assert_right("h.csv", "--resistance", "1500")


def test_amperes_that_pass_for_milliamperes_get_a_notice_without_a_voltage_too():
    Path("h.csv").write_text(table("current_ma,cross", MA / 1e3, CROSS))
    assert "a thousand times off" in run("calibrate", "h.csv", "--resistance", "1500", "-o", "fits.json").stderr


def test_heaters_by_their_channels():
    chip = backends.blank_chip(2)
    backends.save_chip(chip, "design.json")
    Path("all.csv").write_text(
        table("channel,current_ma,voltage_v,cross", np.repeat([1, 0], 30), *np.tile([MA, V, CROSS], 2))
    )
    assert assert_right("all.csv") == ["ch1", "ch0"]
    assert assert_right("all.csv", "--chip", "design.json", output="chip.json") == ["A1_phi", "A1_theta"]


def test_sweeps_without_voltages_start_a_placeholder_design_but_measure_no_resistance():
    Path("A1_theta.csv").write_text(table("current_ma,cross", MA, CROSS))
    with pytest.warns(neumark.Notice):
        heater = started_from_sweeps(backends.blank_chip(2), "A1_theta.csv", None).heaters[0]
    assert (heater.rad_per_mw, heater.phase_offset_rad) == pytest.approx((2.5, 4.4))
    assert (heater.flag, heater.fit) == (None, None)


def test_several_files_and_a_folder():
    Path("lab").mkdir()
    for name in ("A1_theta", "A1_phi"):
        Path(f"lab/{name}_iv.csv").write_text(table("current_ma,voltage_v", MA, V))
        Path(f"lab/{name}_bar.csv").write_text(table("current_ma,power_mw", MA, BAR))
    Path("lab/A1_phi-cross.dat").write_text(table("current_ma power_mw", MA, CROSS, mark=" "))
    assert assert_right("lab") == assert_right(*sorted(Path("lab").iterdir())) == ["A1_phi", "A1_theta"]
    assert "would be lost" in run("calibrate", "lab", "-o", "lab/A1_phi_iv.csv", status=2).stderr
    chip = backends.calibrated_chip(backends.blank_chip(2), backends.calibrate(Path("lab").glob("*")))
    assert [(heater.channel, heater.max_drive) for heater in chip.heaters] == [(0, 1.45), (1, 1.45)]


@pytest.mark.parametrize(
    ("text", "status", "cause"),
    [
        (table("current_ma,voltage_v,power_mw", MA, V, CROSS), 2, "--port"),
        (table("current_ma,voltage_v,power_mw,port", MA, V, V * MA, "bar"), 2, "electrical"),
        (table("current_ma,voltage_v,pd1,pd2", MA, V, CROSS, BAR), 2, "--cross or --bar"),
        (table("current_ma,voltage_v,cross,port", MA, V, CROSS, "bar"), 2, "says otherwise"),
        (table("voltage_v,cross", V, CROSS), 1, "--resistance"),
        (table("current_ma,voltage_v,cross", MA, V, -CROSS), 1, "--inverted"),
        (table("current_ma,voltage_v,cross_mw", MA, V, 10 * np.log10(CROSS)), 1, "dBm"),
        (table("current_ma,voltage_v,cross", MA / 1e3, V, CROSS), 1, "are the currents in A"),
        (table("current_a,voltage_v,cross", MA, V, CROSS), 1, "are the currents in mA"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_unclear_is_named(text, status, cause):
    Path("h.csv").write_text(text)
    assert cause in run("calibrate", "h.csv", "-o", "fits.json", status=status).stderr


def test_an_unusual_resistance_can_be_confirmed():
    Path("h.csv").write_text(table("current_ma,voltage_v,cross", MA / 100, V, CROSS))
    (fit,) = backends.calibrate("h.csv", resistance_ohm=1.4e5).heaters
    assert fit.values()["resistance_ohm"] == pytest.approx(1.5e5)


@pytest.mark.parametrize("under_header", ["\ta.u.\ta.u.\n", "\ta.u.\ta.u.\n\tfirst path\tsecond path\n"])
def test_other_readers_pass_over_units_too(under_header):
    Path("states.dat").write_text(f"Name\tH\tV\n{under_header}A\t1\t0\nB\t0.6\t0.8\n")
    assert np.allclose(neumark.read_states("states.dat").kets, [[1, 0], [0.6, 0.8]])


def test_a_misprinted_row_under_the_units_is_not_taken_for_a_comment():
    Path("states.dat").write_text("Name\tH\tV\n\ta.u.\ta.u.\nA\t1x\t0x\nB\t0.6\t0.8\nC\t0\t1\n")
    with pytest.raises(ValueError, match="line 3"):
        neumark.read_states("states.dat")
