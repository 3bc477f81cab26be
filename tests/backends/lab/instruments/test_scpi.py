"""Every source template through PyVISA, against its instrument's mock on this computer."""

from dataclasses import replace
from pathlib import Path

import pytest
import pyvisa

import neumark
import neumark_backends as backends
from neumark_backends import ScpiSource
from neumark_backends.lab.emulator import mocks
from support import EXAMPLES, ROOT, run, with_heaters
from support_bench import hurry_after_a_silence, settings_for, write_bench

EXAMPLE, RELEASED = EXAMPLES / "lab/scpi.toml", ROOT / "tests/samples/commands-1.toml"
MOCKS = {EXAMPLE if name == "example" else name: mock for name, mock in mocks.BY_TEMPLATE.items()}
every_source = pytest.mark.parametrize("template", MOCKS, ids=lambda name: Path(name).stem)
both_drives = pytest.mark.parametrize("drive", ["current", "voltage"])


def chip_and_settings(template, drive="current"):
    """Heaters of 100 Ω at 30 and 40 mA, or just the first."""
    per_ma = 1 if drive == "current" else 0.1
    chip = with_heaters(backends.blank_chip(2), resistance_ohm=100, drive=drive, max_drive=50 * per_ma)
    chip = replace(chip, heaters=chip.heaters[: MOCKS.get(template, mocks.ExampleSource).channel_count])
    return chip, settings_for(chip, [30 * per_ma, 40 * per_ma][: len(chip.heaters)])


def source(mock, template, timeout=5):
    return ScpiSource(mock.resource, template, visa_library="@py", timeout=timeout)


def milliamps(mock):
    return [round(1000 * output.measured()["I"], 6) for output in mock.outputs[:2]]


@every_source
@both_drives
def test_a_template_sets_its_instrument_and_switches_it_off(template, drive):
    chip, settings = chip_and_settings(template, drive)
    with MOCKS[template](chip) as mock:
        done = backends.send(settings, chip, source(mock, template))
        assert milliamps(mock) == [30, 40][: len(done)]
        assert [command.reading for command in done] == pytest.approx([setting.drive for setting in settings])
        backends.switch_off(chip, source(mock, template))
    assert not any(milliamps(mock)) and not mock.errors


@every_source
@both_drives
@pytest.mark.parametrize("fault", ["short", "open"])
def test_a_broken_heater_never_passes_its_limits_and_switches_all_off(template, drive, fault):
    chip, settings = chip_and_settings(template, drive)
    seen = []

    class Watched(MOCKS[template]):
        def answer(self, line):
            reply = super().answer(line)
            seen.append(self.outputs[len(settings) - 1].measured())
            return reply

    mock = Watched(chip, faults={len(settings) - 1: fault})
    with mock, pytest.raises(neumark.CheckError, match=f"short or an open.*zeroed the {len(settings)} channels"):
        backends.send(settings, chip, source(mock, template))
    assert max(state["I"] for state in seen) < 0.076 and max(state["V"] for state in seen) < 7.8
    assert max(max(output.measured().values()) for output in mock.outputs) == 0


def test_a_released_template_still_sends_and_a_reading_past_a_limit_switches_off():
    chip, settings = chip_and_settings(RELEASED, "voltage")
    with mocks.ExampleSource(chip) as mock, pytest.warns(neumark.Notice, match="never arms"):
        backends.send(settings, chip, source(mock, RELEASED))
        assert milliamps(mock) == [30, 40]
    mock = mocks.ExampleSource(chip, faults={1: "short"})
    with mock, pytest.raises(neumark.CheckError, match=r"reads 100 mA, PAST ITS LIMIT.*zeroed the 2"):
        backends.send(settings, chip, source(mock, RELEASED))
    assert milliamps(mock) == [0, 0]


def test_a_released_template_drives_pyvisa_sim():
    chip, settings = chip_and_settings("keithley-2400")
    properties = [
        f'      {name}{kind}: {{default: {default}, getter: {{q: "{read}1:{name}?", r: "{{:.9f}}"}}, '
        f'setter: {{q: "SOUR1:{name}{kind} {{:f}}"}}, specs: {{type: float}}}}'
        for name, default in (("CURR", 0), ("VOLT", 3))
        for read, kind in (("MEAS", ""), ("LIM", ":PROT"))
    ]
    lines = [
        'spec: "1.1"\ndevices:\n  source:\n    eom: {ASRL INSTR: {q: "\\n", r: "\\n"}}',
        """    error: {error_queue: [{q: "SYST:ERR?", default: '0,"No error"', command_error: '-222,"Range"'}]}""",
        *['    dialogues: [{q: "OUTP1 ON"}]', "    properties:", *properties],
        "resources:\n  ASRL1::INSTR: {device: source}",
    ]
    Path("source.yaml").write_text("\n".join(lines))
    library = f"{Path('source.yaml').resolve()}@sim"
    probe = pyvisa.ResourceManager(library).open_resource("ASRL1::INSTR", read_termination="\n", write_termination="\n")
    backends.send(settings, chip, ScpiSource("ASRL1::INSTR", RELEASED, visa_library=library))
    assert [float(probe.query(query)) for query in ("MEAS1:CURR?", "LIM1:CURR?")] == [0.03, 0.05]


@pytest.mark.parametrize(
    ("template", "fault", "message"),
    [
        ("keithley-2600", "error", r"-2\.22"),
        (EXAMPLE, "late-error", "-300"),
        *((template, "late-reply", "no answer") for template in ("rigol-dp832", "nicslab-xpow", EXAMPLE)),
    ],
)
def test_after_an_error_or_a_late_reply_both_channels_are_known_to_be_zero(template, fault, message):
    chip, settings = chip_and_settings(template)
    with MOCKS[template](chip) as mock:
        backends.send(settings, chip, source(mock, template))
        mock.faults[0], mock.late_reply_s = fault, 0.55
        with pytest.raises(neumark.CheckError, match=f"{message}.*zeroed the 2 channels"):
            backends.send(settings, chip, source(mock, template, timeout=0.35))
    assert milliamps(mock) == [0, 0]


@pytest.mark.parametrize("reply", ["", "nan\n", "OVER\n"])
def test_a_reading_that_never_comes_or_is_no_number_switches_off(reply):
    class Garbling(mocks.ExampleSource):
        def answer(self, line):
            true = super().answer(line)
            return reply if line == "MEAS2:VOLT?" else true

    chip, settings = chip_and_settings(EXAMPLE)
    with Garbling(chip) as mock, pytest.raises(neumark.CheckError, match=r"MEAS2:VOLT.*zeroed the 2 channels"):
        backends.send(settings, chip, source(mock, EXAMPLE, timeout=0.35))
    assert milliamps(mock) == [0, 0]


def test_a_source_that_only_stops_answering_still_gets_its_zeros(monkeypatch):
    hurry_after_a_silence(monkeypatch)

    class Mute(mocks.RigolDp832):
        def answer(self, line):
            reply = super().answer(line)
            return "" if any("CURR 0.04" in seen for seen in self.received) else reply

    chip, settings = chip_and_settings("rigol-dp832")
    with Mute(chip) as mock, pytest.raises(neumark.CheckError, match="COULD NOT REACH channel 0, 1,"):
        backends.send(settings, chip, source(mock, "rigol-dp832", timeout=0.4))
    assert [output.levels["I"] for output in mock.outputs] == [0, 0, 3]


def test_another_instrument_at_the_address_is_asked_its_name_and_nothing_more():
    chip, settings = chip_and_settings("rigol-dp832")
    with mocks.KeysightE36312a(chip) as mock, pytest.raises(ValueError, match=r"E36312A.*template is for 'DP83'"):
        backends.send(settings, chip, source(mock, "rigol-dp832", timeout=0.35))
    assert mock.received == ["*IDN?"]


def test_a_bench_of_several_sources_follows_their_channel_maps_and_fails_as_one():
    chip = with_heaters(backends.blank_chip(3), resistance_ohm=1000, max_drive=5)
    backends.save_chip(chip, "chip.json")
    backends.save_table(
        backends.Table((0,), (0,), (0, 1, 2), settings_for(chip, [1, 1.5, 2, 2.5, 3, 3.5])), "table.json"
    )
    arguments = ("--chip", "chip.json", "--bench", "bench.toml")
    with backends.QontrolEmulator() as modules:
        with mocks.Keithley2600() as keithley:
            write_bench(
                f'[[sources]]\nresource = "{keithley.resource}"\ncommands = "keithley-2600"\ntimeout_s = 5\n'
                f'channels = {{ 0 = 2, 5 = 1 }}\n[[sources]]\nport = "{modules.port}"\ntimeout_s = 5\n'
                'channels = { "1-4" = "7-4" }'
            )
            run("send", "table.json", *arguments)
            assert milliamps(keithley) == [3.5, 1]
            assert [channel.outputs["I"] for channel in modules.channels] == [0, 0, 0, 0, 3, 2.5, 2, 1.5]
            modules.faults[5] = "error"
            assert "zeroed the 6 channels" in run("send", "table.json", *arguments, status=1).stderr
            assert milliamps(keithley) == [0, 0]
            modules.faults.clear()
            run("send", "table.json", *arguments)
        assert "COULD NOT REACH channel 0, 5," in run("off", *arguments, status=1).stderr
    assert not any(channel.outputs["I"] for channel in modules.channels)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('current_unit = "A"', "", "'current_unit' is missing"),
        ("CURR {value}", "CURR {value.real}", "no other braces"),
        ("MEAS{channel}", "MEAS", "with {channel}"),
    ],
)
def test_unclear_templates_are_refused(old, new, message):
    Path("scpi.toml").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        ScpiSource("unused", "scpi.toml")
