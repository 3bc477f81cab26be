"""A chain of Qontrol modules, which answers as the vendor's recordings of Q8iv firmware 2.4.1 do.

As in those, errors have no line end, a long line overflows the device, and idle channels read 0.2 V. A write that trips
a limit still gets its OK. The error comes some commands later, before or after another reply, and names the module's
own channel from 0 to 7. The recordings do not show what a tripped channel reads; here it switches off.
"""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field

from neumark.errors import InputError
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.lab.emulator.line_server import LATE_REPLY_S, LineServer, channel_loads

# The channels, V and mA of each kind. The Q8 stands for any source that the vendor's driver does not list.
_KINDS = {"Q8iv": (8, 12.0, 24.0), "Q8a": (8, 12.0, 100.0), "Q8": (8, 12.0, 24.0), "M2": (2, 8458.0, 1375.0)}
_MOST_MODULES = 8192
_IDLE_V = 0.206
_LONGEST_LINE = 80
# How many commands later each trip in turn is reported. The sixth is reported as "too many errors".
_TRIP_DELAYS = (1, 3, 4, 2, 1, 2)
_COMMAND = re.compile(r"([A-Z]+?)(ALL|\d*)(?:\?|=(.*))")
# A binary vector: its header, the command, the first channel and the count, and then 16 bits for each value.
_VECTOR_HEADER, _VECTOR_HEAD, _VECTOR_NAMES = 0x82, struct.Struct(">xBxHH"), ("V", "I", "VMAX", "IMAX")
_VECTOR_IN_HEX = re.compile("820[0-3](?:[0-9a-f]{2}){7,}")
_VALUE = re.compile(r"\+?(\d+\.?\d*|\.\d+)")


@dataclass
class Channel:
    load: Resistor
    module: int
    own_number: int
    full: dict[str, float]
    limits: dict[str, float]
    outputs: dict[str, float] = field(default_factory=lambda: {"V": 0.0, "I": 0.0})


class QontrolEmulator(LineServer):
    """An emulated chain of Qontrol modules, on which to rehearse `send` and `switch_off`.

    It runs on your own computer for the length of a ``with`` block. Give its `port` to a `QontrolSource`, as in the
    example of `send`. There is no light here; `EmulatedLab` adds that.

    Parameters
    ----------
    chip : Chip, optional
        The chip whose heaters are the loads. Every other channel has 1 kΩ.
    modules : int or list of str, optional
        A number of Q8iv modules, which have 8 channels each, or a list of the kinds "Q8iv", "Q8a", "Q8" and "M2". By
        default there are just enough Q8iv modules for the chip.
    faults : dict of int to str, optional
        For some channels, what goes wrong when they are driven.

        - "error" answers with an error in place of OK.
        - "late-error" answers with OK, and then with an error.
        - "late-reply" answers 1.5 s late, once.
        - "open" and "short" are an open circuit and a short circuit.
        - "silence" makes the whole chain stop answering from then on.
    tcp : bool, default False
        Whether to use a local socket in place of a pseudo-terminal. On Windows it always does.
    latency_s : float, default 0.0
        The seconds by which every reply is delayed, such as the 0.016 of a USB adapter. With any latency, bytes also
        take their time at 115,200 baud.

    Attributes
    ----------
    port : str
        The address of the modules, which holds only inside the ``with`` block.

    Raises
    ------
    InputError
        If a kind of module or a fault is unknown, or a fault is on a channel that the chain lacks.
    """

    byte_s = 10 / 115_200

    def __init__(
        self,
        chip: Chip | None = None,
        *,
        modules: int | Sequence[str] | None = None,
        faults: dict[int, str] | None = None,
        tcp: bool = False,
        latency_s: float = 0.0,
    ) -> None:
        super().__init__(tcp=tcp, latency_s=latency_s)
        modules = modules or (modules_for(chip) if chip else 1)
        self.modules = modules if isinstance(modules, int) else len(modules)
        if not 0 < self.modules <= _MOST_MODULES or not (isinstance(modules, int) or set(modules) <= set(_KINDS)):
            raise InputError(f"the emulator takes 1 to {_MOST_MODULES:,} modules, of the kinds {', '.join(_KINDS)}")
        self._kinds = ["Q8iv"] * modules if isinstance(modules, int) else list(modules)
        self._full = [dict(zip("VI", _KINDS[kind][1:], strict=True)) for kind in self._kinds]
        places = [(module, own) for module, kind in enumerate(self._kinds) for own in range(_KINDS[kind][0])]
        self.faults = dict(faults or {})
        self.channels = [
            Channel(load, module, own, self._full[module], self._full[module].copy())
            for load, (module, own) in zip(channel_loads(chip, len(places), self.faults), places, strict=True)
        ]
        self.late_reply_s = LATE_REPLY_S
        self._silent, self._trips = False, 0
        self._errors_due: dict[int, str] = {}  # by the number of lines received

    def take_line(self, pending: bytearray) -> str | None:
        """A binary vector comes out in hexadecimal, as in the recordings."""
        if not pending or pending[0] != _VECTOR_HEADER:
            return super().take_line(pending)
        count = _VECTOR_HEAD.unpack_from(pending)[2] if len(pending) >= _VECTOR_HEAD.size else 0
        if len(pending) < (size := _VECTOR_HEAD.size + 2 * count):
            return None
        vector = pending[:size].hex()
        del pending[:size]
        return vector

    def answer(self, line: str) -> str:
        self.received.append(line)
        if _VECTOR_IN_HEX.fullmatch(line):
            reply = self._set_vector(bytes.fromhex(line))
        elif len(line) > _LONGEST_LINE:
            reply = "E14:00E15:00"
        else:
            match = _COMMAND.fullmatch(line.strip().upper())
            reply = self._reply(*match.groups()) if match else "E10:00"
        errors = self._errors_due.pop(len(self.received), "")
        if self._silent:
            return ""
        return reply + errors if len(self.received) % 2 else errors + reply

    def _reply(self, name: str, address: str, value: str | None) -> str:
        if address.isdigit() and int(address) >= len(self.channels):
            return f"E12:{int(address):02d}"
        numbers = range(len(self.channels)) if address == "ALL" else [int(address or 0)]
        if name not in ("V", "I", "VMAX", "IMAX"):
            modules = dict.fromkeys(self.channels[number].module for number in numbers)
            if (name, address, value is None) == ("NUP", "", False):
                return "\x06OK\n" * self.modules
            return "".join(self._about(name, module) for module in modules) if value is None else "E10:00"
        if value is None:
            return "".join(self._read(name, self.channels[number]) for number in numbers)
        if not _VALUE.fullmatch(value) or float(value) > self.channels[numbers[0]].full[name[0]]:
            return f"E11:{self.channels[numbers[0]].own_number:02d}"
        return "" if self._silent else [self._set(name, number, float(value)) for number in numbers][-1]

    def _set_vector(self, vector: bytes) -> str:
        """Each module answers once, with OK unless one of its channels has other news."""
        command, first, count = _VECTOR_HEAD.unpack_from(vector)
        if first + count > len(self.channels):
            return f"E12:{first:02d}"
        name, replies = _VECTOR_NAMES[command], dict[int, str]()
        for number, code in enumerate(struct.unpack_from(f">{count}H", vector, _VECTOR_HEAD.size), first):
            channel = self.channels[number]
            reply = "" if self._silent else self._set(name, number, code / 0xFFFF * channel.full[name[0]])
            if reply != "OK\n" or channel.module not in replies:
                replies[channel.module] = reply
        return "".join(replies.values())

    def _about(self, name: str, module: int) -> str:
        identity = f"{self._kinds[module]}-{'****' if module else '0001'}"
        facts = {"ID": f"{identity}\n", "NUP": f"{identity}: {module}\n", "FIRMWARE": "v2.4.1\n"}
        facts |= {f"{letter}FULL": _reading(letter, full) for letter, full in self._full[module].items()}
        return facts.get(name, "E10:00")

    def _read(self, name: str, channel: Channel) -> str:
        if name.endswith("MAX"):
            return _reading(name[0], channel.limits[name[0]])
        return _reading(name, max(channel.outputs[name], _IDLE_V if name == "V" else 0.0))

    def _set(self, name: str, number: int, value: float) -> str:
        channel = self.channels[number]
        fault = self.faults.get(number) if value and not name.endswith("MAX") else None
        if fault == "error":
            return f"E05:{channel.own_number:02d}"
        if name.endswith("MAX"):
            channel.limits[name[0]] = value
        elif name == "I":
            channel.outputs = {"I": value, "V": float(channel.load.voltage(value))}
        else:
            channel.outputs = {"I": float(channel.load.current(value)), "V": value}
        if passed := [letter for letter in "VI" if not channel.outputs[letter] <= channel.limits[letter]]:
            self._trip(channel, passed[0])
        self._silent = fault == "silence"
        if fault == "late-reply":
            del self.faults[number]
            self.pause(self.late_reply_s)
        return f"OK\nE05:{channel.own_number:02d}" if fault == "late-error" else "OK\n"

    def _trip(self, channel: Channel, letter: str) -> None:
        channel.outputs = {"V": 0.0, "I": 0.0}
        turn = self._trips % len(_TRIP_DELAYS)
        self._trips += 1
        error = "E30:00" if turn == len(_TRIP_DELAYS) - 1 else f"E0{1 + (letter == 'I')}:{channel.own_number:02d}"
        due = len(self.received) + _TRIP_DELAYS[turn]
        self._errors_due[due] = self._errors_due.get(due, "") + error


def modules_for(chip: Chip) -> int:
    return max((heater.channel for heater in chip.heaters), default=0) // 8 + 1


def _reading(letter: str, value: float) -> str:
    return f"{value:+.4f} {'V' if letter == 'V' else 'mA'}\n"
