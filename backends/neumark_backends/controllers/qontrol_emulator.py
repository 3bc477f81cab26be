"""A chain of Q8iv modules on a pseudo-terminal, to rehearse on. It answers as recordings of firmware 2.4.1 do.

As in those, errors come without a line end and may follow an OK, a long line overflows the device, and idle channels
read 0.2 V. No recording shows a limit trip; we model it as the error E01 or E02 with the channel switched off.
"""

from __future__ import annotations

import os
import re
import select
import threading
from dataclasses import dataclass, field

from neumark.errors import InputError
from neumark_backends.chip.chip import Chip
from neumark_backends.chip.heater import Resistor
from neumark_backends.controllers.faults import FAULTS

_CHANNELS_A_MODULE = 8
_FULL = {"V": 12.0, "I": 24.0}
_IDLE_V = 0.206
_LONGEST_LINE = 80
_COMMAND = re.compile(r"([A-Z]+?)(ALL|\d*)(?:\?|=(.*))")


@dataclass
class Channel:
    load: Resistor
    outputs: dict[str, float] = field(default_factory=lambda: {"V": 0.0, "I": 0.0})
    limits: dict[str, float] = field(default_factory=_FULL.copy)


class QontrolEmulator:
    """Use it in a `with` block, and send to `port`. The loads are the chip's heaters, or else 1 kΩ.

    `faults` maps a channel to what happens when it is driven: "error" in place of OK, "late-error" after OK,
    "open" for a broken wire, or "silence" from then on. `received` lists every line.
    """

    def __init__(
        self, chip: Chip | None = None, *, modules: int | None = None, faults: dict[int, str] | None = None
    ) -> None:
        loads = {heater.channel: heater.resistor for heater in (chip.heaters if chip else ())}
        self.modules = modules or max(loads, default=0) // _CHANNELS_A_MODULE + 1
        self.faults = faults or {}
        if not 0 < self.modules <= 8192 or not set(self.faults.values()) <= set(FAULTS):
            raise InputError(f"the emulator takes 1 to 8,192 modules, and the faults {', '.join(FAULTS)}")
        self.channels = [Channel(loads.get(n, Resistor(1000.0))) for n in range(self.modules * _CHANNELS_A_MODULE)]
        if not set(self.faults) <= set(range(len(self.channels))):
            raise InputError(f"a fault needs a channel between 0 and {len(self.channels) - 1}")
        self.received: list[str] = []
        self._silent = False
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self) -> QontrolEmulator:
        try:
            import tty
        except ImportError:
            raise InputError(
                "the emulator needs pseudo-terminals, which Windows lacks; use Linux, macOS or WSL"
            ) from None
        self._device, self._host = os.openpty()
        tty.setraw(self._host)
        os.set_blocking(self._device, False)
        self.port = os.ttyname(self._host)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        os.close(self._device)
        os.close(self._host)

    def answer(self, line: str) -> str:
        self.received.append(line)
        if len(line) > _LONGEST_LINE:
            return "E14:00E15:00"
        match = _COMMAND.fullmatch(line.strip().upper())
        reply = self._reply(*match.groups()) if match else "E10:00"
        return "" if self._silent else reply

    def _serve(self) -> None:
        pending, outgoing = b"", b""
        while not self._stop.is_set():
            readable, writable, _ = select.select([self._device], [self._device] * bool(outgoing), [], 0.05)
            if writable:
                outgoing = outgoing[os.write(self._device, outgoing) :]
            if readable:
                *lines, pending = (pending + os.read(self._device, 4096)).split(b"\n")
                outgoing += "".join(self.answer(line.decode("ascii", "replace")) for line in lines).encode()

    def _reply(self, name: str, address: str, value: str | None) -> str:
        if name == "NUP":
            chain = ["Q8iv-0001: 0\n", *(f"Q8iv-****: {number}\n" for number in range(1, self.modules))]
            return "\x06OK\n" if value is not None else "".join(chain if address == "ALL" else chain[:1])
        fixed = {"ID": "Q8iv-0001\n", "FIRMWARE": "v2.4.1\n", "VFULL": _reading("V", 12), "IFULL": _reading("I", 24)}
        if name in fixed and value is None:
            return fixed[name]
        if name not in ("V", "I", "VMAX", "IMAX") or self._silent:
            return "E10:00"
        numbers = range(len(self.channels)) if address == "ALL" else [int(address or 0)]
        if numbers[-1] >= len(self.channels):
            return f"E12:{numbers[-1]:02d}"
        if value is None:
            return "".join(self._read(name, self.channels[number]) for number in numbers)
        if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)", value) or float(value) > _FULL[name[0]]:
            return f"E11:{numbers[0]:02d}"
        return [self._set(name, number, float(value)) for number in numbers][-1]

    def _read(self, name: str, channel: Channel) -> str:
        if name.endswith("MAX"):
            return _reading(name[0], channel.limits[name[0]])
        return _reading(name, max(channel.outputs[name], _IDLE_V if name == "V" else 0.0))

    def _set(self, name: str, number: int, value: float) -> str:
        channel = self.channels[number]
        fault = self.faults.get(number) if value and name in _FULL else None
        if fault == "error":
            return f"E05:{number:02d}"
        if name.endswith("MAX"):
            channel.limits[name[0]] = value
        else:
            current = 0.0 if fault == "open" else value if name == "I" else float(channel.load.current(value))
            channel.outputs = {"I": current, "V": value if name == "V" else float(channel.load.voltage(current))}
        self._silent = fault == "silence"
        for code, letter in enumerate("VI", 1):
            if channel.outputs[letter] > channel.limits[letter]:
                channel.outputs = {"V": 0.0, "I": 0.0}
                return f"OK\nE{code:02d}:{number:02d}"
        return f"OK\nE05:{number:02d}" if fault == "late-error" else "OK\n"


def _reading(letter: str, value: float) -> str:
    return f"{value:+.4f} {'V' if letter == 'V' else 'mA'}\n"
