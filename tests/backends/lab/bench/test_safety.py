"""What protects a chip and its readings, seen from the instruments' side. Every instrument is a mock of ours."""

from dataclasses import replace
from pathlib import Path

import pytest

import neumark
import neumark_backends as backends
from neumark_backends import QontrolEmulator, QontrolSource, ScpiSource, open_bench
from neumark_backends.chip.model.chip import Dac
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.lab.emulator.mocks import FibreSwitch, Keithley2600, KeysightN7745a
from support import with_heaters
from support_bench import settings_for, write_bench

CHIP = with_heaters(backends.blank_chip(2), resistance_ohm=500, max_drive=12)
MEASURED = with_heaters(CHIP, fit={"resistance_error_ohm": 0.5})
OWN_FUNCTION = '[function]\nfile = "own.py"\n'


@pytest.fixture(autouse=True)
def own_function(in_scratch_folder):
    Path("own.py").write_text("def measure(port, drives):\n    return [1, 2]")


def send(emulator, drives, chip=CHIP):
    return backends.send(settings_for(chip, drives), chip, QontrolSource(emulator.port, timeout=5))


def currents(emulator):
    return [channel.outputs["I"] for channel in emulator.channels]


def test_a_drive_beyond_the_dacs_range_is_refused():
    with open_bench(lambda *_: [1, 2], replace(CHIP, dac=Dac(16, 10.0))) as measure:
        measure(0, {1: 10})
        with pytest.raises(neumark.InputError, match="limits of 0 to 10 mA"):
            measure(0, {1: 10.5})


def test_a_drive_beyond_a_modules_range_stops_the_first_write():
    chip = with_heaters(CHIP, resistance_ohm=100, max_drive=40)
    with QontrolEmulator(chip) as emulator, pytest.raises(neumark.InputError, match="25 mA, but its Q8iv gives 24"):
        send(emulator, [5, 25], chip)
    assert not [line for line in emulator.received if line.startswith(("I0=", "I1="))]


@pytest.mark.parametrize(("chip", "volts"), [(MEASURED, 1.1 * 6 + 0.25), (CHIP, 1.5 * 6 + 0.25)])
def test_the_voltage_limit_is_tighter_once_the_resistance_is_measured(chip, volts):
    with QontrolEmulator(chip) as emulator:
        send(emulator, [1, 1], chip)
    assert emulator.channels[0].limits == pytest.approx({"I": 12, "V": volts})


def test_a_short_is_found_before_the_next_heater_is_driven():
    with QontrolEmulator(CHIP, faults={0: "short"}) as emulator, pytest.raises(neumark.CheckError, match="channel 0"):
        send(emulator, [4, 5])
    assert "I0=4" in emulator.received
    assert "I1=5" not in emulator.received


def test_a_channel_that_accepts_its_zero_but_stays_on_is_named():
    class Stuck(QontrolEmulator):
        def answer(self, line):
            reply = super().answer(line)
            self.channels[1].outputs = {"I": 3.0, "V": 1.5}
            return reply

    with Stuck(CHIP) as emulator, pytest.raises(neumark.CheckError, match="COULD NOT REACH channel 1,"):
        backends.switch_off(CHIP, QontrolSource(emulator.port, timeout=5))


def test_the_total_power_holds_while_the_heat_moves_from_one_heater_to_another():
    chip, totals = replace(CHIP, max_total_power_mw=60), []

    class Watched(QontrolEmulator):
        def answer(self, line):
            reply = super().answer(line)
            totals.append(sum(0.5 * current**2 for current in currents(self)))
            return reply

    with Watched(chip) as emulator:
        send(emulator, [1, 10], chip)
        write_bench(f'settle_s = 0\n{OWN_FUNCTION}[[sources]]\nport = "{emulator.port}"\ntimeout_s = 5')
        with open_bench("bench.toml", chip) as measure:
            for drives in ({0: 10, 1: 1}, {0: 1, 1: 10}, {0: 10, 1: 1}):
                measure(0, drives)
    assert max(totals) == pytest.approx(50.5)


def test_limits_drives_and_readings_all_follow_the_channel_map():
    chip = replace(CHIP, heaters=(CHIP.heaters[0], replace(CHIP.heaters[1], resistance_ohm=1000, max_drive=3)))
    with QontrolEmulator() as emulator:
        emulator.channels[1].load = Resistor(500)
        source = f'[[sources]]\nport = "{emulator.port}"\ntimeout_s = 5\nchannels = {{ 0 = 1, 1 = 5 }}'
        with open_bench(write_bench(f"settle_s = 0\n{OWN_FUNCTION}{source}"), chip) as measure:
            measure(0, {0: 10, 1: 2})
            assert currents(emulator) == [0, 10, 0, 0, 0, 2, 0, 0]
    assert [channel.limits["I"] for channel in emulator.channels] == [24, 12, 24, 24, 24, 3, 24, 24]


def test_switching_off_opens_the_outputs_of_a_supply():
    with Keithley2600(CHIP) as mock:
        source = ScpiSource(mock.resource, "keithley-2600", visa_library="@py", timeout=5)
        backends.send(settings_for(CHIP, [4, 5]), CHIP, source)
        assert [output.is_on for output in mock.outputs] == [True, True]
        backends.switch_off(CHIP, source)
    assert [output.is_on for output in mock.outputs] == [False, False]


def test_a_meter_that_reads_in_dbm_gives_milliwatts():
    Path("meter.toml").write_text('error_query = ""\nchannel_offset = 1\nread = "READ{channel}:POW?"\nunit = "dBm"')
    with QontrolEmulator(CHIP) as source, KeysightN7745a([0.01, 2.0].__getitem__) as meter:
        write_bench(
            f'settle_s = 0\nfixed_input = 0\nmeasure_dark = false\n[[sources]]\nport = "{source.port}"\ntimeout_s = 5\n'
            f'[[meters]]\nresource = "{meter.resource}"\ncommands = "meter.toml"\nports = {{ 0 = 1, 1 = 2 }}\n'
            "timeout_s = 5"
        )
        with open_bench("bench.toml", CHIP) as measure:
            assert measure(0, {}) == pytest.approx([0.01, 2.0])


def test_the_dark_channel_of_a_switch_is_numbered_as_on_its_panel():
    Path("switch.toml").write_text('error_query = "SYST:ERR?"\nchannel_offset = 1\nselect = "ROUT:CHAN {channel}"')
    Path("own.py").write_text("light = iter([[0, 0]] * 10)\ndef measure(port, drives):\n    return next(light, [1, 2])")
    with FibreSwitch(4) as switch:
        write_bench(
            f'measure_dark = true\n{OWN_FUNCTION}[switch]\nresource = "{switch.resource}"\ncommands = "switch.toml"\n'
            "ports = { 0 = 4, 1 = 1 }\ndark_channel = 3\nsettle_s = 0\ntimeout_s = 5"
        )
        with open_bench("bench.toml", CHIP) as measure:
            measure(0, {})
    assert [line for line in switch.received if line.startswith("ROUT")] == ["ROUT:CHAN 3", "ROUT:CHAN 4"]
