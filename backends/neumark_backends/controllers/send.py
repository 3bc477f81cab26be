"""The order of a safe send, whatever the source: check, limit, write, read back, and on any failure zero."""

import logging
import math
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

from neumark.errors import CheckError, InputError, notify, quoted
from neumark_backends.chip.chip import Chip
from neumark_backends.chip.heater import UNITS, Heater
from neumark_backends.chip.meshes import placeholders
from neumark_backends.tables.staleness import why_stale
from neumark_backends.tables.table import Setting, matched_settings

_log = logging.getLogger(__name__)

_DECIMALS = 6
_READ_BACK_SHARE, _RESPONSE_SHARE = 0.02, 0.2
# The quantity that is not driven gets this much room: a share, and an amount for the meter's offset.
_HEADROOM, _OFFSETS = 1.1, {"current": 0.03, "voltage": 0.25}


@dataclass(frozen=True)
class Command:
    """What one channel is to get. `quantity` is "current" or "voltage", and values are in mA and V."""

    heater: str
    channel: int
    quantity: str
    value: float
    limits: dict[str, float]
    response: float  # what the other quantity should then read
    reading: float | None = None  # once it is sent


class Source(Protocol):
    """A controller. Any method raises an exception if the device reports an error or does not answer."""

    def accept(self, commands: Sequence[Command]) -> None:
        """Raise InputError if we can tell without connecting that the commands cannot be carried out."""

    def open(self, commands: Sequence[Command]) -> None:
        """Connect, and raise InputError unless the device can carry out the commands. Changes no output."""

    def limit(self, channel: int, quantity: str, value: float) -> None: ...

    def write(self, channel: int, quantity: str, value: float) -> None: ...

    def read(self, channel: int, quantity: str) -> float:
        """NaN if the source cannot measure it."""

    def tolerance(self, quantity: str) -> float:
        """How far a reading may be off, beyond 2% of its value."""

    def settle(self) -> None:
        """Wait for errors that come late."""

    def close(self) -> None: ...


def plan(settings: Sequence[Setting], chip: Chip, source: Source) -> list[Command]:
    """The whole table, checked against the chip's limits, in the order of the channels."""
    settings = matched_settings(settings, chip)
    if any(setting.drive is None for setting in settings):
        raise InputError("this table has phases but no drive values; make it with `neumark table --chip`")
    chip.check_calibrated()
    if blank := placeholders(chip):
        notify(f"heater {quoted(blank, 3)} still has placeholder values, so its phase will be wrong")
    if reason := why_stale(settings, chip):
        notify(f"{reason}; if the calibration has changed, make the table again")
    commands = (_command(heater, setting.drive or 0.0) for heater, setting in zip(chip.heaters, settings, strict=True))
    ordered = sorted(commands, key=lambda command: command.channel)
    source.accept(ordered)
    return ordered


def send(settings: Sequence[Setting], chip: Chip, source: Source) -> list[Command]:
    """Set every heater, and return what each channel got, with its reading.

    On a device error, a time-out or Ctrl-C, zeroes what it has set and raises CheckError, which names any channel
    that it could not reach.
    """
    commands = plan(settings, chip, source)
    touched: list[Command] = []
    try:
        source.open(commands)
        with _signals(_interrupt):
            try:
                return _apply(commands, source, touched)
            except BaseException as error:
                with _signals(signal.SIG_IGN):
                    cause = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error) or repr(error)
                    others = len(commands) - len(touched)
                    rest = f"; the other {others} keep the values that they had" if touched and others else ""
                    raise CheckError(f"{cause}; {_zero(touched, source)}{rest}") from error
    finally:
        source.close()


def _apply(commands: list[Command], source: Source, touched: list[Command]) -> list[Command]:
    for command in commands:
        _log.info("limiting channel %d", command.channel)
        for quantity, limit in command.limits.items():
            source.limit(command.channel, quantity, limit)
    source.settle()
    for command in commands:
        _log.info("setting channel %d", command.channel)
        touched.append(command)  # before the write, which may take effect even though it fails
        source.write(command.channel, command.quantity, command.value)
        _read_back(source, command, command.value)
    source.settle()
    # A channel can trip, or a module restart, while later ones are set.
    done = [replace(command, reading=_read_back(source, command, command.value)) for command in commands]
    if odd := [command.heater for command in commands if not _responds(source, command)]:
        notify(
            f"the current and voltage of heater {quoted(odd)} do not fit its resistance, so ITS PHASE WILL BE WRONG; "
            "look for an open or a short circuit, or a wrong channel"
        )
    source.settle()
    return done


def _responds(source: Source, command: Command) -> bool:
    other = "voltage" if command.quantity == "current" else "current"
    off = abs(source.read(command.channel, other) - command.response)
    return not off > _RESPONSE_SHARE * command.response + 2 * source.tolerance(other)


def _read_back(source: Source, command: Command, wanted: float) -> float:
    for _ in range(3):  # the first reading may predate the write
        reading = source.read(command.channel, command.quantity)
        if abs(reading - wanted) <= source.tolerance(command.quantity) + _READ_BACK_SHARE * wanted:
            return reading
        source.settle()
    unit = UNITS[command.quantity]
    raise CheckError(f"channel {command.channel} ({command.heater!r}) reads {reading:g} {unit}, not {wanted:g} {unit}")


def _zero(touched: list[Command], source: Source) -> str:
    """Try every channel, and then once more those that failed."""
    left = touched
    for _ in range(2):
        failed = []
        for command in left:
            try:
                source.write(command.channel, command.quantity, 0.0)
                _read_back(source, command, 0.0)
            except Exception:
                failed.append(command)
        left = failed
    if not left:
        return f"zeroed the {len(touched)} channels that we had set" if touched else "no output was set"
    return (
        f"zeroed {len(touched) - len(left)} channels, but COULD NOT REACH channel "
        f"{', '.join(str(command.channel) for command in left)}, which may still be on: switch the source off"
    )


def _command(heater: Heater, drive: float) -> Command:
    limit = math.floor(heater.max_drive * 10**_DECIMALS + 1e-6) / 10**_DECIMALS
    current = heater.current(heater.max_drive)
    most = {"current": current, "voltage": float(heater.resistor.voltage(current))}
    limits = {quantity: round(value * _HEADROOM + _OFFSETS[quantity], 3) for quantity, value in most.items()}
    value = min(round(drive, _DECIMALS), limit)
    response = float(heater.resistor.voltage(value)) if heater.drive == "current" else heater.current(value)
    return Command(heater.name, heater.channel, heater.drive, value, limits | {heater.drive: limit}, response)


def _interrupt(*_: object) -> None:
    raise KeyboardInterrupt


@contextmanager
def _signals(handler: object) -> Iterator[None]:
    """Being told to stop, or losing the terminal, counts as Ctrl-C. Only the main thread gets signals."""
    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    previous = {number: signal.signal(number, handler) for number in numbers}  # type: ignore[arg-type]
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)
