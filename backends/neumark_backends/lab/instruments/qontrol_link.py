"""Commands and replies on a Qontrol chain's serial line, kept in step.

An error has no line end, and may come before or after the reply to a later command. The vendor's driver then loses that
reply, takes a late one for the next, and swallows Ctrl-C as it starts, so we send its commands ourselves.
"""

import re
import select
import socket
import time
from collections import deque
from contextlib import suppress
from urllib.parse import urlsplit

from neumark.errors import CheckError, InputError
from neumark_backends.lab.instruments.source import INSTALL_HARDWARE, ReplyTimeout

_BAUD_RATE = 115200
# How long one `receive` waits at most. The link keeps the real deadline.
_SLICE_S = 0.01
_RETRIES = 3
_ERROR = re.compile(r"E(\d\d):(\w\w)")
_IDENTITY = re.compile(r"[A-Z]+\d+[A-Za-z]*-[\w*]+$")
_CHANNEL_ERRORS = {1: "over-voltage", 2: "over-current"}
_OTHER_ERRORS = {
    3: "a power fault",
    4: "a calibration fault",
    5: "an output fault",
    10: "an unknown command",
    11: "a value that it does not accept",
    12: "an unknown channel",
    13: "a forbidden operation",
    14: "a full buffer",
    15: "a fault on the serial line",
    16: "an internal fault",
    30: "more errors than it can report",
    90: "it has just restarted",
}


class ModuleError(CheckError):
    """An error code from a module."""


class LineError(ModuleError):
    """E15, and the E14 that comes before it: a command was lost or garbled on its way."""


class UnknownCommand(ModuleError):
    """E10."""


class _SerialPort:
    def __init__(self, port: str, timeout: float) -> None:
        import serial

        self._port = serial.Serial(port, _BAUD_RATE, timeout=_SLICE_S, write_timeout=timeout)
        self.send, self.close = self._port.write, self._port.close

    def receive(self, *, wait: bool) -> bytes:
        first: bytes = self._port.read(1) if wait else b""
        return first + bytes(self._port.read(self._port.in_waiting))


class _Socket:
    """For socket://HOST:PORT. pySerial takes such an address too, but reads it a byte at a time."""

    def __init__(self, url: str, timeout: float) -> None:
        address = urlsplit(url)
        if not (address.hostname and address.port):
            raise ValueError("write it as socket://HOST:PORT")
        self._socket = socket.create_connection((address.hostname, address.port), timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self.send, self.close = self._socket.sendall, self._socket.close

    def receive(self, *, wait: bool) -> bytes:
        if not select.select([self._socket], [], [], _SLICE_S if wait else 0)[0]:
            return b""
        if not (data := self._socket.recv(65536)):
            raise ConnectionError("the other end closed the connection")
        return data


class QontrolLink:
    def __init__(self, port: str, timeout: float) -> None:
        try:
            self._stream = _Socket(port, timeout) if port.startswith("socket://") else _SerialPort(port, timeout)
        except ImportError:
            raise InputError(INSTALL_HARDWARE) from None
        except (OSError, ValueError) as error:
            raise InputError(f"cannot open the port {port!r}: {error}") from None
        self.timeout = ReplyTimeout(timeout)
        self._lines: deque[str] = deque()
        self._partial = ""
        self._in_step, self._identities_owed = False, 0

    def ask(
        self, command: str | bytes, reply: re.Pattern[str], count: int = 1, *, urgent: bool = False
    ) -> list[re.Match[str]]:
        """The next `count` lines that fit `reply`. An `urgent` command goes out whatever is wrong.

        As in the vendor's driver, a command that met a fault on the line is sent again. Ours may all be repeated.
        """
        for _ in range(_RETRIES):
            with suppress(LineError):
                return self._ask_once(command, reply, count, urgent)
        return self._ask_once(command, reply, count, urgent)

    def _ask_once(self, command: str | bytes, reply: re.Pattern[str], count: int, urgent: bool) -> list[re.Match[str]]:
        if urgent and not self._in_step:
            self._transmit(command)
        try:
            self.catch_up()
            self.listen(0)
        except ModuleError:
            if urgent:
                self._transmit(command)
            raise
        self._in_step = False  # until the reply is in, so also after Ctrl-C
        self._transmit(command)
        matches = []
        for _ in range(count):
            if not (match := self.expect(reply, self.timeout.seconds)):
                self.timeout.silences += 1
                raise CheckError(f"no answer to {command!r:.60}")
            matches.append(match)
        self._in_step = True
        return matches

    def expect(self, reply: re.Pattern[str], seconds: float) -> re.Match[str] | None:
        """Lines that do not fit are left over from earlier commands, but an error always counts."""
        deadline = time.monotonic() + seconds
        while (line := self._next_line(deadline)) is not None:
            if error := _ERROR.fullmatch(line):
                self._in_step = False
                raise _exception(error)
            if match := reply.fullmatch(line):
                return match
        return None

    def listen(self, seconds: float) -> None:
        """Raise any error that comes in this time."""
        self.expect(_ERROR, seconds)

    def catch_up(self) -> None:
        """After a failure, pass over all that is still on its way: it comes before the answer to a new `id?`."""
        if self._in_step:
            return
        self._identities_owed += 1
        self._transmit("id?")
        answered, deadline = False, time.monotonic() + self.timeout.seconds
        while self._identities_owed and (line := self._next_line(deadline)) is not None:
            if _IDENTITY.search(line):
                self._identities_owed -= 1
                answered, deadline = True, time.monotonic() + self.timeout.full
        if not answered:
            self.timeout.silences += 1
            raise CheckError("the modules do not answer")
        # If the line went quiet with answers still owed, the device never got those questions.
        self._in_step, self._identities_owed, self.timeout.silences = True, 0, 0

    def close(self) -> None:
        with suppress(OSError):
            self._stream.close()

    def _transmit(self, command: str | bytes) -> None:
        """A binary command has no line end."""
        try:
            self._stream.send(command if isinstance(command, bytes) else f"{command}\n".encode("ascii"))
        except OSError as error:
            raise CheckError(f"could not send {command!r:.60}: {error}") from None

    def _next_line(self, deadline: float) -> str | None:
        while not self._lines:
            waiting = time.monotonic() < deadline
            try:
                text = self._stream.receive(wait=waiting).decode("ascii", "replace")
            except OSError as error:
                raise CheckError(f"lost the connection to the modules: {error}") from None
            if text:
                *lines, self._partial = _ERROR.sub(r"\n\g<0>\n", self._partial + text).split("\n")
                self._lines.extend(filter(None, (line.strip("\x00\x06\r ") for line in lines)))
            # The second test ends the wait on a line that never stops talking.
            if not waiting and (not self._lines or time.monotonic() > deadline + self.timeout.full):
                return None
        return self._lines.popleft()


def _exception(error: re.Match[str]) -> ModuleError:
    if (code := int(error[1])) in _CHANNEL_ERRORS:
        return ModuleError(
            f"a module reports {error[0]} ({_CHANNEL_ERRORS[code]} on its own output {error[2].lstrip('0') or 0}; it "
            "does not say which module it is); look for a short or an open circuit, or a wrong 'resistance_ohm'"
        )
    kind = {10: UnknownCommand, 14: LineError, 15: LineError}.get(code, ModuleError)
    return kind(f"a module reports {error[0]} ({_OTHER_ERRORS.get(code, 'see the manual')})")
