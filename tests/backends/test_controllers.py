"""The real `qontrol` driver against our emulator, and PyVISA against pyvisa-sim. No real device is ever addressed."""

import os
import signal
import time
from dataclasses import replace
from pathlib import Path

import pytest
import pyvisa

import neumark
import neumark_backends as backends
from neumark_backends import QontrolEmulator, QontrolSource, ScpiSource
from support import EXAMPLES, IDEAL_OPTICS, drawn_chip, run, run_json, two_states

CHIP = drawn_chip(3, spreads=IDEAL_OPTICS)
CHIP = replace(CHIP, heaters=tuple(replace(h, channel=2 * h.channel) for h in CHIP.heaters))
CHIP = replace(CHIP, heaters=(*CHIP.heaters[:-1], replace(CHIP.heaters[-1], drive="voltage", max_drive=2.2)))
TABLE = backends.make_table(neumark.compile(two_states(0.6)), CHIP)
SETTINGS = tuple(replace(s, drive=max(s.drive, 0.5)) for s in TABLE.settings)


def send(emulator, settings=SETTINGS):
    return backends.send(settings, CHIP, QontrolSource(emulator.port, timeout=0.5))


def currents(emulator):
    return [channel.outputs["I"] for channel in emulator.channels]


def test_the_emulator_answers_as_the_recordings_do():
    emulator = QontrolEmulator(modules=2)
    recorded = {
        "nup=0": "\x06OK\n",
        "nupall?": "Q8iv-0001: 0\nQ8iv-****: 1\n",
        "ID0?": "Q8iv-0001\n",
        "VMAX0?": "+12.0000 V\n",
        "IMAX7?": "+24.0000 mA\n",
        "V1=7.12": "OK\n",
        "CCFN0?": "E10:00",
        "V0=" + ",".join(["10.36"] * 15): "E14:00E15:00",
    }
    assert {line: emulator.answer(line) for line in recorded} == recorded
    assert emulator.answer("vall?").splitlines()[::15] == ["+0.2060 V"] * 2


def test_limits_come_first_and_every_value_is_read_back():
    settings = (replace(SETTINGS[0], drive=1e-5), *SETTINGS[1:])
    with QontrolEmulator(CHIP) as emulator:
        done = send(emulator, settings)
    writes = [line for line in emulator.received if "=" in line and line != "nup=0"]
    assert ["MAX" in line for line in writes] == [True] * 12 + [False] * 6
    for setting, heater, command in zip(settings, CHIP.heaters, done, strict=True):
        channel, letter = emulator.channels[heater.channel], "I" if heater.drive == "current" else "V"
        assert channel.outputs[letter] == pytest.approx(setting.drive, abs=1e-6)
        assert channel.limits[letter] == heater.max_drive
        assert command.reading == pytest.approx(setting.drive, abs=1e-4)


@pytest.mark.parametrize(
    ("fault", "message"), [("error", "E05:04"), ("late-error", "E05:04"), ("open", "channel 4 .* reads 0 mA")]
)
def test_a_device_error_zeroes_what_was_set(fault, message):
    with QontrolEmulator(CHIP, faults={4: fault}) as emulator:
        emulator.answer("I1=0.7")  # someone else's channel
        with pytest.raises(neumark.CheckError, match=f"{message}.*zeroed the 3 channels"):
            send(emulator)
    assert currents(emulator) == [0, 0.7] + [0] * 14


def test_zeros_go_out_although_errors_keep_coming():
    class Failing(QontrolEmulator):
        def answer(self, line):
            reply = super().answer(line)
            return reply + "E03:00\n" * 3 * any(seen.startswith("I4=") for seen in self.received)

    class Slow(QontrolSource):
        def write(self, channel, quantity, value):
            if not value:  # so that an error is waiting before each zero
                self._driver.transmit("id?\n")
                while not self._driver.serial_port.in_waiting:
                    pass
            super().write(channel, quantity, value)

    with Failing(CHIP) as emulator:
        with pytest.raises(neumark.CheckError, match="E03"):
            backends.send(SETTINGS, CHIP, Slow(emulator.port))
        for _ in range(500):  # the last line may still be on its way
            time.sleep(0.01 * any(currents(emulator)))
    assert not any(currents(emulator))


def test_a_time_out_names_the_channels_that_may_still_be_on():
    emulator = QontrolEmulator(CHIP, faults={4: "silence"})
    with emulator, pytest.raises(neumark.CheckError, match="COULD NOT REACH channel 0, 2, 4,"):
        send(emulator)
    assert {"I0=0", "I2=0", "I4=0"} <= set(emulator.received)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_zeroes_even_when_pressed_again(number):
    class Impatient(QontrolEmulator):
        def answer(self, line):
            if line.startswith("I4=") or line == "I0=0":
                os.kill(os.getpid(), number)
            return super().answer(line)

    with Impatient(CHIP) as emulator, pytest.raises(neumark.CheckError, match="interrupted; zeroed the 3"):
        send(emulator)
    assert not any(currents(emulator))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drive": 2.21}, "outside its limits"),
        ({"drive": -0.1}, "outside"),
        ({"unit": "mA"}, "in V"),
        ({"channel": 9}, "channel 9"),
        ({"heater": "X"}, "lacks"),
    ],
)
def test_a_bad_last_entry_stops_the_first_write(change, message):
    with QontrolEmulator(CHIP) as emulator, pytest.raises(ValueError, match=message):
        send(emulator, (*SETTINGS[:-1], replace(SETTINGS[-1], **change)))
    assert emulator.received == []


def test_a_load_that_is_not_the_heater_is_named():
    with QontrolEmulator(CHIP, faults={10: "open"}) as emulator, pytest.warns(neumark.Notice) as notices:
        send(emulator)
    assert any("heater 'C1_phi' do not fit its resistance" in str(notice.message) for notice in notices)


def test_a_chain_that_is_too_short_gets_nothing():
    with QontrolEmulator(modules=1) as emulator, pytest.raises(ValueError, match="has 8 channels"):
        send(emulator)
    assert [line for line in emulator.received if "=" in line] == ["nup=0"]


def test_the_command_needs_a_port_and_can_rehearse():
    backends.save_chip(CHIP, "chip.json")
    backends.save_table(TABLE, "table.csv")
    arguments = ("send", "table.csv", "--chip", "chip.json")
    assert "--port" in run(*arguments, status=2).stderr
    with QontrolEmulator(CHIP) as emulator:
        assert not run_json(*arguments, "--port", emulator.port, "--dry-run")["sent"]
        assert emulator.received == []
        assert run_json(*arguments, "--port", emulator.port)["sent"]
    assert currents(emulator)[0] == pytest.approx(TABLE.settings[0].drive, abs=1e-6)


def simulated_source(weak_channel=None):
    """A pyvisa-sim instrument that speaks the dialect of the example's templates."""
    properties, dialogues = [], []
    for channel in range(1, 12):
        dialogues.append(f'      - q: "OUTP{channel} ON"')
        for name in ("CURR", "VOLT"):
            for kind, read, write in (
                ("value", f"MEAS{channel}:{name}?", ""),
                ("limit", f"LIM{channel}:{name}?", ":PROT"),
            ):
                most = 1e-4 if (channel, kind) == (weak_channel, "value") else 10
                properties.append(
                    f'      {name}{kind}{channel}: {{default: 0, getter: {{q: "{read}", r: "{{:.9f}}"}}, '
                    f'setter: {{q: "SOUR{channel}:{name}{write} {{:f}}"}}, '
                    f"specs: {{min: 0, max: {most}, type: float}}}}"
                )
    lines = [
        'spec: "1.1"\ndevices:\n  source:\n    eom: {ASRL INSTR: {q: "\\n", r: "\\n"}}',
        """    error: {error_queue: [{q: "SYST:ERR?", default: '0,"No error"', command_error: '-222,"Range"'}]}""",
        *["    dialogues:", *dialogues, "    properties:", *properties],
        "resources:\n  ASRL1::INSTR: {device: source}",
    ]
    Path("source.yaml").write_text("\n".join(lines))
    library = f"{Path('source.yaml').resolve()}@sim"
    probe = pyvisa.ResourceManager(library).open_resource("ASRL1::INSTR", read_termination="\n", write_termination="\n")
    return ScpiSource("ASRL1::INSTR", EXAMPLES / "lab/scpi.toml", visa_library=library), probe


def test_scpi_sends_amperes_to_channels_that_count_from_one():
    source, probe = simulated_source()
    backends.send(SETTINGS, CHIP, source)
    assert float(probe.query("MEAS3:CURR?")) == pytest.approx(SETTINGS[1].drive / 1000, abs=1e-9)
    assert float(probe.query("LIM3:CURR?")) == pytest.approx(CHIP.heaters[1].max_drive / 1000)
    assert float(probe.query("MEAS11:VOLT?")) == pytest.approx(SETTINGS[5].drive, abs=1e-6)


def test_a_scpi_error_zeroes_what_was_set():
    source, probe = simulated_source(weak_channel=5)
    with pytest.raises(neumark.CheckError, match=r"-222.*zeroed the 3 channels"):
        backends.send(SETTINGS, CHIP, source)
    assert [float(probe.query(f"MEAS{channel}:CURR?")) for channel in (1, 3, 5)] == [0, 0, 0]


@pytest.mark.parametrize(("old", "new"), [('current_unit = "A"', ""), ("CURR {value}", "CURR {value.real}")])
def test_unclear_templates_are_refused(old, new):
    Path("scpi.toml").write_text((EXAMPLES / "lab/scpi.toml").read_text().replace(old, new))
    with pytest.raises(ValueError, match=r"current_unit|no other braces"):
        ScpiSource("ASRL1::INSTR", "scpi.toml", visa_library="@sim")
