"""Two commands on one bench, lost connections and lost output: the chip ends up off, or the user is told."""

import errno
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import neumark
import neumark_backends as backends
from neumark_backends import EmulatedLab, QontrolEmulator, QontrolSource, open_bench
from neumark_backends.lab.emulator.mocks import Keithley2600
from neumark_cli.commands.send import send
from support import run
from support_bench import settings_for, write_bench, write_plan

CHIP = backends.blank_chip(2)
SETTINGS = settings_for(CHIP, [1, 1.2])
NEUMARK = (sys.executable, "-m", "neumark")
MEASURE = ("measure", "plan.csv", "--chip", "chip.json", "--bench", "bench.toml", "-o")
OFF = ("off", "--chip", "chip.json")


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    backends.save_chip(CHIP, "chip.json")
    backends.save_table(backends.Table((0,), (0,), (0, 1), SETTINGS), "table.json")
    write_plan(CHIP, [0, 0, 0])


def is_on(emulator):
    return any(channel.outputs["I"] for channel in emulator.channels)


def test_a_second_command_names_the_holder_and_off_stops_it_in_the_middle_of_a_wait():
    with EmulatedLab(CHIP) as lab:
        lab.bench.write_text(
            lab.bench.read_text().replace("settle_s = 0\n", "settle_s = 900\nmeasure_dark = false\n", 1)
        )
        with subprocess.Popen([*NEUMARK, *MEASURE, "first.csv"], stderr=subprocess.PIPE, text=True) as first:
            try:
                while not is_on(lab.source) and first.poll() is None:
                    time.sleep(0.02)
                holder = f"in use by process {first.pid} ("
                assert holder in run(*MEASURE, "second.csv", status=2).stderr
                assert holder in run("send", "table.json", *OFF[1:], "--port", lab.source.port, status=2).stderr
                assert is_on(lab.source) and not Path("second.csv").exists()
                assert "has stopped" in run(*OFF, "--port", lab.source.port, "--timeout", 5).stderr
                said = first.communicate(timeout=60)[1]
            finally:
                first.kill()
        assert not is_on(lab.source)
    assert first.returncode == 1 and "stopped by `neumark off`; zeroed the 2 channels" in said
    assert "Lab time for 3 readings: about 45 min" in said


def test_off_goes_ahead_of_a_holder_that_hangs_which_then_drives_nothing(monkeypatch):
    monkeypatch.setattr("neumark_backends.lab.instruments.lock._REACTION_S", 0.1)
    Path("own.py").write_text(
        "def measure(port, drives):\n    open('log', 'a').write(f'{drives[0]} ')\n    return 1, 2"
    )
    write_bench('[function]\nfile = "own.py"')
    is_driving, wake, errors = threading.Event(), threading.Event(), []

    def hang():
        try:
            with open_bench("bench.toml", CHIP) as measure:
                measure(0, {0: 1})
                is_driving.set()
                wake.wait()
                measure(0, {0: 1.1})
        except neumark.CheckError as error:
            errors.append(str(error))

    (holder := threading.Thread(target=hang, daemon=True)).start()
    assert is_driving.wait(60)
    assert "in use by" in run(*MEASURE, "out.csv", status=2).stderr
    assert "does not answer" in run(*OFF, "--bench", "bench.toml").stderr
    wake.set()
    holder.join()
    assert (Path("log").read_text(), errors[0][:24]) == ("1.0 0.0 0.0 ", "stopped by `neumark off`")
    run(*MEASURE, "out.csv")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full disk")
def test_a_send_that_cannot_say_that_the_heaters_are_on_switches_them_off():
    with QontrolEmulator(CHIP) as emulator, Path("/dev/full").open("w") as full:
        arguments = ("send", "table.json", *OFF[1:], "--port", emulator.port, "--timeout", "5")
        done = subprocess.run([*NEUMARK, *arguments], stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert "I1=1.2" in emulator.received and not is_on(emulator)
    assert (done.returncode, done.stderr.splitlines()[-1][-33:]) == (1, "zeroed the 2 channels of the chip")


def test_a_send_with_no_output_at_all_still_says_that_the_heaters_are_on(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    with QontrolEmulator(CHIP) as emulator, pytest.warns(neumark.Notice, match="stay on"):
        send.main(["table.json", *OFF[1:], "--port", emulator.port, "--timeout", "5"], standalone_mode=False)
    assert is_on(emulator)


@pytest.mark.parametrize("command", [("send", "absent.json", *OFF[1:]), OFF, (*MEASURE[:4], "-o", "out.csv")])
def test_an_error_before_connecting_says_that_the_heaters_may_be_on(command):
    assert "may still be on" in run(*command, "--bench", write_bench("[[sources]]"), status=2).stderr


def test_an_error_after_the_work_says_that_the_chip_is_off(monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("neumark_cli.commands.send.print_result", full_disk)
    with QontrolEmulator(CHIP) as emulator:
        said = run(*OFF, "--port", emulator.port, "--timeout", 5, "--json", status=2).stderr
    assert "zeroed the 2 channels of the chip" in said and "No space left" in said


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("commands = ", "comands = "),
        ("[[meters]]", "[[meter]]"),
        ("[[meters]]", "[[meters]"),
        ('n7745a"', "n7745a"),
        ("wavelength_nm = 1550", "wavelength = 1550 nm"),
    ],
)
def test_off_needs_only_the_sources_of_a_bench_file(old, new):
    with EmulatedLab(CHIP) as lab:
        lab.source.answer("I1=1")
        lab.bench.write_text(lab.bench.read_text().replace(old, new))
        run(*OFF, "--bench", lab.bench)
        assert not is_on(lab.source)


def test_a_slip_in_one_source_keeps_no_other_on():
    with QontrolEmulator(CHIP) as emulator:
        emulator.answer("I5=1")
        emulator.answer("I1=1")
        write_bench(
            f'[[sources]]\nprot = "x"\n[[sources]]\nport = "{emulator.port}"\n[sources.channels]\n1 = 5\n[[oops'
        )
        said = run(*OFF, "--bench", "bench.toml", status=1).stderr
    assert "did you mean 'port'" in said and "COULD NOT REACH channel 0," in said
    assert [channel.outputs["I"] for channel in emulator.channels] == [0, 1, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("kind", [QontrolEmulator, Keithley2600])
def test_zeroing_reconnects_after_a_dropped_socket(kind):
    class Dropping(kind):
        has_dropped = False

        def answer(self, line):
            reply = super().answer(line)
            if not self.has_dropped and line in ("I1=1.2", "smub.source.output=1"):
                self.has_dropped = True
                raise ConnectionResetError  # the server then closes this connection
            return reply

    with Dropping(CHIP, **({"tcp": True} if kind is QontrolEmulator else {})) as mock:
        source = QontrolSource(mock.port)
        if kind is Keithley2600:
            source = backends.ScpiSource(mock.resource, "keithley-2600", visa_library="@py", timeout=0.4)
        with pytest.raises(neumark.CheckError, match="zeroed the 2 channels of the chip"):
            backends.send(SETTINGS, CHIP, source)
    assert mock.has_dropped
    assert not (is_on(mock) if kind is QontrolEmulator else any(output.is_on for output in mock.outputs))


def test_the_emulated_lab_loses_no_edit_of_its_bench_file():
    with EmulatedLab(CHIP) as lab:
        edited = lab.bench.read_text().replace("settle_s = 0\n", "settle_s = 0.5\n")
        lab.bench.write_text(edited)
    assert lab.bench.read_text() == edited
    with EmulatedLab(CHIP) as lab:
        left_by_a_crash = lab.bench.read_text()
    lab.bench.write_text(left_by_a_crash)
    run("emulate", "--chip", "chip.json", "--bench", lab.bench, "--realistic", "--latency", 0.016, "--seconds", 0)
    assert {path.name: path.read_text() for path in Path().glob("bench*")} == {"bench.toml.bak": edited}
