"""The bench file, the function `measure` that it gives, and the guard around a user's own."""

import shutil
import signal
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends import EmulatedLab, QontrolEmulator, open_bench
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.lab.bench.from_bench_file import load_instruments
from neumark_backends.lab.emulator.flaws import Flaws
from neumark_backends.lab.emulator.mocks import KeysightN7745a
from support import EXAMPLES, ROOT, run, with_heaters
from support_bench import write_bench
from support_manuals import ThorlabsPm100

CHIP = backends.blank_chip(3)
QUIET = Flaws(meter_noise=0, flicker=0, noise_floor=1e-9)
DRIVES = {0: 1.0, 3: 1.4, 5: 0.6}
ZEROS = dict.fromkeys(range(6), 0.0)
SWITCH = '[switch]\nresource = "unused"\ncommands = "emulated-switch"\nports = { 0 = 1 }\n'


def truth(lab, port, drives):
    return lab.hidden.gains * np.abs(lab.hidden.transfer(drives)[:, port]) ** 2


@pytest.mark.parametrize("design", [backends.blank_chip(9, "reck"), with_heaters(CHIP, drive="voltage", max_drive=2.2)])
def test_the_lab_reads_its_true_chip_less_the_dark_level_and_ends_off(design):
    with EmulatedLab(design, flaws=QUIET) as lab:
        with open_bench(lab.bench, design) as measure:
            for port, drives in ((2, DRIVES), (0, {1: 0.5}), (0, {})):
                assert measure(port, drives) == pytest.approx(truth(lab, port, drives), abs=1e-8)
            assert measure.dark.mean() > 1e-5 and not measure.counts
            measure(1, DRIVES)
        assert not any(lab.drives.values())
        assert sum("MAX" in line for line in lab.source.received) == 2 * len(design.heaters)
        with pytest.raises(ValueError, match="closed"):
            measure(0, DRIVES)
    assert not lab.bench.exists()


@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize(("factor", "passes"), [(0.7, True), (1 / 0.7, True), (1e-3, False), (1e6, False)])
def test_a_rough_resistance_passes_but_a_heater_that_breaks_later_does_not(drive, factor, passes):
    chip = with_heaters(CHIP, resistance_ohm=1000, max_drive=7, drive=drive, flag="not calibrated")
    with EmulatedLab(chip) as lab, open_bench(lab.bench, chip) as measure:
        measure(0, {2: 7, 3: 7})
        lab.source.channels[3].load = Resistor(1000 * factor)
        if passes:
            measure(0, {2: 7, 3: 6.99})
        else:
            with pytest.raises(neumark.CheckError, match=r"short or an open.*zeroed the 6"):
                measure(0, {2: 7, 3: 6.99})
        assert any(lab.drives.values()) == passes


def test_a_channel_that_drops_while_the_light_is_read_spoils_no_reading():
    with EmulatedLab(CHIP) as lab, open_bench(lab.bench, CHIP) as measure:
        measure(0, DRIVES)
        answer = lab.meters[0].answer
        lab.meters[0].answer = lambda line: lab.source.channels[3].outputs.update(I=0) or answer(line)
        with pytest.raises(neumark.CheckError, match=r"channel 3 .* reads 0 mA"):
            measure(0, DRIVES)


def test_the_meters_wait_for_the_chip_to_settle(monkeypatch):
    with EmulatedLab(CHIP) as lab:
        lab.bench.write_text(
            lab.bench.read_text().replace("settle_s = 0\n", "settle_s = 900\nmeasure_dark = false\n", 1)
        )
        waits = []
        monkeypatch.setattr("time.sleep", lambda s: waits.append((s, lab.drives, lab.meters[0].received[-1])))
        with open_bench(lab.bench, CHIP) as measure:
            measure(0, DRIVES)
    assert [wait[1:] for wait in waits if wait[0] > 800] == [(ZEROS | DRIVES, ":SYST:ERR?")]


def test_the_settling_starts_only_once_a_slow_source_has_followed(monkeypatch):
    clock, waits = [0.0], []
    with EmulatedLab(CHIP) as lab:
        text = lab.bench.read_text().replace("settle_s = 0\n", "settle_s = 900\nmeasure_dark = false\n", 1)
        lab.bench.write_text(text)
        for module in ("instruments.heaters", "instruments.limits"):
            stand_in = SimpleNamespace(monotonic=lambda: clock[0], sleep=waits.append)
            monkeypatch.setattr(f"neumark_backends.lab.{module}.time", stand_in)
        with open_bench(lab.bench, CHIP) as measure:
            measure(0, DRIVES)
            answer = lab.source.answer

            def lagging(line):
                clock[0] += 100 * (line == "IALL?")
                return "+1.0000 mA\n" * 8 if line == "IALL?" and clock[0] == 100 else answer(line)

            lab.source.answer = lagging
            measure(0, {})
    assert waits == [900, 900]


@pytest.mark.parametrize(("error", "raised"), [(KeyError("x"), KeyError), (KeyboardInterrupt(), neumark.CheckError)])
def test_a_failure_between_readings_switches_off(error, raised):
    with EmulatedLab(CHIP) as lab:
        with pytest.raises(raised, match="zeroed the 6"), open_bench(lab.bench, CHIP) as measure:
            measure(0, DRIVES)
            raise error
        assert lab.drives == ZEROS


def test_each_meter_is_set_up_and_mapped_to_its_port_and_must_stay_in_range():
    light = [0.1, 0.2, 0.3, 0.4]
    with (
        QontrolEmulator(CHIP) as source,
        ThorlabsPm100() as one,
        KeysightN7745a(light.__getitem__) as four,
    ):
        write_bench(
            "settle_s = 0\nintegration_s = 0.01\nwavelength_nm = 925\nfixed_input = 1\ndark_levels = [0, 0.5, 0]\n"
            f'[[sources]]\nport = "{source.port}"\ntimeout_s = 5\n'
            f'[[meters]]\nresource = "{one.resource}"\ncommands = "thorlabs-pm100"\nports = {{ 1 = 1 }}\n'
            "timeout_s = 5\n"
            f'[[meters]]\nresource = "{four.resource}"\ncommands = "keysight-n7745a"\nports = {{ 0 = 4, 2 = 2 }}\n'
            "timeout_s = 5"
        )
        with open_bench("bench.toml", CHIP) as measure:
            assert measure(1, DRIVES) == pytest.approx([0.4, 1.5, 0.2])
            with pytest.raises(ValueError, match="'fixed_input' is 1"):
                measure(0, DRIVES)
            light[3] = 20
            with pytest.raises(neumark.CheckError, match="out of range; zeroed the 6"):
                measure(1, DRIVES)
    assert (one.state["wavelength"], four.wavelengths_nm[:4]) == (925, [1310, 925, 1310, 925])


def test_a_switch_that_sticks_or_a_laser_that_is_off_stops_the_run():
    with EmulatedLab(CHIP) as lab:
        lab.switch.answer = lambda line: {"*IDN?": "Emulated switch\n"}.get(line, "0\n" * ("?" in line))
        lab.bench.write_text(lab.bench.read_text().removesuffix("timeout_s = 5\n") + "timeout_s = 0.4")
        with pytest.raises(neumark.CheckError, match="stays at its channel 0"), open_bench(lab.bench, CHIP) as measure:
            measure(0, DRIVES)
    with EmulatedLab(CHIP, switch=False) as lab, open_bench(lab.bench, CHIP, ask=lambda _: None) as measure:
        assert lab.lit is None
        with pytest.raises(neumark.CheckError, match="no light from input 0"):
            measure(0, DRIVES)


def raising(error):
    def result():
        raise error

    return result


@pytest.mark.parametrize(
    ("port", "drives", "result", "kind", "message"),
    [
        (1, {0: 1.5}, None, ValueError, "outside its limits"),
        (1, {0: np.nan}, None, ValueError, "outside its limits"),
        (1, {2: 0.1}, None, ValueError, "limits of 0 to 0 mA"),
        (1, {9: 0.1}, None, ValueError, "no heater on channel 9"),
        (1, {0: 1.4, 1: 1.4, 3: 1.4}, None, ValueError, "max_total_power_mw"),
        (3, DRIVES, None, ValueError, "no input 3"),
        (1, DRIVES, lambda: [1, 1], ValueError, "3 real numbers"),
        (1, DRIVES, lambda: [1j, 1, 1], ValueError, "3 real numbers"),
        (1, DRIVES, lambda: [1, np.nan, 1], neumark.CheckError, "output 1"),
        (1, DRIVES, raising(OSError("unplugged")), neumark.CheckError, "OSError: unplugged"),
        (1, DRIVES, lambda: signal.raise_signal(signal.SIGTERM), neumark.CheckError, "interrupted"),
    ],
)
def test_a_users_function_is_guarded_and_zeroed_at_once(port, drives, result, kind, message):
    heaters = (replace(heater, stuck_phase_rad=1) if heater.channel == 2 else heater for heater in CHIP.heaters)
    chip, calls = replace(CHIP, heaters=tuple(heaters), max_total_power_mw=8), []

    def own(port, drives):
        calls.append((port, drives))
        return result() if len(calls) == 2 and result else [1, 2, 3]

    with pytest.raises(kind, match=f"{message}.*zeroed the 6 channels of the chip$"), open_bench(own, chip) as measure:
        assert measure(1, DRIVES).tolist() == [1, 2, 3]
        measure(port, drives)
    assert calls == [(1, ZEROS | DRIVES)] * (2 if result else 1) + [(1, ZEROS)]


def test_readings_in_dbm_are_no_light():
    with pytest.raises(neumark.CheckError, match="dBm"), open_bench(lambda *_: [-3, -20, -11], CHIP) as measure:
        measure(0, DRIVES)


def test_a_function_that_cannot_switch_off_has_every_channel_named():
    def own(port, drives):
        return [1, 1, 1] if any(drives.values()) else 1 / 0

    with pytest.raises(neumark.CheckError, match="REACH channel 0, 1, 2, 3, 4, 5,"), open_bench(own, CHIP) as measure:
        measure(0, DRIVES)


def test_a_bench_file_names_a_function_which_may_leave_the_heaters_to_the_sources():
    Path("lab").mkdir()
    Path("lab/tagger.py").write_text("def count(port, drives):\n    print(drives)\n    return [port, 7, 0]")
    function = '[function]\nfile = "tagger.py"\nname = "count"\ncounts = true\n'
    backends.save_chip(CHIP, "chip.json")
    assert str(ZEROS) in run("off", "--chip", "chip.json", "--bench", write_bench(function, "lab/bench.toml")).stdout
    with QontrolEmulator(CHIP) as source:
        write_bench(f'settle_s = 0\n{function}[[sources]]\nport = "{source.port}"\ntimeout_s = 5', "lab/bench.toml")
        with open_bench("lab/bench.toml", CHIP) as measure:
            assert (measure(2, DRIVES).tolist(), measure.counts) == ([2, 7, 0], True)
            assert source.channels[3].outputs["I"] == 1.4
    assert source.channels[3].outputs["I"] == 0


@pytest.mark.parametrize("path", [EXAMPLES / "lab/bench.toml", ROOT / "tests/samples/bench-1.toml"])
def test_stored_bench_files_load(path):
    found = load_instruments(path, backends.load_chip(EXAMPLES / "lab/design.toml"))
    assert [wiring.channels[max(wiring.channels)] for wiring in found.wirings] == [7, 7]
    assert [meter.channels for meter in found.meters] == [{0: 0, 1: 1, 2: 2, 3: 3}, {4: 0}]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"0-7" = "0-7"', '"0-6" = "0-6"', "channel 7 is on none"),
        ('"0-7" = "0-7"', '"0-8" = "0-8"', "channel 8 has two sources"),
        ('"0-7" = "0-7"', '"0-6" = "0-6", 7 = 6', "6 appears twice"),
        ('"8-15" = "1-8"', '"8-15" = "0-7"', "no channel 0; its own count from 1 to 40"),
        ('"0-3" = "1-4"', '"0-3" = "1-5"', "equally long"),
        ("{ 4 = 1 }", "{ 5 = 1 }", "output port 4 is on none"),
        ("thorlabs-pm100", "emulated-counter", "both counters and power meters"),
        ("thorlabs-pm100", "pm100", "no template 'pm100'"),
        ("wavelength_nm = 1550", "", "needs 'wavelength_nm'"),
        ("settle_s = 0.05", "", "'settle_s' is missing"),
        ("settle_s", "measure_dark = true\ndark_levels = [0]\nsettle_s", "either 'measure_dark' or 'dark_levels'"),
        ("# With no", f"{SWITCH}dark_channel = 1\n#", "switch: its 'dark_channel' 1 leads to the chip"),
        ("settle_s", "settle", "did you mean 'settle_s'"),
    ],
)
def test_a_slip_in_the_bench_file_is_named(old, new, message):
    path = Path(shutil.copy(ROOT / "tests/samples/bench-1.toml", "bench.toml"))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        load_instruments(path, backends.load_chip(EXAMPLES / "lab/design.toml"))
