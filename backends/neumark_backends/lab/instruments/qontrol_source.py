"""A chain of Qontrol modules. Long lines of text overflow the device, so many channels at once go in binary."""

import re
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from neumark.errors import CheckError, InputError, notify
from neumark_backends.chip.model.heater import UNITS
from neumark_backends.lab.instruments.qontrol_link import LineError, ModuleError, QontrolLink, UnknownCommand
from neumark_backends.lab.instruments.source import READ_BACK_SHARE, Command

_LETTERS = {"current": "I", "voltage": "V"}
# Idle channels of real modules read up to 0.02 mA and 0.21 V.
_TOLERANCES = {"current": 0.03, "voltage": 0.25}
# In the vendor's recordings, a trip is reported within about 50 ms, and the next module answers within 20 ms.
_LATE_ERRORS_S = _NEXT_MODULE_S = 0.1
# A serial port may garble the first line after it is opened.
_GREETINGS = 3
# In mA and V, as the vendor's driver lists them. Any other source is asked.
_FULL_SCALES = {"Q8iv": (24.0, 12.0), "Q8a": (100.0, 12.0), "Q8b": (83.333333, 12.0), "Q8bi": (100.0, 12.0)}
# The longest vector in the vendor's recordings sets two modules, and the vendor's driver sets one at a time.
VECTOR_CHANNELS, _MODULE_CHANNELS = 16, 8
# The header of a binary write with a vector of values, the command for each quantity, and the value of full scale.
_VECTOR_HEADER, _COMMAND_CODES, _FULL_CODE = 0x82, {"voltage": 0x00, "current": 0x01}, 0xFFFF
# If this share of the channels that should be on misses its drive, the vectors are at fault, and not the heaters.
_TOO_MANY_MISSED = 0.25

_OK = re.compile("OK")
_ANY_LINE = re.compile(".+")
_MODULE = re.compile(r"(?P<kind>[A-Z]+(?P<channels>\d+)[A-Za-z]*)-[^:\s]+\s*:\s*(?P<place>\d+)")
_READINGS = {quantity: re.compile(rf"([-+]?\d+\.?\d*) *{unit}") for quantity, unit in UNITS.items()}

_Vector = Mapping[int, tuple[str, float]]  # for each channel, a quantity and its value


@dataclass(frozen=True)
class _Module:
    kind: str
    place: int
    full_scales: dict[str, float]  # empty for motor drivers (M…) and inputs (S…), which give V and I other meanings


class QontrolSource:
    """A chain of Qontrol source modules, for `send` and `switch_off`.

    The channels count from 0 along the chain. Making this object connects to nothing: those functions open the port,
    and close it again. The driver has been tried only on `QontrolEmulator`. Idle channels read about 0.2 V, so it
    cannot see a short circuit across a current-driven heater that should have less than 0.5 V.

    Parameters
    ----------
    port : str
        The serial port, such as "/dev/ttyUSB0" or "COM3". It may also be ``socket://HOST:PORT``.
    timeout : float, default 1.0
        The seconds to wait for each reply.
    """

    def __init__(self, port: str, *, timeout: float = 1.0) -> None:
        self.address, self._timeout = port, timeout
        self._link: QontrolLink
        self._modules: list[_Module] = []  # one entry for each channel
        self._limits: dict[tuple[int, str], float] = {}
        self._vector_lengths = [VECTOR_CHANNELS, _MODULE_CHANNELS]  # that have not failed
        self._trusts_vectors, self._reads_all = False, True

    def accept(self, commands: Sequence[Command]) -> None:
        """The chain's length and ranges are known only once it answers."""

    def open(self, commands: Sequence[Command]) -> None:
        self._link = QontrolLink(self.address, self._timeout)
        try:
            self._greet()
            self._modules = self._list_modules(max((command.channel for command in commands), default=0))
        except CheckError as error:
            raise CheckError(f"no Qontrol chain answers on {self.address!r} ({error})") from None
        for command in commands:
            try:
                self._check_range(command.channel, command.quantity, command.value)
            except CheckError as unfit:
                raise InputError(f"heater {command.heater!r}: {unfit}; check the modules and the chip file") from None

    def limit(self, channel: int, quantity: str, value: float) -> None:
        value = self._limits[channel, quantity] = min(value, self._modules[channel].full_scales[quantity])
        self._link.ask(f"{_LETTERS[quantity]}MAX{channel}={_plain(value)}", _OK)

    def write(self, channel: int, quantity: str, value: float) -> None:
        self._check_range(channel, quantity, value)
        self._link.ask(f"{_LETTERS[quantity]}{channel}={_plain(value)}", _OK, urgent=not value)

    def may_take_vectors(self, channels: int) -> bool:
        """A few channels would gain little."""
        return channels > VECTOR_CHANNELS and bool(self._vector_lengths)

    def write_vectors(self, drives: _Vector) -> bool:
        """To channels whose limits are set. False if the chain turns out to refuse or to ignore them."""
        if self._trusts_vectors:
            self._send_vectors(drives)
            return True
        while self._vector_lengths:
            if self._try_vectors(drives):
                return True
            del self._vector_lengths[0]
        notify("the Qontrol modules take no vector commands, so we write a channel at a time, which is slower")
        return False

    def read(self, channel: int, quantity: str) -> float:
        return float(self._link.ask(f"{_LETTERS[quantity]}{channel}?", _READINGS[quantity])[0][1])

    def read_all(self, quantity: str) -> list[float]:
        return self.read_together([quantity]).get(quantity, [])

    def read_together(self, quantities: Sequence[str]) -> dict[str, list[float]]:
        """Empty if the chain cannot read all its channels at once."""
        if self._reads_all and all(module.full_scales for module in self._modules):
            with suppress(UnknownCommand):
                asked = {q: self._link.ask(f"{_LETTERS[q]}ALL?", _READINGS[q], len(self._modules)) for q in quantities}
                return {quantity: [float(reply[1]) for reply in replies] for quantity, replies in asked.items()}
        self._reads_all = False
        return {}

    def tolerance(self, quantity: str) -> float:
        return _TOLERANCES[quantity]

    def settle(self) -> None:
        self._link.timeout.give_another_chance()
        self._link.catch_up()
        with suppress(LineError):  # reading back shows whether a command was lost
            self._link.listen(_LATE_ERRORS_S)

    def close(self) -> None:
        if hasattr(self, "_link"):
            self._link.close()

    def _try_vectors(self, drives: _Vector) -> bool:
        """Zeros go first, since they do no harm however they are misread. Only a drive that arrives earns trust."""
        try:
            self._send_vectors({channel: (quantity, 0.0) for channel, (quantity, _) in drives.items()})
        except CheckError:
            self._greet()
            return False
        self._send_vectors(drives)
        self.settle()
        read = self.read_together(sorted({quantity for quantity, _ in drives.values()}))
        missed = on = 0
        for channel, (quantity, value) in drives.items():
            reading = read[quantity][channel] if read else self.read(channel, quantity)
            missed += abs(reading - value) > _TOLERANCES[quantity] + READ_BACK_SHARE * value
            on += value > 2 * _TOLERANCES[quantity]
        self._trusts_vectors = missed < _TOO_MANY_MISSED * on
        return self._trusts_vectors or not missed

    def _send_vectors(self, drives: _Vector) -> None:
        """Each module that a vector lies on answers it."""
        for run in _runs(drives, self._vector_lengths[0]):
            quantity, codes = drives[run[0]][0], []
            for channel in run:
                self._check_range(channel, *drives[channel])
                steps = _FULL_CODE / self._modules[channel].full_scales[quantity]
                codes.append(min(round(drives[channel][1] * steps), int(self._limits[channel, quantity] * steps)))
            head = struct.pack(">BBxHH", _VECTOR_HEADER, _COMMAND_CODES[quantity], run[0], len(run))
            modules = {self._modules[channel].place for channel in run}
            self._link.ask(head + struct.pack(f">{len(run)}H", *codes), _OK, len(modules))

    def _greet(self) -> None:
        """Nothing but `id?` is sent until a module has given its name. Errors from before are not ours."""
        for _ in range(_GREETINGS - 1):
            with suppress(CheckError):
                return self._link.catch_up()
        return self._link.catch_up()

    def _list_modules(self, last_needed: int) -> list[_Module]:
        """We wait in earnest only for the modules up to the channel `last_needed`."""
        with suppress(ModuleError):
            self._link.ask("nup=0", _OK)  # numbers the modules along the chain
        chain = []
        reply: re.Match[str] | None = self._first_module()
        while reply:
            chain.append(reply)
            is_enough = sum(int(module["channels"]) for module in chain) > last_needed
            reply = self._link.expect(_MODULE, _NEXT_MODULE_S if is_enough else self._timeout)
        if [int(module["place"]) for module in chain] != list(range(len(chain))):
            raise CheckError(f"its modules are out of order: {', '.join(module[0] for module in chain)}")
        kinds = [module["kind"] for module in chain]
        modules = [_Module(kind, place, self._full_scales(kinds, place)) for place, kind in enumerate(kinds)]
        return [module for module in modules for _ in range(int(chain[module.place]["channels"]))]

    def _first_module(self) -> re.Match[str]:
        """An error may be the late report of an earlier trip. If it lasts, the firmware knows only `nup?`."""
        for _ in range(_GREETINGS):
            with suppress(ModuleError):
                return self._link.ask("nupall?", _MODULE)[0]
        return self._link.ask("nup?", _MODULE)[0]

    def _full_scales(self, kinds: list[str], place: int) -> dict[str, float]:
        if not kinds[place].startswith("Q"):
            return {}
        if kinds[place] in _FULL_SCALES:
            return dict(zip(_LETTERS, _FULL_SCALES[kinds[place]], strict=True))
        scales = {}
        for quantity, letter in _LETTERS.items():
            if kinds[place] == kinds[0]:
                reply = self._link.ask(f"{letter.lower()}full?", _READINGS[quantity])[0][0]
            else:
                reply = self._link.ask(f"{letter}FULLALL?", _ANY_LINE, len(kinds))[place][0]
            if not (reading := _READINGS[quantity].fullmatch(reply)):
                raise CheckError(f"its {kinds[place]} gives {reply!r} as its range")
            scales[quantity] = float(reading[1])
        return scales

    def _check_range(self, channel: int, quantity: str, value: float) -> None:
        if channel >= len(self._modules):
            raise CheckError(f"it needs channel {channel}, but the chain has {len(self._modules)} channels")
        kind, most = self._modules[channel].kind, self._modules[channel].full_scales.get(quantity)
        if most is None:
            raise CheckError(f"channel {channel} belongs to a module {kind}, which is no current or voltage source")
        if value > most:
            raise CheckError(f"channel {channel} needs {value:g} {UNITS[quantity]}, but its {kind} gives {most:g}")


def _runs(drives: _Vector, length: int) -> list[list[int]]:
    """The channels in runs of one quantity, cut at each multiple of `length`. None covers another user's channel."""
    runs: list[list[int]] = []
    for channel in sorted(drives):
        if channel % length and channel - 1 in drives and drives[channel - 1][0] == drives[channel][0]:
            runs[-1].append(channel)
        else:
            runs.append([channel])
    return runs


def _plain(value: float) -> str:
    """The firmware reads no exponent."""
    return f"{value:.6f}".rstrip("0").rstrip(".")
