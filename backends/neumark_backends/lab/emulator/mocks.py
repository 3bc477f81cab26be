"""Mocks of the instruments that take text commands, written from public drivers and never from our templates."""

import math
import re
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.lab.emulator.line_server import LATE_REPLY_S, LineServer, channel_loads

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?"
_UNDEFINED, _OUT_OF_RANGE = (-113, "Undefined header"), (-222, "Data out of range")
# What stands for a channel, a quantity, a value and a state in a dialect.
_FIELDS = {"n": r"\d+|[AB]", "q": "CURR?|VOLT|[IV01]", "x": _NUMBER, "on": "ON|OFF|[01]"}
_GROUPS = {name: f"(?P<{name}>{pattern})" for name, pattern in _FIELDS.items()}
_VOLTAGE = ("VOLT", "V", "1")
_FULL_SCALE_MW, _OVERLOAD = 10.0, 3.402823e38

# What a detector sees on its channel, counted from 0: mW, or the counts of one gate.
Sensor = Callable[[int], float]


class _Refused(Exception):
    """Its arguments are the code and the text for the error queue."""


class MockInstrument(LineServer):
    """PyVISA-py reaches it at its `resource`."""

    identity = ""
    error_query, error_reply, line_end = r"SYST:ERR\?", '{:+},"{}"', "\n"

    def __init__(self) -> None:
        super().__init__(tcp=True)
        self.errors: deque[tuple[object, ...]] = deque()

    @abstractmethod
    def obey(self, command: str) -> str | None:
        """The reply to a command in capitals, without its first colon. None if it has no reply."""

    def answer(self, line: str) -> str:
        """As in SCPI, a line that is refused gets no reply."""
        self.received.append(line)
        command = line.strip().lstrip(":").upper()
        if re.fullmatch(self.error_query, command):
            return self.error_reply.format(*self.errors.popleft() if self.errors else (0, "No error")) + self.line_end
        try:
            reply = self.identity if command == "*IDN?" else self.obey(command)
        except _Refused as refusal:
            self.errors.append(refusal.args)
            return ""
        return "" if reply is None else reply + self.line_end


def _index(number: str, count: int) -> int:
    """From the number on the panel."""
    if not 1 <= int(number) <= count:
        raise _Refused(*_OUT_OF_RANGE)
    return int(number) - 1


class KeysightN7745a(MockInstrument):
    """It reads in dBm until it is told otherwise, as the last user may have left it."""

    identity = "Agilent Technologies,N7745A,MY00000000,1.22"
    channel_count = 8

    def __init__(self, sensor: Sensor) -> None:
        super().__init__()
        self._sensor, self._in_watts = sensor, [False] * self.channel_count
        self.wavelengths_nm = [1310.0] * self.channel_count

    def obey(self, command: str) -> str | None:
        if match := re.fullmatch(r"READ(\d+):POW\?", command):
            milliwatts = self._sensor(channel := _index(match[1], self.channel_count))
            reading = milliwatts / 1000 if self._in_watts[channel] else 10 * math.log10(max(milliwatts, 1e-11))
            return f"{_OVERLOAD if milliwatts > _FULL_SCALE_MW else reading:+.8E}"
        if match := re.fullmatch(r"SENS(\d+):POW:UNIT ([01])", command):
            self._in_watts[_index(match[1], self.channel_count)] = match[2] == "1"
        elif match := re.fullmatch(rf"SENS(\d+):POW:WAV ({_NUMBER})NM", command):
            if not 400 <= float(match[2]) <= 1700:
                raise _Refused(*_OUT_OF_RANGE)
            self.wavelengths_nm[_index(match[1], self.channel_count)] = float(match[2])
        elif not re.fullmatch(rf"SENS\d+:POW:ATIM {_NUMBER}S|INIT\d+:CONT 0", command):
            raise _Refused(*_UNDEFINED)
        return None


class Counter(MockInstrument):
    """A made-up dialect. `INIT` counts on all channels at once."""

    identity = "Neumark,Emulated counter,0,1"

    def __init__(self, sensor: Sensor, channels: int) -> None:
        super().__init__()
        self._sensor, self._counts = sensor, [0.0] * channels

    def obey(self, command: str) -> str | None:
        if match := re.fullmatch(r"FETC(\d+)\?", command):
            return f"{self._counts[_index(match[1], len(self._counts))]:.0f}"
        if command == "INIT":
            self._counts = [self._sensor(channel) for channel in range(len(self._counts))]
        elif not re.fullmatch(f"GATE {_NUMBER}", command):
            raise _Refused(*_UNDEFINED)
        return None


class FibreSwitch(MockInstrument):
    """A made-up dialect. Its channels count from 1, and at 0 it passes no light."""

    identity = "Neumark,Emulated switch,0,1"

    def __init__(self, channels: int) -> None:
        super().__init__()
        self._channels, self.channel = channels, 0

    def obey(self, command: str) -> str | None:
        if command == "ROUT:CHAN?":
            return str(self.channel)
        if not (match := re.fullmatch(r"ROUT:CHAN (\d+)", command)):
            raise _Refused(*_UNDEFINED)
        self.channel = int(match[1]) and _index(match[1], self._channels) + 1
        return None


@dataclass
class SupplyOutput:
    """Values are in A and V, by the letters "I" and "V". A source-meter's `function` is the quantity that it drives."""

    load: Resistor
    levels: dict[str, float]
    function: str | None
    is_on: bool
    compliances: dict[str, float] = field(default_factory=lambda: {"I": 0.1, "V": 20.0})
    protections: dict[str, float] = field(default_factory=lambda: {"I": math.inf, "V": math.inf})
    armed: dict[str, bool] = field(default_factory=lambda: {"I": False, "V": False})

    def measured(self) -> dict[str, float]:
        most = self.compliances | {self.function: self.levels[self.function]} if self.function else self.levels
        milliamps = self.is_on * min(1000 * most["I"], float(self.load.current(most["V"])))
        return {"I": milliamps / 1000, "V": float(self.load.voltage(milliamps))}


class MockSupply(MockInstrument):
    """The loads are the chip's heaters, by their channel from 0. `faults` are as for `QontrolEmulator`.

    The `dialect` maps the pattern of each command to the actions of `_act` that it stands for.
    """

    dialect: ClassVar[Mapping[str, str]]
    reading, acknowledgement = "{asked:.6E}", ""
    channel_count, start_amps, amps_a_unit = 1, 0.0, 1.0
    is_source_meter = is_always_on = reads_only_when_on = False

    def __init__(self, chip: Chip | None = None, *, faults: dict[int, str] | None = None) -> None:
        super().__init__()
        self.faults, self.late_reply_s = dict(faults or {}), LATE_REPLY_S
        self._selected, self._is_silent = 0, False
        function = "V" if self.is_source_meter else None
        self.outputs = [
            SupplyOutput(load, {"I": self.start_amps, "V": 0.0}, function, self.is_always_on)
            for load in channel_loads(chip, self.channel_count, self.faults)
        ]

    def answer(self, line: str) -> str:
        return "" if self._is_silent else super().answer(line)

    def obey(self, command: str) -> str | None:
        for pattern, actions in self.dialect.items():
            if match := re.fullmatch(pattern.format(**_GROUPS), command):
                return self._act(actions.split(), **match.groupdict()) or None
        raise _Refused(*_UNDEFINED)

    def _act(self, actions: list[str], n: str = "", q: str = "", x: str = "", on: str = "ON") -> str:
        """A command that names no channel is for the last that was named."""
        if n:
            self._selected = _index({"A": "1", "B": "2"}.get(n, n), len(self.outputs))
        output, letter = self.outputs[self._selected], "V" if q in _VOLTAGE else "I"
        value, is_on = float(x or 0) * (self.amps_a_unit if letter == "I" else 1), on in ("ON", "1")
        for action in actions:
            match action:
                case "measure":
                    if self.reads_only_when_on and not output.is_on:
                        raise _Refused(803, "Not permitted with OUTPUT off")
                    measured = output.measured()
                    return self.reading.format(**measured, n=n, asked=measured[letter], mA=1000 * measured["I"])
                case "level":
                    self._fail_if_faulty(value)
                    output.levels[letter] = value
                case "function":
                    output.function = letter
                case "compliance":
                    output.compliances[letter] = value
                case "protect":
                    output.protections[letter] = value
                case "arm":
                    output.armed[letter] = is_on
                case "switch":
                    output.is_on = is_on
        if any(output.armed[q] and got > output.protections[q] * (1 + 1e-9) for q, got in output.measured().items()):
            output.is_on = False
        return self.acknowledgement

    def _fail_if_faulty(self, level: float) -> None:
        fault = self.faults.get(self._selected) if level else None
        if fault == "error":
            raise _Refused(*_OUT_OF_RANGE)
        self._is_silent = fault == "silence"
        if fault == "late-error":
            self.errors.append((-300, "Device-specific error"))
        if fault == "late-reply":
            del self.faults[self._selected]
            self.pause(self.late_reply_s)


class Keithley2400(MockSupply):
    identity = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,0000000,C30"
    is_source_meter = reads_only_when_on = True
    reading = "{V:+.6E},{I:+.6E},+9.910000E+37,+1.250000E+01,+3.993600E+04"
    dialect: ClassVar = {
        "SOUR:{q}(:LEV)? {x}": "level",
        "SOUR:FUNC {q}": "function",
        "SENS:{q}:PROT {x}": "compliance",
        "OUTP(:STAT)? {on}": "switch",
        r"READ\?": "measure",
        "SOUR:(CLE:AUTO OFF|{q}:(MODE FIX|RANG:AUTO 1)|VOLT:PROT ({x}|NONE))": "",
        "FORM:ELEM VOLT,CURR,RES,TIME,STAT|TRIG:COUN 1|SENS:FUNC(:CONC ON| 'VOLT','CURR')": "",
    }


class Keithley2600(MockSupply):
    identity = "Keithley Instruments Inc., Model 2602B, 0000000, 3.2.2"
    error_query, error_reply = r"PRINT\(ERRORQUEUE\.NEXT\(\)\)", "{:.5e}\t{}\t2.00000e+01\t1.00000e+00"
    channel_count, is_source_meter = 2, True
    dialect: ClassVar = {
        "SMU{n}.SOURCE.LEVEL{q}={x}": "level",
        "SMU{n}.SOURCE.LIMIT{q}={x}": "compliance",
        "SMU{n}.SOURCE.FUNC={q}": "function",
        "SMU{n}.SOURCE.OUTPUT={on}": "switch",
        "SMU{n}.SOURCE.AUTORANGE{q}=1": "",
        r"PRINT\(SMU{n}.MEASURE.{q}\(\)\)": "measure",
    }


class RigolDp832(MockSupply):
    identity = "RIGOL TECHNOLOGIES,DP832,DP8A000000000,00.01.14"
    channel_count, start_amps, reading = 3, 3.0, "{asked:.4f}"
    dialect: ClassVar = {
        "INST:NSEL {n}": "",
        "(SOUR:)?{q} {x}": "level",
        "{q}:PROT {x}": "protect",
        "{q}:PROT:STAT {on}": "arm",
        "OUTP(:STAT)? {on}": "switch",
        r"MEAS:{q}(:DC)?\?": "measure",
    }


class KeysightE36312a(MockSupply):
    identity = "Keysight Technologies,E36312A,MY00000000,2.1.0-1.0.4-1.12"
    channel_count, start_amps = 3, 1.0
    dialect: ClassVar = {
        r"{q} {x}, ?\(@{n}\)": "level",
        r"(?P<q>VOLT):PROT {x}, ?\(@{n}\)": "protect arm",
        r"VOLT:PROT MAX, ?\(@{n}\)": "",
        r"OUTP {on}, ?\(@{n}\)": "switch",
        r"MEAS:{q}\? \(@{n}\)": "measure",
    }


class NicslabXpow(MockSupply):
    """It answers every line, and has no error queue. The maker's example shows only a reading's form."""

    identity = "<XPOW-120AX-CCvCV-U, Nicslab Ops, Inc.>"
    error_query, line_end = "(?!)", "\r\n"
    channel_count, is_always_on, amps_a_unit = 40, True, 1e-3
    reading, acknowledgement = "<val:{n}:{V:.3f}:{mA:.3f}>", "<OK>"
    dialect: ClassVar = {"CH:{n}:{q}:{x}": "level", r"CH:{n}:VAL\?": "measure"}


class ExampleSource(MockSupply):
    """The made-up dialect of examples/lab/scpi.toml. It drives what was set last, and its protection must be armed."""

    identity = "Neumark,Example source,0,1"
    channel_count, is_source_meter = 64, True
    dialect: ClassVar = {
        "SOUR{n}:{q} {x}": "level function",
        "SOUR{n}:{q}:PROT {x}": "protect",
        "SOUR{n}:{q}:PROT:STAT {on}": "arm",
        "OUTP{n} {on}": "switch",
        r"MEAS{n}:{q}\?": "measure",
    }


BY_TEMPLATE: dict[str, type[MockSupply]] = {
    "keithley-2400": Keithley2400,
    "keithley-2600": Keithley2600,
    "keysight-e36312a": KeysightE36312a,
    "nicslab-xpow": NicslabXpow,
    "rigol-dp832": RigolDp832,
    "example": ExampleSource,
}
